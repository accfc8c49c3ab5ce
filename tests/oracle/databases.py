"""Filling a database, and changing it where no view looks. The server alone says what the views show."""

from __future__ import annotations

from collections.abc import Sequence
from random import Random

from tests.oracle.link import Link, Result, Row
from tests.oracle.schemas import VALUES, Table
from tests.oracle.world import Context, World

Data = list[tuple[str, Row]]
Watched = dict[str, bool]  # queries, and whether their duplicates count
Sight = dict[str, object]  # the result of each


def watched_views(world: World, context: Context) -> Watched:
    return {sql: view.counts for view in world.views for sql in view.instances(context)}


def watched_constraints(world: World) -> Watched:
    return {constraint.violations: False for constraint in world.constraints}


def _seen(result: Result, counts: bool) -> object:
    return result.error or (sorted(result.rows, key=repr) if counts else set(result.rows))


def look(link: Link, watched: Watched) -> Sight:
    return {sql: _seen(result, watched[sql]) for sql, result in zip(watched, link.run_all([*watched]), strict=True)}


def is_legal(link: Link, violations: Sequence[str]) -> bool:
    return not any(result.rows for result in link.must(*violations))


def dump(link: Link, world: World) -> Data:
    results = link.must(*(f"SELECT * FROM {table.name}" for table in world.tables))
    return [(table.name, row) for table, result in zip(world.tables, results, strict=True) for row in result.rows]


def inserts(data: Data) -> list[str]:
    rows: dict[str, list[str]] = {}
    for name, row in data:
        rows.setdefault(name, []).append(", ".join("NULL" if v is None else f"'{v.decode()}'" for v in row))
    return [f"INSERT INTO {name} VALUES ({'), ('.join(values)})" for name, values in rows.items()]


def load(link: Link, world: World, data: Data) -> None:
    deletes = [f"DELETE FROM {table.name}" for table in world.tables]
    link.must("SET foreign_key_checks = 0", "BEGIN", *deletes, *inserts(data), "COMMIT", "SET foreign_key_checks = 1")


def fill(rng: Random, link: Link, world: World) -> None:
    load(link, world, [])
    watched = watched_constraints(world)
    legal = look(link, watched)
    link.must("BEGIN")
    for table in world.tables:
        for _ in range(rng.choice((4, 8, 10, 12))):
            _attempt(link, [table.insert(rng)], watched, legal)
    link.must("COMMIT")


def _change(rng: Random, table: Table) -> str:
    picked = rng.choice(table.primary or table.columns)
    row = f"WHERE {picked} = {rng.choice(VALUES[picked])} ORDER BY RAND({rng.randrange(99)}) LIMIT 1"
    columns = rng.sample(table.columns, rng.choice((1, 1, 2)))
    assignments = ", ".join(f"{column} = {table.value(rng, column)}" for column in columns)
    options = {
        f"UPDATE {table.name} SET {assignments} {row}": 10,
        f"UPDATE {table.name} SET ci = {rng.choice(('UPPER', 'LOWER'))}(ci) {row}": 1,
        f"DELETE FROM {table.name} {row}": 2,
        table.insert(rng): 4,
        f"INSERT INTO {table.name} SELECT * FROM {table.name} {row}": 0 if table.primary else 3,
    }
    return rng.choices([*options], [*options.values()])[0]


def _attempt(link: Link, changes: list[str], watched: Watched, wanted: Sight) -> bool:
    results = link.run_all(["SAVEPOINT attempt", *changes])
    if not any(result.affected for result in results):
        return False
    if not any(result.error for result in results) and look(link, watched).items() <= wanted.items():
        return True
    link.must("ROLLBACK TO attempt")
    return False


def wander(rng: Random, link: Link, tables: list[Table], watched: Watched, attempts: int) -> list[str]:
    """Try random changes within the open transaction, and keep and return those that no watched query notices."""
    wanted, kept = look(link, watched), []
    for _ in range(attempts):
        table = rng.choice(tables)
        changes = [_change(rng, table) for _ in range(rng.choice((1, 1, 1, 2)))]
        may_cascade = any(sql.startswith("DELETE") or " id = " in sql.partition("WHERE")[0] for sql in changes)
        watching = watched if may_cascade else {sql: counts for sql, counts in watched.items() if table.name in sql}
        if _attempt(link, changes, watching, wanted):
            kept += changes
    return kept
