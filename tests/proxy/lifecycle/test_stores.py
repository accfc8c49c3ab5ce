"""Templates that outlive a process, in SQLite and Redis, and what comes of tampering with them."""

import contextlib
import json
import sqlite3
import subprocess
import sys
from dataclasses import replace

import pytest
import redis

from blockaid.cache.core.sealing import Seal, source_digest
from blockaid.cache.core.template import Template
from blockaid.cache.stores import ShelfLostError, open_store
from blockaid.config.settings.model import load_settings
from blockaid.query.errors import SetupError
from blockaid.query.logic import codec
from blockaid.query.logic.formula import Atom, Const, Op, Var
from harness.processes import free_port
from harness.proxies import BLOCKAID, clean_environment
from tests.proxy.lifecycle.rig import SECRET, ask, misses, operated, redis_server, refusal, until
from tests.support import calendar

TEMPLATE = Template(b"query", (), (1,), (Atom(Op.EQUAL, (Var("text", 0), Const("text", "ada@example.test"))),), ("v",))
SHELF = Seal(SECRET, "templates").shelf
REQUEST = (
    "SET @TRACE = NULL, @_MY_UID = 2",
    "SELECT * FROM Attendances WHERE UId = 2 AND EId = 5",
    "SELECT Title FROM Events WHERE EId = 5",
)


def misses_in_a_request(proxy):
    with proxy.connect() as connection:
        assert ask(connection, *REQUEST) == (("Planning",),)
        return misses(connection)


def test_an_entry_hides_its_values_and_opens_only_as_it_was_sealed():
    seal = Seal(SECRET, "one")
    entry = seal.close(TEMPLATE)
    assert seal.open(entry) == TEMPLATE
    assert b"ada@" not in entry
    assert Seal(SECRET + "!", "one").open(entry) is Seal(SECRET, "other").open(entry) is None
    for at in range(len(entry)):
        assert seal.open(entry[:at]) is seal.open(entry[:at] + bytes([entry[at] ^ 1]) + entry[at + 1 :]) is None


def test_a_sqlite_shelf_is_bounded_and_apart_from_others(tmp_path):
    path = tmp_path / "store"
    with contextlib.closing(open_store(path, "a", 2)) as one, contextlib.closing(open_store(path, "b", 2)) as other:
        other.append([b"0"])
        one.append([b"1", b"2", b"3"])
        assert (one.read(), one.read(), other.read()) == ([b"2", b"3"], [], [b"0"])
    assert path.stat().st_mode & 0o077 == 0


def test_opening_a_sqlite_store_keeps_the_locks_of_this_process(tmp_path):
    path = tmp_path / "store"
    open_store(path, "a", 2).close()
    intruder = f"import sqlite3; sqlite3.connect({str(path)!r}, timeout=0).execute('BEGIN IMMEDIATE')"
    with contextlib.closing(sqlite3.connect(path)) as writer:
        writer.execute("BEGIN IMMEDIATE")
        open_store(path, "b", 2).close()
        assert "locked" in subprocess.run([sys.executable, "-c", intruder], capture_output=True, text=True).stderr


@pytest.mark.parametrize(("has_read", "is_written_again"), [(False, False), (True, False), (True, True)])
def test_a_flush_of_redis_is_noticed(tmp_path, has_read, is_written_again):
    with (
        redis_server(tmp_path, free_port()) as url,
        redis.Redis.from_url(url) as client,
        contextlib.closing(open_store(url, "a", 9)) as store,
    ):
        store.append([])
        assert store.read() == []
        store.append([b"1", b"2"])
        if has_read:
            assert (store.read(), store.read()) == ([b"1", b"2"], [])
        client.flushall()
        if is_written_again:
            store.append([b"3"])
        with pytest.raises(ShelfLostError):
            store.read()


def test_a_flush_of_redis_is_noticed_when_an_id_comes_again(tmp_path):
    with (
        redis_server(tmp_path, free_port()) as url,
        redis.Redis.from_url(url) as client,
        contextlib.closing(open_store(url, "a", 9)) as store,
    ):
        store.append([b"1"])
        assert store.read() == [b"1"]
        (key,) = client.keys()
        ((position, _),) = client.xrange(key)
        client.flushall()
        client.xadd(key, {b"entry": b"2"}, id=position)
        with pytest.raises(ShelfLostError):
            store.read()


def test_a_store_needs_a_secret_and_shows_none(tmp_path):
    flags = {"policy": "p", "upstream": "mysql://a@127.0.0.1/d", "store.url": "redis://:hunter2@127.0.0.1"}
    for wrong in ({}, {"store.secret": "hunter2"}, {"store.url": "http://:hunter2@127.0.0.1"}):
        with pytest.raises(SetupError, match="store") as error:
            load_settings(None, flags | wrong, {})
        assert "hunter2" not in str(error.value)
    (tmp_path / "secret").write_text(SECRET + "\n")
    settings = load_settings(None, flags | {"store.secret_file": str(tmp_path / "secret")}, {})
    assert settings.store.secret == SECRET
    assert SECRET not in repr(settings)
    assert "hunter2" not in repr(settings)


def test_sqlite_from_corrupt_to_warm(server, shared_calendar, tmp_path):
    path = tmp_path / "templates.db"
    path.write_bytes(b"not a database" * 100)
    with operated(calendar.POLICY, server, shared_calendar, store_url=path) as proxy:
        assert misses_in_a_request(proxy) == 2
        assert proxy.metric("faults_total", kind="store") > 0
        path.unlink()
    with contextlib.closing(sqlite3.connect(path)) as store:
        assert store.execute("SELECT COUNT(*) FROM entries_v1 WHERE shelf = ?", [SHELF]).fetchall() == [(2,)]
    with operated(calendar.POLICY, server, shared_calendar, store_url=path) as proxy:
        assert misses_in_a_request(proxy) == 0

        command = [BLOCKAID, "templates", "--admin", str(proxy.admin)]
        listed = subprocess.run(command, capture_output=True, text=True, env=clean_environment(), check=True).stdout
        assert "?_MY_UID" in listed
        assert "2 templates" in listed
        command += ["--json", "--view", "my_events"]
        (found,) = json.loads(subprocess.check_output(command, env=clean_environment()))["templates"]
        assert (found["hits"], found["text"].splitlines()[-1]) == (1, "SELECT Title FROM Events WHERE EId = ?0")
        assert (proxy.metric("decisions_total", path="cache"), proxy.page("/healthz")) == (2, (200, "ok\n"))
        assert proxy.page("/")[0] == 404


def test_redis_shares_templates_and_no_forgeries(server, shared_calendar, tmp_path):
    port = free_port()
    with contextlib.ExitStack() as stack:
        with redis_server(tmp_path, port) as url, redis.Redis.from_url(url) as client:
            first, second = (
                stack.enter_context(operated(calendar.POLICY, server, shared_calendar, store_url=url)) for _ in "12"
            )
            assert misses_in_a_request(first) == 2
            until(lambda: second.metric("templates") == 2)
            assert misses_in_a_request(second) == 0
            assert first.metric("solver_wins_total", prover="z3") == first.metric("miss_seconds_count") == 2

            (key,) = client.keys(f"*{SHELF}")
            client.flushall()
            until(lambda: client.xlen(key) >= 2)
            assert not first.metric("faults_total", kind="store")
            entries = [fields[b"entry"] for _, fields in client.xrange(key)]
            seal = Seal(SECRET, "templates")
            title = next(template for _, template in map(seal.open, entries) if template.premises)
            any_title = source_digest(), replace(title, premises=(), widths=title.widths[:1], conditions=())
            forgeries = (
                codec.pack(any_title),
                entries[0][:13] + codec.pack(any_title) + entries[0][-16:],
                Seal("a guess", "templates").close(any_title),
                Seal(SECRET, "usage").close(any_title),
                b"",
            )
            for forgery in forgeries:
                client.xadd(key, {"entry": forgery})
            until(lambda: second.metric("store_entries_total", event="rejected") == len(forgeries))
            with second.connect() as connection:
                assert refusal(connection, REQUEST[0], REQUEST[2])

        until(lambda: first.metric("faults_total", kind="store"))
        with first.connect() as connection:
            calendar.assert_enforced(connection)
        with redis_server(tmp_path, port), redis.Redis.from_url(url) as client:
            until(lambda: client.xlen(key) >= 2)
            client.xadd(key, {"entry": seal.close(any_title)})  # only the secret kept the forgeries out
            until(lambda: second.metric("templates") == 3)
