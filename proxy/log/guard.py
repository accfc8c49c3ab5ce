"""A guard that writes a session's decisions to the log, with what the session does not keep: tags, values and rows."""

from __future__ import annotations

import time
from collections.abc import Awaitable, Callable, Sequence
from functools import lru_cache

from blockaid.proxy.gate.checker import Checker
from blockaid.proxy.gate.decision import Decision, new_id
from blockaid.proxy.gate.session import Session
from blockaid.proxy.log.lines import FORMAT, DecisionLog, Fields, query_tags, spell, timestamp
from blockaid.proxy.wire.guard import Bound, Forward, Observer, Prepared, Verdict
from blockaid.proxy.wire.packets import read_length
from blockaid.proxy.wire.rows import binary_fields, split_rows
from blockaid.query.text.lexer import Kind, Mode, readable, splitter

MAX_ROW_BYTES = 1 << 20  # of one result
_MAX_SHAPE_BYTES = 1 << 16
_DEFAULT_MODE = Mode()
_readable = lru_cache(maxsize=1024)(readable)


def _text_fields(payload: bytes) -> list[bytes | None]:
    fields: list[bytes | None] = []
    at = 0
    while at < len(payload):
        if payload[at] == 0xFB:
            fields.append(None)
            at += 1
        else:
            length, at = read_length(payload, at)
            fields.append(payload[at : at + length])
            at += length
    return fields


class _LoggedReply:
    """Holds a line back until its statement's reply has ended, and passes the reply on to the session's observer."""

    def __init__(self, log: DecisionLog, fields: Fields, verdict: Forward) -> None:
        self._log = log
        self._fields: Fields | None = fields
        self._observer: Observer | None = verdict.observer
        self._wants_rows = verdict.wants_rows
        self._room = MAX_ROW_BYTES

    def rows(self, packets: bytes, column_types: Sequence[tuple[int, int]] | None) -> None:
        if self._observer is not None and self._wants_rows:
            self._observer.rows(packets, column_types)
        if self._fields is None:  # these come from a cursor
            return
        for payload in split_rows(packets) if self._room >= 0 else ():
            self._room -= len(payload) + 4
            if self._room < 0:
                self._fields["rows_cut"] = True
                break
            row = binary_fields(payload, column_types, len(column_types)) if column_types else _text_fields(payload)
            self._fields.setdefault("rows", []).append([spell(field) for field in row])

    def succeeded(self, status: int, insert_id: int, warnings: int) -> None:
        if self._observer is not None:
            self._observer.succeeded(status, insert_id, warnings)
        self.write(insert_id=insert_id, warnings=warnings)

    def failed(self, code: int) -> None:
        if self._observer is not None:
            self._observer.failed(code)
        self.write(error=code)

    def write(self, **outcome: int) -> None:
        fields, self._fields = self._fields, None
        if fields is not None:
            self._log.write(fields | {name: number for name, number in outcome.items() if number})


class _Statement:
    def __init__(self, sql: bytes, prepared: Prepared) -> None:
        self.sql, self.prepared, self.parameter_count = sql, prepared, prepared.parameter_count


class LoggingGuard:
    def __init__(
        self, session: Session, log: DecisionLog, account: str, nanoseconds: Callable[[], int] = time.time_ns
    ) -> None:
        self.session, self.enforcing = session, session.enforcing
        self._log, self._account, self._nanoseconds = log, account, nanoseconds
        # The command in hand.
        self._sql = b""
        self._parameters: Sequence[Bound] | None = None
        self._started = 0.0
        self._unwritten: Fields | None = None
        self._reply: _LoggedReply | None = None
        session.listen(self._hear)

    def query(self, sql: bytes) -> Verdict | Awaitable[Verdict]:
        self._begin(sql)
        verdict = self.session.query(sql)
        return self._later(verdict) if isinstance(verdict, Awaitable) else self._end(verdict)

    def prepare(self, sql: bytes) -> Verdict | Awaitable[Verdict]:
        self._begin(sql)
        verdict = self.session.prepare(sql)
        return self._prepared_later(sql, verdict) if isinstance(verdict, Awaitable) else self._prepared(sql, verdict)

    async def _prepared_later(self, sql: bytes, verdict: Awaitable[Verdict]) -> Verdict:
        return self._prepared(sql, await verdict)

    def _prepared(self, sql: bytes, verdict: Verdict) -> Verdict:
        if isinstance(verdict, Forward) and verdict.statement is not None:
            verdict = Forward(verdict.observer, verdict.wants_rows, _Statement(sql, verdict.statement))
        return self._end(verdict)

    def execute(self, statement: Prepared, parameters: Sequence[Bound]) -> Verdict | Awaitable[Verdict]:
        assert isinstance(statement, _Statement)
        self._begin(statement.sql, parameters)
        verdict = self.session.execute(statement.prepared, parameters)
        return self._later(verdict) if isinstance(verdict, Awaitable) else self._end(verdict)

    def fetch(self, statement: Prepared) -> Verdict:
        assert isinstance(statement, _Statement)
        self._begin(statement.sql)
        return self._end(self.session.fetch(statement.prepared))

    def use(self, database: bytes) -> Verdict:
        self._begin(b"USE `%s`" % database.replace(b"`", b"``"))
        return self._end(self.session.use(database))

    def unsupported(self, what: str) -> Verdict:
        self._begin(b"")
        return self._end(self.session.unsupported(what))

    def reset(self) -> None:
        self.session.reset()

    def close(self) -> None:
        self._begin(b"")
        self.session.close()

    def adopt(self, checker: Checker) -> None:
        self.session.adopt(checker)

    def _begin(self, sql: bytes, parameters: Sequence[Bound] | None = None) -> None:
        if self._reply is not None:
            self._reply.write()  # in case the reply never came
            self._reply = None
        self._sql, self._parameters, self._started = sql, parameters, time.perf_counter()

    async def _later(self, verdict: Awaitable[Verdict]) -> Verdict:
        return self._end(await verdict)

    def _end(self, verdict: Verdict) -> Verdict:
        fields, self._unwritten, self._sql, self._parameters = self._unwritten, None, b"", None
        if fields is None:
            return verdict
        if self._log.with_values and isinstance(verdict, Forward):
            self._reply = _LoggedReply(self._log, fields, verdict)
            return Forward(self._reply, True, verdict.statement)
        self._log.write(fields)
        return verdict

    def _hear(self, decision: Decision) -> None:
        session, request, shape = self.session, self.session.request, decision.shape
        request.id = request.id or new_id()
        fields = self._unwritten = {
            "format": FORMAT,
            "time": timestamp(self._nanoseconds()),
            "id": decision.id,
            "request": request.id,
            "account": self._account,
            "verdict": decision.verdict,
            "enforced": self.enforcing,
            "decided_by": decision.decided_by,
            "views": decision.views,
            "reason": decision.reason,
            "duration_ms": round((time.perf_counter() - self._started) * 1000, 3),
            "policy": session.checker.policy.digest,
            "shape": _readable(shape) if len(shape) <= _MAX_SHAPE_BYTES else readable(shape)[:_MAX_SHAPE_BYTES],
            "tags": query_tags(splitter(session.mode).comments(self._sql)) if b"/*" in self._sql else {},
        }
        if self._log.with_values:
            fields["context"] = {
                name: int(text) if kind == Kind.INTEGER else spell(text) if kind == Kind.BOUND_STRING else _hex(text)
                for name, (kind, text) in request.given.items()
            }
            fields["sql"] = spell(self._sql)
            if self._parameters is not None:
                fields["parameters"] = [(kind, spell(text)) for kind, text in self._parameters]
            if session.mode != _DEFAULT_MODE:
                fields["mode"] = session.mode._asdict()


def _hex(data: bytes) -> dict[str, str]:
    return {"hex": data.hex()}
