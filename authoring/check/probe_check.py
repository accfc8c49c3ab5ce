"""What only a live server can say of a policy's probes: whether it can run them, and has indexes for them."""

from __future__ import annotations

import re
import time
from collections.abc import Iterator

import pymysql
from pymysql.cursors import Cursor, DictCursor

from blockaid.authoring.check.data_check import Breach
from blockaid.authoring.check.findings import Finding
from blockaid.authoring.check.named_views import views_used
from blockaid.authoring.check.review import shown_by
from blockaid.authoring.phrases import change_of, listed
from blockaid.authoring.workspace import Workspace, statement_of
from blockaid.config.schema.live import connect, explain_failure
from blockaid.config.settings.model import Settings
from blockaid.query.errors import SetupError, Unsupported
from blockaid.query.logic.formula import Atom, Attr, Const, Op, conjuncts, tables
from blockaid.query.logic.policy import Policy, Privilege, Rule, is_server_condition
from blockaid.query.logic.readings import reading_of
from blockaid.query.logic.values import BYTES, NUMBERS, TIMES, Value
from blockaid.query.plan.probes import Given, Probe, Target, plan_probe, time_text
from blockaid.query.plan.records import TableColumn
from blockaid.query.text.lexer import Kind

_FIRST_COLUMNS = (
    "SELECT table_name, column_name FROM information_schema.statistics"
    " WHERE table_schema = DATABASE() AND seq_in_index = 1 AND index_type NOT IN ('FULLTEXT', 'SPATIAL')"
)
# Errors whose text speaks only of the statement: names, syntax, collations and the time limit.
_QUOTABLE = {1052, 1054, 1064, 1146, 1235, 1241, 1242, 1267, 1270, 1271, 1305, 1582, 1969, 3024}
_NO_PRIVILEGE = (1142, 1143)


def check_probes(workspace: Workspace, settings: Settings) -> tuple[list[Finding], list[Breach]]:
    """Warnings, and the probes that the server fails. Quotes no data. Raises `SetupError` if the server is lost."""
    warnings, failures = list[Finding](), list[Breach]()
    used, scans = views_used(workspace), dict[str, set[str]]()
    try:
        with connect(settings.upstream) as connection, connection.cursor() as cursor:
            cursor.execute("SET SESSION TRANSACTION READ ONLY")
            cursor.execute(_FIRST_COLUMNS)
            warnings += _unindexed(workspace, {(table, column) for table, column in cursor.fetchall()})
            cursor.execute("SET sql_mode = REPLACE(@@global.sql_mode, 'NO_BACKSLASH_ESCAPES', '')")  # as a probe has it
            for name, sql in _samples(workspace, settings.limits.probe_time):
                code, cause = _failure(cursor, sql)
                if code in _NO_PRIVILEGE:  # probes run under the application's account, which may have it
                    text = "this was not tried on the server, as the account may not read its tables"
                    warnings.append(Finding("unchecked", workspace.place_of(name), text, name))
                elif code:
                    failures.append(Breach(workspace.place_of(name), f"the server cannot evaluate this: {cause}", sql))
                else:
                    scans[name] = _scanned(connection.cursor(DictCursor), sql)
                    inherited = {alias for view in used[name] for alias in scans.get(view, ())}
                    if own := [
                        _table_called(alias, sql, workspace.policy) for alias in sorted(scans[name] - inherited)
                    ]:
                        warnings.append(_slow(workspace, name, f"reads all of {listed(own)}, for want of an index"))
    except (pymysql.Error, OSError) as error:
        raise SetupError(explain_failure(error, settings.upstream)) from None
    return list(dict.fromkeys(warnings)), failures


def _slow(workspace: Workspace, name: str, text: str) -> Finding:
    return Finding("unindexed-probe", workspace.place_of(name), f"a probe of {statement_of(name)} {text}", name)


# Views and grants that only the server can evaluate are run, as one probe with made-up values.


def _samples(workspace: Workspace, seconds: float) -> Iterator[tuple[str, str]]:
    policy, now, seen = workspace.policy, time.time_ns() // 1000, set[str]()
    given: dict[str, Given] = {"int": (Kind.INTEGER, b"1"), "timestamp": (Kind.BOUND_STRING, time_text(now))}
    context = {name: given.get(p.type, (Kind.BOUND_STRING, b"sample")) for name, p in policy.parameters.items()}
    for target in _targets(workspace):
        if (probe := _planned(target, policy)) is not None:
            sql = probe.sql([_sample_key(probe, now)], context, now, seconds)
            if sql is not None and sql not in seen:
                seen.add(sql)
                yield target.view, sql


def _targets(workspace: Workspace) -> Iterator[Target]:
    policy = workspace.policy
    rules = [rule for rule in policy.theory.views if any(map(is_server_condition, tables(rule.body).values()))]
    for rule in (rule for rule in rules if rule.name in policy.views):
        view = policy.views[rule.name]
        if view.is_for_all_rows:
            yield Target(view.name, view.rowless_sql)
        for alias, key in [] if view.is_for_all_rows else _shown_keys(rule, policy):
            yield Target(view.name, view.sql, tables(rule.body)[alias], key)
    names = {rule.name for rule in rules}
    for grant in (grant for grant in policy.grants or () if grant.name in names):
        if grant.rowless_sql:
            yield Target(grant.name, grant.rowless_sql)
            continue
        sides = {Privilege.INSERT: [grant.new_rows], Privilege.DELETE: [grant.old_rows]}
        for key in policy.keys.get(grant.table, [])[:1]:
            for sql in sides.get(grant.privilege, [grant.old_rows, grant.new_rows]):
                yield Target(grant.name, sql, grant.table, key)


def _shown_keys(rule: Rule, policy: Policy) -> list[tuple[int, tuple[str, ...]]]:
    """For each table of a view, the first key that it shows."""
    shown, found = set(shown_by(rule)), []
    for alias, table in tables(rule.body).items():
        keys = [key for key in policy.keys.get(table, ()) if all(Attr(alias, name) in shown for name in key)]
        found += [(alias, key) for key in keys[:1]]
    return found


def _planned(target: Target, policy: Policy) -> Probe | None:
    try:
        return plan_probe(target, policy)
    except Unsupported:
        return None


def _sample_key(probe: Probe, now: int) -> list[Value]:
    values: dict[str, Value] = {NUMBERS: 1, TIMES: now - now % 1_000_000, BYTES: "00"}
    readings = map(reading_of, probe.columns[: len(probe.target.by)])
    return [values.get(reading.domain if reading else "", "sample") for reading in readings]


def _failure(cursor: Cursor, sql: str) -> tuple[int, str]:
    """The error's code, which is 0 if there is none, and what may be said of it."""
    try:
        cursor.execute(sql)
    except pymysql.Error as error:
        if not cursor.connection.open:
            raise
        code = error.args[0]
        return code, f"error {code}" + (f": {error.args[1]}" if code in _QUOTABLE else "")
    return 0, ""


def _scanned(cursor: DictCursor, sql: str) -> set[str]:
    """The aliases for which the server's plan has no index to choose from. Made-up values may cut the plan short."""
    with cursor:
        cursor.execute(f"EXPLAIN FORMAT=TRADITIONAL {sql[sql.index('WITH') :]}")
        steps = [step for step in cursor.fetchall() if step["type"] == "ALL" and not step["possible_keys"]]
    stored = (step for step in steps if not step["table"].startswith("<") and "Recursive" not in (step["Extra"] or ""))
    return {step["table"] for step in stored}


def _table_called(alias: str, sql: str, policy: Policy) -> str:
    """Such as "pages (as parent)"."""
    names = re.findall(rf"(\w+)`?\s+(?:AS\s+)?`?{re.escape(alias)}\b", sql, re.IGNORECASE)
    return next((f"{name} (as {alias})" for name in names if policy.schema.table(name)), alias)


# The other joins are followed in the rules, which does not depend on the rows that the server has today.


def _unindexed(workspace: Workspace, indexed: set[TableColumn]) -> Iterator[Finding]:
    """One warning for each index that is wanted. `indexed` holds the first column of each index."""
    policy, seen = workspace.policy, set[tuple[str, tuple[str, ...]]]()
    for rule in policy.theory.views:
        table_of = tables(rule.body)
        if not (starts := _shown_keys(rule, policy)[:1]) and not any(map(change_of, table_of.values())):
            continue
        known = {Attr(alias, name) for alias, key in starts for name in key}
        is_for_all_rows = rule.name != statement_of(rule.name)
        waiting = {alias for alias, table in table_of.items() if table in policy.schema.tables}
        waiting -= {attr.alias for attr in shown_by(rule)} if is_for_all_rows else set()
        for alias, columns in _unreached(rule, known, waiting, indexed):
            if (table_of[alias], columns) not in seen:
                seen.add((table_of[alias], columns))
                text = f"reads all of {table_of[alias]}; add an index on {table_of[alias]} ({', '.join(columns)})"
                yield _slow(workspace, rule.name, text)


def _unreached(
    rule: Rule, known: set[Attr], waiting: set[int], indexed: set[TableColumn]
) -> Iterator[tuple[int, tuple[str, ...]]]:
    """Starting from the `known` attributes, the rows that no index leads to, each with the columns that would."""
    table_of = tables(rule.body)
    equalities = [part for part in conjuncts(rule.body) if isinstance(part, Atom) and part.op == Op.EQUAL]
    pairs = [(a, b) for atom in equalities for a, b in (atom.args, atom.args[::-1]) if isinstance(a, Attr)]
    constant = {attr for attr, term in pairs if isinstance(term, Const)}
    while waiting:
        while more := {a for a, b in pairs if not isinstance(b, Attr) or b in known or b.alias not in waiting} - known:
            known = known | more
        leads = sorted(attr for attr in known if attr.alias in waiting)
        if reached := {attr.alias for attr in leads if (table_of[attr.alias], attr.name) in indexed}:
            waiting = waiting - reached
        elif selective := [attr for attr in leads if attr not in constant]:
            alias = selective[0].alias
            yield alias, tuple(attr.name for attr in selective if attr.alias == alias)
            waiting = waiting - {alias}
        else:
            return
