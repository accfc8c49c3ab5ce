"""Many requests in many worlds, and the tally of what came of them."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field
from random import Random

from harness.servers import Server
from tests.oracle.cases import Case, describe, shrink
from tests.oracle.databases import Watched, dump, fill, load, wander, watched_constraints, watched_views
from tests.oracle.link import Link, Result
from tests.oracle.mangling import MODES
from tests.oracle.pages import Filler, Pages, Step
from tests.oracle.policies import generate_world
from tests.oracle.reads import Shape
from tests.oracle.rig import Build, Rig, set_up
from tests.oracle.schemas import VALUES
from tests.oracle.trial import Leak, Trial
from tests.oracle.world import Context, World

_TWINS = 3
_CHANGES_A_TABLE = 10
_UNCONFIRMED = re.compile(r"not confirm")
_FULL_RACE = re.compile(r"do not determine|no prover")  # such refusals are too slow to repeat
_FAULT = re.compile(r"internal|crash|worker")


@dataclass(frozen=True)
class Effort:
    rounds: int = 4  # sets of twins in each world
    requests: int = 60  # in each round
    runs: int = 6  # of a page that is allowed, before another takes its place
    slips: float = 0.05
    baseline: bool = False
    shrinks: bool = True


@dataclass
class Tally:
    counts: Counter[str] = field(default_factory=Counter)
    shapes: set[int] = field(default_factory=set)  # hashes of the shapes that were checked
    reasons: Counter[str] = field(default_factory=Counter)
    leaks: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    disagreements: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        counts, paths = self.counts, ("fast_accepts", "cache_hits", "cache_misses", "blocked")
        lines = [
            f"{counts['worlds']} worlds, {counts['reads']} reads, {counts['allowed']} allowed"
            f" ({counts['allowed'] / max(counts['reads'], 1):.0%}), {counts['writes']} other statements",
            f"{counts['checked']} allowed reads of {len(self.shapes)} shapes checked against a twin;"
            f" {counts['with rows']} with rows, {counts['prepared']} prepared, {counts['late']} after writes",
            "proxy: " + ", ".join(f"{counts[name]} {name}" for name in paths),
            f"{len(self.leaks)} leaks, {len(self.faults)} faults",
        ]
        if counts["compared verdicts"]:
            lines.append(
                f"of {counts['compared verdicts']} verdicts, {counts['only default']} allowed only by default,"
                f" {counts['only baseline']} only with no chase and no cache"
            )
        return "\n".join(lines)


@dataclass
class _Page:
    shapes: list[Shape]
    runs_left: int
    patience: int = 2  # refusals are slow, so a page that is never allowed soon goes


class Campaign:
    def __init__(self, server: Server, effort: Effort, build: Build) -> None:
        self.server, self.effort, self.build, self.tally = server, effort, build, Tally()

    def explore(self, seed: int) -> None:
        """One world. It ends at the first leak."""
        rng = Random(seed)
        world, grants = generate_world(rng, self.server.flavour)
        maker, effort = Pages(rng, grants), self.effort
        pages = [self._new_page(maker) for _ in range(max(4, 2 * effort.requests // effort.runs))]
        self.tally.counts["worlds"] += 1
        with set_up(self.server, world, _TWINS, self.build, effort.baseline) as rig:
            case = None
            for turn in range(effort.rounds * effort.requests):
                if turn % effort.requests == 0:
                    context = _make_twins(rng, rig)
                index = rng.randrange(len(pages))
                if case := self._request(rng, rig, context, pages[index], seed):
                    break
                if pages[index].runs_left <= 0 or pages[index].patience <= 0:
                    pages[index] = self._new_page(maker)
            for name, value in rig.proxy.must("SHOW BLOCKAID STATUS")[0].rows:
                if name and value and value.isdigit():
                    self.tally.counts[name.decode()] += int(value)
            if case:
                self.tally.leaks.append(f"-- seed {seed}\n{shrink(self.server, rig, case) if effort.shrinks else case}")

    def _new_page(self, maker: Pages) -> _Page:
        shapes = maker.page()
        return _Page(shapes, self.effort.runs, patience=1 if len(shapes) == 1 else 3)

    def _request(self, rng: Random, rig: Rig, context: Context, page: _Page, seed: int) -> Case | None:
        def meddler(twin: Link, step: Step, watched: Watched) -> list[str]:
            tables = rig.world.named_in(step.sql)
            return wander(rng, twin, tables, watched, attempts=8) if tables else []

        # A page's first run is as it was meant, so that a slip does not retire it.
        is_new = page.runs_left == self.effort.runs
        filler = Filler(rng, context, 0 if is_new else self.effort.slips)
        mode = rng.choice(MODES) if rng.random() < 2 * self.effort.slips else ""
        page.runs_left -= 1
        try:
            with Trial(rig, context, mode, meddler) as trial:
                for shape in page.shapes:
                    step = filler.step(shape)
                    result = trial.run(step)
                    filler.learn(step, result)
                    verdicts_differ = self._record(trial, shape, step, result, seed)
                    page.patience += -1 if result.error else 1 if shape is page.shapes[-1] else 0
                    if result.refused or verdicts_differ or not trial.is_legal:
                        page.patience = 0 if _FULL_RACE.search(result.message) else min(page.patience, 2)
                        break
        except Leak as leak:
            first, second = dump(rig.first, rig.world), dump(leak.twin, rig.world)
            return Case(rig.world, context, first, second, trial.steps, mode, leak.late_changes, describe(leak))
        return None

    def _record(self, trial: Trial, shape: Shape, step: Step, result: Result, seed: int) -> bool:
        tally, counts, other = self.tally, self.tally.counts, trial.baseline_result
        counts["reads" if step.is_read else "writes"] += 1
        counts["allowed"] += step.is_read and not result.refused
        if trial.compared:
            tally.shapes.add(hash((seed, shape.sql)))
            counts["checked"] += 1
            counts["with rows"] += bool(result.rows)
            counts["prepared"] += step.values is not None
            counts["late"] += not all(earlier.is_read for earlier in trial.steps)
        if result.error:
            tally.reasons[re.sub(r"\b[at]\d+\S*|\(decision.*|'.*'", "_", result.message)[:100]] += 1
        if result.refused and (_UNCONFIRMED.search(result.message) or _FAULT.search(result.message)):
            tally.faults.append(_report(seed, trial, step, result.message))
        if other is None:
            return False
        counts["compared verdicts"] += 1
        if other.refused != result.refused:
            counts["only default" if other.refused else "only baseline"] += 1
            what = f"only {'without' if other.refused else 'with'} the chase: {other.message or result.message}"
            tally.disagreements.append(_report(seed, trial, step, what))
        return other.refused != result.refused


def _report(seed: int, trial: Trial, step: Step, what: str) -> str:
    steps = [earlier for earlier in trial.steps if earlier is not step] + [step]
    whole = trial.rig.world
    read = [table.name for table in whole.named_in(" ".join(s.sql for s in steps))]
    views = [view for view in whole.views if any(name in view.sql for name in read)]
    world = World(whole.tables, whole.collation, views, whole.constraints)
    return f"-- seed {seed}\n{Case(world, trial.context, [], [], steps, trial.mode, outcome=f'-- refused {what}')}"


def _make_twins(rng: Random, rig: Rig) -> Context:
    """New data and a new context. Each twin wanders on from the one before."""
    world, texts = rig.world, VALUES["ci"]
    context = Context(rng.choice(VALUES["owner"]), rng.choice([*texts, "NULL"]), tuple(rng.sample(texts, 2)))
    watched = watched_views(world, context) | watched_constraints(world)
    fill(rng, rig.first, world)
    if rig.copy:
        load(rig.copy, world, dump(rig.first, world))
    for earlier, twin in zip([rig.first, *rig.twins], rig.twins, strict=False):
        load(twin, world, dump(earlier, world))
        twin.must("BEGIN")
        wander(rng, twin, world.tables, watched, _CHANGES_A_TABLE * len(world.tables))
        twin.must("COMMIT")
    return context
