"""The rows of one fact in a trace, indexed by a variable from the first time that it is looked up."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Final, TypeAlias

from blockaid.query.logic.values import Value, certainly_distinct
from blockaid.query.plan.records import Fact
from blockaid.query.trace.rows import ROWS_PER_TURN, VALUE_OVERHEAD, Entry, Meter, TraceRow

Lookups: TypeAlias = tuple[tuple[int, int], ...]  # the place of a wanted value, and the variable that must have it
_FEW_ROWS: Final = 8  # trying these costs less than another index
_ROWS_PER_SPLIT: Final = 4  # splitting a short result takes as long as indexing so many
_INDEXED_ROW_OVERHEAD: Final = 40  # bytes, roughly


class _Index:
    """The numbers of the rows that showed each value of one variable, oldest first."""

    __slots__ = ("length", "numbers", "uncertain")

    def __init__(self) -> None:
        self.length = 0  # of the rows gone through
        self.numbers: dict[Value, int | list[int]] = {}  # a list only for several, as most values have one
        self.uncertain: list[Value] = []  # those of the values that may be equal to others


class FactRows:
    """Rows come newest first. They are numbered in their order, and one becomes a `TraceRow` when it is asked for."""

    __slots__ = (
        "_index_size",
        "_indexes",
        "_made",
        "_meter",
        "_owners",
        "_payloads",
        "_twins",
        "_unsplit",
        "entries",
        "fact",
        "masked",
    )

    def __init__(self, fact: Fact, meter: Meter) -> None:
        self.fact = fact
        self.entries: list[Entry] = []
        self.masked = 0  # a bit for each variable that some row no longer has the indexed value of
        self._meter = meter
        self._unsplit = 0  # the first entry whose rows have no numbers yet
        self._owners: list[Entry] = []  # these three are by number
        self._payloads: list[bytes] = []
        self._made: list[TraceRow | None] = []
        self._indexes: dict[int, _Index] = {}
        self._twins: dict[int, int] = {}
        self._index_size = 0

    @property
    def size(self) -> int:
        return self._index_size + sum([entry.size for entry in self.entries])

    @property
    def count(self) -> int:
        self._split()
        return len(self._owners)

    def rows(self) -> Iterator[TraceRow]:
        """Those that are alive."""
        self._split()
        for number in range(len(self._owners) - 1, -1, -1):
            if self._is_alive(number):
                yield self._row(number)

    def find(self, lookups: Lookups, wanted: list[Any]) -> Iterable[TraceRow]:
        """The living rows that showed the wanted values, twins aside, and perhaps others.

        A row proves something only by its `value`, and only if the trace says that it `is_current`.
        """
        if not lookups:
            return self.rows()
        numbers = self._narrowest(lookups, wanted)
        if isinstance(numbers, list):
            return self._living_twins(numbers)
        number = self._living_twin(numbers)
        return (self._row(number),) if number >= 0 else ()

    def shown_after(self, position: int, lookups: Lookups, wanted: list[Any]) -> Iterator[TraceRow]:
        """Like `find`, but dead rows too."""
        numbers = self._narrowest(lookups, wanted)
        for number in reversed(numbers if isinstance(numbers, list) else [numbers]):
            if number < 0 or self._owners[number].position <= position:
                break
            yield self._row(number)

    def perhaps_with(self, variable: int, values: Iterable[Value]) -> Iterator[TraceRow]:
        """Every living row, twins too, that is not certain to have shown some other value."""
        index = self._index(variable)
        for value in [*values, *index.uncertain]:
            numbers = index.numbers.get(value, -1)
            for newest in numbers if isinstance(numbers, list) else [numbers]:
                number = self._living_twin(newest)
                while number >= 0:
                    yield self._row(number)
                    number = self._living_twin(self._twins.get(number, -1))

    def mask_all(self, masks: int) -> None:
        self.masked |= masks
        for entry in reversed(self.entries):
            if entry.masks & masks == masks:  # and so have the older ones
                break
            entry.masks |= masks

    def release_rows(self) -> None:
        self._made = [None if row is None or row.release() else row for row in self._made]

    def kill_after(self, position: int) -> None:
        for entry in reversed(self.entries):
            if entry.position <= position:
                break
            entry.alive = False

    def keep(self, wanted: Callable[[Entry], bool]) -> None:
        """Free the other entries."""
        kept = [entry for entry in self.entries if wanted(entry)]
        if len(kept) < len(self.entries):
            self._meter.used -= sum([entry.size for entry in self.entries if not wanted(entry)])
            split = self._unsplit
            self._unsplit = sum(map(wanted, self.entries[:split]))
            self.entries = kept
            if self._unsplit == split:  # no row has lost its number
                return
            numbers = [number for number, entry in enumerate(self._owners) if wanted(entry)]
            self._owners = [self._owners[number] for number in numbers]
            self._payloads = [self._payloads[number] for number in numbers]
            self._made = [self._made[number] for number in numbers]
            self.drop_indexes()

    # Rows by number

    def _split(self) -> None:
        while self._unsplit < len(self.entries):
            self._meter.work_on(_ROWS_PER_SPLIT)
            entry = self.entries[self._unsplit]
            self._unsplit += 1
            payloads = entry.payloads()
            entry.row_count = len(payloads)
            self._payloads += payloads
            for _ in payloads:
                self._owners.append(entry)
                self._made.append(None)

    def _row(self, number: int) -> TraceRow:
        row = self._made[number]
        if row is None:
            row = self._made[number] = TraceRow(self._owners[number], self._payloads[number])
        return row

    def _is_alive(self, number: int) -> bool:
        row = self._made[number]
        return self._owners[number].alive and (row is None or row.alive)

    # Twins: a row that is read again takes its own place in an index, so that it is tried once

    def _takes_place_of(self, number: int, older: int) -> bool:
        if self._payloads[number] != self._payloads[older]:
            return False
        one, other = self._owners[number], self._owners[older]
        if one.fact is not other.fact or one.literals != other.literals or type(one.format) is not type(other.format):
            return False
        self._twins[number] = older
        return True

    def _living_twin(self, number: int) -> int:
        """The row itself, or else the newest of its older twins that is alive, or else -1."""
        found = number
        while found >= 0 and not self._is_alive(found):
            found = self._twins.get(found, -1)
        if found != number and number in self._twins:
            self._twins[number] = found
        return found

    def _living_twins(self, numbers: list[int]) -> Iterator[TraceRow]:
        for number in reversed(numbers):
            if (living := self._living_twin(number)) >= 0:
                yield self._row(living)

    # Indexes

    def _narrowest(self, lookups: Lookups, wanted: list[Any]) -> int | list[int]:
        """The fewest row numbers that one of the lookups gives, or -1 for none."""
        fewest: list[int] | None = None
        for place, variable in lookups:
            numbers = self._index(variable).numbers.get(wanted[place], -1)
            if not isinstance(numbers, list) or len(numbers) <= _FEW_ROWS:
                return numbers
            if fewest is None or len(numbers) < len(fewest):
                fewest = numbers
        return fewest or -1

    def _index(self, variable: int) -> _Index:
        self._split()
        index = self._indexes.get(variable)
        if index is None:
            index = self._indexes[variable] = _Index()
        while index.length < len(self._owners):
            self._index_more(index, variable)
        return index

    def _index_more(self, index: _Index, variable: int) -> None:
        by_value, values_before, number = index.numbers, len(index.numbers), index.length
        entry = self._owners[number]
        end = min(number + entry.row_count, number + ROWS_PER_TURN, len(self._owners))
        while self._owners[end - 1] is not entry:
            end -= 1
        self._meter.work_on(end - number)
        for value in entry.read(variable, self._payloads[number:end]):
            known = by_value.get(value)
            if known is None:
                by_value[value] = number
                if value is not None and not certainly_distinct(value, None):
                    index.uncertain.append(value)
            elif not isinstance(known, list):
                by_value[value] = number if self._takes_place_of(number, known) else [known, number]
            elif self._takes_place_of(number, known[-1]):
                known[-1] = number
            else:
                known.append(number)
            number += 1
        size = _INDEXED_ROW_OVERHEAD * (end - index.length) + VALUE_OVERHEAD * (len(by_value) - values_before)
        self._index_size += size
        self._meter.used += size
        index.length = end

    def drop_indexes(self) -> None:
        self._meter.used -= self._index_size
        self._indexes, self._twins, self._index_size = {}, {}, 0
