"""Request files as a policy's unit tests."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from blockaid.authoring.replay.player import Player
from blockaid.authoring.replay.request_files import Script
from blockaid.authoring.workspace import Workspace
from blockaid.config.settings.model import ClockSettings


@dataclass(frozen=True)
class Failure:
    place: str
    request: str
    step: int
    sql: str
    expected: str
    verdict: str
    reason: str
    views: list[str]


@dataclass
class Results:
    requests: int
    passed: int  # steps that expect a verdict, and got it
    failures: list[Failure]
    coverage: dict[str, int]  # for each view, the allowed steps whose proofs used it


def run_tests(
    workspace: Workspace, clock: ClockSettings, scripts: Sequence[Script], advance: Callable[[int], None]
) -> Results:
    """`advance` is called once for each request. Raises `SetupError`."""
    player, results = Player(workspace, clock), Results(len(scripts), 0, [], dict.fromkeys(workspace.views, 0))
    for script in scripts:
        for played in player.play(script):
            step = played.step
            if played.is_as_expected:
                results.passed += step.expect != "either"
                for view in played.views:
                    results.coverage[view] += 1
            else:
                where = (script.place, script.name, played.number, step.sql)
                results.failures.append(Failure(*where, step.expect, played.verdict, played.reason, [*played.views]))
        advance(1)
    return results
