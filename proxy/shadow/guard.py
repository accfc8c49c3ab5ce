"""Shadow mode: a guard that forwards at once, and replays statements and replies through a session afterwards.

A connection's statements are checked in the order in which they were sent. Behind one that needs the farm, the later
ones wait with their replies.
"""

from __future__ import annotations

import logging
import re
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from time import time_ns
from typing import Any, TypeAlias

from blockaid.config.settings.model import Settings
from blockaid.proxy.gate.checker import Checker
from blockaid.proxy.gate.decision import Decision
from blockaid.proxy.gate.request import clock_of
from blockaid.proxy.gate.server_state import PROBE
from blockaid.proxy.log.guard import LoggingGuard
from blockaid.proxy.log.lines import DecisionLog
from blockaid.proxy.shadow.queue import ShadowQueue
from blockaid.proxy.shadow.session import ShadowSession
from blockaid.proxy.wire.guard import Answer, Bound, Forward, Observer, Prepared, Probe, Verdict
from blockaid.query.errors import Unsupported
from blockaid.query.text.lexer import Mode, parameter_count, splitter

_logger = logging.getLogger(__name__)
_OVERHEAD = 600  # bytes for each waiting statement, roughly
_START = rb"(?:[\s(]|/\*(?!M?!).*?\*/|(?:\#|--(?=\s))[^\n]*+|(?!))*+"  # see `lexer.repeated` for the last choice
_kind_of = re.compile(
    _START + rb"(?:(?P<data>(?:SELECT|INSERT|UPDATE|DELETE|REPLACE|WITH)\b)|(?P<cache>CHECK\s+CACHE\s+READ\b)"
    rb"|(?P<status>SHOW\s+BLOCKAID\s+STATUS[\s;]*\Z)|(?P<context>SET\s+@(?:_|TRACE\b))"
    rb"|(?P<ours>SET\s+BLOCKAID\s+@)"
    rb"|(?P<inert>(?:BEGIN|START|COMMIT|ROLLBACK|SAVEPOINT|RELEASE|SHOW|SET\s+AUTOCOMMIT\s*=\s*\w+\s*\Z)\b))?",
    re.IGNORECASE | re.DOTALL,
).match
_ends_request = re.compile(rb"@TRACE\s*:?=\s*NULL", re.IGNORECASE).search
_may_change_state = re.compile(rb"mode|names|char|zone|auto_is_null|collation|;\s*\S", re.IGNORECASE).search
_State: TypeAlias = list[bytes | None]
_Call: TypeAlias = Callable[[Any], Verdict | Awaitable[Verdict] | None]
_OK = Answer()


class _Sent:
    """A command that waits for its check. As an observer it keeps the reply until there is one to pass it to."""

    __slots__ = ("argument", "call", "kept", "observer", "queue", "sent_at", "size", "state", "wants_rows")

    def __init__(self, call: _Call, argument: Any, size: int, state: _State, queue: ShadowQueue) -> None:
        self.call, self.argument, self.size, self.state, self.queue = call, argument, size, state, queue
        self.sent_at = time_ns()
        self.kept: list[tuple[str, tuple[Any, ...]]] | None = []  # None once it is checked
        self.observer: Observer | None = None
        self.wants_rows = False

    def rows(self, packets: bytes, column_types: Sequence[tuple[int, int]] | None) -> None:
        if self.kept is None:
            if self.wants_rows and self.observer is not None:
                self.observer.rows(packets, column_types)
        elif len(packets) <= self.queue.room // 2:  # forgetting rows is sound, and leaves room for statements
            self.queue.room -= len(packets)
            self.size += len(packets)
            self.kept.append(("rows", (packets, column_types)))

    def succeeded(self, status: int, insert_id: int, warnings: int) -> None:
        if self.kept is not None:
            self.kept.append(("succeeded", (status, insert_id, warnings)))
        elif self.observer is not None:
            self.observer.succeeded(status, insert_id, warnings)

    def failed(self, code: int) -> None:
        if self.kept is not None:
            self.kept.append(("failed", (code,)))
        elif self.observer is not None:
            self.observer.failed(code)

    def settle(self, verdict: Verdict | None) -> None:
        kept, self.kept, self.argument = self.kept, None, None
        self.queue.room += self.size
        self.queue.pending -= 1
        if isinstance(verdict, Forward):
            self.observer, self.wants_rows = verdict.observer, verdict.wants_rows
        for name, arguments in kept or ():
            getattr(self, name)(*arguments)


@dataclass
class _Statement:
    sql: bytes
    parameter_count: int
    checked: Prepared | None = None  # the session's own, once it has understood the statement


class ShadowGuard:
    enforcing = False

    def __init__(
        self,
        checker: Checker,
        settings: Settings,
        queue: ShadowQueue,
        listeners: Sequence[Callable[[Decision], None]] = (),
        log: DecisionLog | None = None,
        account: str = "",
    ) -> None:
        self._sent_at = 0  # of the statement being checked, for which time stands still
        self.session = ShadowSession(checker, settings, clock_of(settings.clock, lambda: self._sent_at), listeners)
        self._judge = LoggingGuard(self.session, log, account, lambda: self._sent_at) if log else self.session
        self._query = self._judge.query
        self._queue = queue
        self._waiting: deque[_Sent] = deque()
        # Until the server has been asked, only statements that touch no data are judged, and any state will do.
        schema, text = checker.policy.schema, b"utf8mb4"
        self._state: _State = [b"", text, text, text, schema.time_zone.encode(), b"0", schema.database.encode()]
        self._followed_state: _State | None = None
        self._knows_state = False
        self._has_requests = False
        self._is_dropping = False
        self._dropped = 0

    # The relay's calls

    def query(self, sql: bytes) -> Verdict:
        kind = "data" if sql.startswith(b"SELECT ") else (found := _kind_of(sql)) and found.lastgroup
        if kind == "data" or kind == "cache":
            if not self._knows_state:
                return Probe(PROBE, self._learn_state)
            verdict = self._send(self._query, sql, len(sql))
            return verdict if kind == "data" else _OK
        if kind == "status":
            own = {"shadow_pending": len(self._waiting), "shadow_dropped": self._dropped}
            rows = [(name, str(count)) for name, count in (self.session.counters | own).items()]
            return Answer(("Variable_name", "Value"), rows)
        if kind == "context" or kind == "ours":
            self._has_requests = True
            if self._is_dropping and _ends_request(sql):
                self._resume(lambda _: self._judge.reset())
        if kind is None or (kind == "context" and _may_change_state(sql)):
            self._knows_state = False
        verdict = self._send(self._query, sql, len(sql))
        return _OK if kind == "ours" else verdict

    def prepare(self, sql: bytes) -> Verdict:
        if not self._knows_state:
            return Probe(PROBE, self._learn_state)
        try:
            count = parameter_count(*splitter(self._mode()).split(sql))
        except Unsupported:
            count = sql.count(b"?")
        return Forward(statement=_Statement(sql, count))

    def execute(self, statement: Prepared, parameters: Sequence[Bound]) -> Verdict:
        assert isinstance(statement, _Statement)
        if not self._knows_state:
            return Probe(PROBE, self._learn_state)
        found = _kind_of(statement.sql)
        self._knows_state = bool(found and found.lastgroup in ("data", "inert"))
        size = sum([len(text) + 100 for _, text in parameters])
        return self._send(partial(self._execute, statement), parameters, size)

    def fetch(self, statement: Prepared) -> Verdict:
        assert isinstance(statement, _Statement)
        return self._send(lambda _: self._judge.fetch(statement.checked) if statement.checked else None, None, 0)

    def use(self, database: bytes) -> Verdict:
        self._knows_state = False
        return self._send(self._judge.use, database, len(database))

    def unsupported(self, what: str) -> Verdict:
        return self._send(self._judge.unsupported, what, 0)

    def reset(self) -> None:
        self._knows_state = False
        if self._is_dropping:
            self._resume(lambda _: self._judge.reset())
        else:
            self._send(lambda _: self._judge.reset(), None, 0)

    def close(self) -> None:
        self._enqueue(lambda _: self._judge.close(), None, 0)

    def adopt(self, checker: Checker) -> None:
        self._judge.adopt(checker)

    def _learn_state(self, fields: _State) -> None:
        self._state, self._knows_state = fields, True

    def _mode(self) -> Mode:
        modes = (self._state[0] or b"").split(b",")
        return Mode(ansi_quotes=b"ANSI_QUOTES" in modes, backslash_escapes=b"NO_BACKSLASH_ESCAPES" not in modes)

    # Queueing

    def _send(self, call: _Call, argument: Any, size: int) -> Forward:
        """After a gap, the rest of the request would be judged on a partial trace, so it is dropped too."""
        if self._is_dropping and not self._has_requests:
            self._resume(lambda _: self.session.forget_trace())
        if self._is_dropping or size + _OVERHEAD > self._queue.room:
            self._is_dropping = True
            self._dropped += 1
            self._queue.drop()
            return Forward()
        return Forward(self._enqueue(call, argument, size), True)

    def _resume(self, catch_up: _Call) -> None:
        if self._queue.room >= 2 * _OVERHEAD:
            self._is_dropping = False
            self._enqueue(catch_up, None, 0)

    def _enqueue(self, call: _Call, argument: Any, size: int) -> _Sent:
        queue = self._queue
        sent = _Sent(call, argument, size + _OVERHEAD, self._state, queue)
        queue.room -= sent.size
        queue.pending += 1
        if not self._waiting:
            self._queue.schedule(self._check_waiting)
        self._waiting.append(sent)
        return sent

    # Checking

    def _check_waiting(self) -> None:
        """Checks the first. Settling it schedules the next."""
        sent = self._waiting[0]
        self._sent_at = sent.sent_at
        try:
            if sent.state is not self._followed_state:
                self._followed_state = sent.state
                self.session.follow_state(sent.state)
            verdict = sent.call(sent.argument)
            if isinstance(verdict, Probe):
                self.session.follow_state(sent.state)
                verdict = sent.call(sent.argument)
        except Exception:
            _logger.exception("internal error in a shadow check")
            verdict = None
        if isinstance(verdict, Forward) or not isinstance(verdict, Awaitable):
            self._settle(verdict)
        else:
            self._queue.start(self._await(verdict))

    async def _await(self, verdict: Awaitable[Verdict]) -> None:
        async with self._queue.turns:
            self._settle(await verdict)

    def _settle(self, verdict: Verdict | None) -> None:
        sent = self._waiting.popleft()
        if self._waiting:
            self._queue.schedule(self._check_waiting)
        sent.settle(verdict)

    def _execute(self, statement: _Statement, parameters: Sequence[Bound]) -> Verdict | Awaitable[Verdict]:
        """The session prepares on first use, so that each execution of what it cannot read is logged, and only once."""
        if statement.checked is None:
            verdict = self._judge.prepare(statement.sql)
            if not isinstance(verdict, Forward) or verdict.statement is None:
                return verdict
            statement.checked = verdict.statement
        return self._judge.execute(statement.checked, parameters)
