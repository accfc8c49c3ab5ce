"""Random policies, kept in parts so that reads can be modelled on them.

A condition is SQL in which $ stands for a table's alias and {column:source} is a *hole*. The source is a parameter's
name, `=literal`, `any` for one of the column's values, or `focus` for the id that the request is about.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from random import Random

from tests.oracle.schemas import CASE_INSENSITIVE, TEXTS, TIMES, VALUES, Table, generate_tables
from tests.oracle.world import Constraint, View, World

HOLE = re.compile(r"\{(\w+):([^}]*)\}")


@dataclass
class Guard:
    """A row of another table that must exist: its column `theirs` equals the subject's column `ours`."""

    table: Table
    ours: str
    theirs: str
    conditions: list[str]


@dataclass
class Grant:
    table: Table
    shown: list[str]
    conditions: list[str] = field(default_factory=list)
    guard: Guard | None = None
    distinct: bool = False


def at(alias: str, conditions: list[str]) -> list[str]:
    return [condition.replace("$", alias) for condition in conditions]


def where(conditions: list[str]) -> str:
    return " WHERE " + " AND ".join(conditions) if conditions else ""


def guarded(grant: Grant, alias: str, other: str, style: str) -> tuple[str, list[str]]:
    """The FROM clause and conditions of a grant, with its guard as a "join", an "in" or an "exists"."""
    source, conditions, guard = f"{grant.table.name} {alias}", at(alias, grant.conditions), grant.guard
    if guard is None:
        return source, conditions
    table, inner = f"{guard.table.name} {other}", at(other, guard.conditions)
    link = f"{other}.{guard.theirs} = {alias}.{guard.ours}"
    if style == "join":
        return f"{source} JOIN {table} ON {link}", conditions + inner
    if style == "in":
        return source, [
            *conditions,
            f"{alias}.{guard.ours} IN (SELECT {other}.{guard.theirs} FROM {table}{where(inner)})",
        ]
    return source, [*conditions, f"EXISTS (SELECT 1 FROM {table}{where([link, *inner])})"]


def _condition(rng: Random, table: Table) -> str:
    column = rng.choice([c for c in table.columns if c != "id"])
    if column == "owner" or rng.random() < 0.15:
        return "$.owner = {owner:_MY_UID}"
    name = f"$.{column}"
    plain = [value for value in VALUES[column] if value != "'1'"]  # against an enum, '1' cannot be modelled
    one, two = (f"{{{column}:={rng.choice(plain)}}}" for _ in range(2))
    options = [f"{name} = {one}", f"{name} <> {one}", f"{name} IN ({one}, {two})"]
    if column in table.nullable:
        options += (f"{name} IS NULL", f"{name} IS NOT NULL", f"NOT ({name} = {one})")
    if column in ("ci", "cs"):
        options += (f"{name} = {{{column}:_TOKEN}}", f"{name} LIKE {{{column}:='a%'}}", f"{name} <> {one}")
    elif column not in TEXTS:
        options += (f"{name} < {one}", f"{name} >= {one}")
    if column == "due":
        options += [f"{name} <= {{due:_NOW}}"] * 5
    if column not in TEXTS + TIMES:
        options.append(f"{name} <= $.owner")
    return rng.choice(options)


def _conditions(rng: Random, table: Table) -> list[str]:
    one, two = _condition(rng, table), _condition(rng, table)
    return rng.choices(([one], [one, two], [f"({one} OR {two})"]), (6, 1, 2))[0]


def _shown(rng: Random, table: Table, whole: float) -> list[str]:
    if rng.random() < whole:
        return list(table.columns)
    return [c for c in table.columns if rng.random() < (0.9 if c in table.primary else 0.6)] or ["ci"]


def _grants(rng: Random, table: Table, tables: list[Table]) -> list[Grant]:
    guards = [(child, "id", "ref") for child in tables if child.parent is table]
    if "ref" in table.columns:
        guards.append((table.parent or tables[0], "ref", "id"))
    style = rng.choices(("own", "filter", "guard", "columns", "lookup", "split"), (2, 5, 5, 1.5, 1, 0.7))[0]
    if style == "guard" and guards:
        other, ours, theirs = rng.choice(guards)
        conditions = rng.choices((["$.owner = {owner:_MY_UID}"], _conditions(rng, other), []), (5, 3, 1))[0]
        grant = Grant(table, _shown(rng, table, 0.6), guard=Guard(other, ours, theirs, conditions))
        # Without a view of the guard, no read could establish it.
        return [grant] + [Grant(other, list(other.columns), conditions)] * bool(conditions)
    if style == "columns":
        return [Grant(table, _shown(rng, table, 0), distinct=rng.random() < 0.3)]
    if style == "lookup" and guards and rng.random() < 0.5:  # the row to which a token belongs
        other, ours, theirs = rng.choice(guards)
        guard = Guard(other, ours, theirs, ["$.ci = {ci:_KEY}"])
        return [Grant(table, _shown(rng, table, 0.6), guard=guard), Grant(other, list(other.columns), guard.conditions)]
    if style == "lookup":
        return [Grant(table, _shown(rng, table, 0.6), ["$.ci = {ci:_KEY}"])]
    if style == "split":
        return [Grant(table, [table.unique or "owner", c], distinct=True) for c in rng.sample(table.columns, 2)]
    conditions = ["$.owner = {owner:_MY_UID}"] if style == "own" else _conditions(rng, table)
    return [Grant(table, _shown(rng, table, 0.5), conditions, distinct=rng.random() < 0.15)]


def _select(rng: Random, grant: Grant) -> str:
    source, conditions = guarded(grant, "s", "g", rng.choice(("join", "in", "exists")))
    columns = ", ".join(f"s.{column}" for column in dict.fromkeys(grant.shown))
    sql = f"SELECT {'DISTINCT ' * grant.distinct}{columns} FROM {source}{where(conditions)}"
    return HOLE.sub(lambda hole: hole[2].removeprefix("="), sql)


def _constraint(rng: Random, tables: list[Table]) -> Constraint:
    table = rng.choice(tables[1:])
    parent = table.parent or tables[0]
    if rng.random() < 0.5:
        return Constraint(
            f"SELECT ref AS a, owner AS b FROM {table.name} WHERE owner = {rng.randint(1, 3)} AND ref IS NOT NULL",
            f"SELECT id AS a, owner AS b FROM {parent.name}",
        )
    column = rng.choice(table.columns)
    return Constraint(
        f"SELECT ci AS a, ref AS b FROM {table.name} WHERE {column} = {rng.choice(VALUES[column][:2])}",
        f"SELECT ci AS a, ref AS b FROM {table.name} WHERE owner = {rng.randint(1, 3)}",
    )


def generate_world(rng: Random, flavour: str) -> tuple[World, list[Grant]]:
    tables = generate_tables(rng, rng.randint(4, 6))
    grants: list[Grant] = []
    views: list[View] = []
    for table in tables:
        for grant in (grant for _ in range(rng.choice((1, 1, 2))) for grant in _grants(rng, table, tables)):
            if grant in grants:
                continue
            grants.append(grant)
            sql = _select(rng, grant)
            second = Grant(grant.table, grant.shown, _conditions(rng, grant.table))
            if rng.random() < 0.12 and not re.search("_NOW|_KEY", sql + str(second.conditions)):
                grants.append(second)
                sql += f" UNION {_select(rng, second)}"
            keyless = any(not t.primary and f" {t.name} " in sql for t in tables)
            views.append(View(sql, counts=keyless and not re.search("DISTINCT|UNION", sql)))
    collation = rng.choice(CASE_INSENSITIVE[flavour])
    constraints = [_constraint(rng, tables) for _ in range(rng.choice((0, 1, 1, 2)))]
    return World(tables, collation, views, constraints), grants
