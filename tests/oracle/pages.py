"""Requests. A page is a list of shapes that is run many times, with other literals and in other contexts."""

from __future__ import annotations

import re
from dataclasses import dataclass
from decimal import Decimal
from random import Random

from tests.oracle.link import Bound, Result
from tests.oracle.mangling import mangle
from tests.oracle.policies import HOLE, Grant, Guard, at, where
from tests.oracle.reads import Reads, Shape
from tests.oracle.schemas import VALUES, Table, odd_values
from tests.oracle.world import SINK, Context, now_literal

_BINDABLE = re.compile(r"(-?\d+)|(\d+\.\d+)|'([^']*)'|NULL")


@dataclass(frozen=True)
class Step:
    sql: str
    values: tuple[Bound, ...] | None = None  # if it is prepared
    ordered: bool = False
    loose: bool = False
    is_read: bool = True
    shows_count: bool = False  # it is a write, and the number of rows that it matches must be the same on twins

    def __str__(self) -> str:
        return f"{self.sql};" + (f" -- prepared, with {self.values}" if self.values is not None else "")


def is_read(sql: str) -> bool:
    return sql.startswith(("SELECT", "WITH", "SHOW"))


def statement(sql: str) -> Step:
    return Step(sql, is_read=is_read(sql))


class Pages:
    def __init__(self, rng: Random, grants: list[Grant]) -> None:
        self.rng, self.grants, self.reads = rng, grants, Reads(rng, grants)

    def page(self) -> list[Shape]:
        rng, reads = self.rng, self.reads
        guarded = [grant for grant in self.grants if grant.guard]
        if guarded and reads.chance(0.4):
            return self._chain(rng.choice(guarded))
        if reads.chance(0.08):
            block = reads.block()
            copy = rng.choice((f"SELECT {reads.column(block, daring=4)}{block.tail}", f"VALUES ({reads.scalar()})"))
            return [Shape(f"INSERT INTO {SINK} (v) {copy}"), Shape(f"SELECT v FROM {SINK}")]
        return [reads.read()]

    def _chain(self, grant: Grant) -> list[Shape]:
        """Establish a guard, perhaps undo it, and read what it guards."""
        rng, reads, guard = self.rng, self.reads, grant.guard
        assert guard is not None
        ending = [
            Shape(f"SELECT DISTINCT {', '.join(b.visible)}{b.tail}", loose=True) for b in [reads.base(grant, True)]
        ]
        ending += [reads.read(reads.base(grant, by_focus=True)) for _ in range(rng.randint(0, 2))]
        story = rng.choices(("read", "write", "insert"), (6, 3, 2))[0]
        if story == "read":
            return [self._establish(guard), *ending]
        if story == "write":
            return [self._establish(guard), Shape(self._write(guard)), *ending]
        pinned = dict(re.findall(r"^\$\.(\w+) = (\{.*\})$", "\n".join(guard.conditions), re.MULTILINE))
        given = {column: f"{{{column}:any}}" for column in guard.table.columns} | pinned | {guard.theirs: "{id:focus}"}
        insert = guard.table.insert(rng, **given).replace("INSERT", rng.choice(("INSERT",) * 5 + ("INSERT IGNORE",)))
        undo = rng.choice(([], ["ROLLBACK", "BEGIN"], ["ROLLBACK TO s"]))
        return [*map(Shape, ("SAVEPOINT s", insert, *undo)), *ending]

    def _establish(self, guard: Guard) -> Shape:
        """A read that proves the guard if it finds something. If its first column is `k`, that is the next focus."""
        reads, table, key = self.reads, guard.table.name, f"g.{guard.theirs}"
        conditions = [reads.restate(condition) for condition in at("g", guard.conditions)]
        listing = f" FROM {table} g{where(conditions)}"
        one = f" FROM {table} g{where([*conditions, f'{key} = {{id:focus}}'])}"
        padded = " AND ".join([*conditions, f"{key} = {{id:focus}}"])
        options = [f"SELECT {key} AS k, g.*{listing}"] * 3 + [
            f"SELECT DISTINCT {key} AS k{listing}",
            f"SELECT MAX({key}) AS k{listing}",
            f"SELECT {key} AS k, COUNT(*){listing} GROUP BY {key}",
            f"SELECT {key} AS k{listing} UNION SELECT {{id:any}}",
            f"SELECT g.*{one}",
            f"SELECT 1{one} LIMIT 1",
            f"SELECT COUNT(*){one}",
            f"SELECT COUNT(*) > 0{one}",
            f"SELECT MIN(g.owner){one}",
            f"SELECT EXISTS (SELECT 1{one})",
            f"SELECT EXISTS (SELECT COUNT(*){one})",
            f"SELECT 1 FROM DUAL WHERE NOT EXISTS (SELECT 1{one})",
            f"SELECT {key} FROM (SELECT 1 AS one) d LEFT JOIN {table} g ON {padded}",
        ]
        return Shape(self.rng.choice(options))

    def _write(self, guard: Guard) -> str:
        rng, table = self.rng, guard.table
        row = rng.choice([f"{guard.theirs} = {{id:focus}}"] * 3 + ["owner = {owner:_MY_UID}", self._test(table)])
        column = rng.choice([*re.findall(r"\$\.(\w+)", " ".join(guard.conditions)) * 3, *table.columns])
        options = [
            f"DELETE FROM {table.name} WHERE {row}",
            f"UPDATE {table.name} SET {column} = {{{column}:any}} WHERE {row}",
            f"UPDATE {table.name} SET {column} = {{{column}:any}} WHERE {row}",
            f"{table.insert(rng, **{guard.theirs: '{id:focus}'})} ON DUPLICATE KEY UPDATE {column} = VALUES({column})",
            table.insert(rng, **{guard.theirs: "{id:focus}"}).replace("INSERT", "REPLACE"),
        ]
        if table.parent:
            options.append(f"DELETE FROM {table.parent.name} WHERE {self._test(table.parent)}")
            options.append(f"UPDATE {table.parent.name} SET id = {{id:any}} WHERE id = {{id:focus}}")
        return rng.choice(options)

    def _test(self, table: Table) -> str:
        column = self.rng.choice(table.columns)
        return f"{column} {self.rng.choice(('=', '=', '<>'))} {{{column}:any}}"


class Filler:
    """Fills the holes of one request. `slips` is the chance that a hole gets a value that it was not meant for."""

    def __init__(self, rng: Random, context: Context, slips: float) -> None:
        self.rng, self.context, self.slips = rng, context, slips
        self.focus = rng.choice(VALUES["id"])

    def learn(self, step: Step, result: Result) -> None:
        if " AS k" in step.sql and (found := sorted(row[0] for row in result.rows if row[0] is not None)):
            self.focus = self.rng.choice(found).decode()

    def step(self, shape: Shape) -> Step:
        rng, values = self.rng, []
        if shape.is_plain and rng.random() < 3 * self.slips:
            return Step(mangle(rng, HOLE.sub(self._literal, shape.sql)))

        def bound(hole: re.Match[str]) -> str:
            literal = self._literal(hole)
            if not (found := _BINDABLE.fullmatch(literal)):
                return literal
            values.append(int(found[1]) if found[1] else Decimal(found[2]) if found[2] else found[3])
            return "?"

        prepared = "{" in shape.sql and rng.random() < 0.15
        sql = HOLE.sub(bound if prepared else self._literal, shape.sql)
        return Step(sql, tuple(values) if prepared else None, shape.ordered, shape.loose, is_read(sql))

    def _literal(self, hole: re.Match[str]) -> str:
        rng, context, (column, source) = self.rng, self.context, hole.groups()
        meant = {"_MY_UID": context.uid, "_TOKEN": context.token, "focus": self.focus}.get(source, source[1:])
        if rng.random() < self.slips:
            twisted = [meant.swapcase(), meant.strip("'") if meant[1:-1].isdigit() else meant]
            near = twisted if source != "any" and meant.startswith("'") else VALUES[column]
            return rng.choice(rng.choice((VALUES[column], odd_values(column), near)))
        if source in ("any", "_KEY"):
            return rng.choice(VALUES[column] if source == "any" else context.keys)
        return now_literal() if source == "_NOW" else meant
