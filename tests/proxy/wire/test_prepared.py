"""Prepared statements through the relay, on a real server."""

import datetime
import io
import struct
from decimal import Decimal

import pytest

from blockaid.proxy.wire.guard import Forward
from blockaid.proxy.wire.rows import binary_fields, split_rows, text_fields
from tests.proxy.wire.harness import LAST, Parsed, RawClient, error_code, execute, relay_to

STRING, INT = b"\xfd\0", b"\x03\0"
ECHO = "SELECT CAST(? AS CHAR)"


def long_data(statement, data, index=0):
    return b"\x18" + statement + struct.pack("<H", index) + data


def fetch(statement, count):
    return b"\x1c" + statement + struct.pack("<I", count)


def test_the_guard_sees_the_values_that_a_driver_binds(proxy):
    values = (None, -5, 2**40, 1.5, Decimal("2.50"), "é", datetime.datetime(2024, 2, 29, 1, 2, 3, 4))
    with proxy.connector() as connection, connection.cursor(prepared=True) as cursor:
        cursor.execute("SELECT ?, ?, ?, ?, ?, ?, ?", values)
        assert cursor.fetchall()[0][:4] == values[:4]
        kinds, texts = zip(*proxy.guard.seen[-1], strict=True)
    assert texts == (b"", b"-5", b"1099511627776", b"1.5", b"2.50", "é".encode(), b"2024-02-29 01:02:03.000004")
    assert kinds[:4] + kinds[5:] == ("null", "int", "int", "float", "string", "datetime")


def test_binary_rows_are_spelled_as_text_rows(proxy, raw):
    columns = {
        "TINYINT": "-1",
        "TINYINT UNSIGNED": "255",
        "SMALLINT": "NULL",
        "MEDIUMINT": "-70000",
        "BIGINT UNSIGNED": "18446744073709551615",
        "YEAR": "0",
        "DOUBLE": "1.5",
        "DECIMAL(5, 2)": "1.5",
        "DATE": "'2024-02-29'",
        "DATETIME": "'2024-02-29'",
        "DATETIME(6)": "'2024-02-29 01:02:03.5'",
        "TIME": "'-100:02:03'",
        "TEXT": "REPEAT('é', 300)",
        "ENUM('a', 'b')": "'b'",
        "BLOB": "NULL",
        "INT": "7",
    }
    raw.query(f"CREATE TABLE t ({', '.join(f'c{n} {kind}' for n, kind in enumerate(columns))})")
    raw.query(f"INSERT INTO t VALUES ({', '.join(columns.values())})")
    text = raw.query("SELECT * FROM t")[0]
    raw.ask(execute(raw.prepare("SELECT * FROM t"), count=0))
    packets, types = proxy.guard.heard.batches[-1]
    row, wanted = split_rows(packets)[0], text_fields(text, len(columns))
    for skip in range(len(columns)):
        assert binary_fields(row, types, len(columns), skip) == wanted[skip:]


def test_types_that_came_with_a_refused_execute_reach_the_server_later(proxy, raw):
    statement = raw.prepare(ECHO)
    assert raw.ask(execute(statement, b"\x07\0\0\0", INT))[0].endswith(b"\x017")
    assert error_code(raw.ask(execute(statement, b"\x06secret", STRING))[0]) == 1142
    for _ in range(2):
        assert raw.ask(execute(statement, b"\x03abc"))[0].endswith(b"\x03abc")
        assert proxy.guard.seen[-1] == [("other", b"abc")]  # since the server has seen a number there


def test_an_odd_execute_is_unsupported_and_forgets_the_types(raw):
    statement = raw.prepare(ECHO)
    raw.ask(execute(statement, b"\x01a", STRING))
    assert b"blockaid: COM_STMT_EXECUTE with" in raw.ask(execute(statement, b"\x01", INT))[0]
    assert b"without types" in raw.ask(execute(statement, b"\x01a"))[0]


def test_long_data_goes_with_its_execute_or_not_at_all(proxy, raw):
    statement = raw.prepare("SELECT CONCAT(?, ?)")
    raw.send(long_data(statement, b"lo"), long_data(statement, b"ng"))
    assert raw.ask(execute(statement, b"\x01!", STRING * 2))[0].endswith(b"\x05long!")
    assert proxy.guard.seen[-1] == [("other", b""), ("string", b"!")]
    for interruption in (execute(statement, b"\x06secret"), execute(statement, b"\x05local"), b"\x1a" + statement):
        raw.send(long_data(statement, b"dropped"))
        raw.ask(interruption)
        assert raw.ask(execute(statement, b"\x01a\x01b"))[0].endswith(b"\x02ab")
    raw.send(long_data(statement, b"x", index=2))
    assert b"malformed long data" in raw.ask(execute(statement, b"\x01a\x01b"))[0]


def test_a_failed_execute_leaves_no_long_data(raw):
    raw.query("CREATE TABLE t (s VARCHAR(3))")
    statement = raw.prepare("INSERT INTO t VALUES (?)")
    raw.send(long_data(statement, b"too long"))
    assert error_code(raw.ask(execute(statement, b"", STRING))[0]) == 1406
    raw.ask(execute(statement, b"\x02ok"))
    assert raw.query("SELECT s FROM t")[0] == b"\x02ok"


def test_long_data_from_a_driver(proxy):
    with proxy.connector() as connection, connection.cursor(prepared=True) as cursor:
        cursor.execute("SELECT LENGTH(?)", (io.BytesIO(b"x" * 300_000),))
        assert cursor.fetchall() == [(300_000,)]


def test_cursors(proxy, raw):
    raw.query("CREATE TABLE t (s CHAR(1))")
    raw.query("INSERT INTO t VALUES ('a'), ('b'), ('c')")
    statement = raw.prepare("SELECT s FROM t WHERE s <> ?")
    proxy.guard.heard.events.clear()
    assert len(raw.ask(execute(statement, b"\x01z", STRING, flags=1))) == 1
    raw.send(fetch(statement, 2))
    assert len(raw.rows()) == 3
    assert proxy.guard.heard.events == [("ok", 0, 0), b"a", b"b"]
    raw.ask(execute(statement, b"\x06secret", flags=1))
    assert error_code(raw.ask(fetch(statement, 2))[0]) == 1421


@pytest.mark.parametrize("deprecate_eof", [False, True])
@pytest.mark.parametrize("exempt", [(), ("root",)])
def test_replies_are_those_of_the_server(server, upstream, database, deprecate_eof, exempt):
    server.execute(database, "CREATE TABLE t (s CHAR(1))", "INSERT INTO t VALUES ('a'), ('b')")

    def transcript(address):
        with RawClient(address, deprecate_eof=deprecate_eof) as client:
            statement = client.log_in(database).prepare("SELECT s FROM t WHERE s <> ?")
            del client.transcript[5:9]  # MariaDB's ids differ from one connection to the next
            client.ask(execute(statement, b"\x01a", STRING))
            client.send(long_data(statement, b"b"))
            client.ask(execute(statement, flags=1))
            client.send(fetch(statement, 5))
            client.rows()
            client.ask(b"\x1a" + statement)
            client.send(b"\x19" + statement)
            client.query("SELECT 1")
            return client.transcript

    with relay_to(upstream, exempt=exempt) as proxy:
        assert transcript(proxy.listener.address) == transcript(upstream)


def test_minus_one_names_the_last_prepare_only_if_that_succeeded(raw):
    raw.send(b"\x16" + ECHO.encode(), execute(LAST, b"\x01a", STRING))
    raw.prepared()
    assert raw.result()[0].endswith(b"\x01a")
    for sql, code in [(b"SELECT ? AS secret", 1142), (b"SELEC ?", 1064)]:
        raw.send(b"\x16" + sql, execute(LAST, b"\x01a", STRING))
        assert (error_code(raw.read()), error_code(raw.read())) == (code, 1243)


def test_a_statement_is_refused_if_the_server_counts_its_parameters_differently(proxy, raw):
    proxy.guard.prepare = lambda sql: Forward(statement=Parsed(sql, 2))
    assert error_code(raw.ask(b"\x16SELECT ?")[0]) == 1142
    assert raw.query("SHOW SESSION STATUS LIKE 'Com_stmt_close'")[0].endswith(b"\x011")
    proxy.guard.enforcing = False
    assert raw.ask(execute(raw.prepare(ECHO), b"\x01a", STRING))[0].endswith(b"\x01a")


def test_limits_on_statements_and_long_data(upstream):
    with (
        relay_to(upstream, max_prepared_statements=2, max_statement_bytes=1000) as proxy,
        RawClient(proxy.listener.address) as client,
    ):
        first, second = client.log_in().prepare(ECHO), client.prepare(ECHO)
        assert error_code(client.ask(b"\x16SELECT 1")[0]) == 1142
        client.send(b"\x19" + first)
        client.prepare("SELECT 1")
        for size, code in [(490, 1142), (489, None)]:
            client.send(*[long_data(second, b"x" * size)] * 2)
            assert error_code(client.ask(execute(second, b"", STRING))[0]) == code
        assert proxy.listener.counters["prepared_statement_limit"] == proxy.listener.counters["long_data_limit"] == 1
