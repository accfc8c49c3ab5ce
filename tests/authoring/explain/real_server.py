"""What a real server says: the rows of a request's steps, and whether a counterexample is one."""

import json
import re
from collections import Counter
from datetime import datetime, timedelta

import pymysql

from blockaid.authoring.replay.request_files import script_of
from blockaid.authoring.sql_text import identifier, quoted
from blockaid.config.policy.folder import constraint_sources

NOW = datetime(2030, 6, 1, 12)


def recorded(connection, request):
    """A corpus request as a script, with the rows that this connection returns for its allowed reads."""
    request = json.loads(json.dumps(request)) | {"now": str(NOW)}
    with connection.cursor() as cursor:
        for step, parsed in zip(request["steps"], script_of(request, "", NOW).steps, strict=True):
            if step["expect"] == "allow" and not step["sql"].startswith(("CHECK", "SET @", "SHOW BLOCKAID")):
                try:
                    cursor.execute(parsed.sql)
                except pymysql.Error:
                    assert step.get("server_error")
                    continue
                step["rows"] = [[v.decode("latin1") if isinstance(v, bytes) else v for v in row] for row in cursor]
                step["insert_id"] = cursor.lastrowid or 0
    return script_of(request, request["name"], NOW)


def _observe(cursor, workspace, script, explanation, statements):
    """Load a database, check every constraint in it, and return what the views and the query show."""
    values = dict.fromkeys(workspace.policy.parameters) | explanation.context
    query = explanation.counterexample.query

    def run(sql, now=script.now):
        known = values | {"_NOW": now}
        cursor.execute(re.sub(r"\b_[A-Z_]+\b", lambda name: quoted(known[name[0]]), sql))
        return Counter(cursor.fetchall())

    def columns(table, names):
        listed = ", ".join(map(identifier, names))
        return [row for row in run(f"SELECT {listed} FROM {identifier(table)}").elements() if None not in row]

    for statement in statements:
        cursor.execute(statement)
        assert not cursor.warning_count, statement
    filled = set(re.findall(r"INSERT INTO `(\w+)`", " ".join(statements)))
    for key in (key for key in workspace.policy.theory.keys if key.table in filled):
        assert len(found := columns(key.table, key.columns)) == len(set(found)), key
    for link in (link for link in workspace.policy.theory.references if link.table in filled):
        assert set(columns(link.table, link.columns)) <= set(columns(link.parent, link.parent_columns)), link
    for subset, superset in constraint_sources(workspace.folder):
        assert run(subset.text).keys() <= run(superset.text).keys(), subset
    moments = [script.now - timedelta(seconds=1)] if str(script.now - timedelta(seconds=1)) in query else []
    example = explanation.counterexample
    differences = (Counter(example.first) - Counter(example.second)) + (
        Counter(example.second) - Counter(example.first)
    )
    changed = set(re.findall(r"INSERT INTO `(\w+)`", " ".join(differences)))
    views = {
        (name, now): run(source.sql, now)
        for name, source in workspace.views.items()
        if changed & set(re.findall(r"\w+", source.sql))
        for now in (script.now, *moments)
    }
    cursor.execute(query)
    return views, Counter(cursor.fetchall())


def assert_holds(connection, workspace, script, explanation):
    """`connection` is to the empty schema, which is left empty."""
    example, seen = explanation.counterexample, []
    for statements in (example.first, example.second, *([example.first + example.change] if example.change else [])):
        with connection.cursor() as cursor:
            cursor.execute("BEGIN")
            try:
                seen.append(_observe(cursor, workspace, script, explanation, statements))
            finally:
                cursor.execute("ROLLBACK")
                cursor.execute("SET FOREIGN_KEY_CHECKS = 1")
    (views, answer), (other_views, other_answer), *changed = seen
    assert changed in ([], [seen[1]])
    assert [answer.total(), other_answer.total()] == [len(rows) for rows in example.answers]
    if example.views == "equal":
        assert views == other_views
        assert answer != other_answer
    else:
        assert all(views[name].keys() <= other_views[name].keys() for name in views)
        assert answer.keys() - other_answer.keys()
