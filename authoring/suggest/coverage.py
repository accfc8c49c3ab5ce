"""What one table's rules must cover, and how much of that, and of the table, each condition does.

Sets of accesses, and of pairs of a context and a sampled row, are bits of an integer.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cache, reduce
from operator import and_, or_
from typing import NamedTuple

from blockaid.authoring.secrets import credentials
from blockaid.authoring.suggest.accesses import READ, Access, Usage, is_anchored, pins
from blockaid.authoring.suggest.candidates import Candidates, Views
from blockaid.authoring.suggest.conditions import (
    Condition,
    Is,
    Join,
    Part,
    Test,
    order_of,
    tests_within,
    ways,
)
from blockaid.authoring.suggest.meanings import hides, is_about_access, ranks_within
from blockaid.authoring.suggest.world import NOBODY, Context, Row, World
from blockaid.query.logic.policy import Privilege

MAX_WAYS = 24


class Candidate(NamedTuple):
    condition: Condition
    covers: int
    shows: int
    price: float  # the part of its cost that is not measured


def covers(world: World, part: Part, access: Access) -> bool:
    """Of a write, it must hold both before and after."""
    row = world.asked(access.table, access.rows)
    if access.becomes is not None and Test(part.column, Is.UNREAD) in access.becomes:
        if not world.holds(part, Row(access.table, pins(access.becomes), stored=[]), access.context):
            return False
        return access.privilege == Privilege.INSERT or world.holds(part, row, access.context)
    return world.holds(part, row, access.context)


def _exclusions(part: Part) -> list[Test]:
    """Those that a statement applies to a row, or to the row that it joins."""
    near = [inner for option in part.options for inner in option] if isinstance(part, Join) else [part]
    return [one for one in near if isinstance(one, Test) and one.op is Is.OUTSIDE]


def _bits(truths: Iterable[bool]) -> int:
    return int("0" + "".join(["1" if truth else "0" for truth in truths])[::-1], 2)


def union(masks: Iterable[int]) -> int:
    return reduce(or_, masks, 0)


class Coverage:
    """For one table and one privilege."""

    def __init__(
        self,
        world: World,
        candidates: Candidates,
        accesses: Mapping[Access, Usage],
        views: Views,
    ) -> None:
        self.world, self.candidates, self.columns = world, candidates, candidates.columns
        self.privilege, self.table = next(iter(accesses))[:2]
        self.secrets = frozenset(credentials(self.columns.policy.schema.tables[self.table]))
        self.views, self.key = views, self.columns.key(self.table)
        self.named = {options for of_table in views.values() for options, _ in of_table}
        self.bases = [
            base for base in candidates.for_table(self.table, self.privilege, views) if ways(base) <= MAX_WAYS
        ]
        self.owners, self.filters = candidates.owners(self.table), candidates.filters(self.table)
        if self.privilege == READ:
            self.bases += [*candidates.lookups(self.table), *self._untyped(accesses)]
        else:  # a row that is nobody's
            self.filters = [*filter(is_about_access, self.filters)]
            self.bases += (frozenset([Test(part.column, Is.NULL)]) for own in self.owners for part in own)
        # What is nobody's, and what an ordinary user lists whole, is reference data, such as a table of countries.
        lists = (
            one
            for one in accesses
            if not is_anchored(self.columns, one.table, one.rows) and not candidates.is_special(one.context)
        )
        is_nobodys = not candidates.paths(self.table) and not any(map(hides, self.filters))
        self.is_reference = is_nobodys and any(not self._holds(filter(self.is_tied, self.bases), one) for one in lists)
        if self.is_reference and self.privilege == READ:
            self.bases = [base for base in self.bases if not self.is_tied(base) or self.is_personal(base)]
        self.listed: set[object] = set()  # the rows that came back from a list, and were not asked for by name
        parts = [(part, usage) for access, usage in accesses.items() for part in self._parts_of(access, usage)]
        # What one user read of one row goes together, though it came a column at a time.
        together: dict[object, frozenset[str]] = defaultdict(frozenset)
        for part, _ in parts:
            together[self.row_of(part)] |= part.columns
        self.usage: dict[Access, Usage] = {}
        for part, usage in parts:
            columns = part.columns if self.table in self.columns.people else together[self.row_of(part)]
            self.usage.setdefault(part._replace(columns=columns), Usage()).absorb(usage)
        self.accesses = list(self.usage)
        self._sample = self._weighted(world.sample(self.table))
        self.size = len(self._sample)
        self.covers, self.shows = cache(self._covered_by), cache(self._shown_by)
        self._alike = cache(self._alike_in)

    def _untyped(self, accesses: Collection[Access]) -> Iterator[Condition]:
        """Bases without their test of a polymorphic link's kind, where the application joins so and it has only one."""
        for edge in (edge for edge in self.candidates.parents(self.table) if edge.here):
            joining = (
                one.rows
                for one in accesses
                if any(part[:3] == (edge.column, edge.table, edge.other) for part in one.rows)
            )
            (kind,) = edge.here
            if any(kind not in rows for rows in joining) and self.world.is_always(self.table, kind):
                yield from (base - edge.here for base in self.bases if edge.here < base)

    # Kinds of conditions

    @property
    def guard(self) -> Condition:
        return frozenset([Test("", Is.GIVEN, self.candidates.user)] * bool(self.candidates.user))

    def is_tied(self, condition: Condition) -> bool:
        """Whether it says whose the row is, or which visible row it belongs to."""
        on_row = frozenset(part for part in condition if part.column)
        builds = any(isinstance(part, Join) and part.options in self.named for part in on_row)
        return builds or any(test.op in (Is.PARAMETER, Is.LOOKUP) for test in tests_within(on_row))

    def is_by_parent(self, condition: Condition) -> bool:
        return any(isinstance(p, Join) and p.column not in ("", self.key) and not p.is_prefix for p in condition)

    def is_ranked(self, condition: Condition) -> bool:
        """Whether it asks for a role where the row is. A view on which it builds may admit others too."""
        own = (
            part for part in condition if part.column and not (isinstance(part, Join) and part.options in self.named)
        )
        return bool(ranks_within(frozenset(own)))

    def is_loose(self, condition: Condition) -> bool:
        """Whether it asks no more than to see a parent, or to be logged in: no role here, no claim on the row."""
        if roles := [part for part in condition - self.guard if not part.column]:
            return any(self.candidates.is_local(role) or self.candidates.is_any_group(role) for role in roles)
        if self.is_ranked(condition):
            return False
        is_wide = self.is_by_parent(condition) or not self.is_tied(condition)
        return is_wide and condition not in self.candidates.own(self.table)

    def is_personal(self, condition: Condition) -> bool:
        return any(isinstance(part, Test) and part.op in (Is.PARAMETER, Is.LOOKUP) for part in condition)

    def is_holders(self, condition: Condition) -> bool:
        """Whether the row's credentials are the asker's own. To share a team, or to know a public id, is not enough."""

        def tells(test: Test) -> bool:
            if test.op is Is.LOOKUP or test.column in self.secrets:
                return test.column in self.secrets
            is_owner = test.value == self.candidates.user and self.table not in self.columns.people
            return is_owner or self.columns.is_key(self.table, test.column) or "LOGIN" in str(test.value).upper()

        return any(isinstance(p, Test) and p.op in (Is.PARAMETER, Is.LOOKUP) and tells(p) for p in condition)

    def is_content(self, name: str) -> bool:
        return name in self.secrets or self.columns.is_content(self.table, name)

    def names_people(self, columns: frozenset[str]) -> bool:
        return any(part.column in columns for own in self.owners for part in own)

    # What is to be covered

    def _holds(self, conditions: Iterable[Condition], access: Access) -> bool:
        return any(all(covers(self.world, part, access) for part in one) for one in conditions)

    def _parts_of(self, access: Access, usage: Usage) -> Iterator[Access]:
        """A statement that does not say whose rows it wants needs an outline, and the rows that came back."""
        whole = access._replace(columns=access.columns | access.deferred, deferred=frozenset())
        parts, row = [whole], self.world.asked(self.table, access.rows)
        if access.deferred and usage.is_filtered and not self.world.stored(row):
            telling = [
                *filter(self.is_tied, self.bases),
                *(
                    frozenset([t])
                    for t in self.filters
                    if hides(t) or "visib" in t.column or t[1] in (Is.PAST, Is.FUTURE)
                ),
            ]
            if not self._holds(telling, access):
                is_missing = self.world.key_of(row) == (self.key,)
                parts = [access._replace(deferred=frozenset())] * (not is_missing)
                parts += (whole._replace(rows=key) for key in usage.returned)
                if all(value is None or self.columns.is_flag(self.table, name) for name, value in row.values.items()):
                    self.listed.update(map(self.row_of, parts))
        for part in parts:
            yield part
            has_secrets = self.privilege == READ and part.columns & self.secrets
            if has_secrets and not self.check_for(part) and not self._holds(filter(self.is_holders, self.bases), part):
                yield part._replace(columns=part.columns - self.secrets)  # for when the application leaves them out

    def row_of(self, access: Access) -> object:
        stored = self.world.stored(self.world.asked(self.table, access.rows))
        is_plain = self.privilege == READ and not access.columns & self.secrets
        return (access.context, stored[0]) if stored and is_plain else access

    def check_for(self, access: Access) -> Condition:
        """A lookup for the user, if they only ask whether a value is taken, as a form does before it saves one."""
        if self.key and self.is_content(self.key):  # the lookup shows the key, which may be a token
            return Condition()
        asked = (access.columns | access.deferred) - {self.key}
        (name,) = asked if len(asked) == 1 else ("",)
        is_visitor = self.candidates.is_visitor(access.context)
        # Rails checks a new token before it has made one up. As the column is unique, that shows one id at most.
        is_blank = pins(access.rows).get(name) == "" and name in self.secrets and self.columns.is_key(self.table, name)
        if is_blank and self.privilege == READ:
            return frozenset([Test(name, Is.EQUAL, ""), *(() if is_visitor else self.guard)])
        is_check = pins(access.rows).get(name) and self.columns.is_text(self.table, name) and name not in self.secrets
        is_allowed = is_check and self.privilege == READ and not is_visitor
        return self.guard | {Test(name, Is.LOOKUP)} if is_allowed else Condition()

    def excluding(self, condition: Condition, needed: int) -> Condition:
        """With each NOT IN that the application applies to these rows or to their parent, if it loses no access."""
        needed &= self.covered(condition)
        said = {part for access in self.among(needed) for part in access.rows}
        for column, test in sorted({(part.column, test) for part in said for test in _exclusions(part)}):
            joins = [p for p in condition if isinstance(p, Join) and p.column == column and not p.is_negated]
            narrower = [condition | {test}] if test in said else []
            for join in (join for join in joins if not join.is_prefix and test not in said):
                options = sorted((one | {test} for one in join.options), key=order_of)
                narrower += (
                    condition - {join} | {join._replace(options=frozenset(some))}
                    for some in (*([one] for one in options), options)
                )
            if self.world.exclusions[test.value].parameters:
                condition = next((one for one in narrower if not needed & ~self.covered(one)), condition)
        return condition

    def where(self, test: Callable[[Access], object]) -> int:
        return _bits(bool(test(access)) for access in self.accesses)

    def among(self, mask: int) -> list[Access]:
        return [access for access, bit in zip(self.accesses, f"{mask:b}"[::-1], strict=False) if bit == "1"]

    # Measuring

    def _weighted(self, rows: list[Row]) -> list[Row]:
        """The rows that are marked as private, however few, recur until they count for much more than the others."""
        marks = [frozenset(filter(hides, self.filters))]
        private = [row for row in rows if not self.world.meets(row, marks, NOBODY)]
        return [row for row in rows for _ in range(3 * len(rows) // len(private) if row in private else 1)]

    def covered(self, condition: Iterable[Part]) -> int:
        return reduce(and_, map(self.covers, condition), (1 << len(self.accesses)) - 1)

    def within(self, columns: frozenset[str]) -> int:
        return self.where(lambda access: access.columns <= columns)

    def _covered_by(self, part: Part) -> int:
        # That the rows of a load by id happened to have some flag says nothing, unless the flag is about access.
        must_be_said = part in self.filters and not is_about_access(part) and all(part not in b for b in self.bases)
        alike = (pair for pair in self._alike(part.column) if not must_be_said or part in pair[0].rows)
        return union(mask for one, mask in alike if covers(self.world, part, one))

    def _alike_in(self, column: str) -> list[tuple[Access, int]]:
        """The sets of accesses that no condition on this column tells apart, each with one of its members."""
        first: dict[object, Access] = {}
        masks: dict[Access, int] = defaultdict(int)
        for bit, one in enumerate(self.accesses):
            said = frozenset(part for part in one.rows if part.column == column)
            stored = self.world.stored(self.world.asked(self.table, one.rows))
            masks[first.setdefault((one.context, said, one.becomes, *stored), one)] |= 1 << bit
        return list(masks.items())

    def _shown_by(self, part: Part, contexts: tuple[Context, ...]) -> int:
        holds = cache(self.world.holds)  # since rows recur
        return _bits(holds(part, row, one) for one in contexts for row in self._sample)
