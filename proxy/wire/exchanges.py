"""Carrying out the guard's verdict on a command, and following the server's reply to its end.

Only `_send` starts an exchange with the server, and none starts while `busy`. There is no I/O here.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Final, Protocol, TypeAlias

from mysql_mimic.types import Commands, ServerStatus

from blockaid.proxy.wire import answers
from blockaid.proxy.wire.columns import has_expected_columns
from blockaid.proxy.wire.guard import (
    Action,
    Answer,
    Ask,
    Command,
    Fail,
    Forward,
    Guard,
    Hold,
    Observer,
    Pending,
    Refuse,
    Told,
    Verdict,
    Watch,
)
from blockaid.proxy.wire.options import RelayOptions
from blockaid.proxy.wire.packets import ERROR, frame, packet_count, unframe
from blockaid.proxy.wire.redaction import redact
from blockaid.proxy.wire.replies import PREPARED, RESULT, ROWS, TEXT, Reply
from blockaid.proxy.wire.statements import Statement, Statements
from blockaid.query.plan.columns import ExpectedColumns

_QUERY: Final = int(Commands.COM_QUERY)
REPLY_FORMS: Final = {  # any other command is answered by a RESULT
    int(Commands.COM_STMT_PREPARE): PREPARED,
    int(Commands.COM_STMT_FETCH): ROWS,
    int(Commands.COM_FIELD_LIST): ROWS,
    int(Commands.COM_BINLOG_DUMP): ROWS,
    int(Commands.COM_BINLOG_DUMP_GTID): ROWS,
    int(Commands.COM_STATISTICS): TEXT,
}
_REFUSED: Final = 1142
_CONNECTION_LOST: Final = 2013

_Forwarder: TypeAlias = Callable[[bytes, Forward], None]


class Host(Protocol):
    """The connection that a conversation takes place on."""

    to_client: Callable[[bytes], None]
    to_server: Callable[[bytes], None]

    def wait(self, verdict: Awaitable[Verdict], then: Callable[[Verdict], None]) -> None: ...

    def change_user(self, message: bytes) -> None: ...

    def close(self, reason: str) -> None: ...


class Exchanges:
    def __init__(
        self,
        host: Host,
        guard: Guard | None,
        options: RelayOptions,
        deprecate_eof: bool,
        status: int,
    ) -> None:
        self.busy = False
        self._host = host
        self._to_client = host.to_client
        self._to_server = host.to_server
        self._guard = guard
        self.watch: Watch | None = options.watch_exempt() if guard is None and options.watch_exempt else None
        self._deprecate_eof = deprecate_eof
        self._status = status
        self._statements = Statements(options.max_prepared_statements, options.max_statement_bytes)
        # The command in hand.
        self._message = b""
        self._executing: Statement | None = None
        # The exchange in hand.
        self._reply: Reply | None = None
        self._untouched = True  # nothing of the reply has arrived
        self._observer: Observer | None = None
        self._captured: list[bytes] | None = None  # the reply so far, if it is for us to see first
        self._then: Callable[[Reply, bytes], None] | None = None
        self._expected: ExpectedColumns | None = None  # until the reply's own have been compared with them
        self._opening = b""  # the reply so far, while that is still to do
        self._hold: Hold | None = None
        self._held: list[bytes] = []
        self._held_bytes = 0

    @property
    def awaits_server(self) -> bool:
        return self._reply is not None

    @property
    def in_transaction(self) -> bool:
        return bool(self._status & ServerStatus.SERVER_STATUS_IN_TRANS)

    def from_server(self, data: bytes) -> None:
        reply = self._reply
        if reply is None:
            self._unasked(data)
            return
        expected, known_bytes = self._expected, 0
        if expected is not None:
            if not self._opening and expected.last_accepted and data.startswith(expected.last_accepted):
                self._expected, known_bytes = None, len(expected.last_accepted)
            elif not (data := self._check_columns(self._opening + data, expected, reply)):
                return
        if self._captured is not None:
            self._captured.append(reply.feed(data))
        elif self._hold is not None:
            self._keep_back(reply.feed(data), self._hold)
        elif self._untouched and reply.take_whole(data, known_bytes):
            self._to_client(data)
        elif passed := reply.feed(data):
            self._to_client(passed)
        if reply.done:
            self._end_exchange(reply)
        else:
            self._untouched = False

    def _end_exchange(self, reply: Reply) -> None:
        observer, captured, then, hold = self._observer, self._captured, self._then, self._hold
        self._reply = self._observer = self._captured = self._then = self._hold = None
        self._untouched = True
        if reply.error is None:
            if reply.status is not None:
                self._status = reply.status
            if observer is not None:
                observer.succeeded(self._status, reply.insert_id, reply.warnings)
        else:
            if captured is None:  # the error is numbered as the client expects, which has seen no held packet
                sequence = reply.error[3] if hold is None else packet_count(self._message)
                self._to_client(frame(self._redacted(reply.error), sequence))
            if observer is not None:
                observer.failed(int.from_bytes(reply.error[5:7], "little"))
        if reply.surplus:
            self._unasked(reply.surplus)
        elif hold is not None and reply.error is None:
            self._carry_out(hold.then(self._held_bytes <= hold.max_bytes), partial(self._release, reply))
        elif then is None:
            self._finish()
        else:
            then(reply, b"".join(captured) if captured else b"")

    def end(self) -> None:
        """The connection is closing, or changing its user."""
        if self._observer is not None:
            self._observer.failed(_CONNECTION_LOST)
        if self.watch is not None:
            self.watch.close()

    # Replies that the client may not see, or not yet

    def _check_columns(self, opening: bytes, expected: ExpectedColumns, reply: Reply) -> bytes:
        """The bytes to go on with: none until the column definitions are whole."""
        fits = has_expected_columns(opening, expected)
        if fits is None:
            self._opening = opening
            return b""
        self._expected, self._opening = None, b""
        if not fits:
            reply.ignore_rows()
            if self._observer is not None:
                self._observer.failed(_REFUSED)
            self._observer, self._hold = None, Hold(Forward(), max_bytes=0)
            self._hold.then = self._misfit
        return opening

    def _misfit(self, is_whole: bool) -> Pending:
        assert self._guard is not None
        return self._guard.decide(Command(Action.MISFIT, self._sql()))

    def _keep_back(self, packets: bytes, hold: Hold) -> None:
        self._held_bytes += len(packets)
        if self._held_bytes <= hold.max_bytes:
            self._held.append(packets)

    def _release(self, reply: Reply, message: bytes, verdict: Forward) -> None:
        packets = b"".join(self._held)
        if len(packets) != self._held_bytes:
            raise RuntimeError("a reply was released that had not been kept whole")
        if verdict.observer is not None:
            verdict.observer.succeeded(self._status, reply.insert_id, reply.warnings)
        self._answer(packets)

    def _unasked(self, data: bytes) -> None:
        """Servers speak out of turn only to say why they hang up."""
        if len(data) > 4 and data[4] == ERROR:
            self._to_client(frame(self._redacted(data[: 4 + int.from_bytes(data[:3], "little")]), data[3]))
        self._host.close("the server ended the session")

    def _redacted(self, packet: bytes) -> bytes:
        if self._guard is None or not self._guard.enforcing:
            return packet[4:]
        return redact(packet[4:], self._sql(), self._executing.parameters if self._executing is not None else ())

    def _sql(self) -> bytes:
        return self._executing.sql if self._executing is not None else unframe(self._message, 1)

    # Verdicts

    def _carry_out(self, verdict: Pending, forward: _Forwarder) -> None:
        if isinstance(verdict, Forward):
            forward(self._message, verdict)
        elif isinstance(verdict, Refuse):
            self._fail(answers.refusal(verdict.message))
        elif isinstance(verdict, Answer):
            sequence, binary = packet_count(self._message), self._executing is not None
            if self._message[4] in REPLY_FORMS:
                raise TypeError("this command cannot be answered in the server's place")
            self._answer(
                answers.answer(verdict, sequence, self._status, deprecate_eof=self._deprecate_eof, binary=binary)
            )
        elif isinstance(verdict, Fail):
            self._fail(verdict.error)
        elif isinstance(verdict, Ask):
            self._ask(verdict, forward)
        elif isinstance(verdict, Hold):
            self._hold, self._held, self._held_bytes = verdict, [], 0
            forward(self._message, verdict.forward)
        else:
            self._host.wait(verdict, lambda decided: self._carry_out(decided, forward))

    def _send(self, message: bytes, reply: Reply) -> None:
        self._to_server(message)
        self._reply = reply

    def _forward(self, message: bytes, verdict: Forward) -> None:
        observer = self._observer = verdict.observer
        self._expected = verdict.columns
        on_rows = observer.rows if verdict.wants_rows and observer is not None else None
        self._send(message, Reply(REPLY_FORMS.get(message[4], RESULT), self._deprecate_eof, on_rows))

    def _capture(self, message: bytes, reply: Reply, then: Callable[[Reply, bytes], None]) -> None:
        self._captured, self._then = [], then
        self._send(message, reply)

    def _fail(self, error: bytes) -> None:
        self._answer(frame(error, packet_count(self._message)))

    def _answer(self, packets: bytes) -> None:
        self._to_client(packets)
        if self._executing is not None:
            self._statements.take_long_data(self._executing)
        self._finish()

    def _finish(self) -> None:
        self.busy = False
        self._message = b""
        if self._executing is not None:
            self._executing.parameters = ()
            self._executing = None
        if self._held_bytes:
            self._held, self._held_bytes = [], 0

    def _ask(self, ask: Ask, forward: _Forwarder) -> None:
        rows: list[bytes] = []

        def tell(reply: Reply, packets: bytes) -> None:
            told = Told(b"".join(rows)) if reply.error is None else Told(error=redact(reply.error[4:], b"", ()))
            self._carry_out(ask.then(told), forward)

        reply = Reply(RESULT, self._deprecate_eof, lambda packets, _: rows.append(packets))
        self._capture(frame(bytes([_QUERY]) + ask.sql), reply, tell)
