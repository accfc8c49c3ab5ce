"""Write policies: a write passes only if some grant provably covers each row that it can touch."""

import pytest

from blockaid.config.ddl.script import read_ddl
from blockaid.config.policy.folder import load_policy
from blockaid.query.errors import SetupError
from tests.support.scenes import Refused, scene

BOARD = """
CREATE TABLE users (id INT PRIMARY KEY, name VARCHAR(20), role VARCHAR(9) NOT NULL DEFAULT 'client',
  joined DATETIME(6), touched TIMESTAMP NULL ON UPDATE CURRENT_TIMESTAMP);
CREATE TABLE members (user_id INT, space INT, PRIMARY KEY (user_id, space));
CREATE TABLE tasks (id INT PRIMARY KEY AUTO_INCREMENT, space INT NOT NULL, author_id INT NOT NULL DEFAULT 2,
  state VARCHAR(9) NOT NULL DEFAULT 'draft', title VARCHAR(20) UNIQUE, spare INT NOT NULL DEFAULT 1);
CREATE TABLE links (id INT PRIMARY KEY AUTO_INCREMENT, task_id INT NOT NULL);
CREATE TABLE tags (id INT PRIMARY KEY AUTO_INCREMENT, owner INT, label VARCHAR(20), UNIQUE (label(2)));
CREATE TABLE letters (id INT PRIMARY KEY AUTO_INCREMENT, recipient INT NOT NULL, subject VARCHAR(20));
CREATE TABLE blocks (user_id INT, blocked_id INT, PRIMARY KEY (user_id, blocked_id));
CREATE TABLE audit (id INT PRIMARY KEY AUTO_INCREMENT, what TEXT);
INSERT INTO users VALUES (1, 'Zoë', 'client', '2020-01-02 03:04:05.5', NULL), (2, 'bob', 'client', NULL, NULL),
  (3, 'cy', 'admin', NULL, NULL);
INSERT INTO members VALUES (1, 10), (2, 10), (2, 20);
INSERT INTO tasks VALUES (1, 10, 1, 'draft', 'mine', 1), (2, 10, 2, 'draft', 'his', 1),
  (3, 20, 2, 'draft', 'hidden', 1), (4, 10, 1, 'draft', 'also', 2);
INSERT INTO links VALUES (1, 1), (3, 3);
INSERT INTO tags VALUES (1, 1, 'abc');
INSERT INTO blocks VALUES (3, 1);
"""
ADMIN = "EXISTS (SELECT 1 FROM users WHERE id = _MY_UID AND role = 'admin')"
VIEWS = f"""
SELECT * FROM users WHERE id = _MY_UID;
SELECT * FROM members WHERE user_id = _MY_UID;
SELECT * FROM tags;
CREATE VIEW our_tasks AS SELECT * FROM tasks WHERE space IN (SELECT space FROM members WHERE user_id = _MY_UID);
SELECT l.* FROM links l JOIN our_tasks t ON t.id = l.task_id;
GRANT SELECT ON * EXCEPT (audit) WHERE {ADMIN};
"""
GRANTS = f"""GRANT UPDATE (name) ON users WHERE id = _MY_UID;
GRANT INSERT, UPDATE, DELETE ON tasks
  WHERE author_id = _MY_UID AND state = 'draft' AND space IN (SELECT space FROM members WHERE user_id = _MY_UID);
GRANT UPDATE (state) ON tasks WHERE author_id = _MY_UID AND state = 'draft' WITH CHECK (state = 'sent');
GRANT INSERT, DELETE ON links WHERE task_id IN (SELECT id FROM our_tasks);
GRANT ALL ON tags WHERE owner = _MY_UID;
GRANT INSERT ON audit;
GRANT ALL ON * EXCEPT (audit) WHERE {ADMIN};
"""
LETTERS = """GRANT INSERT ON letters WHERE subject LIKE 'Re:%'
  AND NOT EXISTS (SELECT 1 FROM blocks WHERE user_id = recipient AND blocked_id = _MY_UID);"""
INSERT = "INSERT INTO tasks (space, author_id) VALUES "
UPSERT = "INSERT INTO tasks (space, author_id, title) VALUES (10, 1, '%s') ON DUPLICATE KEY UPDATE "
BULK = "UPDATE tasks SET space = CASE WHEN id = 1 THEN 10 WHEN id = %d THEN %d ELSE NULL END WHERE id IN (1, 4)"
SAVE = "UPDATE users SET name = 'Zoe', role = '%s', joined = '2020-01-02 03:04:05.%s' WHERE id = 1"
# Each write that passes, and beside it the nearest one that must not.
PAIRS = [
    ("UPDATE tasks SET title = 'new' WHERE id = 1", "UPDATE tasks SET title = 'new' WHERE id = 2"),
    ("DELETE FROM tasks WHERE id IN (1, 4)", "DELETE FROM tasks WHERE id IN (1, 3)"),
    ("DELETE FROM tasks WHERE space = 10 AND author_id = 1 AND state = 'draft'", "DELETE FROM tasks WHERE space = 10"),
    ("UPDATE tasks SET state = 'sent' WHERE id = 1", "UPDATE tasks SET state = 'paid' WHERE id = 1"),
    (
        "UPDATE tasks SET state = 'sent', title = 'mine' WHERE id = 1",
        "UPDATE tasks SET state = 'sent', title = 'Mine' WHERE id = 1",
    ),
    ("UPDATE tasks SET space = space WHERE id = 1", "UPDATE tasks SET space = space + 10 WHERE id = 1"),
    ("UPDATE tasks SET state = DEFAULT WHERE id = 1", "UPDATE tasks SET author_id = DEFAULT WHERE id = 1"),
    (
        "UPDATE tasks SET spare = author_id, author_id = spare WHERE id = 4",
        "UPDATE tasks SET author_id = spare WHERE id = 4",
    ),
    (
        "UPDATE tasks SET author_id = 2, author_id = 1 WHERE id = 1",
        "UPDATE tasks SET spare = 2, author_id = spare WHERE id = 1",
    ),
    (BULK % (4, 10), BULK % (4, 20)),
    (BULK % (4, 10), BULK % (5, 10)),
    (SAVE % ("client", "5"), SAVE % ("admin", "5")),
    (SAVE % ("client", "500000"), SAVE % ("CLIENT", "5")),
    ("UPDATE users SET name = NULL WHERE id = 1", SAVE % ("client", "6")),
    (INSERT + "(10, 1), ('10', TRUE)", INSERT + "(10, 1), (20, 1)"),
    ("INSERT INTO tasks SET space = 10, author_id = 1", "INSERT INTO tasks (space) VALUES (10)"),
    (
        "INSERT IGNORE INTO tasks (space, author_id) VALUES (10, 1)",
        "INSERT IGNORE INTO tasks (space, author_id) VALUES (10, 1.4)",
    ),
    (INSERT + "(10, 1), " * 5000 + "(10, 1)", INSERT + "(10, 1), " * 5000 + "(20, 1)"),
    (INSERT + "(10, 1), " * 50 + "((10), 1)", INSERT + "(10, 1), " * 50 + "(10, 1 + 1), (10, 1)"),
    (INSERT + "(10, 1), " * 50 + "(10.0, '1')", INSERT + "(10, 1), " * 50 + "(10, DEFAULT)"),
    ("INSERT INTO links (task_id) VALUES (2)", "INSERT INTO links (task_id) VALUES (3)"),
    (
        "INSERT INTO links (task_id) SELECT id FROM tasks WHERE space = 10",
        "INSERT INTO links (task_id) SELECT spare FROM tasks WHERE space = 10",
    ),
    (
        "INSERT INTO tasks (space, author_id) SELECT space, 1 FROM tasks WHERE space = 10",
        "INSERT INTO tasks (space, author_id) SELECT space, author_id FROM tasks WHERE space = 10",
    ),
    (UPSERT % "mine" + "author_id = VALUES(author_id)", UPSERT % "his" + "author_id = VALUES(author_id)"),
    (UPSERT % "mine" + "state = 'sent'", UPSERT % "mine" + "author_id = VALUES(space)"),
    (
        "REPLACE INTO tasks (id, space, author_id) VALUES (1, 10, 1)",
        "REPLACE INTO tasks (id, space, author_id) VALUES (2, 10, 1)",
    ),
    ("INSERT INTO tags (owner, label) VALUES (1, 'xyz')", "REPLACE INTO tags (owner, label) VALUES (1, 'abc')"),
    (
        "DELETE l FROM links l JOIN tasks t ON t.id = l.task_id WHERE t.space = 10",
        "DELETE l, t FROM links l JOIN tasks t ON t.id = l.task_id WHERE t.space = 10",
    ),
    (
        "UPDATE tasks t, users u SET t.title = 'x', u.name = 'y' WHERE t.id = 1 AND u.id = 1",
        "UPDATE tasks t, users u SET t.title = 'x', u.role = 'y' WHERE t.id = 1 AND u.id = 1",
    ),
    ("INSERT INTO audit (what) VALUES (UUID())", "DELETE FROM audit WHERE id = 1"),
    ("INSERT INTO audit VALUES ()", "INSERT INTO members VALUES (1, 20)"),
]


@pytest.fixture(scope="module")
def board(server):
    with scene(server, BOARD, VIEWS, toml="cache.wait = 60", writes_sql=GRANTS) as started:
        yield started


@pytest.fixture(scope="module")
def probed(server):
    with scene(server, BOARD, VIEWS, "--probes", writes_sql=GRANTS + LETTERS) as started:
        yield started


def having_read(board, user=1):
    """A request that has read what it may, as a page does before it writes."""
    client = board.client(_MY_UID=user)
    client(f"SELECT * FROM users WHERE id = {user}", f"SELECT * FROM members WHERE user_id = {user}")
    client("SELECT * FROM tags", "SELECT * FROM tasks WHERE space = 10")
    return client


@pytest.mark.parametrize(("covered", "uncovered"), PAIRS, ids=lambda sql: sql[:40])
def test_a_write_passes_only_if_it_is_covered(board, covered, uncovered):
    assert having_read(board).refusal(covered) is None
    assert "grant" in having_read(board).refusal(uncovered)


def test_a_refusal_names_the_table_the_privilege_and_what_is_lacking_but_no_data(board):
    refusal = having_read(board).refusal("UPDATE users SET role = 'emperor' WHERE id = 1")
    assert "UPDATE on users: writes.sql:1 needs no change of role and id = _MY_UID" in refusal
    assert "emperor" not in refusal
    assert "no grant in writes.sql allows DELETE on audit" in having_read(board).refusal(
        "DELETE FROM audit WHERE id = 1"
    )


def test_a_prepared_write_is_checked_with_its_values(board):
    me = having_read(board)
    me("BEGIN")
    insert = me.prepare(INSERT + "(?, ?)")
    insert(10, 1)
    with pytest.raises(Refused):
        insert(10, 2)
    me("ROLLBACK")


def test_an_administrator_may_do_all_that_is_granted(board):
    admin = having_read(board, 3)
    assert admin.refusal("DELETE FROM links", "UPDATE tasks SET space = space + 1") is None
    assert having_read(board, 3).refusal("DELETE FROM audit WHERE id = 1")


def test_a_warm_write_needs_no_solver_and_a_batch_one_proof(board):
    for title in "abc":
        (me := having_read(board)).trying(f"UPDATE tasks SET title = '{title}' WHERE id = 1")
    assert me.count("cache_misses") == 0
    for count in (40, 900):
        rows = ", ".join(f"(10, 1, {repr(f't{n}') if n % 3 else 'NULL'})" for n in range(count))
        assert (me := having_read(board)).trying(f"INSERT INTO tasks (space, author_id, title) VALUES {rows}") == count
    assert me.count("cache_misses") == 0


@pytest.mark.parametrize(
    ("covered", "uncovered"),
    [
        ("UPDATE tasks SET title = 'new' WHERE id = 1", "UPDATE tasks SET title = 'new' WHERE id = 2"),
        ("UPDATE tasks SET space = 10 WHERE id = 1", "UPDATE tasks SET space = 20 WHERE id = 1"),
        ("DELETE FROM links WHERE task_id = 1", "DELETE FROM links WHERE task_id IN (1, 3)"),
        (INSERT + "(10, 1)", INSERT + "(20, 1)"),
        *(
            [f"INSERT INTO letters (recipient, subject) VALUES (2, 'Re: a'), ({last})" for last in ("1, 're:'", bad)]
            for bad in ("3, 'Re: a'", "2, 'Hello'")
        ),
    ],
)
def test_a_probe_supplies_what_the_request_has_not_read(probed, covered, uncovered):
    assert probed.client(_MY_UID=1).refusal(covered) is None
    assert probed.client(_MY_UID=1).refusal(uncovered)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("GRANT SELECT ON tasks", "SELECT belongs in policies.sql"),
        ("GRANT DROP ON tasks", "DROP is no privilege"),
        ("GRANT INSERT ON task", "unknown table task; did you mean tasks"),
        ("GRANT UPDATE (titel) ON tasks", "tasks has no column titel; did you mean title"),
        ("GRANT INSERT (title) ON tasks", "only UPDATE takes a list of columns"),
        ("GRANT ALL ON tasks TO bob", "has no TO"),
        ("GRANT DELETE ON tasks WITH CHECK (id = 1)", "DELETE makes none"),
        ("GRANT ALL ON * WHERE id = _MY_UID", "can mention no row"),
        ("GRANT ALL ON tasks WHERE owner = 1", "unknown column owner"),
        ("GRANT ALL ON tasks WHERE id = 1\nGRANT ALL ON links", "is a semicolon missing"),
        ("SELECT * FROM tasks", "expected GRANT privileges ON table"),
        (LETTERS, "turn probes on"),
    ],
)
def test_a_mistake_has_its_file_line_and_cause(tmp_path, text, cause):
    files = {"schema.sql": BOARD, "policies.sql": VIEWS, "const-decls.txt": "_MY_UID:int", "writes.sql": f"\n{text};"}
    for name, content in files.items():
        (tmp_path / name).write_text(content, encoding="utf-8")
    with pytest.raises(SetupError, match=f"writes.sql:2: .*{cause}"):
        load_policy(tmp_path, read_ddl(tmp_path / "schema.sql"))


def test_without_the_file_writes_pass_and_the_start_up_line_says_so(server):
    with scene(server, BOARD, "SELECT * FROM tasks") as world:
        assert world.client().refusal("UPDATE tasks SET title = 'new' WHERE id = 2") is None
        world.await_output("writes are not authorised")


def test_a_grant_with_many_alternatives_covers_a_move_from_one_to_another(server):
    ways = " OR ".join(
        f"space IN (SELECT space FROM members WHERE user_id = _MY_UID AND space = {n})" for n in range(10, 22)
    )
    with scene(server, BOARD, VIEWS, "--probes", writes_sql=f"GRANT UPDATE (space) ON tasks WHERE {ways}") as world:
        assert world.client(_MY_UID=2).refusal("UPDATE tasks SET space = 20 WHERE id = 1") is None
        assert world.client(_MY_UID=1).refusal("UPDATE tasks SET space = 20 WHERE id = 1")
        assert world.client(_MY_UID=1).refusal("UPDATE tasks SET space = 10 WHERE id = 3")
        assert world.client(_MY_UID=2).refusal("UPDATE tasks SET title = 'x' WHERE id = 1")


CORNERS = """
CREATE TABLE notes (id INT PRIMARY KEY AUTO_INCREMENT, owner INT, `é` INT DEFAULT 0, a INT DEFAULT 99, b INT DEFAULT 1,
  live INT DEFAULT 0, price INT DEFAULT 0);
CREATE TABLE seen (user_id INT, space INT, times INT, PRIMARY KEY (user_id, space));
CREATE TABLE tiny (id TINYINT PRIMARY KEY AUTO_INCREMENT, owner INT);
CREATE TABLE likes (id INT PRIMARY KEY AUTO_INCREMENT, user_id INT, post INT, UNIQUE (user_id, post));
CREATE TABLE prefs (id INT PRIMARY KEY AUTO_INCREMENT, user_id INT, k INT, n INT, at DATETIME, UNIQUE (user_id, k));
CREATE TABLE places (id INT PRIMARY KEY, name VARCHAR(9), lat DOUBLE, opens TIME(6), fee DECIMAL(19, 4));
CREATE TABLE orders (id INT PRIMARY KEY, state INT, memo INT);
CREATE TABLE rules (state INT PRIMARY KEY, days TEXT, word VARCHAR(9) COLLATE utf8mb4_bin);
CREATE TABLE events (id INT PRIMARY KEY AUTO_INCREMENT, day DATE, tag VARCHAR(9) COLLATE utf8mb4_general_ci,
  seen INT DEFAULT 0, rank_of ENUM('low', 'high'));
INSERT INTO notes (id, owner) VALUES (1, 1), (2, 2);
INSERT INTO seen VALUES (2, 1, 0), (2, 2, 0);
INSERT INTO tiny VALUES (127, 2);
INSERT INTO prefs VALUES (1, 1, 1, 1, NULL), (2, 2, 1, 1, NULL);
INSERT INTO places VALUES (1, 'a', -1.5, '10:00:00', 12.5);
INSERT INTO orders VALUES (1, 1, 0);
INSERT INTO rules VALUES (2, '2030-12-25', 'ok');
"""
CORNER_VIEWS = """
SELECT * FROM notes WHERE owner = _MY_UID; SELECT * FROM prefs WHERE user_id = _MY_UID;
SELECT * FROM places; SELECT * FROM orders;
"""
CORNER_GRANTS = """
GRANT ALL ON notes WHERE owner = _MY_UID AND `é` = 0
  WITH CHECK (owner = _MY_UID AND `é` = 0 AND b < 10 AND (live = 0 OR price = 0));
GRANT UPDATE (times) ON seen;
GRANT ALL ON tiny WHERE owner = _MY_UID;
GRANT INSERT ON likes WHERE user_id = _MY_UID;
GRANT ALL ON prefs WHERE user_id = _MY_UID;
GRANT UPDATE (name) ON places;
GRANT ALL ON rules;
GRANT UPDATE ON orders WHERE NOT EXISTS (SELECT 1 FROM rules WHERE rules.state = orders.state) WITH CHECK (TRUE);
GRANT INSERT ON events WHERE seen = 0 AND NOT EXISTS (SELECT 1 FROM rules WHERE FIND_IN_SET(day, days));
GRANT INSERT ON events WHERE seen = 1 AND tag IN (SELECT word FROM rules);
GRANT INSERT ON events WHERE seen = 2 AND NOT EXISTS (SELECT 1 FROM rules WHERE rank_of >= state);
GRANT INSERT ON events WHERE seen = 3 AND (SELECT COUNT(*) FROM rules WHERE tag LIKE 'N%') > 0;
"""
TOUCH = """INSERT INTO prefs (id, user_id, k, n) VALUES (NULL, %d, 1, 5) ON DUPLICATE KEY UPDATE
  at = (CASE WHEN (n <=> VALUES(n)) THEN prefs.at ELSE CURRENT_TIMESTAMP END), n = VALUES(n)"""
DELETE_ALL = """DELETE FROM prefs WHERE prefs.id IN (SELECT id FROM
  (SELECT DISTINCT prefs.id FROM prefs WHERE prefs.user_id = %d ORDER BY id LIMIT 1) AS __active_record_temp)"""
PLACE = "UPDATE places SET name = 'b', lat = %s, opens = '%s', fee = '%s' WHERE id = 1"
EVENT = "INSERT INTO events (seen, tag) VALUES (1, '%s')"


@pytest.fixture(scope="module")
def corners(server):
    with scene(server, CORNERS, CORNER_VIEWS, "--probes", writes_sql=CORNER_GRANTS) as started:
        yield started


@pytest.mark.parametrize(
    ("covered", "uncovered"),
    [
        ("REPLACE INTO notes (id, owner) VALUES (1, 1)", "REPLACE INTO notes (_rowid, owner) VALUES (2, 1)"),
        ("INSERT INTO notes (owner, `é`) VALUES (1, 0)", "INSERT INTO notes (owner, `É`) VALUES (1, 7)"),
        (
            "UPDATE notes SET a = 1, b = a WHERE id = 1",
            "UPDATE notes SET a = 1, b = a WHERE id = 1 AND id IN (SELECT id FROM notes WHERE owner = 1)",
        ),
        (
            "UPDATE notes SET live = 1 WHERE id = 1",
            "UPDATE notes x JOIN notes y ON x.id = y.id SET x.live = 1, y.price = 5 WHERE x.id = 1",
        ),
        (
            "UPDATE seen SET times = 1 WHERE user_id = 2 AND space = 1",
            "UPDATE seen SET times = 1 WHERE user_id = 2 AND space = space",
        ),
        (
            "INSERT INTO rules (state) VALUES (2) ON DUPLICATE KEY UPDATE days = ''",
            "INSERT INTO tiny (owner) VALUES (1) ON DUPLICATE KEY UPDATE owner = 1",
        ),
        (
            "INSERT INTO likes (user_id, post) VALUES (1, 5) ON DUPLICATE KEY UPDATE user_id = user_id",
            "INSERT INTO likes (user_id, post) VALUES (1, 5) ON DUPLICATE KEY UPDATE post = user_id",
        ),
        ("UPDATE IGNORE notes SET b = 9 WHERE id = 1", "UPDATE IGNORE notes SET b = 99999999999 WHERE id = 1"),
        ("DELETE IGNORE FROM notes WHERE id = 1", "DELETE IGNORE FROM notes WHERE id = 2"),
        (TOUCH % 1, TOUCH % 2),
        (DELETE_ALL % 1, DELETE_ALL % 2),
        (PLACE % ("-1.5e0", "10:00:00", "12.5"), PLACE % ("1.5e0", "10:00:00", "12.5")),
        (PLACE % ("-1.50", "10:00:00.0", "12.50"), PLACE % ("-1.5", "10:00:00.1", "12.5")),
        ("INSERT INTO events (day) VALUES ('2030-12-24')", "INSERT INTO events (day) VALUES ('2030-12-25')"),
        ("INSERT INTO events (seen) VALUES (0)", "INSERT INTO events (seen) VALUES (3)"),
        (
            "INSERT INTO events (day) VALUES (NULL), ('2030-12-24')",
            "INSERT INTO events (day) VALUES (NULL), ('2030-12-25')",
        ),
        ("INSERT INTO events (seen, tag) VALUES (3, 'None')", "INSERT INTO events (seen, tag) VALUES (3, NULL)"),
        (EVENT % "ok", EVENT % "OK"),
        (
            "INSERT INTO events (seen, day) VALUES (FALSE, '2030-01-01')",
            "INSERT INTO events (seen, rank_of) VALUES (2, 'high')",
        ),
    ],
    ids=lambda sql: sql[:40],
)
def test_a_write_is_judged_by_what_the_server_will_store(corners, covered, uncovered):
    reads = "SELECT * FROM notes WHERE owner = 1", "SELECT * FROM places"
    assert corners.client(_MY_UID=1).refusal(*reads, covered) is None
    assert corners.client(_MY_UID=1).refusal(*reads, uncovered)


def test_a_requests_own_update_ends_what_it_knew_of_the_column(corners, server):
    freeze, annotate = "UPDATE orders SET state = 2 WHERE id = 1", "UPDATE orders SET memo = 1 WHERE id = 1"
    assert corners.client().refusal(annotate, freeze) is None
    assert corners.client().refusal(freeze, annotate)
    send = "UPDATE tasks SET state = 'sent' WHERE id = 1"
    views = "SELECT * FROM tasks"
    grants = "GRANT UPDATE (title) ON tasks; GRANT UPDATE (state) ON tasks WITH CHECK (state = 'sent')"
    with scene(server, BOARD, views, writes_sql=grants) as world:
        recall = "UPDATE tasks SET title = 'x', state = 'draft' WHERE id = 1"
        assert world.client().refusal(views, recall) is None
        assert world.client().refusal(views, send, recall)


def test_a_grant_may_list_tables(server):
    views, grants = (f"GRANT {privilege} ON tags, `links` WHERE {ADMIN};" for privilege in ("SELECT", "DELETE"))
    with scene(server, BOARD, views, "--probes", writes_sql=grants) as listed:
        admin, other = listed.client(_MY_UID=3), listed.client(_MY_UID=1)
        for statement in ("SELECT * FROM {}", "DELETE FROM {}"):
            for table in ("tags", "links"):
                assert admin.refusal(statement.format(table)) is None
                assert other.refusal(statement.format(table))
            assert admin.refusal(statement.format("tasks"))
