"""`--mode test`: requests are enforced, and the test suite around them is not."""

import contextlib
import json
import os
import signal
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymysql.constants import CLIENT

from blockaid.config.settings.model import load_settings
from blockaid.query.errors import SetupError
from harness.proxies import running_proxy
from tests.proxy.lifecycle.rig import children
from tests.support.scenes import Client, Refused

TABLES = (
    "CREATE TABLE members (user_id INT, post_id INT, PRIMARY KEY (user_id, post_id))",
    "CREATE TABLE posts (id INT PRIMARY KEY, title VARCHAR(20))",
)
FIXTURES = ("INSERT INTO posts VALUES (1, 'mine'), (2, 'theirs')", "INSERT INTO members VALUES (1, 1)")
VIEWS = """
SELECT * FROM members WHERE user_id = _MY_UID;
SELECT * FROM posts WHERE id IN (SELECT post_id FROM members WHERE user_id = _MY_UID);
"""
BEGIN, END = "SET BLOCKAID @TRACE = NULL, @_MY_UID = 1", "SET @TRACE = NULL"
MEMBERSHIP = "SELECT * FROM members WHERE user_id = 1"
MINE, THEIRS = (f"SELECT title FROM posts WHERE id = {number}" for number in (1, 2))


def serve(server, folder, *flags, toml=None):
    """The database does not exist yet."""
    (folder / "policies.sql").write_text(VIEWS)
    (folder / "const-decls.txt").write_text("_MY_UID:int")
    name = f"test_{uuid.uuid4().hex[:8]}"
    flags = ("--mode", "test", "--databases", f"{name}_*", "--log", "log.jsonl", *flags)
    return running_proxy(folder, server, name, *flags, toml=toml, env={"BLOCKAID_SCHEMA_WAIT": "60"})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("policy")


@pytest.fixture(scope="module")
def proxy(server, folder):
    with serve(server, folder) as started:
        yield started


def suite(proxy, suffix="", **options):
    name = proxy.database + suffix
    client = Client(proxy.connect(database=None, **options))
    client(f"DROP DATABASE IF EXISTS {name}", f"CREATE DATABASE {name}", f"USE {name}", *TABLES, *FIXTURES)
    return client


def refuses(client, sql):
    """Unlike `Client.refusal`, this leaves the suite's transaction alone."""
    try:
        client(sql)
    except Refused:
        return True
    return False


def signal_all(processes, number):
    for pid in processes:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)


def logged(proxy, route):
    deadline = time.monotonic() + 60
    while True:
        lines = [json.loads(line) for line in (proxy.folder / "log.jsonl").read_text().split("\n")[:-1]]
        if any(line["tags"] == {"route": route} and "last" in line["shape"] for line in lines):
            return lines
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_only_requests_are_enforced_and_each_starts_with_an_empty_trace(proxy):
    client = suite(proxy)
    for _ in range(2):
        assert client(THEIRS, MEMBERSHIP) == [(1, 1)]
        client(BEGIN)
        assert refuses(client, MINE)
        assert client(MEMBERSHIP, MINE) == [("mine",)]
        assert refuses(client, THEIRS) and refuses(client, "TRUNCATE posts")
        client(END)
    assert client.count("blocked") == 6 and client.count("test_mode") == 1
    assert "protects nothing" in proxy.output


@pytest.mark.parametrize(
    "begin", ["SET @TRACE = NULL, @ROUTE = 'home'", "SET @TRACE = NULL, @_MY_UID = NULL", "SET @route = ''"]
)
def test_a_visitor_is_enforced(proxy, begin):
    client = suite(proxy)
    client(begin)
    assert refuses(client, MEMBERSHIP)


def test_a_refused_context_does_not_end_the_request(proxy):
    client = suite(proxy)
    assert refuses(client, "SET @TRACE = NULL, @_UNDECLARED = 1")
    assert refuses(client, THEIRS)


def test_a_statement_may_be_prepared_on_one_side_and_executed_on_the_other(proxy):
    client = suite(proxy)
    early = client.prepare("SELECT title FROM posts WHERE id = ?")
    client(BEGIN, MEMBERSHIP)
    late = client.prepare("SELECT title FROM posts WHERE id = ?")
    for read in (early, late):
        assert read(1)
        with pytest.raises(Refused):
            read(2)
    client(END)
    assert early(2) and late(2)


def test_fixtures_may_come_several_to_a_query(proxy):
    client = suite(proxy, client_flag=CLIENT.MULTI_STATEMENTS)
    client("DELETE FROM posts; INSERT INTO posts VALUES (2, 'new')")
    assert client(THEIRS) == [("new",)]
    client(BEGIN)
    assert refuses(client, f"{MEMBERSHIP}; {THEIRS}")


def test_a_migration_between_requests_is_followed(proxy):
    client = suite(proxy)
    client(BEGIN, MEMBERSHIP, END)
    Client(proxy.connect())("ALTER TABLE members ADD role INT DEFAULT 7")
    assert client(BEGIN, MEMBERSHIP) == [(1, 1, 7)]
    client(END, "DROP TABLE members")
    with pytest.raises(Refused, match=r"policies\.sql:2.*members"):
        client(BEGIN)
    assert refuses(client, THEIRS)


def test_an_edited_policy_serves_the_next_run(proxy, folder):
    assert suite(proxy).refusal(BEGIN, THEIRS)
    try:
        (folder / "policies.sql").write_text(VIEWS + "SELECT * FROM posts;")
        assert Client(proxy.connect())(BEGIN, THEIRS) == [("theirs",)]
    finally:
        (folder / "policies.sql").write_text(VIEWS)


def test_workers_migrate_and_test_side_by_side(proxy):
    def work(number):
        for _ in range(3):
            client = suite(proxy, f"_{number}")
            assert client(BEGIN, MEMBERSHIP, MINE) == [("mine",)]
            assert refuses(client, THEIRS)

    with ThreadPoolExecutor() as pool:
        list(pool.map(work, range(3)))


def test_a_request_in_another_database_says_what_to_set(proxy):
    with pytest.raises(Refused, match="--databases"):
        suite(proxy, "x")(BEGIN)


def test_probes_see_and_keep_the_rows_of_a_tests_transaction(server, tmp_path):
    with serve(server, tmp_path, "--probes") as proxy:
        client = suite(proxy)
        client(BEGIN, "BEGIN", END, "INSERT INTO members VALUES (1, 2)", BEGIN)
        assert client(f"{THEIRS} FOR UPDATE") == [("theirs",)]
        assert len(client(END, MEMBERSHIP)) == 2
        client("ROLLBACK", BEGIN)
        assert refuses(client, THEIRS)


@pytest.mark.parametrize("is_shadowed", [False, True])
def test_the_log_has_the_requests_with_their_route(server, tmp_path, is_shadowed):
    route = r"^posts/(?P<id>\d+)/'é'$"
    with serve(server, tmp_path, toml='shadow_accounts = ["root"]' * is_shadowed) as proxy:
        client = suite(proxy)
        client(f"{BEGIN}, @ROUTE = {client.connection.escape(route)}")
        assert refuses(client, THEIRS) != is_shadowed
        client("SELECT 1 AS last")
        assert [line["verdict"] for line in logged(proxy, route)] == ["block", "allow"]


@pytest.mark.parametrize("address", ["0.0.0.0:3307", "[::]:3307", "db.example:3307"])
def test_it_listens_only_locally(tmp_path, address):
    flags = {"policy": str(tmp_path), "upstream": "mysql://u@127.0.0.1/db", "mode": "test"}
    assert load_settings(None, flags | {"listen": "[::1]:3307"}, {}).mode == "test"
    with pytest.raises(SetupError, match="--listen must be on loopback or a Unix socket"):
        load_settings(None, flags | {"listen": address}, {})


@pytest.mark.parametrize(
    "begin",
    [
        "SET @ROUTE = 'home', @TRACE = NULL",
        "SET @TRACE = NULL /* new */, @_MY_UID = 2 /* app */",
        "SET /* app */ @_MY_UID = 2",
        "SET@_MY_UID = 2",
    ],
)
def test_any_spelling_that_the_gate_reads_begins_and_ends_a_request(proxy, begin):
    client = suite(proxy)
    client(begin)
    assert refuses(client, THEIRS)
    assert client("SET /* app */ @trace := null -- done", "SET @saved = '@_x'", THEIRS) == [("theirs",)]


def test_a_context_does_not_outlive_a_request_that_could_not_begin(proxy):
    client, other = suite(proxy), Client(proxy.connect())
    client(BEGIN, MEMBERSHIP)
    other("RENAME TABLE members TO away")
    assert refuses(client, "SET @TRACE = NULL, @_MY_UID = 2")
    other("RENAME TABLE away TO members")
    assert refuses(client, MEMBERSHIP)


def test_workers_whose_schemas_differ_each_get_their_turn(proxy):
    clients = [suite(proxy, f"_{number}") for number in range(2)]
    clients[1]("CREATE TABLE drafts (id INT)")
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(lambda client: client(BEGIN, END, THEIRS), clients)) == [[("theirs",)]] * 2


def test_a_shadowed_request_is_judged_after_its_database_has_gone(server, tmp_path):
    with serve(server, tmp_path, toml='shadow_accounts = ["root"]') as proxy:
        suite(proxy)(BEGIN, END)
        client = suite(proxy, "_1")
        client(BEGIN, END)
        solvers = children(proxy.pid, "solverfarm.pool.worker")
        signal_all(solvers, signal.SIGSTOP)
        try:
            client(f"{BEGIN}, @ROUTE = 'late'", MEMBERSHIP, MINE, THEIRS, "SELECT 1 AS last", END)
            client(f"DROP DATABASE {proxy.database}_1")
            proxy.process.send_signal(signal.SIGHUP)  # so that its last comparison is forgotten
        finally:
            signal_all(solvers, signal.SIGCONT)
        assert [line["verdict"] for line in logged(proxy, "late")] == ["allow", "allow", "block", "allow"]


def test_a_connection_whose_request_has_ended_does_not_delay_a_stop(server, tmp_path):
    with serve(server, tmp_path, toml="[limits]\ndrain_time = 3600") as proxy:
        client = suite(proxy)
        client(BEGIN, MEMBERSHIP, END)
        proxy.process.terminate()
        assert proxy.process.wait(60) == 0


def test_a_request_may_move_to_a_database_with_a_later_schema(proxy):
    client = suite(proxy)
    suite(proxy, "_1")("ALTER TABLE members ADD role INT DEFAULT 7")
    assert client(BEGIN, MEMBERSHIP, f"USE {proxy.database}_1", MEMBERSHIP) == [(1, 1, 7)]
    assert refuses(client, THEIRS)
