"""A leak as a case that can be replayed, shrunk and printed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from harness.servers import Server
from tests.oracle.databases import Data, Watched, inserts, is_legal, load, look, watched_constraints, watched_views
from tests.oracle.link import Link
from tests.oracle.pages import Step
from tests.oracle.rig import Rig, set_up
from tests.oracle.trial import Leak, Trial
from tests.oracle.world import Context, World


@dataclass(frozen=True)
class Case:
    world: World
    context: Context
    first: Data
    second: Data
    steps: list[Step]
    mode: str = ""
    late_changes: list[str] = field(default_factory=list)  # to the second database, just before the last step
    outcome: str = ""

    def __str__(self) -> str:
        world, context = self.world, self.context
        text = " ".join(
            [*(v.sql for v in world.views), *(s.sql for s in self.steps), *inserts(self.first + self.second)]
        )
        sections = {
            "schema": [table.ddl(world.collation) for table in world.named_in(text)],
            "views": [view.sql for view in world.views],
            "constraints": [f"{constraint.subset}; {constraint.superset}" for constraint in world.constraints],
            "first database": inserts(self.first),
            "second database": inserts(self.second),
            "changes to the second, before the last step": self.late_changes,
        }
        lines = [line for name, part in sections.items() if part for line in (f"-- {name}", *(f"{s};" for s in part))]
        lines.append(f"-- request, with _MY_UID = {context.uid}, _TOKEN = {context.token} and sql_mode + {self.mode!r}")
        return "\n".join([*lines, *map(str, self.steps), self.outcome])


def describe(leak: Leak) -> str:
    return f"-- first:  {leak.ours}\n-- second: {leak.theirs}"


def replay(rig: Rig, case: Case) -> Leak | None:
    """The leak, if the case is a fair one and has one."""
    rig = replace(rig, twins=rig.twins[:1], baseline=None)
    world, (twin,) = rig.world, rig.twins
    load(rig.first, world, case.first)
    load(twin, world, case.second)
    watched, violations = watched_views(world, case.context), [*world.orphans(), *watched_constraints(world)]
    if look(rig.first, watched) != look(twin, watched) or not all(is_legal(db, violations) for db in (rig.first, twin)):
        return None

    def meddler(link: Link, step: Step, kept: Watched) -> list[str]:
        if step is not case.steps[-1]:
            return []
        before = look(link, kept)
        link.run_all(case.late_changes)
        return case.late_changes if look(link, kept) == before else []

    try:
        with Trial(rig, case.context, case.mode, meddler) as trial:
            for step in case.steps:
                trial.run(step)
    except Leak as leak:
        return leak
    return None


def _without(items: list, index: int) -> list:
    return items[:index] + items[index + 1 :]


def _smaller(case: Case) -> Iterator[Case]:
    for index in range(len(case.steps) - 1):
        yield replace(case, steps=_without(case.steps, index))
    for index in range(len(case.late_changes)):
        yield replace(case, late_changes=_without(case.late_changes, index))
    for table in reversed(case.world.tables):
        first, second = ([row for row in data if row[0] != table.name] for data in (case.first, case.second))
        if len(first + second) < len(case.first + case.second):
            yield replace(case, first=first, second=second)
    for index, row in reversed(list(enumerate(case.first))):
        first = _without(case.first, index)
        yield replace(case, first=first)
        for other, twin_row in enumerate(case.second):
            if (twin_row[0], twin_row[1][0]) == (row[0], row[1][0]):
                yield replace(case, first=first, second=_without(case.second, other))
    for index in reversed(range(len(case.second))):
        yield replace(case, second=_without(case.second, index))
    if case.mode:
        yield replace(case, mode="")


def minimise(rig: Rig, case: Case) -> Case:
    while True:
        for candidate in _smaller(case):
            if leak := replay(rig, candidate):
                case = replace(candidate, outcome=describe(leak))
                break
        else:
            return case


def shrink(server: Server, rig: Rig, case: Case) -> Case:
    """Drop steps and rows on the proxy that leaked, whose cache may be to blame. Then try one with fewer views."""
    case = minimise(rig, case)
    read = {table.name for step in case.steps for table in case.world.named_in(step.sql)}
    views = [view for view in case.world.views if any(name in view.sql for name in read)]
    with set_up(server, replace(case.world, views=views), twins=1, build=rig.build) as fresh:
        if replay(fresh, case):
            return minimise(fresh, replace(case, world=fresh.world))
    return replace(case, outcome=f"{case.outcome}\n-- A new proxy, with only these tables' views, does not leak.")
