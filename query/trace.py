"""The trace of one request: the rows that it has been shown, indexed by fact and by value.

Rows stay as the bytes that the server sent until something asks for a value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Final, Protocol

from blockaid.query.lexer import Literal
from blockaid.query.plan import Effect, Fact, Input, KnownRow
from blockaid.query.values import UNKNOWN, Value, certainly_distinct

_UNREAD: Final[Any] = object()
_ENTRY_OVERHEAD = 400  # bytes, roughly
_NO_ROWS: Final[Sequence[TraceRow]] = ()


class RowFormat(Protocol):
    def split(self, packets: bytes) -> list[bytes]: ...

    def fields(self, payload: bytes, count: int) -> list[bytes | None]: ...


class Entry:
    """One statement's result."""

    __slots__ = ("fact", "format", "literals", "packets", "position", "size")

    def __init__(self, fact: Fact, literals: Sequence[Literal], packets: Sequence[bytes], format: RowFormat, size: int):
        self.fact = fact
        self.literals = literals
        self.packets = packets
        self.format = format
        self.size = size + _ENTRY_OVERHEAD
        self.position = 0

    def payloads(self) -> list[bytes]:
        if not self.fact.width:  # its rows all prove the same
            return [b""]
        return [payload for packets in self.packets for payload in self.format.split(packets)]


class TraceRow:
    __slots__ = ("_fields", "_payload", "_values", "alive", "current_at", "entry")

    def __init__(self, entry: Entry, payload: bytes) -> None:
        self.entry = entry
        self.alive = True
        self.current_at = entry.position  # no entry up to this position contradicts it
        self._payload = payload
        self._fields: list[bytes | None] | None = None
        self._values: list[Value] = [_UNREAD] * len(entry.fact.sources)

    def value(self, variable: int) -> Value:
        value = self._values[variable]
        if value is _UNREAD:
            entry = self.entry
            source = entry.fact.sources[variable]
            if isinstance(source, Input):
                value = source.sole_value(entry.literals)
            else:
                if self._fields is None:
                    self._fields = entry.format.fields(self._payload, entry.fact.width)
                field = self._fields[source.position]
                value = None if field is None else source.read(field)
            self._values[variable] = value
        return value

    def values(self) -> tuple[Value, ...]:
        return tuple(map(self.value, range(len(self._values))))

    def mask(self, variable: int) -> None:
        self._values[variable] = UNKNOWN


class FactRows:
    """The rows of one fact, oldest first. Dead rows may linger here, so readers check `alive`."""

    __slots__ = ("_indexes", "_rows", "_unsplit", "entries", "fact", "size")

    def __init__(self, fact: Fact) -> None:
        self.fact = fact
        self.entries: list[Entry] = []
        self.size = 0
        self._unsplit = 0  # the first entry whose rows are not yet in `_rows`
        self._rows: list[TraceRow] = []
        self._indexes: dict[int, tuple[dict[Value, list[TraceRow]], int]] = {}

    def rows(self) -> list[TraceRow]:
        if self._unsplit < len(self.entries):
            for entry in self.entries[self._unsplit :]:
                self._rows += [TraceRow(entry, payload) for payload in entry.payloads()]
            self._unsplit = len(self.entries)
        return self._rows

    def find(self, variable: int, value: Value) -> Sequence[TraceRow]:
        rows = self.rows()
        index, indexed = self._indexes.get(variable) or ({}, 0)
        if indexed < len(rows):
            for row in rows[indexed:]:
                index.setdefault(row.value(variable), []).append(row)
            self._indexes[variable] = index, len(rows)
        return index.get(value, _NO_ROWS)

    def newest(self, variable: int, value: Value, count: int) -> list[TraceRow]:
        return [*reversed(self.find(variable, value)[-count:])]

    def last(self, count: int) -> list[TraceRow]:
        return self.rows()[: -count - 1 : -1]

    def keep(self, wanted: Callable[[Entry], bool]) -> None:
        self._unsplit = sum(map(wanted, self.entries[: self._unsplit]))
        self.entries = [entry for entry in self.entries if wanted(entry)]
        self.size = sum(entry.size for entry in self.entries)
        self._rows = [row for row in self._rows if row.alive and wanted(row.entry)]
        self._indexes = {}


class Trace:
    def __init__(self, max_bytes: int) -> None:
        self.by_fact: dict[bytes, FactRows] = {}
        self.position = 0  # of the newest entry
        self.evictions = 0
        self.max_entry_bytes = max_bytes // 2
        self._max_bytes = max_bytes
        self._size = 0
        self._newest: dict[str, int] = {}  # for each table, the position of the newest entry about it

    def add(self, entry: Entry) -> None:
        fact = entry.fact
        self.position = entry.position = self.position + 1
        rows = self.by_fact.get(fact.key)
        if rows is None:
            rows = self.by_fact[fact.key] = FactRows(fact)
        rows.entries.append(entry)
        rows.size += entry.size
        self._size += entry.size
        for table in fact.tables:
            self._newest[table] = self.position
        while self._size > self._max_bytes:
            self._evict()

    def _evict(self) -> None:
        """Forgetting is always sound. The older half of the bulkiest fact is the least likely to be missed."""
        rows = max(self.by_fact.values(), key=lambda rows: rows.size)
        middle = rows.entries[(len(rows.entries) - 1) // 2].position
        self._keep(rows, lambda entry: entry.position > middle)
        self.evictions += 1

    def _keep(self, rows: FactRows, wanted: Callable[[Entry], bool]) -> None:
        self._size -= rows.size
        rows.keep(wanted)
        self._size += rows.size
        if not rows.entries:
            del self.by_fact[rows.fact.key]

    def rewind(self, position: int) -> None:
        """Forget what was learned after this position."""
        for rows in list(self.by_fact.values()):
            if rows.entries[-1].position > position:
                self._keep(rows, lambda entry: entry.position <= position)

    def forget(self, effect: Effect, literals: Sequence[Literal]) -> None:
        """Forget whatever a write may make false."""
        if effect.is_unbounded:
            self.rewind(0)
        pins = [(column, source.sole_value(literals)) for column, source in effect.pins]
        for rows in list(self.by_fact.values()):
            fact = rows.fact
            falsified = not (effect.deletes.isdisjoint(fact.tables) and effect.updates.isdisjoint(fact.tested))
            stale = [index for index, columns in enumerate(fact.columns) if not effect.updates.isdisjoint(columns)]
            if not falsified and not stale:
                continue
            touched = [
                table for table in fact.tables if table in effect.deletes or any(table == t for t, _ in effect.updates)
            ]
            known = [row for row in fact.known_rows if row.table == effect.target]
            can_spare = bool(pins) and len(known) == len(touched)
            if falsified and not can_spare:
                self._keep(rows, lambda _: False)
                continue
            for row in rows.rows():
                if not (can_spare and all(_differs(row, one, pins) for one in known)):
                    row.alive &= not falsified
                    for variable in stale:
                        row.mask(variable)
            self._keep(rows, lambda _: True)

    def is_current(self, row: TraceRow) -> bool:
        """Whether no later row has the same key and another value. If one has, this row goes."""
        for known in row.entry.fact.known_rows if row.alive else ():
            if known.key and self._newest[known.table] > row.current_at and self._is_superseded(row, known):
                row.alive = False
                break
        row.current_at = self.position
        return row.alive

    def _is_superseded(self, row: TraceRow, known: KnownRow) -> bool:
        key = [row.value(variable) for variable in known.key]
        return UNKNOWN not in key and any(
            certainly_distinct(row.value(variable), later.value(theirs.variables[name]))
            for later, theirs in self._later_rows(known.table, key, row.current_at)
            for name, variable in known.variables.items()
            if name in theirs.variables
        )

    def _later_rows(self, table: str, key: list[Value], position: int) -> Iterator[tuple[TraceRow, KnownRow]]:
        for rows in self.by_fact.values():
            for known in rows.fact.known_rows if rows.entries[-1].position > position else ():
                if known.table == table and known.key:
                    for later in reversed(rows.find(known.key[-1], key[-1])):
                        if later.entry.position <= position:
                            break
                        if later.alive and [later.value(variable) for variable in known.key] == key:
                            yield later, known


def _differs(row: TraceRow, known: KnownRow, pins: list[tuple[str, Value]]) -> bool:
    return any(name in known.variables and certainly_distinct(row.value(known.variables[name]), v) for name, v in pins)
