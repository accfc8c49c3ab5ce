"""Deciding a statement that one look at the cache does not settle.

A plan is allowed once each of its checks is covered, by templates or by the farm's proofs. If the plain plan is not,
other approaches to the same statement are tried. Each of them is sound by itself.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Sequence
from typing import Final

from blockaid.proxy.gate.checker import Checker
from blockaid.proxy.gate.coverage import Coverage, Progress
from blockaid.proxy.gate.decision import Decider, Decision
from blockaid.proxy.gate.request import Request
from blockaid.proxy.gate.shapes import Planned, Shape
from blockaid.proxy.gate.steps import Steps
from blockaid.query.errors import Unsupported
from blockaid.query.text.lexer import Literal
from blockaid.query.translate.translation import Approach
from blockaid.solverfarm.messages import Outcome, Ruling

MAX_WHOLE_MEMBERS: Final = 128  # in all the IN lists of a statement, if it is to be checked without splitting them
MAX_RULINGS: Final = 2000  # for one statement


class Inquiry:
    def __init__(self, checker: Checker, request: Request, decision: Decision) -> None:
        self._checker, self._request, self._decision = checker, request, decision
        self._refusal: Ruling | None = None  # the first, which is about the plain plan

    def decide(self, shape: Shape, literals: Sequence[Literal]) -> Steps[Planned]:
        """The statement's plain plan. The verdict goes into the decision. Raises `Unsupported`."""
        plain = yield from shape.fit(literals)
        self._decision.tried.append(plain)
        allowed = plain if (yield from self._is_cached(plain)) else (yield from self._search(plain))
        if allowed is None:
            assert self._refusal is not None
            self._decision.block(self._refusal.reason, self._refusal.prover or "farm")
            return plain
        self._decision.views.update(dict.fromkeys(allowed.plan.public_views))
        for coverage in allowed.coverages:
            self._decision.views.update(coverage.views)
        if self._decision.decided_by in (Decider.GATE, Decider.FAST_ACCEPT) and self._decision.views:
            self._decision.decided_by = Decider.CACHE if allowed.coverages else Decider.FAST_ACCEPT
        return plain

    def _search(self, plain: Planned) -> Steps[Planned | None]:
        others = yield from self._other_plans(plain)
        for planned in others:
            if (yield from self._is_cached(planned)):
                return planned
        for planned in (plain, *others):
            if (yield from self._is_proved(planned)):
                return planned
        return None

    def _other_plans(self, plain: Planned) -> Steps[list[Planned]]:
        shape, literals, found = plain.shape, plain.literals, []
        for approach in plain.plan.other_approaches:
            if approach is Approach.WHOLE_LISTS and sum([len(literals[at]) for at in shape.lists]) > MAX_WHOLE_MEMBERS:
                continue
            try:
                found.append((yield from shape.fit(literals, approach)))
            except Unsupported:
                continue
        self._decision.tried += found
        return found

    # The cache

    def _is_cached(self, planned: Planned) -> Steps[bool]:
        for coverage in planned.coverages:
            if not (yield from self._matches(coverage)):
                return False
        return True

    def _matches(self, coverage: Coverage) -> Steps[bool]:
        while True:
            progress = coverage.advance(self._checker.matchers(coverage.check), self._request)
            if progress is not Progress.PAUSED:
                return progress is Progress.COVERED
            yield asyncio.sleep(0)

    # The farm

    def _is_proved(self, planned: Planned) -> Steps[bool]:
        started = time.perf_counter()
        try:
            for coverage in planned.coverages:
                if not (yield from self._proves(coverage)):
                    return False
            return True
        finally:
            self._decision.seconds += time.perf_counter() - started

    def _proves(self, coverage: Coverage) -> Steps[bool]:
        checker, decision, may_wait = self._checker, self._decision, True
        while not (yield from self._matches(coverage)):
            if may_wait and checker.has_template_under_way(coverage.check):
                decision.has_waited, may_wait = True, False
                yield checker.next_template(coverage.check)
                continue
            decision.rulings += 1
            if decision.rulings > MAX_RULINGS:
                ruling = Ruling(Outcome.UNKNOWN, f"its IN lists need more than {MAX_RULINGS} separate proofs")
            else:
                ruling = yield checker.rule(coverage.check, tuple(coverage.values), self._request)
            if ruling.outcome is not Outcome.PROVED:
                self._refusal = self._refusal or ruling
                return False
            decision.decided_by, may_wait = ruling.prover, True
            coverage.accept(ruling.views)
        return True
