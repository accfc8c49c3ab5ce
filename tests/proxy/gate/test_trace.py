"""What the trace learns, and what makes it forget."""

import pytest

from harness.proxies import running_proxy
from harness.servers import load_script
from tests.proxy.gate.conftest import Client

SCHEMA = """
CREATE TABLE users (id INT PRIMARY KEY, is_admin BOOL NOT NULL, seen INT, rights TEXT);
CREATE TABLE baskets (id INT PRIMARY KEY AUTO_INCREMENT, owner INT NOT NULL, label VARCHAR(8), is_shared BOOL);
CREATE TABLE items (id INT PRIMARY KEY, basket INT NOT NULL, FOREIGN KEY (basket) REFERENCES baskets (id));
CREATE TABLE secrets (id INT PRIMARY KEY);
CREATE TABLE reports (id INT PRIMARY KEY);
CREATE TABLE sessions (token VARCHAR(20) PRIMARY KEY, data TEXT);
CREATE TABLE demotions (id INT PRIMARY KEY);
CREATE TRIGGER demote AFTER INSERT ON demotions FOR EACH ROW UPDATE users SET is_admin = 0 WHERE id = NEW.id;
CREATE VIEW all_secrets AS SELECT * FROM secrets;
INSERT INTO users VALUES (1, 1, 0, '- reports'), (2, 0, 0, '- nothing'), (3, 1, 0, NULL);
INSERT INTO baskets VALUES (1, 1, 'a', 0), (2, 1, 'b', 0), (3, 2, 'c', 1);
INSERT INTO sessions VALUES ('k1', 'one'), ('k2', 'two');
"""
POLICY = """
SELECT * FROM users WHERE id = _MY_UID;
SELECT s.* FROM secrets s, users u WHERE u.id = _MY_UID AND u.is_admin = TRUE;
SELECT r.* FROM reports r, users u WHERE u.id = _MY_UID AND u.rights LIKE '%reports%';
SELECT * FROM baskets WHERE owner = _MY_UID OR is_shared = TRUE;
SELECT i.* FROM items i JOIN baskets b ON b.id = i.basket WHERE b.owner = _MY_UID;
SELECT * FROM sessions WHERE token = _KEY;
"""
SECRETS = "SELECT * FROM secrets"


@pytest.fixture(scope="module")
def shop(server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("policy")
    (folder / "policies.sql").write_text(POLICY)
    (folder / "const-decls.txt").write_text("_MY_UID:int;\n_KEY:string lookup;\n")
    with server.scratch_database() as database:
        load_script(server, database, SCHEMA)
        rows = ", ".join(f"({number}, 4, 'many', 0)" for number in range(1000, 6000))
        server.execute(database, f"INSERT INTO baskets VALUES {rows}")
        with running_proxy(folder, server, database) as proxy:
            yield proxy


@pytest.fixture
def user(shop):
    with Client(shop.connect(autocommit=False)) as client:
        client.begin(1)
        yield client


def items(basket):
    return f"SELECT * FROM items WHERE basket = {basket}"


@pytest.mark.parametrize(
    "check",
    [
        "SELECT EXISTS (SELECT 1 FROM baskets WHERE owner = 1 AND id = {})",
        "SELECT COUNT(*) FROM baskets WHERE owner = 1 AND id = {}",
        "SELECT COUNT(*) > 0 FROM baskets WHERE owner = 1 AND id = {}",
        "SELECT MAX(id) FROM baskets WHERE owner = 1 AND id = {}",
        "SELECT id, COUNT(*) FROM baskets WHERE owner = 1 AND id = {} GROUP BY id",
        "SELECT COUNT(*) FROM (SELECT 1 FROM baskets WHERE owner = 1 AND id = {} LIMIT 5) few",
        "SELECT u.id, b.id FROM users u LEFT JOIN baskets b ON b.owner = u.id AND b.id = {} WHERE u.id = 1",
        "SELECT id FROM baskets WHERE owner = 1 AND id = {0} UNION SELECT id FROM baskets WHERE owner = 1",
        "SELECT 1 FROM baskets WHERE owner = 1 AND id IN ({}) LIMIT 1",
    ],
)
def test_a_check_justifies_a_read_only_if_it_found_a_row(user, check):
    assert user.allows(check.format(1), items(1)), user.refusal
    assert user.allows(check.format(3))
    assert not user.allows(items(3))


def test_a_row_outside_a_list_passed_by_the_other_alternative(user):
    check = "SELECT id FROM baskets WHERE id = {} AND (owner = 1 OR is_shared = TRUE AND id IN (3, 4))"
    assert user.allows(check.format(1), items(1), check.format(3))
    assert not user.allows(items(3))


def test_a_count_that_is_always_above_its_bound_proves_nothing(user):
    assert user.rows("SELECT COUNT(*) > -1 FROM baskets WHERE owner = 1 AND id = 3") == [(1,)]
    assert not user.allows(items(3))


def test_an_outer_join_on_a_key_need_not_show_the_rows_that_fail_the_filter(user):
    join = "SELECT {} FROM items i LEFT JOIN baskets b ON {} WHERE b.owner = 1 OR i.id IS NULL"
    assert user.allows(join.format("i.*", "b.id = i.basket AND b.is_shared = TRUE"))
    repeats = "SELECT u.id FROM users u LEFT JOIN items i ON i.{} = u.seen WHERE u.id = 1"
    assert user.allows(repeats.format("id"))
    assert not user.allows(repeats.format("basket"))


def test_a_row_can_establish_a_like(user):
    assert not user.allows("SELECT * FROM reports")
    assert user.allows("SELECT * FROM users WHERE id = 1", "SELECT * FROM reports")
    for other in (2, 3):
        user.begin(other)
        assert user.allows(f"SELECT * FROM users WHERE id = {other}")
        assert not user.allows("SELECT * FROM reports")


def test_a_query_can_establish_a_like(user):
    assert user.allows("SELECT 1 FROM users WHERE id = 1 AND rights LIKE '%rep%'")
    assert not user.allows("SELECT * FROM reports")
    assert user.allows("SELECT 1 FROM users WHERE id = 1 AND rights LIKE '%reports%'", "SELECT * FROM reports")


def test_a_lookup_view_shows_only_the_keys_presented(user):
    assert user.rows("SELECT data FROM sessions WHERE token = 'k1'") == [("one",)]
    assert user.allows("SELECT * FROM sessions WHERE token IN ('k2', 'k3')")
    assert user.allows("SELECT 1 FROM sessions WHERE token = BINARY 'k4' LIMIT 1")
    for probe in ("LIKE 'k%'", "<> 'k1'", "> 'k1'", "= 0", "= 'k1' OR data = 'two'"):
        assert not user.allows(f"SELECT * FROM sessions WHERE token {probe}")
    assert not user.allows("SET @_KEY = 'k1'")


def test_an_inserted_row_justifies_its_children_until_it_is_rolled_back(user):
    assert user.allows("SAVEPOINT before_it", "INSERT INTO baskets (owner, label) VALUES (1, 'new')")
    basket = user.connection.insert_id()
    assert user.allows(items(basket))
    assert not user.allows(items(basket + 1))
    assert user.allows("SAVEPOINT after_it", "ROLLBACK TO SAVEPOINT after_it", items(basket))
    assert user.allows("ROLLBACK TO SAVEPOINT before_it")
    assert not user.allows(items(basket))


@pytest.mark.parametrize(
    "insert",
    [
        "INSERT IGNORE INTO baskets (id, owner) VALUES (3, 1)",
        "INSERT INTO baskets (id, owner) VALUES (3, 1) ON DUPLICATE KEY UPDATE label = VALUES(label)",
    ],
)
def test_an_insert_that_may_have_stored_nothing_proves_nothing(user, insert):
    assert user.allows(insert)
    assert not user.allows(items(3))


def test_a_write_forgets_only_what_it_may_change(user):
    assert user.allows("SELECT * FROM users WHERE id = 1", "SELECT * FROM baskets WHERE owner = 1")
    assert user.allows("UPDATE users SET seen = seen + 1 WHERE id = 1", "UPDATE users SET is_admin = 0 WHERE id = 3")
    assert user.allows(SECRETS, "UPDATE baskets SET owner = 2 WHERE id = 2", items(1))
    assert not user.allows(items(2))
    assert user.allows("UPDATE users SET is_admin = 0 WHERE id = '1.0'")
    assert not user.allows(SECRETS)


def test_a_trigger_makes_the_trace_forget_everything(user):
    assert user.allows("SELECT * FROM users WHERE id = 1", SECRETS, "INSERT INTO demotions VALUES (1)")
    assert not user.allows(SECRETS)


def test_a_database_view_is_refused(user):
    assert not user.allows("SELECT * FROM all_secrets")


def test_a_fresh_row_replaces_an_older_one_that_it_contradicts(server, shop):
    with Client(shop.connect()) as client:
        client.begin(3)
        assert client.allows("SELECT * FROM users WHERE id = 3", SECRETS)
        server.execute(shop.database, "UPDATE users SET is_admin = 0 WHERE id = 3")
        assert client.rows("SELECT is_admin FROM users WHERE id = 3") == [(0,)]
        assert not client.allows(SECRETS)
        assert not client.allows("SELECT * FROM demotions")


def test_any_row_of_a_large_result_can_justify_a_read(user):
    user.begin(4)
    assert len(user.rows("SELECT * FROM baskets WHERE owner = 4")) == 5000
    assert user.allows(*map(items, range(1000, 6000, 11)))
    assert not user.allows(items(1))
    assert user.allows("UPDATE baskets SET owner = 2 WHERE id = 1011", items(1022))
    assert not user.allows(items(1011))
