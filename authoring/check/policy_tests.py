"""Request files as a policy's unit tests."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from blockaid.authoring.replay.player import Player
from blockaid.authoring.replay.request_files import Script
from blockaid.authoring.workspace import Workspace, statement_of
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
    grant_coverage: dict[str, int]  # likewise for each grant that has a condition; the others need no proof


def run_tests(
    workspace: Workspace, clock: ClockSettings, scripts: Sequence[Script], advance: Callable[[int], None]
) -> Results:
    """`advance` is called once for each request. Raises `SetupError`."""
    views = map(statement_of, workspace.views)
    grants = (statement_of(grant.name) for grant in workspace.policy.grants or () if grant.conditions)
    player = Player(workspace, clock)
    results = Results(len(scripts), 0, [], dict.fromkeys(views, 0), dict.fromkeys(grants, 0))
    for script in scripts:
        for played in player.play(script):
            step = played.step
            if played.is_as_expected:
                results.passed += step.expect != "either"
                for coverage in (results.coverage, results.grant_coverage):
                    for name in coverage.keys() & map(statement_of, played.views):
                        coverage[name] += 1
            else:
                where = (script.place, script.name, played.number, step.sql)
                results.failures.append(Failure(*where, step.expect, played.verdict, played.reason, [*played.views]))
        advance(1)
    return results
