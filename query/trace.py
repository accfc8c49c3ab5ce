"""The trace of one request: the rows that it has been shown, indexed by fact, and kept true across writes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from blockaid.query.lexer import Literal
from blockaid.query.plan import Effect, KnownRow
from blockaid.query.trace_rows import Entry, FactRows, Meter, RowFormat, TraceRow
from blockaid.query.values import UNKNOWN, Value, certainly_distinct

__all__ = ["Entry", "RowFormat", "Trace", "TraceRow"]


class Trace:
    def __init__(self, max_bytes: int) -> None:
        self.by_fact: dict[bytes, FactRows] = {}
        self.position = 0  # of the newest entry
        self.evictions = 0
        self.max_entry_bytes = max_bytes // 2
        self._max_bytes = max_bytes
        self._meter = Meter(max_bytes)
        self._newest: dict[str, int] = {}  # for each table, the position of the newest entry about it

    def add(self, entry: Entry) -> None:
        fact = entry.fact
        self.position = entry.position = self.position + 1
        rows = self.by_fact.get(fact.key)
        if rows is None:
            rows = self.by_fact[fact.key] = FactRows(fact)
        rows.entries.append(entry)
        entry.meter = self._meter
        self._meter.used += entry.size
        for table in fact.tables:
            self._newest[table] = self.position
        while self._meter.used > self._max_bytes:
            self._evict()

    def _evict(self) -> None:
        """Forgetting is always sound. The older half of the bulkiest fact is the least likely to be missed."""
        rows = max(self.by_fact.values(), key=lambda rows: rows.size)
        middle = rows.entries[(len(rows.entries) - 1) // 2].position
        self._keep(rows, lambda entry: entry.position > middle)
        self.evictions += 1

    def _keep(self, rows: FactRows, wanted: Callable[[Entry], bool]) -> None:
        self._meter.used -= rows.size
        rows.keep(wanted)
        self._meter.used += rows.size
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
                    for later in rows.find_after(position, known.key[-1], key[-1]):
                        if later.alive and [later.value(variable) for variable in known.key] == key:
                            yield later, known


def _differs(row: TraceRow, known: KnownRow, pins: list[tuple[str, Value]]) -> bool:
    return any(name in known.variables and certainly_distinct(row.value(known.variables[name]), v) for name, v in pins)
