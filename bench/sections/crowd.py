"""Redmine's recorded pages under pressure: many users on a cold cache, and misses during a flood of refusals."""

from __future__ import annotations

import contextlib
import re
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import count, cycle, islice
from pathlib import Path

from bench.corpus import Request, Suite, redmine_suite, replay
from bench.drivers import Refused, TextClient
from bench.observed import Observed, observed
from bench.report import Report, Target, milliseconds, table
from bench.run import BenchError, Data, Run
from bench.stats import Estimate, median, ratio

_USERS = 50
_FLOODERS = 8
_FLOOD_PAUSE = 0.005  # an application does some work between statements


def _crowd(proxy: Observed, database: str, suite: Suite) -> Data:
    """Each user goes through all the pages, in the context of one of the suite's two."""
    second = [request for request in suite.requests if request.is_second_user and request.is_compliant]

    def visit(requests: list[Request]) -> int:
        with TextClient(proxy.port, database) as client:
            return sum(step.rows is None for request in requests for step in replay(client, request))

    with ThreadPoolExecutor(_USERS) as pool:
        refused = sum(pool.map(visit, islice(cycle([suite.first_user, second]), _USERS)))
    activity = proxy.settle(forget=True)
    return {"proofs": len(activity.winners), "templates": activity.templates, "refused": refused}


@contextlib.contextmanager
def _flood(proxy: Observed, database: str, bug: Request) -> Iterator[None]:
    """Each connection gets as far as the refusal, and then asks for one hidden id after another."""
    stop, started = threading.Event(), threading.Barrier(_FLOODERS + 1, timeout=120)
    refused = next(sql for sql, label in bug.steps if label == "block")

    def ask() -> None:
        with TextClient(proxy.port, database) as client:
            list(replay(client, bug))
            started.wait()
            for number in count(10_000):
                if stop.wait(_FLOOD_PAUSE):
                    return
                with contextlib.suppress(Refused):
                    client.query(re.sub(r"(?<=id` = )\d+", str(number), refused))
                    raise BenchError(f"{bug.name}: a step to block was allowed")

    with ThreadPoolExecutor(_FLOODERS) as pool:
        flooders = [pool.submit(ask) for _ in range(_FLOODERS)]
        try:
            started.wait()
            yield
        finally:
            stop.set()
            for flooder in flooders:
                flooder.result()


def _misses(proxy: Observed, database: str, suite: Suite, is_flooded: bool) -> float:
    """The median of the first user's, once the flood's own page is warm."""
    bug = next(request for request in suite.requests if not request.is_compliant)
    times = []
    with TextClient(proxy.port, database) as client:
        list(replay(client, bug))
        proxy.settle()
        with _flood(proxy, database, bug) if is_flooded else contextlib.nullcontext():
            waits = client.farm_waits()
            for step in (step for request in suite.first_user for step in replay(client, request)):
                if step.rows is None:
                    raise BenchError("a compliant statement was refused")
                before, waits = waits, client.farm_waits()
                times += [step.seconds] * (waits > before)
    proxy.settle(forget=True)
    return median(times)


def measure(run: Run) -> Data:
    suite = redmine_suite(run.corpus)
    with run.database(suite.folder) as database, observed(suite.policy, run.server.url(database)) as proxy:
        crowd = _crowd(proxy, database, suite)
        settings = {
            "idle": lambda: _misses(proxy, database, suite, False),
            "flooded": lambda: _misses(proxy, database, suite, True),
        }
        return {"crowd": crowd, "misses": run.interleave("misses in a flood", 5, settings)}


def report(data: Data, figures: Path) -> Report:
    crowd, misses = data["crowd"], data["misses"]
    rows = [
        [f"{_USERS} users on a cold cache: proofs / templates", f"{crowd['proofs']} / {crowd['templates']}"],
        ["Their statements that were refused or timed out", crowd["refused"]],
        ["The median miss, idle (ms)", milliseconds(median(misses["idle"]))],
        [f"The same, while {_FLOODERS} connections are being refused (ms)", milliseconds(median(misses["flooded"]))],
    ]
    targets = [
        Target(f"Proofs for each template, with {_USERS} users", Estimate(crowd["proofs"] / crowd["templates"]), 1.2),
        Target("Their statements that are refused", Estimate(crowd["refused"]), 0, ""),
        Target("A miss in a flood of refusals, against idle", ratio(misses["flooded"], misses["idle"]), 2),
    ]
    return Report([table(["Redmine's recorded pages", ""], rows)], targets)
