"""Name resolution: which column a name means.

    SELECT (SELECT name FROM rooms) FROM users              ->  rooms.name if there is one, else users.name
    SELECT (SELECT x FROM rooms) FROM (SELECT 1 AS x) d     ->  refused: rooms may have an x that the schema omits

A name is resolved only where the servers certainly agree with us. Anywhere else, the statement is refused.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from enum import StrEnum

from sqlglot import exp

from blockaid.query.errors import Code, Unsupported
from blockaid.query.logic.formula import Attr
from blockaid.query.logic.schema import Schema, fold_case
from blockaid.query.text import words
from blockaid.query.text.parser import expect_only
from blockaid.query.translate.relation import Field, Output

# The servers trim, shorten or fold other names in ways that we do not follow.
_ORDINARY_NAME = re.compile(r"[A-Za-z0-9_$]{1,64}").fullmatch
# Keys of a node's `meta`: what a column was resolved to, and the WITH query that a table's name stands for.
FIELD, DEFINITION = "field", "definition"


class Clause(StrEnum):
    WHERE = "WHERE"
    SELECT = "SELECT"
    GROUP_BY = "GROUP BY"
    HAVING = "HAVING"
    ORDER_BY = "ORDER BY"


_AFTER_SELECT = (Clause.GROUP_BY, Clause.HAVING, Clause.ORDER_BY)  # the clauses that can name an alias


def is_ordinary(name: str | None) -> bool:
    return name is not None and bool(_ORDINARY_NAME(name))


def _has_stored_name(output: Output) -> bool:
    column = output.field.column
    return column is not None and fold_case(column.name) == fold_case(output.name or "")


@dataclass
class Columns:
    """Named columns, of one table or of a join."""

    listed: list[Output] = field(default_factory=list)  # those that * stands for, in order
    invisible: list[Output] = field(default_factory=list)
    is_catalogue: bool = False  # a table of information_schema, whose columns we know only by name
    database: str = ""  # of a single stored table; a derived table and a WITH query have none
    is_table: bool = False  # a single stored table, and no view
    _by_name: dict[str, list[Output]] | None = None

    def __add__(self, other: Columns) -> Columns:
        catalogue = self.is_catalogue or other.is_catalogue
        return Columns(self.listed + other.listed, self.invisible + other.invisible, catalogue)

    def find(self, name: str) -> Output | None:
        if self._by_name is None:
            self._by_name = {}
            for output in self.listed + self.invisible:
                self._by_name.setdefault(fold_case(output.name or ""), []).append(output)
        found = self._by_name.get(fold_case(name), [])
        if self.is_catalogue and not found:
            if fold_case(name) not in words.CATALOGUE_COLUMNS:
                raise Unsupported(f"{name} of information_schema, which may be a statistic of hidden rows")
            return Output(name, Field())
        if len(found) > 1:
            raise Unsupported(f"the ambiguous column {name}")
        return found[0] if found else None

    @property
    def has_odd_names(self) -> bool:
        return not all(is_ordinary(output.name) for output in self.listed)


@dataclass
class Namespace:
    """The tables of a FROM clause, or of the part of it that an ON clause can see."""

    tables: dict[str, Columns] = field(default_factory=dict)
    columns: Columns = field(default_factory=Columns)

    def __add__(self, other: Namespace) -> Namespace:
        if repeated := self.tables.keys() & other.tables.keys():
            raise Unsupported(f"the repeated table name {min(repeated)}")
        return Namespace(self.tables | other.tables, self.columns + other.columns)


@dataclass
class CommonTable:
    definition: exp.CTE
    visible: dict[str, CommonTable]  # the ones defined before it
    is_recursive: bool = False
    own_columns: list[str | None] | None = None  # set for the references in its own definition


@dataclass
class Scope:
    """One SELECT, while it is being read."""

    schema: Schema
    parent: Scope | None = None
    common_tables: dict[str, CommonTable] = field(default_factory=dict)
    names: Namespace = field(default_factory=Namespace)
    aliases: set[str] = field(default_factory=set)  # of the select list, in lower case
    # The names that the server gives the select items, which a subquery can refer to. "" is one that we cannot tell.
    item_names: set[str] = field(default_factory=set)
    kept: list[Field] = field(default_factory=list)  # the columns that are selected by their name, or grouped by
    in_aggregate: bool = False
    has_bare_column: bool = False  # outside any aggregate, in the select list or HAVING
    clause: Clause = Clause.WHERE  # being read; FROM and a write's clauses count as WHERE
    escapes: set[Attr] = field(default_factory=set)
    outward_lookups: int = 0
    aggregated: bool = False
    is_grouped: bool = False  # by GROUP BY or an aggregate
    counts: bool = False
    has_window: bool = False
    seeks_extremes: bool = False  # it has MIN or MAX
    # While FROM is read: each name that an ON clause looked for here, and whether the tables in its sight had it.
    sought_by_on: list[tuple[exp.Column, bool]] | None = None
    has_plain_from: bool = True  # a flat chain of inner and left joins, each with its own condition

    def beside(self, parent: Scope | None, common_tables: dict[str, CommonTable]) -> Scope:
        """For a query that the server may merge into this one."""
        return Scope(self.schema, parent, common_tables, seeks_extremes=self.seeks_extremes)

    def table(self, column: exp.Column) -> Columns | None:
        """The table that qualifies a column, if this SELECT has it."""
        found = self.names.tables.get(self.schema.fold(column.table))
        if found is None and any(name.lower() == column.table.lower() for name in self.names.tables):
            raise Unsupported(f"the table name {column.table}, which differs from another in case alone")
        # The servers would pass over a derived table of this name, and look further out.
        if column.db and (found is None or self.schema.fold(column.db) != self.schema.fold(found.database)):
            raise Unsupported(f"{column.db}.{column.table}, which is not a stored table of its own SELECT")
        return found

    def resolve(self, column: exp.Column) -> Field:
        found = column.meta[FIELD] = self._resolve(column)
        return found

    def _resolve(self, column: exp.Column) -> Field:
        expect_only(column, "this", "table", "db")
        name = column.name
        if not isinstance(column.this, exp.Identifier):
            raise Unsupported(f"{column.table}.* as a value; name a column")
        may_be_unlisted = fold_case(name) in words.UNLISTED_COLUMNS
        crossed: list[Scope] = []
        scope: Scope | None = self
        while scope is not None:
            columns = scope.table(column) if column.table else scope.names.columns
            found = None if columns is None else columns.find(name)
            if scope.sought_by_on is not None:
                scope.sought_by_on.append((column, found is not None))
            if crossed and not column.table and scope.may_capture(name, is_in_from=found is not None):
                raise Unsupported(f"the name {name}, which could mean a select item of an enclosing query")
            if columns is not None and found is not None:
                # A name that the client made up could be that of any unlisted column on the way.
                passed_tables = not column.table and any(inner.names.tables for inner in crossed)
                if (passed_tables or may_be_unlisted) and not _has_stored_name(found):
                    raise Unsupported(f"the name {name}, which could also mean a table's own column; qualify it")
                scope.note_use(column, found.field, columns.is_catalogue)
                for inner in crossed:
                    inner.escapes |= found.field.reads
                    inner.outward_lookups += 1
                return found.field
            if may_be_unlisted:
                break
            if not column.table and scope.clause in _AFTER_SELECT and scope.is_alias(name):
                return Field()  # the select list is shown already
            if columns is not None and (column.table or columns.has_odd_names or not is_ordinary(name)):
                break
            crossed.append(scope)
            scope = scope.parent
        code = Code.UNDECLARED_PARAMETER if name.startswith("_") and not column.table else Code.OTHER
        raise Unsupported(f"the unknown column {'.'.join(part.name for part in column.parts)}", code)

    def check_on_clauses(self) -> None:
        """Called once FROM is read. The servers differ on which of its tables an ON clause sees."""
        sought, self.sought_by_on = self.sought_by_on or [], None
        for column, was_in_sight in sought:
            if was_in_sight:
                is_doubtful = not self.has_plain_from and any(outer.may_hold(column) for outer in self._enclosing())
            else:
                is_doubtful = self.may_hold(column)
            if is_doubtful:
                raise Unsupported(f"the name {column.name} in ON, which could mean a column of another table")

    def may_hold(self, column: exp.Column) -> bool:
        if self.sought_by_on is not None:  # some of its tables are still to be read
            return True
        if column.table:
            return any(name.lower() == column.table.lower() for name in self.names.tables)
        return self.is_alias(column.name) or any(
            columns.is_catalogue or columns.has_odd_names or columns.find(column.name)
            for columns in self.names.tables.values()
        )

    def _enclosing(self) -> list[Scope]:
        return [self.parent, *self.parent._enclosing()] if self.parent else []

    def note_use(self, column: exp.Column, found: Field, is_catalogue: bool) -> None:
        if self.in_aggregate or self.clause not in (Clause.SELECT, Clause.HAVING):
            return
        # HAVING looks outward, even where our scopes end, for a column that is neither selected nor grouped.
        is_clear = is_catalogue or any(found is other for other in self.kept)
        if self.clause == Clause.HAVING and not is_clear:
            if column.table or not self.is_alias(column.name):
                raise Unsupported(f"{column.name} in HAVING, which is neither selected nor grouped; select it")
        else:
            self.has_bare_column |= not is_catalogue

    def is_alias(self, name: str) -> bool:
        return is_ordinary(name) and fold_case(name) in self.aliases

    def may_capture(self, name: str, is_in_from: bool) -> bool:
        """Whether a subquery's reference to this name could bind to one of our select items."""
        looks_at_items = self.clause in _AFTER_SELECT or (self.clause == Clause.SELECT and not is_in_from)
        names = self.aliases | self.item_names if looks_at_items else self.aliases
        return fold_case(name) in names or not all(map(is_ordinary, names))
