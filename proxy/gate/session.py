"""The gate: the one way by which a client's command reaches the server.

`_pass` takes each statement through four stages, whether it is text, prepared, long or a cache key:

    read      cut its literals out, under the session's mode
    plan      find what must be visible, once for each shape
    decide    from the cache, or else by an `Inquiry`
    conclude  tell the listeners, and refuse it or forward it

Any doubt or error is a refusal.
"""

from __future__ import annotations

import logging
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Final, TypeAlias

from blockaid.cache.core.matcher import Window
from blockaid.config.settings.model import Settings
from blockaid.proxy.gate.admission import LONG_BYTES, Admission
from blockaid.proxy.gate.checker import Checker
from blockaid.proxy.gate.connection import Connection
from blockaid.proxy.gate.decision import Decider, Decision, Finding, Listener, Role, new_id
from blockaid.proxy.gate.held_rows import HeldRows
from blockaid.proxy.gate.inquiry import Inquiry
from blockaid.proxy.gate.replies import IN_TRANSACTION
from blockaid.proxy.gate.request import Request, literal_text
from blockaid.proxy.gate.server_state import needs_no_state
from blockaid.proxy.gate.shapes import Origin, Recognised, Shape
from blockaid.proxy.gate.steps import Steps, advance, computed
from blockaid.proxy.wire.guard import Action, Answer, Ask, Command, Fail, Forward, Pending, Refuse, Told, Verdict
from blockaid.query.errors import LIMITS, Unsupported
from blockaid.query.plan.cache_keys import POLICY_MODE, queries_of_key
from blockaid.query.plan.records import Plan
from blockaid.query.text.batches import MIN_ROWS, split_batch
from blockaid.query.text.controls import Control, ControlKind, SetContext
from blockaid.query.text.lexer import Literal, Mode, bind, parameter_count, quote_cache_key, readable, splitter
from blockaid.query.text.lists import MIN_ITEMS, fold_lists

_logger = logging.getLogger(__name__)
IS_COMPILED = not __file__.endswith(".py")  # and with it, the rest of the hit path
COUNTERS: Final = ("fast_accepts", "cache_hits", "cache_misses", "cache_waits", "blocked", "probes")
ends_request: Final = re.compile(rb"""@[`'"]?TRACE[`'"]?\s*:?=\s*(?:NULL\b|\?|\0)""", re.IGNORECASE).search
_SHORTEST_BATCH: Final = 4 * MIN_ROWS
_OK: Final = Answer()
_Text: TypeAlias = tuple[bytes, Sequence[Literal]]  # a statement's shape and literals


@dataclass
class PreparedStatement:
    shape: bytes
    literals: Sequence[Literal]
    mode: Mode
    database: str  # the server runs it in the one that was current when it was prepared
    parameter_count: int
    executed_in: Request | None = None


class Session:
    """One connection's gate, and the relay's `Guard`. Nothing in `_pass` runs on after it has yielded a verdict."""

    def __init__(
        self,
        checker: Checker,
        settings: Settings,
        clock: Callable[[], Window],
        listeners: Sequence[Listener] = (),
        admission: Admission | None = None,
        role: Role = Role.ENFORCER,
    ) -> None:
        self.checker, self.listeners, self.enforcing = checker, listeners, role is Role.ENFORCER
        self.connection = Connection(settings, clock, checker.counters)
        self.counters = dict.fromkeys(COUNTERS, 0)
        self.tells_plans = False  # whether even a hit's decision must say what was `tried`
        self.on_miss: Sequence[Callable[[float], None]] = ()
        self.on_close: Callable[[Session], None] | None = None
        self._admission = admission or Admission(settings)
        self._limits, self._role = settings.limits, role
        # A suite's database was compared as the statement was sent, and may be gone by the time of a shadow check.
        self._compares_sibling = self.enforcing or settings.mode != "test"
        self._logs_refusals = self.enforcing or (role is Role.SHADOW and settings.log is None)

    def decide(self, command: Command) -> Pending:
        return advance(self._pass(command))

    def close(self) -> None:
        self.connection.end_request()
        if self.on_close is not None:
            self.on_close(self)

    def adopt(self, checker: Checker) -> None:
        """Go on under a reloaded policy."""
        self.connection.adopt(checker.policy, checker.tables_changed_since(self.checker.policy.schema))
        self.checker = checker

    def _pass(self, command: Command) -> Steps[None]:
        connection, action = self.connection, command.action
        text, started = b"", time.perf_counter() if self.listeners else 0.0
        try:
            if action is not Action.QUERY and action is not Action.EXECUTE and action is not Action.PREPARE:
                yield self._without_statement(Decision(command, b"USE" if action is Action.USE else b"", started))
            if not connection.knows_mode and not (action is Action.QUERY and needs_no_state(command.sql)):
                yield from connection.learn_mode(self.checker.policy, command.sql)

            size = _size(command)
            if isinstance(command.statement, PreparedStatement):
                command.statement.executed_in = connection.request
            if size <= self._admission.short_bytes:
                text, literals = self._read(command, is_short=True)
            else:
                text, literals = yield from computed(partial(self._read, command, False), size > LONG_BYTES)
            if len(literals) >= MIN_ITEMS:
                text, literals = fold_lists(text, literals)

            mode = connection.mode_of(text)
            shape = self.checker.shapes.recent(text, mode)
            is_routine = size <= LONG_BYTES and not self.tells_plans and not self._admission.doubts(connection.sibling)
            if isinstance(shape, Shape) and action is not Action.PREPARE and is_routine:
                views: list[str] | None = [] if self.listeners else None
                plan = self.checker.lookup(shape, literals, connection.request, views)
                if plan is not None:
                    self._count_hit(bool(plan.checks), plan.is_read)
                    if views is None:
                        yield connection.forward(plan, literals, size)
                    else:
                        decision = Decision(command, text, started)
                        decision.note_answer(plan, views)
                        yield self._conclude(decision, partial(connection.forward, plan, literals, size))

            decision = Decision(command, text, started)
            if action is Action.PREPARE:
                yield (yield from self._prepare(text, literals))
            if shape is None:
                shape = yield from self.checker.shapes.get(text, mode)
            yield (yield from self._statement(decision, shape, literals, size))
        except Exception as problem:
            yield self._fail(Decision(command, text, started), problem)

    # Read

    def _read(self, command: Command, is_short: bool) -> _Text:
        statement, admission = command.statement, self._admission
        if isinstance(statement, PreparedStatement):
            if statement.mode != self.connection.mode or statement.database != self.connection.database:
                raise Unsupported("a statement prepared under another sql_mode, character set or database")
            text, literals = bind(statement.shape, statement.literals, command.parameters)
        elif (
            len(command.sql) > _SHORTEST_BATCH
            and command.action is Action.QUERY
            and (batch := split_batch(command.sql, self.connection.mode, admission.check_size))
        ):
            text, literals = batch
        elif is_short:
            return self.connection.layouts.split(quote_cache_key(command.sql))
        else:
            text, literals = splitter(self.connection.mode).split(quote_cache_key(command.sql), admission.check_size)
        return (text, literals) if is_short else admission.within_limits(text, literals)

    # Plan and decide

    def _prepare(self, text: bytes, literals: Sequence[Literal]) -> Steps[Verdict]:
        """Preparing shows nothing but the schema. Each execution is checked, with its values."""
        connection = self.connection
        statement = PreparedStatement(
            text, literals, connection.mode, connection.database, parameter_count(text, literals)
        )
        sample, sample_literals = bind(text, literals, [("int", b"2")] * statement.parameter_count)
        shape = yield from self.checker.shapes.get(sample, connection.mode_of(sample))
        if isinstance(shape, Shape):  # so that what we cannot read is refused now, as a syntax error would be
            yield from shape.fit(sample_literals)
        return Forward(statement=statement)

    def _statement(
        self, decision: Decision, shape: Recognised, literals: Sequence[Literal], size: int
    ) -> Steps[Verdict]:
        connection = self.connection
        if isinstance(shape, SetContext):
            connection.set_context(shape, literals, self.checker.policy, is_strict=self.enforcing)
            return _OK
        if isinstance(shape, Shape):
            held = yield from self._inquire(decision, lambda: [(shape.text, literals)], shape)
            verdict = self._conclude(decision, partial(connection.forward, decision.tried[0].plan, literals, size))
            if held is not None and isinstance(verdict, Forward) and verdict.observer and verdict.wants_rows:
                held.show_to(verdict.observer)
            # After a held result, the last statement that the server ran was a probe.
            connection.warnings_may_quote_rows |= held is not None and bool(decision.probes)
            return verdict
        if shape.kind is ControlKind.CACHE_READ:
            key = literal_text(shape.name, literals[0], connection.mode)
            yield from self._inquire(decision, lambda: queries_of_key(self.checker.policy, key, connection.mode), None)
            return self._conclude(decision, lambda: _OK)
        if shape.kind is ControlKind.STATUS:
            return Answer(("Variable_name", "Value"), [(name, str(count)) for name, count in self.counters.items()])
        forward = connection.control(shape, literals, self.checker.policy.schema)
        if shape.statements and self.enforcing:
            for statement in shape.statements:
                told: Told = yield Ask(statement)
                if told.error:
                    return Fail(told.error)
            if forward.observer is not None:
                forward.observer.succeeded(IN_TRANSACTION, 0, 0)
            return self._conclude(decision, lambda: Answer(statements=len(shape.statements)))
        return self._conclude(decision, lambda: forward)

    def _inquire(
        self, decision: Decision, queries: Callable[[], Sequence[_Text]], known: Shape | None
    ) -> Steps[HeldRows | None]:
        """Decide the client's statement, whose shape is `known`, or else the queries of a cache key.

        Returns the statement's rows if it had to be run first.
        """
        mode, origin = (known.mode, Origin.CLIENT) if known else (POLICY_MODE, Origin.POLICY)
        while True:
            checker, plans, texts = self.checker, list[Plan](), queries()
            inquiry = Inquiry(checker, self.connection, decision, self._limits, self._role)
            yield from self._await_schema(texts)
            for text, literals in texts:
                is_current = known is not None and known.policy is checker.policy
                shape = known if is_current else (yield from checker.shapes.get(text, mode, origin))
                assert isinstance(shape, Shape)
                if decision.verdict is Finding.ALLOW and checker is self.checker:
                    plans.append((yield from inquiry.decide(shape, literals)).plan)
            yield from self._await_schema(texts)
            if checker is self.checker:
                self._count(decision, plans)
                return inquiry.held
            # A proof or a probe under a policy that has since been replaced counts for nothing.
            self.connection.request.trace.forget_probes()
            if inquiry.held is not None:
                raise Unsupported("a result that was held back while the policy changed; retry")
            decision.start_again()

    def _await_schema(self, texts: Sequence[_Text]) -> Steps[None]:
        sibling = self.connection.sibling if self._compares_sibling else ""
        if self._role is not Role.SCOUT and self._admission.doubts(sibling):  # a scout only chooses probes
            yield self._admission.settled([text for text, _ in texts], sibling)

    def _count(self, decision: Decision, plans: list[Plan]) -> None:
        self.counters["cache_misses"] += decision.rulings > 0
        self.counters["cache_waits"] += decision.has_waited
        if decision.verdict is Finding.ALLOW and not decision.rulings:
            self._count_hit(any(plan.checks for plan in plans), all(plan.is_read for plan in plans))
        for listener in self.on_miss if decision.rulings or decision.has_waited else ():
            listener(decision.seconds)
        if decision.probes and self._role is not Role.SCOUT:
            self.counters["probes"] += len(decision.probes)
            self.checker.counters["probed_statements"] += decision.needed_probe
            for sent in decision.probes:
                answer = "failed" if sent.rows is None else "rows" if sent.rows else "empty"
                self.checker.counters[f"probes_{answer}"] += 1

    def _count_hit(self, had_checks: bool, is_read: bool) -> None:
        if had_checks or is_read:
            self.counters["cache_hits" if had_checks else "fast_accepts"] += 1

    def _without_statement(self, decision: Decision) -> Verdict:
        command, connection = decision.command, self.connection
        if command.action is Action.RESET:
            connection.end_request()
            connection.forget_state()
            return Forward()
        if command.action is Action.USE:
            use = Control(ControlKind.USE, command.sql[5:-1].replace(b"``", b"`").decode(errors="replace"))
            verdict = connection.control(use, (), self.checker.policy.schema)
            return self._conclude(decision, lambda: verdict)
        if isinstance(command.statement, PreparedStatement) and command.action is Action.FETCH:
            if command.statement.executed_in is not connection.request:
                raise Unsupported("fetching from a cursor that an earlier request opened")
            return Forward()
        if command.action is Action.MISFIT:
            self._admission.schema_is_stale.set()
            self._admission.siblings.forget(connection.database)
            raise Unsupported("a result with other columns than the schema has, which is being read again; retry")
        raise Unsupported(command.problem)

    # Conclude

    def _fail(self, decision: Decision, problem: Exception) -> Verdict:
        # The next user must not inherit this context, and a false alarm only refuses more. Shadow mode keeps the
        # undeclared parameters that it complains of, for drafting a policy.
        if self.enforcing and ends_request(decision.shape or decision.command.sql):
            self.connection.end_request()
        if isinstance(problem, Unsupported):
            self.checker.counters[problem.code] += problem.code in LIMITS
            decision.block(f"unsupported: {problem}", Decider.GATE, problem.code)
        else:
            _logger.error("internal error on %s", readable(decision.shape)[:2000], exc_info=problem)
            decision.block("an internal error, which the proxy has logged")
        return self._conclude(decision, partial(self.connection.follow_unknown, decision.shape))

    def _conclude(self, decision: Decision, carry_out: Callable[[], Verdict]) -> Verdict:
        """`carry_out` keeps the trace in step with a statement that goes ahead."""
        decision.id = new_id()
        observers = [listener(decision) for listener in self.listeners]
        if decision.verdict is Finding.BLOCK:
            self.counters["blocked"] += 1
            if self._logs_refusals:
                outcome, shape = "refused" if self.enforcing else "would refuse", readable(decision.shape)[:2000]
                _logger.warning("%s (decision %s): %s: %s", outcome, decision.id, decision.reason, shape)
        if decision.verdict is not Finding.ALLOW and self.enforcing:
            verdict: Verdict = Refuse(f"blockaid: {decision.reason[:400]} (decision {decision.id})")
        else:
            verdict = carry_out()
        for observer in observers:
            if observer is not None and isinstance(verdict, Forward):
                verdict = verdict.heard_by(observer)
            elif observer is not None:
                observer.succeeded(0, 0, 0)  # there is no reply to wait for
        return verdict


def _size(command: Command) -> int:
    size = len(command.sql)
    for _, text in command.parameters:
        size += len(text) + 40
    return size
