"""Which rules must not take effect before a person has read them, and why."""

from __future__ import annotations

from collections import defaultdict
from functools import cache

from blockaid.authoring.phrases import listed
from blockaid.authoring.suggest.accesses import READ, Access, is_anchored, is_search, pins
from blockaid.authoring.suggest.conditions import Condition, Is, Join, Test, is_open, joins_within, tests_within
from blockaid.authoring.suggest.coverage import Candidate, Coverage, union
from blockaid.authoring.suggest.meanings import discloses, hides, publishes
from blockaid.authoring.suggest.privacy import Privacy
from blockaid.authoring.suggest.world import NOBODY, Context, Row
from blockaid.query.logic.policy import Privilege

STRAY = "only a few loads by key need it, of rows that nothing ties to the user: a bug, or a check made afterwards"
_UNSEEN = "it shows to anybody rows that no visitor was seen to read"
_MIN_REPEATS = 3  # of each word in a column, on average, for its words to be a vocabulary


class Safety:
    """For one table and one privilege."""

    def __init__(self, coverage: Coverage, privacy: Privacy) -> None:
        self._coverage, self._world, self._candidates = coverage, coverage.world, coverage.candidates
        self._columns, self._table, self._privacy = coverage.columns, coverage.table, privacy
        self._private, self._tells = cache(self._private_to), cache(self._tells_of_row)

    def risk(self, candidate: Candidate, columns: frozenset[str], is_public: bool) -> str:
        """Why it must not take effect unread. `is_public` if it is for visitors."""
        coverage, condition = self._coverage, candidate.condition
        secrets = coverage.secrets if coverage.privilege == Privilege.INSERT else coverage.secrets & columns
        if secrets and not coverage.is_holders(condition):
            verb = "shows" if coverage.privilege == READ else "sets"
            return f"it {verb} what looks like other people's credentials: {listed(sorted(secrets))}"
        if secrets or coverage.is_personal(condition):
            return ""
        if coverage.privilege != READ:
            return "these rows have owners, yet nothing in the log ties them to the user" * self._is_unowned(condition)
        content = frozenset(filter(coverage.is_content, columns))
        telling = frozenset(filter(self._tells, content))
        if is_public and is_open(condition):
            if self._shows_private(condition, telling, self._candidates.visitor):
                return "it shows to anybody rows that are marked as private, or that belong to such a row"
            return _UNSEEN * self._shows_unseen(candidate, columns, content)
        is_for_all = is_open(condition - coverage.guard) and not coverage.is_tied(condition)
        if (
            content
            and is_for_all
            and all(self._candidates.is_admin(a.context) for a in coverage.among(candidate.covers))
        ):
            return "it shows every user what only administrators were seen to read"
        # Dates and amounts of hidden rows go into the totals that users see.
        texts = frozenset(name for name in telling if self._columns.is_text(self._table, name))
        users = self._candidates.ordinary_users if coverage.is_loose(condition) else ()
        if any(self._shows_private(condition, texts, user) for user in users):
            return "it shows users rows that are marked as private, which are not theirs and which they did not read"
        return ""

    def strays(self, wanted: int, candidates: list[Candidate]) -> int:
        """The few loads of rows that were not the user's, among many that were: bugs, or checks made afterwards."""
        coverage, row_of = self._coverage, self._coverage.row_of
        if coverage.privilege != READ or self._table in self._columns.people:
            return 0
        by_key = coverage.where(lambda access: row_of(access) != access)
        published = coverage.covered(filter(hides, coverage.filters))
        explained = 0
        for condition, covered, *_ in candidates:
            roles = [part.table for part in condition if isinstance(part, Join) and not part.column]
            is_by_role = not is_open(condition - coverage.guard) and not any(map(self._candidates.is_junction, roles))
            if coverage.is_tied(condition) or is_by_role:
                explained |= covered & (published if coverage.is_by_parent(condition) else -1)
        # A page that is really about a row comes back to it in other statements.
        shapes: dict[object, set[str]] = defaultdict(set)
        for access in coverage.among(by_key & ~explained):
            shapes[row_of(access)].update(coverage.usage[access].shapes)
        once = {row for row, seen in shapes.items() if len(seen) == 1} - coverage.listed
        strays = wanted & by_key & ~explained & coverage.where(lambda access: row_of(access) in once)
        return strays if strays.bit_count() <= (explained | (by_key & ~wanted)).bit_count() else 0

    def _is_unowned(self, condition: Condition) -> bool:
        """Whether a grant lets any user write rows that are somebody's."""
        coverage = self._coverage
        if not is_open(condition - coverage.guard) or coverage.is_tied(condition):
            return False
        parents = self._candidates.public_parents(self._table, coverage.views, is_whole=True)
        is_nobodys = any(Test(part.column, Is.NULL) in condition for own in coverage.owners for part in own)
        return bool(coverage.owners or (self._candidates.paths(self._table) and not parents)) and not is_nobodys

    # Rows that are marked as private

    def _shows_private(self, condition: Condition, content: frozenset[str], context: Context) -> bool:
        shown = (row for row in self._private(context) if self._world.meets(row, [condition], context))
        return bool(content) and any(content.isdisjoint(self._privacy.columns_read(row, context)) for row in shown)

    def _private_to(self, context: Context) -> list[Row]:
        return [row for row in self._world.sample(self._table) if self._privacy.is_private(row, context)]

    def _tells_of_row(self, name: str) -> bool:
        """A UUID says as little as an id. A few words that recur, and that statements name, say as little as a flag."""
        values = [row.values[name] for row in self._world.sample(self._table) if name in row.values]
        words, named = set(values), {pins(access.rows).get(name) for access in self._coverage.accesses} - {None}
        is_vocabulary = len(values) >= _MIN_REPEATS * len(words) and 2 * len(words & named) > max(len(words), 2)
        return not is_vocabulary and self._columns.column(self._table, name).declaration not in ("uuid", "char(32)")

    # Rows that no visitor read

    def _shows_unseen(self, candidate: Candidate, columns: frozenset[str], content: frozenset[str]) -> bool:
        coverage, condition = self._coverage, candidate.condition
        is_somebodys = coverage.owners or self._table in self._columns.people
        if content and is_somebodys and self._is_by_key(candidate):
            # That a visitor was given one row of somebody's is no reason to give them others.
            is_chosen = any(discloses(test, self._table) for test in tests_within(condition))
            if is_chosen or any(map(publishes, (*condition, *joins_within(condition)))):
                return False
            return not all(content <= self._privacy.columns_read(row, NOBODY) for row in self._public(condition))
        if coverage.is_tied(condition) or not (content or coverage.names_people(columns)):
            return False
        if content and is_somebodys and not self._world.sample(self._table) and not any(map(publishes, condition)):
            return True  # the table is still empty, but its rows will be somebody's
        parents = self._candidates.public_parents(self._table, coverage.views, is_whole=bool(content))
        return self._overreaches(candidate, content or columns, parents)

    def _public(self, condition: Condition) -> list[Row]:
        visitor = self._candidates.visitor
        return [row for row in self._world.sample(self._table) if self._world.meets(row, [condition], visitor)]

    def _is_by_key(self, candidate: Candidate) -> bool:
        """Whether all that it covers are searches, and loads of single rows or of one person's. None is a list."""
        people = {link.column for link in self._columns.links(self._table) if link.parent in self._columns.people}

        def is_pointed(access: Access) -> bool:
            is_one_row = (row := self._coverage.row_of(access)) != access and row not in self._coverage.listed
            is_of_person = not people.isdisjoint(pins(access.rows))
            return is_one_row or is_of_person or is_search(self._columns, self._table, access.rows)

        return all(map(is_pointed, self._coverage.among(candidate.covers)))

    def _overreaches(self, candidate: Candidate, columns: frozenset[str], public_parents: set[str]) -> bool:
        """Not if visitors listed as much themselves, or went by a public parent, or read all that users did."""
        coverage, condition = self._coverage, candidate.condition
        narrower = [*(frozenset([test]) for test in coverage.filters), *coverage.bases]
        others = union(coverage.covered(one) for one in narrower if not one <= condition)
        for access in coverage.among(candidate.covers & ~others):
            if not is_anchored(self._columns, self._table, access.rows) or public_parents & pins(access.rows).keys():
                return False
        is_published = any(map(publishes, tests_within(condition))) or any(map(publishes, joins_within(condition)))
        is_owned = not is_published and coverage.owners
        seen = unseen = 0
        for row in self._public(condition):
            readers = [one for one, read in row.readers.items() if read & columns]
            if any(map(self._candidates.is_visitor, readers)):
                seen += 1
            else:  # that staff read a row does not make it private
                unseen += bool(is_owned or not all(map(self._candidates.is_special, readers)))
        return unseen > (seen if is_published else 0)  # no visitor reads all that is published
