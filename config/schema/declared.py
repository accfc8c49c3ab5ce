"""Which declared keys can be relied on. Proofs assume every key that the schema records, so doubtful ones go."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from blockaid.query.logic.readings import BINARY_TYPES, INTEGER_TYPES, TEXT_TYPES
from blockaid.query.logic.schema import Column, DefaultKind, ForeignKey, Index, Schema, Table

# MERGE and the engines that stand for remote tables declare unique keys without enforcing them.
_ENFORCE_KEYS = {"innodb", "ndbcluster", "rocksdb", "tokudb", "myisam", "aria", "memory"}
_ENFORCE_FOREIGN_KEYS = {"innodb", "ndbcluster"}
_OWN_THEIR_ROWS = _ENFORCE_KEYS | {"archive", "csv", "blackhole"}
_PLAIN_DEFAULT = re.compile(
    r"(-?[0-9]+)|(?:_utf8\w*)?'([ !#-&(->@-\[\]-~]*)'"
)  # printable ASCII that no server escapes or garbles
_CONSTANT_DEFAULT = re.compile(
    r"[-+]?[0-9.][0-9.e+-]*|0x[0-9a-f]+|\w*\s*'(?:[^'\\]|''|\\.)*'|\"[^\"]*\""
    r"|(current_timestamp|now|localtime|localtimestamp)(\(\d*\))?",
    re.IGNORECASE | re.DOTALL,
)
_ACTIONS = {"cascade": "cascade", "set null": "set null", "set default": "set null"}


@dataclass
class DeclaredKey:
    primary: bool
    # (column, prefix length); an expression has no column
    parts: list[tuple[str | None, int | None]] = field(default_factory=list)


@dataclass
class DeclaredTable:
    """A table as the server or a DDL file describes it."""

    name: str
    engine: str = ""
    columns: list[Column] = field(default_factory=list)
    keys: list[DeclaredKey] = field(default_factory=list)
    foreign_keys: list[ForeignKey] = field(default_factory=list)  # within the database only
    row_end: str | None = None  # of a system-versioned table: part of each key, and the same in all current rows
    has_triggers: bool = False
    is_view: bool = False
    indexes: dict[str, list[str | None]] = field(default_factory=dict)  # their columns; an expression has none
    keeps_history: bool = False
    definition: str = ""

    def column(self, name: str) -> Column | None:
        return next((column for column in self.columns if column.name.lower() == name.lower()), None)

    def spell(self, names: Iterable[str]) -> tuple[str, ...] | None:
        """The names as the columns spell them, or None if one is unknown."""
        columns = [self.column(name) for name in names]
        return None if None in columns else tuple(column.name for column in columns if column)


def with_default(column: Column, sql: str | None) -> Column:
    """The column with the default that is written so in SQL."""
    if sql is None or sql.upper() == "NULL" or column.generated:
        return column
    sql = {"TRUE": "1", "FALSE": "0"}.get(sql.upper(), sql)
    if (plain := _PLAIN_DEFAULT.fullmatch(sql)) and column.type in INTEGER_TYPES | TEXT_TYPES | {"enum"}:
        return replace(column, default=plain[1] or plain[2])
    return replace(
        column, default_kind=DefaultKind.OPAQUE if _CONSTANT_DEFAULT.fullmatch(sql) else DefaultKind.EXPRESSION
    )


def referential_action(rule: str) -> str:
    return _ACTIONS.get(rule.lower(), "restrict")


def modern_name(name: str) -> str:
    """A character set or collation, with the old alias utf8 spelled utf8mb3."""
    return re.sub(r"^utf8(?=_|$)", "utf8mb3", name.lower())


def fill_schema(empty: Schema, declared: Iterable[DeclaredTable]) -> Schema:
    """`empty` with these tables, in an order that does not depend on where they were read."""
    by_name = {empty.fold(table.name): table for table in declared}
    tables = {}
    for table in sorted(by_name.values(), key=lambda table: table.name):
        tables[table.name] = Table(
            table.name,
            tuple(table.columns),
            _keys(table),
            tuple(sorted({_whole_columns(table, key) for key in table.keys})),
            _foreign_keys(table, by_name, empty),
            has_triggers=table.has_triggers,
            is_view=table.is_view,
            shares_rows=not table.is_view and table.engine.lower() not in _OWN_THEIR_ROWS,
            indexes=tuple(sorted(_index(table, name, parts) for name, parts in table.indexes.items())),
            keeps_history=table.keeps_history,
            definition=table.definition,
        )
    return replace(empty, tables=tables)


def _index(table: DeclaredTable, name: str, parts: list[str | None]) -> Index:
    return Index(name.lower(), table.spell(part or "" for part in parts if not part or part != table.row_end) or ())


def _keys(table: DeclaredTable) -> tuple[tuple[str, ...], ...]:
    if table.engine.lower() not in _ENFORCE_KEYS:
        return ()
    ranked = sorted((not key.primary, columns) for key in table.keys if (columns := _key_columns(table, key)))
    return tuple(dict.fromkeys(columns for _, columns in ranked))


def _whole_columns(table: DeclaredTable, key: DeclaredKey) -> tuple[str, ...]:
    columns = (table.column(name) for name, prefix in key.parts if name and prefix is None)
    return tuple(column.name for column in columns if column and column.name != table.row_end)


def _key_columns(table: DeclaredTable, key: DeclaredKey) -> tuple[str, ...]:
    names = []
    for name, prefix in key.parts:
        column = table.column(name) if name else None
        if column is None or (prefix is not None and not _equal_values_share_prefixes(column)):
            return ()
        if column.name != table.row_end:
            names.append(column.name)
    return tuple(names)


def _equal_values_share_prefixes(column: Column) -> bool:
    # Under a Unicode collation 'ßa' equals 'ssa', while their two-character prefixes differ.
    return column.type in BINARY_TYPES or (column.collation or "").endswith(("_bin", "_general_ci"))


def _foreign_keys(table: DeclaredTable, tables: Mapping[str, DeclaredTable], schema: Schema) -> tuple[ForeignKey, ...]:
    found = set()
    for key in table.foreign_keys:
        parent = tables.get(schema.fold(key.parent))
        if parent is None or not {table.engine.lower(), parent.engine.lower()} <= _ENFORCE_FOREIGN_KEYS:
            continue
        columns, parent_columns = table.spell(key.columns), parent.spell(key.parent_columns)
        if columns and parent_columns:
            found.add(replace(key, columns=columns, parent=parent.name, parent_columns=parent_columns))
    return tuple(sorted(found, key=lambda k: (k.columns, k.parent, k.parent_columns, k.on_delete, k.on_update)))
