"""Writes under a grant whose condition needs the trace."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path

from bench import relays
from bench.drivers import Refused, TextClient
from bench.report import Report, Target, number, spelt, table
from bench.run import BenchError, Data, Run, expect, timed
from bench.stats import median, ratio

_BOARD = Path(__file__).resolve().parents[1] / "board"
_BATCH, _MANY = 50, 10_000
_INSERT = "INSERT INTO tasks (space, author_id, title, due) VALUES "
_serials = itertools.count()  # so that no two statements have the same text


def _open_request(client: TextClient) -> None:
    client.query("SET @TRACE = NULL, @_MY_UID = 1")
    expect(len(client.query("SELECT * FROM members WHERE user_id = 1")), 2, "memberships")


def _write(client: TextClient, sql: str, rows: int) -> float:
    seconds = timed(partial(client.query, sql))
    expect(client.link.affected_rows(), rows, sql[:100])
    return seconds


def _new_row() -> str:
    serial = next(_serials)
    due = f"'2030-01-{1 + serial % 28:02} 12:00:00'" if serial % 3 else "NULL"
    return f"({10 + serial % 2}, 1, 'Task {serial}', {due})"


def _inserts(client: TextClient) -> float:
    _open_request(client)
    return median([_write(client, _INSERT + _new_row(), 1) for _ in range(_BATCH)])


def _updates(client: TextClient) -> float:
    """Each in a request that has read the row, as an ORM's would have."""
    times = []
    for _ in range(_BATCH):
        _open_request(client)
        client.query("SELECT * FROM tasks WHERE id = 1 AND space = 10")
        times.append(_write(client, f"UPDATE tasks SET title = 'Task {next(_serials)}' WHERE id = 1", 1))
    return median(times)


def _large_insert(client: TextClient, direct: TextClient) -> float:
    direct.query("TRUNCATE tasks")
    _open_request(client)
    return _write(client, _INSERT + ", ".join(_new_row() for _ in range(_MANY)), _MANY)


def _expect_enforcement(client: TextClient) -> None:
    _open_request(client)
    with contextlib.suppress(Refused):
        client.query(f"{_INSERT}(20, 1, 'Not my space', NULL)")
        raise BenchError("a write outside the grant was allowed")


def measure(run: Run) -> Data:
    with contextlib.ExitStack() as stack:
        enter, server = stack.enter_context, run.server
        database = enter(run.database(_BOARD))
        ports = {
            "direct": server.port,
            "haproxy": enter(relays.haproxy(server)).port,
            "blockaid": enter(relays.blockaid(_BOARD / "policy", server, database)).port,
        }
        clients = {name: enter(TextClient(port, database)) for name, port in ports.items()}
        direct, proxied = clients["direct"], clients["blockaid"]
        direct.query(f"{_INSERT}(10, 1, 'To be updated', NULL)")
        _expect_enforcement(proxied)
        plan: dict[str, Callable[[TextClient], float]] = {
            "update": _updates,
            "insert": _inserts,
            "large": partial(_large_insert, direct=direct),
        }
        data = {}
        for kind, sample in plan.items():
            proxied.warm(partial(sample, proxied))
            misses = proxied.farm_waits()
            data[kind] = run.interleave(kind, 1.5, {name: partial(sample, client) for name, client in clients.items()})
            expect(proxied.farm_waits() - misses, 0, f"cache misses, {kind}")
        return data


def report(data: Data, figures: Path) -> Report:
    rows, targets = [], []
    for kind, label, unit, factor, floor, limit in (
        ("insert", "Single-row INSERT", "µs", 1e6, "haproxy", 1.3),
        ("update", "Single-row UPDATE", "µs", 1e6, "haproxy", 1.3),
        ("large", f"{_MANY:,}-row INSERT", "ms", 1e3, "direct", 2),
    ):
        series = data[kind]
        ratios = {name: ratio(series["blockaid"], series[name]) for name in ("direct", "haproxy")}
        times = [number(median(series[name]) * factor) for name in ("direct", "haproxy", "blockaid")]
        rows.append([f"{label} ({unit})", *times, *map(spelt, ratios.values())])
        targets.append(Target(f"{label} under a grant, against {floor}", ratios[floor], limit))
    header = ["Median", "Direct", "haproxy", "Blockaid", "Blockaid / direct", "Blockaid / haproxy"]
    return Report([table(header, rows)], targets)
