"""A trace's results and their rows. They stay as the bytes that the server sent until something asks for a value.

Once a trace or a result is large, its rows are narrowed: only the columns that their fact reads are kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Final, Protocol

import msgpack

from blockaid.query.logic.values import UNKNOWN, Value, certainly_distinct
from blockaid.query.plan.records import Fact, ResultColumn
from blockaid.query.text.lexer import Literal
from blockaid.query.translate.inputs import Input

_UNREAD: Final[Any] = object()
# In bytes, roughly.
_ENTRY_OVERHEAD: Final = 400
_ROW_OVERHEAD: Final = 400  # once it is decoded
_PAYLOAD_OVERHEAD: Final = 64
_BYTES_PER_ROW: Final = 256  # narrowed, and in two indexes
VALUE_OVERHEAD: Final = 72  # as the key of a dictionary
SIZE_LIMIT: Final = "trace_bytes"
AGE_LIMIT: Final = "request_age"
ENDLESS: Final = 1 << 60
ROWS_PER_TURN: Final = 5000  # of the event loop


class Unfinished(Exception):
    """An index is still being built. Work that is tried again goes on with it, so others can have a turn between."""


class RowFormat(Protocol):
    def split(self, packets: bytes) -> list[bytes]: ...

    def column(self, payloads: list[bytes], position: int) -> list[bytes | None]: ...


class NarrowRows:
    """A `RowFormat` that holds only the columns which these facts read."""

    def __init__(self, facts: Sequence[Fact]) -> None:
        sources = [source for fact in facts for source in fact.sources]
        self._positions = sorted({source.position for source in sources if isinstance(source, ResultColumn)})

    def narrowed(self, payloads: list[bytes], wide: RowFormat) -> bytes:
        """The packets, in this format, of rows in another."""
        columns = [wide.column(payloads, position) for position in self._positions]
        pack = msgpack.Packer().pack
        packets: bytes = pack(list(map(pack, zip(*columns, strict=True))))
        return packets

    def split(self, packets: bytes) -> list[bytes]:
        payloads: list[bytes] = msgpack.unpackb(packets)
        return payloads

    def column(self, payloads: list[bytes], position: int) -> list[bytes | None]:
        at = self._positions.index(position)
        return [fields[at] for fields in map(msgpack.unpackb, payloads)]


class Meter:
    """A trace's size in bytes, which grows as its rows are decoded, and what its limits have cost it."""

    __slots__ = ("evictions", "lost", "max_bytes", "max_rows", "patience", "used")

    def __init__(self, max_bytes: int) -> None:
        self.used = self.evictions = 0
        self.max_bytes = max_bytes
        self.max_rows = max(1, max_bytes // _BYTES_PER_ROW)  # of one entry; the rest are not remembered
        self.lost: dict[str, str] = {}  # for each table of which rows were forgotten, the limit that made them go
        self.patience = ENDLESS  # how many more rows may be indexed before `Unfinished` is raised

    def work_on(self, rows: int) -> None:
        if self.patience <= 0:
            raise Unfinished
        self.patience -= rows

    def lose(self, fact: Fact, limit: str) -> None:
        self.evictions += limit == SIZE_LIMIT
        self.lost.update(dict.fromkeys(fact.tables, limit))


class Entry:
    """One statement's result."""

    __slots__ = (
        "_members",
        "alive",
        "current_at",
        "fact",
        "format",
        "literals",
        "masks",
        "meter",
        "packets",
        "position",
        "row_count",
        "size",
        "used_at",
    )

    def __init__(
        self, fact: Fact, literals: tuple[Literal, ...], packets: tuple[bytes, ...], format: RowFormat, size: int
    ) -> None:
        self.fact = fact
        self.literals = literals  # these two are tuples, which take half the allocations of lists
        self.packets = packets
        self.format = format
        self.size = size + _ENTRY_OVERHEAD
        self.position = 0
        self.used_at = 0  # the trace's position when one of its rows was last used
        self.masks = 0  # as a `TraceRow`'s, for all its rows
        self.alive = True
        self.row_count = 0  # set as its rows are numbered
        self.meter: Meter  # set as it joins a trace
        # For what several rows of a join show of one table row, as their `current_at`; -1 if it is contradicted.
        self.current_at: dict[tuple[object, ...], int] | None = None
        self._members: dict[int, dict[Value, None]] | None = None  # of its IN lists, by variable

    def charge(self, size: int) -> None:
        self.size += size
        self.meter.used += size

    def narrow(self) -> None:
        """Unless it has been split."""
        if self.packets and not isinstance(self.format, NarrowRows):
            before, narrow = sum([len(packets) for packets in self.packets]), NarrowRows([self.fact])
            packets = narrow.narrowed(self._split() if self.fact.width else [], self.format)
            self.packets, self.format = (packets,), narrow
            self.charge(len(packets) - before)

    def payloads(self) -> list[bytes]:
        if not self.fact.width:  # its rows all prove the same
            return [b""]
        if self.meter.used > self.meter.max_bytes // 8:
            self.narrow()
        found = self._split()
        self.packets = ()
        self.charge(_PAYLOAD_OVERHEAD * len(found))
        return found

    def _split(self) -> list[bytes]:
        found: list[bytes] = []
        most = self.meter.max_rows
        for packets in self.packets:
            if len(found) <= most:
                found += self.format.split(packets)
        if len(found) > most:
            del found[most:]
            self.meter.lose(self.fact, SIZE_LIMIT)
        return found

    def read(self, variable: int, payloads: list[bytes]) -> list[Value]:
        """Its value in each of these rows."""
        source = self.fact.sources[variable]
        if isinstance(source, Input):
            value = source.sole_value(self.literals)
            if source.subject >= 0 and value is UNKNOWN:
                return [self._stand_in(variable, source, subject) for subject in self.read(source.subject, payloads)]
            return [value] * len(payloads)
        values: list[Value] = []
        last, value = None, None
        for field in self.format.column(payloads, source.position):
            if field is None:
                values.append(None)
                continue
            if last is None or field != last:  # the column that was filtered on is the same throughout
                last, value = field, source.read(field)
            values.append(value)
        return values

    def _stand_in(self, variable: int, source: Input, subject: Value) -> Value:
        """A list's member, if all are certainly not the subject. `subject = member` is then as false as the IN."""
        if self._members is None:
            self._members = {}
        members = self._members.get(variable)
        if members is None:
            members = self._members[variable] = source.certain_members(self.literals)
            self.charge(VALUE_OVERHEAD * len(members))
        first = next(iter(members), UNKNOWN)
        return first if subject not in members and certainly_distinct(subject, first) else UNKNOWN


class TraceRow:
    """A row that is dead, or whose entry is, proves nothing. What it showed still contradicts older rows."""

    __slots__ = ("_masks", "_payload", "_values", "alive", "current_at", "entry")

    def __init__(self, entry: Entry, payload: bytes) -> None:
        self.entry = entry
        self.alive = True
        self.current_at = entry.position  # no entry up to this position contradicts it
        self._payload = payload
        self._values: list[Value] = [_UNREAD] * len(entry.fact.sources)
        self._masks = 0  # a bit for each variable
        entry.charge(_ROW_OVERHEAD)

    def shown(self, variable: int) -> Value:
        value = self._values[variable]
        if value is _UNREAD:
            value = self._values[variable] = self.entry.read(variable, [self._payload])[0]
        return value

    def value(self, variable: int) -> Value:
        return UNKNOWN if (self._masks | self.entry.masks) >> variable & 1 else self.shown(variable)

    def values(self) -> tuple[Value, ...]:
        return tuple([self.value(variable) for variable in range(len(self._values))])

    def mask(self, variable: int) -> None:
        """The value may have changed since it was shown."""
        self._masks |= 1 << variable

    def blank(self, variable: int) -> None:
        """The value was never shown."""
        self._values[variable] = UNKNOWN
        self.mask(variable)

    def release(self) -> bool:
        """Whether it can be dropped, since decoding it again would give the same. Its memory then counts as free."""
        if not self.alive or self._masks:
            return False
        self.entry.charge(-_ROW_OVERHEAD)
        return True
