import asyncio
import contextlib
import datetime
import os
import pty
import re
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pymysql
import pytest

from blockaid.demo import example
from blockaid.demo.embedded import embedded_server
from harness.processes import free_port, running
from harness.proxies import BLOCKAID, clean_environment
from harness.servers import connect, find_programs, load_folder

SESSION_VARIABLES = (
    *("@@sql_mode", "@@character_set_client", "@@character_set_connection", "@@character_set_results"),
    *("@@time_zone", "@@sql_auto_is_null", "DATABASE()"),
)


@pytest.fixture(scope="module")
def embedded():
    """The embedded server with no proxy in front, running in a thread."""
    loop, stack = asyncio.new_event_loop(), contextlib.AsyncExitStack()
    with contextlib.closing(loop), ThreadPoolExecutor(1) as thread:
        thread.submit(loop.run_forever)
        try:
            server = embedded_server(example.calendar_schema(), example.DATA.read_text())
            yield asyncio.run_coroutine_threadsafe(stack.enter_async_context(server), loop).result()
            asyncio.run_coroutine_threadsafe(stack.aclose(), loop).result()
        finally:
            loop.call_soon_threadsafe(loop.stop)


def ask(upstream, sql, **options):
    with connect(upstream.host, upstream.port, upstream.database, **options) as client, client.cursor() as cursor:
        cursor.execute(sql)
        return list(cursor.fetchall())


def test_the_embedded_server_answers_as_a_real_one_does(embedded, server, database):
    load_folder(server, database, example.FOLDER)
    queries = [sql for request in example.REQUESTS for sql in request.queries if sql.startswith("SELECT")] + [
        "SELECT `UId` FROM `Users` WHERE Name = 'ADA'",
        "SELECT u.Name, COUNT(*) FROM Users u JOIN Attendances a ON a.UId = u.UId GROUP BY u.Name ORDER BY u.Name",
        "SELECT * FROM Attendances WHERE UId = 2 ORDER BY EId",
    ]
    for sql in queries:
        assert ask(embedded, sql) == server.execute(database, sql), sql
    assert ask(embedded, queries[-1])[0] == (2, 5, datetime.datetime(2022, 5, 4, 13))


def test_the_embedded_server_reports_its_session_state(embedded):
    columns = ", ".join(f"CAST({variable} AS BINARY)" for variable in SESSION_VARIABLES)
    (row,) = ask(embedded, f"SELECT {columns} LIMIT 1", use_unicode=False)
    assert row == (b"STRICT_TRANS_TABLES", b"utf8mb4", b"utf8mb4", b"utf8mb4", b"+00:00", b"0", b"calendar")


def test_the_embedded_server_lists_its_tables(embedded):
    assert sorted(ask(embedded, "SHOW TABLES")) == [("Attendances",), ("Events",), ("Users",)]


def test_the_embedded_server_turns_away_what_it_would_get_wrong(embedded):
    with pytest.raises(pymysql.Error, match="read-only"):
        ask(embedded, "DELETE FROM Users")
    with pytest.raises(pymysql.Error, match="outside a transaction"):
        ask(embedded, "DELETE FROM Attendances", autocommit=False)
    with pytest.raises(pymysql.Error, match="no such column"):
        ask(embedded, "SELECT nothing_like_it FROM Users")
    with pytest.raises(pymysql.Error, match="Access denied"):
        ask(embedded, "SELECT 1", password="wrong")


def test_the_demo_plays_its_requests(tmp_path):
    done = subprocess.run([BLOCKAID, "demo"], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    _, *requests = re.split(r"(?m)^\d\. ", done.stdout)
    verdicts = [re.findall(r"ALLOWED|REFUSED", request) for request in requests]
    assert verdicts == [["ALLOWED"] * 2, ["ALLOWED"] * 2, ["ALLOWED"], ["REFUSED"], ["ALLOWED", "REFUSED"]]
    assert re.findall(r"ALLOWED \((.*?)\)", requests[1]) == ["cache", "cache"]
    assert "Title = Planning" in requests[0]
    assert "probe of" not in requests[0] + requests[1]
    assert "probe of my_events, for Events with EId = 7: 1 row" in requests[2]
    assert "probe of my_events, for Events with EId = 6: no row" in requests[3]
    assert "Surprise party" not in requests[3]
    assert "1 row changed" in requests[4]
    assert "Events" in done.stdout.partition("has learned")[2]
    assert "\x1b" not in done.stdout
    assert not list(tmp_path.iterdir())


def test_the_demo_is_coloured_on_a_terminal():
    ours, theirs = pty.openpty()
    output = b""
    with subprocess.Popen([BLOCKAID, "demo"], stdout=theirs, env=clean_environment(NO_COLOR="")) as demo:
        os.close(theirs)
        with contextlib.suppress(OSError):  # how Linux reports the end
            while chunk := os.read(ours, 4096):
                output += chunk
        os.close(ours)
    assert demo.returncode == 0
    assert b"\x1b[31m\x1b[1mREFUSED" in output


def test_the_demo_stays_up_for_the_shell_until_interrupted(tmp_path):
    port, log = free_port(), tmp_path / "output"
    with running([BLOCKAID, "demo", "--serve", "--port", str(port)], log, lambda: "Ctrl-C" in log.read_text()) as demo:
        # Do what the invitation says, with the real shell.
        arguments = re.search(r"mysql (--host .*)", log.read_text())[1].split()
        script = "\n".join(re.findall(r"(?m)^ +(.*;) +-- ", log.read_text()))
        program = (find_programs("mariadb") + find_programs("mysql"))[0]
        shell = subprocess.run(
            [program, "--no-defaults", "--force", *arguments], input=script, capture_output=True, text=True, timeout=120
        )
        assert shell.stderr.count("ERROR") == shell.stderr.count("ERROR 1142") == 3
        assert "Retro" in shell.stdout
        assert "cache_hits" in shell.stdout

        demo.send_signal(signal.SIGINT)
        assert demo.wait(60) == 0
    assert "REFUSED" in log.read_text()
    assert "Traceback" not in log.read_text()
