"""Each construct beyond plain SELECT, beside a twin whose result depends on hidden data."""

import pymysql
import pytest
from pymysql.constants import CLIENT

from tests.proxy.lifecycle.rig import until
from tests.support.scenes import scene

RELATIONS = range(8)
SCHEMA = f"""
CREATE TABLE notes (id INT PRIMARY KEY AUTO_INCREMENT, owner INT NOT NULL, n INT, title VARCHAR(50), tags JSON,
  place POINT, secret VARCHAR(20), {", ".join(f"f{n} INT" for n in RELATIONS)},
  UNIQUE (owner, title), KEY by_secret (secret), KEY by_owner (owner));
INSERT INTO notes (id, owner, n, title, tags, secret) VALUES (1, 1, 4, 'a', '[1, 2]', 'x'), (2, 1, 5, 'b', '[]', 'y'),
  (3, 2, 6, 'c', '[3]', 'z');
CREATE TABLE topics (id INT PRIMARY KEY, parent INT, title VARCHAR(80), FULLTEXT (title), KEY by_parent (parent));
INSERT INTO topics VALUES (1, NULL, 'garden tools'), (2, 1, 'garden shears'), (3, 2, 'kitchen');
CREATE TABLE mails (id INT PRIMARY KEY, owner INT, body TEXT, FULLTEXT (body));
INSERT INTO mails VALUES (1, 1, 'merger talks'), (2, 2, 'lunch'), (3, 2, 'dinner');
CREATE TABLE offers (id INT PRIMARY KEY, ends DATETIME(6), body TEXT);
INSERT INTO offers VALUES (1, '2099-01-01', 'open'), (2, '2001-01-01', 'over');
CREATE TABLE visits (id INT, year INT, PRIMARY KEY (id, year)) PARTITION BY HASH (year) PARTITIONS 2;
CREATE TABLE events (id INT PRIMARY KEY, secret INT) PARTITION BY HASH (id) PARTITIONS 2;
CREATE TABLE logs (line INT, secret INT) PARTITION BY HASH (secret) PARTITIONS 2;
INSERT INTO events VALUES (1, 1), (2, 2);
CREATE TABLE people (id INT PRIMARY KEY, handle VARCHAR(9) UNIQUE, city VARCHAR(9));
INSERT INTO people VALUES (1, 'ann', 'Oslo'), (2, NULL, 'Oslo'), (3, NULL, 'Oslo');
{"".join(f"CREATE TABLE t{n} (id INT PRIMARY KEY, name VARCHAR(20));{chr(10)}" for n in RELATIONS)}
CREATE VIEW titles AS SELECT id, owner, title FROM notes;
CREATE VIEW secrets (title) AS SELECT secret FROM notes;
CREATE VIEW first_titles AS SELECT title FROM titles WHERE owner IN (1) AND title <> 'é' ORDER BY id LIMIT 1;
CREATE VIEW x_titles AS SELECT id, owner, title FROM notes WHERE secret = 'x';
CREATE VIEW leaves AS SELECT t.id, COUNT(*) AS n FROM topics t LEFT JOIN topics up ON up.id = t.parent
  WHERE NOT EXISTS (SELECT 1 FROM topics down WHERE down.parent = t.id) GROUP BY t.id;
"""
VIEWS = f"""
SELECT id, owner, n, title, tags, place, {", ".join(f"f{n}" for n in RELATIONS)} FROM notes WHERE owner = _MY_UID;
SELECT * FROM topics; SELECT * FROM mails WHERE owner = _MY_UID; SELECT id, body FROM offers WHERE ends > _NOW;
SELECT id FROM visits; SELECT id FROM events; SELECT line FROM logs; SELECT handle, city FROM people;
{"".join(f"SELECT * FROM t{n};" for n in RELATIONS)}
"""
JOINS = " ".join(f"LEFT JOIN t{n} ON notes.f{n} = t{n}.id" for n in RELATIONS)
MINE = "FROM notes WHERE owner = 1"
BOOLEAN = "MATCH (body) AGAINST ('{}' IN BOOLEAN MODE)"
MY_MAILS = "SELECT id FROM mails WHERE owner = 1 AND "
TAGS = "JSON_TABLE({}, '$[*]' COLUMNS (at FOR ORDINALITY, NESTED PATH '$' COLUMNS (tag DECIMAL(4, 1) PATH '$'))) j"
WALK = "WITH RECURSIVE r AS (SELECT id FROM topics WHERE id = 1 UNION ALL SELECT {}) SELECT id FROM r"
CATALOGUE = "(SELECT * FROM information_schema.tables WHERE table_schema = database()) t"


def search(*tests):
    return " AND ".join("(" + " OR ".join(test.format(word) for test in tests) + ")" for word in ("a", "", "A"))


NAMES = [f"t{n}.name LIKE '%{{}}%'" for n in RELATIONS]
EXISTS = [f"EXISTS (SELECT 1 FROM t{n} WHERE t{n}.id = notes.f{n} AND name LIKE '{{}}')" for n in RELATIONS]
RANGES = " OR ".join(f"(n > {n} AND n < {n + 2})" for n in range(400))
EXCEPTIONS = " AND ".join(f"n <> {n}" for n in range(5, 400))
OWNED = " OR ".join(f"owner = 1 AND n > {n}" for n in range(34))
UNION = " UNION ALL ".join([f"SELECT n {MINE}"] * 600)
TWINS = {
    "search over joins": (
        f"SELECT title FROM notes {JOINS} WHERE owner = 1 AND {search('title LIKE 0', *NAMES)}",
        f"SELECT title FROM notes {JOINS} WHERE owner = 1 AND {search('secret LIKE 0', *NAMES)}",
        f"SELECT title FROM notes {JOINS} WHERE {search('title LIKE 0', *NAMES)}",
    ),
    "search by subqueries": (
        f"SELECT title {MINE} AND {search('title LIKE 0', *EXISTS)}",
        f"SELECT title {MINE} AND {search('EXISTS (SELECT 1 FROM t0 WHERE name = notes.secret)', *EXISTS)}",
        f"SELECT title {MINE} AND {search('EXISTS (SELECT 1 FROM mails WHERE mails.id = n)', *EXISTS)}",
        f"SELECT title {MINE} AND {search('NOT EXISTS (SELECT 1 FROM mails WHERE mails.id = n)', *EXISTS)}",
    ),
    "many alternatives": (f"SELECT id {MINE} AND ({RANGES})", f"SELECT id {MINE} AND ({RANGES} OR secret = 'x')"),
    "many exceptions": (f"SELECT id {MINE} AND {EXCEPTIONS}", f"SELECT id {MINE} AND {EXCEPTIONS} AND secret <> 'x'"),
    "many branches": (UNION, f"{UNION} UNION ALL SELECT n FROM notes"),
    "an aggregate of two queries' columns": (
        f"SELECT (SELECT SUM(t.id * notes.n) FROM topics t) {MINE}",
        f"SELECT (SELECT SUM(t.id * notes.secret) FROM topics t) {MINE}",
        "SELECT (SELECT COUNT(people.city) FROM t0) FROM people LIMIT 1",
        "SELECT (SELECT COUNT(CONCAT(p.city, (SELECT t0.id FROM t0))) FROM t0) FROM people p LIMIT 1",
    ),
    "many alternatives that matter": (
        f"SELECT n FROM notes WHERE {OWNED}",
        f"SELECT n FROM notes WHERE {OWNED} OR n = 6",
    ),
    "remainder": (f"SELECT n % 2, n MOD 3 {MINE}", f"SELECT secret % 2 {MINE}"),
    "quoted collation": (
        f"SELECT title COLLATE 'utf8mb4_bin' {MINE} ORDER BY title COLLATE `utf8mb4_bin`",
        f"SELECT id {MINE} ORDER BY secret COLLATE `utf8mb4_bin`",
    ),
    "order of a union": (
        f"(SELECT n {MINE}) UNION (SELECT id FROM topics) ORDER BY n IS NULL, -n",
        f"(SELECT n AS secret {MINE}) ORDER BY CONCAT(secret) LIMIT 1",
        f"(SELECT n {MINE}) UNION (SELECT 1) ORDER BY n + (SELECT MAX(n) FROM notes)",
        f"SELECT (SELECT 1 AS a UNION SELECT 2 ORDER BY a = secret LIMIT 1) {MINE}",
    ),
    "boolean search": (
        f"{MY_MAILS} {BOOLEAN.format('+merger')} AND {BOOLEAN.format('talk*')} > 0"
        f" AND CASE WHEN {BOOLEAN.format('-lunch talks')} THEN 1 END = 1",
        f"SELECT id FROM mails WHERE {BOOLEAN.format('lunch')}",
        f"{MY_MAILS} {BOOLEAN.format('merger')} > 0.2",
        f"{MY_MAILS} CASE 0.2 WHEN {BOOLEAN.format('merger')} THEN 1 END = 1",
        f"{MY_MAILS} {BOOLEAN.format('<merger')}",
        f"{MY_MAILS} {BOOLEAN.format('talks ~merger')}",
        f"{MY_MAILS} MATCH (body) AGAINST (x'3c6d6572676572' IN BOOLEAN MODE)",
    ),
    "scores": (
        "SELECT id, MATCH (title) AGAINST ('shears' IN NATURAL LANGUAGE MODE) FROM topics"
        " WHERE MATCH (topics.title) AGAINST ('garden' WITH QUERY EXPANSION)",
        f"{MY_MAILS} MATCH (body) AGAINST ('lunch' WITH QUERY EXPANSION)",
        f"SELECT id FROM mails WHERE owner = 1 ORDER BY {BOOLEAN.format('merger')}",
    ),
    "recursion": (
        WALK.format("t.id FROM topics t JOIN r ON t.parent = r.id"),
        WALK.format("x.n FROM notes x JOIN r ON x.id = r.id"),
    ),
    "JSON_TABLE": (
        f"SELECT n, j.* FROM notes, {TAGS.format('notes.tags')} WHERE owner = 1 AND tag > 1",
        f"SELECT tag FROM notes, {TAGS.format('notes.tags')}",
        f"SELECT 1 FROM notes, {TAGS.format('JSON_ARRAY(secret)')} WHERE owner = 1",
        f"SELECT 1 FROM {TAGS.format('(SELECT tags FROM notes WHERE id = 3)')}",
    ),
    "optional JSON_TABLE": (
        f"SELECT n, at FROM notes LEFT JOIN {TAGS.format('tags')} ON TRUE WHERE owner = 1",
        f"SELECT n FROM notes LEFT JOIN {TAGS.format('JSON_ARRAY(secret)')} ON TRUE WHERE owner = 1",
    ),
    "JSON_TABLE in a subquery": (
        f"SELECT id FROM topics WHERE 2 IN (SELECT tag FROM {TAGS.format('JSON_ARRAY(topics.parent)')})",
        f"SELECT n {MINE} AND 2 IN (SELECT tag FROM {TAGS.format('notes.tags')})",
        f"SELECT n {MINE} AND EXISTS (SELECT 1 FROM {TAGS.format('JSON_ARRAY(secret)')} WHERE tag)",
    ),
    "LATERAL on mysql": (
        "SELECT n, m.* FROM notes, LATERAL (SELECT COUNT(*) AS c FROM mails WHERE owner = notes.owner) m"
        " LEFT JOIN LATERAL (SELECT id FROM topics WHERE id > m.c LIMIT 5) t (a) ON TRUE WHERE owner = 1",
        "SELECT n, m.* FROM notes, LATERAL (SELECT COUNT(*) FROM mails WHERE owner = notes.n) m WHERE owner = 1",
        "SELECT n FROM notes LEFT JOIN LATERAL (SELECT 1 FROM mails) m ON TRUE WHERE owner = 1",
        "SELECT s FROM notes, LATERAL (SELECT secret AS s) m WHERE owner = 1",
    ),
    "index hints": (
        "SELECT a.n FROM notes AS a FORCE INDEX (by_owner, PRIMARY) STRAIGHT_JOIN notes b IGNORE KEY (`by_secret`)"
        " ON b.id = a.id WHERE a.owner = 1",
        "SELECT id FROM notes a USE INDEX FOR ORDER BY (BY_SECRET) WHERE owner = 1 LIMIT 1",
        "SELECT id FROM notes FORCE INDEX (by_sec) WHERE owner = 1 LIMIT 1",
        "SELECT id FROM notes IGNORE INDEX (by_owner) WHERE owner = 1 LIMIT 1",
        "DELETE FROM notes USING notes FORCE INDEX (by_secret) WHERE owner = 1",
    ),
    "index hints in executable comments": (
        "SELECT a.n FROM notes a /*! USE INDEX (PRIMARY, `by_owner`) */ JOIN notes b/*!ignore key(by_secret)*/"
        "ON b.id = a.id WHERE a.owner = 1",
        *(
            f"SELECT id FROM notes {comment} WHERE owner = 1 LIMIT 1"
            for comment in (
                "/*! FORCE INDEX (by_secret) */",
                "/*! IGNORE INDEX (by_owner) */",
                "/*!999999 IGNORE INDEX (by_secret) */",
                "/*M! IGNORE INDEX (by_secret) */",
                "/*! USE INDEX (by_owner) WHERE secret = 'x' UNION SELECT id FROM notes */",
                "/*! USE INDEX (`*/`) */",
            )
        ),
    ),
    "optimizer hints": (
        f"SELECT /*+ INDEX(`notes` by_owner) NO_BNL() MAX_EXECUTION_TIME(900) */ SQL_BIG_RESULT n {MINE}",
        f"SELECT /*+ INDEX(@top notes by_secret) QB_NAME(top) */ id {MINE} LIMIT 1",
        f"SELECT /*+ INDEX(notes) */ id {MINE} LIMIT 1",
        "SELECT /*+ ORDER_INDEX(notes@`select#2` by_secret) */ id FROM titles WHERE owner = 1 LIMIT 1",
        f"SELECT /*+ SET_VAR(sql_mode = 'ANSI') */ id {MINE}",
    ),
    "partitions": (
        "SELECT id FROM events PARTITION (p0) e",
        "SELECT DISTINCT id FROM visits PARTITION (p0)",
        "SELECT DISTINCT line FROM logs PARTITION (p0)",
        "WITH w AS (SELECT line FROM logs) SELECT DISTINCT line FROM w PARTITION (p0)",
        "SELECT title FROM titles PARTITION (p0) WHERE owner = 1",
    ),
    "database views": (
        "SELECT title FROM titles WHERE owner = 1 UNION ALL SELECT * FROM first_titles UNION ALL SELECT n FROM leaves",
        "SELECT title FROM titles",
        "SELECT title FROM secrets",
        "SELECT title FROM x_titles WHERE owner = 1",
        "UPDATE titles SET title = 'd' WHERE id = 1",
        "INSERT INTO titles (owner) VALUES (1)",
    ),
    "spatial functions": (
        f"SELECT ST_AsText(place), ST_Distance(place, POINT(1, 2)) {MINE}",
        "SELECT 1 FROM notes WHERE ST_X(place) > 1",
    ),
    "catalogue": (
        f"SELECT t.table_name FROM {CATALOGUE}",
        f"SELECT table_rows FROM {CATALOGUE}",
        f"SELECT * FROM {CATALOGUE}",
        f"SELECT 1 FROM {CATALOGUE.replace('table_schema', 'table_rows')}",
    ),
    "the clock": (
        "SELECT body FROM offers WHERE ends > NOW(6) AND current_timestamp(6) < ends",
        "SELECT body FROM offers WHERE ends > NOW() - INTERVAL 50 YEAR",
        "SELECT body FROM offers WHERE ends < NOW()",
        "SELECT body FROM offers WHERE ends > NOW() AND ends < NOW(6)",
        # This passes no row today, but the server runs it later than the proxy checks it.
        "SELECT body FROM offers WHERE ends < NOW() AND ends > '2098-01-01'",
    ),
    "unique keys": (
        "SELECT city FROM people WHERE handle LIKE 'a%' OR handle = 'bob'",
        "SELECT city FROM people WHERE handle LIKE 'a%' OR city = 'Oslo'",
    ),
}


@pytest.fixture(scope="module")
def site(server):
    with scene(server, SCHEMA, VIEWS) as made:
        yield made


@pytest.fixture
def me(site):
    return site.client(_MY_UID=1)


@pytest.mark.parametrize("construct", TWINS)
def test_it_is_allowed_and_its_twins_are_not(site, me, construct):
    allowed, *hidden = TWINS[construct]
    if construct.partition(" on ")[2] in ("", site.server.flavour):
        site.assert_same(me, allowed)
    for sql in hidden:
        assert "internal error" not in (me.refusal(sql) or "internal error"), sql


def test_explain_needs_whole_tables(site, me):
    site.assert_same(me, "EXPLAIN FORMAT=TRADITIONAL SELECT id FROM t0 WHERE id = 1", "DESC SELECT 1")
    for sql in (f"SELECT id {MINE}", "SELECT id FROM events WHERE FALSE", "SELECT (SELECT 1 FROM titles) FROM t0"):
        assert me.refusal(f"EXPLAIN {sql}")
    assert "EXPLAIN of a write" in me.refusal("ANALYZE DELETE FROM t0")


def test_found_rows_is_of_the_last_checked_count(site, me):
    count, found = f"SELECT SQL_CALC_FOUND_ROWS n {MINE} LIMIT 1", "SELECT FOUND_ROWS() AS total"
    assert me(count, found) == me(count, "SET NAMES utf8mb4", found) == [(2,)]
    assert me.refusal(count, "SET @TRACE = NULL, @_MY_UID = 1", found)
    assert me.refusal(count, "UPDATE notes SET n = 1 WHERE id = 3", found)
    assert me.refusal(count, "SELECT FOUND_ROWS(), 1")
    with pytest.raises(pymysql.OperationalError, match="more than 1 row"):
        me("SELECT SQL_CALC_FOUND_ROWS (SELECT id FROM topics)")
    assert me.refusal(found)
    assert me("SELECT city FROM people LIMIT 1")
    assert me.refusal("SELECT SQL_CALC_FOUND_ROWS city FROM people LIMIT 1")


def test_a_redefined_view_is_read_anew(site, me):
    site.direct("CREATE VIEW changing AS SELECT owner, title FROM notes")
    sql = "SELECT title FROM changing WHERE owner = 1"
    until(lambda: me.refusal(sql) is None)
    site.direct("ALTER VIEW changing AS SELECT owner, CAST(secret AS CHAR(50)) AS title FROM notes")
    until(lambda: me.refusal(sql))


def test_the_clock_of_another_time_zone_is_not_now(me):
    assert me.refusal("SET time_zone = '-08:00'", "SELECT body FROM offers WHERE ends > NOW()")


def test_an_isolation_level_and_begin_in_one_query(site):
    with site.proxy.connect(client_flag=CLIENT.MULTI_STATEMENTS) as connection, connection.cursor() as cursor:
        cursor.execute("SET TRANSACTION ISOLATION LEVEL READ COMMITTED, READ ONLY; BEGIN")
        assert (cursor.nextset(), cursor.nextset(), connection.server_status & 1) == (True, None, 1)
        for sql, error in (
            ("DELETE FROM t0", "READ ONLY transaction"),
            ("SET TRANSACTION READ WRITE; BEGIN", "transaction is in progress"),
            ("SET TRANSACTION READ WRITE; BEGIN; SELECT * FROM notes", "several statements"),
        ):
            with pytest.raises(pymysql.Error, match=error):
                cursor.execute(sql)


MARIADB_SCHEMA = """
CREATE TABLE notes (id INT PRIMARY KEY AUTO_INCREMENT, owner INT, title VARCHAR(9), n INT, UNIQUE (owner, title));
INSERT INTO notes VALUES (1, 1, 'a', 1), (2, 2, 'a', 1);
CREATE TABLE teams (id UUID PRIMARY KEY, owner INT NOT NULL);
CREATE TABLE plans (id INT PRIMARY KEY, team UUID NOT NULL);
INSERT INTO teams VALUES ('6ccd780c-baba-4026-9564-5b8c656024db', 1), ('1ccd780c-baba-4026-9564-5b8c656024db', 2);
INSERT INTO plans SELECT owner, id FROM teams;
CREATE TABLE prices (id INT PRIMARY KEY, price INT) WITH SYSTEM VERSIONING
  PARTITION BY SYSTEM_TIME (PARTITION past HISTORY, PARTITION present CURRENT);
"""
MARIADB_VIEWS = """SELECT * FROM notes WHERE owner = _MY_UID; SELECT * FROM teams WHERE owner = _MY_UID;
SELECT p.* FROM plans p JOIN teams t ON t.id = p.team WHERE t.owner = _MY_UID;
SELECT * FROM plans WHERE team = _TEAM; SELECT * FROM prices;"""


@pytest.fixture(scope="module")
def mariadb(server):
    if server.flavour != "mariadb":
        pytest.skip("MySQL has no RETURNING, UUID type or system versioning")
    with scene(server, MARIADB_SCHEMA, MARIADB_VIEWS, parameters="_MY_UID:int\n_TEAM:string") as made:
        yield made


def test_an_upsert_returns_its_id_or_what_is_visible_of_the_row_that_it_meets(mariadb):
    me = mariadb.client(_MY_UID=1)
    upsert = (
        "INSERT INTO notes (owner, title) VALUES (1, 'new'), ({}, 'a') ON DUPLICATE KEY UPDATE title = VALUE(title)"
    )
    assert me.trying(upsert.format(1) + " RETURNING n") == [(None,), (1,)]
    assert me.trying(upsert.format(2) + " RETURNING id")[1] == (2,)
    assert me.refusal(upsert.format(2) + " RETURNING n")
    assert me.refusal("INSERT INTO notes (id, owner) VALUES (2, 1) ON DUPLICATE KEY UPDATE id = id RETURNING n")


def test_a_uuid_is_a_key_in_each_plain_spelling(mariadb):
    me, plans, mine = (
        mariadb.client(_MY_UID=1),
        "SELECT * FROM plans WHERE team = '{}'",
        "6ccd780c-baba-4026-9564-5b8c656024db",
    )
    assert me.refusal(plans.format(mine))
    me("SELECT * FROM teams WHERE owner = 1")
    mariadb.assert_same(me, plans.format(mine), plans.format(mine.upper().replace("-", "")))
    mariadb.assert_same(mariadb.client(_TEAM=mine.upper()), plans.format(mine))
    assert me.refusal(plans.format("1" + mine[1:]))
    assert me.refusal(f"SELECT * FROM plans WHERE team <= '{mine}'")


def test_no_partition_shows_history(mariadb):
    assert "history" in mariadb.client().refusal("SELECT * FROM prices PARTITION (past)")
