"""Requests in the corpus's format, sent through a proxy, and the log that they leave."""

import datetime
import json
import re
import time
from collections import Counter

import pymysql

from tests.support.shared import CORPUS


def corpus_requests(suite, flavour):
    lines = (CORPUS / suite / "requests.jsonl").read_text(encoding="utf-8").split("\n")
    requests = map(json.loads, filter(str.strip, lines))
    return [request for request in requests if flavour in request.get("servers", [flavour])]


def statements(request):
    now = datetime.datetime.now(datetime.UTC)

    def stamp(mark):
        return f"{now - datetime.timedelta(seconds=int(mark[1] or 0)):%Y-%m-%d %H:%M:%S.%f}"

    return [re.sub(r"\{now(?:-(\d+)s)?\}", stamp, step["sql"]) for step in request["steps"]]


def outcome(connection, sql):
    """The row count, columns and rows in any order, or else the error's code."""
    with connection.cursor() as cursor:
        try:
            cursor.execute(sql)
        except pymysql.Error as error:
            return error.args[0]
        return cursor.rowcount, [column[:2] for column in cursor.description or ()], Counter(cursor.fetchall())


def play(connection, context, sqls):
    assignments = [f"@{name} = {connection.escape(value)}" for name, value in context.items()]
    outcome(connection, ", ".join(["SET @TRACE = NULL", *assignments]))
    return [outcome(connection, sql) for sql in sqls]


def eventually(condition):
    deadline = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return result


def settled(connection):
    """The connection's counters, once its shadow checks are done."""

    def counters():
        found = {name: int(count) for name, count in outcome(connection, "SHOW BLOCKAID STATUS")[2]}
        return None if found.get("shadow_pending") else found

    return eventually(counters)


def logged(path):
    return [json.loads(line) for line in path.read_text().splitlines()]
