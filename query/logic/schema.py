"""The database schema, as far as it bears on what a statement reads or changes."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property


def fold_case(name: str) -> str:
    """Only ASCII is folded: Python and the servers disagree on the rest, such as the Kelvin sign."""
    return name.lower() if name.isascii() else name


# A string, or one part of a quoted name. Only a name's first part takes the dot that follows it.
_QUOTED = re.compile(r"'(?:[^'\\]|\\.)*+'|(?<!\.)`(?:[^`]|``)*+`\.?|`(?:[^`]|``)*+`", re.DOTALL)


class DefaultKind(StrEnum):
    GIVEN = "given"  # `Column.default` is its value, or None if the column declares none or NULL
    OPAQUE = "opaque"  # some value that we do not read, such as CURRENT_TIMESTAMP
    EXPRESSION = "expression"  # it may be computed from the row's other columns


@dataclass(frozen=True)
class Column:
    name: str
    type: str  # as in information_schema's DATA_TYPE, in lower case: "int", "varchar", "datetime"
    nullable: bool = True
    collation: str | None = None  # of character columns only
    precision: int | None = None  # total digits of a DECIMAL
    invisible: bool = False
    auto_increment: bool = False
    generated: bool = False
    auto_updated: bool = False  # ON UPDATE CURRENT_TIMESTAMP
    declaration: str = ""  # as in COLUMN_TYPE: "int(10) unsigned", "enum('a','b')"
    default: str | None = None
    default_kind: DefaultKind = DefaultKind.GIVEN


@dataclass(frozen=True)
class ForeignKey:
    columns: tuple[str, ...]
    parent: str
    parent_columns: tuple[str, ...]
    on_delete: str = "restrict"  # "restrict", "cascade" or "set null"
    on_update: str = "restrict"


@dataclass(frozen=True, order=True)
class Index:
    name: str  # in lower case
    columns: tuple[str, ...]  # none if a part is an expression


@dataclass(frozen=True)
class Table:
    """Keys and foreign keys spell column names as `columns` does."""

    name: str
    columns: tuple[Column, ...]
    keys: tuple[tuple[str, ...], ...] = ()  # unique where no part is NULL; the primary key comes first
    # For each unique index, even one that `keys` does not rely on: the columns in which colliding rows are equal.
    colliding_keys: tuple[tuple[str, ...], ...] = ()
    foreign_keys: tuple[ForeignKey, ...] = ()
    has_triggers: bool = False
    is_view: bool = False
    shares_rows: bool = False  # with other tables, as a MERGE or FEDERATED table does
    indexes: tuple[Index, ...] = ()
    keeps_history: bool = False  # WITH SYSTEM VERSIONING
    definition: str = ""  # of a view, if the account may see it

    @cached_property
    def _by_name(self) -> dict[str, Column]:
        return {column.name.lower(): column for column in self.columns}

    def column(self, name: str) -> Column | None:
        return self._by_name.get(name.lower())


@dataclass(frozen=True)
class Schema:
    database: str
    tables: dict[str, Table] = field(default_factory=dict)
    folds_table_names: bool = False  # lower_case_table_names is not 0

    def fold(self, name: str) -> str:
        """A table, alias or database name in the form in which the server compares it."""
        return fold_case(name) if self.folds_table_names else name

    @cached_property
    def _by_name(self) -> dict[str, Table]:
        return {self.fold(name): table for name, table in self.tables.items()}

    def table(self, name: str) -> Table | None:
        return self._by_name.get(self.fold(name))

    def renamed(self, database: str) -> Schema:
        """As a copy under that name would have it. The servers qualify each table of a view's definition."""
        old, new = (f"`{name.replace('`', '``')}`." for name in (self.database, database))
        swapped = {old: new, new: old}  # both ways, so that a view of the other's tables never looks like its own
        tables = {
            name: replace(
                table, definition=_QUOTED.sub(lambda found: swapped.get(found[0], found[0]), table.definition)
            )
            for name, table in self.tables.items()
        }
        return replace(self, database=database, tables=tables)
