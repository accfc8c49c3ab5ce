"""Two databases that agree on every view, and the judgement of whether a difference in their replies is a leak."""

from __future__ import annotations

import re
from collections.abc import Sequence
from random import Random

from tests.oracle.access.shapes import Run
from tests.oracle.access.stage import PLAIN_SESSION, WRITES, Case, Database, Stage
from tests.oracle.access.worlds import Context, World
from tests.oracle.link import Link, Result
from tests.oracle.wild.parts import Step
from tests.oracle.wild.stage import quote_differently
from tests.oracle.wild.worlds import Data

_TRIES = 50  # of changes that a view might notice
_SETS_PARAMETER = re.compile(r"SET @(_\w+) = (.*)", re.DOTALL)
_TELLS_ONLY_OF_KEYS = re.compile(r"INSERT|REPLACE|.* WHERE id (= \S+|IN \([^()]*\))$", re.DOTALL)
_DECISION = re.compile(r"\(decision \S+")


def _sight(link: Link, world: World, context: Context, changes: Sequence[Step] = ()) -> list[list[bytes]]:
    """What each view shows after the changes, which are then undone."""
    views = [world.select(view, context) for table in world.tables for view in world.views_of(table)]
    before = [(step.sql, step.values) for step in changes] + [(PLAIN_SESSION, None)] * bool(changes)
    results = link.exchange([*before, *((sql, None) for sql in views), *[("ROLLBACK", None)] * bool(changes)])
    return [[b"%d" % result.error, *result.rows] for result in results[len(before) :][: len(views)]]


def twin_of(rng: Random, mirror: Database, context: Context) -> Data:
    """Every secret that no view shows or tests is changed, and so are other cells and rows where the server allows."""
    world, link = mirror.world, mirror.link
    wanted, second = _sight(link, world, context), {}
    for table, rows in mirror.data.items():
        telling = [v for v in world.views_of(table) if v.columns == ("*",) or "secret" in v.condition]
        results = link.must(*(world.select(view, context) for view in telling))
        shown = {row[0].decode() for result in results for row in result.rows}
        second[table] = [dict(row) if row["id"] in shown else row | {"secret": f"'y{row['id']}'"} for row in rows]
    hidden = [(table, row) for table, rows in second.items() for row in rows if row["secret"].startswith("'y")]
    link.must("BEGIN")
    for name, row in rng.sample(hidden, min(_TRIES, len(hidden))):
        table, where = world.tables[name], f"WHERE id = {row['id']}"
        is_dropped = rng.random() < 0.3 and not (name == "posts" and any("FOREIGN" in key for key in _keys(world)))
        cells = {c: rng.choice(table.values(c)) for c in table.columns if c != "secret" and rng.random() < 0.4}
        update = f"UPDATE {name} SET {', '.join(map(' = '.join, cells.items())) or 'id = id'} {where}"
        result = link.run_all(["SAVEPOINT s", f"DELETE FROM {name} {where}" if is_dropped else update])[1]
        if result.error or _sight(link, world, context) != wanted:
            link.must("ROLLBACK TO s")
        elif is_dropped:
            second[name].remove(row)
        else:
            row.update(cells)
    link.must("ROLLBACK")
    return second


def _keys(world: World) -> list[str]:
    return [key for table in world.tables.values() for key in table.keys]


def _reply(step: Step, result: Result) -> object:
    if result.error:
        return _DECISION.sub("", result.message) if result.refused else result.error
    return (result.rows if step.is_ordered else sorted(result.rows)), result.matched


class Twins:
    """The twins are in the mirrors. A request may change the data or its context, so each step is judged anew."""

    def __init__(self, stage: Stage, first: Data, second: Data) -> None:
        self._stage, self._agreements = stage, {}
        for mirror, data in zip(stage.mirrors, (first, second), strict=True):
            mirror.load(data)

    def agree_after(self, changes: Sequence[Step]) -> bool:
        if (key := tuple((step.sql, step.values) for step in changes)) not in self._agreements:
            stage = self._stage
            context = stage.context | dict(m.groups() for step in changes if (m := _SETS_PARAMETER.match(step.sql)))
            one, other = (_sight(mirror.link, stage.world, context, changes) for mirror in stage.mirrors)
            self._agreements[key] = one == other
        return self._agreements[key]

    def leak(self, run: Run, ours: list[Result], theirs: list[Result]) -> str | None:
        """Rows must be the same wherever the views are. Verdicts must be for as long as the views always have been."""
        changes: list[Step] = []
        pasts: list[int] = []  # at each earlier statement that can learn something, how many changes had been made
        knows_more = False
        for number, (step, one, other) in enumerate(zip(run, ours, theirs, strict=True), 1):
            is_read = step.sql.startswith(("SELECT", "SHOW"))
            pasts += [len(changes)] * (is_read or step.sql.startswith(WRITES))
            if _reply(step, one) != _reply(step, other):
                if step.sql == "SHOW WARNINGS" and not one.error and not other.error:
                    is_leak = quote_differently(one, other)
                elif one.refused or other.refused:
                    is_leak = not knows_more and all(self.agree_after(changes[:count]) for count in {*pasts})
                else:
                    is_answer = (
                        not one.error and not other.error and (is_read or not _TELLS_ONLY_OF_KEYS.match(step.sql))
                    )
                    is_leak = is_answer and self.agree_after(changes)
                if is_leak:
                    return f"-- statement {number} differs\n-- 1: {_reply(step, one)}\n-- 2: {_reply(step, other)}"
                if not is_read and bool(one.error) != bool(other.error):
                    return None
                knows_more = True
            if not is_read and not one.error:
                changes.append(step)
        return None


def replay(stage: Stage, case: Case) -> str | None:
    """The leak. The first twin goes once more at the end, since a proof that timed out may differ by itself."""
    first, second = case.databases
    stage.context, results = case.context, []
    for data in (first, second, first):
        stage.guarded.load(data)
        results += stage.play([case.run])
    twins = Twins(stage, first, second)
    return twins.leak(case.run, results[2], results[1]) and twins.leak(case.run, results[0], results[1])
