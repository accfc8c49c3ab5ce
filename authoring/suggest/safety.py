"""Which rules must not take effect before a person has read them, and why."""

from __future__ import annotations

from collections import defaultdict
from functools import reduce
from operator import and_

from blockaid.authoring.phrases import listed
from blockaid.authoring.suggest.accesses import READ, Access, pins
from blockaid.authoring.suggest.candidates import hides
from blockaid.authoring.suggest.conditions import (
    Condition,
    Is,
    Join,
    Test,
    is_open,
    joins_within,
    tests_within,
)
from blockaid.authoring.suggest.coverage import Candidate, Coverage, union
from blockaid.authoring.suggest.world import NOBODY
from blockaid.query.logic.policy import Privilege

_UNSEEN = "it shows to anybody rows that no visitor was seen to read"


class Safety:
    """For one table and one privilege."""

    def __init__(self, coverage: Coverage) -> None:
        self._coverage, self._world, self._candidates = coverage, coverage.world, coverage.candidates
        self._columns, self._table, self._privilege = coverage.columns, coverage.table, coverage.privilege
        self._private = [row for row, _ in coverage.sample if coverage.candidates.is_private(row)]

    def risk(self, candidate: Candidate, columns: frozenset[str], is_public: bool) -> str:
        """Why it must not take effect unread."""
        condition, secrets = (
            candidate.condition,
            self._coverage.secrets if self._privilege == Privilege.INSERT else columns,
        )
        secrets &= self._coverage.secrets
        if self._coverage.is_holders(condition) if secrets else self._coverage.is_personal(condition):
            return ""
        if secrets:
            verb = "shows" if self._privilege == READ else "sets"
            return f"it {verb} what looks like other people's credentials: {listed(sorted(secrets))}"
        content = {name for name in columns if self._coverage.is_content(name)}
        if not is_open(condition - self._coverage.guard):
            return ""
        if self._privilege == READ and is_public and content and self._shows_private(condition, content):
            return "it shows to anybody rows that are marked as private, or that belong to such a row"
        if self._privilege == READ and is_public and content and self._coverage.owners and self._is_by_key(candidate):
            # That a visitor was given one row of somebody's is no reason to give them others.
            shown = (row for row in self._world.sample(self._table) if self._world.meets(row, [condition], NOBODY))
            reads = ([read for one, read in row.readers.items() if self._candidates.is_visitor(one)] for row in shown)
            is_marked = any(map(hides, condition)) or any(map(hides, joins_within(condition)))
            return _UNSEEN * (not is_marked and not all(content <= set[str]().union(*read) for read in reads))
        if self._coverage.is_tied(condition):
            return ""
        parents = self._candidates.public_parents(
            self._table, self._coverage.views, bool(content) or self._privilege != READ
        )
        if self._privilege != READ:
            is_nobodys = any(Test(part.column, Is.NULL) in condition for own in self._coverage.owners for part in own)
            is_owned = self._coverage.owners or (self._candidates.paths(self._table) and not parents)
            return "these rows have owners, yet nothing in the log ties them to the user" * bool(
                is_owned and not is_nobodys
            )
        names_people = self._coverage.names_people(columns)
        is_risky = (
            is_public and (content or names_people) and self._overreaches(candidate, content or {*columns}, parents)
        )
        return _UNSEEN * bool(is_risky)

    def strays(self, wanted: int, candidates: list[Candidate]) -> int:
        """The few loads of rows that were not the user's, among many that were: bugs, or checks made afterwards."""
        if self._privilege != READ or self._table in self._columns.people:
            return 0
        by_key = self._coverage.where(lambda access: self._coverage.row_of(access) != access)
        published = reduce(and_, (self._coverage.covers(test) for test in self._coverage.filters if hides(test)), -1)
        explained = 0
        for condition, covered, *_ in candidates:
            roles = [part.table for part in condition if isinstance(part, Join) and not part.column]
            is_by_role = not is_open(condition - self._coverage.guard) and not any(
                map(self._candidates.is_junction, roles)
            )
            if self._coverage.is_tied(condition) or is_by_role:
                explained |= covered & (published if self._coverage.is_by_parent(condition) else -1)
        # A page that is really about a row comes back to it in other statements.
        shapes: dict[object, set[str]] = defaultdict(set)
        for access in self._coverage.among(by_key & ~explained):
            shapes[self._coverage.row_of(access)].update(self._coverage.usage[access].shapes)
        strays = (
            wanted
            & by_key
            & ~explained
            & self._coverage.where(lambda access: len(shapes[self._coverage.row_of(access)]) == 1)
        )
        strays &= self._coverage.where(lambda access: self._coverage.row_of(access) not in self._coverage.listed)
        return strays if strays.bit_count() <= (explained | (by_key & ~wanted)).bit_count() else 0

    def _shows_private(self, condition: Condition, content: set[str]) -> bool:
        """Not counting rows that a visitor was seen to read, nor a UUID, which says as little of them as an id."""
        if all(self._columns.column(self._table, name).declaration in ("uuid", "char(32)") for name in content):
            return False
        shown = (row for row in self._private if self._world.meets(row, [condition], NOBODY))
        readers = ([one for one, read in row.readers.items() if read & content] for row in shown)
        return not all(any(map(self._candidates.is_visitor, own)) for own in readers)

    def _is_by_key(self, candidate: Candidate) -> bool:
        """Whether all that it covers are searches, and loads of single rows or of one person's. None is a list."""
        people = {link.column for link in self._columns.links(self._table) if link.parent in self._columns.people}

        def is_pointed(access: Access) -> bool:
            is_one_row = (row := self._coverage.row_of(access)) != access and row not in self._coverage.listed
            is_of_person = not people.isdisjoint(pins(access.rows))
            return is_one_row or is_of_person or self._coverage.is_search(access.table, access.rows)

        return all(map(is_pointed, self._coverage.among(candidate.covers)))

    def _overreaches(self, candidate: Candidate, columns: set[str], public_parents: set[str]) -> bool:
        """Not if visitors listed as much themselves, or went by a public parent, or read all that users did."""
        narrower = [*(frozenset([test]) for test in self._coverage.filters), *self._coverage.bases]
        others = union(
            reduce(and_, map(self._coverage.covers, one)) for one in narrower if not one <= candidate.condition
        )
        for access in self._coverage.among(candidate.covers & ~others):
            if not self._coverage.is_anchored(access) or public_parents & pins(access.rows).keys():
                return False
        is_published = any(map(hides, tests_within(candidate.condition))) or any(
            map(hides, joins_within(candidate.condition))
        )
        is_owned = not is_published and self._coverage.owners
        seen = unseen = 0
        for row in self._world.sample(self._table):
            if self._world.meets(row, [candidate.condition], NOBODY):
                readers = [one for one, read in row.readers.items() if read & columns]
                if any(map(self._candidates.is_visitor, readers)):
                    seen += 1
                else:  # that staff read a row does not make it private
                    unseen += bool(is_owned or not all(map(self._candidates.is_special, readers)))
        return unseen > (seen if is_published else 0)  # no visitor reads all that is published
