"""What probes cost: a load that needs one, a read that needs none, and a refusal after an empty one."""

from __future__ import annotations

import contextlib
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

from bench import calendar, points, relays
from bench.calendar import QUIET
from bench.corpus import redmine_suite
from bench.drivers import Refused, TextClient
from bench.report import Report, Target, microseconds, spelt, table
from bench.run import Data, Run, Skipped, expect
from bench.stats import median, median_estimate, ratio

_BATCH = 20


class _Loads(NamedTuple):
    begin: str
    visible: str
    hidden: str


_CALENDAR = _Loads(QUIET.begin, calendar.event(3)[0], calendar.event(QUIET.events)[0])
_ISSUE = "SELECT `issues`.* FROM `issues` WHERE `issues`.`id` = {} LIMIT 1"
_REDMINE = _Loads("SET @TRACE = NULL, @_MY_UID = 7", _ISSUE.format(1), _ISSUE.format(2))


def _first_in_request(client: TextClient, begin: str, sql: str, wanted_rows: int | None) -> float:
    """The median time of a statement on an empty trace. No rows are wanted of one that must be refused."""
    times = []
    for _ in range(_BATCH):
        client.query(begin)
        started = time.perf_counter()
        try:
            rows: int | None = len(client.query(sql))
        except Refused:
            rows = None
        times.append(time.perf_counter() - started)
        expect(rows, wanted_rows, sql)
    return median(times)


def _loads(run: Run, policy: Path, database: str, loads: _Loads) -> Data:
    with (
        relays.haproxy(run.server) as floor,
        relays.blockaid(policy, run.server, database, "--probes") as proxy,
        TextClient(floor.port, database) as relayed,
        TextClient(proxy.port, database) as loader,
        TextClient(proxy.port, database) as refused,
    ):
        settings = {
            "haproxy": partial(_first_in_request, relayed, loads.begin, loads.visible, 1),
            "load": partial(_first_in_request, loader, loads.begin, loads.visible, 1),
            "refusal": partial(_first_in_request, refused, loads.begin, loads.hidden, None),
        }
        loader.warm(settings["load"])
        misses = loader.farm_waits()
        series = run.interleave("loads", 1.5, settings)
        expect(loader.farm_waits() - misses, 0, "cache misses of a warm load")
        sent = {}
        for name, client in (("load", loader), ("refusal", refused)):
            before = client.status()["probes"]
            settings[name]()
            sent[name] = (client.status()["probes"] - before) / _BATCH
            expect(sent[name] >= 1, True, f"a probe for each {name}")
        return {"times": series, "probes": sent}


def _unprobed_reads(run: Run, database: str) -> Data:
    with contextlib.ExitStack() as stack:
        clients = {}
        for name, flags in (("off", ()), ("on", ("--probes",))):
            port = stack.enter_context(relays.blockaid(calendar.POLICY, run.server, database, *flags)).port
            calendar.warm(port, database)
            clients[name] = stack.enter_context(TextClient(port, database))
        series = run.interleave("reads", 1.5, {name: partial(points.as_text, one) for name, one in clients.items()})
        expect((clients["on"].status()["probes"], clients["on"].farm_waits()), (0, 0), "probes and cache misses")
        return series


def measure(run: Run) -> Data:
    with calendar.database(run) as database:
        reads, loads = _unprobed_reads(run, database), {"calendar": _loads(run, calendar.POLICY, database, _CALENDAR)}
    with contextlib.suppress(Skipped):
        suite = redmine_suite(run.corpus)
        with run.database(suite.folder) as database:
            loads["Redmine"] = _loads(run, suite.policy, database, _REDMINE)
    return {"reads": reads, "loads": loads}


def report(data: Data, figures: Path) -> Report:
    rows, targets = [], []
    for name, found in data["loads"].items():
        times, sent = found["times"], found["probes"]
        load, refusal = ratio(times["load"], times["haproxy"]), median_estimate([1000 * t for t in times["refusal"]])
        cells = [f"{microseconds(median(times[kind]))} ({sent[kind]:g})" for kind in ("load", "refusal")]
        rows.append([name, microseconds(median(times["haproxy"])), *cells, spelt(load)])
        targets.append(Target(f"Warm load by id with its probe, against haproxy: {name}", load, 2.5))
        targets.append(Target(f"Repeated refusal after an empty probe: {name}", refusal, 5, " ms"))
    reads = data["reads"]
    unprobed = ratio(reads["on"], reads["off"])
    targets.append(Target("Read that needs no probe, against probes off", unprobed, 1.05))
    row = [
        "A read that needs no probe",
        *(microseconds(median(reads[name])) for name in ("off", "on")),
        spelt(unprobed),
    ]
    return Report(
        [
            table(["Median in µs (probes sent)", "haproxy", "Load by id", "Refusal", "Load / haproxy"], rows),
            table(["Median (µs)", "Probes off", "Probes on", "Ratio"], [row]),
        ],
        targets,
    )
