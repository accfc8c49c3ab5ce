"""Name resolution. Where the servers might pick another column than we would, the statement is refused."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from sqlglot import exp

from blockaid.query.errors import Code, Unsupported
from blockaid.query.logic.formula import Attr
from blockaid.query.logic.schema import Schema, fold_case
from blockaid.query.text import words
from blockaid.query.text.parser import expect_only
from blockaid.query.translate.relation import Field, Output

# The servers trim, shorten or fold other names in ways that we do not follow.
_ORDINARY_NAME = re.compile(r"[A-Za-z0-9_$]{1,64}").fullmatch
_AFTER_SELECT = ("GROUP BY", "HAVING", "ORDER BY")  # the clauses that can name an alias


def is_ordinary(name: str | None) -> bool:
    return name is not None and bool(_ORDINARY_NAME(name))


@dataclass
class Columns:
    """Named columns, of one table or of a join."""

    listed: list[Output] = field(default_factory=list)  # those that * stands for, in order
    invisible: list[Output] = field(default_factory=list)
    is_catalogue: bool = False  # a table of information_schema, which has whatever column is asked for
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
            if fold_case(name) in words.CATALOGUE_STATISTICS:
                raise Unsupported(f"the statistic {name}, which depends on hidden rows")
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


@dataclass
class Scope:
    """One SELECT, while it is being read."""

    schema: Schema
    parent: Scope | None = None
    common_tables: dict[str, CommonTable] = field(default_factory=dict)
    names: Namespace = field(default_factory=Namespace)
    aliases: set[str] = field(default_factory=set)  # of the select list, in lower case
    # Every name that a select item may take from a subquery's reference; "" stands for one that we cannot tell.
    item_names: set[str] = field(default_factory=set)
    kept: list[Field] = field(default_factory=list)  # the columns that are selected by their name, or grouped by
    in_aggregate: bool = False
    has_bare_column: bool = False  # outside any aggregate, in the select list or HAVING
    clause: str = "WHERE"  # being read; FROM and a write's clauses count as WHERE
    escapes: set[Attr] = field(default_factory=set)
    outward_lookups: int = 0
    aggregated: bool = False
    is_grouped: bool = False  # by GROUP BY or an aggregate
    counts: bool = False
    has_window: bool = False

    def table(self, column: exp.Column) -> Columns | None:
        if column.db and self.schema.fold(column.db) not in (
            self.schema.fold(self.schema.database),
            "information_schema",
        ):
            raise Unsupported(f"a column of the database {column.db}")
        found = self.names.tables.get(self.schema.fold(column.table))
        if found is None and any(name.lower() == column.table.lower() for name in self.names.tables):
            raise Unsupported(f"the table name {column.table}, which differs from another in case alone")
        return found

    def resolve(self, column: exp.Column) -> Field:
        expect_only(column, "this", "table", "db")
        name = column.name
        if not isinstance(column.this, exp.Identifier) or fold_case(name) == "_rowid":
            raise Unsupported(f"{name} in this position")
        crossed: list[Scope] = []
        scope: Scope | None = self
        while scope is not None:
            columns = scope.table(column) if column.table else scope.names.columns
            found = None if columns is None else columns.find(name)
            if crossed and not column.table and scope.may_capture(name, is_in_from=found is not None):
                raise Unsupported(f"the name {name}, which could mean a select item of an enclosing query")
            if columns is not None and found is not None:
                if column.db and (crossed or found.field.indirect):
                    break
                scope.note_use(column, found.field, columns.is_catalogue)
                for inner in crossed:
                    inner.escapes |= found.field.reads
                    inner.outward_lookups += 1
                return found.field
            if not column.table and scope.clause in _AFTER_SELECT and scope.is_alias(name):
                return Field()  # the select list is shown already
            if columns is not None and (column.table or columns.has_odd_names or not is_ordinary(name)):
                break
            crossed.append(scope)
            scope = scope.parent
        code = Code.UNDECLARED_PARAMETER if name.startswith("_") and not column.table else Code.OTHER
        raise Unsupported(f"the unknown column {'.'.join(part.name for part in column.parts)}", code)

    def note_use(self, column: exp.Column, found: Field, is_catalogue: bool) -> None:
        if self.in_aggregate or self.clause not in ("SELECT", "HAVING"):
            return
        # HAVING looks outward, even where our scopes end, for a column that is neither selected nor grouped.
        is_clear = is_catalogue or any(found is other for other in self.kept)
        if self.clause == "HAVING" and not is_clear:
            if column.table or not self.is_alias(column.name):
                raise Unsupported(f"{column.name} in HAVING, which is neither selected nor grouped")
        else:
            self.has_bare_column |= not is_catalogue

    def is_alias(self, name: str) -> bool:
        return is_ordinary(name) and fold_case(name) in self.aliases

    def may_capture(self, name: str, is_in_from: bool) -> bool:
        """Whether a subquery's reference to this name could bind to one of our select items."""
        looks_at_items = self.clause in _AFTER_SELECT or (self.clause == "SELECT" and not is_in_from)
        names = self.aliases | self.item_names if looks_at_items else self.aliases
        return fold_case(name) in names or not all(map(is_ordinary, names))
