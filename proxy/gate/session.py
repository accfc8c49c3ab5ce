"""One connection's state, and the gate that each of its statements must pass. Any doubt or error is a refusal."""

from __future__ import annotations

import logging
import re
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Final

from blockaid.cache.core.matcher import Window
from blockaid.config.settings.model import Settings
from blockaid.proxy.gate.admission import Admission
from blockaid.proxy.gate.checker import Checker, Outcome
from blockaid.proxy.gate.decision import Decision, new_id
from blockaid.proxy.gate.replies import Outcomes, Recorder, Transaction
from blockaid.proxy.gate.request import Request, literal_text
from blockaid.proxy.gate.server_state import PROBE, needs_no_state, read_state
from blockaid.proxy.gate.shapes import Shape
from blockaid.proxy.wire.guard import Answer, Bound, Forward, Prepared, Probe, Refuse, Verdict
from blockaid.query.errors import Code, Unsupported
from blockaid.query.logic.values import decode_text
from blockaid.query.plan.cache_keys import POLICY_MODE, bind_key
from blockaid.query.plan.records import Plan
from blockaid.query.text.controls import Control, SetContext
from blockaid.query.text.layouts import layouts
from blockaid.query.text.lexer import Kind, Literal, Mode, bind, parameter_count, readable, splitter

_logger = logging.getLogger(__name__)
IS_COMPILED = not __file__.endswith(".py")  # and with it, the rest of the hit path
COUNTERS = ("fast_accepts", "cache_hits", "cache_misses", "cache_waits", "blocked")
_BARE_CACHE_READ = re.compile(rb"\s*CHECK\s+CACHE\s+READ\s+(?![xX]?')(.*\S)", re.IGNORECASE | re.DOTALL).match
_CACHE_READ_STARTS: Final = frozenset({b"C", b"c", b" ", b"\t", b"\r", b"\n"})
_ends_request = re.compile(rb"""@[`'"]?TRACE[`'"]?\s*:?=\s*(?:NULL\b|\?|\0)""", re.IGNORECASE).search
_FORWARD, _OK = Forward(), Answer()
_Query = tuple[Shape, Sequence[Literal]]
_Text = tuple[bytes, Sequence[Literal]]  # a statement's shape and literals


@dataclass
class PreparedStatement:
    shape: bytes
    literals: Sequence[Literal]
    mode: Mode
    parameter_count: int
    executed_in: Request | None = None


class Session:
    """A `Guard` that enforces the policy."""

    enforcing = True

    def __init__(
        self,
        checker: Checker,
        settings: Settings,
        clock: Callable[[], Window],
        listeners: Sequence[Callable[[Decision], None]] = (),
        admission: Admission | None = None,
    ) -> None:
        self.checker = checker
        self.admission = admission or Admission(settings, checker.counters)
        self.on_miss: Sequence[Callable[[float], None]] = ()
        self.on_close: Callable[[Session], None] | None = None
        self.counters = dict.fromkeys(COUNTERS, 0)
        self.request = Request(clock, settings.limits.trace_bytes)
        self._settings, self._listeners = settings, listeners
        self._transaction = Transaction(self.request.trace)
        self._mode = Mode()
        self._layouts = layouts(self._mode)
        self._time_zone = ""
        self._knows_state = False
        self._state_problem = ""  # why the state that was read back is one that we cannot work in
        self._warnings_are_tainted = False

    @property
    def mode(self) -> Mode:
        return self._mode

    def listen(self, listener: Callable[[Decision], None]) -> None:
        """Add a listener for this session alone."""
        self._listeners = (*self._listeners, listener)

    # The relay's calls

    def query(self, sql: bytes) -> Verdict | Awaitable[Verdict]:
        text = b""
        try:
            if not self._knows_state and not needs_no_state(sql):
                return self._probe()
            if sql[:1] in _CACHE_READ_STARTS and (found := _BARE_CACHE_READ(sql)):
                text = b"CHECK CACHE READ \0s "
                return self._cache_read(found[1], text)
            if len(sql) > self.admission.quick_bytes:
                return self._with_care(partial(self._split_long, sql), len(sql), sql)
            text, literals = self._layouts.split(sql)
            return self._statement(text, literals, len(sql))
        except Exception as problem:
            return self._fail(problem, text, sql)

    def prepare(self, sql: bytes) -> Verdict | Awaitable[Verdict]:
        """Preparing shows nothing but the schema. Each execution is checked, with its values."""
        text = b""
        try:
            if not self._knows_state:
                return self._probe()
            if len(sql) > self.admission.quick_bytes and self.enforcing:
                return self._prepare_with_care(sql)
            text, literals = self._layouts.split(sql)
            return self._try_out(text, literals)
        except Exception as problem:
            return self._fail(problem, text, sql)

    def _try_out(self, text: bytes, literals: Sequence[Literal]) -> Verdict:
        statement = PreparedStatement(text, literals, self._mode, parameter_count(text, literals))
        trial, trial_literals = bind(text, literals, [("int", b"2")] * statement.parameter_count)
        if isinstance(shape := self.checker.shapes.get(trial, self._mode), Shape):
            shape.plan(trial_literals)
        return Forward(statement=statement)

    def execute(self, statement: Prepared, parameters: Sequence[Bound]) -> Verdict | Awaitable[Verdict]:
        assert isinstance(statement, PreparedStatement)
        try:
            if not self._knows_state:
                return self._probe()
            if statement.mode != self._mode:
                raise Unsupported("a statement prepared under another sql_mode, character set or database")
            statement.executed_in = self.request
            size = sum([len(text) + 40 for _, text in parameters], len(statement.shape))
            if size > self.admission.quick_bytes:
                return self._with_care(partial(self._bind_long, statement, parameters), size)
            text, literals = bind(statement.shape, statement.literals, parameters)
            return self._statement(text, literals, size)
        except Exception as problem:
            return self._fail(problem, statement.shape)

    def fetch(self, statement: Prepared) -> Verdict:
        assert isinstance(statement, PreparedStatement)
        if statement.executed_in is not self.request:
            return self._fail(Unsupported("fetching from a cursor that an earlier request opened"), statement.shape)
        return _FORWARD

    def use(self, database: bytes) -> Verdict:
        try:
            return self._control(Control("use", database.decode(errors="replace")), (), b"USE")
        except Exception as problem:
            return self._fail(problem, b"USE")

    def unsupported(self, what: str) -> Verdict:
        return self._fail(Unsupported(what), b"")

    def reset(self) -> None:
        self._end_request()
        self._forget_state()

    def close(self) -> None:
        self._end_request()
        if self.on_close is not None:
            self.on_close(self)

    def drop_trace(self) -> None:
        """Forget the rows seen so far, and those on their way."""
        self._transaction.epoch += 1
        self.request.trace.rewind(0)

    def adopt(self, checker: Checker) -> None:
        """Go on under a reloaded policy. The trace is about the data, so it stays unless the schema has changed."""
        if checker.policy.schema != self.checker.policy.schema:
            self.drop_trace()
            self._forget_state()
        self.checker = checker
        self.request.read_context(checker.policy)

    # The server's state

    def _probe(self) -> Verdict:
        if self._state_problem:
            raise Unsupported(self._state_problem)
        return Probe(PROBE, self.learn_state)

    def learn_state(self, fields: list[bytes | None]) -> None:
        try:
            self._mode, zone = read_state(fields, self.checker.policy.schema, self._settings.clock.time_zone)
        except Unsupported as problem:
            self._state_problem = str(problem)
            return
        if self._time_zone not in ("", zone):  # TIMESTAMP values read differently now
            self.drop_trace()
        self._layouts, self._time_zone, self._knows_state = layouts(self._mode), zone, True

    def _forget_state(self) -> None:
        self._knows_state, self._state_problem = False, ""

    # Statements that are long, or that come while the schema is in doubt

    def _split_long(self, sql: bytes) -> _Text:
        return self.admission.within_limits(*splitter(self._mode).split(sql, self.admission.check_size))

    def _bind_long(self, statement: PreparedStatement, parameters: Sequence[Bound]) -> _Text:
        return self.admission.within_limits(*bind(statement.shape, statement.literals, parameters))

    async def _prepare_with_care(self, sql: bytes) -> Verdict:
        text = b""
        try:
            text, literals = await self.admission.read(len(sql), partial(self._split_long, sql))
            return await self.admission.read(len(sql), partial(self._try_out, text, literals))
        except Exception as problem:
            return self._fail(problem, text, sql)

    async def _with_care(self, read: Callable[[], _Text], size: int, sql: bytes = b"") -> Verdict:
        text, admission, looked_up = b"", self.admission, None
        try:
            text, literals = await admission.read(size, read)
            checker: Checker | None = None
            while checker is not self.checker:
                checker = self.checker
                shape = await admission.read(size, partial(checker.shapes.get, text, self._mode))
                if isinstance(shape, Shape):
                    await admission.settled([text])
                    if checker is self.checker:
                        looked_up = await admission.read(size, partial(checker.lookup, shape, literals, self.request))
                        await admission.settled([text])
            verdict = self._statement(text, literals, size, shape, looked_up)
            return await verdict if isinstance(verdict, Awaitable) else verdict
        except Exception as problem:
            return self._fail(problem, text, sql)

    # Statements

    def _statement(
        self,
        text: bytes,
        literals: Sequence[Literal],
        size: int,
        shape: Shape | Control | SetContext | None = None,
        looked_up: tuple[Plan, Sequence[str] | None] | None = None,
    ) -> Verdict | Awaitable[Verdict]:
        if shape is None:
            shape = self.checker.shapes.get(text, self._mode)
        if isinstance(shape, Shape):
            plan, views = looked_up or self.checker.lookup(shape, literals, self.request)
            if views is None:
                return self._solve(shape, literals, text, size)
            if plan.checks or plan.is_read:
                self.counters["cache_hits" if plan.checks else "fast_accepts"] += 1
            if self._listeners:
                self._report("allow", "cache" if plan.checks else "fast accept" if views else "gate", "", views, text)
            return self._forward(plan, literals, size)
        if isinstance(shape, SetContext):
            return self._set_context(shape, literals)
        if shape.action == "cache read":
            return self._cache_read(literal_text(shape.name, literals[0], self._mode), text)
        return self._control(shape, literals, text)

    def _forward(self, plan: Plan, literals: Sequence[Literal], size: int) -> Forward:
        transaction = self._transaction
        if plan.taints_warnings is not None:
            self._warnings_are_tainted = plan.taints_warnings
        if plan.effect is not None:
            self.request.trace.forget(plan.effect, literals)
            transaction.note_write()
        if plan.facts:
            return Forward(Recorder(transaction, plan.facts, literals, not plan.is_read, size), plan.wants_rows)
        return _FORWARD if transaction.uncommitted_since is None else Forward(Outcomes(transaction))

    def _solve(self, shape: Shape, literals: Sequence[Literal], text: bytes, size: int) -> Awaitable[Verdict]:
        """Apart from `_statement`, where the closure would cost every hit."""
        return self._miss([(shape, literals)], text, lambda plans: self._forward(plans[0], literals, size))

    async def _miss(self, queries: Sequence[_Query], text: bytes, allow: Callable[[list[Plan]], Verdict]) -> Verdict:
        started, request = time.perf_counter(), self.request
        try:
            checker: Checker | None = None
            while checker is not self.checker:  # a proof under a policy that has since been replaced counts for nothing
                checker, outcome, plans = self.checker, Outcome(), []
                for stale, literals in queries:
                    shape = checker.shapes.renew(stale)
                    plan, views = checker.lookup(shape, literals, request)
                    plans.append(plan)
                    if views is not None:
                        outcome.views.update(dict.fromkeys(views))
                    elif outcome.is_allowed:
                        await checker.solve(shape, plan, literals, request, outcome)
                await self.admission.settled([shape.text for shape, _ in queries])
            self.counters["cache_misses"] += outcome.rulings > 0
            self.counters["cache_waits"] += outcome.has_waited
            self.counters["cache_hits"] += outcome.is_allowed and not outcome.rulings
            seconds = time.perf_counter() - started
            for listener in self.on_miss:
                listener(seconds)
            if not outcome.is_allowed:
                return self._block(outcome.decided_by, outcome.reason, text, seconds, lambda: allow(plans))
            self._report("allow", outcome.decided_by, "", tuple(outcome.views), text, seconds)
            return allow(plans)
        except Exception as problem:
            return self._fail(problem, text)

    def _cache_read(self, key: bytes, text: bytes) -> Verdict | Awaitable[Verdict]:
        """A key that several patterns match must pass the queries of all."""
        name = decode_text(key, self._mode.charset) or ""
        matches = [
            (entry, found) for entry in self.checker.policy.cache_keys if (found := entry.pattern.fullmatch(name))
        ]
        if not matches or not name:
            raise Unsupported("a cache key that no pattern in cache.txt matches")
        queries: list[_Query] = []
        for shape_text, literals in (bind_key(query, found) for entry, found in matches for query in entry.queries):
            shape = self.checker.shapes.get(shape_text, POLICY_MODE, for_cache_key=True)
            assert isinstance(shape, Shape)
            queries.append((shape, literals))
        looked_up = [self.checker.lookup(shape, literals, self.request) for shape, literals in queries]
        if self.admission.problem or any(views is None for _, views in looked_up):
            return self._miss(queries, text, lambda _: _OK)
        is_cached = any(plan.checks for plan, _ in looked_up)
        self.counters["cache_hits" if is_cached else "fast_accepts"] += 1
        every_view = [view for _, views in looked_up for view in views or ()]
        self._report("allow", "cache" if is_cached else "fast accept", "", every_view, text)
        return _OK

    def _set_context(self, statement: SetContext, literals: Sequence[Literal]) -> Verdict:
        assignments = statement.assignments
        for position in reversed(range(len(assignments))):
            if assignments[position].name == "TRACE" and assignments[position].kind == Kind.NULL:
                # Even if the rest is refused, the last request's context must not live on.
                self._end_request()
                assignments = assignments[position + 1 :]
                break
        if assignments:
            self.request.assign(assignments, literals, self._mode, self.checker.policy, strict=self.enforcing)
        return _OK

    def _end_request(self) -> None:
        self.checker.counters["trace_limit"] += self.request.trace.evictions
        self.request = Request(self.request.clock, self._settings.limits.trace_bytes)
        self._transaction.follow(self.request.trace)

    def _control(self, control: Control, literals: Sequence[Literal], text: bytes) -> Verdict:
        action, schema = control.action, self.checker.policy.schema
        if action == "status":
            return Answer(("Variable_name", "Value"), [(name, str(count)) for name, count in self.counters.items()])
        for slot, kind, allowed, what in control.restricted:
            if literal_text(kind, literals[slot], self._mode).decode("latin1").lower() not in allowed:
                raise Unsupported(what)
        if action == "warnings" and self._warnings_are_tainted:
            raise Unsupported("SHOW WARNINGS after a statement whose warnings may quote hidden rows")
        if action == "use" and schema.fold(control.name) != schema.fold(schema.database):
            raise Unsupported(f"using a database other than {schema.database}")
        if action in ("use", "set mode"):
            self._forget_state()
        elif action in ("rollback", "rollback to"):
            self._transaction.roll_back(control.name if action == "rollback to" else "")
        if self._listeners:
            self._report("allow", "gate", "", (), text)
        return Forward(Outcomes(self._transaction, control))

    # Decisions

    def _report(
        self, verdict: str, decided_by: str, reason: str, views: Sequence[str], text: bytes, seconds: float = 0.0
    ) -> Decision:
        decision = Decision(new_id(), verdict, decided_by, reason, tuple(dict.fromkeys(views)), text, seconds)
        for listener in self._listeners:
            listener(decision)
        return decision

    def _fail(self, problem: Exception, text: bytes, sql: bytes = b"") -> Verdict:
        """`sql` stands in for a statement that has no shape, as it could not be split."""
        # The next user must not inherit this context, and a false alarm only refuses more. Shadow mode keeps the
        # undeclared parameters that it complains of, for drafting a policy.
        if self.enforcing and _ends_request(text or sql):
            self._end_request()
        if isinstance(problem, Unsupported):
            self.checker.counters["nesting_limit"] += problem.code is Code.TOO_DEEP
            return self._block("gate", f"unsupported: {problem}", text)
        _logger.error("internal error on %s", readable(text)[:2000], exc_info=problem)
        return self._block("gate", "an internal error, which the proxy has logged", text)

    def _block(
        self,
        decided_by: str,
        reason: str,
        text: bytes,
        seconds: float = 0.0,
        anyway: Callable[[], Verdict] | None = None,
    ) -> Verdict:
        """`anyway` gives the verdict that would have carried the statement out, if it was understood."""
        self.counters["blocked"] += 1
        decision = self._report("block", decided_by, reason, (), text, seconds)
        _logger.warning("refused (decision %s): %s: %s", decision.id, reason, readable(text)[:2000])
        return Refuse(f"blockaid: {reason[:400]} (decision {decision.id})")
