"""The real proxy and solvers in front of the embedded calendar database."""

from __future__ import annotations

import asyncio
import contextlib
import shutil
import signal
import tempfile
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pymysql
import uvloop
from pymysql.constants import ER
from pymysql.cursors import Cursor

from blockaid.authoring.explain.probe_advice import probe_text
from blockaid.config.files import read_text
from blockaid.config.policy.folder import load_policy
from blockaid.config.settings.model import Settings
from blockaid.demo import display, example
from blockaid.demo.embedded import HOST, USER, embedded_server
from blockaid.proxy.lifecycle.server import serving

if TYPE_CHECKING:
    from blockaid.proxy.gate.decision import Decision
    from blockaid.proxy.lifecycle.server import Proxy


def play() -> None:
    """Play the example's requests, and show each verdict and what was learned."""
    uvloop.run(_play())


def serve(port: int) -> None:
    """Stay up for a MySQL client until SIGINT or SIGTERM."""
    uvloop.run(_serve(port))


@contextlib.asynccontextmanager
async def _calendar(port: int) -> AsyncIterator[tuple[Proxy, int]]:
    schema = example.calendar_schema()
    with tempfile.TemporaryDirectory(prefix="blockaid-demo-") as scratch:
        folder = Path(scratch)
        for path in (*example.POLICY.iterdir(), example.GRANTS):
            shutil.copyfile(path, folder / path.name)
        policy = load_policy(folder, schema, probes=True)
        async with (
            embedded_server(schema, read_text(example.DATA)) as upstream,
            serving(Settings(folder, upstream, listen=(HOST, port), probes=True), policy) as proxy,
        ):
            display.policy(read_text(folder / "policies.sql"), read_text(example.GRANTS))
            yield proxy, int(proxy.address[1])


def _show(decision: Decision) -> None:
    for sent in decision.probes:
        display.probe(str(probe_text(sent)), len(sent.rows or ()))
    display.verdict(decision.verdict == "allow", decision.decided_by, decision.reason, list(decision.views))


async def _play() -> None:
    async with _calendar(0) as (proxy, port):
        decisions: list[Decision] = []
        proxy.listeners.append(decisions.append)
        # PyMySQL blocks, and this thread's loop is the one that has to answer it.
        connection = await asyncio.to_thread(_connect, port)
        with connection, connection.cursor() as cursor:
            for number, request in enumerate(example.REQUESTS, 1):
                display.heading(f"{number}. {request.story}")
                display.statement(request.opening)
                await asyncio.to_thread(cursor.execute, request.opening)
                for sql in request.queries:
                    display.statement(sql)
                    rows = await asyncio.to_thread(_ask, cursor, sql)
                    _show(decisions[-1])
                    if rows is not None and cursor.description is None:
                        display.changed(cursor.rowcount)
                    elif rows is not None:
                        display.rows([column[0] for column in cursor.description], rows)
                await proxy.templates()  # so that the next request finds them, however slow the machine
        display.templates(await proxy.templates())
        display.farewell()


def _connect(port: int) -> pymysql.Connection[Cursor]:
    return pymysql.connect(
        host=HOST, port=port, user=USER, database=example.DATABASE, autocommit=True, ssl_disabled=True
    )


def _ask(cursor: Cursor, sql: str) -> Sequence[Sequence[object]] | None:
    """The statement's rows, or None if the proxy refuses it."""
    try:
        cursor.execute(sql)
    except pymysql.OperationalError as error:
        if error.args[0] != ER.TABLEACCESS_DENIED_ERROR:
            raise
        return None
    return cursor.fetchall()


async def _serve(port: int) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with _calendar(port) as (proxy, port):
        proxy.listeners.append(_show)
        display.invitation(HOST, port, USER)
        await stop.wait()
