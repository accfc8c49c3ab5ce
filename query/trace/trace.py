"""The trace of one request: the rows that it has been shown, indexed by fact, and kept true across writes.

A row that a later one contradicts is found out only when it is next used. So rows that writes and rollbacks undo stay
in place, dead, until their memory is needed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from blockaid.query.logic.policy import is_server_condition
from blockaid.query.logic.values import UNKNOWN, Value, certainly_distinct
from blockaid.query.plan.records import Effect, KnownRow
from blockaid.query.text.lexer import Literal
from blockaid.query.trace.index import FactRows, Lookups
from blockaid.query.trace.rows import Entry, Meter, RowFormat, TraceRow

__all__ = ["Entry", "FactRows", "Lookups", "RowFormat", "Trace", "TraceRow"]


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
            rows = self.by_fact[fact.key] = FactRows(fact, self._meter)
        rows.entries.append(entry)
        entry.meter = self._meter
        self._meter.used += entry.size
        for table in fact.tables:
            self._newest[table] = self.position
        if self._meter.used > self._max_bytes:
            self._make_room()

    def _make_room(self) -> None:
        target = self._max_bytes - self._max_bytes // 8  # or the next entry would overflow too
        self._free_dead()
        for rows in self.by_fact.values():
            if self._meter.used > target:
                rows.drop_indexes()
        while self._meter.used > target:
            self._evict()

    def _free_dead(self) -> None:
        for rows in list(self.by_fact.values()):
            self._keep(rows, lambda entry: entry.alive)

    def _evict(self) -> None:
        """The older half of the bulkiest fact is the least likely to be missed."""
        rows = max(self.by_fact.values(), key=lambda rows: rows.size)
        middle = rows.entries[(len(rows.entries) - 1) // 2].position
        self._keep(rows, lambda entry: entry.position > middle)
        self.evictions += 1

    def _keep(self, rows: FactRows, wanted: Callable[[Entry], bool]) -> None:
        rows.keep(wanted)
        if not rows.entries:
            del self.by_fact[rows.fact.key]

    def rewind(self, position: int) -> None:
        """Forget what was learned after this position."""
        for rows in self.by_fact.values():
            if rows.entries[-1].position > position:
                rows.kill_after(position)
        if not position:  # nothing is left to contradict
            self._free_dead()

    def forget_probes(self) -> None:
        """And whatever else is about the policy's own relations."""
        for rows in self.by_fact.values():
            if rows.fact.is_from_probe or any(map(is_server_condition, rows.fact.tables)):
                rows.kill_after(0)

    def forget(self, effect: Effect, literals: Sequence[Literal]) -> None:
        """Forget whatever a write may make false."""
        if effect.is_unbounded:
            self.rewind(0)
        pins = [(column, source.sole_value(literals)) for column, source in effect.pins]
        for rows in self.by_fact.values():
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
                rows.kill_after(0)
                continue
            masks_key = any(one.variables[name] in stale for one in fact.known_rows for k in one.keys for name in k)
            for row in rows.rows():
                if not (can_spare and all(_differs(row, one, pins) for one in known)):
                    # Without its key, the row could not be compared with those that have come since.
                    row.alive = not falsified and (not masks_key or self.is_current(row))
                    for variable in stale:
                        row.mask(variable)

    def is_current(self, row: TraceRow) -> bool:
        """Whether no later row has one of its keys and another value. If one has, this row dies."""
        for known in row.entry.fact.known_rows:
            if row.alive and known.keys and self._newest[known.table] > row.current_at:
                row.alive = not self._is_superseded(row, known)
        row.current_at = self.position
        return row.alive and row.entry.alive

    def _is_superseded(self, row: TraceRow, known: KnownRow) -> bool:
        entry = row.entry
        if entry.row_count == 1 or len(entry.fact.tables) == 1:
            return self._is_contradicted_after(row.current_at, row, known)
        if entry.current_at is None:
            entry.current_at = {}
        cells = (id(known), *[row.value(variable) for variable in known.variables.values()])
        since = entry.current_at.get(cells, row.current_at)
        is_stale = since < 0 or self._is_contradicted_after(since, row, known)
        entry.current_at[cells] = -1 if is_stale else self.position
        return is_stale

    def _is_contradicted_after(self, position: int, row: TraceRow, known: KnownRow) -> bool:
        for rows in self.by_fact.values():
            if rows.entries[-1].position > position:
                for theirs in rows.fact.known_rows:
                    if theirs.table == known.table and _contradicts(rows, theirs, position, row, known):
                        return True
        return False


def _contradicts(later_rows: FactRows, theirs: KnownRow, position: int, row: TraceRow, known: KnownRow) -> bool:
    shared = [
        name for name in (*known.variables, *known.constants) if name in theirs.variables or name in theirs.constants
    ]
    for key in known.keys:
        if len(key) == len(shared) or key not in theirs.keys:
            continue
        wanted = [row.value(known.variables[name]) for name in key]
        if None in wanted or UNKNOWN in wanted:  # a unique key does not bind NULLs
            continue
        lookups = tuple([(place, theirs.variables[name]) for place, name in enumerate(key)])
        for later in later_rows.shown_after(position, lookups, wanted):
            if any(later.shown(variable) != wanted[place] for place, variable in lookups):
                continue
            for name in shared:
                old = row.value(known.variables[name]) if name in known.variables else known.constants[name]
                new = later.shown(theirs.variables[name]) if name in theirs.variables else theirs.constants[name]
                if certainly_distinct(old, new):
                    return True
    return False


def _differs(row: TraceRow, known: KnownRow, pins: list[tuple[str, Value]]) -> bool:
    return any(name in known.variables and certainly_distinct(row.value(known.variables[name]), v) for name, v in pins)
