"""Many misses at once, clients that leave, and refusals in front of compliant work."""

import contextlib
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.proxy.lifecycle.rig import ask, operated, refusal, until
from tests.proxy.wire.harness import RawClient
from tests.support import calendar

BEGIN = "SET @TRACE = NULL, @_MY_UID = {}"


@pytest.fixture(scope="module")
def proxy(server, shared_calendar):
    with operated(calendar.POLICY, server, shared_calendar, cache_wait=120) as running:
        yield running
        assert not running.metric("faults_total")
        assert "Warning" not in running.output


@contextlib.contextmanager
def paused(proxy):
    until(lambda: not proxy.metric("solver_workers_busy"))
    proxy.signal_solvers(signal.SIGSTOP)
    try:
        yield
    finally:
        proxy.signal_solvers(signal.SIGCONT)


def sent(proxy, sql, user=2):
    """A client that has not read its answer."""
    client = RawClient((proxy.host, proxy.port))
    client.log_in(proxy.database).query(BEGIN.format(user))
    client.query("SELECT Name FROM Users")
    client.send(b"\x03" + sql.encode())
    return client


def test_misses_of_one_query_share_a_proof_for_each_template(proxy):
    """Half the users have read the attendance in one way and half in another, so the query needs two templates."""

    def title(number):
        with proxy.connect() as connection:
            attends = (
                f"SELECT {'*' if number % 2 else 'EId'} FROM Attendances WHERE UId = 2 AND EId {'=<'[number % 2]} "
            )
            return ask(
                connection, BEGIN.format(2), attends + "56"[number % 2], "SELECT Title FROM Events WHERE EId = 5"
            )

    proofs, templates = proxy.metric("rulings_total", outcome="proved"), proxy.metric("templates")
    with ThreadPoolExecutor(20) as threads:
        with paused(proxy):
            titles = threads.map(title, range(20))
            until(lambda: proxy.metric("connections") == 20)
        assert set(titles) == {(("Planning",),)}
    until(lambda: not proxy.metric("solver_workers_busy"))
    assert proxy.metric("rulings_total", outcome="proved") - proofs == proxy.metric("templates") - templates == 4


def test_a_check_ends_with_its_client_and_the_next_in_line_takes_over(proxy):
    in_hand, queued = (calendar.UNPROVED.format(name) for name in ("UId", "ConfirmedAt"))
    with paused(proxy), contextlib.ExitStack() as leaving:
        leaving.enter_context(sent(proxy, in_hand))
        until(lambda: proxy.metric("solver_workers_busy") == 1)
        with sent(proxy, queued):
            until(lambda: proxy.metric("queue_length") == 1)
        until(lambda: proxy.metric("queue_length") == 0)
        staying = sent(proxy, in_hand)
        leaving.close()
        until(lambda: proxy.metric("queue_length") == 1)
    with staying:
        assert staying.read() == b"\x01"


def test_compliant_work_does_not_wait_for_a_likely_refusal_of_the_same_query(proxy):
    """User 3 is refused what user 2 may read. Were the two to share a proof, only one check would be waiting."""
    attends, duration = "SELECT * FROM Attendances WHERE UId = 2", "SELECT Duration FROM Events WHERE EId = 7"
    with proxy.connect() as refused, proxy.connect() as compliant, ThreadPoolExecutor(2) as threads:
        ask(compliant, BEGIN.format(2), attends)
        assert refusal(refused, BEGIN.format(99), duration)
        with paused(proxy):
            first = threads.submit(refusal, refused, duration.replace("7", "99"))
            until(lambda: proxy.metric("solver_workers_busy") == 1)
            second = threads.submit(refusal, compliant, duration)
            until(lambda: proxy.metric("queue_length") == 1)
        assert (bool(first.result()), second.result()) == (True, "")
