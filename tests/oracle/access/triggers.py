"""The server's own judgement of a write: triggers test the grants on each old and new row.

The write runs on the second mirror, which has the triggers. Their subqueries read the first, which is still as the
database was before the statement. Cascades fire no trigger, and are not checked by Blockaid either.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from tests.oracle.access.shapes import Run
from tests.oracle.access.stage import PLAIN_SESSION, WRITES, Case, Stage
from tests.oracle.access.worlds import Grant
from tests.oracle.link import Result
from tests.oracle.wild.worlds import Data

_SIDES = {"INSERT": ["NEW"], "UPDATE": ["OLD", "NEW"], "DELETE": ["OLD"]}


@dataclass(frozen=True)
class Judged:
    number: int  # in its request, from 1
    is_allowed: bool
    rows: int  # that it wrote; none if it failed
    outside: str  # a row that no grant covers

    @property
    def fault(self) -> str | None:
        return f"-- statement {self.number} makes this {self.outside}" if self.is_allowed and self.outside else None


def _covers(stage: Stage, grant: Grant, privilege: str) -> str:
    world, conditions = stage.world, {"OLD": grant.condition, "NEW": grant.check or grant.condition}
    tests = [world.for_server(conditions[row], row, stage.context, stage.mirrors[0].name) for row in _SIDES[privilege]]
    if privilege == "UPDATE" and grant.columns:
        frozen = (name for name in ("id", *world.tables[grant.table].columns) if name not in grant.columns)
        tests += (f"OLD.{c} <=> NEW.{c} AND CAST(OLD.{c} AS BINARY) <=> CAST(NEW.{c} AS BINARY)" for c in frozen)
    return " AND ".join(f"({test})" for test in tests)


def _trigger(stage: Stage, table: str, privilege: str) -> str:
    grants = [grant for grant in stage.world.grants_of(table) if privilege in grant.privileges]
    covered = " OR ".join(f"({_covers(stage, grant, privilege)})" for grant in grants) or "FALSE"
    columns = ("id", *stage.world.tables[table].columns)
    cells = (
        f"'{row}', " + ", ".join(f"QUOTE(CAST({row}.{c} AS BINARY))" for c in columns) for row in _SIDES[privilege]
    )
    shown = f"CONCAT_WS(' ', '{privilege} on {table}:', {', '.join(cells)})"
    if privilege == "DELETE":  # REPLACE may drop a row of its own batch, which was judged as it was inserted
        covered += " OR FIND_IN_SET(OLD.id, @inserted)"
    body = f"SET @written = @written + 1, @outside = IF({covered}, @outside, {shown})"
    if privilege == "INSERT":
        body += ", @inserted = CONCAT(@inserted, ',', NEW.id)"
    return f"CREATE TRIGGER {table}_{privilege} AFTER {privilege} ON {table} FOR EACH ROW {body}"


def install(stage: Stage) -> None:
    """For the stage's present context. A trigger keeps the mode that it was made in, and a strict one could fail."""
    statements = ["SET sql_mode = REPLACE(@@sql_mode, 'STRICT_TRANS_TABLES', '')"]
    for table in stage.world.tables:
        for privilege in _SIDES:
            statements += [f"DROP TRIGGER IF EXISTS {table}_{privilege}", _trigger(stage, table, privilege)]
    stage.mirrors[1].link.must(PLAIN_SESSION, *statements, PLAIN_SESSION)


def load(stage: Stage, data: Data) -> None:
    for database in (stage.guarded, *stage.mirrors):
        database.load(data)


def judge(stage: Stage, runs: Sequence[Run], replies: Sequence[list[Result]]) -> list[list[Judged]]:
    """Writes that were refused or failed are judged too, and undone at once: they may succeed on the mirror."""
    before, judged = stage.mirrors
    commands, places = [], []
    for run, results in zip(runs, replies, strict=True):
        places.append([])
        for number, (step, result) in enumerate(zip(run, results, strict=True), 1):
            if step.sql.startswith(WRITES):
                commands += [("SAVEPOINT s", None)] * bool(result.error)
                commands.append(("SET @written = 0, @outside = '', @inserted = ''", None))
                places[-1].append((number, not result.refused, len(commands)))
                commands += [(step.sql, step.values), ("SELECT @written, CAST(@outside AS BINARY)", None)]
                if result.error:
                    commands.append(("ROLLBACK TO s", None))
                elif any(later.sql.startswith(WRITES) for later in run[number:]):
                    # The space makes it another prepared statement, which keeps to the other database.
                    commands += [(f"USE {before.name}", None), (f"{step.sql} ", step.values)]
                    commands.append((f"USE {judged.name}", None))
            elif not step.sql.startswith("SELECT") and not result.error:
                commands.append((step.sql, None))
    answers = judged.link.exchange([*commands, (PLAIN_SESSION, None)])

    def outcome(at: int) -> tuple[int, str]:
        ((written, outside),) = answers[at + 1].decoded().rows
        return (0, "") if answers[at].error else (int(written), outside.decode(errors="replace"))

    return [[Judged(number, is_allowed, *outcome(at)) for number, is_allowed, at in writes] for writes in places]


def replay(stage: Stage, case: Case) -> str | None:
    """The write that is outside its grants."""
    if stage.context != case.context:
        stage.context = case.context
        install(stage)
    load(stage, *case.databases)
    (writes,) = judge(stage, [case.run], stage.play([case.run]))
    return next(filter(None, (write.fault for write in writes)), None)
