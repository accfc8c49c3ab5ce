"""The checker for one policy, shared by all connections: the caches, and the way to the farm."""

from __future__ import annotations

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Final, Protocol

from blockaid.cache import notation
from blockaid.cache.core.index import TemplateIndex
from blockaid.cache.core.matcher import Matcher, context_key
from blockaid.cache.core.sealing import source_digest
from blockaid.cache.core.template import Template
from blockaid.cache.witness import witness_of
from blockaid.config.settings.model import CacheSettings
from blockaid.proxy.gate.coverage import Coverage, Progress, Unreadable, find_template
from blockaid.proxy.gate.lemmas import Lemma, Lemmas
from blockaid.proxy.gate.probing import Probes
from blockaid.proxy.gate.request import Request
from blockaid.proxy.gate.shapes import Shape, ShapeCache
from blockaid.query.advice.refusals import Refusals
from blockaid.query.advice.relevance import Links, mentions, widening
from blockaid.query.logic.formula import NOW, Param, tables
from blockaid.query.logic.policy import Policy, Rule
from blockaid.query.logic.schema import Schema
from blockaid.query.logic.stems import in_place
from blockaid.query.logic.values import TIMES, UNKNOWN, Value
from blockaid.query.plan.records import Check, Fact, Plan
from blockaid.query.text.lexer import readable
from blockaid.query.trace.rows import Unfinished
from blockaid.solverfarm.grounds import grounds_of
from blockaid.solverfarm.messages import Generalisation, Outcome, Question, Ruling

_logger = logging.getLogger(__name__)
_MAX_CIRCUMSTANCES: Final = 4096
_SUSPECT_PAUSE: Final = 0.01  # seconds between suspects' questions, while other misses need the processor
_NO_MATCHERS: Final[list[Matcher]] = []
_CLOCK: Final = Param(NOW, TIMES)


class Solvers(Protocol):
    def ask(
        self, message: Question, on_template: Callable[[Generalisation], None], is_suspect: bool
    ) -> asyncio.Future[Ruling]: ...


class _Miss:
    """One check on its way through the farm. A suspect is one that is likely to be refused."""

    def __init__(
        self, check: Check, values: tuple[Value, ...], request: Request, is_final: bool, is_suspect: bool
    ) -> None:
        self.check, self.values, self.request = check, values, request
        self.is_final, self.is_suspect = is_final, is_suspect
        self.ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()


class Checker:
    def __init__(self, policy: Policy, solvers: Solvers, settings: CacheSettings) -> None:
        self.policy = policy
        self.shapes = ShapeCache(policy, settings.max_shapes, settings.max_bytes // 2)
        self.counters: Counter[str] = Counter()
        self.on_template: list[Callable[[Template], None]] = []  # called with each one that the farm proves
        self._solvers, self._settings = solvers, settings
        self.forget_proofs()
        self._links = Links(policy)
        self._grounds = grounds_of(policy.theory)
        self._views = {id(view) for view in policy.theory.views}
        self._misses: set[asyncio.Future[None]] = set()  # each until it fails, or its template is cached
        self._under_way: dict[bytes, asyncio.Future[None]] = {}  # by query, the one that is worth waiting for
        self._ordinary_exchanges = 0
        self._suspects_turn = asyncio.Lock()
        self.probes = Probes(policy) if policy.allows_probes else None
        self.needing_probes: set[int] = set()  # the circumstances in which the trace failed
        self.refusals: Refusals[Ruling] = Refusals(policy)
        self._suspects: set[int] = set()  # and those in which the last miss was refused
        self._too_few_rows: dict[frozenset[str], int] = {}  # for the last proof about these tables that needed more
        self._compared: tuple[Schema, frozenset[str]] = policy.schema, frozenset()

    def tables_changed_since(self, old: Schema) -> frozenset[str]:
        if self._compared[0] is not old:  # every connection asks
            new = self.policy.schema.tables
            self._compared = old, frozenset([name for name, table in old.tables.items() if table != new.get(name)])
        return self._compared[1]

    def limit_behind_refusal(self, check: Check, request: Request) -> str:
        """The limit, if any, that has made the trace forget rows which some view of the check's tables depends on."""
        lost = request.trace.meter.lost
        return next((lost[table] for table in sorted(self._links.supports(check)) if table in lost), "") if lost else ""

    # The cache

    def forget_proofs(self) -> None:
        settings = self._settings
        self.templates = TemplateIndex(settings.max_templates, settings.max_bytes * 3 // 8)
        self.lemmas = Lemmas(self.policy.theory, settings.max_bytes // 8)

    def matchers(self, check: Check) -> list[Matcher]:
        return self.templates.by_query.get(check.key, _NO_MATCHERS)

    def lookup(
        self, shape: Shape, literals: Sequence[Any], request: Request, views: list[str] | None = None
    ) -> Plan | None:
        """The hit path: the statement's plan, if the cache allows it at once. An `Inquiry` would find the same.

        The views that answer its checks are added to `views`.
        """
        plan = shape.usual_plan(literals)
        if plan is None:
            return None
        try:
            for check in plan.checks:
                if check.is_scalar:
                    values = [source.read(literals[source.slot]) for source in check.inputs]
                    matcher = None if UNKNOWN in values else find_template(self.matchers(check), values, request)
                    if matcher is None:
                        return None
                    if views is not None:
                        views += matcher.template.views
                    continue
                coverage = Coverage(check, literals)
                if coverage.advance(self.matchers(check), request) is not Progress.COVERED:
                    return None
                if views is not None:
                    views += coverage.views
        except (Unreadable, Unfinished):
            return None
        return plan

    def derives_template(self, check: Check, values: list[Value], request: Request) -> bool:
        """Whether a lemma has just given the check a new template."""
        found = self.lemmas.matching(check, values, request)
        return found is not None and self._learn(_described(found[0], check, found[1].facts))

    def premises(self, check: Check) -> set[bytes]:
        """The facts that the check's templates rest on. That is how a template remembers its probes."""
        return {premise for matcher in self.matchers(check) for premise in matcher.template.premises}

    def circumstances(self, check: Check, values: Sequence[Value], request: Request) -> tuple[int, bool]:
        """A hash of the query and of where the request has met its values, and whether it has at all."""
        found = mentions(request.trace, self._links, check, values, request.context)
        return hash((check.key, found)), bool(found)

    def note_need_of_probes(self, circumstances: int) -> None:
        _note(self.needing_probes, circumstances)

    # Templates from elsewhere

    def grounded(self, template: Template) -> Template | None:
        """If this policy has all that it rests on: the template, with its views under the names that they have now."""
        grounds = [self._grounds.get(name) for name in template.grounds]
        if any(ground is None for ground in grounds):
            return None
        names = {ground.name for ground in grounds if isinstance(ground, Rule) and id(ground) in self._views}
        return template if names == set(template.views) else replace(template, views=tuple(sorted(names)))

    def admit(self, template: Template, hits: int = 0) -> bool:
        """Only for one that this very program has proved, under any policy. True if it is new here, and holds."""
        grounded = self.grounded(template) if self._settings.enabled else None
        return grounded is not None and self.templates.add(grounded, hits)

    def admit_from_peer(self, version: bytes, template: Template) -> None:
        if version == source_digest():  # a peer that was replaced may run newer source
            self.admit(template)

    async def prove_again(self, old: Template) -> bool:
        """One that another version of this program proved. It waits behind every check that is likely to pass."""
        if old.witness is None or self.grounded(old) is None:
            return False
        values, *rows = old.witness.rows
        question = Question(
            query=old.query,
            values=values,
            facts=tuple(zip(old.premises, rows, strict=False)),
            ages=tuple(range(len(rows))),
            context=old.witness.context,
            near_now=old.witness.near_now,
            claim=Generalisation(None, old.conditions, old.views, old.grounds),
        )
        answer: asyncio.Future[Generalisation] = asyncio.get_running_loop().create_future()
        if not (await self._solvers.ask(question, answer.set_result, True)).template_follows:
            return False
        template = _template_of(question, await asyncio.shield(answer))
        self._learn(template and replace(template, text=old.text))
        return template is not None

    # The farm

    def template_under_way(self, check: Check) -> asyncio.Future[None] | None:
        return self._under_way.get(check.key)

    async def wait_for(self, template: asyncio.Future[None]) -> None:
        await asyncio.wait([template], timeout=self._settings.wait)

    async def idle(self) -> None:
        """Wait for the templates that are under way."""
        while self._misses:
            await asyncio.wait(list(self._misses))

    def rule(
        self,
        check: Check,
        values: tuple[Value, ...],
        request: Request,
        circumstances: int,
        is_final: bool,
        was_refused: bool,
    ) -> asyncio.Future[tuple[Ruling, bool]]:
        """The ruling, and whether the farm was asked. Unless it `is_final`, only a quick proof is looked for.

        Cancelling it drops the check. One that a worker has begun may yet yield a template.
        """
        miss = _Miss(check, values, request, is_final, was_refused or circumstances in self._suspects)
        self._misses.add(miss.ended)
        if self._settings.enabled and not miss.is_suspect:  # nobody should queue behind a likely refusal
            self._under_way[check.key] = miss.ended
        self._ordinary_exchanges += not miss.is_suspect
        exchange = asyncio.ensure_future(self._exchange(miss))
        exchange.add_done_callback(partial(self._conclude, miss, circumstances))
        return exchange

    def _conclude(self, miss: _Miss, circumstances: int, exchange: asyncio.Future[tuple[Ruling, bool]]) -> None:
        self._ordinary_exchanges -= not miss.is_suspect
        if exchange.cancelled() or exchange.exception() is not None:
            self._end(miss)
            return
        ruling, was_asked = exchange.result()
        if not ruling.template_follows:
            self._end(miss)
        elif not miss.ended.done():
            self._under_way.setdefault(miss.check.key, miss.ended)
        if ruling.outcome is Outcome.PROVED:
            self.counters[f"wins:{ruling.prover}"] += 1
            self._suspects.discard(circumstances)
        elif miss.is_final:
            _note(self._suspects, circumstances)
        if was_asked and (miss.is_final or ruling.outcome is Outcome.PROVED):
            self.counters[ruling.outcome] += 1
        if ruling.outcome is Outcome.DISPUTED:
            shape = readable(miss.check.shape)
            _logger.critical("%s refuted what the chase proposed, which is a bug: %s", ruling.prover, shape)

    def _end(self, miss: _Miss) -> None:
        if not miss.ended.done():
            miss.ended.set_result(None)
        self._misses.discard(miss.ended)
        if self._under_way.get(miss.check.key) is miss.ended:
            del self._under_way[miss.check.key]

    async def _exchange(self, miss: _Miss) -> tuple[Ruling, bool]:
        """Ask with ever more of the trace, until the farm has proved the check or has seen all that it will."""
        check, values, request = miss.check, miss.values, miss.request
        ruling, was_asked = Ruling(Outcome.ERROR), False
        earliest, now, latest = request.clock()
        context = {param: request.context.get(context_key(param)) for param in self.policy.params}
        subject, failed = frozenset(tables(check.query.where).values()), -1
        await self._take_turn(miss)
        for rows, is_last in widening(request.trace, self._links, check, values, context):
            if rows is None:
                await asyncio.sleep(0)
                continue
            if not is_last and len(rows) <= self._too_few_rows.get(subject, -1):
                continue
            question = Question(
                query=check.key,
                values=values,
                facts=tuple([(row.entry.fact.key, row.values()) for row in rows]),
                ages=tuple([row.entry.position for row in rows]),
                context=(*context.items(), (_CLOCK, UNKNOWN if check.names_clock else now)),
                near_now=(earliest, latest),
                is_last=is_last and miss.is_final,
                generalise=self._settings.enabled,
            )
            parts = [(check.key, values), *question.facts]
            likeness = question.is_last, self.refusals.likeness(parts, [*question.context], question.near_now)
            if (remembered := self.refusals.get(likeness)) is not None:
                ruling = remembered
                continue
            on_template = partial(self._hear_template, miss, question, [row.entry.fact for row in rows])
            ruling, was_asked = await self._solvers.ask(question, on_template, miss.is_suspect), True
            is_certain = ruling.outcome is (Outcome.REFUTED if question.is_last else Outcome.UNKNOWN)
            if is_certain and not ruling.contradicted and self._settings.enabled:
                self.refusals.remember(likeness, ruling)
            for index in ruling.contradicted:
                rows[index].alive = False
            if ruling.outcome is Outcome.PROVED and failed >= 0 and len(self._too_few_rows) < _MAX_CIRCUMSTANCES:
                self._too_few_rows[subject] = failed
            if ruling.outcome in (Outcome.PROVED, Outcome.DISPUTED, Outcome.ERROR):
                break
            failed = len(rows)
        if miss.is_final and ruling.outcome is Outcome.UNKNOWN and self._too_few_rows.pop(subject, -1) >= 0:
            return await self._exchange(miss)  # fewer rows may be proved where many took too long
        return ruling, was_asked

    async def _take_turn(self, miss: _Miss) -> None:
        """Picking rows takes the event loop's time, so suspects go one to a turn of it."""
        if miss.is_suspect:
            async with self._suspects_turn:
                await asyncio.sleep(_SUSPECT_PAUSE if self._ordinary_exchanges else 0)

    def _hear_template(self, miss: _Miss, question: Question, facts: list[Fact], found: Generalisation) -> None:
        try:
            premises, template = [facts[index] for index in found.premises or ()], _template_of(question, found)
            if template is not None and found.stem is not None:
                lemma = Lemma(found.stem, template, premises)
                template = lemma.template_for(miss.check, in_place(found.stem), self.policy.theory)
                # A narrower query may need no probe, and its template would remember one.
                if not any(fact.is_from_probe for fact in premises):
                    self.lemmas.add(lemma)
            self._learn(template and _described(template, miss.check, premises))
        finally:
            self._end(miss)

    def _learn(self, template: Template | None) -> bool:
        if template is None:
            self.counters["generalisations_failed"] += 1
        if template is None or not self.templates.add(template):
            return False
        for listener in self.on_template:
            listener(template)
        return True


def _template_of(question: Question, found: Generalisation) -> Template | None:
    if found.premises is None:
        return None
    premises = [question.facts[index] for index in found.premises]
    rows = [question.values, *[row for _, row in premises]]
    return Template(
        query=question.query,
        premises=tuple([key for key, _ in premises]),
        widths=tuple([len(row) for row in rows]),
        conditions=found.conditions,
        views=found.views,
        grounds=found.grounds,
        witness=witness_of(found.conditions, rows, question.context, question.near_now),
    )


def _described(template: Template, check: Check, premises: Sequence[Fact]) -> Template:
    return replace(template, text=notation.describe(check, premises, template.conditions))


def _note(known: set[int], circumstances: int) -> None:
    if len(known) >= _MAX_CIRCUMSTANCES:
        known.clear()
    known.add(circumstances)
