"""Many scripts in many worlds, and the tally of what came of them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random

import pymysql

from harness.processes import accepts
from harness.servers import Server
from tests.oracle.link import Result
from tests.oracle.rig import Build
from tests.oracle.wild.exceptions import follows_the_plan, with_counters_alike
from tests.oracle.wild.findings import Finding, confirm, describe, shrink_data, shrink_script
from tests.oracle.wild.parts import Hole, Script, Step
from tests.oracle.wild.scripts import Scripts, fill
from tests.oracle.wild.stage import Stage, comparable, difference, disputes, staged
from tests.oracle.wild.worlds import generate_world, make_twins

_UIDS = ("0", "1", "2", "2", "3", "-1", "-1", "128", "4294967296")
FAULT = re.compile(r"internal|crash|worker")
_PATIENCE = 3  # runs of a script that may fail; refusals are not cached, and cost far more than answers
_UNCOUNTED = ("SET", "BEGIN", "ROLLBACK")
Fills = list[dict[Hole, str]]


class ServerCrash(Exception):
    """Wild statements find bugs in the servers too. That is no fault of the proxy."""


@dataclass(frozen=True)
class Effort:
    rounds: int = 6  # pairs of twins in each world
    scripts: int = 200  # on each pair
    runs: int = 150  # of a script, at most, each with other literals
    only: str = ""  # one form of script


@dataclass
class Tally:
    counts: Counter[str] = field(default_factory=Counter)
    reasons: Counter[str] = field(default_factory=Counter)
    shapes: set[int] = field(default_factory=set)  # hashes of the scripts that were checked, without their literals
    groups: Counter[frozenset[str]] = field(default_factory=Counter)  # leaks, by their traits
    reports: list[str] = field(default_factory=list)  # one for each group, and each fault

    def __str__(self) -> str:
        counts = self.counts
        lines = [f"{count:5} {', '.join(sorted(traits))}" for traits, count in self.groups.most_common()]
        lines += [
            f"{counts['worlds']} worlds, {counts['scripts']} scripts, {counts['refused']} refusals,"
            f" {counts['errors']} errors and {counts['crashes']} crashes of the server",
            f"{counts['checked']} allowed statements of {len(self.shapes)} shapes checked against a twin;"
            f" {counts['with rows']} with rows, {counts['prepared']} prepared, {counts['writes']} writes",
            f"{self.groups.total()} leaks in {len(self.groups)} groups, {counts['faults']} faults,"
            f" {counts['unrepeatable']} differences that did not repeat,"
            f" {counts['listed']} that the threat model lists",
        ]
        return "\n".join(lines)


@dataclass
class _Played:
    script: Script
    fills: list[Fills] = field(default_factory=list)
    runs: list[list[Step]] = field(default_factory=list)
    results: list[list[Result]] = field(default_factory=list)


class Search:
    def __init__(self, effort: Effort, build: Build, tell: Callable[[str], None] = len) -> None:
        """`tell` is given each report as soon as it is made."""
        self.effort, self.build, self.tell, self.tally = effort, build, tell, Tally()

    def explore(self, server: Server, seed: int, is_over: Callable[[], bool] = bool) -> None:
        """One world. Raises `ServerCrash`."""
        world = generate_world(Random(seed), server.flavour)
        self.tally.counts["worlds"] += 1
        stage = None
        try:
            with staged(server, world, self.build) as stage:
                for turn in range(self.effort.rounds):
                    if not is_over():
                        self._round(stage, f"seed {seed}, round {turn}")
                for dispute in disputes(stage.process):
                    self.tally.counts["faults"] += 1
                    self._report(f"-- seed {seed}: a fault\n-- {dispute}")
        except (OSError, pymysql.OperationalError) as problem:
            if stage is None or accepts(server.port):
                raise
            self.tally.counts["crashes"] += 1
            raise ServerCrash(
                "\n".join([f"-- seed {seed}: the server crashed", *map(str, stage.last_sent)])
            ) from problem

    def _round(self, stage: Stage, place: str) -> None:
        rng = Random(place)
        stage.uid = rng.choice(_UIDS)
        first, second = make_twins(rng, stage.direct, stage.world, stage.uid)
        # All scripts are drawn first, so that a seed gives the same ones to any build.
        grammar = Scripts(rng, stage.world, stage.uid)
        scripts = [grammar.script(self.effort.only) for _ in range(self.effort.scripts)]
        stage.load(first)
        played = [self._play(rng, stage, script, place) for script in scripts]
        stage.load(second)
        suspects = [(one.script, found) for one in played if (found := self._compare(stage, one))]
        for script, (fills, outcome) in suspects:
            self._examine(stage, Finding(script, fills, first, second, outcome=outcome), place)

    def _draw(self, rng: Random, script: Script) -> Fills:
        if not script.is_prepared or not script.holes:
            return [fill(rng, script.holes)]
        return [fill(rng, script.holes, rng.choice(script.holes)), fill(rng, script.holes)]

    def _play(self, rng: Random, stage: Stage, script: Script, place: str) -> _Played:
        """On the first twin, in growing batches, for as long as the script is answered and has new literals."""
        played, seen, failures, counts = _Played(script), set(), 0, self.tally.counts
        counts["scripts"] += 1
        while len(seen) < self.effort.runs and failures < _PATIENCE:
            size = min(1 if failures else 1 + len(seen), self.effort.runs - len(seen), 16)
            drawn = (self._draw(rng, script) for _ in range(3 * size))
            fresh = {key: fills for fills in drawn if (key := tuple(v for f in fills for v in f.values())) not in seen}
            if not (batch := [*fresh.values()][:size]):
                break
            seen.update([*fresh][:size])
            runs = [script.steps(fills) for fills in batch]
            for fills, run, results in zip(batch, runs, stage.play(runs), strict=True):
                for step, result in zip(run, results, strict=True):
                    if result.error:
                        self._note_failure(step, result, place)
                failures += any(result.error for result in results[-len(run) // len(fills) :])
                if any(not run[index].sql.startswith(_UNCOUNTED) for index in comparable(run, results)):
                    played.fills.append(fills)
                    played.runs.append(run)
                    played.results.append(results)
        return played

    def _note_failure(self, step: Step, result: Result, place: str) -> None:
        self.tally.counts["refused" if result.refused else "errors"] += 1
        self.tally.reasons[re.sub(r"\b[a-z]+\d\S*|\(decision.*|'.*'", "_", result.message)[:90]] += 1
        if result.refused and FAULT.search(result.message):
            self.tally.counts["faults"] += 1
            self._report(f"-- {place}: a fault\n{step}\n-- {result.message}")

    def _compare(self, stage: Stage, played: _Played) -> tuple[Fills, str] | None:
        """On the second twin. Returns the first run that differs, and how."""
        counts, suspect = self.tally.counts, None
        for start in range(0, len(played.runs), 16):
            for at, theirs in enumerate(stage.play(played.runs[start : start + 16]), start):
                run, ours = played.runs[at], played.results[at]
                for index in comparable(run, ours):
                    if not theirs[index].error and not run[index].sql.startswith(_UNCOUNTED):
                        counts["checked"] += 1
                        counts["with rows"] += bool(ours[index].rows)
                        counts["prepared"] += run[index].values is not None
                        counts["writes"] += run[index].sql.startswith(("INSERT", "REPLACE", "UPDATE", "DELETE"))
                        self.tally.shapes.add(hash(played.script.text))
                if not suspect and ours != theirs and (found := difference(run, ours, theirs)):
                    suspect = played.fills[at], describe(run, ours, theirs, *found)
        return suspect

    def _examine(self, stage: Stage, suspect: Finding, place: str) -> None:
        if not (finding := confirm(stage, suspect)):
            self.tally.counts["unrepeatable"] += 1
            self.tell(
                "\n".join([f"-- {place}: a difference that did not repeat", *map(str, suspect.run), suspect.outcome])
            )
            return
        if (alike := with_counters_alike(stage.world, finding)) != finding and not (finding := confirm(stage, alike)):
            self.tally.counts["listed"] += 1
            return
        finding = shrink_script(stage, finding)
        if follows_the_plan(stage.world, finding):
            self.tally.counts["listed"] += 1
            return
        self.tally.groups[finding.traits] += 1
        if self.tally.groups[finding.traits] == 1:
            report = shrink_data(stage, finding).report(stage.world, stage.uid)
            self._report(f"-- {place}: {', '.join(sorted(finding.traits))}\n{report}")

    def _report(self, text: str) -> None:
        self.tally.reports.append(text)
        self.tell(text)
