"""Which prover wins when all start together."""

from __future__ import annotations

from pathlib import Path

from bench.corpus import suites
from bench.figures import shares
from bench.observed import METHODS, NO_CACHE
from bench.report import Report, table
from bench.run import Data, Run
from bench.sweep import sweep

_TOGETHER = {"solver.start_together": True}
_CASES = {
    "Paper's method, no cache": (METHODS["paper"] | NO_CACHE, 3),
    "Paper's method, miss": (METHODS["paper"], 5),
    "Chase, no cache": (METHODS["ours"] | NO_CACHE, 1.5),
    "Chase, miss": (METHODS["ours"], 2),
}


def measure(run: Run) -> Data:
    data: Data = {case: {} for case in _CASES}
    for suite in run.progress.track(suites(run.corpus), description="suites"):
        with run.database(suite.folder) as database:
            for case, (settings, seconds) in _CASES.items():
                found = sweep(run, suite, database, settings | _TOGETHER, [suite.first_user], seconds)
                data[case][suite.name] = found["wins"]
    return data


def report(data: Data, figures: Path) -> Report:
    names = list(next(iter(data.values())))
    provers = list(next(iter(data.values()))[names[0]])
    panels = {case: {prover: [data[case][name][prover] for name in names] for prover in provers} for case in data}
    rows = [[case, *map(sum, counts.values())] for case, counts in panels.items()]
    result = Report([f"The provers present were {', '.join(provers)}.", table(["Proofs won", *provers], rows)])
    result.show(shares(figures / "wins.png", names, panels), "Each prover's share of the wins")
    return result
