"""The trace of one request: the rows that it has been shown, indexed by fact, and kept true across writes.

A row that a later one contradicts is found out only when it is next used. So rows that writes and rollbacks undo stay
in place, dead, until their memory is needed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Final, TypeVar

from blockaid.query.logic.policy import is_server_condition
from blockaid.query.logic.values import UNKNOWN, certainly_distinct
from blockaid.query.plan.records import Effect, KnownRow
from blockaid.query.text.lexer import Literal
from blockaid.query.trace.index import FactRows, Lookups
from blockaid.query.trace.rows import (
    AGE_LIMIT,
    ENDLESS,
    ROWS_PER_TURN,
    SIZE_LIMIT,
    Entry,
    Meter,
    RowFormat,
    TraceRow,
    Unfinished,
)
from blockaid.query.trace.writes import Write, masks_of

__all__ = ["Entry", "FactRows", "Lookups", "RowFormat", "Trace", "TraceRow"]
_FEW_ROWS: Final = 1000  # a write may go through so many one by one
_Result = TypeVar("_Result")


class Trace:
    def __init__(self, max_bytes: int) -> None:
        self.by_fact: dict[bytes, FactRows] = {}
        self.position = 0  # of the newest entry
        self.meter = Meter(max_bytes)
        self._newest: dict[str, int] = {}  # for each table, the position of the newest entry about it

    def add(self, entry: Entry) -> None:
        fact, meter = entry.fact, self.meter
        self.position = entry.position = entry.used_at = self.position + 1
        rows = self.by_fact.get(fact.key)
        if rows is None:
            rows = self.by_fact[fact.key] = FactRows(fact, meter)
        rows.entries.append(entry)
        entry.meter = meter
        meter.used += entry.size
        for table in fact.tables:
            self._newest[table] = self.position
        if meter.used > meter.max_bytes:
            self._make_room()

    def briefly(self, work: Callable[[], _Result]) -> _Result | None:
        """None if it would index too many rows for one turn of the event loop. It must be fit to run again."""
        self.meter.patience = ROWS_PER_TURN
        try:
            return work()
        except Unfinished:
            return None
        finally:
            self.meter.patience = ENDLESS

    # Limits

    def _make_room(self) -> None:
        """What costs nothing goes first, then what costs time, and only then rows."""
        meter = self.meter
        target = meter.max_bytes - meter.max_bytes // 8  # or the next entry would overflow too
        self._free_dead()
        for rows in self.by_fact.values():
            rows.release_rows()
            for entry in rows.entries:
                if meter.used > target:
                    entry.narrow()
        for rows in self.by_fact.values():
            is_in_use = any(entry.position < entry.used_at >= self.position - 1 for entry in rows.entries)
            if meter.used > target and not is_in_use:  # or the next statement would make them again
                rows.drop_indexes()
        while meter.used > target:
            self._evict(meter.used - target)

    def _evict(self, wanted: int) -> None:
        """The entries that are least likely to be missed: those of a bulky fact, and long unused."""
        ranked: list[tuple[int, int, int, int]] = []
        for rows in self.by_fact.values():
            bulk = rows.size
            ranked += [(bulk * max(0, self.position - 1 - e.used_at), bulk, -e.position, e.size) for e in rows.entries]
        doomed: set[int] = set()
        for _, _, position, size in sorted(ranked, reverse=True):
            if wanted <= 0:
                break
            doomed.add(-position)
            wanted -= size
        self._drop(lambda entry: entry.position in doomed, SIZE_LIMIT)

    def expire(self, position: int) -> bool:
        """Forget what was learned up to this position. False if none of it was left."""
        return self._drop(lambda entry: entry.position <= position, AGE_LIMIT)

    def _drop(self, is_doomed: Callable[[Entry], bool], limit: str) -> bool:
        has_lost = False
        for rows in list(self.by_fact.values()):
            if any(entry.alive and is_doomed(entry) for entry in rows.entries):
                self.meter.lose(rows.fact, limit)
                has_lost = True
            self._keep(rows, lambda entry: not is_doomed(entry))
        return has_lost

    def _free_dead(self) -> None:
        for rows in list(self.by_fact.values()):
            self._keep(rows, lambda entry: entry.alive)

    def _keep(self, rows: FactRows, wanted: Callable[[Entry], bool]) -> None:
        rows.keep(wanted)
        if not rows.entries:
            del self.by_fact[rows.fact.key]

    # Changes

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

    def forget_tables(self, tables: frozenset[str]) -> None:
        for rows in list(self.by_fact.values()):
            if not tables.isdisjoint(rows.fact.tables):
                self._keep(rows, lambda _: False)

    def forget(self, effect: Effect, literals: Sequence[Literal]) -> None:
        """Forget whatever a write may make false."""
        if effect.is_unbounded:
            self.rewind(0)
        write = None
        for rows in self.by_fact.values():
            fact = rows.fact
            if not (effect.deletes.isdisjoint(fact.tables) and effect.updates.isdisjoint(fact.mentioned)):
                write = write or Write(effect, literals)
                self._forget(rows, write)

    def _forget(self, rows: FactRows, write: Write) -> None:
        fact, effect = rows.fact, write.effect
        is_deleted = not effect.deletes.isdisjoint(fact.tables)
        updated = frozenset(effect.updates & fact.mentioned)
        masks = masks_of(fact, updated)
        # Without its key, a row could not be compared with those that have come since.
        keys = [known.variables[name] for known in fact.known_rows for key in known.keys for name in key]
        masks_key = any(masks >> variable & 1 for variable in keys)
        targets = write.targets(fact)
        found: Iterable[TraceRow] | None = None if targets is None else write.candidates(rows, targets)
        is_false = is_deleted or not updated.isdisjoint(fact.tested)
        may_spare = bool(targets and effect.assigns) or (masks_key and not is_false)
        if found is None and may_spare and rows.count <= _FEW_ROWS:
            found = rows.rows()
        if found is None:
            if is_false or masks_key:
                rows.kill_after(0)
            else:
                rows.mask_all(masks)
            return
        for row in found:
            reached = None if targets is None else [known for known in targets if write.may_reach(row, known)]
            if reached == []:
                continue
            changed = updated if reached is None else write.changed(row, reached, updated)
            if is_deleted or not changed.isdisjoint(fact.tested) or (masks_key and not self.is_current(row)):
                row.alive = False
            elif changed:
                stale = masks if changed == updated else masks_of(fact, changed)
                rows.masked |= stale
                for variable in range(len(fact.sources)):
                    if stale >> variable & 1:
                        row.mask(variable)

    # Contradictions

    def is_current(self, row: TraceRow) -> bool:
        """Whether no later row has one of its keys and another value. If one has, this row dies."""
        for known in row.entry.fact.known_rows:
            if row.alive and known.keys and self._newest[known.table] > row.current_at:
                row.alive = not self._is_superseded(row, known)
        row.current_at = row.entry.used_at = self.position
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
