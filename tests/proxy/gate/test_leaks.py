"""Each kind of statement that let hidden data through, beside its harmless relatives."""

from datetime import UTC, datetime

import pytest

from blockaid.query.logic.readings import Reading, literal_reader
from blockaid.query.logic.values import UNKNOWN, text_domain
from blockaid.query.text.lexer import Kind, Mode
from harness.processes import StartError
from tests.support.scenes import Client, Refused, scene

SCHEMA = """
CREATE TABLE users (id INT PRIMARY KEY, name VARCHAR(20), salary INT, hash VARCHAR(40), score INT DEFAULT (salary),
  level INT DEFAULT 3, logins INT);
CREATE TABLE rooms (id INT PRIMARY KEY);
CREATE TABLE staff (id INT PRIMARY KEY, org INT UNSIGNED, pay DECIMAL(5, 1), hired DATETIME, KEY (org, pay),
  KEY (hired));
CREATE TABLE posts (id INT PRIMARY KEY, hidden CHAR(1) COLLATE utf8mb4_bin NOT NULL, state ENUM('a', 'b'),
  body TEXT, tag VARCHAR(9) CHARACTER SET latin1, KEY (hidden));
CREATE TABLE docs (id INT PRIMARY KEY, org INT NOT NULL, token VARCHAR(40) UNIQUE, body VARCHAR(40));
CREATE TABLE files (id INT PRIMARY KEY, path VARCHAR(40), made DATE, kind ENUM('x', 'y'));
CREATE TABLE kinds (id INT PRIMARY KEY, kind ENUM('y', 'x'));
CREATE TABLE cards (id INT PRIMARY KEY, number VARCHAR(40), uses INT, prefix INT AS (number + 0) VIRTUAL);
INSERT INTO users (id, name, salary, hash) VALUES (1, 'ann', 7, 'c0ffee'), (2, 'bob', 3, 'badc0de');
INSERT INTO docs VALUES (1, 9, 'secret', 'plan'), (2, 2, 'mine', 'my doc'), (3, 8, '', 'plan');
"""
VIEWS = r"""
SELECT id, name, score, level FROM users; SELECT * FROM rooms; SELECT * FROM kinds; SELECT id, prefix FROM cards;
SELECT * FROM staff WHERE org = _MY_UID; SELECT * FROM staff WHERE hired <= '2001-01-01 00:00:01';
SELECT * FROM staff WHERE hired > '2030-01-01 00:00:09';
SELECT * FROM posts WHERE hidden <> 'Y'; SELECT * FROM posts WHERE state <> 'b'; SELECT * FROM posts WHERE tag <> 'b';
SELECT * FROM docs WHERE org = _MY_UID; SELECT * FROM docs WHERE token = _TOKEN;
SELECT id, token FROM docs WHERE token = '';
SELECT * FROM files WHERE path LIKE 'pub\_%'; SELECT * FROM files WHERE kind = 1;
SELECT * FROM files WHERE MONTHNAME(made) = 'August';
"""
HIDDEN = [
    # Names
    "SELECT (SELECT {db}.users.hash FROM (SELECT 1 AS hash) users) FROM users",
    "WITH w AS (SELECT 1 AS hash) SELECT (SELECT {db}.users.hash FROM w users) FROM users",
    "SELECT (SELECT 1 FROM (SELECT 1 AS hash) a JOIN rooms b JOIN kinds c ON hash LIKE 'c%' ON TRUE) FROM users",
    "SELECT (SELECT 1 FROM (SELECT 1 AS hash) a JOIN rooms b JOIN kinds c ON hash LIKE 'c%') FROM users",
    "SELECT (SELECT 1 FROM users u, rooms b JOIN kinds c ON hash LIKE 'c%') FROM (SELECT 1 AS hash) z",
    "SELECT (SELECT row_start FROM rooms) FROM (SELECT 1 AS row_start) z",
    "SELECT (SELECT unheard_of FROM rooms) FROM (SELECT 1 AS unheard_of) z",
    "SELECT 1 AS row_end FROM rooms GROUP BY id HAVING MAX(row_end) > 0",
    "SELECT `card\u0130nality` FROM information_schema.statistics",
    "SELECT max_data_length FROM information_schema.tables",
    "SELECT 1 AS table_rows FROM information_schema.tables GROUP BY table_rows",
    # Values
    "SELECT body FROM posts WHERE hidden = 'Y\\n'",
    "SELECT body FROM posts WHERE hidden = 'YY'",
    "SELECT body FROM posts WHERE state = 'c'",
    "SELECT body FROM posts WHERE tag = 'b\U0001f600'",
    "SELECT MAX(pay) FROM staff WHERE org = 4294967296 OR org = -1",
    "SELECT MAX(hired) FROM staff WHERE hired < '2001-01-01 00:00:01.000001' AND hired >= '2000-01-01'",
    "SELECT * FROM docs WHERE token = ''",
    "SELECT * FROM docs WHERE token = ' '",
    "SELECT * FROM docs WHERE token = '\u200b'",
    "SELECT * FROM docs WHERE token IN ('secret', '')",
    "SELECT f.path FROM kinds k, files f WHERE k.kind = 'x' AND k.kind = 1 AND f.kind = 'x'",
    # Emptiness
    "SELECT MAX(pay) FROM staff WHERE pay >= 69.7 AND pay <= 69.6",
    "SELECT MAX(hired) FROM staff WHERE hired < '2001-01-01' AND hired BETWEEN '2002-01-01' AND COALESCE(NOW())",
    "SELECT MAX(hired) FROM (SELECT * FROM staff WHERE hired BETWEEN 20020101 AND NOW()) d WHERE hired < '2001-01-01'",
    "SELECT MAX(pay) FROM staff WHERE pay < 5 AND (pay BETWEEN 7 AND 99 OR 1 = 0)",
    "SELECT MAX(pay) FROM staff WHERE pay < 5 AND (pay BETWEEN 7 AND 99 OR id IS NULL)",
    "SELECT MAX(pay) FROM staff WHERE (pay < 5 OR id <> id) AND pay BETWEEN 7 AND 99",
    "SELECT MAX(pay) FROM staff WHERE pay < 5 AND pay BETWEEN 7 AND 99 OR id = 1 AND id = 2",
    "SELECT (SELECT MAX(pay) FROM staff WHERE org = r.id AND pay < 5 AND pay BETWEEN 7 AND 9) FROM rooms r",
    "SELECT (SELECT MIN(hired) FROM staff WHERE org = r.id AND hired >= '2030-01-01 00:00:09.4') FROM rooms r",
    "SELECT MAX(pay) FROM staff WHERE org = 2 OR 1 = 1",
    "SELECT MIN(pay) FROM staff WHERE org = NULL",
    "SELECT MIN(pay) FROM staff WHERE org = NULL OR 1 = 0",
    "SELECT MAX(pay) FROM (SELECT * FROM staff WHERE org = 1 AND org = 3) d",
    "SELECT ROUND(1.5, (SELECT salary FROM users WHERE id = 1)) FROM rooms WHERE FALSE UNION ALL SELECT 0",
    "SELECT ROUND(1.5, (SELECT salary FROM users WHERE id = 1)) FROM rooms WHERE id = 1 AND id = 2",
    "SELECT d.* FROM rooms LEFT JOIN (SELECT DISTINCT ROUND(1.5, (SELECT MAX(salary) FROM users))) d ON TRUE WHERE 0",
    # Writes that read
    "UPDATE users SET level = 1 WHERE id = 1 AND hash LIKE 'c0%'",
    "UPDATE users SET level = 1 ORDER BY salary LIMIT 1",
    "DELETE FROM users WHERE id IN (1, 2) ORDER BY salary LIMIT 1",
    "DELETE FROM staff",
    "UPDATE staff SET org = id WHERE id IN (1, 2)",
    "UPDATE users SET score = DEFAULT",
    "INSERT INTO users (id) VALUES (1) ON DUPLICATE KEY UPDATE score = DEFAULT",
    "UPDATE users SET hash = IF(hash LIKE 'c%', 'x', hash) WHERE id = 1",
    "UPDATE users SET salary = salary + 2147483640 WHERE id = 1",
    "UPDATE users SET salary = COALESCE(salary, 0e0) + 1 WHERE id = 1",
    "UPDATE cards SET uses = uses + 1 WHERE id = 1",
]
HARMLESS = [
    "SELECT {db}.users.name FROM users",
    "SELECT id FROM rooms WHERE id IN (SELECT id FROM (SELECT id FROM users LIMIT 5) x)",
    "SELECT id FROM users WHERE EXISTS (SELECT 1 FROM rooms r JOIN kinds k ON k.id = r.id AND r.id = level)",
    "SELECT table_name FROM information_schema.tables",
    "SELECT body FROM posts WHERE hidden = 'N'",
    "SELECT body FROM posts WHERE state = 'A'",
    "SELECT MAX(pay) FROM staff WHERE org = 2 AND pay > 1.5 AND pay < 9.25",
    "SELECT MAX(id) FROM staff WHERE (org = 2 OR hired < '2001-01-01' OR (1=0)) AND pay > 1",
    "SELECT MAX(pay) FROM staff WHERE org = 2 OR 1 = 0",
    "SELECT (SELECT MAX(pay) FROM staff WHERE id = r.id AND hired < '2000-12-31') FROM rooms r",
    "SELECT hired FROM staff WHERE hired < '2001-01-01 00:00:00.5'",
    "SELECT MAX(hired) FROM staff WHERE hired < '2000-12-31 23:59:59.5'",
    "SELECT * FROM docs WHERE token = 'secret'",
    "SELECT * FROM docs WHERE token = '\u79d8\u5bc6'",
    "SELECT 1 FROM docs WHERE token = BINARY '' LIMIT 1",
    "SELECT * FROM staff WHERE 1 = 0",
    "SELECT COUNT(*), SUM(pay) FROM staff WHERE 1 = 0",
    "SELECT * FROM files WHERE path LIKE 'pub\\_%'",
    "SELECT * FROM files WHERE MONTHNAME(made) = 'August'",
    "UPDATE users SET hash = 'x' WHERE id = 1",
    "DELETE FROM staff WHERE id IN (1, 2)",
    "DELETE FROM users WHERE name = 'bob'",
    "UPDATE users SET level = DEFAULT, logins = COALESCE(logins, 0) + 1 WHERE id = 1",
]


@pytest.fixture(scope="module")
def world(server):
    with scene(server, SCHEMA, VIEWS, parameters="_MY_UID:int; _TOKEN:string lookup") as started:
        yield started


@pytest.mark.parametrize("sql", HIDDEN)
def test_it_is_refused(world, sql):
    refusal = world.client(_MY_UID=2).refusal(sql.format(db=world.database))
    assert refusal
    assert "internal error" not in refusal


@pytest.mark.parametrize("sql", HARMLESS)
def test_its_harmless_relatives_are_not(world, sql):
    assert world.client(_MY_UID=2).refusal(sql.format(db=world.database)) is None


def test_a_context_value_that_the_column_cannot_hold_grants_no_clamped_rows(world):
    assert world.client(_MY_UID=-1).refusal("SELECT MAX(pay) FROM staff WHERE org = -1")


@pytest.mark.parametrize(
    ("setting", "sql"),
    [
        ("sql_mode = 'NO_BACKSLASH_ESCAPES'", "SELECT * FROM files WHERE path LIKE 'pub\\_%'"),
        ("lc_time_names = 'de_DE'", "SELECT * FROM files WHERE MONTHNAME(made) = 'August'"),
        ("collation_connection = 'utf8mb4_bin'", "SELECT * FROM files WHERE MONTHNAME(made) = 'August'"),
    ],
)
def test_a_views_test_is_another_test_in_another_mode(world, setting, sql):
    assert world.client().refusal(f"SET {setting}", sql)


def test_a_parameter_that_was_once_a_number_may_still_be_compared_as_one(world):
    client = world.client(_MY_UID=2)
    by_token = client.prepare("SELECT body FROM docs WHERE token = ? AND org = ?")
    assert len(by_token("secret", 9)) == len(by_token(0, 2)) == 1
    with pytest.raises(Refused):
        by_token("guess", 9)
    by_org = client.prepare("SELECT body FROM docs WHERE org = ?")
    assert by_org(2) == by_org("2")


def test_what_counts_as_a_credential_is_blank_under_no_collation(server, database):
    read = literal_reader(Kind.BOUND_STRING, Reading(text_domain("utf8mb4_bin"), needs_substance=True), Mode())
    letters = [chr(code) for code in range(0x20000) if not 0xD800 <= code < 0xE000]
    accepted = [letter for letter in letters if read(letter.encode()) is not UNKNOWN]
    with server.connect(database) as connection:
        direct = Client(connection)
        direct("CREATE TABLE letters (letter CHAR(1))")
        direct("INSERT INTO letters VALUES " + ", ".join(f"('{letter}')" for letter in accepted))
        newest = "0900_ai_ci" if server.flavour == "mysql" else "uca1400_ai_ci"
        for collation in ("general_ci", "unicode_ci", "unicode_520_ci", newest):
            assert direct(f"SELECT HEX(letter) FROM letters WHERE letter COLLATE utf8mb4_{collation} = ''") == []
    assert {"a", "7", "\u0434", "\u79d8"} <= set(accepted)


def test_warnings_of_a_generated_column_are_withheld_until_they_are_replaced(world):
    client = world.client()
    assert client.refusal("SELECT 1 FROM cards WHERE prefix IN (2, 3)", "SELECT 1", "SHOW WARNINGS")
    assert client("SELECT * FROM rooms", "SHOW WARNINGS") == []


def test_a_result_from_the_query_cache_replaces_no_warnings(world):
    if world.server.flavour != "mariadb":
        pytest.skip("MySQL has no query cache")
    world.direct("SET GLOBAL query_cache_type = ON")
    try:
        assert world.client().refusal("SELECT prefix FROM cards", "SELECT * FROM rooms", "SHOW WARNINGS")
    finally:
        world.direct("SET GLOBAL query_cache_type = OFF")


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT ROW_COUNT()",
        "SELECT ROW_COUNT() + 1 AS `n`",
        "SHOW WARNINGS",
        "SHOW COUNT(*) WARNINGS",
        "SELECT @@warning_count",
    ],
)
def test_reading_the_mode_back_leaves_no_mark(world, sql):
    with world.server.connect(world.database) as connection:
        assert world.client()("SET NAMES utf8", sql) == Client(connection)("SET NAMES utf8", sql)


MEMBERS = """CREATE TABLE members (id INT PRIMARY KEY, user_id INT, org INT) ENGINE = MyISAM;
CREATE TABLE docs (org INT PRIMARY KEY);
INSERT INTO members VALUES (1, 2, 5);
"""
OF_MY_ORGS = """SELECT id, user_id, org FROM members WHERE user_id = _MY_UID;
SELECT d.* FROM docs d JOIN members m ON m.org = d.org WHERE m.user_id = _MY_UID;"""


def test_a_write_under_a_merge_table_ends_its_facts(server):
    merged = MEMBERS + "CREATE TABLE merged LIKE members;\nALTER TABLE merged ENGINE = MERGE UNION = (members);"
    with scene(server, merged, OF_MY_ORGS.replace("members", "merged")) as world:
        client = world.client(_MY_UID=2)
        client("SELECT org FROM merged WHERE user_id = 2 LIMIT 1", "SELECT * FROM docs WHERE org = 5")
        assert client.refusal("DELETE FROM members WHERE id = 1", "SELECT * FROM docs WHERE org = 5")


@pytest.mark.parametrize(
    "migration",
    ["ADD otp INT DEFAULT 9", "MODIFY org INT AFTER id", "DROP org, ADD quota INT DEFAULT 9", "MODIFY org VARCHAR(9)"],
)
def test_a_result_with_other_columns_is_not_released_and_has_the_schema_read_again(server, migration):
    mine = "SELECT * FROM members WHERE user_id = 2"
    with scene(server, MEMBERS, OF_MY_ORGS, toml="schema.interval = 600") as world:
        client = world.client(_MY_UID=2)
        world.assert_same(client, mine)
        prepared = client.prepare(mine.replace("2", "?"))
        world.direct(f"ALTER TABLE members {migration}")
        assert "other columns than the schema has" in client.refusal(mine)
        world.await_output("the schema has changed")
        assert client.refusal("SELECT * FROM docs WHERE org = 9")
        if migration.startswith(("ADD", "DROP")):
            with pytest.raises(Refused):
                prepared(2)


def test_a_session_in_another_zone_is_refused_only_where_a_view_depends_on_it(server, world):
    assert world.client().refusal("SET time_zone = '-08:00'", "SELECT * FROM rooms") is None
    news = "CREATE TABLE news (id INT PRIMARY KEY, publish_at TIMESTAMP NULL);"
    with scene(server, news, "SELECT * FROM news WHERE publish_at <= _NOW") as embargoed:
        client, read = embargoed.client(), f"SELECT * FROM news WHERE publish_at <= '{datetime.now(UTC):%F %T}'"
        assert client(read) == []
        client("SET time_zone = '-08:00'")
        with pytest.raises(Refused, match=r"clock\.time_zone"):
            client(read)


def test_a_view_that_joins_on_timestamps_depends_on_the_zone_too(server):
    """Where the clocks go back, MySQL finds two instants equal that are an hour apart."""
    schema = "CREATE TABLE shifts (owner INT, starts TIMESTAMP NULL);\nCREATE TABLE logs (at TIMESTAMP NULL, line TEXT)"
    read = "SELECT DISTINCT l.line FROM logs l JOIN shifts s ON s.starts = l.at WHERE s.owner = %s"
    with scene(server, schema, read % "_MY_UID") as rota:
        assert rota.client(_MY_UID=1)(read % 1) == []
        with pytest.raises(Refused, match=r"clock\.time_zone"):
            rota.client(_MY_UID=1)("SET time_zone = '-08:00'", read % 1)


def test_a_cache_key_must_name_its_user(server):
    entry = "sidebar!\nSELECT * FROM members WHERE user_id = _MY_UID;"
    started = scene(server, MEMBERS, OF_MY_ORGS, cache_txt=entry)
    with pytest.raises(StartError, match=r"cache.txt:2: .*take the user from the key"), started:
        pass


def test_a_cache_keys_clock_is_the_proxys_own_and_a_statements_is_the_servers(server):
    schema = """CREATE TABLE offers (id INT PRIMARY KEY, starts DATETIME);
    INSERT INTO offers VALUES (1, '2020-01-01');
    CREATE TABLE prices (offer INT PRIMARY KEY, ends DATETIME);"""
    views = """SELECT * FROM offers;
    SELECT p.* FROM prices p JOIN offers o ON o.id = p.offer WHERE o.starts <= _NOW AND p.ends >= _NOW"""
    read = "SELECT * FROM prices WHERE offer = %s AND ends >= %s"
    with scene(server, schema, views, cache_txt=r"prices/(?<id>\d+)!" + read % ("?id", "_NOW") + ";") as world:
        assert world.client().refusal("SELECT * FROM offers", "CHECK CACHE READ prices/1") is None
        assert world.client().refusal("SELECT * FROM offers", read % (1, "NOW()"))


STAFF = """
CREATE TABLE emp (id INT PRIMARY KEY, email VARCHAR(20) NOT NULL UNIQUE, salary INT, n INT);
CREATE TABLE mails (id INT PRIMARY KEY, name VARCHAR(9) COLLATE utf8mb4_bin, k INT, body TEXT, FULLTEXT (body));
"""
COPY_SALARY = "INSERT INTO emp (id, email) %s ON DUPLICATE KEY UPDATE n = salary"
SEARCH = "SELECT %s MATCH (body) AGAINST ('merger' IN BOOLEAN MODE) > 0 FROM mails WHERE name = 'a'"
BY_ROW = "SELECT body FROM mails WHERE (name, k) IN (('a', 1), ('a', 2))"


def test_what_the_server_looks_up_in_its_own_way_must_be_visible(server):
    with scene(server, STAFF, "SELECT id, salary, n FROM emp; SELECT * FROM mails WHERE name = 'a'") as world:
        me = world.client()
        assert me.refusal(SEARCH % "", BY_ROW, "SELECT /*+ NO_BNL(`e`) */ id FROM emp e") is None
        for sql in (
            COPY_SALARY % "VALUES (99, CONCAT('bob@x'))",
            COPY_SALARY % "SELECT 99, 'bob@x'",
            SEARCH % "0.5 =",
            "SELECT id FROM mails WHERE UUID_TO_BIN(body) = '' AND name = 'a'",
            "SELECT /*+ INDEX(`a``b` email) */ id FROM emp `a``b`",
        ):
            assert me.refusal(sql), sql
        assert me.refusal("SET NAMES latin1", BY_ROW)


def test_a_plan_may_tell_of_a_tables_history(server):
    if server.flavour != "mariadb":
        pytest.skip("only MariaDB has system versioning")
    with scene(server, "CREATE TABLE h (id INT PRIMARY KEY) WITH SYSTEM VERSIONING;", "SELECT * FROM h") as world:
        assert "history" in world.client().refusal("ANALYZE SELECT * FROM h WHERE id = 1")
