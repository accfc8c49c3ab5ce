"""The rows that are known, from the log and from the server if it is at hand, and which conditions hold of them.

This foretells what the proxy will prove: a condition holds of the rows that a statement asks for if the statement says
so itself, or if it names a row or a parent of which a probe would find it true.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeAlias

import pymysql

from blockaid.authoring.secrets import is_credential
from blockaid.authoring.sql_text import identifier, quoted
from blockaid.authoring.suggest.conditions import MADE_UP, WINDOWS, Condition, Is, Join, Part, Test
from blockaid.authoring.suggest.exclusions import Exclusion
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.readings import field_reader, reading_of
from blockaid.query.logic.schema import Column
from blockaid.query.logic.values import UNKNOWN, Value

_logger = logging.getLogger(__name__)
Values: TypeAlias = dict[str, Value]  # of one row, by column. One that is left out is unknown
Context: TypeAlias = frozenset[tuple[str, int | str | bytes]]
NOBODY: Context = frozenset()
_SAMPLE = 100  # rows of a table, on which conditions are compared
_MAX_ROWS = 20_000  # of a table, that are kept from the log
_MAX_VERSIONS = 8  # of one row
_LONG = 255  # bytes of a value, beyond which it is no id and no flag


@dataclass(eq=False, slots=True)
class Row:
    """A stored row, or any row that a statement asks for."""

    table: str
    values: Values
    parts: Condition = frozenset()  # what else the statement says of it
    stored: list[Row] | None = None  # the rows that its values name by a key
    readers: dict[Context, set[str]] = field(default_factory=dict)  # with the columns that each was seen to read


@cache
def value_of(column: Column, cell: bytes | None, charset: str = "utf8mb4") -> Value:
    if cell is not None and (reading := reading_of(column)):
        with suppress(ValueError, ArithmeticError):  # the log is from another schema
            return field_reader(reading, charset)(cell)
    return None if cell is None else UNKNOWN


def read_cell(column: Column, cell: bytes | None, charset: str = "utf8mb4") -> Value:
    return (value_of.__wrapped__ if cell and len(cell) > _LONG else value_of)(column, cell, charset)


def is_presentable(value: Value) -> bool:
    """A blank key looks nothing up."""
    return bool(value.strip()) if isinstance(value, str) else value is not None


def _is_made_up(value: Value) -> bool:
    return isinstance(value, bytes) and value.startswith(MADE_UP)


def _lacks(row: Row, name: str) -> bool:
    return name not in row.values or _is_made_up(row.values[name])


def _is_known(value: Value) -> bool:
    return value is not None and not _is_made_up(value)


class World:
    def __init__(self, policy: Policy, server: pymysql.Connection[Any] | None) -> None:
        self.now = 0  # the time of the log's last line
        self.anonymous: set[tuple[str, int | str | bytes]] = set()  # values of a parameter that count as unset
        self.exclusions: dict[Value, Exclusion] = {}  # by the value of their tests
        self._policy, self._server = policy, server
        if server is not None:
            server.decoders, server.use_unicode = {}, False  # so that fields come as the log has them
        self._rows: dict[str, dict[object, list[Row]]] = {name: {} for name in policy.schema.tables}  # by their key
        self._indexes: dict[tuple[str, str], dict[Value, list[Row]]] = {}
        self._joins: dict[tuple[Join, Value, Context], bool] = {}
        self._whole: set[str] = set()  # the tables of which the server has no more rows
        self.asked = cache(self._asked)
        self.sample = cache(self._sample)
        self.find = cache(self._find)
        self.is_always = cache(self._is_always)

    # Learning

    def _identity(self, table: str, values: Values) -> object:
        key = tuple(values.get(name) for name in self._policy.keys.get(table, [()])[0])
        return key if key and all(map(_is_known, key)) else frozenset(values.items())

    def add(self, table: str, values: Values, reader: Context | None = None) -> None:
        """A row that has changed keeps its earlier versions, since statements were sent at all those times."""
        rows, identity = self._rows.get(table), self._identity(table, values)
        if rows is None or not values or (len(rows) >= _MAX_ROWS and identity not in rows):
            return
        versions = rows.setdefault(identity, [Row(table, {})])
        last, read = versions[-1], values.keys()
        # A value that was made up for a join gives way to the real one, whichever comes first.
        values = {name: value for name, value in values.items() if not _is_made_up(value) or _lacks(last, name)}
        for row in versions:
            row.values |= {
                name: v for name, v in values.items() if _is_made_up(row.values.get(name)) and not _is_made_up(v)
            }
        if any(last.values.get(name, value) != value for name, value in values.items()):
            versions[_MAX_VERSIONS:] = [last := Row(table, dict(last.values), readers=last.readers)]
        last.values |= values
        if reader is not None:
            last.readers.setdefault(reader, set()).update(read)

    def latest(self, table: str, values: Values) -> Values:
        """What the log has shown so far of the row that these values name."""
        versions = self._rows[table].get(self._identity(table, values))
        return (versions[-1].values if versions else {}) | values

    def _fetch(self, table: str, where: str = "") -> None:
        """Credentials and long texts stay on the server. Where it differs from the log, the log is right."""
        stored = self._policy.schema.tables[table]
        columns = [c for c in stored.columns if reading_of(c) and not is_credential(stored, c)]
        columns = [c for c in columns if not c.type.endswith(("text", "blob"))]
        if self._server is None or not columns or table in self._whole:
            return
        names = ", ".join(identifier(column.name) for column in columns)
        try:
            with self._server.cursor() as cursor:
                cursor.execute(f"SELECT {names} FROM {identifier(table)} {where} LIMIT {_SAMPLE}")
                answer = cursor.fetchall()
        except pymysql.Error as error:
            _logger.warning("cannot read %s (error %s), so only the log's rows are used", table, error.args[0])
            self._server = None
            return
        self._whole.update([table] * (not where and len(answer) < _SAMPLE))
        for cells in answer:
            values = {column.name: read_cell(column, cell) for column, cell in zip(columns, cells, strict=True)}
            for row in self._rows[table].setdefault(self._identity(table, values), [Row(table, {})]):
                for name in [name for name in values if _lacks(row, name)]:
                    row.values[name] = values[name]
                    self._indexes.get((table, name), {}).setdefault(values[name], []).append(row)

    # Asking, once the log has been read

    def _sample(self, table: str) -> list[Row]:
        self._fetch(table)
        rows = [versions[0] for versions in self._rows[table].values()]
        whole = [row for row in rows if isinstance(self._identity(table, row.values), tuple)] or rows
        return whole[:: len(whole) // _SAMPLE + 1]

    def _find(self, table: str, name: str, value: Value) -> list[Row]:
        self.sample(table)
        if (table, name) not in self._indexes:
            index = self._indexes[table, name] = {}
            for row in (row for versions in self._rows[table].values() for row in versions if name in row.values):
                index.setdefault(row.values[name], []).append(row)
        stored = self._policy.schema.tables[table]
        if isinstance(value, int | str) and (column := stored.column(name)) and not is_credential(stored, column):
            self._fetch(table, f"WHERE {identifier(name)} = {quoted(value)}")
        return self._indexes[table, name].get(value, [])

    def _is_always(self, table: str, equality: Part) -> bool:
        """Whether every stored row passes. Only the server can tell."""
        assert isinstance(equality, Test) and isinstance(equality.value, str)
        self._fetch(table, f"WHERE {identifier(equality.column)} <> {quoted(equality.value)}")
        values = {row.values.get(equality.column) for versions in self._rows[table].values() for row in versions}
        return self._server is not None and values - {None} == {equality.value}

    def _asked(self, table: str, condition: Condition) -> Row:
        tests = [part for part in condition if isinstance(part, Test) and part.op in (Is.EQUAL, Is.NULL)]
        return Row(table, {test.column: test.value for test in tests}, condition)

    def key_of(self, row: Row) -> tuple[str, ...]:
        """A unique key whose values are known, or nothing."""
        keys = self._policy.keys.get(row.table, ())
        return next((key for key in keys if all(_is_known(row.values.get(name)) for name in key)), ())

    def stored(self, row: Row) -> list[Row]:
        if row.stored is None:
            key = self.key_of(row)
            found = self.find(row.table, key[0], row.values[key[0]]) if key else []
            row.stored = [r for r in found if r is not row and all(r.values.get(n) == row.values[n] for n in key)]
        return row.stored

    def given(self, table: str, name: str, context: Context, parameter: Value) -> Value:
        """A parameter's value as this column would hold it."""
        value, column = dict[Value, Any](context).get(parameter), self._policy.schema.tables[table].column(name)
        if value is None or column is None:
            return UNKNOWN
        return value_of(column, value if isinstance(value, bytes) else str(value).encode())

    def meets(self, row: Row, options: Iterable[Condition], context: Context) -> bool:
        return any(all(self.holds(part, row, context) for part in option) for option in options)

    def holds(self, part: Part, row: Row, context: Context) -> bool:
        if isinstance(part, Test):
            if part.op in WINDOWS:
                return any(self.holds(Test(part.column, op), row, context) for op in (Is.NULL, WINDOWS[part.op]))
            if part.op is Is.LOOKUP:
                return bool(row.parts) and is_presentable(row.values.get(part.column))
            if part.op in (Is.GIVEN, Is.UNREAD):
                return part.op is Is.GIVEN and any(name == part.value for name, _ in context - self.anonymous)
            if part in row.parts:
                return True
        elif not part.column:
            return self.joins_to(part, None, context)
        else:
            same = (one.options for one in row.parts if isinstance(one, Join) and one[:3] == part[:3])
            joined = () if part.is_prefix or part.is_negated else (self.asked(part.table, *one) for one in same)
            if any(self.meets(other, part.options, context) for other in joined):
                return True
        rows = [row] if part.column in row.values else self.stored(row)
        return any(part.column in one.values and self._holds_of(part, one, context) for one in rows)

    def _holds_of(self, part: Part, row: Row, context: Context) -> bool:
        value = row.values[part.column]
        if value is None or value is UNKNOWN:
            return value is None and isinstance(part, Test) and part.op is Is.NULL
        if isinstance(part, Join):
            return self.joins_to(part, value, context)
        if part.op is Is.OUTSIDE:  # like any server condition, it fails while a parameter is unset
            exclusion = self.exclusions[part.value]
            is_set = exclusion.parameters <= dict(context).keys()
            return is_set and self.joins_to(exclusion.join._replace(column=part.column), value, context)
        if part.op in (Is.PAST, Is.FUTURE):
            return isinstance(value, int) and (value <= self.now) == (part.op is Is.PAST)
        if part.op is Is.PARAMETER:
            return value == self.given(row.table, part.column, context, part.value)
        return part.op is Is.NOT_NULL or (part.op is not Is.NULL and (value == part.value) == (part.op is Is.EQUAL))

    def joins_to(self, join: Join, value: Value, context: Context) -> bool:
        if (known := self._joins.get((join, value, context))) is None:
            starts = (
                [value[:end] for end in range(len(value), 0, -1)]
                if join.is_prefix and isinstance(value, str)
                else [value]
            )
            found = (row for start in starts for row in self.find(join.table, join.other, start))
            rows = found if join.column else self.users_rows(join, context)
            known = any(self.meets(row, join.options, context) for row in rows) != join.is_negated
            self._joins[join, value, context] = known
        return known

    def users_rows(self, join: Join, context: Context) -> list[Row]:
        pins = [p for option in join.options for p in option if isinstance(p, Test) and p.op is Is.PARAMETER]
        found = (self.find(join.table, p.column, self.given(join.table, p.column, context, p.value)) for p in pins)
        return [row for rows in found for row in rows] if pins else self.sample(join.table)
