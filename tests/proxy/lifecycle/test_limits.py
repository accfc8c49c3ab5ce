"""Each limit, just under and just over, on the real command. Time is capped as CPU time, which load does not change."""

import contextlib
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pymysql
import pytest

from blockaid.query.text.lexer import Mode, splitter
from blockaid.query.text.rewriter import MAX_NESTING
from tests.proxy.lifecycle.rig import ask, operated, refusal, until
from tests.proxy.wire.harness import RawClient, error_code, execute
from tests.support import calendar

STATEMENT_BYTES, SHAPE_BYTES, IN_LIST, TRACE_BYTES = 4 << 20, 40_000, 5000, 100_000
BEGIN = "SET @TRACE = NULL, @_MY_UID = 2"
ATTENDS = "SELECT * FROM Attendances WHERE UId = 2 AND EId = 5"
TITLE = "SELECT Title FROM Events WHERE EId = 5"


@pytest.fixture(scope="module")
def limited(server, shared_calendar):
    limits = {
        "connections": 6,
        "statement_bytes": STATEMENT_BYTES,
        "shape_bytes": SHAPE_BYTES,
        "in_list": IN_LIST,
        "prepared_statements": 3,
        "trace_bytes": TRACE_BYTES,
        "queue": 2,
    }
    with operated(calendar.POLICY, server, shared_calendar, **{f"limits_{k}": v for k, v in limits.items()}) as proxy:
        yield proxy


@pytest.fixture
def proxy(limited):
    """Whatever a test does to it may cost only so much."""
    until(lambda: limited.metric("connections") == limited.metric("solver_workers_busy") == 0)
    seconds, memory = limited.metric("process_cpu_seconds_total"), limited.status("VmHWM")
    yield limited
    assert limited.metric("process_cpu_seconds_total") - seconds < 10
    assert limited.status("VmHWM") - memory < 100 << 20
    assert "Traceback" not in limited.output


@contextlib.contextmanager
def counting(proxy, limit, hits):
    before = proxy.limit_hits(limit)
    yield
    assert proxy.limit_hits(limit) - before == hits


def test_connections(proxy):
    with contextlib.ExitStack() as stack, counting(proxy, "connections", 1):
        connections = [stack.enter_context(proxy.connect()) for _ in range(6)]
        with pytest.raises(pymysql.Error, match="Too many connections"):
            proxy.connect()
        assert ask(connections[-1], "SELECT 1") == ((1,),)


def test_statement_bytes(proxy):
    def padded(size):
        return "SELECT UId FROM Users WHERE Name = '".ljust(size - 2, "x") + "'"  # the command's code is a byte too

    with proxy.connect() as connection, counting(proxy, "statement_bytes", 1):
        assert ask(connection, padded(STATEMENT_BYTES)) == ()
        with pytest.raises(pymysql.OperationalError):
            ask(connection, padded(STATEMENT_BYTES + 1))


def test_shape_bytes(proxy):
    sql = "SELECT COUNT(*) FROM Users WHERE " + " OR ".join(f"UId = {n}" for n in range(2000))
    sql += " " * (SHAPE_BYTES - len(splitter(Mode()).split(sql.encode())[0]))
    with proxy.connect() as connection, counting(proxy, "shape_bytes", 1):
        assert ask(connection, sql) == ((4,),)
        assert "limits.shape_bytes" in refusal(connection, sql + " ")


def test_a_flood_of_literals_is_refused_before_it_is_all_read(proxy):
    with proxy.connect() as connection:
        assert "limits." in refusal(connection, "SELECT 11" + ",11" * (STATEMENT_BYTES // 3 - 10))
        assert "limits.in_list" in refusal(connection, "SELECT 1 IN (" + "''," * (STATEMENT_BYTES // 3 - 10) + "'')")


def test_nesting(proxy):
    def nested(depth):
        return f"SELECT Name FROM Users WHERE {'(' * depth}UId = 2{')' * depth}"

    with proxy.connect() as connection, counting(proxy, "nesting", 2):
        assert ask(connection, nested(MAX_NESTING)) == (("Ada",),)
        assert "nested" in refusal(connection, nested(MAX_NESTING + 1))
        assert "nested" in refusal(connection, nested(10_000))


def test_in_list(proxy):
    def listing(length):
        return f"SELECT EId FROM Attendances WHERE UId = 2 AND EId IN ({','.join(map(str, range(length)))})"

    with proxy.connect() as connection, counting(proxy, "in_list", 1):
        assert ask(connection, BEGIN, listing(IN_LIST)) == ((5,), (7,))
        assert "limits.in_list" in refusal(connection, listing(IN_LIST + 1))
        assert "blockaid" in refusal(connection, listing(IN_LIST).replace("UId = 2", "UId = 3"))


def test_a_long_prepared_statement_is_checked_like_any_other(proxy):
    with RawClient((proxy.host, proxy.port)) as client:
        client.log_in(proxy.database).query(BEGIN)
        statement = client.prepare("SELECT EId FROM Attendances WHERE UId = ?".ljust(20_000))
        assert len(client.ask(execute(statement, b"\x02", b"\x01\0"))) == 3
        assert error_code(client.ask(execute(statement, b"\x03", b"\x01\0"))[0]) == 1142


def test_prepared_statements(proxy):
    with RawClient((proxy.host, proxy.port)) as client, counting(proxy, "prepared_statements", 1):
        client.log_in(proxy.database)
        assert len({client.prepare("SELECT 1") for _ in range(3)}) == 3
        assert error_code(client.ask(b"\x16SELECT 1")[0]) == 1142


def test_trace_bytes(proxy):
    with proxy.connect() as connection:
        before, filler = proxy.limit_hits("trace_bytes"), ATTENDS.replace("5", "7").ljust(TRACE_BYTES // 12)
        assert ask(connection, BEGIN, ATTENDS, *[filler] * 10, TITLE) == (("Planning",),)
        assert proxy.limit_hits("trace_bytes") == before
        assert "limits.trace_bytes" in refusal(connection, *[filler] * 20, TITLE)
        assert proxy.metric("limit_refusals_total", limit="trace_bytes") == 1
        assert proxy.limit_hits("trace_bytes") > before
        assert ask(connection, ATTENDS, TITLE) == (("Planning",),)


def test_queue(proxy):
    """With the one worker stopped, one check is in its hands and two wait. Others are still served from the cache."""

    def miss(column):
        with proxy.connect() as connection:
            return refusal(connection, BEGIN, calendar.UNPROVED.format(column))

    with proxy.connect() as bystander, ThreadPoolExecutor(3) as threads, counting(proxy, "queue", 1):
        calendar.assert_enforced(bystander)
        until(lambda: proxy.metric("solver_workers_busy") == 0)
        proxy.signal_solvers(signal.SIGSTOP)
        try:
            waiting = [threads.submit(miss, column) for column in ("UId", "EId", "ConfirmedAt")]
            until(lambda: proxy.metric("queue_length") == 2)
            assert "limits.queue" in miss("UId, EId")
            assert ask(bystander, BEGIN, ATTENDS, TITLE) == (("Planning",),)
        finally:
            proxy.signal_solvers(signal.SIGKILL)
        assert [outcome.result() for outcome in waiting] == [""] * 3, "a killed worker's check is tried again"


def test_a_client_that_does_not_read_costs_little_and_holds_nobody_up(proxy):
    with RawClient((proxy.host, proxy.port)) as stalled, proxy.connect() as other:
        stalled.log_in(proxy.database).send(*[b"\x03SELECT REPEAT('x', 1000000) FROM Users"] * 100)
        assert stalled.read() == b"\x01"
        calendar.assert_enforced(other)
        stalled.socket.shutdown(socket.SHUT_WR)
        calendar.assert_enforced(other)


def test_login_time_and_request_age(server, shared_calendar):
    with (
        operated(calendar.POLICY, server, shared_calendar, limits_login_time=5, limits_request_age=3) as proxy,
        proxy.connect() as connection,
        RawClient((proxy.host, proxy.port)) as silent,
    ):
        until(lambda: not refusal(connection, BEGIN, ATTENDS, TITLE))
        assert silent.read() == b""
        assert proxy.limit_hits("login_time") == 1
        until(lambda: "limits.request_age" in refusal(connection, TITLE))
        assert proxy.limit_hits("request_age") >= 1
        until(lambda: not refusal(connection, ATTENDS, TITLE))  # the context has stayed
