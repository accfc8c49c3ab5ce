"""The hit path against a direct connection and haproxy."""

from __future__ import annotations

import contextlib
import time
from collections import Counter
from functools import partial
from pathlib import Path

from bench import calendar, points, relays
from bench.calendar import BUSY, QUIET, User
from bench.drivers import TextClient, saturate
from bench.report import Report, Target, number, spelt, table
from bench.run import Data, Run, expect, timed
from bench.stats import Estimate, median, ratio

_CONNECTIONS = 8
_SETTINGS = ("direct", "haproxy", "blockaid", "shadow", "plain")


def _first_point(client: TextClient, user: User) -> float:
    user.open_request(client)
    return timed(partial(client.query, calendar.event(user.events // 2)[0]))


def _large_result(client: TextClient) -> float:
    return timed(partial(BUSY.open_request, client))


def _throughput(clients: list[TextClient]) -> float:
    for client in clients:
        QUIET.open_request(client)
    return saturate(clients, *calendar.event(3), seconds=0.1)[0]


def _connecting(port: int, database: str, then_query: bool) -> float:
    times = []
    for _ in range(20):
        started = time.perf_counter()
        with TextClient(port, database) as client:
            if then_query:
                QUIET.open_request(client)
            times.append(time.perf_counter() - started)
    return median(times)


def _statement_counts(run: Run) -> Counter[str]:
    return Counter({name: int(n) for name, n in run.server.execute(None, "SHOW GLOBAL STATUS LIKE 'Com_stmt%'")})


def measure(run: Run) -> Data:
    with contextlib.ExitStack() as stack:
        enter, server = stack.enter_context, run.server
        database = enter(calendar.database(run))
        ports = {
            "direct": server.port,
            "haproxy": enter(relays.haproxy(server)).port,
            "blockaid": enter(relays.blockaid(calendar.POLICY, server, database)).port,
            "shadow": enter(relays.blockaid(calendar.POLICY, server, database, "--mode", "shadow")).port,
            "plain": enter(relays.blockaid(calendar.POLICY, server, database, plain=True)).port,
        }
        for name in ("blockaid", "shadow", "plain"):
            calendar.warm(ports[name], database)
        pools = {name: [enter(TextClient(port, database)) for _ in range(_CONNECTIONS)] for name, port in ports.items()}
        prepared = {name: enter(points.prepare(port, database)) for name, port in ports.items()}
        before, proxied = _statement_counts(run), pools["blockaid"][0]
        users = {"short": QUIET, "long": BUSY}
        plan = {
            "text": (4, {name: partial(points.as_text, pool[0]) for name, pool in pools.items()}),
            "prepared": (4, {name: partial(points.as_prepared, client) for name, client in prepared.items()}),
            "throughput": (6, {name: partial(_throughput, pool) for name, pool in pools.items()}),
            "large": (2, {name: partial(_large_result, pool[0]) for name, pool in pools.items()}),
            "connect": (2, {name: partial(_connecting, port, database, False) for name, port in ports.items()}),
            "connect and read": (2, {name: partial(_connecting, port, database, True) for name, port in ports.items()}),
            "hit": (2, {name: partial(points.as_text, proxied, user) for name, user in users.items()}),
            "hit, row by row": (
                4,
                {name: partial(points.as_text, proxied, user, True) for name, user in users.items()},
            ),
            "first hit": (1, {name: partial(_first_point, proxied, user) for name, user in users.items()}),
        }
        data = {name: run.interleave(name, seconds, settings) for name, (seconds, settings) in plan.items()}
        expect(sum(client.farm_waits() for client in pools["blockaid"]), 0, "cache misses")
        counts = _statement_counts(run) - before
        expect(counts["Com_stmt_prepare"], len(prepared), "statements prepared on the server")
        expect(counts["Com_stmt_execute"] >= points.BATCH * len(prepared), True, "executions on the server")
        return data


def report(data: Data, figures: Path) -> Report:
    labels = {
        "text": ("Point query, text (µs)", 1e6),
        "prepared": ("Point query, prepared (µs)", 1e6),
        "throughput": (f"Queries a second, {_CONNECTIONS} connections", 1),
        "large": (f"Result of {BUSY.events:,} rows (ms)", 1e3),
        "connect": ("Connect (µs)", 1e6),
        "connect and read": ("Connect, set the context and read (µs)", 1e6),
    }

    def versus(name: str, top: str = "blockaid", bottom: str = "haproxy") -> Estimate:
        return ratio(data[name][top], data[name][bottom])

    rows = [
        [label, *(number(median(data[name][setting]) * factor) for setting in _SETTINGS), spelt(versus(name))]
        for name, (label, factor) in labels.items()
    ]
    traces = [
        [
            label,
            *(number(median(data[name][size]) * 1e6) for size in ("short", "long")),
            spelt(versus(name, "long", "short")),
        ]
        for name, label in (
            ("hit", "A hit (µs)"),
            ("hit, row by row", "A hit, each row from a statement of its own (µs)"),
            ("first hit", "The first hit, which indexes the rows (µs)"),
        )
    ]
    return Report(
        [
            table(["Median", "Direct", "haproxy", "Blockaid", "Shadow", "Not compiled", "Blockaid / haproxy"], rows),
            table(["Median", f"{QUIET.events} rows in the trace", f"{BUSY.events:,} rows", "Ratio"], traces),
        ],
        [
            Target("Cached point query, text, against haproxy", versus("text"), 1.35),
            Target("Cached point query, prepared, against haproxy", versus("prepared"), 1.35),
            Target("Throughput on 8 connections, against haproxy", versus("throughput"), 0.75, at_least=True),
            Target("10,000-row result, against direct", versus("large", bottom="direct"), 2.5),
            Target("Hit with 10,000 trace rows, against 10", versus("hit", "long", "short"), 2),
            Target("The same, each row from a statement of its own", versus("hit, row by row", "long", "short"), 2),
            Target("Warm query in shadow mode, against enforcement", versus("text", "shadow", "blockaid"), 1),
            Target("Opening a connection, against haproxy", versus("connect"), 2),
        ],
    )
