"""Notices DDL from unenforced accounts, so that no statement is checked against the schema that it replaces."""

from __future__ import annotations

import asyncio
import logging
import re
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager

from mysql_mimic.types import Commands

from blockaid.proxy.wire.guard import (
    Action,
    Ask,
    Command,
    Forward,
    Guard,
    Pending,
    Refuse,
    Verdict,
)
from blockaid.proxy.wire.packets import unframe
from blockaid.query.text.lexer import repeated

_logger = logging.getLogger(__name__)
# Space and comments, but only the two ends of a comment that the server executes.
_GAP = rb"\s|/\*M?!\d*|\*/|/\*[^;]*?\*/|(?:#|--(?=\s))[^\n]*+"
_DDL = rb"(?:SET\s+STATEMENT\b[^;]{0,1000}?\b)?(?:ALTER|CREATE|DROP|RENAME)\b"
_FIRST = re.compile(repeated(_GAP + rb"|/\*.*?\*/") + _DDL, re.IGNORECASE | re.DOTALL)
# A comment with a semicolon in it is entered at that semicolon, which keeps the search linear.
_LATER = re.compile(rb";(?:[^;*]*+\*/)?" + repeated(_GAP) + _DDL, re.IGNORECASE)
_ACTIONS = {
    int(Commands.COM_QUERY): Action.QUERY,
    int(Commands.COM_STMT_PREPARE): Action.PREPARE,
    int(Commands.COM_STMT_EXECUTE): Action.EXECUTE,
}
_RUNNING: set[asyncio.Task[None]] = set()  # the loop holds tasks only weakly

# Entered before the DDL is sent, and left once it has ended; leaving takes in the new schema.
Change = Callable[[bytes], AbstractAsyncContextManager[None]]


def is_ddl(sql: bytes) -> bool:
    """A false alarm, from a string that holds SQL, costs one look at the schema."""
    return bool(_FIRST.match(sql) or _LATER.search(sql))


class MigrationWatch:
    """A `Watch` for one connection, and the `Observer` of its DDL."""

    def __init__(self, change: Change) -> None:
        self._prepared = b""  # the words of the DDL among its prepared statements, which we do not tell apart
        self._change = change
        self._ended = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._is_closed = False

    def command(self, message: bytes) -> Pending:
        action = _ACTIONS.get(message[4], Action.UNKNOWN)
        return self.passing(self.ddl_of(action, unframe(message, 1)), Forward())

    def ddl_of(self, action: Action, sql: bytes) -> bytes:
        """The DDL that a command may run, or nothing."""
        if action is Action.PREPARE and is_ddl(sql):
            self._prepared = b" ".join({*self._prepared.split(), *sql.split()})
        return self._prepared if action is Action.EXECUTE else sql if action is Action.QUERY and is_ddl(sql) else b""

    def passing(self, ddl: bytes, verdict: Pending) -> Pending:
        """The same verdict, once its command may go. `ddl` is empty for any other command."""
        if isinstance(verdict, Ask):
            then = verdict.then
            verdict.then = lambda told: self.passing(ddl, then(told))
        elif isinstance(verdict, Forward) and (ddl or (self._task and not self._task.done())):
            return self._in_turn(ddl, verdict)
        return verdict

    async def _in_turn(self, ddl: bytes, forward: Forward) -> Verdict:
        if self._task is not None:  # the migration's next step may fill the column that its last one added
            await self._task
        if not ddl or self._is_closed:
            return forward
        is_ready: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._ended.clear()
        self._task = asyncio.create_task(self._hold_tables_until_ended(ddl, is_ready))
        _RUNNING.add(self._task)
        self._task.add_done_callback(_RUNNING.discard)
        if await is_ready:
            return forward.heard_by(self)
        return Refuse("blockaid: the proxy could not get ready for a change of schema")

    async def _hold_tables_until_ended(self, ddl: bytes, is_ready: asyncio.Future[bool]) -> None:
        try:
            async with self._change(ddl):
                is_ready.set_result(True)
                await self._ended.wait()
        except Exception:
            _logger.exception("could not follow a change of schema")
            if not is_ready.done():
                is_ready.set_result(False)

    def rows(self, packets: bytes, column_types: Sequence[tuple[int, int]] | None) -> None:
        """DDL returns none."""

    def succeeded(self, status: int, insert_id: int, warnings: int) -> None:
        self._ended.set()

    def failed(self, code: int) -> None:
        self._ended.set()

    def close(self) -> None:
        self._is_closed = True
        self._ended.set()


class WatchedShadow:
    """The guard of an account in shadow mode, whose DDL passes while other accounts are enforced."""

    enforcing = False

    def __init__(self, guard: Guard, watch: MigrationWatch) -> None:
        self._guard, self._watch = guard, watch

    def decide(self, command: Command) -> Pending:
        return self._watch.passing(self._watch.ddl_of(command.action, command.sql), self._guard.decide(command))

    def close(self) -> None:
        self._watch.close()
        self._guard.close()
