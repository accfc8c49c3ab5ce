"""The checker for one policy, shared by all connections: the caches, and the way to the farm."""

from __future__ import annotations

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Final, Protocol

from blockaid.cache import notation
from blockaid.cache.core.index import TemplateIndex
from blockaid.cache.core.matcher import Matcher, context_key
from blockaid.cache.core.template import Template
from blockaid.config.settings.model import CacheSettings
from blockaid.proxy.gate.coverage import Coverage, Progress, Unreadable, find_template
from blockaid.proxy.gate.probing import Probes
from blockaid.proxy.gate.request import Request
from blockaid.proxy.gate.shapes import Shape, ShapeCache
from blockaid.query.advice.refusals import Refusals
from blockaid.query.advice.relevance import Links, mentions, widening
from blockaid.query.logic.formula import NOW, Param
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.schema import Schema
from blockaid.query.logic.values import TIMES, UNKNOWN, Value
from blockaid.query.plan.records import Check, Fact, Plan
from blockaid.query.text.lexer import readable
from blockaid.solverfarm.messages import Generalisation, Outcome, Question, Ruling

_logger = logging.getLogger(__name__)
_MAX_SUSPECTS: Final = 4096
_NO_MATCHERS: Final[list[Matcher]] = []
_CLOCK: Final = Param(NOW, TIMES)


class Solvers(Protocol):
    def ask(
        self, message: Question, on_template: Callable[[Generalisation], None], is_suspect: bool
    ) -> asyncio.Future[Ruling]: ...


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
        self.probes = Probes(policy) if policy.allows_probes else None
        self.needing_probes: set[tuple[bytes, Hashable]] = set()  # queries, and circumstances in which the trace failed
        self._refusals: Refusals[Ruling] = Refusals(policy)
        self._suspects: set[bytes] = set()  # the queries whose last miss was refused
        self._compared: tuple[Schema, frozenset[str]] = policy.schema, frozenset()

    def tables_changed_since(self, old: Schema) -> frozenset[str]:
        if self._compared[0] is not old:  # every connection asks
            tables = self.policy.schema.tables
            self._compared = old, frozenset([name for name, table in old.tables.items() if table != tables.get(name)])
        return self._compared[1]

    def limit_behind_refusal(self, check: Check, request: Request) -> str:
        """The limit, if any, that has made the trace forget rows which some view of the check's tables depends on."""
        lost = request.trace.meter.lost
        return next((lost[table] for table in sorted(self._links.supports(check)) if table in lost), "") if lost else ""

    # The cache

    def matchers(self, check: Check) -> list[Matcher]:
        return self.templates.by_query.get(check.key, _NO_MATCHERS)

    def lookup(self, shape: Shape, literals: Sequence[Any], request: Request) -> Plan | None:
        """The hit path: the statement's plan, if the cache allows it at once. An `Inquiry` would find the same."""
        plan = shape.usual_plan(literals)
        if plan is None:
            return None
        for check in plan.checks:
            if check.is_scalar:
                values = [source.read(literals[source.slot]) for source in check.inputs]
                if UNKNOWN in values or find_template(self.matchers(check), values, request) is None:
                    return None
                continue
            try:
                if Coverage(check, literals).advance(self.matchers(check), request) is not Progress.COVERED:
                    return None
            except Unreadable:
                return None
        return plan

    def premises(self, check: Check) -> set[bytes]:
        """The facts that the check's templates rest on. That is how a template remembers its probes."""
        return {premise for matcher in self.matchers(check) for premise in matcher.template.premises}

    def circumstances(self, check: Check, values: Sequence[Value], request: Request) -> Hashable:
        return mentions(request.trace, self._links, check, values, request.context)

    def note_need_of_probes(self, check: Check, circumstances: Hashable) -> None:
        if len(self.needing_probes) >= _MAX_SUSPECTS:
            self.needing_probes.clear()
        self.needing_probes.add((check.key, circumstances))

    def has_template_under_way(self, check: Check) -> bool:
        return check.key in self._under_way

    async def next_template(self, check: Check) -> None:
        if (template := self._under_way.get(check.key)) is not None:
            await asyncio.wait([template], timeout=self._settings.wait)

    async def idle(self) -> None:
        """Wait for the templates that are under way."""
        while self._under_way:
            await asyncio.wait(list(self._under_way.values()))

    # The farm

    async def rule(
        self, check: Check, values: tuple[Value, ...], request: Request, is_final: bool
    ) -> tuple[Ruling, bool]:
        """And whether the farm was asked. Unless it `is_final`, only a quick proof is looked for."""
        key, done = check.key, asyncio.get_running_loop().create_future()
        if self._settings.enabled:
            self._under_way.setdefault(key, done)

        def finish() -> None:
            done.set_result(None)
            if self._under_way.get(key) is done:
                del self._under_way[key]

        # The template must be awaited even if the client leaves, so the exchange is a task of its own.
        exchange = asyncio.ensure_future(self._exchange(check, values, request, is_final, finish))
        ruling, was_asked = await asyncio.shield(exchange)
        if not was_asked or not (is_final or ruling.outcome is Outcome.PROVED):
            return ruling, was_asked
        self.counters[ruling.outcome] += 1
        if ruling.outcome is Outcome.PROVED:
            self.counters[f"wins:{ruling.prover}"] += 1
            self._suspects.discard(key)
        else:
            if len(self._suspects) >= _MAX_SUSPECTS:
                self._suspects.clear()
            self._suspects.add(key)
        if ruling.outcome is Outcome.DISPUTED:
            _logger.critical(
                "%s refuted what the chase proposed, which is a bug: %s", ruling.prover, readable(check.shape)
            )
        return ruling, was_asked

    async def _exchange(
        self, check: Check, values: tuple[Value, ...], request: Request, is_final: bool, finish: Callable[[], None]
    ) -> tuple[Ruling, bool]:
        """Ask with ever more of the trace, until the farm has proved the check or has seen all that it will."""
        ruling, was_asked = Ruling(Outcome.ERROR), False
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
                    is_last=is_last and is_final,
                    generalise=self._settings.enabled,
                )

                def learn(found: Generalisation, facts: list[Fact] = facts) -> None:
                    try:
                        self._learn(check, facts, found)
                    finally:
                        finish()

                parts = [(check.key, values), *question.facts]
                likeness = question.is_last, self._refusals.likeness(parts, [*question.context], question.near_now)
                if (remembered := self._refusals.get(likeness)) is not None:
                    ruling = remembered
                    continue
                ruling, was_asked = await self._solvers.ask(question, learn, check.key in self._suspects), True
                is_certain = ruling.outcome is (Outcome.REFUTED if question.is_last else Outcome.UNKNOWN)
                if is_certain and not ruling.contradicted and self._settings.enabled:
                    self._refusals.remember(likeness, ruling)
                for index in ruling.contradicted:
                    rows[index].alive = False
                if ruling.outcome in (Outcome.PROVED, Outcome.DISPUTED, Outcome.ERROR):
                    break
            return ruling, was_asked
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
