"""A first policy folder and configuration: a framework's own needs, and commented-out guesses at the rest."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

from blockaid.authoring.sql_text import identifier
from blockaid.authoring.starter import django, rails
from blockaid.authoring.starter.guesses import owners, user_table
from blockaid.authoring.starter.parts import Part, Starter, parameter_type
from blockaid.config.files import os_cause
from blockaid.config.settings.sources import DEFAULT_FILE, FORMAT
from blockaid.config.settings.upstream import Upstream
from blockaid.query.errors import SetupError
from blockaid.query.logic.schema import Schema, Table

LOG_NAME = "decisions.jsonl"
# Each returns None for a schema that is not its framework's.
_FRAMEWORKS: Sequence[Callable[[Schema], Starter | None]] = (django.starter, rails.starter)


def starter_for(schema: Schema) -> Starter:
    """With the parts that this schema has the tables for. It has no framework or parts if none is recognised."""
    found = next(filter(None, (recognise(schema) for recognise in _FRAMEWORKS)), Starter("", None, ()))
    parts = [part for part in found.parts if all(map(schema.table, part.tables))]
    return replace(found, users=found.users or user_table(schema), parts=parts)


def _comment(text: str) -> str:
    """A line break in a name must not end it."""
    return "-- " + re.sub(r"[\r\n]", " ", text)


def _ready(starter: Starter, statements_of: Callable[[Part], Sequence[str]]) -> Iterator[str]:
    for part in filter(statements_of, starter.parts):
        yield from ("", _comment(part.comment), *statements_of(part))


def _unsettled(schema: Schema, starter: Starter) -> Iterator[tuple[Table, list[str]]]:
    """The application's own tables, each with the columns that seem to name its owner."""
    settled = {schema.fold(name) for part in starter.parts for name in part.tables}
    for table in schema.tables.values():
        if not table.is_view and schema.fold(table.name) not in settled:
            yield table, owners(table, starter.users) if starter.users else []


def _views(schema: Schema, starter: Starter) -> Iterator[str]:
    yield "-- The policy: a read is allowed if these views, and what the request has seen, determine its answer."
    yield "-- What no view shows may not be read. `blockaid suggest` drafts views from a shadow log."
    yield from _ready(starter, lambda part: part.views)
    guesses, rest = [], []
    for table, columns in _unsettled(schema, starter):
        for owner in columns:
            name, source = re.sub(r"[^a-z0-9_]", "_", f"{table.name}_by_{owner}".lower()), identifier(table.name)
            guesses.append(f"CREATE VIEW {name} AS SELECT * FROM {source} WHERE {identifier(owner)} = _MY_UID;")
        if not columns:
            rest.append(f"  {table.name}")
    yield from _section(
        "Guesses from the schema. Uncomment those that are right, and list columns to hide the others.", guesses
    )
    yield from _section("Tables with no evident owner:", rest)


def _grants(schema: Schema, starter: Starter) -> Iterator[str]:
    yield "-- What may be written: an INSERT, UPDATE or DELETE is allowed if a grant covers each row that it can touch."
    yield "-- With no grants, nothing may be written. Without this file, every write is allowed."
    yield "-- `blockaid suggest` drafts grants from a shadow log, and `blockaid check` warns of ways to escalate."
    yield from _ready(starter, lambda part: part.grants)
    guesses = [
        f"GRANT INSERT, UPDATE, DELETE ON {identifier(table.name)} WHERE {identifier(owner)} = _MY_UID;"
        for table, columns in _unsettled(schema, starter)
        for owner in columns
        if table is not starter.users
    ]
    yield from _section("Guesses from the schema. Uncomment those that are right.", guesses)


def _section(heading: str, comments: list[str]) -> list[str]:
    return ["", *map(_comment, (heading, *comments))] if comments else []


def _declarations(starter: Starter) -> Iterator[str]:
    yield "-- What the application sets for each request, as in SET @TRACE = NULL, @_MY_UID = 2."
    yield f"_MY_UID:{parameter_type(starter.users) if starter.users else 'int'};"
    yield from dict.fromkeys(line for part in starter.parts for line in part.parameters)


def _configuration(upstream: Upstream) -> str:
    host = f"[{upstream.host}]" if ":" in upstream.host else upstream.host
    url = f"mysql://{quote(upstream.user, safe='')}@{host}:{upstream.port}/{quote(upstream.database, safe='')}"
    connection = {
        "url": url,
        "socket": upstream.socket and str(Path(upstream.socket).absolute()),
        "tls": upstream.tls != "disabled" and upstream.tls,
        "ca": upstream.ca and str(upstream.ca.absolute()),
    }
    lines = [
        f"format = {FORMAT}",
        'policy = "policy"',
        'listen = "127.0.0.1:3307"',
        'mode = "shadow"  # nothing is refused until this is "enforce"',
        "probes = true  # lets the application fetch a row first and check it later",
        f'log = "{LOG_NAME}"',
        "# log_values = true  # for suggest and explain; the log then holds your users' data",
        '# exempt_accounts = ["migrator"]  # these pass unchecked',
        "",
        "[upstream]  # give the password in BLOCKAID_UPSTREAM_PASSWORD, or name a password_file here",
        *(f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in connection.items() if value),
    ]
    return "\n".join(lines) + "\n"


def starter_files(schema: Schema, starter: Starter, upstream: Upstream) -> dict[Path, str]:
    policy = {
        "policies.sql": _views(schema, starter),
        "writes.sql": _grants(schema, starter),
        "const-decls.txt": _declarations(starter),
    }
    files = {Path("policy", name): "\n".join(lines) + "\n" for name, lines in policy.items()}
    return {DEFAULT_FILE: _configuration(upstream), **files}


def create_files(folder: Path, files: Mapping[Path, str]) -> list[Path]:
    """Writes none if one is there already. Raises `SetupError`."""
    paths = {folder / name: text for name, text in files.items()}
    try:
        for path in paths:
            if path.exists() or path.is_symlink():
                raise SetupError(f"{path}: exists already, and is never overwritten; choose another folder")
        for path, text in paths.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
    except OSError as problem:
        raise SetupError(f"{problem.filename or folder}: cannot be written: {os_cause(problem)}") from None
    return list(paths)
