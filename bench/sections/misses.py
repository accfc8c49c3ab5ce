"""What a statement costs when it needs the farm, with the chase and with the paper's method."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from bench.corpus import suites
from bench.observed import METHODS, NO_CACHE
from bench.report import Report, Target, milliseconds, table
from bench.run import Data, Run
from bench.stats import median, percentile, pooled_percentile
from bench.sweep import KINDS, sweep

_CACHES: dict[str, Mapping[str, object]] = {"cold": {}, "no cache": NO_CACHE}
_SECONDS = {"ours": 30, "paper": 3}  # for each suite and cache, and again for the requests that end in a refusal
_PASSES = {"ours": 5, "paper": 1}  # the chase has targets, whose intervals need several


def measure(run: Run) -> Data:
    data: Data = {method: {cache: {} for cache in _CACHES} for method in METHODS}
    for suite in run.progress.track(suites(run.corpus), description="suites"):
        groups = [[r for r in suite.requests if r.is_compliant is wanted] for wanted in (True, False)]
        with run.database(suite.folder) as database:
            for cache, cache_settings in _CACHES.items():
                for method, settings in METHODS.items():
                    chosen = {**settings, **cache_settings}
                    for number in range(_PASSES[method]):
                        found = sweep(run, suite, database, chosen, groups, _SECONDS[method])
                        data[method][cache][f"{suite.name} {number + 1}"] = found
    return data


def _spread(samples: list[float]) -> str:
    if not samples:
        return "none"
    return f"{milliseconds(median(samples))} / {milliseconds(percentile(samples, 95))} ({len(samples)})"


def _by_pass(sweeps: Data, kind: str) -> list[list[float]]:
    """In ms. A pass covers every suite, and is left out if it has no sample."""
    passes: defaultdict[str, list[float]] = defaultdict(list)
    for name, found in sweeps.items():
        for seconds in found[kind]:
            passes[name.rpartition(" ")[2]].append(1000 * seconds)
    return list(passes.values())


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
        Target(name, pooled_percentile(passes, rank), limit, " ms")
        for name, cache, kind, rank, limit in goals
        if (passes := _by_pass(data["ours"][cache], kind))
    ]
    return Report(["Median / P95 in ms, and the number of samples.", table(header, rows, labels=2)], targets)
