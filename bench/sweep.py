"""One pass over a suite's requests through a new proxy, which times each statement that reaches the farm."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Mapping, Sequence

from bench.corpus import Request, Suite, replay
from bench.drivers import TextClient
from bench.observed import observed
from bench.run import Data, Run, Series

KINDS = ("allowed", "template", "refused", "wrongly refused")


def sweep(
    run: Run,
    suite: Suite,
    database: str,
    settings: Mapping[str, object],
    groups: Sequence[Sequence[Request]],
    seconds: float,
) -> Data:
    """Each group of requests is cut off after `seconds`."""
    times: Series = {kind: [] for kind in KINDS}
    wins: Counter[str] = Counter()
    steps = 0
    with (
        observed(suite.policy, run.server.url(database), settings) as proxy,
        TextClient(proxy.port, database) as client,
    ):
        for group in groups:
            deadline = time.monotonic() + seconds * run.scale
            for step in (step for request in group for step in replay(client, request)):
                activity = proxy.settle()
                steps += 1
                wins.update(activity.winners)
                times["template"] += activity.template_delays
                if step.rows is None:
                    times["wrongly refused" if step.label == "allow" else "refused"].append(step.seconds)
                elif activity.questions:
                    times["allowed"].append(step.seconds)
                if time.monotonic() > deadline:
                    break
    total = sum(len(request.steps) for group in groups for request in group)
    return {**times, "wins": {name: wins[name] for name in proxy.provers}, "steps": steps, "all steps": total}
