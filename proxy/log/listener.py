"""Writes a session's decisions to the log, with what the session does not keep: tags, values and rows."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import lru_cache

from blockaid.proxy.gate.decision import Decision, Finding, SentProbe, new_id
from blockaid.proxy.gate.session import Session
from blockaid.proxy.log.lines import FORMAT, DecisionLog, Fields, query_tags, spell, timestamp
from blockaid.proxy.wire.guard import Action, Observer
from blockaid.proxy.wire.rows import binary_fields, split_rows, text_fields
from blockaid.query.errors import Code
from blockaid.query.text.lexer import Kind, Mode, readable, splitter

MAX_ROW_BYTES = 1 << 20  # of one result
_MAX_SHAPE_BYTES = 1 << 16
_DEFAULT_MODE = Mode()
_readable = lru_cache(maxsize=1024)(readable)


class _LoggedReply:
    """Holds a line back until its statement's reply has ended."""

    def __init__(self, log: DecisionLog, fields: Fields) -> None:
        self._log = log
        self._fields: Fields | None = fields
        self._room = MAX_ROW_BYTES

    def rows(self, packets: bytes, column_types: Sequence[tuple[int, int]] | None) -> None:
        if self._fields is None:  # these come from a cursor
            return
        for payload in split_rows(packets) if self._room >= 0 else ():
            self._room -= len(payload) + 4
            if self._room < 0:
                self._fields["rows_cut"] = True
                break
            row = binary_fields(payload, column_types, len(column_types)) if column_types else text_fields(payload)
            self._fields.setdefault("rows", []).append([spell(field) for field in row])

    def succeeded(self, status: int, insert_id: int, warnings: int) -> None:
        self._write(insert_id=insert_id, warnings=warnings)

    def failed(self, code: int) -> None:
        self._write(error=code)

    def _write(self, **outcome: int) -> None:
        fields, self._fields = self._fields, None
        if fields is not None:
            self._log.write(fields | {name: number for name, number in outcome.items() if number})


class SessionLog:
    """A `Listener` for one session."""

    def __init__(
        self, session: Session, log: DecisionLog, account: str, nanoseconds: Callable[[], int] = time.time_ns
    ) -> None:
        self._session, self._log, self._account, self._nanoseconds = session, log, account, nanoseconds

    def __call__(self, decision: Decision) -> Observer | None:
        session, command, shape = self._session, decision.command, decision.shape
        request, mode = session.connection.request, session.connection.mode._replace(database="")
        request.id = request.id or new_id()
        fields: Fields = {
            "format": FORMAT,
            "time": timestamp(self._nanoseconds()),
            "id": decision.id,
            "request": request.id,
            "account": self._account,
            "verdict": decision.verdict,
            "enforced": session.enforcing,
            "decided_by": decision.decided_by,
            "views": list(decision.views) if decision.verdict is Finding.ALLOW else [],
            "reason": decision.reason,
            "duration_ms": round((time.perf_counter() - decision.started) * 1000, 3),
            "policy": session.checker.policy.digest,
            "shape": _readable(shape) if len(shape) <= _MAX_SHAPE_BYTES else readable(shape)[:_MAX_SHAPE_BYTES],
            "tags": query_tags(splitter(mode).comments(command.sql)) if b"/*" in command.sql else {},
        }
        if request.route:
            fields["tags"] = {**fields["tags"], "route": request.route}
        if decision.code is not Code.OTHER:
            fields["code"] = decision.code
        if decision.probes:
            fields["probes"] = [_probe_fields(sent, self._log.with_values) for sent in decision.probes]
        if not self._log.with_values:
            self._log.write(fields)
            return None
        fields["context"] = {
            name: int(text) if kind == Kind.INTEGER else spell(text) if kind == Kind.BOUND_STRING else _hex(text)
            for name, (kind, text) in request.given.items()
        }
        fields["sql"] = spell(command.sql)
        if command.action is Action.EXECUTE:
            fields["parameters"] = [(kind, spell(text)) for kind, text in command.parameters]
        if decision.verdict is Finding.BLOCK and session.enforcing and (held := _held_keys(decision)):
            fields["held"] = held
        if mode != _DEFAULT_MODE:
            fields["mode"] = mode._asdict()
        return _LoggedReply(self._log, fields)


def _probe_fields(sent: SentProbe, with_values: bool) -> Fields:
    probe = sent.probe
    fields: Fields = {"view": probe.target.view, "table": probe.target.table, "by": probe.target.by}
    fields |= {"failed": True} if sent.rows is None else {"found": len(sent.rows)}
    if with_values and sent.rows:
        names = [column.name for column in probe.columns]
        rows = sent.rows[: MAX_ROW_BYTES // max(map(len, sent.rows))]
        fields["rows"] = [dict(zip(names, map(spell, text_fields(row)), strict=False)) for row in rows]
    return fields


def _held_keys(decision: Decision) -> list[list[object]]:
    """The rows of a result that was held back, with only the keys that were checked. A replay needs them."""
    releases = {release.check: release for planned in decision.tried for release in planned.plan.releases or ()}
    keys = {check: planned.literals for planned in decision.tried for check in planned.plan.checks if check in releases}
    rows: list[list[object]] = []
    for check, columns in keys.items():
        positions = releases[check].positions
        for key in zip(*[column for column in columns if isinstance(column, list)], strict=True):
            fields = dict(zip(positions, key, strict=True))
            rows.append([spell(fields.get(position)) for position in range(max(positions) + 1)])
    return rows


def _hex(data: bytes) -> dict[str, str]:
    return {"hex": data.hex()}
