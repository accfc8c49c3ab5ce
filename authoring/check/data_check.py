"""Whether the constraints that proofs assume hold in a live database. A false one lets hidden rows through."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pymysql
from pymysql.cursors import Cursor

from blockaid.authoring.phrases import counted
from blockaid.authoring.sql_text import identifier
from blockaid.authoring.workspace import Workspace
from blockaid.config.policy.folder import constraint_sources, declared_keys, declared_references
from blockaid.config.schema.live import connect, explain_failure
from blockaid.config.settings.upstream import Upstream
from blockaid.query.errors import SetupError
from blockaid.query.logic.policy import Key, Reference

_MAX_COUNTED_ROWS = 1000


@dataclass(frozen=True)
class Assumption:
    place: str  # file and line, or "schema"
    claim: str
    sql: str  # returns the rows that break it


@dataclass(frozen=True)
class Breach:
    place: str
    message: str
    sql: str


def assumptions(workspace: Workspace) -> list[Assumption]:
    """The policy's constraints, and the schema's foreign keys, which rows loaded with checks off may break."""
    folder, policy = workspace.folder, workspace.policy
    found = [_of_key(f"{entry.path}:{entry.line}", key) for entry, key in declared_keys(folder, policy.schema)]
    places = {ref: f"{entry.path}:{entry.line}" for entry, ref in declared_references(folder, policy.schema)}
    found += (_of_reference(places.get(reference, "schema"), reference) for reference in policy.theory.references)
    for subset, superset in constraint_sources(folder):
        claim = "each row of the first query is a row of the second"
        found.append(Assumption(f"{subset.path}:{subset.line}", claim, f"({subset.text}) EXCEPT ({superset.text})"))
    return found


def _of_key(place: str, key: Key) -> Assumption:
    columns = ", ".join(map(identifier, key.columns))
    present = " AND ".join(f"{identifier(name)} IS NOT NULL" for name in key.columns)
    sql = f"SELECT {columns} FROM {identifier(key.table)} WHERE {present} GROUP BY {columns} HAVING COUNT(*) > 1"
    return Assumption(place, f"{key.table} ({', '.join(key.columns)}) is unique", sql)


def _of_reference(place: str, reference: Reference) -> Assumption:
    own = [f"c.{identifier(name)}" for name in reference.columns]
    same = " AND ".join(f"p.{identifier(name)} = {c}" for name, c in zip(reference.parent_columns, own, strict=True))
    sql = (
        f"SELECT {', '.join(own)} FROM {identifier(reference.table)} c"
        f" WHERE {' AND '.join(f'{column} IS NOT NULL' for column in own)}"
        f" AND NOT EXISTS (SELECT 1 FROM {identifier(reference.parent)} p WHERE {same})"
    )
    parent = f"{reference.parent} ({', '.join(reference.parent_columns)})"
    return Assumption(place, f"{reference.table} ({', '.join(reference.columns)}) refers to {parent}", sql)


def verify(upstream: Upstream, assumed: Sequence[Assumption], advance: Callable[[int], None]) -> list[Breach]:
    """Those that are false or cannot be checked. Quotes no data. Raises `SetupError` if the server is lost."""
    breaches: list[Breach] = []
    try:
        with connect(upstream) as connection, connection.cursor() as cursor:
            cursor.execute("SET SESSION TRANSACTION READ ONLY")
            for assumption in assumed:
                if message := _breach_message(cursor, assumption):
                    breaches.append(Breach(assumption.place, message, assumption.sql))
                    if not connection.open:
                        raise SetupError(f"{assumption.place}: {message}")
                advance(1)
    except (pymysql.Error, OSError) as error:
        raise SetupError(explain_failure(error, upstream)) from None
    return breaches


def _breach_message(cursor: Cursor, assumption: Assumption) -> str:
    try:
        count = cursor.execute(f"{assumption.sql} LIMIT {_MAX_COUNTED_ROWS}")
    except pymysql.Error as error:
        return f"cannot verify that {assumption.claim}: {_cause(error)}"
    exceptions = counted(count, "exception") + (" or more" if count == _MAX_COUNTED_ROWS else "")
    return f"it is not true that {assumption.claim}: the data has {exceptions}" if count else ""


def _cause(error: pymysql.Error) -> str:
    code = error.args[0] if error.args else "?"
    if code in (1142, 1143):
        return "the account may not read these rows"
    if code == 2013:
        return "the server took too long, or closed the connection"
    if code == 1064:
        return "the server cannot parse the query (EXCEPT needs MySQL 8.0.31 or MariaDB 10.3)"
    return f"the server answered with error {code}"  # its text could quote a stored value
