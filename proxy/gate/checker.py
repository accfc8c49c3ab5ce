"""The checker for one policy, shared by all connections: fast accept, then the cache, then the farm."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Final, Protocol

from mypy_extensions import mypyc_attr

from blockaid.cache import notation
from blockaid.cache.core.index import TemplateIndex
from blockaid.cache.core.matcher import Matcher, context_key
from blockaid.cache.core.template import Template
from blockaid.config.settings.model import CacheSettings
from blockaid.proxy.gate.coverage import Coverage, Unreadable, find_template
from blockaid.proxy.gate.request import Request
from blockaid.proxy.gate.shapes import NOTHING, Shape, ShapeCache
from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import NOW, Param
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.values import UNKNOWN, Value
from blockaid.query.plan.records import Check, Fact, Plan
from blockaid.query.relevance import Links, widening
from blockaid.query.text.lexer import Literal, readable
from blockaid.solverfarm.messages import Generalisation, Question, Ruling

_logger = logging.getLogger(__name__)
MAX_WHOLE_MEMBERS = 128  # in all the IN lists of a statement, if it is to be checked without splitting them
MAX_RULINGS = 2000  # for one statement
_MAX_SUSPECTS = 4096
_NO_MATCHERS: Final[list[Matcher]] = []
_CLOCK = Param(NOW, "time")


class Solvers(Protocol):
    def ask(
        self, message: Question, on_template: Callable[[Generalisation], None], is_suspect: bool
    ) -> asyncio.Future[Ruling]: ...


@dataclass(slots=True)
class Outcome:
    """How a statement that needed the farm has fared."""

    is_allowed: bool = True
    reason: str = ""
    decided_by: str = "cache"
    views: dict[str, None] = field(default_factory=dict)
    rulings: int = 0
    has_waited: bool = False


@mypyc_attr(allow_interpreted_subclasses=True)
class Checker:
    def __init__(self, policy: Policy, solvers: Solvers, settings: CacheSettings) -> None:
        self.policy = policy
        self.shapes = ShapeCache(policy, settings.max_shapes)
        self.templates = TemplateIndex(settings.max_templates)
        self.counters: Counter[str] = Counter()
        self.on_template: list[Callable[[Template], None]] = []  # called with each one that the farm proves
        self._solvers, self._settings = solvers, settings
        self._links = Links(policy)
        self._under_way: dict[bytes, asyncio.Future[None]] = {}  # by query: a miss, until its template is cached
        self._suspects: set[bytes] = set()  # the queries whose last miss was refused

    async def idle(self) -> None:
        """Wait for the templates that are under way."""
        while self._under_way:
            await asyncio.wait(list(self._under_way.values()))

    # The hit path

    def lookup(
        self, shape: Shape, literals: Sequence[Literal], request: Request, lengths: tuple[int, ...] = ()
    ) -> tuple[Plan, Sequence[str] | None]:
        """The statement's plan and, if it is allowed without the farm, the views that answer it."""
        unreadable = NOTHING
        while True:
            plan = shape.plan(literals, unreadable, lengths)
            try:
                views = self._cached(plan, literals, request)
            except Unreadable as problem:
                unreadable |= problem.attempts
                continue
            if views is None and shape.needed_whole and not lengths and (whole := _lengths(shape, plan, literals)):
                views = self.lookup(shape, literals, request, whole)[1]
            return plan, views

    def _cached(self, plan: Plan, literals: Sequence[Any], request: Request) -> Sequence[str] | None:
        views, is_covered = plan.public_views, True
        for check in plan.checks:
            # After a miss the rest are still read, since the farm must be given the plan that fits all the literals.
            matchers = self.templates.by_query.get(check.key, _NO_MATCHERS) if is_covered else _NO_MATCHERS
            if check.is_scalar:
                values = [source.read(literals[source.slot]) for source in check.inputs]
                if UNKNOWN not in values:
                    matcher = find_template(matchers, values, request)
                    is_covered = matcher is not None
                    views += matcher.template.views if matcher else ()
                    continue
            coverage = Coverage(check, literals)
            is_covered = coverage.advance(matchers, request)
            views += tuple(coverage.views)
        return views if is_covered else None

    # A miss

    async def solve(
        self, shape: Shape, plan: Plan, literals: Sequence[Literal], request: Request, outcome: Outcome
    ) -> None:
        """Decide a plan that `lookup` could not allow: split over its IN lists, and if that fails, with them whole."""
        whole, views = None, None
        if lengths := _lengths(shape, plan, literals):
            with contextlib.suppress(Unsupported):
                whole, views = self.lookup(shape, literals, request, lengths)
        if views is None:  # else a template for the whole came from a store, or from another shape
            await self._solve_plan(plan, literals, request, outcome)
            if outcome.is_allowed:
                return
        if whole is None:
            return
        reason, outcome.is_allowed, outcome.reason = outcome.reason, True, ""
        await self._solve_plan(whole, literals, request, outcome)
        shape.needed_whole |= outcome.is_allowed
        outcome.reason = outcome.reason and reason

    async def _solve_plan(self, plan: Plan, literals: Sequence[Literal], request: Request, outcome: Outcome) -> None:
        outcome.views.update(dict.fromkeys(plan.public_views))
        for check in plan.checks:
            coverage, may_wait = Coverage(check, literals), True
            while not coverage.advance(self.templates.by_query.get(check.key, _NO_MATCHERS), request):
                if may_wait and (template := self._under_way.get(check.key)) is not None:
                    outcome.has_waited, may_wait = True, False
                    await asyncio.wait([template], timeout=self._settings.wait)
                    continue
                outcome.rulings += 1
                if outcome.rulings > MAX_RULINGS:
                    ruling = Ruling("unknown", f"its IN lists need more than {MAX_RULINGS} separate proofs")
                else:
                    ruling = await self._rule(check, tuple(coverage.values), request)
                outcome.decided_by = ruling.prover or "farm"
                if ruling.outcome != "proved":
                    outcome.is_allowed, outcome.reason = False, ruling.reason
                    return
                coverage.accept(ruling.views)
                may_wait = True
            outcome.views.update(coverage.views)

    async def _rule(self, check: Check, values: tuple[Value, ...], request: Request) -> Ruling:
        key, done = check.key, asyncio.get_running_loop().create_future()
        if self._settings.enabled:
            self._under_way.setdefault(key, done)

        def finish() -> None:
            done.set_result(None)
            if self._under_way.get(key) is done:
                del self._under_way[key]

        # The template must be awaited even if the client leaves, so the exchange is a task of its own.
        exchange = asyncio.ensure_future(self._exchange(check, values, request, finish))
        ruling = await asyncio.shield(exchange)
        self.counters[ruling.outcome] += 1
        if ruling.outcome == "proved":
            self.counters[f"wins:{ruling.prover}"] += 1
            self._suspects.discard(key)
        else:
            if len(self._suspects) >= _MAX_SUSPECTS:
                self._suspects.clear()
            self._suspects.add(key)
        if ruling.outcome == "disputed":
            _logger.critical(
                "%s refuted what the chase proposed, which is a bug: %s", ruling.prover, readable(check.shape)
            )
        return ruling

    async def _exchange(
        self, check: Check, values: tuple[Value, ...], request: Request, finish: Callable[[], None]
    ) -> Ruling:
        ruling = Ruling("error")
        try:
            earliest, now, latest = request.clock()
            context = {param: request.context.get(context_key(param)) for param in self.policy.params}
            for rows, is_last in widening(request.trace, self._links, check, values, context):
                facts = [row.entry.fact for row in rows]
                question = Question(
                    query=check.key,
                    values=values,
                    facts=tuple((row.entry.fact.key, row.values()) for row in rows),
                    ages=tuple(row.entry.position for row in rows),
                    context=(*context.items(), (_CLOCK, now)),
                    near_now=(earliest, latest),
                    is_last=is_last,
                    generalise=self._settings.enabled,
                )

                def learn(found: Generalisation, facts: list[Fact] = facts) -> None:
                    try:
                        self._learn(check, facts, found)
                    finally:
                        finish()

                ruling = await self._solvers.ask(question, learn, is_suspect=check.key in self._suspects)
                for index in ruling.contradicted:
                    rows[index].alive = False
                if ruling.outcome in ("proved", "disputed", "error"):
                    break
            return ruling
        finally:
            if not ruling.template_follows:
                finish()

    def _learn(self, check: Check, facts: Sequence[Fact], found: Generalisation) -> None:
        if found.premises is None:
            self.counters["generalisations_failed"] += 1
            return
        premises = [facts[index] for index in found.premises]
        template = Template(
            query=check.key,
            premises=tuple(fact.key for fact in premises),
            widths=(len(check.inputs), *(len(fact.sources) for fact in premises)),
            conditions=found.conditions,
            views=found.views,
            text=notation.describe(check, premises, found.conditions),
        )
        if self.templates.add(template):
            for listener in self.on_template:
                listener(template)


def _lengths(shape: Shape, plan: Plan, literals: Sequence[Literal]) -> tuple[int, ...]:
    """Of the statement's IN lists, if taking them whole is worth a try."""
    lengths = tuple(len(literals[slot]) for slot in shape.lists) if plan.whole_lists_may_help else ()
    return lengths if sum(lengths) <= MAX_WHOLE_MEMBERS else ()
