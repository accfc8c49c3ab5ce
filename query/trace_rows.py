"""The rows of one fact in a trace. They stay as the bytes that the server sent until something asks for a value."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate, chain, takewhile
from typing import Any, Final, Protocol

from blockaid.query.lexer import Literal
from blockaid.query.plan import Fact, Input
from blockaid.query.values import UNKNOWN, Value

_UNREAD: Final[Any] = object()
_ENTRY_OVERHEAD: Final = 400  # bytes, roughly
_ROW_OVERHEAD: Final = 400
_BULK_BYTES: Final = 8192  # a larger result is searched as bytes before it is worth indexing
_SEARCHES_BEFORE_INDEX = 256


class RowFormat(Protocol):
    def split(self, packets: bytes) -> list[bytes]: ...

    def fields(self, payload: bytes, count: int) -> list[bytes | None]: ...


class Meter:
    """A trace's size in bytes, which grows as its rows are decoded."""

    __slots__ = ("max_rows", "used")

    def __init__(self, max_bytes: int) -> None:
        self.used = 0
        self.max_rows = max(1, max_bytes // _ROW_OVERHEAD)  # of one entry; the rest are not remembered


class Entry:
    """One statement's result."""

    __slots__ = ("fact", "format", "literals", "meter", "packets", "position", "size")

    def __init__(
        self, fact: Fact, literals: tuple[Literal, ...], packets: tuple[bytes, ...], format: RowFormat, size: int
    ) -> None:
        self.fact = fact
        self.literals = literals  # these two are tuples, which take half the allocations of lists
        self.packets = packets
        self.format = format
        self.size = size + _ENTRY_OVERHEAD
        self.position = 0
        self.meter: Meter  # set as it joins a trace

    def charge(self, size: int) -> None:
        self.size += size
        self.meter.used += size

    def payloads(self) -> list[bytes]:
        if not self.fact.width:  # its rows all prove the same
            return [b""]
        found: list[bytes] = []
        for packets in self.packets:
            if len(found) < self.meter.max_rows:
                found += self.format.split(packets)
        self.packets = ()
        return found[: self.meter.max_rows]


class TraceRow:
    __slots__ = ("_fields", "_payload", "_values", "alive", "current_at", "entry")

    def __init__(self, entry: Entry, payload: bytes) -> None:
        self.entry = entry
        self.alive = True
        self.current_at = entry.position  # no entry up to this position contradicts it
        self._payload = payload
        self._fields: list[bytes | None] | None = None
        self._values: list[Value] = [_UNREAD] * len(entry.fact.sources)
        entry.charge(_ROW_OVERHEAD)

    def value(self, variable: int) -> Value:
        value = self._values[variable]
        if value is _UNREAD:
            entry = self.entry
            source = entry.fact.sources[variable]
            if isinstance(source, Input):
                value = source.sole_value(entry.literals)
                if source.subject >= 0 and value is UNKNOWN:
                    value = source.stand_in(entry.literals, self.value(source.subject))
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


class _Bulk:
    """A large result. Decoding all its rows would cost more than a request usually asks of it."""

    __slots__ = ("_data", "_ends", "_found", "_indexed", "_made", "_payloads", "entry")

    def __init__(self, entry: Entry) -> None:
        self.entry = entry
        self._payloads = entry.payloads()
        self._made: dict[int, TraceRow] = {}
        self._data = b"".join(self._payloads)
        self._ends = list(accumulate(map(len, self._payloads)))
        entry.charge(len(self._data) + 80 * len(self._payloads))
        self._found: dict[int, dict[Value, list[TraceRow]]] = {}  # by variable; complete if that is in `_indexed`
        self._indexed: set[int] = set()

    def _row(self, number: int) -> TraceRow:
        if number not in self._made:
            self._made[number] = TraceRow(self.entry, self._payloads[number])
        return self._made[number]

    def rows(self) -> Iterator[TraceRow]:
        return map(self._row, reversed(range(len(self._payloads))))

    def find(self, variable: int, value: Value) -> Iterable[TraceRow]:
        found = self._found.setdefault(variable, {})
        if value in found or variable in self._indexed:
            return found.get(value, ())
        source = self.entry.fact.sources[variable]
        if isinstance(source, Input) and source.subject < 0:
            return self.rows() if source.sole_value(self.entry.literals) == value else ()
        may_search = len(found) < _SEARCHES_BEFORE_INDEX and not isinstance(source, Input)
        if may_search and isinstance(value, int) and self._spells_integers(variable):
            return self._search(variable, value, found)
        found.clear()
        for row in self.rows():
            found.setdefault(row.value(variable), []).append(row)
        self._indexed.add(variable)
        return found.get(value, ())

    def _spells_integers(self, variable: int) -> bool:
        """Whether a row's bytes show this field as plain digits. A wrong yes misses rows, which only proves less."""
        sample = self._row(0).value(variable)
        return isinstance(sample, int) and _spelt(sample) in self._payloads[0]

    def _search(self, variable: int, value: int, found: dict[Value, list[TraceRow]]) -> Iterator[TraceRow]:
        needle, end, rows = _spelt(value), len(self._data), []
        while (start := self._data.rfind(needle, 0, end)) >= 0:
            number = bisect_right(self._ends, start)
            end = self._ends[number - 1] if number else 0
            if (row := self._row(number)).value(variable) == value:
                rows.append(row)
                yield row
        found[value] = rows

    def reset(self) -> None:
        self._found, self._indexed = {}, set()


def _spelt(integer: int) -> bytes:
    digits = b"%d" % integer
    return bytes([len(digits)]) + digits


class FactRows:
    """Rows come newest first, those of large results last. Dead rows may linger, so readers check `alive`."""

    __slots__ = ("_bulks", "_indexes", "_rows", "_unsplit", "entries", "fact")

    def __init__(self, fact: Fact) -> None:
        self.fact = fact
        self.entries: list[Entry] = []
        self._unsplit = 0  # the first entry that is in neither `_rows` nor `_bulks`
        self._rows: list[TraceRow] = []
        self._bulks: list[_Bulk] = []
        self._indexes: dict[int, tuple[dict[Value, list[TraceRow]], int]] = {}

    @property
    def size(self) -> int:
        return sum(entry.size for entry in self.entries)

    def _split(self) -> None:
        for entry in self.entries[self._unsplit :]:
            if entry.size > _BULK_BYTES and entry.fact.width:
                self._bulks.insert(0, _Bulk(entry))
            else:
                self._rows += [TraceRow(entry, payload) for payload in entry.payloads()]
        self._unsplit = len(self.entries)

    def rows(self) -> Iterable[TraceRow]:
        self._split()
        return chain(reversed(self._rows), *(bulk.rows() for bulk in self._bulks))

    def _small(self, variable: int, value: Value) -> Iterable[TraceRow]:
        if self._unsplit < len(self.entries):
            self._split()
        index, indexed = self._indexes.get(variable) or ({}, 0)
        if indexed < len(self._rows):
            for row in self._rows[indexed:]:
                index.setdefault(row.value(variable), []).append(row)
            self._indexes[variable] = index, len(self._rows)
        rows = index.get(value)
        return () if rows is None else rows if len(rows) == 1 else reversed(rows)

    def find(self, variable: int, value: Value) -> Iterable[TraceRow]:
        small = self._small(variable, value)
        return chain(small, *[bulk.find(variable, value) for bulk in self._bulks]) if self._bulks else small

    def find_after(self, position: int, variable: int, value: Value) -> Iterable[TraceRow]:
        small = takewhile(lambda row: row.entry.position > position, self._small(variable, value))
        return chain(small, *[bulk.find(variable, value) for bulk in self._bulks if bulk.entry.position > position])

    def keep(self, wanted: Callable[[Entry], bool]) -> None:
        """Drop the other entries, and the indexes, which masking a value also outdates."""
        self._unsplit = sum(map(wanted, self.entries[: self._unsplit]))
        self.entries = [entry for entry in self.entries if wanted(entry)]
        self._rows = [row for row in self._rows if row.alive and wanted(row.entry)]
        self._bulks = [bulk for bulk in self._bulks if wanted(bulk.entry)]
        self._indexes = {}
        for bulk in self._bulks:
            bulk.reset()
