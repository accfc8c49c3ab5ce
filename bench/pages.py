"""Page load time and fetch latency of one site, in each setting."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bench.browser import browser
from bench.figures import latency_bars
from bench.report import Report, Target, milliseconds, spelt, table
from bench.run import Data, Run, shuffled
from bench.site import BASELINE, SETTINGS, Page, Site
from bench.stats import Estimate, gap, median, over_items, overhead, percentile

_SLOW = ("cold", "no cache")  # they get rounds of their own, so that the others get many
_CACHED = ("cached", "shadow")
_PAGES: dict[str, Callable[..., Any]] = {"median": np.median, "worst": np.max}
Sampler = Callable[[str, Page], float]


def _rounds(run: Run, site: Site, label: str, sample: Sampler, settings: Sequence[str], seconds: float) -> Data:
    times: Data = {page.name: {setting: [] for setting in settings} for page in site.pages}
    farm: Data = {page.name: {setting: [] for setting in settings if setting in _SLOW} for page in site.pages}
    misses = 0
    for _ in run.rounds(label, seconds):
        for page in site.pages:
            for setting in shuffled(times[page.name]):
                times[page.name][setting].append(sample(setting, page))
                activity = site.settle(setting, page.name, denials=page.is_denial)
                if setting in _CACHED:
                    misses += activity.misses
                elif setting in _SLOW and setting in site.proxies:
                    farm[page.name][setting].append((activity.decisions, activity.questions, activity.waited))
    return {"times": times, "farm": farm, "warm misses": misses}


def measure(run: Run, site: Site, only_loopback: bool) -> Data:
    fast = [setting for setting in SETTINGS if setting in site.urls and setting not in _SLOW]
    slow = [setting for setting in _SLOW if setting in site.urls]
    _rounds(run, site, "warm-up", site.fetch, slow, 0)
    _rounds(run, site, "warm-up", site.fetch, fast, 0)
    _rounds(run, site, "warm-up", site.fetch, fast, 4)
    data = {"fetch": _rounds(run, site, "fetches", site.fetch, fast, 50)}
    if slow:
        data["slow fetch"] = _rounds(run, site, "slow fetches", site.fetch, [BASELINE, *slow], 18)
    with browser(site, only_loopback) as chromium:
        _rounds(run, site, "browser warm-up", chromium.load, fast, 0)
        data["load"] = _rounds(run, site, "page loads", chromium.load, fast, 30)
        if "no cache" in slow:
            chromium.load("no cache", site.pages[0])  # fetches the assets
            data["slow load"] = _rounds(run, site, "slow page loads", chromium.load, [BASELINE, "no cache"], 8)
    return data


def _samples(data: Data, kind: str, setting: str) -> tuple[list[list[float]], list[list[float]]]:
    """By page, the setting's samples and the baseline's from the same rounds. Empty if it was not measured."""
    pages = data.get(f"slow {kind}" if setting in _SLOW else kind, {"times": {}})["times"].values()
    return [page[setting] for page in pages if setting in page], [page[BASELINE] for page in pages]


def _versus(data: Data, kind: str, setting: str, combine: Callable[..., Any]) -> Estimate:
    estimate = over_items(*_samples(data, kind, setting), combine)
    return estimate if setting in _SLOW else overhead(estimate)


def _table(data: Data, kind: str, title: str) -> str:
    columns = {setting: samples for setting in SETTINGS if (samples := _samples(data, kind, setting)[0])}
    rows = [
        [
            name,
            *(f"{milliseconds(median(c[index]))} / {milliseconds(percentile(c[index], 95))}" for c in columns.values()),
        ]
        for index, name in enumerate(data[kind]["times"])
    ]
    for which, combine in _PAGES.items():
        cells = (
            "" if s == BASELINE else spelt(_versus(data, kind, s, combine), *["%"] * (s not in _SLOW)) for s in columns
        )
        rows.append([f"The {which} page, against {BASELINE}", *cells])
    rows.append(["Rounds", *(str(len(samples[0])) for samples in columns.values())])
    return table([f"{title} (ms, median / P95)", *(s if s == "haproxy" else s.capitalize() for s in columns)], rows)


def _farm_table(farm: Data) -> str:
    """Where the time of a slow fetch goes."""
    rows = []
    for name, settings in farm.items():
        cold, uncached = (np.median(settings[setting], axis=0) for setting in _SLOW)
        cells = (
            cell for _, questions, waited in (cold, uncached) for cell in (f"{questions:.0f}", milliseconds(waited))
        )
        rows.append([name, f"{cold[0]:.0f}", *cells])
    titles = (f"{setting.capitalize()}: {what}" for setting in _SLOW for what in ("solver checks", "ms waiting"))
    return table(["A fetch", "Statements", *titles], rows)


def _targets(name: str, data: Data) -> list[Target]:
    targets = []
    cached, baseline = _samples(data, "load", "cached")
    if cached:
        typical = Target(f"{name}: cached page load, median page", _versus(data, "load", "cached", np.median), 3, "%")
        if (floor := _samples(data, "load", "haproxy")[0]) and typical.measured.value > typical.limit:
            label = f"{typical.name} ({spelt(Estimate(typical.measured.value), '%')}, over 3%), above haproxy"
            typical = Target(label, gap(cached, floor, baseline), 2, " points")
        targets += [
            typical,
            Target(f"{name}: cached page load, worst page", _versus(data, "load", "cached", np.max), 8, "%"),
        ]
    fetches, baseline = _samples(data, "fetch", "cached")
    if fetches and (floor := _samples(data, "fetch", "haproxy")[0]):
        label = f"{name}: warm fetch, median page, above haproxy"
        targets.append(Target(label, gap(fetches, floor, baseline), 5, " points"))
    for setting, label, limits in (("cold", "cold-cache", (4, 15)), ("no cache", "no-cache", (5, 20))):
        if _samples(data, "fetch", setting)[0]:
            for (which, combine), limit in zip(_PAGES.items(), limits, strict=True):
                targets.append(
                    Target(f"{name}: {label} fetch, {which} page", _versus(data, "fetch", setting, combine), limit)
                )
    return targets


def report(name: str, data: Data, figure: Path) -> Report:
    result = Report([_table(data, "load", "Page load"), _table(data, "fetch", "Fetch")], _targets(name, data))
    bars = {s: [1000 * median(page) for page in pages] for s in SETTINGS if (pages := _samples(data, "fetch", s)[0])}
    result.show(latency_bars(figure, list(data["fetch"]["times"]), bars), f"Fetch latency of {name}")
    if "cold" in bars:
        result.paragraphs.append(_farm_table(data["slow fetch"]["farm"]))
    return result
