"""The commands of one login: which go to the guard, and in what form. There is no I/O here."""

from __future__ import annotations

from collections import Counter
from typing import Final

from mysql_mimic.types import Commands

from blockaid.proxy.wire import answers
from blockaid.proxy.wire.exchanges import REPLY_FORMS, Exchanges, Host
from blockaid.proxy.wire.guard import (
    Action,
    Command,
    Forward,
    Guard,
    Pending,
    Prepared,
    Refuse,
)
from blockaid.proxy.wire.options import RelayOptions
from blockaid.proxy.wire.packets import ProtocolError, frame, packet_count, unframe
from blockaid.proxy.wire.replies import CURSOR_EXISTS, PREPARED, RESULT, ROWS, Reply
from blockaid.proxy.wire.statements import Statement, wants_cursor

# Plain integers: comparing with an enum member costs several times as much.
_QUIT = int(Commands.COM_QUIT)
_INIT_DB = int(Commands.COM_INIT_DB)
_QUERY: Final = int(Commands.COM_QUERY)
_CHANGE_USER = int(Commands.COM_CHANGE_USER)
_PREPARE = int(Commands.COM_STMT_PREPARE)
_EXECUTE: Final = int(Commands.COM_STMT_EXECUTE)
_LONG_DATA = int(Commands.COM_STMT_SEND_LONG_DATA)
_CLOSE = int(Commands.COM_STMT_CLOSE)
_RESET_STATEMENT = int(Commands.COM_STMT_RESET)
_SET_OPTION = int(Commands.COM_SET_OPTION)
_FETCH = int(Commands.COM_STMT_FETCH)
_RESET_CONNECTION = int(Commands.COM_RESET_CONNECTION)
_HARMLESS = frozenset(map(int, (Commands.COM_PING, Commands.COM_STATISTICS, Commands.COM_PROCESS_KILL)))
_NAMES = {int(command): command.name for command in Commands}

MULTI_STATEMENTS_OFF = frame(bytes([_SET_OPTION, 1, 0]))
MULTI_STATEMENTS_ON = frame(bytes([_SET_OPTION, 0, 0]))


class Conversation(Exchanges):
    def __init__(
        self,
        host: Host,
        guard: Guard | None,
        options: RelayOptions,
        counters: Counter[str],
        deprecate_eof: bool,
        status: int,
    ) -> None:
        super().__init__(host, guard, options, deprecate_eof, status)
        self._counters = counters

    def command(self, message: bytes) -> None:
        """Takes one whole command, headers included."""
        if len(message) == 4:
            raise ProtocolError("an empty command")
        self.busy = True
        self._message = message
        code = message[4]
        guard = self._guard
        if code == _QUERY and guard is not None:
            verdict = guard.decide(Command(Action.QUERY, unframe(message, 1)))
            if isinstance(verdict, Forward):
                self._forward(message, verdict)
            else:
                self._carry_out(verdict, self._forward)
        elif code == _EXECUTE and guard is not None:
            self._execute(guard, message)
        elif code == _QUIT:
            self._to_server(message)
            self._host.close("the client quit")
        elif code == _CHANGE_USER:
            self._host.change_user(message)
        elif guard is not None:
            self._other_command(guard, code, message)
        elif code in (_LONG_DATA, _CLOSE):
            self._to_server(message)
            self._finish()
        else:
            self._carry_out(self.watch.command(message) if self.watch else Forward(), self._forward_exempt)

    def _forward_exempt(self, message: bytes, verdict: Forward) -> None:
        self._observer, cursor = verdict.observer, message[4] == _EXECUTE and wants_cursor(message)
        self._send(message, Reply(REPLY_FORMS.get(message[4], RESULT), self._deprecate_eof, cursor=cursor))

    # Commands other than a query or an execute

    def _other_command(self, guard: Guard, code: int, message: bytes) -> None:
        if code in _HARMLESS:
            self._forward(message, Forward())
        elif code == _PREPARE:
            self._prepare(guard, message)
        elif code in (_CLOSE, _LONG_DATA):
            self._unanswered(code, message)
        elif code == _FETCH:
            self._fetch(guard, message)
        elif code == _RESET_STATEMENT:
            if statement := self._find(message):
                self._statements.take_long_data(statement)
                statement.cursor_open = False
                self._forward(statement.addressed(message), Forward())
        elif code == _INIT_DB:
            use = b"USE `%s`" % unframe(message, 1).replace(b"`", b"``")
            self._carry_out(guard.decide(Command(Action.USE, use)), self._forward)
        elif code == _RESET_CONNECTION:
            self._statements.clear()
            self._forward(message, Forward())
            guard.decide(Command(Action.RESET))
        elif code == _SET_OPTION and not guard.enforcing:
            self._forward(message, Forward())
        elif code == _SET_OPTION and len(message) == len(MULTI_STATEMENTS_OFF):
            # The server acknowledges "off" just as it would "on", in the form that this client expects.
            self._forward(MULTI_STATEMENTS_OFF, Forward())
        elif code == _SET_OPTION:
            self._fail(answers.error(1047, b"08S01", "Unknown command"))
        else:
            self._carry_out(
                guard.decide(Command(Action.UNKNOWN, problem=_NAMES.get(code, f"command {code}"))), self._forward
            )

    # Prepared statements

    def _find(self, message: bytes) -> Statement | None:
        """The statement that a command names; if there is none, the command is answered."""
        statement = self._statements.find(message)
        if statement is None:
            self._fail(answers.error(1243, b"HY000", "Unknown prepared statement handler"))
        return statement

    def _prepare(self, guard: Guard, message: bytes) -> None:
        sql = unframe(message, 1)
        if not self._statements.begin_prepare(sql):
            self._counters["prepared_statement_limit"] += 1
            self._fail(answers.refusal("blockaid: this connection has too many prepared statements open"))
            return

        def forward(message: bytes, verdict: Forward) -> None:
            self._observer = verdict.observer
            self._capture(
                message,
                Reply(PREPARED, self._deprecate_eof),
                lambda reply, packets: self._prepared(guard, sql, verdict.statement, reply, packets),
            )

        self._carry_out(guard.decide(Command(Action.PREPARE, sql)), forward)

    def _prepared(self, guard: Guard, sql: bytes, prepared: Prepared | None, reply: Reply, packets: bytes) -> None:
        if reply.error is not None:
            self._fail(self._redacted(reply.error))
            return
        identifier, count = packets[5:9], int.from_bytes(packets[11:13], "little")
        if prepared is not None and prepared.parameter_count != count:
            if guard.enforcing:
                self._to_server(frame(bytes([_CLOSE]) + identifier))
                self._fail(answers.refusal("blockaid: the server counts this statement's parameters differently"))
                return
            prepared = None
        self._statements.add(Statement(identifier, sql, count, prepared))
        self._answer(packets)

    def _unanswered(self, code: int, message: bytes) -> None:
        if statement := self._statements.find(message):
            if code == _CLOSE:
                self._to_server(frame(bytes([_CLOSE]) + statement.identifier))
                self._statements.remove(statement)
            elif not self._statements.hold_long_data(statement, message):
                self._counters["long_data_limit"] += 1
        self._finish()

    def _execute(self, guard: Guard, message: bytes) -> None:
        statement = self._executing = self._find(message)
        if statement is None:
            return
        statement.cursor_open = False
        verdict: Pending
        try:
            statement.parameters = statement.bind(unframe(message))
            problem = None
        except ProtocolError as error:
            statement.parameters = ()
            problem = str(error)
        if statement.long_data_fault is not None:
            verdict = Refuse(f"blockaid: {statement.long_data_fault}")
        elif problem is not None:
            verdict = guard.decide(Command(Action.UNKNOWN, problem=f"COM_STMT_EXECUTE with {problem}"))
        elif statement.prepared is None:
            verdict = guard.decide(
                Command(Action.UNKNOWN, problem="COM_STMT_EXECUTE of a statement that was not understood")
            )
        else:
            cursor = wants_cursor(message)
            verdict = guard.decide(
                Command(Action.EXECUTE, statement.sql, statement.prepared, statement.parameters, cursor)
            )
        if isinstance(verdict, Forward):
            self._forward_execute(message, verdict)
        else:
            self._carry_out(verdict, self._forward_execute)

    def _forward_execute(self, message: bytes, verdict: Forward) -> None:
        statement = self._executing
        assert statement is not None
        sent = statement.for_server(statement.addressed(message))
        if sent is not message and packet_count(sent) != packet_count(message):
            # The reply would be numbered otherwise than the client expects.
            statement.server_has_types, self._hold = False, None
            self._fail(answers.refusal("blockaid: this execute must be sent with its parameter types"))
            return
        if statement.long_data:
            self._to_server(self._statements.take_long_data(statement))
            self._then = self._executed_with_long_data
        else:
            self._then = self._executed
        observer = self._observer = verdict.observer
        self._expected = verdict.columns
        on_rows = statement.on_rows = observer.rows if verdict.wants_rows and observer is not None else None
        types = statement.column_types = []
        cursor = wants_cursor(message)
        self._send(sent, Reply(RESULT, self._deprecate_eof, on_rows, None if on_rows is None else types, cursor))

    def _executed(self, reply: Reply, _: bytes) -> None:
        statement = self._executing
        assert statement is not None
        if reply.error is not None:
            statement.server_has_types = False  # it may have failed before reading them
        elif self._status & CURSOR_EXISTS:
            statement.cursor_open = True
        if not statement.cursor_open:
            statement.on_rows = None
        self._finish()

    def _executed_with_long_data(self, reply: Reply, packets: bytes) -> None:
        if reply.error is None or self._executing is None:
            self._executed(reply, packets)
            return
        # Long data left on the server would shift the values of the next execute.
        reset = frame(bytes([_RESET_STATEMENT]) + self._executing.identifier)
        self._capture(reset, Reply(RESULT, self._deprecate_eof), lambda *_: self._executed(reply, packets))

    def _fetch(self, guard: Guard, message: bytes) -> None:
        statement = self._find(message)
        if statement is None:
            return
        if not statement.cursor_open:
            # The server may still have the cursor of an execution before the one that was refused.
            self._fail(answers.error(1421, b"HY000", "The statement has no open cursor"))
            return

        def forward(message: bytes, verdict: Forward) -> None:
            self._observer = verdict.observer
            reply = Reply(ROWS, self._deprecate_eof, statement.on_rows, statement.column_types)
            self._send(statement.addressed(message), reply)

        if statement.prepared is None:
            self._carry_out(
                guard.decide(Command(Action.UNKNOWN, problem="COM_STMT_FETCH of a statement that was not understood")),
                forward,
            )
        else:
            self._carry_out(guard.decide(Command(Action.FETCH, statement.sql, statement.prepared)), forward)
