"""What a statement costs when it needs the farm, with the chase and with the paper's method."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from bench.corpus import suites
from bench.observed import METHODS, NO_CACHE
from bench.report import Report, Target, milliseconds, table
from bench.run import Data, Run
from bench.stats import Estimate, median, percentile
from bench.sweep import KINDS, sweep

_CACHES: dict[str, Mapping[str, object]] = {"cold": {}, "no cache": NO_CACHE}
_SECONDS = {"ours": 30, "paper": 3}  # for each suite and cache, and again for the requests that end in a refusal
_COLD_PASSES = 5  # with the chase, a single pass is too short to average out the machine's noise


def measure(run: Run) -> Data:
    data: Data = {method: {cache: {} for cache in _CACHES} for method in METHODS}
    for suite in run.progress.track(suites(run.corpus), description="suites"):
        groups = [[r for r in suite.requests if r.is_compliant is wanted] for wanted in (True, False)]
        with run.database(suite.folder) as database:
            for cache, cache_settings in _CACHES.items():
                for method, settings in METHODS.items():
                    chosen = {**settings, **cache_settings}
                    for number in range(_COLD_PASSES if (method, cache) == ("ours", "cold") else 1):
                        found = sweep(run, suite, database, chosen, groups, _SECONDS[method])
                        data[method][cache][f"{suite.name} {number + 1}"] = found
    return data


def _spread(samples: list[float]) -> str:
    if not samples:
        return "none"
    return f"{milliseconds(median(samples))} / {milliseconds(percentile(samples, 95))} ({len(samples)})"


def report(data: Data, figures: Path) -> Report:
    def pooled(method: str, cache: str, kind: str) -> list[float]:
        return [seconds for found in data[method][cache].values() for seconds in found[kind]]

    rows = []
    for method, method_label in (("ours", "Chase"), ("paper", "Paper's")):
        for cache in _CACHES:
            steps, total = (sum(found[key] for found in data[method][cache].values()) for key in ("steps", "all steps"))
            spreads = [_spread(pooled(method, cache, kind)) for kind in KINDS[:3]]
            rows.append(
                [method_label, cache, *spreads, len(pooled(method, cache, "wrongly refused")), f"{steps} of {total}"]
            )
    header = ["Method", "Cache", "Allowed", "Template follows", "Refused", "Wrongly refused", "Statements sent"]
    goals = (
        ("Miss to verdict, median", "cold", "allowed", 50, 10),
        ("Miss to verdict, P95", "cold", "allowed", 95, 40),
        ("Verdict to template, median", "cold", "template", 50, 20),
        ("Refusal, median", "cold", "refused", 50, 15),
        ("Solver decision with no cache, median", "no cache", "allowed", 50, 30),
        ("Refusal with no cache, median", "no cache", "refused", 50, 100),
    )
    targets = [
        Target(name, Estimate(percentile(samples, rank) * 1000), limit, " ms")
        for name, cache, kind, rank, limit in goals
        if (samples := pooled("ours", cache, kind))
    ]
    return Report(["Median / P95 in ms, and the number of samples.", table(header, rows, labels=2)], targets)
