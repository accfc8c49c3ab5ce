"""The proxy's resident memory: warm, while it relays a gigabyte, and with idle connections."""

from __future__ import annotations

import contextlib
import resource
import shutil
import tempfile
from pathlib import Path

from bench import calendar, relays
from bench.corpus import replay, suites
from bench.drivers import TextClient
from bench.report import Report, Target, number, table
from bench.run import Data, Run, Skipped, expect
from bench.stats import Estimate

_IDLE = 1000
_SIDE = 1000  # rows of as many bytes, joined to themselves, make a gigabyte
_VIEW = "\nSELECT * FROM bench_files WHERE owner = 1;\n"  # conditional, so that its rows enter the trace
_GIGABYTE = "SELECT a.id, b.id, a.body FROM bench_files a, bench_files b WHERE a.owner = 1 AND b.owner = 1"


def _add_files(run: Run, database: str) -> None:
    with run.server.connect(database) as link, link.cursor() as cursor:
        cursor.execute(f"CREATE TABLE bench_files (id INT PRIMARY KEY, owner INT NOT NULL, body VARBINARY({_SIDE}))")
        cursor.executemany("INSERT INTO bench_files VALUES (%s, %s, %s)", [(i, 1, "x" * _SIDE) for i in range(_SIDE)])


def _peak_while_streaming(proxy: relays.Relay, client: TextClient) -> int:
    peak = count = 0
    for rows in client.stream(_GIGABYTE):
        peak, count = max(peak, proxy.memory()), count + len(rows)
    expect(count, _SIDE**2, "rows")
    return peak


def _added_by_idle(run: Run) -> int:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < 4 * _IDLE:  # the proxy inherits it, and holds two sockets a connection
        resource.setrlimit(resource.RLIMIT_NOFILE, (4 * _IDLE if hard < 0 else min(hard, 4 * _IDLE), hard))
    with contextlib.ExitStack() as stack:
        database = stack.enter_context(calendar.database(run))
        proxy = stack.enter_context(relays.blockaid(calendar.POLICY, run.server, database))
        calendar.warm(proxy.port, database)
        before = proxy.memory()
        for _ in range(_IDLE):
            client = stack.enter_context(TextClient(proxy.port, database))
            calendar.QUIET.open_request(client)
            client.query("SET @TRACE = NULL")
        return proxy.memory() - before


def measure(run: Run) -> Data:
    suite = None
    with contextlib.suppress(Skipped):
        suite = min(suites(run.corpus), key=lambda suite: suite.name != "spree")
    with contextlib.ExitStack() as stack:
        database = stack.enter_context(run.database(suite.folder) if suite else calendar.database(run))
        _add_files(run, database)
        policy = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for file in (suite.policy if suite else calendar.POLICY).iterdir():
            shutil.copyfile(file, policy / file.name)
        with (policy / "policies.sql").open("a", encoding="utf-8") as views:
            views.write(_VIEW)
        proxy = stack.enter_context(relays.blockaid(policy, run.server, database))
        client = stack.enter_context(TextClient(proxy.port, database))
        for request in 2 * [r for r in suite.requests if r.is_compliant] if suite else ():
            expect([step for step in replay(client, request) if step.rows is None], [], "refused steps")
        warm, workers = proxy.memory(), proxy.children_memory()
        streaming = _peak_while_streaming(proxy, client) - warm
    name = suite.name if suite else "the calendar"
    return {"policy": name, "warm": warm, "workers": workers, "streaming": streaming, "idle": _added_by_idle(run)}


def report(data: Data, figures: Path) -> Report:
    lines = (
        (f"The proxy process, warm on the policy of {data['policy']}", "warm", 150),
        ("Its solver workers together, unshared pages only", "workers", None),
        ("Added at the peak while relaying a 1 GB result", "streaming", 50),
        (f"Added by {_IDLE:,} idle connections", "idle", 50),
    )
    return Report(
        [table(["Resident memory", "MB"], [(label, number(data[key] / 1e6)) for label, key, _ in lines])],
        [Target(label, Estimate(data[key] / 1e6), limit, " MB") for label, key, limit in lines if limit],
    )
