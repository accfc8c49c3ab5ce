"""Limits, broken peers and the listener's life."""

import asyncio
import os
import socket
import threading

import pymysql
import pytest

from blockaid.proxy.wire.packets import frame
from tests.proxy.wire.harness import RawClient, error_code, one, relay_to


def test_an_unreachable_server_is_reported(tmp_path):
    with relay_to(str(tmp_path / "absent")) as proxy, pytest.raises(pymysql.Error, match="cannot reach"):
        proxy.pymysql()


def test_a_silent_server_is_reported():
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        relay_to(silent.getsockname(), login_timeout=0.05) as proxy,
        pytest.raises(pymysql.Error, match="did not answer"),
    ):
        proxy.pymysql()


def test_a_silent_client_is_dropped(upstream):
    with relay_to(upstream, login_timeout=0.2) as proxy, RawClient(proxy.listener.address) as client:
        assert client.read() == b""
        assert proxy.listener.counters["login_timeout"] == 1


def test_the_connection_limit(upstream):
    with relay_to(upstream, max_connections=1) as proxy:
        with proxy.pymysql(), pytest.raises(pymysql.Error, match="1040"):
            proxy.pymysql()
        proxy.until(lambda: not proxy.listener.connections)
        proxy.pymysql().close()
        assert proxy.listener.counters["connection_limit"] == 1


def test_the_statement_size_limit(upstream):
    with relay_to(upstream, max_statement_bytes=100) as proxy, RawClient(proxy.listener.address) as client:
        assert client.log_in().query("SELECT 1".ljust(99))[0] == b"\x011"
        assert error_code(client.query("SELECT 1".ljust(100))[0]) == 1153
        assert client.read() == b""
        assert proxy.listener.counters["statement_size_limit"] == 1


@pytest.mark.parametrize("unix", [False, True])
def test_a_taken_address_is_an_error(upstream, tmp_path, unix):
    with (
        relay_to(upstream, address=str(tmp_path / "s") if unix else ("127.0.0.1", 0)) as proxy,
        pytest.raises(OSError, match="in use"),
        relay_to(upstream, address=proxy.listener.address),
    ):
        pass


def test_any_user_may_open_the_socket(upstream, tmp_path):
    with relay_to(upstream, address=str(tmp_path / "s")) as proxy:
        assert os.stat(proxy.listener.address).st_mode & 0o777 == 0o777


def test_both_legs_are_kept_alive(proxy, raw):
    (relay,) = proxy.listener.connections
    for leg in (relay.client, relay._server):
        assert leg.transport.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)


def test_draining_and_closing(proxy):
    with proxy.pymysql() as connection:
        proxy.call(proxy.listener.stop_accepting)
        assert one(connection, "SELECT 1") == 1
        proxy.call(proxy.listener.close)
        assert proxy.guards[0].closed
        with pytest.raises(pymysql.Error):
            one(connection, "SELECT 1")


async def fails_later(_):
    await asyncio.sleep(0)
    raise ValueError("a bug")


@pytest.mark.parametrize("decide", [lambda _: 1 / 0, lambda _: None, fails_later])
def test_a_failing_guard_closes_only_its_connection(upstream, database, caplog, decide):
    with relay_to(upstream) as proxy, proxy.pymysql(database) as other:
        assert one(other, "SELECT 1") == 1
        with RawClient(proxy.listener.address) as client:
            client.log_in(database)
            proxy.guard.decide = decide
            assert client.query("CREATE TABLE t (n INT)") == [b""]
        assert one(other, "SELECT COUNT(*) FROM information_schema.tables WHERE table_schema = DATABASE()") == 0
    assert "internal error" in caplog.text


@pytest.mark.parametrize("junk", [frame(b""), frame(b"\x03SELECT 1", 1)])
def test_broken_packets_close_the_connection(proxy, raw, junk):
    raw.socket.sendall(junk)
    assert raw.read() == b""
    assert (proxy.listener.counters["protocol_error"], proxy.guard.seen) == (1, [])


def test_a_check_ends_with_its_client(proxy):
    verdict = proxy.call(proxy.loop.create_future)
    with RawClient(proxy.listener.address) as client:
        client.log_in()
        guard = proxy.guard
        guard.verdict_on = lambda _: verdict
        client.send(b"\x03SELECT 1")
    proxy.until(lambda: guard.closed)
    proxy.until(verdict.cancelled)
    assert proxy.call(lambda: guard.heard.events) == []


def test_losing_the_server_closes_the_client(server, proxy, raw):
    server.execute(None, f"KILL {raw.query('SELECT CONNECTION_ID()')[0][1:].decode()}")
    proxy.until(lambda: proxy.guards[0].closed)
    assert raw.read()[:1] in (b"", b"\xff")


def test_a_request_for_a_local_file_closes_the_connection(upstream):
    with RawClient(upstream) as real:
        greeting = real.greeting

    def serve(listening):
        with listening.accept()[0] as peer:
            peer.sendall(frame(greeting))
            for reply in (frame(b"\0\0\0\x02\0\0\0", 2), frame(b"\xff\0\0#HY000", 1), frame(b"\xfbdata.csv", 1)):
                peer.recv(4096)
                peer.sendall(reply)
            peer.recv(4096)

    with socket.create_server(("127.0.0.1", 0)) as listening, relay_to(listening.getsockname()) as proxy:
        threading.Thread(target=serve, args=(listening,), daemon=True).start()
        with RawClient(proxy.listener.address) as client:
            assert client.log_in().query("SELECT 1") == [b""]
        assert proxy.guard.account == ""
        assert proxy.listener.counters["protocol_error"] == 1
