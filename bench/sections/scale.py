"""Throughput, tail latency and memory as connections are added."""

from __future__ import annotations

import contextlib
from pathlib import Path

from bench import calendar, relays
from bench.drivers import TextClient, saturate
from bench.figures import by_connections
from bench.report import Report, milliseconds, number, spelt, table
from bench.run import Data, Run, expect, shuffled
from bench.stats import median, percentile, ratio

_CONNECTIONS = (1, 8, 32, 128, 500)
_SETTINGS = ("direct", "haproxy", "blockaid")


def _burst(port: int, database: str, connections: int, proxy: relays.Relay | None) -> dict[str, float]:
    """Connections are opened for each burst, as the server could not hold every setting's at once."""
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(TextClient(port, database)) for _ in range(connections)]
        for client in clients:
            calendar.QUIET.open_request(client)
        rate, latencies = saturate(clients, *calendar.event(3), seconds=0.1 + connections / 2000)
        if proxy:
            expect(sum(client.farm_waits() for client in clients), 0, "cache misses")
        return {"rate": rate, "p99": percentile(latencies, 99), "memory": proxy.memory() if proxy else 0}


def measure(run: Run) -> Data:
    data: Data = {}
    with (
        calendar.database(run) as database,
        relays.haproxy(run.server) as floor,
        relays.blockaid(calendar.POLICY, run.server, database) as proxy,
    ):
        calendar.warm(proxy.port, database)
        ports = {"direct": run.server.port, "haproxy": floor.port, "blockaid": proxy.port}
        for count in _CONNECTIONS:
            bursts = data[str(count)] = {name: [] for name in ports}
            for _ in run.rounds(f"{count} connections", 3 + count / 60):
                for name in shuffled(ports):
                    bursts[name].append(_burst(ports[name], database, count, proxy if name == "blockaid" else None))
    return data


def report(data: Data, figures: Path) -> Report:
    def samples(count: str, setting: str, key: str) -> list[float]:
        return [burst[key] for burst in data[count][setting]]

    def lines(key: str, factor: float) -> dict[str, list[float]]:
        return {name: [factor * median(samples(count, name, key)) for count in data] for name in _SETTINGS}

    rows = [
        [
            count,
            *(
                f"{number(median(samples(count, s, 'rate')))} / {milliseconds(median(samples(count, s, 'p99')))}"
                for s in _SETTINGS
            ),
            spelt(ratio(samples(count, "blockaid", "rate"), samples(count, "haproxy", "rate"))),
            number(max(samples(count, "blockaid", "memory")) / 1e6),
        ]
        for count in data
    ]
    header = ["Connections", "Direct", "haproxy", "Blockaid", "Throughput against haproxy", "Blockaid's memory (MB)"]
    result = Report(["Queries a second / P99 latency in ms.", table(header, rows)])
    tail = "P99 latency (ms, log scale)"
    panels = {"Queries a second": lines("rate", 1), tail: lines("p99", 1000)}
    figure = by_connections(figures / "scale.png", [int(count) for count in data], panels, logs=[tail])
    result.show(figure, "Throughput and tail latency by the number of connections")
    return result
