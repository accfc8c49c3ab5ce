"""A trace's results and their rows. They stay as the bytes that the server sent until something asks for a value."""

from __future__ import annotations

from typing import Any, Final, Protocol

from blockaid.query.logic.values import UNKNOWN, Value, certainly_distinct
from blockaid.query.plan.records import Fact
from blockaid.query.text.lexer import Literal
from blockaid.query.translate.inputs import Input

_UNREAD: Final[Any] = object()
# In bytes, roughly.
_ENTRY_OVERHEAD: Final = 400
_ROW_OVERHEAD: Final = 400  # once it is decoded
_PAYLOAD_OVERHEAD: Final = 64
VALUE_OVERHEAD: Final = 72  # as the key of a dictionary


class RowFormat(Protocol):
    def split(self, packets: bytes) -> list[bytes]: ...

    def column(self, payloads: list[bytes], position: int) -> list[bytes | None]: ...


class Meter:
    """A trace's size in bytes, which grows as its rows are decoded."""

    __slots__ = ("max_rows", "used")

    def __init__(self, max_bytes: int) -> None:
        self.used = 0
        self.max_rows = max(1, max_bytes // _ROW_OVERHEAD)  # of one entry; the rest are not remembered


class Entry:
    """One statement's result."""

    __slots__ = (
        "_members",
        "alive",
        "current_at",
        "fact",
        "format",
        "literals",
        "meter",
        "packets",
        "position",
        "row_count",
        "size",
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
        self.alive = True
        self.row_count = 0  # set as its rows are numbered
        self.meter: Meter  # set as it joins a trace
        # For what several rows of a join show of one table row, as their `current_at`; -1 if it is contradicted.
        self.current_at: dict[tuple[object, ...], int] | None = None
        self._members: dict[int, dict[Value, None]] | None = None  # of its IN lists, by variable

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
        del found[self.meter.max_rows :]
        self.charge(_PAYLOAD_OVERHEAD * len(found))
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
        return UNKNOWN if self._masks >> variable & 1 else self.shown(variable)

    def values(self) -> tuple[Value, ...]:
        return tuple([self.value(variable) for variable in range(len(self._values))])

    def mask(self, variable: int) -> None:
        """The value may have changed since it was shown."""
        self._masks |= 1 << variable

    def blank(self, variable: int) -> None:
        """The value was never shown."""
        self._values[variable] = UNKNOWN
