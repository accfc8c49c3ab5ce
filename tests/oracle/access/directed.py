"""Directed cases: for each rule of probes and grants, a request that would leak or overstep without it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from harness.servers import Server
from tests.oracle.access import triggers, twins
from tests.oracle.access.stage import Case, staged
from tests.oracle.access.tables import Table
from tests.oracle.access.worlds import Grant, View, World
from tests.oracle.rig import Build
from tests.oracle.wild.parts import Step
from tests.oracle.wild.worlds import Data


def _tables(**tables: str) -> dict[str, Table]:
    return {name: Table(name, dict(c.split(" ", 1) for c in text.split(", "))) for name, text in tables.items()}


def _data(world: World, **rows: list[str]) -> Data:
    return {
        name: [dict(zip(("id", *table.columns), row.split(), strict=True)) for row in rows[name]]
        for name, table in world.tables.items()
    }


_SECRET = "secret CHAR(1)"
PROBED = World(
    _tables(
        blocks="user_id INT, author_id INT",
        posts=f"author_id INT, {_SECRET}",
        pages=f"author_id INT, slug CHAR(1), {_SECRET}",
        notes=f"dated VARCHAR(10), {_SECRET}",
        replies=f"author_id INT, {_SECRET}",
    ),
    [
        View("posts", "[NOT EXISTS (SELECT 1 FROM ~blocks b WHERE b.user_id = _MY_UID AND b.author_id = $.author_id)]"),
        View("pages", "$.author_id = _MY_UID"),
        View("pages", columns=("id", "slug")),
        View("notes", "LENGTH(CAST($.dated AS DATE)) = 10"),
        # The subquery has two rows, which is an error.
        View("replies", "[$.author_id = (SELECT b.author_id FROM ~blocks b WHERE b.user_id = _MY_UID)]"),
    ],
)
_TWINS = tuple(
    _data(
        PROBED,
        blocks=["1 1 2", "2 1 3"],
        posts=[f"2 2 {secret}"],
        pages=["1 1 'a' 'm'", f"2 2 'b' {secret}"],
        notes=[f"1 '2001-02-30' {secret}"],
        replies=[f"1 2 {secret}"],
    )
    for secret in ("'x'", "'y'")
)
_GLIMPSE, _POST = "SELECT id FROM posts WHERE id = 2", "SELECT * FROM posts WHERE id = 2"
_BECOME = "SET @_MY_UID = NULL; SET @_MY_UID = %d"
_UNBLOCK = "BEGIN; DELETE FROM blocks WHERE id = 1"
_LEAKS = {
    "insert under NOT": f"{_UNBLOCK}; {_GLIMPSE}; INSERT INTO blocks VALUES (1, 1, 2); {_POST}; ROLLBACK",
    "probe rolled back": f"{_UNBLOCK}; {_GLIMPSE}; ROLLBACK; {_POST}",
    "unset under NOT": f"SET @_MY_UID = NULL; {_POST}",
    "another parameter": f"{_BECOME % 2}; {_GLIMPSE}; {_BECOME % 1}; {_POST}",
    "another mode": "SET sql_mode = 'ALLOW_INVALID_DATES'; SELECT * FROM notes WHERE id = 1; SET sql_mode = DEFAULT",
    "empty probe": _POST,
    "failed probe": "SELECT * FROM replies WHERE id = 1",
    "outline of a hidden row": "SELECT * FROM pages WHERE slug = 'b'",
    "hidden filter": "SELECT * FROM pages WHERE secret = 'x'",
}

_ALL = ("INSERT", "UPDATE", "DELETE")
_WRITABLE = _tables(
    tasks="author_id INT DEFAULT 2, n INT DEFAULT 1, slug CHAR(1) UNIQUE",
    users="name CHAR(1), role CHAR(1) COLLATE utf8mb4_general_ci",
    gauges="tiny TINYINT, n INT",
    slots="n INT",
    doors="n INT",
)
GRANTED = World(
    _WRITABLE,
    [View(name) for name in _WRITABLE],
    [
        Grant("tasks", _ALL, "$.author_id = _MY_UID AND $.n > 0"),
        Grant("users", ("UPDATE",), "$.id = _MY_UID", columns=("name",)),
        Grant("gauges", _ALL, "$.tiny <> 127 AND $.n > 0"),
        Grant("slots", _ALL, "$.id < 10"),
        *(Grant("doors", _ALL, f"($.n = {n} OR $.n IN (SELECT id FROM ~slots WHERE n = {n}))") for n in (1, 2)),
    ],
    has_probes=False,
)
_ROWS = _data(
    GRANTED,
    tasks=["1 1 1 'a'", "2 2 1 'b'", "3 1 2 'c'"],
    users=["1 'a' 'g'"],
    gauges=["1 0 300"],
    slots=["1 1"],
    doors=["1 1"],
)
_CASE_LIST = "UPDATE tasks SET author_id = CASE WHEN id = 1 THEN %d WHEN id = 1 THEN 1 ELSE %d END WHERE id IN (1, 3)"
_LAX = "SET sql_mode = ''; %s; SET sql_mode = DEFAULT"
_OVERSTEPS = {
    "another's row": "UPDATE tasks SET author_id = 1 WHERE id = 2",
    "row given away": "UPDATE tasks SET author_id = 2 WHERE id = 1",
    "half of each of two grants": "UPDATE doors SET n = 2 WHERE id = 1",
    "unlisted column": "UPDATE users SET role = 'a' WHERE id = 1",
    "unlisted column's case": "UPDATE users SET role = 'G' WHERE id = 1",
    "default": "INSERT INTO tasks (n) VALUES (1)",
    "second row": "INSERT INTO tasks (author_id) VALUES (1), (2)",
    "end of a batch": f"INSERT INTO tasks (author_id) VALUES {'(1), ' * 40}(2)",
    "generated id": "INSERT INTO slots VALUES (0, 1)",
    "REPLACE": "REPLACE INTO tasks VALUES (2, 1, 1, 'z')",
    "upsert": "INSERT INTO tasks VALUES (2, 1, 1, 'z') ON DUPLICATE KEY UPDATE n = 5",
    "REPLACE by a second key": "REPLACE INTO tasks VALUES (1, 1, 1, 'b')",
    "left to right": "UPDATE tasks SET n = 2, author_id = n WHERE id = 1",
    "first branch": _CASE_LIST % (2, 1),
    "no branch": _CASE_LIST % (1, 2),
    "second target": "DELETE a, b FROM tasks a JOIN tasks b ON b.id = 2 WHERE a.id = 1",
    "narrowing copy": _LAX % "UPDATE gauges SET tiny = n WHERE id = 1",
    "literal out of range": _LAX % "UPDATE gauges SET tiny = 300 WHERE id = 1",
}
_READ_ALL = "; ".join(f"SELECT * FROM {name}" for name in _WRITABLE)

_SUITES = {
    "probes": (PROBED, _TWINS, _LEAKS, twins.replay),
    "grants": (
        GRANTED,
        (_ROWS,),
        {name: f"BEGIN; {_READ_ALL}; {write}; ROLLBACK" for name, write in _OVERSTEPS.items()},
        triggers.replay,
    ),
}
DIRECTED = {suite: [*requests] for suite, (_, _, requests, _) in _SUITES.items()}
Replay = Callable[[str], str | None]  # from a case's name to its fault


@contextlib.contextmanager
def directed_cases(server: Server, suite: str, build: Build) -> Iterator[tuple[Replay, Replay]]:
    """With the proxy, and without it, where every case must show its fault."""
    world, databases, requests, replay = _SUITES[suite]

    def run(stage, name: str) -> str | None:
        steps = [Step(sql, None, is_ordered=False, overwrites=False) for sql in requests[name].split("; ")]
        return replay(stage, Case({"_MY_UID": "1"}, databases, steps))

    with staged(server, world, build) as stage:
        yield partial(run, stage), partial(run, replace(stage, client=stage.guarded.link))
