"""One proxy for several databases that have the same schema."""

import signal
import time
import uuid

import pytest

from harness.proxies import running_proxy
from harness.servers import load_script, scratch_server
from tests.support.scenes import Client, Refused

SCHEMA = """
CREATE TABLE members (user_id INT, post_id INT, PRIMARY KEY (user_id, post_id));
CREATE TABLE posts (id INT PRIMARY KEY, title VARCHAR(20));
CREATE VIEW titles AS SELECT id, title FROM posts;
INSERT INTO posts VALUES (1, DATABASE());
"""
VIEWS = """
SELECT * FROM members WHERE user_id = _MY_UID;
SELECT * FROM posts WHERE id IN (SELECT post_id FROM members WHERE user_id = _MY_UID);
"""
MEMBERSHIP, POST = "SELECT * FROM members WHERE user_id = 1", "SELECT title FROM posts WHERE id = 1"


class Tenants:
    def __init__(self, server):
        self.server, self.prefix, self.names = server, f"t{uuid.uuid4().hex[:8]}", []

    def add(self, *changes, is_member=True, is_listed=True):
        name = f"{self.prefix}{'_' if is_listed else 'x'}{len(self.names)}"
        self.names.append(name)
        self.server.execute(None, f"CREATE DATABASE {name}")
        load_script(self.server, name, SCHEMA + "INSERT INTO members VALUES (1, 1);" * is_member)
        for change in changes:
            self.server.execute(name, change)
        return name

    def serving(self, folder, *flags, interval=0.5, files=()):
        for name, text in {"policies.sql": VIEWS, "const-decls.txt": "_MY_UID:int", **dict(files)}.items():
            (folder / name).write_text(text)
        toml = f'databases = ["{self.prefix}_*"]\n[schema]\ninterval = {interval}\nwait = 60'
        toml += "\n[limits]\ndrain_time = 0"
        return running_proxy(folder, self.server, self.first, *flags, toml=toml)

    def client(self, database, proxy=None):
        client = Client((proxy or self.proxy).connect(database=database))
        client("SET @TRACE = NULL, @_MY_UID = 1")
        return client


@pytest.fixture(scope="module")
def tenants(server, tmp_path_factory):
    made = Tenants(server)
    made.first = made.add()
    with made.serving(tmp_path_factory.mktemp("policy")) as made.proxy:
        yield made
    server.execute(None, *(f"DROP DATABASE {name}" for name in made.names))


def test_each_database_is_enforced_and_they_share_templates(tenants):
    for number, name in enumerate([tenants.first, tenants.add(), tenants.add()]):
        client = tenants.client(name)
        assert client(MEMBERSHIP, POST) == [(name,)]
        assert client("SELECT title FROM titles WHERE id = 1") == [(name,)]
        assert not number or client.count("cache_misses") == 0
        assert client.refusal("SELECT title FROM posts WHERE id = 2")


@pytest.mark.parametrize("by_command", [False, True])
def test_a_trace_does_not_outlive_a_change_of_database(tenants, by_command):
    stranger = tenants.add(is_member=False)
    for start in (tenants.first, tenants.add()):
        client = tenants.client(start)
        assert client(MEMBERSHIP, POST) == [(start,)]
        client.connection.select_db(stranger) if by_command else client(f"USE {stranger}")
        assert client.refusal(POST)
        assert client(MEMBERSHIP) == []


def test_a_qualifier_may_name_only_the_current_database(tenants):
    own, other = tenants.add(), tenants.add(is_member=False)
    client = tenants.client(own)
    assert client(MEMBERSHIP, f"SELECT {own}.posts.title FROM {own}.posts WHERE id = 1") == [(own,)]
    for name in (other, tenants.first):
        assert "outside" in client.refusal(f"SELECT title FROM {name}.posts WHERE id = 1")
        assert "outside" in client.refusal(f"SELECT title AS {own} FROM {name}.posts WHERE id = 1")
    first = tenants.client(tenants.first)
    assert "outside" in first.refusal(MEMBERSHIP, f"SELECT title FROM {other}.posts WHERE id = 1")


def test_a_statement_prepared_in_another_database_is_refused(tenants):
    client = tenants.client(tenants.add(is_member=False))
    read = client.prepare("SELECT title FROM posts WHERE id = ?")
    client(f"USE {tenants.add()}", MEMBERSHIP)
    with pytest.raises(Refused, match="prepared under another"):
        read(1)


@pytest.mark.parametrize(
    ("change", "table"),
    [
        ("ALTER TABLE posts ADD secret INT", "posts"),
        ("ALTER TABLE members DROP PRIMARY KEY", "members"),
        ("CREATE OR REPLACE VIEW titles AS SELECT id, title FROM {first}.posts", "titles"),
    ],
)
def test_a_database_with_another_schema_is_refused(tenants, change, table):
    client = tenants.client(tenants.add(change.format(first=tenants.first)))
    assert f"its schema differs from that of {tenants.first}, in {table}" in client.refusal(MEMBERSHIP)
    assert client(f"USE {tenants.first}", MEMBERSHIP) == [(1, 1)]


def test_a_migration_of_one_database_is_noticed(tenants):
    name = tenants.add()
    client = tenants.client(name)
    assert client(MEMBERSHIP) == [(1, 1)]
    for change, fits in (("ADD secret INT", False), ("DROP secret", True)):
        tenants.server.execute(name, f"ALTER TABLE posts {change}")
        deadline = time.monotonic() + 60
        while (client.refusal(MEMBERSHIP) is None) != fits:
            assert time.monotonic() < deadline
            time.sleep(0.05)


def test_a_database_that_no_pattern_names_is_refused(tenants):
    name = tenants.add(is_listed=False)
    assert "outside" in tenants.client(name).refusal(MEMBERSHIP)
    assert "using a database other than" in tenants.client(tenants.first).refusal(f"USE {name}")


def test_a_result_that_shows_a_migration_has_the_database_compared_again(tenants, tmp_path):
    with tenants.serving(tmp_path, interval=3600) as proxy:
        name = tenants.add()
        client = tenants.client(name, proxy)
        assert client(MEMBERSHIP) == [(1, 1)]
        tenants.server.execute(name, "ALTER TABLE members ADD secret INT")
        assert "other columns" in client.refusal(MEMBERSHIP)
        assert "its schema differs" in client.refusal(POST)


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("policies.sql", "SELECT * FROM posts WHERE id IN (SELECT post_id FROM {}.members WHERE user_id = _MY_UID);"),
        (
            "writes.sql",
            "GRANT DELETE ON posts WHERE id IN (SELECT post_id FROM `{}` . members WHERE user_id = _MY_UID);",
        ),
    ],
    ids=["view", "grant"],
)
def test_a_probe_is_never_answered_from_another_database(tenants, tmp_path, file, text):
    statement = POST if file == "policies.sql" else "DELETE FROM posts WHERE id = 1"
    with tenants.serving(tmp_path, "--probes", files={file: text.format(tenants.first)}) as proxy:
        assert tenants.client(tenants.first, proxy).refusal(statement) is None
        refusal = tenants.client(tenants.add(is_member=False), proxy).refusal(statement)
        assert f"{file}:1 names the database {tenants.first}" in (refusal or "allowed")


def test_a_reload_takes_in_new_privileges_on_a_database(tenants, tmp_path):
    server, user, name = tenants.server, tenants.prefix, tenants.add()
    account, needed = f"{user}@'127.0.0.1'", "REFERENCES, SELECT, SHOW VIEW"
    server.execute(None, f"CREATE USER {account}", f"GRANT {needed}, TRIGGER ON {tenants.first}.* TO {account}")
    server.execute(None, f"GRANT {needed} ON {name}.* TO {account}")
    with tenants.serving(tmp_path, "--upstream", server.url(tenants.first, user)) as proxy:
        client = tenants.client(name, proxy)
        assert "its schema differs" in client.refusal(MEMBERSHIP)
        server.execute(None, f"GRANT TRIGGER ON {name}.* TO {account}")
        proxy.process.send_signal(signal.SIGHUP)
        deadline = time.monotonic() + 60
        while client.refusal(MEMBERSHIP):
            assert time.monotonic() < deadline
            time.sleep(0.05)


def test_no_probe_is_sent_in_a_database_that_is_not_protected(tenants, tmp_path):
    own, copy = tenants.add(is_member=False), tenants.add(is_listed=False)
    with tenants.serving(tmp_path, "--probes", "--upstream", tenants.server.url(own)) as proxy:
        client = tenants.client(copy, proxy)
        assert client(f"SELECT * FROM {own}.members WHERE user_id = 1") == []
        assert "not a protected one" in (client.refusal(f"SELECT title FROM {own}.posts WHERE id = 1") or "allowed")


def test_a_qualifier_may_be_in_another_case_where_the_server_ignores_it(tmp_path):
    with scratch_server("mariadb", ["--lower-case-table-names=1"]) as server:
        tenants = Tenants(server)
        tenants.first, name = tenants.add(), tenants.add(is_member=False)
        with tenants.serving(tmp_path) as proxy:
            client = tenants.client(name.upper(), proxy)
            assert client(f"SELECT * FROM {name.upper()}.MEMBERS WHERE user_id = 1") == []
            assert "outside" in client.refusal(f"SELECT * FROM {tenants.first.upper()}.members WHERE user_id = 1")
