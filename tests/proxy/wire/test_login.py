"""Logins, TLS and changes of user through the relay, on a real server."""

import contextlib
import getpass
import socket
import ssl
import subprocess
import uuid

import pymysql
import pytest
from mysql.connector import Error as ConnectorError

from blockaid.config.settings.upstream import Upstream
from blockaid.proxy.wire.packets import frame
from harness.servers import scratch_server
from tests.proxy.wire.harness import RawClient, error_code, one, relay_to

PASSWORD = "a password longer than the nonce"


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    command = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test -addext"
    subprocess.run([*command.split(), "subjectAltName=IP:127.0.0.1"], cwd=folder, check=True, capture_output=True)
    return str(folder / "cert.pem"), str(folder / "key.pem")


@pytest.fixture(scope="module")
def client_tls(certificate):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*certificate)
    return context


@pytest.fixture(scope="module")
def tls_server(server, certificate):
    """A server that offers TLS, and a context that trusts it."""
    if server.flavour == "mysql":  # it makes its own certificate, which names no host
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.load_verify_locations(server.execute(None, "SELECT @@datadir")[0][0] + "ca.pem")
        context.check_hostname = False
        yield server, context
    else:
        with scratch_server(options=[f"--ssl-cert={certificate[0]}", f"--ssl-key={certificate[1]}"]) as started:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.load_verify_locations(certificate[0])
            yield started, context


@contextlib.contextmanager
def account(server, name=None, password=PASSWORD):
    """New, so that the server's authentication cache does not know it."""
    name = f"u{uuid.uuid4().hex[:8]}" if name is None else name
    server.execute(None, f"CREATE USER '{name}'@'localhost' IDENTIFIED BY '{password}'")
    try:
        yield name
    finally:
        server.execute(None, f"DROP USER '{name}'@'localhost'")


@pytest.mark.parametrize("far", ["plain", "tls", "socket"])
@pytest.mark.parametrize("near", ["plain", "tls", "socket"])
def test_passwords_work_over_any_pair_of_legs(tls_server, client_tls, certificate, tmp_path, near, far):
    server, context = tls_server
    upstream = server.socket if far == "socket" else (server.host, server.port)
    address = str(tmp_path / "s") if near == "socket" else ("127.0.0.1", 0)
    tls = {"ssl_ca": certificate[0], "ssl_verify_cert": True} if near == "tls" else {"ssl_disabled": True}
    upstream_tls = context if far == "tls" else None
    with relay_to(upstream, address=address, client_tls=client_tls, upstream_tls=upstream_tls) as proxy:
        # Connector/Python cannot use RSA, so it needs a secure leg.
        for connect in [proxy.pymysql] if near == "plain" else [proxy.pymysql, proxy.connector]:
            with account(server) as user:
                for _ in ("the full exchange", "the fast one"):
                    with connect(user=user, password=PASSWORD, **tls) as connection:
                        assert one(connection, "SELECT REPEAT('x', 300000)") == "x" * 300_000
                        assert proxy.guard.account == user
                        with connection.cursor() as cursor:
                            cursor.execute("SHOW SESSION STATUS LIKE 'Ssl_cipher'")
                            assert bool(cursor.fetchall()[0][1]) == (far == "tls")
                with pytest.raises((pymysql.Error, ConnectorError), match="1045"):
                    connect(user=user, password="wrong", **tls)
                assert [guard.account for guard in proxy.guards].count(user) == 2


@pytest.mark.parametrize("far", ["plain", "socket"])
def test_changing_user_with_a_password(server, upstream, client_tls, certificate, far):
    with (
        relay_to(upstream if far == "plain" else server.socket, client_tls=client_tls) as proxy,
        account(server) as first,
        account(server) as second,
        proxy.connector(user=first, password=PASSWORD, ssl_ca=certificate[0]) as connection,
    ):
        connection.cmd_change_user(second, PASSWORD, charset=45)
        assert one(connection, "SELECT CURRENT_USER()") == f"{second}@localhost"
        assert [(guard.account, guard.closed) for guard in proxy.guards] == [(first, True), (second, False)]


@pytest.fixture(params=["alone", "first", "second"])
def system_account(request, server):
    """An account that admits this process's system user over the socket, by itself or beside a password."""
    name, password = getpass.getuser(), f"mysql_native_password USING PASSWORD('{PASSWORD}')"
    if server.flavour == "mysql":
        if not server.execute(None, "SELECT 1 FROM information_schema.plugins WHERE plugin_name = 'auth_socket'"):
            server.execute(None, "INSTALL PLUGIN auth_socket SONAME 'auth_socket.so'")
        methods = f"auth_socket AS '{name}'"
        name = {"alone": "other", "first": "x IDENTIFIED WITH pam", "second": "x OR"}[request.param]
    else:
        methods = {
            "alone": "unix_socket",
            "first": f"unix_socket OR {password}",
            "second": f"{password} OR unix_socket",
        }[request.param]
    with server.connect() as admin, admin.cursor() as cursor:  # stays open, since the account may be root's own
        cursor.execute(f"CREATE USER IF NOT EXISTS '{name}'@'localhost'")
        cursor.execute(f"ALTER USER '{name}'@'localhost' IDENTIFIED WITH {methods}")
        try:
            yield name
        finally:
            restore = "ALTER USER root@localhost IDENTIFIED BY ''"
            cursor.execute(restore if name == "root" else f"DROP USER '{name}'@'localhost'")


@pytest.fixture
def ordinary_account(server):
    with account(server) as name:
        yield name


def test_nobody_logs_in_as_the_proxys_system_user(server, ordinary_account, system_account):
    server.connect(user=system_account, password="wrong", unix_socket=server.socket).close()  # the server would let it
    with relay_to(server.socket) as proxy:
        with pytest.raises(pymysql.Error, match=r"1045.*_socket.*system user"):
            proxy.pymysql(user=system_account, password="wrong")
        with proxy.pymysql(user=ordinary_account, password=PASSWORD) as connection:
            connection._execute_command(0x11, system_account.encode() + b"\0\0\0\x2d\0mysql_native_password\0\0")
            with pytest.raises(pymysql.Error, match=r"1045.*_socket.*system user"):
                while connection._read_packet().is_auth_switch_request():
                    connection.write_packet(bytes(20))
        assert [guard.account for guard in proxy.guards] == [ordinary_account]


def test_an_anonymous_account_and_an_expired_password_over_a_socket(server):
    with relay_to(server.socket) as proxy:
        with account(server, "", password=""), proxy.pymysql(user="anyone") as connection:
            assert one(connection, "SELECT CURRENT_USER()") == "@localhost"
        with account(server) as user, pytest.raises(pymysql.Error, match="expired"):
            server.execute(None, f"ALTER USER {user}@localhost PASSWORD EXPIRE")
            proxy.pymysql(user=user, password=PASSWORD)


@pytest.mark.parametrize("far", ["plain", "tls", "socket"])
def test_a_cleartext_plugin_needs_a_secure_leg_to_the_server(tls_server, client_tls, certificate, far):
    """MySQL has such a plugin of its own. Otherwise the client offers one, and the server switches from it."""
    server, context = tls_server
    upstream = server.socket if far == "socket" else (server.host, server.port)
    with (
        relay_to(upstream, client_tls=client_tls, upstream_tls=context if far == "tls" else None) as proxy,
        account(server) as user,
    ):
        options = {"user": user, "password": PASSWORD, "ssl_ca": certificate[0], "use_pure": True}
        if server.flavour == "mysql" and far != "socket":  # which this plugin does not count as secure
            server.execute(None, f"ALTER USER {user}@localhost IDENTIFIED WITH sha256_password BY '{PASSWORD}'")
        else:
            options["auth_plugin"] = "mysql_clear_password"
        if far == "plain":
            with pytest.raises(ConnectorError, match=r"1045.*upstream\.tls"):
                proxy.connector(**options)
        else:
            with proxy.connector(**options) as connection:
                assert one(connection, "SELECT CURRENT_USER()") == f"{user}@localhost"


@pytest.mark.parametrize("plugin", [b"mysql_clear_password", b"dialog", b"sha256_password", b"yet_to_be_invented"])
@pytest.mark.parametrize("moment", ["reply", "switch", "change of user"])
def test_no_cleartext_password_reaches_a_plain_leg(upstream, tmp_path, plugin, moment):
    with RawClient(upstream) as real:
        greeting, hello = real.greeting, real.hello()
    proof = bytes([len(PASSWORD)]) + PASSWORD.encode()
    with (
        socket.create_server(("127.0.0.1", 0)) as listening,
        relay_to(listening.getsockname(), address=str(tmp_path / "s")) as proxy,
        socket.socket(socket.AF_UNIX) as client,
    ):
        client.settimeout(20)
        client.connect(proxy.listener.address)
        with listening.accept()[0] as far:
            far.settimeout(20)
            far.sendall(frame(greeting))
            client.recv(4096)
            if moment == "reply":
                client.sendall(frame(hello[:32] + b"app\0" + proof + plugin + b"\0", 1))
            else:
                client.sendall(frame(hello, 1))
                far.recv(4096)
            if moment == "switch":
                client.sendall(frame(PASSWORD.encode(), 3))
                far.sendall(frame(b"\xfe" + plugin + b"\0", 2))
            elif moment == "change of user":
                far.sendall(frame(b"\0\0\0\x02\0\0\0", 2))
                far.recv(4096)
                far.sendall(frame(b"\xff\0\0#HY000", 1))
                client.recv(4096)
                client.sendall(frame(b"\x11app\0" + proof + b"\0\x2d\0" + plugin + b"\0"))
            refusal = client.recv(4096)[4:]
            assert error_code(refusal) == 1045
            assert plugin in refusal
            assert far.recv(4096) == b""


@pytest.mark.parametrize("far", ["plain", "tls", "socket"])
@pytest.mark.parametrize("reads_greeting", [False, True])
def test_a_health_check_is_no_aborted_connection(tls_server, tmp_path, far, reads_greeting):
    server, context = tls_server
    upstream = server.socket if far == "socket" else (server.host, server.port)
    with account(server) as user, server.connect() as observer, observer.cursor() as cursor:

        def count(name):
            cursor.execute("SHOW GLOBAL STATUS LIKE %s", (name,))
            return int(cursor.fetchone()[1])

        server.connect(user=user, password=PASSWORD).close()  # as reading the schema does
        tls = "required" if far == "tls" else "disabled"
        own = Upstream(server.host, user=user, password="an earlier one", tls=tls, password_file=tmp_path / "token")
        own.password_file.write_text(PASSWORD + "\n")
        aborted, set_names = count("Aborted_connects"), count("Com_set_option")
        with relay_to(upstream, own_account=own, upstream_tls=context if far == "tls" else None) as proxy:
            connections = count("Connections")
            for _ in range(5):
                with socket.create_connection(proxy.listener.address, timeout=20) as check:
                    if reads_greeting:
                        assert check.recv(4096)
            proxy.until(lambda: proxy.listener.counters["connections"] == 5 and not proxy.listener.connections)
            # A check that leaves at once may do so before the proxy connects. Each login sends one SET NAMES.
            proxy.until(lambda: count("Com_set_option") - set_names == count("Connections") - connections)
            assert count("Connections") - connections == 5 or not reads_greeting
            assert (count("Aborted_connects"), proxy.guards) == (aborted, [])


def test_a_client_hello_sent_with_the_tls_request_is_not_lost(upstream, client_tls, certificate):
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    tls = ssl.create_default_context(cafile=certificate[0]).wrap_bio(incoming, outgoing, server_hostname="127.0.0.1")
    with contextlib.suppress(ssl.SSLWantReadError):
        tls.do_handshake()
    with (
        relay_to(upstream, client_tls=client_tls) as proxy,
        RawClient(proxy.listener.address, capabilities=0x800) as client,
    ):
        client.socket.sendall(frame(client.hello()[:32], 1) + outgoing.read())
        assert client.socket.recv(1) == b"\x16"  # a TLS handshake record


def test_tls_can_be_required_of_clients(upstream, client_tls, certificate):
    with relay_to(upstream, client_tls=client_tls, require_client_tls=True) as proxy:
        with pytest.raises(pymysql.Error, match="3159"):
            proxy.pymysql()
        with proxy.pymysql(ssl_ca=certificate[0]) as connection:
            assert one(connection, "SELECT 1") == 1


def test_a_server_that_is_not_trusted_is_not_used(tls_server, server):
    for each in (tls_server[0], server):
        with (
            relay_to((each.host, each.port), upstream_tls=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)) as proxy,
            pytest.raises(pymysql.Error, match="TLS"),
        ):
            proxy.pymysql()


def test_the_account_is_the_one_that_the_server_matched(server, upstream):
    with (
        relay_to(upstream, exempt={"migrations"}) as proxy,
        account(server, "", password=""),
        proxy.pymysql(user="migrations") as connection,
    ):
        assert one(connection, "SELECT CURRENT_USER()") == "@localhost"
        assert proxy.guard.account == ""


def test_a_name_in_another_character_set(server, proxy):
    with account(server, "zoë") as user, proxy.pymysql(user=user, password=PASSWORD, charset="latin1"):
        assert proxy.guard.account == "zoë"


def change_user(client, user):
    client.send(b"\x11" + user + b"\0\0\0\x2d\0mysql_native_password\0")
    return client.finish_login()


def test_an_exempt_account_is_unchecked_until_it_changes_user(server, upstream):
    with (
        relay_to(upstream, exempt={"root"}) as proxy,
        account(server, password="") as user,
        RawClient(proxy.listener.address) as client,
    ):
        client.log_in().ask(b"\x1b\0\0")
        assert client.query("SELECT 'secret'; SELECT 2")[0] == b"\x06secret"
        assert client.result()[0] == b"\x012"
        assert change_user(client, user.encode())[0] == 0
        assert error_code(client.query("SELECT 'secret'")[0]) == 1142
        assert error_code(client.query("SELECT 1; SELECT 2")[0]) == 1064


def test_a_failed_change_of_user_closes_the_connection(server, upstream):
    with (
        account(server) as admin,
        relay_to(upstream, exempt={admin}) as proxy,
        RawClient(proxy.listener.address) as client,
    ):
        assert error_code(change_user(client.log_in(), admin.encode())) == 1045
        assert client.read() == b""
        proxy.until(lambda: proxy.guards[0].closed)


def test_a_command_sent_along_with_the_login_is_checked(server, proxy):
    with RawClient(proxy.listener.address) as client:
        hello = client.hello()
        if server.flavour == "mysql":  # so that no switch is needed
            hello = hello.replace(b"mysql_native", b"caching_sha2")
        client.socket.sendall(frame(hello, 1) + frame(b"\x03SELECT 'secret'"))
        assert client.read()[0] == 0
        assert error_code(client.read()) == 1142


def test_the_greeting_offers_nothing_that_we_cannot_follow(proxy):
    with RawClient(proxy.listener.address) as client:
        fixed = client.greeting[client.greeting.index(b"\0") + 14 :]
    offered = int.from_bytes(fixed[:2] + fixed[5:7], "little")
    assert offered & (0x20 | 0x80 | 0x800 | 1 << 16) == 0
    assert offered >> 24 == 1
    assert fixed[8:18] == bytes(10)


@pytest.mark.parametrize("hello", [b"\x05\0\0\0\0root\0", bytes(40), b"\0\x0a" + bytes(30)])
def test_old_and_broken_clients_are_turned_away(proxy, hello):
    with RawClient(proxy.listener.address) as client:
        client.socket.sendall(frame(hello, 1))
        assert error_code(client.read()) == 1043
        assert client.read() == b""
