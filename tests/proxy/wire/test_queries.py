"""Text commands through the relay, on a real server."""

import asyncio

import pymysql
import pytest

from blockaid.proxy.wire.guard import Ask, Fail, Forward, Hold, Refuse
from blockaid.proxy.wire.rows import split_rows, text_fields
from tests.proxy.wire.harness import REFUSED, RawClient, error_code, execute, one

TEN = "(SELECT 0 n" + "".join(f" UNION SELECT {n}" for n in range(1, 10)) + ")"


@pytest.mark.parametrize("deprecate_eof", [False, True])
def test_replies_are_those_of_the_server_byte_for_byte(server, upstream, proxy, database, deprecate_eof):
    server.execute(database, "CREATE PROCEDURE p() BEGIN SELECT 1; SELECT 2, 3; END")

    def transcript(address):
        with RawClient(address, deprecate_eof=deprecate_eof) as client:
            client.log_in(database)
            for sql in (
                "CREATE TEMPORARY TABLE t (id INT PRIMARY KEY AUTO_INCREMENT, s TEXT)",
                "INSERT INTO t (s) VALUES ('a'), (NULL), ('')",
                "INSERT INTO t VALUES (1, 'a')",
                "SELECT * FROM t",
                "SELECT * FROM t WHERE id < 0",
                "SELECT 1 / 0",
                "SELEC",
                "SET autocommit = 0",
                f"SELECT a.n, REPEAT('x', 5000) FROM {TEN} a, {TEN} b, {TEN} c",
                "CALL p()",
            ):
                client.query(sql)
            client.result()
            client.result()
            client.ask(b"\x0e")
            client.ask(b"\x1b\x01\0")
            client.ask(b"\x1f")
            return client.transcript

    assert transcript(proxy.listener.address) == transcript(upstream)


def test_the_observer_hears_rows_and_endings(proxy, raw):
    proxy.guard.heard.events.clear()
    raw.query("CREATE TABLE t (id INT PRIMARY KEY AUTO_INCREMENT) AUTO_INCREMENT = 300")
    raw.query("INSERT INTO t VALUES (), ()")
    raw.query("SELECT id, 1 / 0 FROM t WHERE id = 301")
    raw.query("SELECT nothing")
    assert proxy.guard.heard.events == [("ok", 0, 0), ("ok", 300, 0), b"301", ("ok", 0, 1), ("error", 1054)]


def test_a_refusal_leaves_the_transaction_alone(proxy, database):
    with proxy.pymysql(database) as connection, connection.cursor() as cursor:
        cursor.execute("CREATE TABLE t (s TEXT)")
        connection.begin()
        cursor.execute("INSERT INTO t VALUES ('open')")
        with pytest.raises(pymysql.Error) as raised:
            cursor.execute("INSERT INTO t VALUES ('secret')")
        assert raised.value.args == (1142, REFUSED.message)
        cursor.execute("local")
        assert connection.server_status & 1
        assert one(connection, "SELECT GROUP_CONCAT(s) FROM t") == "open"


def test_answers_with_rows(proxy):
    with proxy.connector() as connection:
        for prepared, sql, parameters in [(False, "local rows", ()), (True, "SELECT ?, 2", ("local rows",))]:
            with connection.cursor(prepared=prepared) as cursor:
                cursor.execute(sql, parameters)
                assert cursor.fetchall() == [("hits", "3"), ("é", "")]
                assert tuple(cursor.column_names) == ("name", "value")


def test_pipelined_commands_wait_for_slow_verdicts_and_keep_their_order(proxy, raw):
    guard = proxy.guard
    decide = guard.verdict_on

    async def later(sql):
        await asyncio.sleep(0)
        return decide(sql)

    guard.verdict_on = lambda sql: later(sql) if b"7" in sql else decide(sql)
    raw.send(*(b"\x03SELECT %d%s" % (n, b" secret" if n % 3 == 0 or n > 200 else b"") for n in range(400)))
    for n in range(400):
        first = raw.result()[0]
        assert error_code(first) == 1142 if n % 3 == 0 or n > 200 else first[1:] == b"%d" % n


def test_a_command_may_arrive_byte_by_byte(proxy, raw):
    for byte in b"\x09\0\0\0\x03SELECT 5":
        raw.socket.sendall(bytes([byte]))
        proxy.call(lambda: None)
    assert raw.result()[0] == b"\x015"


def test_our_own_statement_is_unseen_and_its_reply_decides(proxy, raw):
    heard = []

    def ask(sql):
        def then(told):
            heard.append([text_fields(row) for row in split_rows(told.packets)])
            return Fail(told.error) if told.error else Forward()

        asked = Ask(sql)
        asked.then = then
        return asked

    proxy.guard.verdict_on = lambda _: ask(b"SELECT 'mode', NULL")
    assert raw.query("SELECT 7")[0] == b"\x017"
    assert raw.ask(execute(raw.prepare("SELECT 1"), count=0))[0][0] == 0
    assert heard == [[[b"mode", None]]] * 2
    proxy.guard.verdict_on = lambda _: ask(b"SELECT nothing")
    assert error_code(raw.query("SELECT 7")[0]) == 1054
    assert raw.sequence == 1


@pytest.mark.parametrize(("max_bytes", "is_released"), [(1000, True), (1000, False), (20, False)])
def test_a_held_reply_is_seen_only_once_released(proxy, raw, max_bytes, is_released):
    heard = []

    def hold(_):
        held = Hold(Forward(), max_bytes)
        held.then = lambda is_whole: heard.append(is_whole) or (Forward() if is_released else Refuse("blockaid: no"))
        return held

    proxy.guard.verdict_on = hold
    first = raw.query("SELECT 7")[0]
    assert first == b"\x017" if is_released else (error_code(first), raw.sequence) == (1142, 1)
    assert heard == [max_bytes == 1000]
    assert (error_code(raw.query("SELECT nothing")[0]), raw.sequence) == (1054, 1)


def test_multi_statements_stay_off(proxy):
    with RawClient(proxy.listener.address, capabilities=1 << 16) as client:
        client.log_in()
        assert error_code(client.query("SELECT 1; SELECT 2")[0]) == 1064
        assert client.ask(b"\x1b\0\0")[0][0] == 0xFE
        assert error_code(client.ask(b"\x1b\0\0\0")[0]) == 1047
        assert error_code(client.query("SELECT 1; SELECT 2")[0]) == 1064


def test_local_files_stay_off(proxy, database, tmp_path):
    (tmp_path / "rows").write_text("1\n")
    with proxy.pymysql(database, local_infile=True) as connection, connection.cursor() as cursor:
        proxy.guard.verdict_on = lambda _: Forward()
        cursor.execute("CREATE TABLE t (n INT)")
        with pytest.raises(pymysql.Error):
            cursor.execute(f"LOAD DATA LOCAL INFILE '{tmp_path}/rows' INTO TABLE t")
        assert one(connection, "SELECT COUNT(*) FROM t") == 0


def test_other_commands(proxy, raw):
    raw.send(b"\x09")
    assert raw.read().startswith(b"Uptime")
    assert error_code(raw.ask(b"\x02secret")[0]) == 1142
    assert raw.ask(b"\x04t\0")[0].endswith(b"blockaid: COM_FIELD_LIST")
    assert raw.ask(b"\xfa")[0].endswith(b"blockaid: command 250")
    statement = raw.prepare("SELECT 1")
    assert raw.ask(b"\x1f")[0][0] == 0
    assert proxy.guard.seen == ["reset"]
    assert error_code(raw.ask(execute(statement, count=0))[0]) == 1243
    raw.send(b"\x01")
    proxy.until(lambda: proxy.guards[0].closed and not proxy.listener.connections)


def test_shadow_mode_relays_commands_that_are_not_understood(proxy, raw):
    raw.query("CREATE TABLE t (a INT)")
    proxy.guard.enforcing = False
    raw.send(b"\x04t\0", b"\x03SELECT 7")
    assert error_code(raw.rows()[-1]) != 1142
    assert raw.result()[0] == b"\x017"


@pytest.mark.parametrize("enforcing", [True, False])
@pytest.mark.parametrize(
    ("sql", "code"),
    [("UPDATE t SET n = hidden", (1366, 1292)), ("UPDATE t SET name = hidden", (1062,))],
)
def test_errors_do_not_quote_stored_values(server, proxy, database, sql, code, enforcing):
    server.execute(
        database,
        "CREATE TABLE t (n INT, name CHAR(9), hidden CHAR(9), UNIQUE KEY one_name (name))",
        "INSERT INTO t VALUES (1, 'a', 'swordfish'), (2, 'b', 'swordfish')",
    )
    with proxy.connector(database) as connection:
        proxy.guard.enforcing = enforcing
        for prepared in (False, True):
            with pytest.raises(Exception) as raised, connection.cursor(prepared=prepared) as cursor:
                cursor.execute(sql)
            assert raised.value.errno in code
            assert ("swordfish" in raised.value.msg) != enforcing
            assert ("one_name" in raised.value.msg) == (code == (1062,))


def test_a_slow_reader_holds_the_server_back(proxy, raw):
    guard = proxy.guard
    guard.wants_rows = False
    (relay,) = proxy.listener.connections
    raw.send(f"\x03SELECT REPEAT('x', 300000) FROM {TEN} a, {TEN} b".encode(), b"\x03SELECT 7")
    proxy.until(lambda: relay.client.stalled)
    assert max(proxy.call(relay.client.transport.get_write_buffer_size) for _ in range(200)) < 2**20
    assert len(guard.seen) == 1
    assert len(raw.result()) == 101
    assert raw.result()[0] == b"\x017"


def test_a_fast_writer_is_held_back(proxy, raw):
    verdict = proxy.call(proxy.loop.create_future)
    proxy.guard.verdict_on = lambda _: verdict
    (relay,) = proxy.listener.connections
    raw.socket.settimeout(0.2)
    with pytest.raises(TimeoutError):
        raw.send(*[b"\x03" + b"x" * 2**20] * 40)
    assert len(relay.client.inbox.buffer) < 2**21
