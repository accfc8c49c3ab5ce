"""Choosing a table's rules: the few candidates that cover the logged accesses and show least.

Sets of accesses, and of pairs of a context and a sampled row, are bits of an integer.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from itertools import chain, combinations
from math import prod
from operator import and_, or_
from typing import NamedTuple

from blockaid.authoring.phrases import listed
from blockaid.authoring.secrets import credentials
from blockaid.authoring.suggest.accesses import READ, Access, Usage, pins
from blockaid.authoring.suggest.candidates import Candidates, hides, is_about_access, ranks_within
from blockaid.authoring.suggest.conditions import (
    Condition,
    Is,
    Join,
    Options,
    Part,
    Test,
    is_open,
    is_rowless,
    joins_within,
    needs_server,
    tests_within,
    ways,
)
from blockaid.authoring.suggest.world import NOBODY, Context, Row, World
from blockaid.query.logic.policy import Privilege

# A rule's cost is the share of the table that it shows, as measured and as its form suggests, and its length.
_MEASURED, _EXPECTED, _PER_TERM = 0.7, 0.3, 0.03
_CARELESS = 0.25  # for passing over a flag such as is_private
_UNSEEN_ROWS = 5  # taken to be in each table, so that a row or two prove little
_MAX_CONTEXTS = 12  # in which a candidate is measured
_MAX_FILTERS = 3  # in one rule
MAX_WAYS = 24
_UNSEEN = "it shows to anybody rows that no visitor was seen to read"


@dataclass
class Rule:
    privilege: str
    table: str
    options: Options
    columns: frozenset[str]
    withheld: str = ""  # why it is written commented out
    usage: Usage = field(default_factory=Usage)


class _Candidate(NamedTuple):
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


def is_covered(world: World, access: Access, rule: Rule) -> bool:
    has_columns = rule.columns >= access.columns | access.deferred
    return has_columns and any(all(covers(world, part, access) for part in option) for option in rule.options)


def _bits(truths: Iterable[bool]) -> int:
    return int("0" + "".join(["1" if truth else "0" for truth in truths])[::-1], 2)


def _union(masks: Iterable[int]) -> int:
    return reduce(or_, masks, 0)


@cache
def _expected(condition: Condition) -> float:
    """The share of a large table that it would show."""

    def share(part: Part) -> float:
        if isinstance(part, Join) and not part.is_negated:
            return min(0.9, 1.2 * sum(map(_expected, part.options))) if part.column else 0.6
        kinds: dict[object, float] = {Is.PARAMETER: 0.05, Is.LOOKUP: 0.05, Is.GIVEN: 0.9}
        return kinds.get(part[1], 0.5 if hides(part) else 0.7)

    return prod(map(share, condition))


class Chooser:
    """For one table and one privilege."""

    def __init__(
        self,
        world: World,
        candidates: Candidates,
        accesses: Mapping[Access, Usage],
        views: Mapping[str, list[tuple[Options, frozenset[str]]]],
    ) -> None:
        self._world, self._candidates, self._columns = world, candidates, candidates.columns
        self._privilege, self._table = next(iter(accesses))[:2]
        self._secrets = frozenset(credentials(self._columns.policy.schema.tables[self._table]))
        self._views, self._key = views, self._columns.key(self._table)
        self._named = {options for of_table in views.values() for options, _ in of_table}
        self._bases = [
            base for base in candidates.for_table(self._table, self._privilege, views) if ways(base) <= MAX_WAYS
        ]
        self._owners, self._filters = candidates.owners(self._table), candidates.filters(self._table)
        if self._privilege == READ:
            self._bases += candidates.lookups(self._table)
        else:  # a row that is nobody's
            self._filters = [*filter(is_about_access, self._filters)]
            self._bases += (frozenset([Test(part.column, Is.NULL)]) for own in self._owners for part in own)
        # What is nobody's, and what an ordinary user lists whole, is reference data, such as a table of countries.
        lists = (one for one in accesses if not self._is_anchored(one) and not candidates.is_special(one.context))
        is_nobodys = not candidates.paths(self._table) and not any(map(hides, self._filters))
        self._is_reference = is_nobodys and any(
            not self._holds(filter(self._is_tied, self._bases), one) for one in lists
        )
        if self._is_reference and self._privilege == READ:
            self._bases = [base for base in self._bases if not self._is_tied(base) or self._is_personal(base)]
        self._listed: set[object] = set()  # the rows that came back from a list, and were not asked for by name
        parts = [(part, usage) for access, usage in accesses.items() for part in self._parts_of(access, usage)]
        # What one user read of one row goes together, though it came a column at a time.
        together: dict[object, frozenset[str]] = defaultdict(frozenset)
        for part, _ in parts:
            together[self._row_of(part)] |= part.columns
        self._usage: dict[Access, Usage] = {}
        for part, usage in parts:
            columns = part.columns if self._table in self._columns.people else together[self._row_of(part)]
            self._usage.setdefault(part._replace(columns=columns), Usage()).absorb(usage)
        self._accesses = list(self._usage)
        self._sample = self._weighted(world.sample(self._table))
        self._private = [row for row, _ in self._sample if candidates.is_private(row)]
        self._size = sum(weight for _, weight in self._sample)
        self._covers, self._shows = cache(self._covered_by), cache(self._shown_by)

    # What is to be covered

    def _is_tied(self, condition: Condition) -> bool:
        """Whether it says whose the row is, or which visible row it belongs to."""
        on_row = frozenset(part for part in condition if part.column)
        builds = any(isinstance(part, Join) and part.options in self._named for part in on_row)
        return builds or any(test.op in (Is.PARAMETER, Is.LOOKUP) for test in tests_within(on_row))

    def _is_by_parent(self, condition: Condition) -> bool:
        return any(isinstance(p, Join) and p.column not in ("", self._key) and not p.is_prefix for p in condition)

    def _ignores_privacy(self, condition: Condition) -> bool:
        """To see a parent is no reason to see a child that is marked as private, and nor is being logged in."""
        if ranks_within(condition) or any(isinstance(part, Join) and not part.column for part in condition):
            return False
        is_loose = self._is_by_parent(condition) or not self._is_tied(condition)
        is_filtered = any(map(hides, condition)) or not any(map(hides, self._filters))
        return is_loose and not is_filtered and condition not in self._candidates.own(self._table)

    def _is_personal(self, condition: Condition) -> bool:
        return any(isinstance(part, Test) and part.op in (Is.PARAMETER, Is.LOOKUP) for part in condition)

    def _is_holders(self, condition: Condition) -> bool:
        """Whether the row's credentials are the asker's own. To share a team, or to know a public id, is not enough."""

        def tells(test: Test) -> bool:
            if test.op is Is.LOOKUP or test.column in self._secrets:
                return test.column in self._secrets
            is_owner = test.value == self._candidates.user and self._table not in self._columns.people
            return is_owner or self._columns.is_key(self._table, test.column) or "LOGIN" in str(test.value).upper()

        return any(isinstance(p, Test) and p.op in (Is.PARAMETER, Is.LOOKUP) and tells(p) for p in condition)

    def _holds(self, conditions: Iterable[Condition], access: Access) -> bool:
        return any(all(covers(self._world, part, access) for part in one) for one in conditions)

    def _parts_of(self, access: Access, usage: Usage) -> Iterator[Access]:
        """A statement that does not say whose rows it wants needs an outline, and the rows that came back."""
        whole = access._replace(columns=access.columns | access.deferred, deferred=frozenset())
        parts, row = [whole], self._world.asked(self._table, access.rows)
        if access.deferred and usage.is_filtered and not self._world.stored(row):
            telling = [
                *filter(self._is_tied, self._bases),
                *(
                    frozenset([t])
                    for t in self._filters
                    if hides(t) or "visib" in t.column or t[1] in (Is.PAST, Is.FUTURE)
                ),
            ]
            if not self._holds(telling, access):
                is_missing = self._world.key_of(row) == (self._key,)
                parts = [access._replace(deferred=frozenset())] * (not is_missing)
                parts += (whole._replace(rows=key) for key in usage.returned)
                if all(value is None or self._columns.is_flag(self._table, name) for name, value in row.values.items()):
                    self._listed.update(map(self._row_of, parts))
        for part in parts:
            yield part
            has_secrets = self._privilege == READ and part.columns & self._secrets
            if has_secrets and not self._holds(filter(self._is_holders, self._bases), part):
                yield part._replace(columns=part.columns - self._secrets)  # for when the application leaves them out

    def _row_of(self, access: Access) -> object:
        stored = self._world.stored(self._world.asked(self._table, access.rows))
        is_plain = self._privilege == READ and not access.columns & self._secrets
        return (access.context, stored[0]) if stored and is_plain else access

    def _is_anchored(self, access: Access) -> bool:
        """Whether the statement names its rows, or their parent, rather than list all of a kind."""

        def names_rows(table: str, condition: Condition) -> bool:
            joins = ((part.table, one) for part in condition if isinstance(part, Join) for one in part.options)
            ids = (name for name, value in pins(condition).items() if value is not None)
            is_named = self._is_search(table, condition) or any(self._columns.identifies(table, name) for name in ids)
            return is_named or any(names_rows(*join) for join in joins)

        return names_rows(access.table, access.rows)

    def _where(self, test: Callable[[Access], object]) -> int:
        return _bits(bool(test(access)) for access in self._accesses)

    def _among(self, mask: int) -> list[Access]:
        return [access for access, bit in zip(self._accesses, f"{mask:b}"[::-1], strict=False) if bit == "1"]

    # Measuring

    def _weighted(self, rows: list[Row]) -> list[tuple[Row, int]]:
        """The rows that are marked as private, however few, count for much more than all the others."""
        marks = [frozenset(test for test in self._filters if hides(test))]
        private = [row for row in rows if not self._world.meets(row, marks, NOBODY)]
        return [(row, 3 * len(rows) // len(private) if row in private else 1) for row in rows]

    def _covered_by(self, part: Part) -> int:
        # That the rows of a load by id happened to have some flag says nothing, unless the flag is about access.
        must_be_said = part in self._filters and not is_about_access(part) and all(part not in b for b in self._bases)
        return self._where(lambda one: (not must_be_said or part in one.rows) and covers(self._world, part, one))

    def _shown_by(self, part: Part, contexts: tuple[Context, ...]) -> int:
        truths = ([self._world.holds(part, row, one)] * weight for one in contexts for row, weight in self._sample)
        return _bits(chain.from_iterable(truths))

    def _length(self, condition: Condition) -> float:
        def length(part: Part) -> float:
            if isinstance(part, Test):
                # A group's id is data, which a second group would not share.
                return 5 if part.op is Is.EQUAL and "group" in part.column.lower() else float(part.op is not Is.GIVEN)
            if part.is_negated:
                return 1
            if (
                not part.column
                and self._candidates.is_junction(part.table)
                and all(len(one) == 1 and not [*joins_within(one)] for one in part.options)
            ):
                return 5  # to be in any group at all is hardly a role
            # A join is the likelier to be meant, the more it is like those that lead to a row's owner.
            is_downward = bool(part.column) and not self._columns.is_key(part.table, part.other)
            is_aside = self._columns.entity(part.table, part.other) in self._columns.people
            surprise = is_downward * (1 + 2 * is_aside + 2 * (not self._candidates.is_junction(part.table)))
            return surprise + 1 + (0 if part.options in self._named else sum(map(self._length, part.options)))

        return sum(map(length, condition))

    def _measured(self, wanted: int, contexts: tuple[Context, ...], guard: Condition) -> list[_Candidate]:
        """Each base with the filters that go with it, where it covers something that is wanted."""
        every = (1 << len(contexts) * self._size) - 1
        filters = [test for test in self._filters if self._covers(test) & wanted]
        found = []
        for base in self._bases:
            mask = reduce(and_, map(self._covers, base), wanted)
            fitting = [test for test in filters if self._covers(test) & mask and test not in base]
            # Rights over a subtree reach its drafts too, and a role that may write does so whatever the row's state.
            is_subtree = any(isinstance(part, Join) and part.is_prefix for part in base) and not is_open(base)
            if is_subtree or (self._privilege != READ and base in self._candidates.roles):
                fitting = []
            sizes = range(_MAX_FILTERS + 1) if mask else ()
            for extra in (extra for size in sizes for extra in combinations(fitting, size)):
                if covered := reduce(and_, map(self._covers, extra), mask):
                    whole = base.union(extra, guard if is_open(base) and not self._is_personal(base) else ())
                    shows = reduce(and_, (self._shows(part, contexts) for part in whole), every)
                    price = _EXPECTED * _expected(whole) + _PER_TERM * self._length(whole)
                    price += _CARELESS * (self._privilege == READ and self._ignores_privacy(base.union(extra)))
                    found.append(_Candidate(whole, covered, shows, price))
        return found

    @staticmethod
    def _cover(wanted: int, candidates: Iterable[_Candidate], cells: int) -> list[_Candidate]:
        """A cheap set of candidates that covers as much of what is wanted as they all do."""

        def cost(chosen: Sequence[_Candidate]) -> float:
            return _MEASURED * _union(c.shows for c in chosen).bit_count() / cells + sum(c.price for c in chosen)

        best: dict[int, _Candidate] = {}
        for candidate in sorted(candidates, key=lambda candidate: cost([candidate])):
            best.setdefault(candidate.covers & wanted, candidate)
        best.pop(0, None)
        wanted = _union(best)

        def completed(chosen: list[_Candidate]) -> list[_Candidate]:
            while left := wanted & ~_union(c.covers for c in chosen):
                spent, useful = cost(chosen), (c for c in best.values() if c.covers & left)
                chosen = [
                    *chosen,
                    min(useful, key=lambda c: (cost([*chosen, c]) - spent) / (c.covers & left).bit_count()),
                ]
            for candidate in sorted(chosen, key=lambda c: -cost([c])):
                rest = [other for other in chosen if other is not candidate]
                chosen = chosen if wanted & ~_union(c.covers for c in rest) else rest
            return chosen

        # Greed alone picks many narrow rules where one wider rule is cheaper, so start from each of the widest too.
        widest = sorted(best.values(), key=lambda c: -(c.covers & wanted).bit_count())[:30]
        return min([completed([]), *(completed([start]) for start in widest)], key=cost)

    # Safety

    def _risk(self, candidate: _Candidate, columns: frozenset[str], is_public: bool) -> str:
        """Why it must not take effect unread."""
        condition, secrets = candidate.condition, self._secrets if self._privilege == Privilege.INSERT else columns
        secrets &= self._secrets
        if self._is_holders(condition) if secrets else self._is_personal(condition):
            return ""
        if secrets:
            verb = "shows" if self._privilege == READ else "sets"
            return f"it {verb} what looks like other people's credentials: {listed(sorted(secrets))}"
        content = {name for name in columns if self._is_content(name)}
        if not is_open(condition - self._guard):
            return ""
        if self._privilege == READ and is_public and content and self._shows_private(condition, content):
            return "it shows to anybody rows that are marked as private, or that belong to such a row"
        if self._privilege == READ and is_public and content and self._owners and self._is_by_key(candidate):
            # That a visitor was given one row of somebody's is no reason to give them others.
            shown = (row for row in self._world.sample(self._table) if self._world.meets(row, [condition], NOBODY))
            reads = ([read for one, read in row.readers.items() if self._candidates.is_visitor(one)] for row in shown)
            is_marked = any(map(hides, condition)) or any(map(hides, joins_within(condition)))
            return _UNSEEN * (not is_marked and not all(content <= set[str]().union(*read) for read in reads))
        if self._is_tied(condition):
            return ""
        parents = self._candidates.public_parents(self._table, self._views, bool(content) or self._privilege != READ)
        if self._privilege != READ:
            is_nobodys = any(Test(part.column, Is.NULL) in condition for own in self._owners for part in own)
            is_owned = self._owners or (self._candidates.paths(self._table) and not parents)
            return "these rows have owners, yet nothing in the log ties them to the user" * bool(
                is_owned and not is_nobodys
            )
        names_people = self._names_people(columns)
        is_risky = (
            is_public and (content or names_people) and self._overreaches(candidate, content or {*columns}, parents)
        )
        return _UNSEEN * bool(is_risky)

    def _shows_private(self, condition: Condition, content: set[str]) -> bool:
        """Not counting rows that a visitor was seen to read, nor a UUID, which says as little of them as an id."""
        if all(self._columns.column(self._table, name).declaration in ("uuid", "char(32)") for name in content):
            return False
        shown = (row for row in self._private if self._world.meets(row, [condition], NOBODY))
        readers = ([one for one, read in row.readers.items() if read & content] for row in shown)
        return not all(any(map(self._candidates.is_visitor, own)) for own in readers)

    def _is_by_key(self, candidate: _Candidate) -> bool:
        """Whether all that it covers are searches, and loads of single rows or of one person's. None is a list."""
        people = {link.column for link in self._columns.links(self._table) if link.parent in self._columns.people}

        def is_pointed(access: Access) -> bool:
            is_one_row = (row := self._row_of(access)) != access and row not in self._listed
            is_of_person = not people.isdisjoint(pins(access.rows))
            return is_one_row or is_of_person or self._is_search(access.table, access.rows)

        return all(map(is_pointed, self._among(candidate.covers)))

    def _is_search(self, table: str, condition: Condition) -> bool:
        tests = (part for part in condition if isinstance(part, Test) and part.op is not Is.NULL)
        return any(self._columns.is_content(table, test.column) for test in tests)

    def _names_people(self, columns: frozenset[str]) -> bool:
        return any(part.column in columns for own in self._owners for part in own)

    def _overreaches(self, candidate: _Candidate, columns: set[str], public_parents: set[str]) -> bool:
        """Not if visitors listed as much themselves, or went by a public parent, or read all that users did."""
        narrower = [*(frozenset([test]) for test in self._filters), *self._bases]
        others = _union(reduce(and_, map(self._covers, one)) for one in narrower if not one <= candidate.condition)
        for access in self._among(candidate.covers & ~others):
            if not self._is_anchored(access) or public_parents & pins(access.rows).keys():
                return False
        is_published = any(map(hides, tests_within(candidate.condition))) or any(
            map(hides, joins_within(candidate.condition))
        )
        is_owned = not is_published and self._owners
        seen = unseen = 0
        for row in self._world.sample(self._table):
            if self._world.meets(row, [candidate.condition], NOBODY):
                readers = [one for one, read in row.readers.items() if read & columns]
                if any(map(self._candidates.is_visitor, readers)):
                    seen += 1
                else:  # that staff read a row does not make it private
                    unseen += bool(is_owned or not all(map(self._candidates.is_special, readers)))
        return unseen > (seen if is_published else 0)  # no visitor reads all that is published

    def _strays(self, wanted: int, candidates: list[_Candidate]) -> int:
        """The few loads of rows that were not the user's, among many that were: bugs, or checks made afterwards."""
        if self._privilege != READ or self._table in self._columns.people:
            return 0
        by_key = self._where(lambda access: self._row_of(access) != access)
        published = reduce(and_, (self._covers(test) for test in self._filters if hides(test)), -1)
        explained = 0
        for condition, covered, *_ in candidates:
            roles = [part.table for part in condition if isinstance(part, Join) and not part.column]
            is_by_role = not is_open(condition - self._guard) and not any(map(self._candidates.is_junction, roles))
            if self._is_tied(condition) or is_by_role:
                explained |= covered & (published if self._is_by_parent(condition) else -1)
        # A page that is really about a row comes back to it in other statements.
        shapes: dict[object, set[str]] = defaultdict(set)
        for access in self._among(by_key & ~explained):
            shapes[self._row_of(access)].update(self._usage[access].shapes)
        strays = wanted & by_key & ~explained & self._where(lambda access: len(shapes[self._row_of(access)]) == 1)
        strays &= self._where(lambda access: self._row_of(access) not in self._listed)
        return strays if strays.bit_count() <= (explained | (by_key & ~wanted)).bit_count() else 0

    @property
    def _guard(self) -> Condition:
        return frozenset([Test("", Is.GIVEN, self._candidates.user)] * bool(self._candidates.user))

    # Choosing

    def rules(self) -> list[Rule]:
        """First for visitors, and then for users. First for the most columns, and then for what is left."""
        groups: dict[tuple[bool, frozenset[str]], int] = defaultdict(int)
        for bit, access in enumerate(self._accesses):
            content = frozenset(name for name in access.columns if self._privilege != READ or self._is_content(name))
            if self._is_reference and self._privilege == READ and not content & self._secrets:
                content = frozenset()
            groups[self._candidates.is_visitor(access.context), content] |= 1 << bit
        rules: dict[tuple[Condition, str], Rule] = {}
        done = 0
        for is_public, content in sorted(groups, key=lambda group: (not group[0], -len(group[1]), sorted(group[1]))):
            if not (wanted := groups[is_public, content] & ~done):
                continue
            columns = frozenset[str]().union(*(access.columns for access in self._among(wanted)))
            columns |= {self._key} - {""} - self._secrets if self._privilege == READ else set()
            for candidate, risk in self._chosen(wanted, columns, is_public, bool(content)):
                condition = candidate.condition if self._privilege == READ else self._tightened(candidate)
                rule = Rule(self._privilege, self._table, frozenset([condition]), columns, risk)
                rule = rules.setdefault((condition, risk), rule)
                rule.columns |= columns
                covered = reduce(and_, map(self._covers, condition), self._where(lambda a: a.columns <= rule.columns))  # noqa: B023
                for access in self._among(covered & ~done & (wanted if risk else -1)):
                    rule.usage.absorb(self._usage[access])
                done |= 0 if risk else covered
        if self._privilege == READ:  # what users may see of others' rows, they may see of their own
            shown = frozenset[str]().union(*(rule.columns for rule in rules.values() if not rule.withheld))
            for (condition, _), rule in rules.items():
                if condition in self._owners and any(test[2] == self._candidates.user for test in condition):
                    rule.columns |= shown - self._secrets
        return _grouped([*rules.values()])

    def _is_content(self, name: str) -> bool:
        return name in self._secrets or self._columns.is_content(self._table, name)

    def _chosen(
        self, wanted: int, columns: frozenset[str], is_public: bool, has_content: bool
    ) -> Iterator[tuple[_Candidate, str]]:
        everyone = [one for one in self._candidates.contexts if self._candidates.is_visitor(one) == is_public]
        everyone = [one for one in everyone if not self._candidates.is_admin(one)] or everyone
        contexts = tuple(everyone[:: len(everyone) // _MAX_CONTEXTS + 1])
        cells = len(contexts) * (self._size + _UNSEEN_ROWS)
        if self._privilege == READ and not has_content and not self._names_people(columns):
            cells *= 4  # to show more of an outline does little harm, and a plainer rule suits more users
        candidates = self._measured(wanted, contexts, frozenset() if is_public else self._guard)
        risks = {c.condition: self._risk(c, columns, is_public) for c in candidates}
        strays = self._strays(wanted, candidates) if has_content and not is_public else 0
        safe = self._cover(wanted & ~strays, (c for c in candidates if not risks[c.condition]), cells)
        yield from ((candidate, "") for candidate in safe)
        stray = (
            "only a few loads by key need it, of rows that nothing ties to the user: a bug, or a check made afterwards"
        )
        for candidate in self._cover(wanted & ~_union(c.covers for c in safe), candidates, cells):
            yield candidate, risks[candidate.condition] or stray

    def _tightened(self, candidate: _Candidate) -> Condition:
        """A new row must also have each owner and visible parent that all the logged ones had."""
        if self._privilege != Privilege.INSERT:
            return candidate.condition
        condition = candidate.condition
        for base in sorted(filter(self._is_tied, self._bases), key=self._length):
            is_short = self._length(base) <= 2 or len([*joins_within(base)]) == 1
            is_direct = is_short and all(part.column != self._key for part in base)
            is_new = {p.column for p in base}.isdisjoint(p.column for p in condition)
            is_direct &= not ranks_within(base) and not any(
                self._columns.entity(j.table, j.other) in self._columns.people for j in base if isinstance(j, Join)
            )
            is_required = all(p.column and not self._columns.column(self._table, p.column).nullable for p in base)
            is_common = is_direct and not candidate.covers & ~reduce(and_, map(self._covers, base))
            if is_common and is_new and is_required and ways(condition | base) <= MAX_WAYS:
                condition |= base
        return condition - self._guard if not is_open(condition - self._guard) else condition


def _grouped(rules: list[Rule]) -> list[Rule]:
    """Those with the same columns as one. A role or a lookup stands alone, as the proxy needs it to."""
    found: dict[object, list[Rule]] = {}
    for_server = any(needs_server(option) for rule in rules for option in rule.options)
    for rule in rules:
        (condition,) = rule.options
        is_lookup = any(test.op is Is.LOOKUP for test in tests_within(condition))
        is_role = any(isinstance(part, Join) and not part.column for part in condition)
        # What only the server can evaluate grants nothing while any parameter of its view is unset.
        parameters = frozenset(test.value for test in tests_within(condition) if test.op in (Is.PARAMETER, Is.GIVEN))
        alike = found.setdefault(
            (
                rule.columns,
                rule.withheld,
                is_lookup and condition,
                is_role,
                is_role and is_rowless(condition),
                for_server and parameters,
            ),
            [],
        )
        if alike and sum(map(ways, alike[-1].options | rule.options)) <= 2 * MAX_WAYS:
            alike[-1].usage.absorb(rule.usage)
            alike[-1] = replace(alike[-1], options=alike[-1].options | rule.options)
        else:
            alike.append(rule)
    return [rule for alike in found.values() for rule in alike]
