"""Shadow mode: a guard that forwards at once, and replays statements and replies through a session afterwards.

A connection's statements are checked in the order in which they were sent. Behind one that needs the farm, the later
ones wait with their replies.

By the time of the check the connection has moved on, so it is too late for a probe. A second session, the scout, sees
each statement before the server does. It sends the probes that templates or the policy suggest, without asking a
solver, and their answers are kept for the check.
"""

from __future__ import annotations

import logging
import re
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from time import time_ns
from typing import Any, TypeAlias

from blockaid.config.settings.model import Settings
from blockaid.proxy.gate.admission import Admission
from blockaid.proxy.gate.checker import Checker
from blockaid.proxy.gate.decision import Listener, Role
from blockaid.proxy.gate.request import clock_of
from blockaid.proxy.gate.server_state import ServerState, needs_no_state, read_state
from blockaid.proxy.gate.session import Session, ends_request
from blockaid.proxy.gate.steps import Steps, advance
from blockaid.proxy.log.lines import DecisionLog
from blockaid.proxy.log.listener import SessionLog
from blockaid.proxy.shadow.answers import Answers
from blockaid.proxy.shadow.queue import ShadowQueue
from blockaid.proxy.wire.guard import (
    Action,
    Answer,
    Ask,
    Command,
    Fail,
    Forward,
    Hold,
    Observer,
    Pending,
    Prepared,
    Told,
    Verdict,
)
from blockaid.query.errors import Unsupported
from blockaid.query.text.lexer import Mode, parameter_count, splitter

_logger = logging.getLogger(__name__)
_OVERHEAD = 600  # bytes for each waiting statement, roughly
_START = rb"(?:[\s(]|/\*(?!M?!).*?\*/|(?:\#|--(?=\s))[^\n]*+|(?!))*+"  # see `lexer.repeated` for the last choice
kind_of = re.compile(
    _START + rb"(?:(?P<data>(?:SELECT|INSERT|UPDATE|DELETE|REPLACE|WITH)\b)|(?P<cache>CHECK\s+CACHE\s+READ\b)"
    rb"|(?P<status>SHOW\s+BLOCKAID\s+STATUS[\s;]*\Z)|(?P<context>SET\s+@(?:_|TRACE\b|ROUTE\b))"
    rb"|(?P<ours>SET\s+BLOCKAID\s+@)"
    rb"|(?P<inert>(?:BEGIN|START|COMMIT|ROLLBACK|SAVEPOINT|RELEASE|SHOW|SET\s+AUTOCOMMIT\s*=\s*\w+\s*\Z)\b))?",
    re.IGNORECASE | re.DOTALL,
).match
_may_change_state = re.compile(rb"mode|names|char|zone|auto_is_null|collation|;\s*\S", re.IGNORECASE).search
_OK = Answer()
_Check: TypeAlias = Command | Callable[[], None]  # a command to judge, or something to do in its turn


class _Sent:
    """A command that waits for its check. As an observer it keeps the reply until there is one to pass it to."""

    __slots__ = (
        "answers",
        "check",
        "is_whole",
        "kept",
        "observer",
        "on_end",
        "queue",
        "sent_at",
        "size",
        "state",
        "wants_rows",
    )

    def __init__(self, check: _Check, size: int, state: ServerState, queue: ShadowQueue) -> None:
        self.check: _Check | None = check
        self.size, self.state, self.queue = size, state, queue
        self.sent_at = time_ns()
        self.answers: Answers | None = None
        self.on_end: list[Callable[[], None]] | None = None  # set while its check must wait for the reply to end
        self.is_whole = True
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
        else:
            self.is_whole = False

    def succeeded(self, status: int, insert_id: int, warnings: int) -> None:
        if self.kept is not None:
            self.kept.append(("succeeded", (status, insert_id, warnings)))
        elif self.observer is not None:
            self.observer.succeeded(status, insert_id, warnings)
        self.end()

    def failed(self, code: int) -> None:
        if self.kept is not None:
            self.kept.append(("failed", (code,)))
        elif self.observer is not None:
            self.observer.failed(code)
        self.end()

    def end(self) -> None:
        waiting, self.on_end = self.on_end, None
        for resume in waiting or ():
            resume()

    def hold(self, hold: Hold) -> bool:
        """Show the rows to a session that judges by them. It passes them on itself. Returns whether they all fit."""
        kept, observer = self.kept or [], hold.forward.observer
        rows = [arguments for name, arguments in kept if name == "rows"]
        for arguments in rows:
            assert observer is not None
            observer.rows(*arguments)
        self.kept = [call for call in kept if call[0] != "rows"]
        return self.is_whole and sum([len(packets) for packets, _ in rows]) <= hold.max_bytes

    def settle(self, verdict: Verdict | None) -> None:
        kept, self.kept, self.check = self.kept, None, None
        self.queue.room += self.size
        self.queue.pending -= 1
        if isinstance(verdict, Forward):
            self.observer, self.wants_rows = verdict.observer, verdict.wants_rows
        for name, arguments in kept or ():
            getattr(self, name)(*arguments)


@dataclass
class _ShadowStatement:
    parameter_count: int
    checked: dict[Session, Prepared] = field(default_factory=dict)  # each one's own, once it has understood it


class ShadowGuard:
    enforcing = False

    def __init__(
        self,
        checker: Checker,
        settings: Settings,
        queue: ShadowQueue,
        listeners: Sequence[Listener] = (),
        log: DecisionLog | None = None,
        account: str = "",
        admission: Admission | None = None,
    ) -> None:
        self._sent_at = 0  # of the statement being checked, for which time stands still
        clock = clock_of(settings.clock, lambda: self._sent_at)
        self.session = Session(checker, settings, clock, listeners, admission, Role.SHADOW)
        self._answers = Answers()
        self._scout = Session(checker, settings, clock_of(settings.clock), role=Role.SCOUT) if settings.probes else None
        if log is not None:
            self.session.listeners = [*listeners, SessionLog(self.session, log, account, lambda: self._sent_at)]
        self._queue = queue
        self._waiting: deque[_Sent] = deque()
        # Until the server has been asked, only statements that touch no data are judged, and any state will do.
        self._state = ServerState(checker.policy.schema.database)
        self._knows_state = False
        self._has_requests = False
        self._is_dropping = False
        self._dropped = 0

    # The relay's calls

    def decide(self, command: Command) -> Pending:
        return advance(self._forward(command))

    def close(self) -> None:
        for sent in self._waiting:
            sent.end()
        self._enqueue(self.session.close, 0)

    def _forward(self, command: Command) -> Steps[None]:
        action, sql = command.action, command.sql
        kind = "data" if sql.startswith(b"SELECT ") else (found := kind_of(sql)) and found.lastgroup
        is_text = action is Action.QUERY
        needs_state = kind in ("data", "cache") if is_text else action in (Action.PREPARE, Action.EXECUTE)
        if needs_state and not self._knows_state and not (is_text and needs_no_state(sql)):
            self._state, self._knows_state = (yield from read_state(sql)), True
        if action is Action.PREPARE:
            yield Forward(statement=_ShadowStatement(count_parameters(sql, self._state.sql_mode)))
        if is_text and kind == "status":
            own = {"shadow_pending": len(self._waiting), "shadow_dropped": self._dropped}
            rows = [(name, str(count)) for name, count in (self.session.counters | own).items()]
            yield Answer(("Variable_name", "Value"), rows)
        is_context = is_text and kind in ("context", "ours")
        self._has_requests |= is_context
        if self._is_dropping and (action is Action.RESET or (is_context and ends_request(sql))):
            self._resume(Command(Action.RESET))
        if kind is None or (kind == "context" and _may_change_state(sql)):
            self._knows_state = False
        scouted = yield from self._go_ahead(command)
        # An outline is judged by its rows, so with probes on the check of a data statement waits for them.
        is_data = kind == "data" and action in (Action.QUERY, Action.EXECUTE)
        verdict = self._send(command, is_data and self._scout is not None and not isinstance(scouted, Fail))
        if isinstance(scouted, Fail):
            yield scouted
        if isinstance(scouted, Forward) and scouted.observer is not None:
            verdict = verdict.heard_by(scouted.observer)
        if is_text and kind in ("cache", "ours"):
            if verdict.observer is not None:
                verdict.observer.succeeded(0, 0, 0)
            yield _OK
        yield verdict

    def _go_ahead(self, command: Command) -> Steps[Verdict]:
        scout = self._scout
        if scout is None:
            return _OK
        if scout.checker is not self.session.checker:
            scout.adopt(self.session.checker)
        self._answers = self._answers.as_of(scout.connection, self._state)
        return (yield from _verdict_of(scout, command, self._state, self._answers.ask, None))

    # Queueing

    def _send(self, command: Command, waits_for_reply: bool) -> Forward:
        """After a gap, the rest of the request would be judged on a partial trace, so it is dropped too."""
        if self._is_dropping and not self._has_requests:
            self._resume(self._forget_trace)
        size = sum([len(text) + 100 for _, text in command.parameters], len(command.sql))
        size += self._answers.take_new_bytes()
        if self._is_dropping or size + _OVERHEAD > self._queue.room:
            self._is_dropping = True
            self._dropped += 1
            self._queue.drop()
            return Forward()
        sent = self._enqueue(command, size)
        sent.answers, sent.on_end = self._answers, [] if waits_for_reply else None
        return Forward(sent, True)

    def _forget_trace(self) -> None:
        self.session.connection.follow_unknown(b"")

    def _resume(self, catch_up: _Check) -> None:
        if self._queue.room >= 2 * _OVERHEAD:
            self._is_dropping = False
            self._enqueue(catch_up, 0)

    def _enqueue(self, check: _Check, size: int) -> _Sent:
        queue = self._queue
        sent = _Sent(check, size + _OVERHEAD, self._state, queue)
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
        if sent.on_end is not None:
            sent.on_end.append(partial(self._queue.schedule, self._check_waiting))
            return
        verdict = advance(self._judge(sent))
        if isinstance(verdict, Awaitable):
            self._queue.start(self._await(verdict))
        else:
            self._settle(verdict)

    def _judge(self, sent: _Sent) -> Steps[None]:
        self._sent_at = sent.sent_at
        verdict: Verdict = _OK
        try:
            if isinstance(sent.check, Command):
                recall = (sent.answers or self._answers).recall
                verdict = yield from _verdict_of(self.session, sent.check, sent.state, recall, sent)
            elif sent.check is not None:
                sent.check()
        except Exception:
            _logger.exception("internal error in a shadow check")
        yield verdict

    async def _await(self, verdict: Awaitable[Verdict]) -> None:
        async with self._queue.turns:
            self._settle(await verdict)

    def _settle(self, verdict: Verdict) -> None:
        sent = self._waiting.popleft()
        if self._waiting:
            self._queue.schedule(self._check_waiting)
        sent.settle(verdict)


def count_parameters(sql: bytes, sql_mode: str) -> int:
    """Of a statement that is prepared whether or not we can read it."""
    modes = sql_mode.split(",")
    mode = Mode(ansi_quotes="ANSI_QUOTES" in modes, backslash_escapes="NO_BACKSLASH_ESCAPES" not in modes)
    try:
        return parameter_count(*splitter(mode).split(sql))
    except Unsupported:
        return sql.count(b"?")


def _verdict_of(
    session: Session, command: Command, state: ServerState, answer: Callable[[Ask], Steps[Told]], sent: _Sent | None
) -> Steps[Verdict]:
    """The session prepares on first use, so that each execution of what it cannot read is logged, and only once."""
    if session.connection.state is not state:
        session.connection.state, session.connection.knows_mode = state, False
    statement = command.statement
    if isinstance(statement, _ShadowStatement):
        if session not in statement.checked and command.action is Action.EXECUTE:
            verdict = yield from _verdict_of(session, Command(Action.PREPARE, command.sql), state, answer, sent)
            if not isinstance(verdict, Forward) or verdict.statement is None:
                return verdict
            statement.checked[session] = verdict.statement
        if session not in statement.checked:
            return _OK
        command = Command(
            command.action, command.sql, statement.checked[session], command.parameters, command.opens_cursor
        )
    pending = session.decide(command)
    while True:
        verdict = (yield pending) if isinstance(pending, Awaitable) else pending
        if isinstance(verdict, Hold) and sent is not None:
            pending = verdict.then(sent.hold(verdict))
        elif isinstance(verdict, Ask):
            pending = verdict.then((yield from answer(verdict)))
        else:
            return verdict
