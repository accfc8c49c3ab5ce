"""Choosing a table's rules: the few candidates that cover the logged accesses and show least."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from itertools import combinations
from math import prod
from operator import and_
from typing import NamedTuple

from blockaid.authoring.suggest.accesses import READ, Access, Usage
from blockaid.authoring.suggest.conditions import (
    Condition,
    Is,
    Join,
    Options,
    Part,
    Test,
    has_lookup,
    is_open,
    is_rowless,
    joins_within,
    needs_server,
    tests_within,
    ways,
)
from blockaid.authoring.suggest.coverage import MAX_WAYS, Candidate, Coverage, covers, union
from blockaid.authoring.suggest.meanings import hides
from blockaid.authoring.suggest.safety import STRAY, Safety
from blockaid.authoring.suggest.world import Context, World
from blockaid.query.logic.policy import Privilege

# A rule's cost is the share of the table that it shows, as measured and as its form suggests, and its length.
_MEASURED, _EXPECTED, _PER_TERM = 0.7, 0.3, 0.03
_CARELESS = 0.25  # for passing over a flag such as is_private
_UNSEEN_ROWS = 5  # taken to be in each table, so that a row or two prove little
_MAX_CONTEXTS = 12  # in which a candidate is measured
_MAX_FILTERS = 3  # in one rule


@dataclass
class Rule:
    privilege: str
    table: str
    options: Options
    columns: frozenset[str]
    withheld: str = ""  # why it is written commented out
    usage: Usage = field(default_factory=Usage)
    names: frozenset[object] = frozenset()  # the parameters that it names
    given: frozenset[object] = frozenset()  # those that were set in all the accesses that it is for


class _Group(NamedTuple):
    """Accesses whose rules are chosen together."""

    is_public: bool  # they are visitors'
    content: frozenset[str]
    check: Condition  # the lookup that serves them, if they only ask whether a value is taken


def is_covered(world: World, access: Access, rule: Rule) -> bool:
    has_columns = rule.columns >= access.columns | access.deferred
    return has_columns and any(all(covers(world, part, access) for part in option) for option in rule.options)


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

    def __init__(self, coverage: Coverage, safety: Safety) -> None:
        self._coverage, self._world, self._candidates = coverage, coverage.world, coverage.candidates
        self._columns, self._table, self._privilege = coverage.columns, coverage.table, coverage.privilege
        self._safety = safety
        self._every_parameter = frozenset[object](name for one in self._candidates.contexts for name, _ in one)

    def rules(self) -> list[Rule]:
        """First for visitors, and then for users. First for the most columns, and then for what is left."""
        coverage, is_read = self._coverage, self._privilege == READ
        groups: dict[_Group, int] = defaultdict(int)
        for bit, access in enumerate(coverage.accesses):
            content = frozenset(name for name in access.columns if not is_read or coverage.is_content(name))
            if coverage.is_reference and is_read and not content & coverage.secrets:
                content = frozenset()
            groups[_Group(self._candidates.is_visitor(access.context), content, coverage.check_for(access))] |= 1 << bit
        rules: dict[tuple[Condition, str], Rule] = {}
        done = 0
        for group in sorted(groups, key=lambda g: (not g.is_public, bool(g.check), -len(g.content), sorted(g.content))):
            if not (wanted := groups[group] & ~done):
                continue
            columns = frozenset[str]().union(*(access.columns for access in coverage.among(wanted)))
            columns |= {coverage.key} - {""} - coverage.secrets if is_read else set()
            for condition, risk in self._chosen(wanted, columns, group):
                rule = Rule(self._privilege, self._table, frozenset([condition]), columns, risk)
                rule.names, rule.given = self._parameters(condition), self._every_parameter
                rule = rules.setdefault((condition, risk), rule)
                rule.columns |= columns
                covered = coverage.covered(condition) & coverage.within(rule.columns)
                for access in coverage.among(covered & ~done & (wanted if risk else -1)):
                    rule.usage.absorb(coverage.usage[access])
                    rule.given = rule.given.intersection(dict(access.context))
                done |= 0 if risk else covered
        if is_read:
            self._round_out(rules)
        return _grouped([*rules.values()])

    def _round_out(self, rules: dict[tuple[Condition, str], Rule]) -> None:
        """What users may see of others' rows, they may see of their own.

        Code that reads the content of one person's row, such as a sender's, also gets the columns that visitors do.
        """
        coverage = self._coverage
        shown = [(is_open(one), rule.columns - coverage.secrets) for (one, risk), rule in rules.items() if not risk]
        for (condition, _), rule in rules.items():
            for test in condition if condition in coverage.owners else ():
                is_mine = test[2] == self._candidates.user
                is_of_person = self._columns.entity(self._table, test.column) in self._columns.people
                is_trusted = any(map(coverage.is_content, rule.columns)) and not any(map(hides, coverage.filters))
                if is_mine or (is_of_person and is_trusted):
                    rule.columns = rule.columns.union(
                        *(columns for is_public, columns in shown if is_public or is_mine)
                    )

    def _parameters(self, condition: Condition) -> frozenset[object]:
        tests = tests_within(condition)
        excluding = (self._world.exclusions[test.value].parameters for test in tests if test.op is Is.OUTSIDE)
        return frozenset[object](test.value for test in tests if test.op in (Is.PARAMETER, Is.GIVEN)).union(*excluding)

    def _chosen(self, wanted: int, columns: frozenset[str], group: _Group) -> Iterator[tuple[Condition, str]]:
        """Each with the reason to withhold it, if there is one."""
        coverage, is_public = self._coverage, group.is_public
        if group.check:
            yield group.check, ""
            return
        everyone = [one for one in self._candidates.contexts if self._candidates.is_visitor(one) == is_public]
        everyone = [one for one in everyone if not self._candidates.is_admin(one)] or everyone
        contexts = tuple(everyone[:: len(everyone) // _MAX_CONTEXTS + 1])
        cells = len(contexts) * (coverage.size + _UNSEEN_ROWS)
        if self._privilege == READ and not group.content and not coverage.names_people(columns):
            cells *= 4  # to show more of an outline does little harm, and a plainer rule suits more users
        candidates = self._measured(wanted, contexts, frozenset() if is_public else coverage.guard)
        risks = {c.condition: self._safety.risk(c, columns, is_public) for c in candidates}
        strays = self._safety.strays(wanted, candidates) if group.content and not is_public else 0
        safe = self._cover(wanted & ~strays, (c for c in candidates if not risks[c.condition]), cells)
        peers = coverage.where(
            lambda one: (
                self._candidates.is_visitor(one.context) == is_public and any(map(coverage.is_content, one.columns))
            )
        )
        yield from ((self._tightened(candidate, peers), "") for candidate in safe)
        left = wanted & ~union(c.covers for c in safe)
        for candidate in self._cover(left, candidates, cells):
            is_stray = not candidate.covers & left & ~strays and not columns & coverage.secrets
            yield self._tightened(candidate, peers), STRAY if is_stray else risks[candidate.condition] or STRAY

    def _measured(self, wanted: int, contexts: tuple[Context, ...], guard: Condition) -> list[Candidate]:
        """Each base with the filters that go with it, where it covers something that is wanted."""
        every = (1 << len(contexts) * self._coverage.size) - 1
        filters = [test for test in self._coverage.filters if self._coverage.covers(test) & wanted]
        found = []
        for base in self._coverage.bases:
            mask = self._coverage.covered(base) & wanted
            fitting = [test for test in filters if self._coverage.covers(test) & mask and test not in base]
            # Rights over a subtree reach its drafts too, and a role that may write does so whatever the row's state.
            is_subtree = any(isinstance(part, Join) and part.is_prefix for part in base) and not is_open(base)
            if is_subtree or (self._privilege != READ and base in self._candidates.roles):
                fitting = []
            sizes = range(_MAX_FILTERS + 1) if mask else ()
            some = [extra for size in sizes for extra in combinations(fitting, size)]
            marks = [*filter(hides, fitting)]  # however many there are
            for extra in dict.fromkeys(frozenset([*extra, *more]) for more in ((), marks) for extra in some):
                if covered := self._coverage.covered(extra) & mask:
                    whole = base.union(extra, guard if is_open(base) and not self._coverage.is_personal(base) else ())
                    shows = reduce(and_, (self._coverage.shows(part, contexts) for part in whole), every)
                    price = _EXPECTED * _expected(whole) + _PER_TERM * self._length(whole)
                    price += _CARELESS * (self._privilege == READ and self._ignores_privacy(base.union(extra)))
                    found.append(Candidate(whole, covered, shows, price))
        return found

    def _ignores_privacy(self, condition: Condition) -> bool:
        """To see a parent is no reason to see a child that is marked as private, nor to be logged in or in a group."""
        is_filtered = any(map(hides, condition)) or not any(map(hides, self._coverage.filters))
        is_by_group = any(
            isinstance(p, Join) and not p.column and self._candidates.is_junction(p.table) for p in condition
        )
        return not is_filtered and (is_by_group or self._coverage.is_loose(condition))

    def _length(self, condition: Condition) -> float:
        def length(part: Part) -> float:
            if isinstance(part, Test):
                # A group's id is data, which a second group would not share.
                return 5 if part.op is Is.EQUAL and "group" in part.column.lower() else float(part.op is not Is.GIVEN)
            if part.is_negated:
                return 1
            if self._candidates.is_any_group(part):
                return 5
            # A join is the likelier to be meant, the more it is like those that lead to a row's owner.
            is_downward = bool(part.column) and not self._columns.is_key(part.table, part.other)
            is_aside = self._columns.entity(part.table, part.other) in self._columns.people
            surprise = is_downward * (1 + 2 * is_aside + 2 * (not self._candidates.is_junction(part.table)))
            return surprise + 1 + (0 if part.options in self._coverage.named else sum(map(self._length, part.options)))

        tested = {part.column for part in condition}
        edges = (edge for edge in self._candidates.edges(self._table) if edge.column in tested)
        return sum(map(length, condition)) + 2 * any(kind.column not in tested for edge in edges for kind in edge.here)

    @staticmethod
    def _cover(wanted: int, candidates: Iterable[Candidate], cells: int) -> list[Candidate]:
        """A cheap set of candidates that covers as much of what is wanted as they all do."""

        def cost(chosen: Sequence[Candidate]) -> float:
            return _MEASURED * union(c.shows for c in chosen).bit_count() / cells + sum(c.price for c in chosen)

        best: dict[int, Candidate] = {}
        for candidate in sorted(candidates, key=lambda candidate: cost([candidate])):
            best.setdefault(candidate.covers & wanted, candidate)
        best.pop(0, None)
        wanted = union(best)

        def completed(chosen: list[Candidate]) -> list[Candidate]:
            while left := wanted & ~union(c.covers for c in chosen):
                spent, useful = cost(chosen), (c for c in best.values() if c.covers & left)
                chosen = [
                    *chosen,
                    min(useful, key=lambda c: (cost([*chosen, c]) - spent) / (c.covers & left).bit_count()),
                ]
            for candidate in sorted(chosen, key=lambda c: -cost([c])):
                rest = [other for other in chosen if other is not candidate]
                chosen = chosen if wanted & ~union(c.covers for c in rest) else rest
            return chosen

        # Greed alone picks many narrow rules where one wider rule is cheaper, so start from each of the widest too.
        widest = sorted(best.values(), key=lambda c: -(c.covers & wanted).bit_count())[:30]
        return min([completed([]), *(completed([start]) for start in widest)], key=cost)

    def _tightened(self, candidate: Candidate, peers: int) -> Condition:
        """A view keeps the application's NOT IN, unless one of the `peers` does without it.

        A new row must also have each owner and visible parent that all the logged ones had.
        """
        if self._privilege == READ and self._coverage.is_loose(candidate.condition):
            return self._coverage.excluding(candidate.condition, candidate.covers | peers)
        if self._privilege != Privilege.INSERT:
            return candidate.condition
        condition = candidate.condition
        for base in sorted(filter(self._coverage.is_tied, self._coverage.bases), key=self._length):
            is_short = self._length(base) <= 2 or len([*joins_within(base)]) == 1
            is_direct = is_short and all(part.column != self._coverage.key for part in base)
            is_new = {p.column for p in base}.isdisjoint(p.column for p in condition)
            is_direct &= not self._coverage.is_ranked(base) and not any(
                self._columns.entity(j.table, j.other) in self._columns.people for j in base if isinstance(j, Join)
            )
            is_required = all(p.column and not self._columns.column(self._table, p.column).nullable for p in base)
            is_common = is_direct and not candidate.covers & ~self._coverage.covered(base)
            if is_common and is_new and is_required and ways(condition | base) <= MAX_WAYS:
                condition |= base
        return condition - self._coverage.guard if not is_open(condition - self._coverage.guard) else condition


def _grouped(rules: list[Rule]) -> list[Rule]:
    """Those with the same columns as one. A role or a lookup stands alone, as the proxy needs it to."""
    found: dict[object, list[Rule]] = {}
    for rule in rules:
        (condition,) = rule.options
        is_role = any(isinstance(part, Join) and not part.column for part in condition)
        kind = has_lookup(condition) and condition, is_role, is_role and is_rowless(condition)
        alike = found.setdefault((rule.columns, rule.withheld, kind), [])
        for place, other in enumerate(alike):
            both = replace(other, options=other.options | rule.options, names=other.names | rule.names)
            both.given = other.given & rule.given
            # What only the server can evaluate grants nothing while any parameter of its view is unset.
            is_usable = both.names <= both.given or not any(map(needs_server, both.options))
            if is_usable and sum(map(ways, both.options)) <= 2 * MAX_WAYS:
                both.usage.absorb(rule.usage)
                alike[place] = both
                break
        else:
            alike.append(rule)
    return [rule for alike in found.values() for rule in alike]
