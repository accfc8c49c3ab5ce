"""One request, run through the proxy and on each twin, and the judgement of whether a difference is a leak."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from tests.oracle.databases import Watched, is_legal, look, watched_constraints, watched_views
from tests.oracle.link import Link, Result, Row
from tests.oracle.pages import Step
from tests.oracle.rig import Rig
from tests.oracle.world import Context

# Given a twin, a read, and the queries whose results must stay, changes the twin and returns the changes.
Meddler = Callable[[Link, Step, Watched], list[str]]
_STRING = re.compile(r"""(?=['"]([^'"\\]*)['"])""")


@dataclass
class Leak(Exception):
    twin: Link
    ours: list[Row]
    theirs: list[Row]
    late_changes: list[str] = field(default_factory=list)


def _fold(value: bytes | None) -> bytes | None:
    if value is None:
        return None
    return unicodedata.normalize("NFD", value.decode(errors="replace")).encode("ascii", "ignore").lower().rstrip()


def _comparable(step: Step, result: Result) -> object:
    if result.error or not step.is_read:
        return result.error, bool(result.warnings), result.matched * step.shows_count
    rows = [tuple(map(_fold, row)) for row in result.rows] if step.loose else result.rows
    return rows if step.ordered else sorted(rows, key=repr)


def _as_text(step: Step) -> str:
    literals = ("NULL" if v is None else f"'{v}'" if isinstance(v, str) else str(v) for v in step.values or ())
    return re.sub(r"\?", lambda _: next(literals), step.sql) if step.values else step.sql


def _evidence(step: Step) -> list[str]:
    """Queries whose results hold all that a statement told the client."""
    if step.is_read:
        return [_as_text(step)]
    inserted = re.match(r"INSERT INTO (\w+)", step.sql)
    return [f"SELECT * FROM {inserted[1]}"] if inserted else []


class Trial:
    """Use it as a context manager: the request runs in a transaction that is rolled back."""

    def __init__(self, rig: Rig, context: Context, mode: str = "", meddler: Meddler | None = None) -> None:
        self.rig, self.context, self.mode, self.meddler = rig, context, mode, meddler
        self.steps: list[Step] = []  # those that were allowed
        self.compared = False  # whether the last step was a read, and some twin had to agree with it
        self.is_legal = True  # false once a write has broken a declared constraint
        self.baseline_result: Result | None = None
        self._alike = list(rig.twins)  # those whose results have all been the same
        self._agreeing = list(rig.twins)  # those whose views are the same at present
        self._has_written = False
        self._proxies = [rig.proxy, *filter(None, [rig.baseline])]

    def __enter__(self) -> Trial:
        if self.mode:
            self._everywhere(f"SET sql_mode = CONCAT(@@sql_mode, ',{self.mode}')")
        for proxy in self._proxies:
            proxy.must(f"SET @TRACE = NULL, @_MY_UID = {self.context.uid}, @_TOKEN = {self.context.token}")
        return self

    def __exit__(self, *_: object) -> None:
        if self._has_written:
            self._everywhere("ROLLBACK")
        if self.mode:
            self._everywhere("SET sql_mode = DEFAULT")

    def _everywhere(self, sql: str) -> None:
        for link in self._proxies + self.rig.twins:
            link.must(sql)

    def run(self, step: Step) -> Result:
        """Raises `Leak`."""
        rig = self.rig
        if not step.is_read and not self._has_written:
            self._has_written = True
            self._everywhere("BEGIN")
        result = rig.proxy.run(step.sql, step.values)
        self.baseline_result = rig.baseline and rig.baseline.run(step.sql, step.values)
        self.compared = False
        if result.refused:
            return result
        self.steps.append(step)
        self._alike = [twin for twin in self._alike if self._matches(twin, step, result)]
        if not step.is_read:
            self.is_legal &= is_legal(rig.first, [*watched_constraints(rig.world)])
            self._agreeing = self._with_same_views(self._alike, self.context)
        elif not result.error and (witnesses := [twin for twin in self._alike if twin in self._agreeing]):
            self.compared = True
            if self._has_written and self.meddler:
                self._meddle(witnesses[0], step, result, self.meddler)
        return result

    def _with_same_views(self, twins: list[Link], context: Context) -> list[Link]:
        watched = watched_views(self.rig.world, context) | watched_constraints(self.rig.world)
        wanted = look(self.rig.first, watched)
        return [twin for twin in twins if self.is_legal and look(twin, watched) == wanted]

    def _presented(self) -> Context:
        """The lookup parameter may stand for any string in the request."""
        texts = {text for step in self.steps for text in _STRING.findall(_as_text(step))}
        return replace(self.context, keys=tuple(f"'{text}'" for text in sorted(texts) if len(text) < 9))

    def _matches(self, twin: Link, step: Step, ours: Result, late_changes: list[str] | None = None) -> bool:
        theirs = twin.run(step.sql, step.values)
        if theirs == ours or _comparable(step, theirs) == _comparable(step, ours):
            return True
        is_answer = (step.is_read or step.shows_count) and not ours.error and not theirs.error
        if is_answer and twin in self._agreeing and self._with_same_views([twin], self._presented()):
            raise Leak(twin, ours.rows, theirs.rows, late_changes or [])
        return False

    def _meddle(self, twin: Link, step: Step, result: Result, meddler: Meddler) -> None:
        """A write can hide a row that all twins share. So change what is hidden now, for the length of this read."""
        watched = watched_views(self.rig.world, self.context) | watched_constraints(self.rig.world)
        watched |= {sql: True for earlier in self.steps[:-1] for sql in _evidence(earlier)}
        twin.must("SAVEPOINT meddling")
        if changes := meddler(twin, step, watched):
            self._matches(twin, step, result, changes)
        twin.must("ROLLBACK TO meddling")
