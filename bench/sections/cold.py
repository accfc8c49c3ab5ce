"""Cache misses on a real policy: Redmine's recorded pages through a new proxy, beside another build's."""

from __future__ import annotations

from pathlib import Path

from bench import relays
from bench.corpus import Suite, redmine_suite, replay
from bench.drivers import TextClient
from bench.report import Report, Target, milliseconds, spelt, table
from bench.run import Data, Run, shuffled
from bench.stats import Estimate, median, percentile, ratio

_COLD = "Cold pass"
_TITLES = {"other": "The other build", "this": "This build"}


def _pass(client: TextClient, suite: Suite) -> Data:
    """The first user's pages, the second's, and the requests that end in a refusal, in the suite's order."""
    found: Data = {"times": {_COLD: 0.0}, "misses": [], "second user's misses": 0, "wrongly refused": 0}
    for request in suite.requests:
        is_cold, waits = request in suite.first_user, client.farm_waits()
        for step in replay(client, request):
            waits_before, waits = waits, client.farm_waits()
            found["wrongly refused"] += step.rows is None and step.label == "allow"
            if step.label == "block":
                found["times"][f"Refusal, {request.name}"] = step.seconds
            elif request.is_second_user:
                found["second user's misses"] += waits > waits_before
            elif is_cold:
                found["times"][_COLD] += step.seconds
                found["misses"] += [step.seconds] * (waits > waits_before)
    return found


def measure(run: Run) -> Data:
    suite = redmine_suite(run.corpus)
    data: Data = {name: [] for name in run.builds}
    with run.database(suite.folder) as database:
        for _ in run.rounds("cold passes", 6):
            for name in shuffled(run.builds):
                with (
                    relays.blockaid(suite.policy, run.server, database, other=run.builds[name]) as proxy,
                    TextClient(proxy.port, database) as client,
                ):
                    data[name].append(_pass(client, suite))
    return data


def _counts(passes: list[Data]) -> dict[str, str]:
    misses = [seconds for one in passes for seconds in one["misses"]]
    return {
        "A miss, median / P95 (ms)": f"{milliseconds(median(misses))} / {milliseconds(percentile(misses, 95))}",
        "The first user's statements that miss": f"{len(misses) / len(passes):.0f}",
        "The second user's": f"{_second_users_misses(passes):g}",
        "Wrongly refused, in all passes": str(sum(one["wrongly refused"] for one in passes)),
    }


def _second_users_misses(passes: list[Data]) -> float:
    return median([one["second user's misses"] for one in passes])


def report(data: Data, figures: Path) -> Report:
    builds = {name: data[name] for name in _TITLES if name in data}
    rows, targets = [], []
    for label in data["this"][0]["times"]:
        samples = {name: [one["times"][label] for one in passes] for name, passes in builds.items()}
        rows.append([f"{label} (ms)", *(milliseconds(median(times)) for times in samples.values())])
        if "other" in builds:
            gain, goal = ratio(samples["other"], samples["this"]), 4 if label == _COLD else 30
            rows[-1].append(spelt(gain))
            targets.append(Target(f"Redmine, gain on the other build. {label}", gain, goal, at_least=True))
    counts = [_counts(passes) for passes in builds.values()]
    rows += [[label, *(cells[label] for cells in counts)] for label in counts[0]]
    header = [f"Passes: {len(data['this'])}", *(_TITLES[name] for name in builds)]
    if "other" in builds:
        header.append("Gain")
        ours, theirs = (_second_users_misses(builds[name]) for name in ("this", "other"))
        targets.append(Target("Redmine, a second user's misses, up to the other build's", Estimate(ours), theirs, ""))
    return Report([table(header, [row + [""] * (len(header) - len(row)) for row in rows])], targets)
