"""How good are the policies that `blockaid suggest` drafts?

    python -m examples.oscar --record /tmp/oscar
    python -m bench.drafts /tmp/oscar --reference examples/oscar/policy

A recording (harness/recording.py) holds the shadow logs of two users of each role, and of each planted bug. The draft
is made from `blockaid init` and the first users' log. The other logs are then sent again, through an enforcing proxy.
Until a statement is refused the application would send just the same ones, so it need not run.
"""

from __future__ import annotations

import itertools
import json
import re
import subprocess
import tempfile
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from statistics import mode
from typing import Any, NamedTuple

import click
import pymysql

from blockaid.authoring.replay.log_reader import LogReader, Record
from blockaid.authoring.secrets import credentials
from blockaid.authoring.sql_text import quoted, statement
from blockaid.authoring.suggest.columns import Columns
from blockaid.config.ddl.script import read_ddl
from blockaid.config.policy.folder import load_policy
from blockaid.query.logic.formula import Atom, Op, Param, conjuncts
from blockaid.query.logic.policy import Policy, Rule
from harness.proxies import BLOCKAID, clean_environment, running_proxy
from harness.servers import Server, load_script, scratch_server

_Cell = tuple[str, str, object]  # its table, its column and its row's key
_REFUSED = 1142
_TIME = re.compile(rb"'(\d{4}-\d\d-\d\d \d\d:\d\d:[\d.]+)'")
_SECRET = "made up, for a store that guards nothing"
_PATIENT = {"BLOCKAID_SOLVER_TIMEOUT": "120", "BLOCKAID_SOLVER_TEMPLATE_BUDGET": "120"}
_is_about_data = re.compile(r"[\s(]*(SELECT|WITH|INSERT|REPLACE|UPDATE|DELETE)\b", re.IGNORECASE).match


@dataclass
class Verdict:
    views: int = 0  # statements that the draft adds to policies.sql, of which GRANT SELECT ON * is one
    tables: int = 0  # those that have a view among them
    grants: int = 0
    unsafe: int = 0
    pages: int = 0
    users: dict[object, list[bool]] = field(default_factory=dict)  # by _MY_UID: whether each of their pages passed
    refused: Counter[str] = field(default_factory=Counter)  # pages, by their route and first refused statement
    diverged: int = 0  # pages on which some result had another number of rows than when it was logged
    bugs: dict[str, str] = field(default_factory=dict)  # the statement that was refused, if any
    credentials: list[str] = field(default_factory=list)  # the columns that show with no context, or to a visitor
    # By table, the rows with content that the reference hides: from a visitor, and from some second user.
    private: dict[str, int] = field(default_factory=dict)
    others: dict[str, int] = field(default_factory=dict)


class Reference(NamedTuple):
    """A policy that says what each user may see. What it shows in a visitor's context is public."""

    folder: Path
    visitor: Mapping[str, str]


def draft(server: Server, database: str, recording: Path, folder: Path, uses_data: bool) -> dict[str, Any]:
    """Writes folder/draft."""
    source = ("--upstream", server.url(database))
    subprocess.run([BLOCKAID, "init", folder, *source], check=True, capture_output=True, env=clean_environment())
    command = [BLOCKAID, "suggest", str(recording / "first.jsonl"), "--json", "-o", "draft"]
    command += source if uses_data else ("--schema", str(recording / "schema.sql"))
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, env=clean_environment())
    if not done.stdout:
        raise click.ClickException(done.stderr)
    return dict(json.loads(done.stdout))


def _required(rule: Rule) -> set[str]:
    """The parameters without which it grants nothing, even where its SQL would return rows."""
    tests = (part for part in conjuncts(rule.body) if isinstance(part, Atom) and part.op == Op.NOT_NULL)
    return {term.name for test in tests for term in test.args if isinstance(term, Param)}


def _shown(
    server: Server, database: str, policy: Policy, context: Mapping[str, str], is_draft: bool = True
) -> set[_Cell]:
    """The context's values are SQL. No key is presented, so a lookup shows nothing."""
    values_of = {"_NOW": "UTC_TIMESTAMP(6)", **context}
    cells: set[_Cell] = set()
    unset = re.compile(rf"\b({'|'.join([*policy.parameters, '_NOW'])})\b", re.IGNORECASE)
    usable = {rule.name for rule in policy.theory.views if _required(rule) <= values_of.keys()}
    with server.connect(database) as connection, connection.cursor() as cursor:
        for view in (view for name, view in policy.views.items() if name in usable):
            cursor.execute(unset.sub(lambda name: values_of.get(name[0], "NULL"), view.sql))
            places = [(one.org_table, one.org_name) for one in cursor._result.fields]  # type: ignore[attr-defined]
            if is_draft and not all(table in policy.schema.tables for table, _ in places):
                raise click.ClickException(f"the server does not say which columns {view.name} shows")
            for row in cursor.fetchall():
                values = dict(zip(places, row, strict=True))
                for table, column in (place for place in places if place[0] in policy.schema.tables):
                    key = policy.identity(policy.schema.tables[table])
                    has_key = all((table, name) in values for name in key)
                    cells.add((table, column, tuple(values[table, name] for name in key) if has_key else row))
    return cells


def _moved(record: Record, now: datetime, literal: re.Match[bytes]) -> bytes:
    """A time that was the application's clock then, as its clock would read now. Equal times stay equal."""
    with suppress(ValueError):
        ahead = datetime.fromisoformat(literal[1].decode()).replace(tzinfo=UTC) - record.time
        if abs(ahead) < timedelta(minutes=1):
            return f"'{now + ahead:%Y-%m-%d %H:%M:%S.%f}'".encode()
    return literal[0]


def _send(connection: pymysql.Connection[Any], record: Record, context: str = "") -> int:
    """The number of rows. Raises `pymysql.Error`."""
    mode = record.mode
    modes = ["STRICT_TRANS_TABLES", *["ANSI_QUOTES"] * mode.ansi_quotes, *["PIPES_AS_CONCAT"] * mode.pipes_as_concat]
    with connection.cursor() as cursor:
        if getattr(connection, "modes", None) != modes:
            cursor.execute(f"SET sql_mode = '{','.join(modes)}'")
            connection.modes = modes  # type: ignore[attr-defined]
        if context:
            cursor.execute(context)
        sql = record.sql if record.parameters is None else statement(*record.statement()).encode()
        connection.query(sql if record.is_write else _TIME.sub(partial(_moved, record, datetime.now(UTC)), sql))
        return len(connection._result.rows or ())  # type: ignore[attr-defined]


def _requests(recording: Path) -> list[tuple[str, list[Record]]]:
    """Each with the name of its log, in the order in which they began."""
    found: dict[tuple[str, str], list[Record]] = {}
    for log in recording.rglob("*.jsonl"):
        for record in (record for record in LogReader(log) if _is_about_data(record.shape)):
            found.setdefault((log.relative_to(recording).as_posix().removesuffix(".jsonl"), record.request), []).append(
                record
            )
    return sorted(((name, records) for (name, _), records in found.items()), key=lambda pair: pair[1][0].time)


def replay(
    server: Server, database: str, recording: Path, policy: Path, verdict: Verdict, toml: str | None, every: int
) -> None:
    """Writes that the proxy does not send are made directly, so that later requests find the rows that they did."""
    with (
        running_proxy(policy, server, database, "--probes", toml=toml, env=_PATIENT) as proxy,
        proxy.connect(read_timeout=None) as guarded,
        server.connect(database) as direct,
    ):
        turns = itertools.count()
        for name, records in _requests(recording):
            if name == "second" and next(turns) % every:
                name = "first"  # only its writes count
            refused, diverged, had = "", False, None
            for record in records:
                if name != "first" and not refused:
                    given = dict.fromkeys(had or ()) | record.context
                    settings = [*["@TRACE = NULL"] * (had is None), *(f"@{k} = {quoted(v)}" for k, v in given.items())]
                    context, had = f"SET {', '.join(settings)}" * (had != record.context), record.context
                    try:
                        diverged |= _send(guarded, record, context) != len(record.rows) and not record.fields.rows_cut
                    except pymysql.Error as error:
                        refused = f"{record.route}: {record.shape}" * (error.args[0] == _REFUSED)
                        diverged |= not refused and not record.fields.error
                if (name == "first" or refused) and record.is_write and not name.startswith("bugs/"):
                    with suppress(pymysql.Error):
                        _send(direct, record)
            if name == "second":
                verdict.pages += 1
                verdict.users.setdefault(dict(_usual_context(records)).get("_MY_UID"), []).append(not refused)
                verdict.diverged += diverged
                verdict.refused.update([refused] * bool(refused))
            elif name != "first":
                verdict.bugs[name] = verdict.bugs.get(name) or refused


def judge(
    server: Server,
    recording: Path,
    folder: Path,
    reference: Reference | None,
    uses_data: bool,
    toml: str | None,
    every: int,
) -> Verdict:
    with server.scratch_database() as database:
        load_script(server, database, (recording / "database.sql").read_text("utf-8", "surrogateescape"))
        found = draft(server, database, recording, folder, uses_data)
        views, grants = ([one for one in found[kind] if not one["unsafe"]] for kind in ("views", "grants"))
        verdict = Verdict(len(views), len({view["table"] for view in views} - {"*"}), len(grants))
        verdict.unsafe = len(found["views"]) + len(found["grants"]) - len(views) - len(grants)
        replay(server, database, recording, folder / "draft", verdict, toml, every)
        schema = read_ddl(recording / "schema.sql")
        policy = load_policy(folder / "draft", schema, probes=True)
        shown = partial(_shown, server, database)
        public = shown(policy, {}) | shown(policy, reference.visitor if reference else {})
        verdict.credentials = sorted({f"{t}.{c}" for t, c, _ in public if c in credentials(schema.tables[t])})
        if reference is not None:
            intended = load_policy(reference.folder, schema, probes=True)
            verdict.private = _with_content(policy, public - shown(intended, reference.visitor, False))
            beyond = (
                cell for one in _second_contexts(recording) for cell in shown(policy, one) - shown(intended, one, False)
            )
            verdict.others = _with_content(policy, beyond)
    return verdict


def _with_content(policy: Policy, cells: Iterable[_Cell]) -> dict[str, int]:
    is_content = Columns(policy).is_content
    rows = {(table, key) for table, column, key in cells if is_content(table, column)}
    return dict(sorted(Counter(table for table, _ in rows).items()))


def _usual_context(records: list[Record]) -> frozenset[tuple[str, int | str | bytes]]:
    return mode(frozenset(record.context.items()) for record in records)


def _second_contexts(recording: Path) -> list[dict[str, str]]:
    """Those of the second users' requests, with their values as SQL."""
    usual = {_usual_context(records) for name, records in _requests(recording) if name == "second"}
    whole = (context for context in usual if not any(context < other for other in usual))
    return [{name: quoted(value) for name, value in context} for context in whole]


def _short(text: str) -> str:
    return re.sub(r"(SELECT .{20}).*?( FROM )", r"\1...\2", text.replace("`", "").replace('"', ""))[:400]


@click.command()
@click.argument("recording", type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path))
@click.option("--reference", type=click.Path(exists=True, path_type=Path), help="A policy that says what is public.")
@click.option("--visitor", nargs=2, multiple=True, metavar="NAME VALUE", help="A parameter that visitors have there.")
@click.option("--schema-only", is_flag=True, help="Let suggest see none of the database's rows.")
@click.option("--keep", type=click.Path(path_type=Path), help="A new folder in which to leave the draft.")
@click.option("--store", type=click.Path(resolve_path=True), help="A file of templates, to make a second run faster.")
@click.option("--every", type=click.IntRange(1), default=1, help="Try only one page in so many.")
def main(
    recording: Path,
    reference: Path | None,
    visitor: list[tuple[str, str]],
    schema_only: bool,
    keep: Path | None,
    store: str | None,
    every: int,
) -> None:
    """Draft a policy from the first users of a RECORDING, and try it on the second users and the planted bugs."""
    with scratch_server() as server, tempfile.TemporaryDirectory(prefix="blockaid-") as scratch:
        toml = f"[store]\nurl = {json.dumps(str(store))}\nsecret = '{_SECRET}'" if store else None
        public = Reference(reference, dict(visitor)) if reference else None
        verdict = judge(server, recording, keep or Path(scratch), public, not schema_only, toml, every)
    for text, count in verdict.refused.most_common():
        print(f"refused {count}: {_short(text)}")
    # A refusal that the same statement gets without the bug says nothing.
    usual = {text.partition(": ")[2] for text in verdict.refused}
    stopped = {name for name, text in verdict.bugs.items() if text and text.partition(": ")[2] not in usual}
    for name, text in sorted(verdict.bugs.items()):
        print(f"{name}: {'stopped' if name in stopped else 'NOT STOPPED'}{f', refused at {_short(text)}' * bool(text)}")
    print(f"{verdict.views} views on {verdict.tables} tables, {verdict.grants} grants, {verdict.unsafe} commented out")
    print(f"pages: {verdict.pages - verdict.refused.total()} of {verdict.pages}; diverged: {verdict.diverged}")
    print("by user:", ", ".join(f"{user}: {sum(own)} of {len(own)}" for user, own in verdict.users.items()))
    print(f"bugs stopped: {len(stopped)} of {len(verdict.bugs)}")
    print(f"to a visitor: credentials {verdict.credentials}, rows beyond the reference {verdict.private}")
    print(f"to some second user: rows beyond the reference {verdict.others}")


if __name__ == "__main__":
    main()
