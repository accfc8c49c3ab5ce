"""A cached point query on this build and on another."""

from __future__ import annotations

import contextlib
from functools import partial
from pathlib import Path

from bench import calendar, points, relays
from bench.drivers import TextClient
from bench.report import Report, Target, microseconds, spelt, table
from bench.run import Data, Run, Series, Skipped, expect, shuffled
from bench.stats import median, overhead, ratio

# Two processes of one build can differ lastingly by a few percent, so the rounds are spread over several of each.
_STARTS = 5


def _rounds(run: Run, database: str) -> dict[str, Series]:
    with contextlib.ExitStack() as stack:
        enter, texts, prepared = stack.enter_context, {}, {}
        for name in shuffled(run.builds):
            port = enter(relays.blockaid(calendar.POLICY, run.server, database, other=run.builds[name])).port
            calendar.warm(port, database)
            texts[name], prepared[name] = enter(TextClient(port, database)), enter(points.prepare(port, database))
        settings = {
            "text": {name: partial(points.as_text, client) for name, client in texts.items()},
            "prepared": {name: partial(points.as_prepared, client) for name, client in prepared.items()},
        }
        found = {kind: run.interleave(kind, 2 / _STARTS, samplers) for kind, samplers in settings.items()}
        expect(sum(client.farm_waits() for client in texts.values()), 0, "cache misses")
        return found


def measure(run: Run) -> Data:
    if run.other_build is None:
        raise Skipped("it needs another build; name its `blockaid` command with --against")
    with calendar.database(run) as database:
        starts = [_rounds(run, database) for _ in range(_STARTS)]
    return {
        kind: {name: [sample for start in starts for sample in start[kind][name]] for name in run.builds}
        for kind in starts[0]
    }


def report(data: Data, figures: Path) -> Report:
    ratios = {kind: ratio(series["this"], series["other"]) for kind, series in data.items()}
    rows = [
        [
            f"Point query, {kind}",
            *(microseconds(median(series[name])) for name in ("other", "this")),
            spelt(ratios[kind]),
        ]
        for kind, series in data.items()
    ]
    return Report(
        [table(["Median (µs)", "The other build", "This build", "Ratio"], rows)],
        [
            Target(f"Cached point query, {kind}, above the other build", overhead(found), 5, "%")
            for kind, found in ratios.items()
        ],
    )
