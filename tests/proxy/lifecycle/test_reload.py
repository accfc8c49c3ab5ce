"""Reloads, migrations and draining, seen from outside the process."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pymysql
import pytest

from blockaid.config.schema.live import SchemaReader
from blockaid.config.settings.upstream import Upstream
from blockaid.proxy.lifecycle.migrations import is_ddl
from harness.processes import accepts
from tests.proxy.lifecycle.rig import ask, children, misses, operated, refusal, until
from tests.support import calendar

BEGIN = "SET @TRACE = NULL, @_MY_UID = 2"
MINE = "SELECT * FROM Attendances WHERE UId = 2"
NAMED_COLUMNS = "SELECT UId, Name FROM Users;\nSELECT UId, EId, ConfirmedAt FROM Attendances WHERE UId = _MY_UID;\n"
ADD_SECRET = "ALTER TABLE {} ADD Secret INT NOT NULL DEFAULT 7"


def test_reload(server, database, policy):
    with operated(policy, server, database) as proxy, proxy.connect() as connection:
        calendar.assert_enforced(connection)
        until(lambda: proxy.metric("templates") == 2)
        proxy.reload()
        assert proxy.metric("templates") == 2, "nothing has changed, so the cache stays"

        (policy / "policies.sql").write_text("SELECT * FROM Users;\nSELECT Missing FROM Events;\n")
        proxy.reload()
        until(lambda: "the old policy stays in force" in proxy.output)
        assert "policies.sql:2" in proxy.output
        calendar.assert_enforced(connection)

        (policy / "policies.sql").write_text(NAMED_COLUMNS)
        proxy.reload()
        assert refusal(connection, "SELECT Title FROM Events WHERE EId = 5"), "its template must be gone"
        assert len(ask(connection, MINE)) == 2, "the request goes on, with its context"
        assert len(children(proxy.pid, "solverfarm.pool.worker")) == 1


def test_a_migration_that_goes_around_the_proxy_is_noticed(server, database, policy):
    (policy / "policies.sql").write_text(NAMED_COLUMNS)
    with operated(policy, server, database, schema_interval=0.1) as proxy, proxy.connect() as connection:
        assert len(ask(connection, BEGIN, MINE)) == 2
        (policy / "policies.sql").write_text("SELECT * FROM Attendances;")  # nobody has asked for this to be loaded
        server.execute(database, ADD_SECRET.format("Attendances"))
        until(lambda: "the schema has changed" in proxy.output)
        assert refusal(connection, MINE)
        assert len(ask(connection, MINE.replace("*", "EId"))) == 2

        server.execute(database, "ALTER TABLE Attendances DROP ConfirmedAt")
        until(lambda: proxy.page("/readyz") == (503, "the policy does not fit the changed schema\n"))
        assert "does not fit" in refusal(connection, "SELECT Name FROM Users")
        assert not refusal(connection, "ROLLBACK", BEGIN)
        proxy.reload()
        assert proxy.page("/readyz")[0] == 200
        assert len(ask(connection, MINE)) == 2


@pytest.mark.usefixtures("migrator")  # for its removal of anonymous accounts
def test_tables_close_while_the_schema_cannot_be_read(server, database, policy):
    server.execute(None, "CREATE USER watcher", f"GRANT REFERENCES, TRIGGER ON {database}.* TO watcher")

    class AsWatcher:
        def url(self, name):
            return server.url(name, "watcher")

    with (
        operated(policy, AsWatcher(), database, schema_interval=0.1, schema_max_age=1) as proxy,
        proxy.connect() as connection,
    ):
        watching = server.execute(None, "SELECT id FROM information_schema.processlist WHERE user = 'watcher'")
        server.execute(None, "RENAME USER watcher TO absent")
        with suppress(pymysql.Error):  # on MariaDB, the renaming alone makes the proxy close it
            server.execute(None, f"KILL {max(watching)[0]}")
        until(lambda: "cannot read the schema" in refusal(connection, "SELECT Name FROM Users"))
        server.execute(None, "RENAME USER absent TO watcher")
        until(lambda: not refusal(connection, "SELECT Name FROM Users"))
    server.execute(None, "DROP USER watcher")


def test_two_workers_share_templates_migrations_and_signals(server, database, policy, migrator):
    (policy / "policies.sql").write_text(NAMED_COLUMNS)
    settings = {"workers": 2, "exempt_accounts": migrator, "schema_interval": 3600, "schema_wait": 120}
    with operated(policy, server, database, **settings) as proxy, ThreadPoolExecutor(8) as threads:
        until(lambda: len(proxy.samples("connections")) == 2)
        connections = []
        until(lambda: connections.append(proxy.connect()) or all(proxy.samples("connections")))
        assert len(ask(connections[0], BEGIN, MINE)) == 2
        until(lambda: proxy.samples("templates") == [1, 1])
        for connection in connections[1:]:
            assert (len(ask(connection, BEGIN, MINE)), misses(connection)) == (2, 0)

        is_over = threading.Event()

        def widths_seen(connection):
            seen = set()
            while not is_over.is_set():
                try:
                    seen.add(len(ask(connection, MINE)[0]))
                except pymysql.OperationalError:
                    break
            return seen

        readers = [threads.submit(widths_seen, connection) for connection in connections[-8:]]
        try:
            with proxy.connect(user=migrator) as exempt:
                ask(exempt, ADD_SECRET.format("Attendances"))
                assert all(refusal(connection, MINE) for connection in connections[:-8])
                assert ask(exempt, "SELECT DISTINCT Secret FROM Attendances") == ((7,),)
        finally:
            is_over.set()
        assert set().union(*(reader.result() for reader in readers)) <= {3}, "no reader may see the new column"
        assert all(refusal(connection, MINE) for connection in connections)
        for connection in connections:
            connection.close()

        (policy / "policies.sql").write_text("broken")
        proxy.reload()
        victim = children(proxy.pid, "spawn_main")[0]
        os.kill(victim, signal.SIGKILL)
        until(lambda: proxy.output.count("listening on") == 3)
        assert len(proxy.samples("connections")) == 2, "its successor has the last good policy"
        proxy.process.terminate()
        assert proxy.process.wait(60) == 0


def test_a_shadow_accounts_migration_holds_its_tables_only_so_long(server, database, policy, migrator):
    with (
        operated(policy, server, database, shadow_accounts=migrator, schema_wait=0.1) as proxy,
        proxy.connect() as connection,
        proxy.connect(user=migrator) as shadowed,
        ThreadPoolExecutor(1) as threads,
    ):
        ask(connection, "BEGIN", "SELECT Name FROM Users")  # its lock holds the migration up
        migration = threads.submit(ask, shadowed, "CREATE INDEX by_name ON Users (Name)")
        try:
            until(lambda: "schema.wait" in refusal(connection, "SELECT Name FROM Users"))
            assert len(ask(connection, BEGIN, MINE)) == 2, "other tables stay open"
        finally:
            ask(connection, "COMMIT")
        migration.result()
        until(lambda: not refusal(connection, "SELECT Name FROM Users"))
        assert proxy.limit_hits("schema_wait") >= 1


def test_draining_lets_requests_and_transactions_finish(server, database, policy):
    with (
        operated(policy, server, database, limits_drain_time=300) as proxy,
        proxy.connect() as reading,
        proxy.connect() as writing,
        proxy.connect() as idle,
    ):
        ask(reading, BEGIN, MINE)
        ask(writing, "BEGIN", "INSERT INTO Users VALUES (9, 'Ida')")
        ask(idle, BEGIN, "SET @TRACE = NULL")
        proxy.process.terminate()
        until(lambda: proxy.metric("connections") == 2)
        assert proxy.page("/readyz") == (503, "the proxy is draining\n")
        assert not accepts(proxy.port)
        assert ask(reading, "SELECT Title FROM Events WHERE EId = 5") == (("Planning",),)
        ask(reading, "SET @TRACE = NULL")
        ask(writing, "COMMIT")
        assert proxy.process.wait(60) == 0
    assert server.execute(database, "SELECT Name FROM Users WHERE UId = 9") == [("Ida",)]


def test_draining_ends_at_its_limit(server, database, policy):
    with operated(policy, server, database, limits_drain_time=0.1) as proxy, proxy.connect() as connection:
        ask(connection, BEGIN)
        proxy.process.terminate()
        assert proxy.process.wait(60) == 0
        assert "cutting 1 connections short" in proxy.output


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        (b"alter table t add n int", True),
        (b" /* by: a; b */ -- note\n# note\nDROP TABLE t", True),
        (b"/*!50001 CREATE VIEW v AS SELECT 1 */", True),
        (b"SET foreign_key_checks = 0; RENAME TABLE a TO b", True),
        (b"SET STATEMENT lock_wait_timeout = 1 FOR ALTER TABLE t FORCE", True),
        (b"SET STATEMENT a = 1 FOR /* why */ ALTER TABLE t FORCE", True),
        (b"--\nALTER TABLE t FORCE", True),
        (b"DO 1; --\nALTER TABLE t FORCE", True),
        (b"/*!*/ ALTER TABLE t FORCE", True),
        (b"DO 1; /* a;b */ ALTER TABLE t FORCE", True),
        (b"INSERT INTO t VALUES ('drop it')", False),
        (b"/* create */ SELECT created FROM t", False),
    ],
)
def test_what_counts_as_ddl(sql, expected):
    assert is_ddl(sql) == expected


def test_the_fingerprint_follows_the_schema_and_not_the_rows(server, database, policy):
    reader = SchemaReader(Upstream.from_url(server.url(database)))
    seen = [reader.fingerprint()]
    server.execute(database, "INSERT INTO Users VALUES (9, 'Ida')")
    assert reader.fingerprint() == seen[0]
    for ddl in (
        "ALTER TABLE Users MODIFY Name VARCHAR(64) COLLATE utf8mb4_bin NOT NULL",
        "ALTER TABLE Users MODIFY Name VARCHAR(64) COLLATE utf8mb4_bin NULL",
        "ALTER TABLE Events MODIFY Duration INT NOT NULL FIRST",
        "ALTER TABLE Users ADD UNIQUE (Name)",
        "ALTER TABLE Attendances DROP FOREIGN KEY Attendances_ibfk_1",
        "CREATE TRIGGER t BEFORE INSERT ON Users FOR EACH ROW SET NEW.Name = ''",
    ):
        server.execute(database, ddl)
        seen.append(reader.fingerprint())
        assert seen[-1] not in seen[:-1], ddl
    reader.close()


@pytest.mark.usefixtures("migrator")
def test_the_schema_is_watched_with_no_connection_to_spare(server, database, policy):
    create = "CREATE USER single WITH MAX_USER_CONNECTIONS 1"
    server.execute(None, create, f"GRANT REFERENCES, TRIGGER ON {database}.* TO single")
    with closing(SchemaReader(Upstream.from_url(server.url(database, "single")))) as reader:
        before = reader.fingerprint()
        server.execute(database, ADD_SECRET.format("Users"))
        assert reader.fingerprint() != before
        assert reader.schema().tables["Users"].column("Secret")

        ((connection,),) = server.execute(None, "SELECT id FROM information_schema.processlist WHERE user = 'single'")
        server.execute(None, "ALTER USER single WITH MAX_USER_CONNECTIONS 0", f"KILL {connection}")
        assert reader.schema().tables["Users"].column("Secret"), "a lost connection is made again"
    server.execute(None, "DROP USER single")
