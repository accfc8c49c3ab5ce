"""Deciding a statement that one look at the cache does not settle.

A plan is allowed once each of its checks is covered, by templates or by the farm's proofs. Probes may first add facts
to the trace. If the plain plan is not allowed, other approaches to the statement are tried, each sound by itself.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Final, TypeVar

from blockaid.config.settings.model import LimitSettings
from blockaid.proxy.gate.checker import Checker
from blockaid.proxy.gate.connection import Connection
from blockaid.proxy.gate.coverage import Coverage, Progress, Unreadable
from blockaid.proxy.gate.decision import Decision, Finding, Role
from blockaid.proxy.gate.held_rows import HeldRows
from blockaid.proxy.gate.probing import Probing
from blockaid.proxy.gate.request import Request
from blockaid.proxy.gate.shapes import Planned, Shape
from blockaid.proxy.gate.steps import Steps
from blockaid.proxy.wire.guard import Forward, Hold
from blockaid.query.errors import Code, Unsupported
from blockaid.query.logic.values import Value
from blockaid.query.plan.records import Check, Plan
from blockaid.query.text.lexer import Literal
from blockaid.query.translate.translation import Approach
from blockaid.solverfarm.messages import Outcome, Ruling

MAX_WHOLE_MEMBERS: Final = 128  # in all the IN lists of a statement, if it is to be checked without splitting them
MAX_RULINGS: Final = 2000  # for one statement
_MAX_WAITS: Final = 8  # for others' templates, none of which may turn out to fit
# The members of a list under OR, such as a user and their groups, tend to be visible for different reasons. So it is
# quicker to prove a few than to wait for the last one's template.
_FEW_CHOICES: Final = 3
_Found = TypeVar("_Found")


class Inquiry:
    def __init__(
        self, checker: Checker, connection: Connection, decision: Decision, limits: LimitSettings, role: Role
    ) -> None:
        self.held: HeldRows | None = None  # set if the statement has run already
        self._checker, self._connection, self._decision = checker, connection, decision
        self._request, self._limits, self._role = connection.request, limits, role
        self._probing = Probing(checker.probes, connection, decision, limits) if checker.probes else None
        self._reason, self._refuser = "", ""  # of the first refusal, which is about the plain plan
        self._limit = ""  # which cost the trace rows that might have prevented that refusal
        self._is_undetermined = False

    def decide(self, shape: Shape, literals: Sequence[Literal]) -> Steps[Planned]:
        """The statement's plain plan. The verdict goes into the decision. Raises `Unsupported`."""
        decision = self._decision
        plain = yield from shape.fit(literals)
        decision.tried.append(plain)
        if self._probing is not None and plain.plan.reads_last_statement:  # it would report on the probe
            self._probing = None
        elif self._probing is not None:
            self._probing.is_before_locks = plain.plan.takes_locks
        if not (yield from self._search(plain)):
            failure = self._probing.failure if self._probing else ""
            self._connection.was_refused = True
            if self._limit:
                self._checker.counters[f"refused_by_{self._limit}"] += 1
                self._reason = f"rows that might allow it have been forgotten (limits.{self._limit}): {self._reason}"
            decision.block(failure or self._reason, self._refuser, Code.PROBE_FAILED if failure else Code.OTHER)
            if self._is_undetermined or (self._probing is not None and self._probing.is_undetermined):
                decision.verdict = Finding.UNDETERMINED
        elif self.held is not None and not self.held.is_whole:
            why = f"a result of over {self.held.max_bytes} bytes that must be held back (limits.held_bytes)"
            raise Unsupported(why, Code.HELD_LIMIT)
        return plain

    def _search(self, plain: Planned) -> Steps[bool]:
        """The cheapest ways first."""
        if (yield from self._is_allowed(plain, may_solve=False)):
            return True
        others: dict[Approach, Planned | None] = {}
        approaches = [approach for approach in plain.plan.other_approaches if self._may_try(plain, approach)]
        for approach in approaches:
            # Planning takes time, and a shape that has never needed an approach has no templates for it.
            if approach in plain.shape.needed_approaches:
                planned = others[approach] = yield from self._other_plan(plain, approach)
                if planned is not None and (yield from self._is_allowed(planned, may_solve=False)):
                    return True
        if (yield from self._is_allowed(plain, may_solve=True)):
            return True
        for approach in approaches:
            planned = others[approach] if approach in others else (yield from self._other_plan(plain, approach))
            if planned is not None and (yield from self._is_allowed(planned, may_solve=True)):
                plain.shape.needed_approaches.add(approach)
                return True
        return False

    def _may_try(self, plain: Planned, approach: Approach) -> bool:
        if approach is Approach.WHOLE_LISTS:
            return sum([len(plain.literals[at]) for at in plain.shape.lists]) <= MAX_WHOLE_MEMBERS
        is_held = approach is Approach.OUTLINE
        return not (is_held and (self._probing is None or self._decision.command.opens_cursor))

    def _other_plan(self, plain: Planned, approach: Approach) -> Steps[Planned | None]:
        try:
            planned = yield from plain.shape.fit(plain.literals, approach)
        except Unsupported:
            return None
        self._decision.tried.append(planned)
        return planned

    def _is_allowed(self, planned: Planned, may_solve: bool) -> Steps[bool]:
        for coverage in planned.coverages:
            if not (yield from self._covers(coverage, may_solve)):
                return False
        if planned.plan.releases is not None and not (yield from self._may_release(planned, may_solve)):
            return False
        self._decision.note_answer(planned.plan, [view for coverage in planned.coverages for view in coverage.views])
        return True

    def _may_release(self, outline: Planned, may_solve: bool) -> Steps[bool]:
        """Run the statement, whose outline is compliant, and check the rows that really came back."""
        releases, connection = outline.plan.releases or [], self._connection
        if self._role is Role.SCOUT:
            self._is_undetermined = True
            return False
        if self.held is None:
            self.held = HeldRows(connection.transaction, releases, self._limits.held_bytes, self._limits.in_list)
            connection.note_statement(outline.plan)
            self.held.is_whole = yield Hold(Forward(self.held, True, None, outline.plan.columns), self.held.max_bytes)
        if self.held.has_too_many_keys:
            why = f"a result of over {self._limits.in_list} rows that must be held back (limits.in_list)"
            raise Unsupported(why, Code.IN_LIST_LIMIT)
        for number, release in enumerate(releases):
            if keys := self.held.literals(number):
                try:
                    rows = Planned(outline.shape, Plan([release.check]), keys)
                except Unreadable:
                    return False
                self._decision.tried.append(rows)
                if not (yield from self._is_allowed(rows, may_solve)):
                    return False
        return True

    # One check

    def _covers(self, coverage: Coverage, may_solve: bool) -> Steps[bool]:
        """Unless `may_solve`, only as far as templates lead: by the probes that they remember."""
        if (yield from self._matches(coverage)):
            return True
        checker, probing, check = self._checker, self._probing, coverage.check
        if probing is not None and checker.probes is not None:
            remembered = checker.premises(check)
            candidates = yield from checker.probes.for_check(check)
            is_warm = any(probe.fact.key in remembered for probe, _ in candidates)
            if is_warm or (candidates and may_solve):
                if (yield from self._trace_suffices(coverage, is_warm)):
                    return True
                matches = partial(self._matches, coverage)
                if is_warm and (yield from probing.supply(coverage, matches, remembered)):
                    return True
                if may_solve and (yield from probing.supply(coverage, partial(self._proves, coverage, False), None)):
                    return True
        return may_solve and (yield from self._proves(coverage, is_final=True))

    def _trace_suffices(self, coverage: Coverage, is_warm: bool) -> Steps[bool]:
        """Ask the farm before probing, unless the trace has failed in such circumstances, or knows nothing of it."""
        checker = self._checker
        if self._role is Role.SCOUT:
            return False
        circumstances, has_met = yield from self._consulting(checker.circumstances, coverage)
        if (is_warm and not has_met) or circumstances in checker.needing_probes:
            return False
        if (yield from self._proves(coverage, is_final=False)):
            return True
        checker.note_need_of_probes(circumstances)
        return False

    def _consulting(self, look: Callable[[Check, list[Value], Request], _Found], coverage: Coverage) -> Steps[_Found]:
        """Look something up in the trace for the choice in hand, with pauses if that has many rows to index."""
        work = partial(look, coverage.check, coverage.values, self._request)
        while (found := self._request.trace.briefly(work)) is None:
            yield asyncio.sleep(0)
        return found

    def _matches(self, coverage: Coverage) -> Steps[bool]:
        while True:
            progress = coverage.advance(self._checker.matchers(coverage.check), self._request)
            if progress is not Progress.PAUSED:
                return progress is Progress.COVERED
            yield asyncio.sleep(0)

    def _proves(self, coverage: Coverage, is_final: bool) -> Steps[bool]:
        checker, decision, check = self._checker, self._decision, coverage.check
        if self._role is Role.SCOUT:
            return (yield from self._matches(coverage))
        awaited: list[asyncio.Future[None]] = []
        has_derived = False
        while not (yield from self._matches(coverage)):
            if has_derived:  # a list's members may go on evicting each other's templates
                yield asyncio.sleep(0)
            if has_derived := (yield from self._consulting(checker.derives_template, coverage)):
                continue
            started = time.perf_counter()
            template = checker.template_under_way(check)
            if template is not None and template not in awaited and len(awaited) < _MAX_WAITS:
                decision.has_waited = True
                awaited.append(template)
                yield checker.wait_for(template)
                decision.seconds += time.perf_counter() - started
                continue
            if decision.rulings >= MAX_RULINGS:
                ruling = Ruling(Outcome.UNKNOWN, f"its IN lists need more than {MAX_RULINGS} separate proofs")
            else:
                values, connection = tuple(coverage.values), self._connection
                circumstances, _ = yield from self._consulting(checker.circumstances, coverage)
                ruling, was_asked = yield checker.rule(
                    check, values, self._request, circumstances, is_final, connection.was_refused
                )
                if ruling.outcome is Outcome.PROVED:
                    connection.was_refused = False
                decision.rulings += was_asked
                decision.seconds += time.perf_counter() - started
            if ruling.outcome is not Outcome.PROVED:
                if is_final and not self._reason:
                    is_explained = check.denial and ruling.outcome is Outcome.REFUTED
                    self._reason, self._refuser = (
                        check.denial if is_explained else ruling.reason + check.advice,
                        ruling.prover or "farm",
                    )
                    self._limit = checker.limit_behind_refusal(check, self._request)
                return False
            decision.decided_by, awaited = ruling.prover, []
            coverage.accept(ruling.views)
            own = checker.template_under_way(check)
            if own is not None and coverage.choices_left() <= _FEW_CHOICES and check.has_list_under_or:
                awaited.append(own)
        return True
