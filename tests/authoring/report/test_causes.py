"""The report knows each cause from the words that a real proxy logs for it."""

import contextlib

import pymysql
import pytest

from blockaid.authoring.replay.log_reader import LogReader
from blockaid.authoring.report.causes import ADVICE, Cause, cause_of
from blockaid.authoring.report.summary import Summary
from harness.proxies import running_proxy
from harness.servers import load_script
from tests.authoring.board import DATA, SCHEMA, board
from tests.support.logs import line

VIEWS = """\
SELECT id, name FROM users;
SELECT * FROM tasks WHERE author_id = _UID;
SELECT DISTINCT url FROM links;
"""
REFUSED = [
    ("SELECT * FROM posts JOIN blocks ON blocked_id = author_id", Cause.ROWS, ("posts", "blocks")),
    ("SELECT * FROM tasks WHERE id = 3", Cause.HIDDEN_ROW, ("tasks",)),
    ("SELECT role FROM users", Cause.COLUMNS, ("users",)),
    ("SELECT url FROM links", Cause.DUPLICATES, ("links",)),
    ("INSERT INTO posts VALUES (1, 7, 'a')", Cause.NO_GRANT, ("posts",)),
    ("UPDATE users SET role = 'admin' WHERE id = 7", Cause.OUTSIDE_GRANTS, ("users",)),
    ("SET @_OTHER = 1", Cause.PARAMETER, ("",)),
    ("CHECK CACHE READ nothing", Cause.CACHE_KEY, ("",)),
    ("SELECT name FROM users WHERE id IN (1, 2, 3, 4)", Cause.LIMIT, ("",)),
    ("SELECT LOAD_FILE(name) FROM users", Cause.UNSUPPORTED, ("users",)),
]


def test_the_causes_of_real_refusals_in_test_mode(tmp_path, server, database):
    load_script(server, database, SCHEMA + DATA)
    policy, log = board(tmp_path, VIEWS, "GRANT UPDATE (name) ON users WHERE id = _UID").policy, tmp_path / "log"
    settings = {"BLOCKAID_SOLVER_TIMEOUT": "120", "BLOCKAID_LIMITS_IN_LIST": "3"}
    flags = "--mode", "test", "--probes", "--log", str(log), "--log-values"
    with running_proxy(policy, server, database, *flags, env=settings) as proxy, proxy.connect() as connection:
        visit = "SET BLOCKAID @TRACE = NULL, @ROUTE = 'visit'", "SELECT * FROM posts"
        page = "SET BLOCKAID @TRACE = NULL, @ROUTE = 'page', @_UID = 7", *(sql for sql, _, _ in REFUSED)
        for sql in ("SELECT * FROM blocks", *visit, *page):  # the first is outside any request
            with contextlib.suppress(pymysql.Error):
                connection.cursor().execute(sql)
    found = [cause_of(record) for record in LogReader(log) if record.is_block]
    assert found == [(Cause.NO_CONTEXT, ("posts",)), *((cause, tables) for _, cause, tables in REFUSED)]
    summary = Summary.of(LogReader(log))
    assert summary.enforced == summary.blocked
    assert [(name, route.failing) for name, route in summary.readiness.unready] == [("visit", 1), ("page", 1)]


@pytest.mark.parametrize(
    ("fields", "cause", "tables"),
    [
        ({"reason": "no prover found it compliant within 5 s"}, Cause.UNPROVED, ("t",)),
        ({"reason": "the views do not show which of these rows belong together"}, Cause.UNDETERMINED_BY_VIEWS, ("t",)),
        ({"reason": "no view shows a.x, a.y, b.z and 3 more for the rows that it reads"}, Cause.COLUMNS, ("a", "b")),
        ({"reason": "rows that might allow it have been forgotten (limits.trace_bytes): no"}, Cause.LIMIT, ("t",)),
        ({"code": "probe failed"}, Cause.PROBE_FAILED, ("t",)),
        ({"reason": "words of a later version", "code": "and its code"}, Cause.OTHER, ("t",)),
    ],
)
def test_rarer_causes(tmp_path, fields, cause, tables):
    (tmp_path / "log").write_text(line(shape="SELECT * FROM t", **fields))
    assert [cause_of(record) for record in LogReader(tmp_path / "log")] == [(cause, tables)]


def test_each_cause_has_advice():
    assert ADVICE.keys() == set(Cause)
