"""The database time of the paper's own requests, without their applications."""

from __future__ import annotations

import contextlib
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from bench.corpus import Request, Suite, replay, suites
from bench.drivers import TextClient
from bench.figures import latency_bars
from bench.observed import METHODS, NO_CACHE, observed
from bench.report import Report, milliseconds, spelt, table
from bench.run import Data, Run, expect, shuffled
from bench.stats import Estimate, median, over_items

_OURS = {"cached": METHODS["ours"], "cold": METHODS["ours"], "no cache": METHODS["ours"] | NO_CACHE}
_PAPERS = {"cold, paper's method": METHODS["paper"], "no cache, paper's method": METHODS["paper"] | NO_CACHE}
_SETTINGS = ("direct", *_OURS, *_PAPERS)
_PAPER_SECONDS = 15  # for a suite


class _Rig:
    """A suite's database, and a proxy for each setting."""

    def __init__(self, run: Run, suite: Suite, stack: contextlib.ExitStack) -> None:
        database = stack.enter_context(run.database(suite.folder))
        self._proxies = {
            name: stack.enter_context(observed(suite.policy, run.server.url(database), settings))
            for name, settings in (_OURS | _PAPERS).items()
        }
        ports = {"direct": run.server.port} | {name: proxy.port for name, proxy in self._proxies.items()}
        self._clients = {name: stack.enter_context(TextClient(port, database)) for name, port in ports.items()}
        self._row_counts = {
            request.name: [step.rows for step in replay(self._clients["direct"], request, is_direct=True)]
            for request in suite.first_user
        }

    def time(self, setting: str, request: Request, is_warm_up: bool = False) -> float | None:
        """None if the paper's method refused a step, as it does when its provers run out of time."""
        steps = list(replay(self._clients[setting], request, is_direct=setting == "direct"))
        if proxy := self._proxies.get(setting):
            activity = proxy.settle(forget=setting.startswith("cold"))
            if setting == "cached" and not is_warm_up:
                expect(activity.questions, 0, f"cache misses in {request.name}")
        row_counts = [step.rows for step in steps]
        if setting in _PAPERS and None in row_counts:
            return None
        expect(row_counts, self._row_counts[request.name], f"rows of {request.name}, {setting}")
        return sum(step.seconds for step in steps)


def _measure_suite(run: Run, suite: Suite) -> Data:
    suite = replace(suite, requests=[request for request in suite.requests if request.reaches_database])
    data: Data = {request.name: {name: [] for name in _SETTINGS} for request in suite.first_user}
    with contextlib.ExitStack() as stack:
        rig = _Rig(run, suite, stack)
        for setting in ("cached", *_OURS):
            for request in suite.first_user:
                rig.time(setting, request, is_warm_up=True)
        for _ in run.rounds(suite.name, 6):
            for request in suite.first_user:
                for setting in shuffled({"direct": None} | _OURS):
                    data[request.name][setting].append(rig.time(setting, request))
        deadline = time.monotonic() + _PAPER_SECONDS * run.scale
        for _ in run.rounds(f"{suite.name}, paper's method", _PAPER_SECONDS / 2):
            for request in sorted(suite.first_user, key=lambda request: len(request.steps)):
                for setting in shuffled(_PAPERS) if time.monotonic() < deadline else ():
                    data[request.name][setting].append(rig.time(setting, request))
    return data


def measure(run: Run) -> Data:
    return {suite.name: _measure_suite(run, suite) for suite in suites(run.corpus)}


def _typical(samples: list[float | None]) -> float | None:
    return median([seconds for seconds in samples if seconds]) if samples and all(samples) else None


def report(data: Data, figures: Path) -> Report:
    def cell(samples: list[float | None]) -> str:
        return milliseconds(seconds) if (seconds := _typical(samples)) else "refused" if samples else "out of time"

    header = [setting.capitalize() for setting in _SETTINGS]
    rows = [
        [suite, name, *(cell(series[setting]) for setting in _SETTINGS)]
        for suite, requests in data.items()
        for name, series in requests.items()
    ]
    summary, bars = [], {setting: list[float]() for setting in _SETTINGS}
    for suite, requests in data.items():
        # The settings are compared on the requests that all of them finished.
        whole = [series for series in requests.values() if all(_typical(series[s]) for s in _SETTINGS)]
        for setting in _SETTINGS:
            bars[setting].append(1000 * median([median(series[setting]) for series in whole]) if whole else np.nan)
        direct = [series["direct"] for series in requests.values()]
        ratios = (over_items([series[s] for series in requests.values()], direct) for s in _OURS)
        gains = [
            spelt(Estimate(median([median(series[papers]) / median(series[ours]) for series in whole])))
            if whole
            else "none"
            for ours, papers in zip(("cold", "no cache"), _PAPERS, strict=True)
        ]
        summary.append([suite, *map(spelt, ratios), *gains])
    titles = [f"{setting.capitalize()} / direct" for setting in _OURS]
    result = Report([table(["Median request", *titles, "Paper's method / ours, cold", "The same, no cache"], summary)])
    if not np.isnan(bars["direct"]).all():
        result.show(latency_bars(figures / "replay.png", list(data), bars), "Database time of the median request")
    result.paragraphs += ["Median time of each request in ms.", table(["Suite", "Request", *header], rows, labels=2)]
    return result
