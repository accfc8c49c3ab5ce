"""Shadow mode and the log, through the real command on a real server."""

import re

import mysql.connector
import pytest
from pymysql.constants import CLIENT

from blockaid.authoring.replay.log_reader import LogReader
from harness.proxies import running_proxy
from harness.servers import load_folder
from tests.proxy.shadow.traffic import corpus_requests, eventually, logged, outcome, play, settled, statements
from tests.support.calendar import POLICY, assert_enforced
from tests.support.shared import CORPUS, needs_corpus

ME = {"_MY_UID": 2}
ATTENDANCE = "SELECT * FROM Attendances WHERE UId = 2 AND EId = 5"
EVENT = "SELECT Title FROM Events WHERE EId = 5"


@pytest.fixture(scope="module")
def shadowed(server, calendar):
    with running_proxy(POLICY, server, calendar, "--mode", "shadow", "--log", "log", "--log-values") as proxy:
        yield proxy


def lines_of(proxy, *sqls):
    """Of one request."""
    before = len(logged(proxy.folder / "log"))
    with proxy.connect() as connection:
        outcomes = play(connection, ME, [*sqls, f"SELECT {before}"])
    assert 1142 not in outcomes
    last = eventually(lambda: [n for n in logged(proxy.folder / "log") if n["sql"] == f"SELECT {before}"])[0]
    return [line for line in logged(proxy.folder / "log") if line["request"] == last["request"]][:-1]


def verdicts(proxy, *sqls):
    return [line["verdict"] for line in lines_of(proxy, *sqls)]


def test_the_rows_of_a_violation_enter_the_trace(shadowed):
    assert verdicts(shadowed, EVENT) == ["block"]
    assert verdicts(shadowed, "SELECT * FROM Attendances", EVENT) == ["block", "allow"]


def test_only_what_may_be_a_write_empties_the_trace_when_it_cannot_be_read(shadowed):
    read, write = "SELECT LOAD_FILE(NULL)", "DELETE /*! QUICK */ FROM Attendances WHERE UId = 99"
    assert verdicts(shadowed, ATTENDANCE, read, "CHECK CACHE READ a:b", EVENT) == ["allow", "block", "block", "allow"]
    assert verdicts(shadowed, ATTENDANCE, write, EVENT) == ["allow", "block", "block"]


def test_several_statements_in_one_query_go_through(shadowed):
    with shadowed.connect(client_flag=CLIENT.MULTI_STATEMENTS) as connection, connection.cursor() as cursor:
        cursor.execute("SELECT 1; SELECT 2")
        assert (cursor.fetchall(), cursor.nextset(), cursor.fetchall()) == (((1,),), True, ((2,),))


def test_a_change_of_sql_mode_is_followed(shadowed):
    quoted = 'SELECT "Title" FROM Events'
    lines = lines_of(shadowed, quoted, "SET sql_mode = 'ANSI_QUOTES'", quoted)
    assert lines[0]["shape"] == "SELECT ? FROM Events"
    assert (lines[2]["shape"], lines[2]["verdict"], lines[2]["mode"]["ansi_quotes"]) == (quoted, "block", True)


def test_values_hold_the_context_the_statement_and_its_outcome(shadowed):
    read, binary, failed = lines_of(shadowed, ATTENDANCE, "SELECT x'ff00', NULL", "SELEC 1")
    assert (read["context"], read["sql"], read["rows"]) == (ME, ATTENDANCE, [["2", "5", "2022-05-04 13:00:00"]])
    assert binary["rows"] == [[{"hex": "ff00"}, None]]
    assert (failed["verdict"], failed["error"]) == ("block", 1064)


def test_each_execution_of_a_prepared_statement_is_judged_once(shadowed):
    where = {"host": shadowed.host, "port": shadowed.port, "database": shadowed.database}
    with mysql.connector.connect(**where, user="root", ssl_disabled=True, use_pure=True) as connection:
        connection.cursor().execute("SET @_MY_UID = 3")
        for sql, events in (
            ("SELECT EId FROM Attendances WHERE UId = ?", [3]),
            ("SELECT Duration FROM Events WHERE EId = ?", [6, 42]),
            ("SELECT /*! ALL */ Duration FROM Events WHERE EId = ?", [6, 42]),
        ):
            cursor = connection.cursor(prepared=True)
            for event in events:
                cursor.execute(sql, (event,))
                assert cursor.fetchall()

    def executions():
        found = [record for record in LogReader(shadowed.folder / "log") if record.sql.endswith(b"?")]
        return len(found) >= 5 and found

    records = eventually(executions)
    assert [record.is_block for record in records] == [False, False, True, True, True]
    assert (records[1].parameters, records[1].rows) == ([("int", b"6")], [[b"180"]])


def test_listed_accounts_are_shadowed_and_the_log_holds_no_data(server, calendar, tmp_path):
    server.execute(None, "CREATE USER watched@'127.0.0.1'", f"GRANT SELECT ON {calendar}.* TO watched@'127.0.0.1'")
    log, secret = tmp_path / "log", "SELECT Title FROM Events WHERE Title = 'Surprise party'"
    try:
        with running_proxy(POLICY, server, calendar, "--log", str(log), toml='shadow_accounts = ["watched"]') as proxy:
            with proxy.connect() as connection:
                assert_enforced(connection)
            eventually(lambda: "refused (decision" in proxy.output)
            with proxy.connect(user="watched") as connection:
                tags = "/*controller='events',action='show%20all',user='Ada'*/"
                assert play(connection, ME, [f"{secret} {tags}"])[0][0] == 1
    finally:
        server.execute(None, "DROP USER watched@'127.0.0.1'")
    refused, watched = (line for line in logged(log) if line["verdict"] == "block")
    assert (refused["account"], refused["enforced"]) == ("root", True)
    assert (watched["account"], watched["enforced"]) == ("watched", False)
    assert watched["tags"] == {"controller": "events", "action": "show all"}
    assert ["my_events"] in [line["views"] for line in logged(log)]
    assert not re.search("Surprise|Planning|Ada", log.read_text())
    assert log.stat().st_mode & 0o777 == 0o600


@needs_corpus
@pytest.mark.parametrize("suite", ["diaspora", "spree", "autolab"])
def test_an_application_goes_through_unchanged_and_each_violation_is_logged_once(server, database, tmp_path, suite):
    load_folder(server, database, CORPUS / suite)
    log, requests = tmp_path / "log", corpus_requests(suite, server.flavour)
    with (
        running_proxy(CORPUS / suite / "policy", server, database, "--mode", "shadow", "--log", str(log)) as proxy,
        proxy.connect() as shadowed,
        server.connect(database) as direct,
    ):
        for request in requests:
            sqls, seen = statements(request), []
            for connection in (direct, shadowed):
                outcome(connection, "BEGIN")
                seen.append(play(connection, request.get("context", {}), sqls))
                outcome(connection, "ROLLBACK")
            for sql, expected, got in zip(sqls, *seen, strict=True):
                assert got == ((0, [], {}) if sql.startswith("CHECK") else expected), sql
        assert settled(shadowed)["shadow_dropped"] == 0
    lines = [line for line in logged(log) if line["shape"] not in ("BEGIN", "ROLLBACK", "SET NAMES utf8mb4")]
    steps = [(request["name"], step["expect"]) for request in requests for step in request["steps"]]
    assert [step for step, line in zip(steps, lines, strict=True) if step[1] not in (line["verdict"], "either")] == []
