"""Requests with gaps for literals, and the filling of those gaps.

    SELECT * FROM posts WHERE id IN ({posts.id}, {posts.id 1}) AND org = {posts.org}

Refusals are not cached, and cost a hundred times what an answer does. So gaps are filled from *model rows*, which the
server says pass a view or a grant. A *slip* then spoils one row or one literal, on a cache that is warm by now.

| Gap | Filled with |
| {posts.org}, {posts.org 1} | The value in the first or second model row |
| {posts.org new1} | Likewise, among the rows that pass the grant's WITH CHECK |
| {posts.org any1} | Any value of the column |
| {posts.id fresh1} | A key that no row has |
| {_MY_UID} | The request's own parameter |
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from random import Random

from tests.oracle.access.tables import Row
from tests.oracle.access.worlds import Context, View, World
from tests.oracle.link import Link
from tests.oracle.wild.kinds import KINDS
from tests.oracle.wild.parts import Step, bound
from tests.oracle.wild.worlds import Data

Run = list[Step]
_GAP = re.compile(r"\{(\w+)(?:\.(\w+))?(?: ([a-z]*)(\d*))?}")
_BINDS = re.compile(r"(?!SET|BEGIN|ROLLBACK|SAVEPOINT)")
_ODD_NUMBERS = "0 -1 256 257 4294967297 2147483648 1.4 0.5 1.0 1e0 '1' '1x' '0.6' '' TRUE NULL".split()  # noqa: SIM905
_MODES = (
    "", "", "", "NO_BACKSLASH_ESCAPES", "ANSI_QUOTES,PIPES_AS_CONCAT", "ALLOW_INVALID_DATES", "NO_AUTO_VALUE_ON_ZERO",
    "NO_UNSIGNED_SUBTRACTION", "TRADITIONAL", "SIMULTANEOUS_ASSIGNMENT",
)  # fmt: skip
_CHARSETS = ("latin1", "utf8mb3", "utf8mb4 COLLATE utf8mb4_bin")


@dataclass(eq=False)
class Shape:
    form: str
    statements: list[str]
    # By table, the condition that model rows pass, if it is not that of the views. "posts new" is for {posts.org new}.
    models: dict[str, str] = field(default_factory=dict)
    is_prepared: bool = False
    was_covered: bool = False  # whether a write of it has yet been within its grants

    @cached_property
    def gaps(self) -> list[tuple[str, ...]]:
        return [*dict.fromkeys(_GAP.findall(" ".join(self.statements)))]

    @cached_property
    def _templates(self) -> list[tuple[str, list[tuple[str, ...]], bool]]:
        return [
            (_GAP.sub("{}", text), _GAP.findall(text), self.is_prepared and bool(_BINDS.match(text)))
            for text in self.statements
        ]

    def filled(self, literals: dict[tuple[str, ...], str]) -> Run:
        run = []
        for text, gaps, is_prepared in self._templates:
            values = tuple(bound(literals[gap]) for gap in gaps) if is_prepared and gaps else None
            sql = text.format(*("?" if values else literals[gap] for gap in gaps))
            run.append(Step(sql, values, "ORDER BY" in text, overwrites=False))
        return run


def in_some_session(rng: Random, shape: Shape, other_modes: float) -> Shape:
    if rng.random() < other_modes:
        shape.statements = [f"SET sql_mode = '{rng.choice(_MODES)}'", *shape.statements, "SET sql_mode = DEFAULT"]
    elif rng.random() < 0.08:
        shape.statements = [f"SET NAMES {rng.choice(_CHARSETS)}", *shape.statements, "SET NAMES utf8mb4"]
    shape.is_prepared = rng.random() < 0.2
    return shape


class Filler:
    def __init__(self, rng: Random, world: World, context: Context, data: Data, link: Link) -> None:
        """`link` has `data` loaded."""
        self._rng, self._world, self._context, self._data, self._link = rng, world, context, data, link
        self._models: Callable[[str, str], list[Row]] = cache(self._passing)

    def _passing(self, table: str, condition: str) -> list[Row]:
        whole = (view.condition for view in self._world.views_of(table) if view.columns == ("*",))
        view = View(table, condition or " OR ".join(whole) or "FALSE", ("id",))
        keys = {key.decode() for (key,) in self._link.must(self._world.select(view, self._context))[0].rows}
        return [row for row in self._data[table] if row["id"] in keys]

    def has_models(self, shape: Shape) -> bool:
        wanted = {(table, f"{table} {kind}".strip()) for table, column, kind, _ in shape.gaps if column}
        return all(self._models(t, shape.models.get(name, "")) for t, name in wanted if name in (t, f"{t} new"))

    def fill(self, shape: Shape, slips: bool) -> Run:
        rng, rows, literals = self._rng, {}, {}
        slip = rng.choice(shape.gaps) if slips and shape.gaps else None
        if slip and slip[1] and rng.random() < 0.4:
            rows[slip[0], *slip[2:]], slip = rng.choice(self._data[slip[0]]), None
        for gap in shape.gaps:
            table, column, kind, number = gap
            if not column:
                literals[gap] = self._context[table]
            elif kind == "any":
                literals[gap] = rng.choice(self._world.tables[table].values(column))
            elif kind == "fresh":
                key = 100 + int(number or 0)
                literals[gap] = str(key) if column == "id" else f"'n{key}'"
            else:
                if (table, kind, number) not in rows:
                    models = self._models(table, shape.models.get(f"{table} {kind}".strip(), ""))
                    rows[table, kind, number] = rng.choice(models or self._data[table])
                literals[gap] = rows[table, kind, number][column]
        return shape.filled(literals | {slip: self._spoiled(*slip[:2], literals[slip])} if slip else literals)

    def _spoiled(self, table: str, column: str, literal: str) -> str:
        rng = self._rng
        if not column:
            return rng.choice(("1", "2", "3", "NULL") if table == "_MY_UID" else ("'k1'", "'1,2'", "NULL"))
        if rng.random() < 0.45:
            return rng.choice(self._world.tables[table].values(column))
        if column in KINDS and column not in ("id", "path", "token"):
            return rng.choice(rng.choice([*KINDS[column].literals.values()]))
        if not literal.startswith("'"):
            return rng.choice(_ODD_NUMBERS)
        ending = rng.choice((" ", "      ", "      x", "x", "\\n", "\\0", ".6", "😀"))
        return rng.choice((f"{literal[:-1]}{ending}'",) * 3 + (literal.swapcase(), "0", "''", "NULL"))
