"""Notices DDL from exempt accounts, so that no statement is checked against the schema that it replaces."""

from __future__ import annotations

import asyncio
import logging
import re
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager

from mysql_mimic.types import Commands

from blockaid.proxy.wire.guard import Forward, Refuse, Verdict
from blockaid.proxy.wire.packets import unframe
from blockaid.query.lexer import repeated

_logger = logging.getLogger(__name__)
# Space and comments, but only the opening of a comment that the server executes.
_GAP = rb"\s|/\*M?!\d*|/\*[^;]*?\*/|(?:#|--\s)[^\n]*+"
_DDL = rb"(?:SET\s+STATEMENT\b[^;]{0,1000}?\bFOR\s+)?(?:ALTER|CREATE|DROP|RENAME)\b"
_FIRST = re.compile(repeated(_GAP + rb"|/\*.*?\*/") + _DDL, re.IGNORECASE | re.DOTALL)
_LATER = re.compile(b";" + repeated(_GAP) + _DDL, re.IGNORECASE)
_RUNNING: set[asyncio.Task[None]] = set()  # the loop holds tasks only weakly

# Entered before the DDL is sent, and left once it has ended; leaving takes in the new schema.
Change = Callable[[bytes], AbstractAsyncContextManager[None]]


def is_ddl(sql: bytes) -> bool:
    """A false alarm, from a string that holds SQL, costs one look at the schema."""
    return bool(_FIRST.match(sql) or _LATER.search(sql))


class MigrationWatch:
    """A `Watch` for one exempt connection, and the `Observer` of its DDL."""

    def __init__(self, change: Change) -> None:
        self._change = change
        self._prepared = b""  # the DDL among its prepared statements, which we do not tell apart
        self._ended = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._is_closed = False

    def command(self, message: bytes) -> Verdict | Awaitable[Verdict]:
        code, ddl = message[4], b""
        if code == Commands.COM_STMT_EXECUTE:
            ddl = self._prepared
        elif code in (Commands.COM_QUERY, Commands.COM_STMT_PREPARE) and is_ddl(sql := unframe(message)[1:]):
            if code == Commands.COM_QUERY:
                ddl = sql
            else:
                self._prepared = b" ".join({*self._prepared.split(), *sql.split()})
        return self._in_turn(ddl) if ddl or (self._task and not self._task.done()) else Forward()

    async def _in_turn(self, ddl: bytes) -> Verdict:
        if self._task is not None:  # the migration's next step may fill the column that its last one added
            await self._task
        if not ddl or self._is_closed:
            return Forward()
        verdict: asyncio.Future[Verdict] = asyncio.get_running_loop().create_future()
        self._ended.clear()
        self._task = asyncio.create_task(self._see_through(ddl, verdict))
        _RUNNING.add(self._task)
        self._task.add_done_callback(_RUNNING.discard)
        return await verdict

    async def _see_through(self, ddl: bytes, verdict: asyncio.Future[Verdict]) -> None:
        try:
            async with self._change(ddl):
                verdict.set_result(Forward(self))
                await self._ended.wait()
        except Exception:
            _logger.exception("could not follow a change of schema")
            if not verdict.done():
                verdict.set_result(Refuse("blockaid: the proxy could not get ready for a change of schema"))

    def rows(self, packets: bytes, column_types: Sequence[tuple[int, int]] | None) -> None:
        """No rows are asked for."""

    def succeeded(self, status: int, insert_id: int, warnings: int) -> None:
        self._ended.set()

    def failed(self, code: int) -> None:
        self._ended.set()

    def close(self) -> None:
        self._is_closed = True
        self._ended.set()
