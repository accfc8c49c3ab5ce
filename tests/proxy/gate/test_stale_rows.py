"""Access that another connection revokes ends as soon as the request reads the row again."""

import mysql.connector
import pytest

from harness.proxies import running_proxy
from harness.servers import load_script
from tests.proxy.gate.conftest import Client

SCHEMA = """
CREATE TABLE users (
  id INT PRIMARY KEY, login INT NOT NULL UNIQUE, badge INT UNIQUE, team INT, is_admin BOOL NOT NULL, code VARCHAR(200)
);
CREATE TABLE baskets (id INT PRIMARY KEY, owner INT NOT NULL, label VARCHAR(8));
CREATE TABLE items (id INT PRIMARY KEY, basket INT NOT NULL);
CREATE TABLE secrets (id INT PRIMARY KEY);
CREATE TABLE plans (id INT PRIMARY KEY, team INT);
"""
POLICY = """
SELECT * FROM users;
SELECT s.* FROM secrets s, users u WHERE u.id = _MY_UID AND u.is_admin = TRUE;
SELECT p.* FROM plans p, users u WHERE u.id = _MY_UID AND u.team = p.team;
SELECT * FROM baskets WHERE owner = _MY_UID;
SELECT i.* FROM items i JOIN baskets b ON b.id = i.basket WHERE b.owner = _MY_UID;
"""
ME, SECRETS = "SELECT * FROM users WHERE id = 3", "SELECT * FROM secrets"
REREAD = "SELECT is_admin FROM users WHERE id = 3"


@pytest.fixture(scope="module", params=[(), ("--no-cache",)], ids=["cached", "uncached"])
def office(request, server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("policy")
    (folder / "policies.sql").write_text(POLICY)
    (folder / "const-decls.txt").write_text("_MY_UID:int;\n")
    with server.scratch_database() as database:
        load_script(server, database, SCHEMA)
        users = ", ".join(f"({number}, {number}, NULL, 1, 0, '{number}')" for number in range(1, 2000))
        baskets = ", ".join(f"({number}, 3, '{number}')" for number in range(1000, 3000))
        server.execute(database, f"INSERT INTO users VALUES {users}", f"INSERT INTO baskets VALUES {baskets}")
        with running_proxy(folder, server, database, *request.param, toml="cache.wait = 60") as proxy:
            yield proxy


@pytest.fixture
def change(server, office):
    def assign(assignments):
        server.execute(office.database, f"UPDATE users SET {assignments} WHERE id = 3")

    assign("is_admin = 1, login = 3, badge = 3, team = 1")
    return assign


@pytest.fixture
def admin(office, change):
    with Client(office.connect()) as client:
        client.begin(3)
        assert client.allows(ME, SECRETS, SECRETS)
        yield client


@pytest.mark.parametrize("key", ["id", "login", "badge"])
def test_any_unique_key_identifies_the_row(admin, change, key):
    reread = f"SELECT is_admin FROM users WHERE {key} = 3"
    assert admin.allows(reread, SECRETS)
    change("is_admin = 0")
    assert admin.rows(reread) == [(0,)]
    assert not admin.allows(SECRETS)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("SELECT id FROM users WHERE id = 3 AND is_admin = TRUE", REREAD),
        (REREAD, "SELECT id FROM users WHERE id = 3 AND is_admin = FALSE"),
        (ME, "SELECT id FROM users WHERE id = 3 AND team IS NULL"),
        ("SELECT u.is_admin, b.id FROM users u, baskets b WHERE u.id = 3 AND b.owner = u.id", REREAD),
    ],
)
def test_a_filter_or_a_join_can_tell_what_changed(admin, change, first, second):
    admin.begin(3)
    assert admin.allows(first, second, first, first, SECRETS)
    change("is_admin = 0, team = NULL")
    assert admin.rows(second)
    assert not admin.allows(SECRETS)


def test_null_in_a_unique_key_identifies_no_row(admin, change):
    change("badge = NULL")
    assert admin.allows(ME, "SELECT badge, is_admin FROM users WHERE id = 4", SECRETS)


@pytest.mark.parametrize(
    "steps",
    [
        ["BEGIN", "DELETE FROM items WHERE id = 1", REREAD, "ROLLBACK"],
        ["BEGIN", "DELETE FROM items WHERE id = 1", "SAVEPOINT s", REREAD, "ROLLBACK TO SAVEPOINT s"],
        [REREAD, "UPDATE users SET is_admin = 0 WHERE team = 2"],
        [REREAD, "DELETE FROM users WHERE team = 2"],
        ["SELECT is_admin FROM users WHERE login = 3", "UPDATE users SET login = 5000 WHERE id = 3"],
    ],
    ids=["rollback", "savepoint", "update", "delete", "new key"],
)
@pytest.mark.parametrize("is_admin", [0, 1])
def test_forgetting_the_fresh_row_does_not_revive_the_stale_one(admin, change, steps, is_admin):
    change(f"is_admin = {is_admin}")
    assert admin.allows(*steps)
    assert admin.allows(SECRETS) == bool(is_admin)


def test_a_fresh_row_that_goes_stale_in_turn_does_not_revive_it(admin, change):
    admin.begin(3)
    assert admin.allows(REREAD, SECRETS)
    change("is_admin = 0")
    assert admin.allows(ME)
    change("team = 2")
    assert admin.allows("SELECT team FROM users WHERE id = 3", "SELECT * FROM plans WHERE team = 2")
    assert not admin.allows("SELECT * FROM plans WHERE team = 1")
    assert not admin.allows(SECRETS)


def test_a_repeat_that_is_rolled_back_leaves_the_first_reading(admin):
    assert admin.allows("BEGIN", "DELETE FROM items WHERE id = 1", ME, SECRETS, "ROLLBACK", SECRETS)


def test_a_large_binary_result_is_read_by_column_whatever_its_text_looks_like(office, change):
    options = {"user": "root", "database": office.database, "ssl_disabled": True, "autocommit": True}
    with mysql.connector.connect(host=office.host, port=office.port, **options) as connection:

        def ask(sql, *parameters):
            with connection.cursor(prepared=bool(parameters)) as cursor:
                cursor.execute(sql, parameters)
                return cursor.fetchall() if cursor.description else None

        ask("SET @TRACE = NULL, @_MY_UID = 3")
        assert len(ask("SELECT id, IF(id = 1000, label, '') FROM baskets WHERE owner = ? ORDER BY id", 3)) == 2000
        assert ask("SELECT * FROM items WHERE basket = 2500") == []
        assert ask(ME)
        assert ask(SECRETS) == []
        change("is_admin = 0")
        assert len(ask("SELECT id, is_admin, LEFT(code, id = 1) FROM users WHERE id < ? ORDER BY id", 2000)) == 1999
        with pytest.raises(mysql.connector.Error, match="blockaid:"):
            ask(SECRETS)
