"""Many requests in many worlds, and the tally of what came of them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from random import Random

from harness.servers import Server
from tests.oracle.access import edits, triggers, twins
from tests.oracle.access.reads import Reads
from tests.oracle.access.shapes import Filler, Run, Shape
from tests.oracle.access.stage import WRITES, Case, Stage, staged
from tests.oracle.access.tables import VALUES, random_data
from tests.oracle.access.worlds import World, world_with_grants, world_with_probes
from tests.oracle.access.writes import Writes
from tests.oracle.link import Result
from tests.oracle.rig import Build
from tests.oracle.wild.parts import Step
from tests.oracle.wild.search import FAULT
from tests.oracle.wild.stage import disputes
from tests.oracle.wild.worlds import Data

_UIDS = ("1", "1", "1", "1", "1", "2", "2", "NULL")
_AT_ONCE = 12  # requests
_PATIENCE = 2  # refusals of a shape's honest requests, in one round
# Requests that were sent together, and so shared their prepared statements, with the replies.
Played = tuple[Shape, list[Run], list[list[Result]]]


@dataclass(frozen=True)
class Effort:
    rounds: int = 12  # databases in each world
    shapes: int = 8  # new ones in each round; those that were allowed go on to the next
    runs: int = 60  # of a shape in a round, at most, each with other literals
    slips: int = 2  # of a shape in a round: slips go on until this many are refused
    only: str = ""  # one form of request
    edits: bool = False  # of the policy or the schema, after each round
    restarts: float = 0.5  # the share of those that are made while the proxy is down
    shrinks: bool = True


@dataclass
class Tally:
    counts: Counter[str] = field(default_factory=Counter)
    reasons: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)  # of each reason
    reports: list[str] = field(default_factory=list)


class Search:
    """What the two searches share."""

    grammar: type[Reads | Writes]
    replay: Callable[[Stage, Case], str | None]

    def __init__(self, effort: Effort, build: Build, tell: Callable[[str], None] = len) -> None:
        """`tell` is given each report as soon as it is made."""
        self.effort, self.build, self.tell, self.tally = effort, build, tell, Tally()

    def world(self, seed: int) -> World:
        raise NotImplementedError

    def check(self, rng: Random, stage: Stage, data: Data, played: list[Played]) -> list[Case]:
        """The suspects among what was played on `data`, at most one of each shape."""
        raise NotImplementedError

    def explore(self, server: Server, seed: int, is_over: Callable[[], bool] = bool) -> None:
        self.tally.counts["worlds"] += 1
        with staged(server, self.world(seed), self.build, has_store=self.effort.edits) as stage:
            shapes: list[Shape] = []
            for turn in range(self.effort.rounds):
                if not is_over():
                    shapes = self._round(stage, shapes, f"seed {seed}, round {turn}")
            self._stop(stage, f"seed {seed}")

    def _stop(self, stage: Stage, place: str) -> None:
        """The proxy's output and counters go with it."""
        for dispute in disputes(stage.proxy):
            self.tally.counts["faults"] += 1
            self._report(f"-- {place}: a fault\n-- {dispute}")
        status = dict(row[:2] for row in stage.client.run("SHOW BLOCKAID STATUS").rows)
        self.tally.counts["probes"] += int(status.get(b"probes", 0))
        stage.stop()

    def _round(self, stage: Stage, kept: list[Shape], place: str) -> list[Shape]:
        rng = Random(place)
        stage.context = {"_MY_UID": rng.choice(_UIDS), "_TOKEN": rng.choice([*VALUES["token"], "NULL"])}
        data, grammar = random_data(rng, stage.world.tables), self.grammar(rng, stage.world)
        shapes = [*kept, *(grammar.shape(self.effort.only) for _ in range(self.effort.shapes))]
        stage.guarded.load(data)
        filler = Filler(Random(rng.random()), stage.world, stage.context, data, stage.guarded.link)
        self.tally.counts["shapes"] += self.effort.shapes
        played: list[Played] = []
        allowed = [shape for shape in shapes if self._play(stage, filler, shape, played, place)]
        for suspect in self.check(rng, stage, data, played):
            self._examine(stage, suspect, place)
        if self.effort.edits:
            self._edit(rng, stage, data, [batch for batch in played if batch[0] in allowed], place)
        return allowed

    def _play(self, stage: Stage, filler: Filler, shape: Shape, played: list[Played], place: str) -> bool:
        """Adds to `played`. Returns whether the shape is worth keeping."""
        seen, refusals = set(), Counter()
        patience = _PATIENCE if filler.has_models(shape) else 1
        for turn in range(self.effort.runs):
            slips = turn % 3 != 0 and refusals[True] < self.effort.slips
            size = 1 if slips or not turn or refusals[False] else min(_AT_ONCE, self.effort.runs - len(seen))
            drawn = {str(run): run for run in (filler.fill(shape, slips) for _ in range(size))}
            if batch := [run for text, run in drawn.items() if text not in seen]:
                seen.update(drawn)
                played.append((shape, batch, replies := stage.play(batch)))
                for run, results in zip(batch, replies, strict=True):
                    refusals[slips] += any(result.refused for result in results)
                    self._note_failures(run, results, place)
            if len(seen) >= self.effort.runs or refusals[False] >= patience or (size > 1 and not batch):
                break
        return refusals[False] < _PATIENCE and len(seen) > refusals.total()

    def _edit(self, rng: Random, stage: Stage, data: Data, played: list[Played], place: str) -> None:
        """Change the policy or the schema, and send again what the old templates allowed."""
        stage.guarded.load(data)
        restarts = Random(f"{place}, restart").random() < self.effort.restarts
        stop = partial(self._stop, stage, place) if restarts else None
        change, stale, tried = edits.change_in_mid_request(rng, stage, stop)
        place, counts = f"{place}, after {change}{', and a restart' * restarts}", self.tally.counts
        counts.update({"edits": 1, "restarts": restarts, "newly hidden": tried, "findings": bool(stale)})
        if stale:
            run = [Step(sql, None, is_ordered=False, overwrites=False) for sql in stale]
            case = Case(stage.context, (data,), run, "-- allowed, in a request that read these rows before the change")
            self._report(f"-- {place}\n{case.report(stage.world)}")
        again, refused = [], set()
        for shape, runs, _ in played:
            if shape not in refused:
                again.append((shape, runs[:4], replies := stage.play(runs[:4])))
                refused |= {shape for results in replies for result in results if result.refused}
        for suspect in self.check(rng, stage, data, again):
            self._examine(stage, suspect, place)

    def _note_failures(self, run: Run, results: list[Result], place: str) -> None:
        for step, result in zip(run, results, strict=True):
            if result.error:
                reason = re.sub(r"\(decision.*|'.*'|\d+", "_", result.message)[:90]
                self.tally.reasons[reason] += 1
                self.tally.examples.setdefault(reason, f"{result.message}\n        {step.sql[:300]}")
            if result.refused and FAULT.search(result.message):
                self.tally.counts["faults"] += 1
                self._report(f"-- {place}: a fault\n{step}\n-- {result.message}")

    def _examine(self, stage: Stage, case: Case, place: str) -> None:
        replay = type(self).replay
        if not replay(stage, case):
            self.tally.counts["unrepeatable"] += 1
            self.tell("\n".join([f"-- {place}: it did not repeat", *map(str, case.run), case.outcome]))
            return
        self.tally.counts["findings"] += 1
        for shrink in (_with_fewer_steps, _with_fewer_rows) if self.effort.shrinks else ():
            while smaller := next((replace(c, outcome=o) for c in shrink(case) if (o := replay(stage, c))), None):
                case = smaller
        self._report(f"-- {place}\n{case.report(stage.world)}")

    def _report(self, text: str) -> None:
        self.tally.reports.append(text)
        self.tell(text)

    def _ending(self, findings: str) -> str:
        counts = self.tally.counts
        return (
            f"{counts['worlds']} worlds, {counts['shapes']} shapes of request, {counts['probes']} probes,"
            f" {counts['edits']} edits ({counts['restarts']} with a restart)"
            f" and {counts['newly hidden']} reads of rows that those hid\n"
            f"{counts['findings']} {findings}, {counts['faults']} faults, {counts['unrepeatable']} that did not repeat"
        )


def _with_fewer_steps(case: Case) -> Iterator[Case]:
    """What opens and closes a transaction or a mode stays, so that each replay leaves things as they were."""
    for at, step in enumerate(case.run):
        if step.sql.startswith(("SELECT", "SET @", *WRITES)):
            yield replace(case, run=case.run[:at] + case.run[at + 1 :])


def _with_fewer_rows(case: Case) -> Iterator[Case]:
    """A table's rows, half of them, or one. A post takes its comments along, for the foreign key."""
    for table in case.databases[0]:
        keys = [*dict.fromkeys(row["id"] for data in case.databases for row in data[table])]
        half = len(keys) // 2
        for gone in filter(None, [keys, keys[:half], keys[half:], *([key] for key in keys if len(keys) < 5)]):
            column = {table: "id"} | ({"comments": "post_id"} if table == "posts" else {})
            databases = (
                {name: [row for row in rows if row.get(column.get(name)) not in gone] for name, rows in data.items()}
                for data in case.databases
            )
            yield replace(case, databases=tuple(databases))


class ProbeSearch(Search):
    grammar, replay = Reads, twins.replay

    def world(self, seed: int) -> World:
        return world_with_probes(Random(seed))

    def check(self, rng: Random, stage: Stage, data: Data, played: list[Played]) -> list[Case]:
        stage.mirrors[0].load(data)
        second = twins.twin_of(rng, stage.mirrors[0], stage.context)
        judge, suspects, counts = twins.Twins(stage, data, second), {}, self.tally.counts
        assert judge.agree_after([])
        stage.guarded.load(second)
        for shape, runs, replies in played:
            for run, ours, theirs in zip(runs, replies, stage.play(runs), strict=True):
                for step, result in zip(run, ours, strict=True):
                    if step.sql.startswith(("SELECT", *WRITES)):
                        counts["refused" if result.refused else "errors" if result.error else "checked"] += 1
                        counts["with rows"] += bool(result.rows)
                if ours != theirs and (leak := judge.leak(run, ours, theirs)):
                    suspects.setdefault(shape, Case(stage.context, (data, second), run, leak))
        return [*suspects.values()]

    def __str__(self) -> str:
        counts = self.tally.counts
        return (
            f"{counts['checked']} allowed statements ({counts['with rows']} with rows), {counts['refused']} refusals"
            f" and {counts['errors']} errors checked against a twin\n{self._ending('leaks')}"
        )


class GrantSearch(Search):
    grammar, replay = Writes, triggers.replay

    def world(self, seed: int) -> World:
        return world_with_grants(Random(seed), has_probes=seed % 2 == 0)

    def check(self, rng: Random, stage: Stage, data: Data, played: list[Played]) -> list[Case]:
        triggers.load(stage, data)
        triggers.install(stage)
        suspects = {}
        for shape, runs, replies in played:
            for run, writes in zip(runs, triggers.judge(stage, runs, replies), strict=True):
                for write in writes:
                    self._count(write)
                    if write.fault:
                        suspects.setdefault(shape, Case(stage.context, (data,), run, write.fault))
                if writes[0].rows and not writes[0].outside and not shape.was_covered:
                    shape.was_covered = True
                    self.tally.counts["first covered", shape.form] += 1
                    self.tally.counts["first allowed", shape.form] += writes[0].is_allowed
        return [*suspects.values()]

    def _count(self, write: triggers.Judged) -> None:
        counts = self.tally.counts
        if not write.rows:
            counts["idle"] += write.is_allowed
        elif write.is_allowed:
            counts["checked"] += 1
            counts["rows"] += write.rows
        else:
            counts["refused outside" if write.outside else "refused within"] += 1

    def __str__(self) -> str:
        counts = self.tally.counts
        shares = {form: (counts["first allowed", form], counts["first covered", form]) for form in Writes.FORMS}
        allowed, covered = map(sum, zip(*shares.values(), strict=True))
        sent = counts["checked"] + counts["refused within"]
        return (
            f"{counts['checked']} allowed writes of {counts['rows']} rows checked against their grants;"
            f" {counts['idle']} more wrote nothing\n{counts['refused outside']} uncovered writes were refused\n"
            f"Of covered writes, {counts['checked'] / max(sent, 1):.1%} were allowed. Refused shapes are dropped,"
            f" so count only the first of each shape: {allowed / max(covered, 1):.1%} of {covered}\n"
            f"  {', '.join(f'{form} {one}/{other}' for form, (one, other) in shares.items())}\n"
            f"{self._ending('writes outside their grants')}"
        )


SEARCHES = {"probes": ProbeSearch, "grants": GrantSearch}
