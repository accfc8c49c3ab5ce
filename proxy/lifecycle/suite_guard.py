"""Test mode: a guard that checks an application's requests, and lets the test suite around them do anything.

    INSERT INTO users ...                        passes
    SET @TRACE = NULL, @ROUTE = 'users#show'     begins a request, as does any SET of the context
    SELECT * FROM users WHERE id = 5             is put to the real guard
    SET @TRACE = NULL                            ends the request
    DROP DATABASE test_shop                      passes

A client decides for itself whether it is checked, so this protects nothing.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Awaitable
from dataclasses import dataclass, replace

from blockaid.config.settings.model import Settings
from blockaid.proxy.gate.server_state import read_state
from blockaid.proxy.gate.siblings import Siblings
from blockaid.proxy.gate.steps import Steps, advance
from blockaid.proxy.lifecycle.migrations import MigrationWatch
from blockaid.proxy.shadow.guard import count_parameters, kind_of
from blockaid.proxy.wire.guard import (
    Action,
    Answer,
    Ask,
    Command,
    Forward,
    Guard,
    Hold,
    Pending,
    Prepared,
    Refuse,
    Verdict,
)
from blockaid.query.errors import Unsupported
from blockaid.query.text.controls import SetContext, read_control
from blockaid.query.text.lexer import Kind, Mode, bind, splitter, tokenize

_may_set_context = re.compile(rb"""@[`'"]?(?:_|TRACE|ROUTE)""", re.IGNORECASE).search
_may_change_database = re.compile(rb"\bUSE\b", re.IGNORECASE).search


def _opens_request(command: Command, kind: str | None) -> bool | None:
    """False if it ends the request, and None if it sets no context. It is read as the gate reads it."""
    if kind not in (None, "context", "ours") or not (kind or _may_set_context(command.sql)):
        return None
    try:
        shape, literals = splitter(Mode()).split(command.sql)
        if command.parameters:
            shape, _ = bind(shape, literals, command.parameters)
        read = read_control(tokenize(shape, Mode()))
    except (Unsupported, IndexError):
        read = None
    if not isinstance(read, SetContext):
        return True if kind else None  # for the gate to refuse
    if all(one.name == "TRACE" and one.kind == Kind.NULL for one in read.assignments):
        return False
    return any(one.name.startswith("_") or one.name in ("TRACE", "ROUTE") for one in read.assignments) or None


@dataclass
class _Statement:
    """It may be executed both inside requests and outside them."""

    parameter_count: int
    checked: Prepared | None = None  # the real guard's own, if its last execution was inside


class SuiteGuard:
    def __init__(
        self, guard: Guard, settings: Settings, siblings: Siblings, watch: MigrationWatch, counters: Counter[str]
    ) -> None:
        self.enforcing = False
        self._guard, self._settings, self._siblings, self._watch = guard, settings, siblings, watch
        self._counters = counters
        self._seen_changes = -1  # a new connection may be to a database that was made again behind our back
        self._is_inside = False
        self._database = ""  # if it is known
        self._needs_reset = True  # the real guard has missed statements, which may have changed anything

    def decide(self, command: Command) -> Pending:
        return advance(self._decide(command))

    def close(self) -> None:
        self._watch.close()
        self._guard.close()

    def _decide(self, command: Command) -> Steps[None]:
        action, sql = command.action, command.sql
        if action is Action.PREPARE:
            self._watch.ddl_of(action, sql)
            yield Forward(statement=_Statement(count_parameters(sql, "")))
        is_statement = action in (Action.QUERY, Action.EXECUTE)
        kind = found.lastgroup if is_statement and (found := kind_of(sql)) else None
        if kind == "status":
            status = yield from self._checked(command)
            yield replace(status, rows=[*status.rows, ("test_mode", "1")]) if isinstance(status, Answer) else status
        opens = _opens_request(command, kind) if is_statement else False if action is Action.RESET else None
        if opens is not None:
            if self._is_inside and not opens:
                yield from self._ask_guard(Command(Action.RESET))
            self._is_inside, self.enforcing = opens, opens and self._guard.enforcing
        if self._is_inside:
            try:
                yield from self._catch_up(sql)
            except Unsupported as problem:
                self._needs_reset |= bool(opens)  # or the last request's context would live on
                yield Refuse(f"blockaid: unsupported: {str(problem)[:400]}")
            if kind is None and _may_change_database(sql):
                self._database = ""
            yield (yield from self._checked(command))
        self._needs_reset = True
        if (is_statement and opens is not None) or kind == "cache":
            yield Answer()
        if isinstance(command.statement, _Statement):
            command.statement.checked = None
        passing = self._watch.passing(self._watch.ddl_of(action, sql), Forward())
        yield (yield passing) if isinstance(passing, Awaitable) else passing

    def _catch_up(self, sql: bytes) -> Steps[None]:
        """Bring the real guard up to date with the connection, and the policy with its database."""
        if self._needs_reset or not self._database:
            database = (yield from read_state(sql)).database or self._settings.upstream.database
            if not self._settings.protects(database, str.lower):
                raise Unsupported(f"a request in the database {database}; name it in --upstream or --databases")
            self._database = database
        if self._needs_reset:
            yield from self._ask_guard(Command(Action.RESET))
            self._needs_reset = False
        if self._seen_changes != self._counters["schema_changes"]:
            self._seen_changes = self._counters["schema_changes"]
            self._siblings.forget(self._database)
        # Only once: two databases that differ would take turns to undo each other's confirmation.
        if not self._siblings.is_confirmed(self._database):
            yield self._siblings.confirm(self._database)

    def _checked(self, command: Command) -> Steps[Verdict]:
        statement = command.statement
        if isinstance(statement, _Statement):
            if command.action is Action.EXECUTE:
                verdict = yield from self._ask_guard(Command(Action.PREPARE, command.sql))
                if not isinstance(verdict, Forward):
                    return verdict
                statement.checked = verdict.statement
            if statement.checked is None:
                return Refuse("blockaid: unsupported: fetching from a cursor that was opened outside the request")
            command = Command(command.action, command.sql, statement.checked, command.parameters, command.opens_cursor)
        return (yield from self._ask_guard(command))

    def _ask_guard(self, command: Command) -> Steps[Verdict]:
        pending = self._guard.decide(command)
        while True:
            verdict: Verdict = (yield pending) if isinstance(pending, Awaitable) else pending
            if isinstance(verdict, Ask):
                pending = verdict.then((yield Ask(verdict.sql, verdict.about)))
            elif isinstance(verdict, Hold):
                pending = verdict.then((yield Hold(verdict.forward, verdict.max_bytes)))
            else:
                return verdict
