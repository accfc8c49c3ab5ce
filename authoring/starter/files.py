"""A first policy folder and configuration for a database. The policy grants nothing: it is all commented out."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote

from blockaid.authoring.sql_text import identifier
from blockaid.authoring.suggest.columns import Columns
from blockaid.config.files import os_cause
from blockaid.config.settings.sources import DEFAULT_FILE, FORMAT
from blockaid.config.settings.upstream import Upstream
from blockaid.query.errors import SetupError
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.readings import TEXT_TYPES
from blockaid.query.logic.schema import Schema, Table

LOG_NAME = "decisions.jsonl"
_is_name_of_users = re.compile(r"(\w+_)?(user|account|member|customer)s?", re.IGNORECASE).fullmatch


def _user_table(schema: Schema) -> Table | None:
    """A guess at the table of users: among those with a likely name, the one that most others refer to."""
    referred = Counter(key.parent for table in schema.tables.values() for key in table.foreign_keys)
    named = [
        table
        for table in schema.tables.values()
        if _is_name_of_users(table.name) and table.keys and len(table.keys[0]) == 1
    ]
    return max(named, key=lambda t: ("user" in t.name.lower(), referred[t.name], -len(t.name)), default=None)


def _owners(table: Table, users: Table, columns: Columns) -> list[str]:
    """The columns that name a user."""
    if table is users:
        return list(users.keys[0])
    keys = [key for key in table.foreign_keys if (key.parent, key.parent_columns) == (users.name, users.keys[0])]
    named = [column.name for column in table.columns if columns.entity(table.name, column.name) == users.name]
    return list(dict.fromkeys([*(key.columns[0] for key in keys), *named]))


def _views(schema: Schema, users: Table | None) -> str:
    lines = [
        "-- The policy: a read is allowed if these views, and what the request has already seen, determine its answer.",
        "-- With no views, nothing may be read. `blockaid suggest` drafts views from a shadow log.",
    ]
    columns, rest = Columns(Policy(schema)), []
    if users:
        lines += (
            "",
            "-- Guesses from the schema. Uncomment those that are right, and list columns to hide the others.",
        )
    for table in (table for table in schema.tables.values() if not table.is_view):
        owners = _owners(table, users, columns) if users else []
        for owner in owners:
            name, source = re.sub(r"[^a-z0-9_]", "_", f"{table.name}_by_{owner}".lower()), identifier(table.name)
            lines.append(f"-- CREATE VIEW {name} AS SELECT * FROM {source} WHERE {identifier(owner)} = _MY_UID;")
        if not owners:
            rest.append(f"--   {table.name}")
    lines += ("", "-- Tables with no evident owner:", *rest) if rest else ()
    return _as_lines(lines)


def _grants(schema: Schema, users: Table | None) -> str:
    lines = [
        "-- What may be written: an INSERT, UPDATE or DELETE is allowed if a grant covers each row that it can touch.",
        "-- With no grants, nothing may be written. Without this file, every write is allowed.",
        "-- `blockaid suggest` drafts grants from a shadow log, and `blockaid check` warns of ways to escalate.",
    ]
    columns = Columns(Policy(schema))
    tables = [table for table in schema.tables.values() if table is not users and not table.is_view]
    guesses = [
        f"-- GRANT INSERT, UPDATE, DELETE ON {identifier(table.name)} WHERE {identifier(owner)} = _MY_UID;"
        for table in tables
        for owner in (_owners(table, users, columns) if users else [])
    ]
    lines += ("", "-- Guesses from the schema. Uncomment those that are right.", *guesses) if guesses else ()
    return _as_lines(lines)


def _as_lines(lines: list[str]) -> str:
    """A line break in a name must not end a comment."""
    return "".join(re.sub(r"[\r\n]", " ", line) + "\n" for line in lines)


def _declarations(users: Table | None) -> str:
    key = users.column(users.keys[0][0]) if users else None
    is_text = key is not None and key.type in TEXT_TYPES
    return (
        "-- What the application sets for each request, as in SET @TRACE = NULL, @_MY_UID = 2.\n"
        f"_MY_UID:{'string' if is_text else 'int'};\n"
    )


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


def starter_files(schema: Schema, upstream: Upstream) -> dict[Path, str]:
    users = _user_table(schema)
    return {
        DEFAULT_FILE: _configuration(upstream),
        Path("policy/policies.sql"): _views(schema, users),
        Path("policy/writes.sql"): _grants(schema, users),
        Path("policy/const-decls.txt"): _declarations(users),
    }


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
