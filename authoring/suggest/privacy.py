"""Which rows are private to whom, going by their flags and by what each user was seen to read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cache

from blockaid.authoring.suggest.accesses import READ, Access, is_anchored
from blockaid.authoring.suggest.candidates import Candidates
from blockaid.authoring.suggest.conditions import Condition, Is, Join, Part, Test
from blockaid.authoring.suggest.world import NOBODY, Context, Row, World

_MAX_STEPS = 3  # from a row up to the one whose flag hides it


class Privacy:
    def __init__(self, world: World, candidates: Candidates, accesses: Iterable[Access]) -> None:
        self._world, self._candidates, self._columns = world, candidates, candidates.columns
        self._is_hidden, self._claims = cache(self._is_hidden_within), cache(self._claims_on)
        # A flag that each of the visitors' lists tests says what is published, whatever its name.
        self._habits: dict[str, set[Part]] = {}
        for _, table, context, rows, columns, deferred, _ in (one for one in accesses if one.privilege == READ):
            if candidates.is_visitor(context) and table not in self._columns.people:
                has_text = any(self._columns.is_text(table, name) for name in columns | deferred)
                if has_text and not is_anchored(self._columns, table, rows):
                    flags = {test for test in candidates.filters(table) if test[1] in (Is.EQUAL, Is.UNEQUAL)}
                    self._habits[table] = self._habits.get(table, flags) & rows

    def is_private(self, row: Row, context: Context) -> bool:
        """Whether the row is hidden from this user, or only serves rows that are, as a price serves its offer."""
        if self._is_hidden(row, context, _MAX_STEPS):
            return True
        if row.table in self._columns.people or self._candidates.marks(row.table) or self._is_theirs(row, context):
            return False
        served = [*self._served(row)]
        return bool(served) and all(self._is_hidden(one, context, 0) for one in served)

    def columns_read(self, row: Row, context: Context) -> set[str]:
        """By the same user, in any request. All visitors count as one."""
        who = self._candidates.who
        return set[str]().union(*(read for reader, read in row.readers.items() if who(reader) == who(context)))

    def _is_hidden_within(self, row: Row, context: Context, steps: int) -> bool:
        """A flag such as `is_private` hides a row with all that belongs to it, except from those whose it is."""
        habits = self._habits.get(row.table, ()) if self._candidates.is_visitor(context) else ()
        marks = (test for test in (*self._candidates.marks(row.table), *habits) if isinstance(test, Test))
        is_marked = any(test.column in row.values and not self._world.holds(test, row, NOBODY) for test in marks)
        above = self._parents(row) if steps else ()
        is_hidden = is_marked or any(self._is_hidden(parent, context, steps - 1) for parent in above)
        if steps < _MAX_STEPS and self._candidates.is_visitor(context):  # a list may name a forum that is locked
            return is_hidden and not self._world.meets(row, self._claims(row.table), context)
        return is_hidden and not self._is_theirs(row, context)

    def _is_theirs(self, row: Row, context: Context) -> bool:
        was_read = any(self._columns.is_text(row.table, name) for name in self.columns_read(row, context))
        return was_read or self._world.meets(row, self._claims(row.table), context)

    def _claims_on(self, table: str) -> list[Condition]:
        """To own the row or be a member of it. To be a member of its parent is not enough."""
        inherited = {edge.column for edge in self._candidates.parents(table)}
        paths = self._candidates.paths(table)
        return [path for path in paths if not any(isinstance(p, Join) and p.column in inherited for p in path)]

    def _parents(self, row: Row) -> Iterator[Row]:
        for edge in (*self._candidates.parents(row.table), *self._candidates.nesting(row.table)):
            if (value := row.values.get(edge.column)) and self._world.meets(row, [edge.here], NOBODY):
                yield from self._world.find(edge.table, edge.other, value)[:1]

    def _served(self, row: Row) -> Iterator[Row]:
        """The rows that cannot do without it."""
        for edge in self._candidates.edges(row.table):
            is_needed = (
                not edge.is_upward and not edge.there and not self._columns.column(edge.table, edge.other).nullable
            )
            if is_needed and edge.column == self._columns.key(row.table) and (key := row.values.get(edge.column)):
                yield from self._world.find(edge.table, edge.other, key)
