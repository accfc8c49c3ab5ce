"""Statements that a server reads otherwise than they look. Each one's result depends on hidden data."""

import pytest

HASH = "password_hash = 'hash-m'"
HIDDEN = [
    # An aggregate in a subquery's filter aggregates the enclosing query, which then has a row whatever its filter.
    "SELECT (SELECT password_hash FROM accounts WHERE id = 11), (SELECT 1 FROM rooms WHERE COUNT(*) = 0 LIMIT 1)"
    " FROM rooms WHERE FALSE",
    "SELECT 1 FROM Attendances WHERE UId = 2 AND EId = 8 HAVING EXISTS (SELECT 1 WHERE COUNT(*) = 0)",
    "SELECT poll_id, choice, (SELECT u.UId FROM Users u JOIN rooms r ON u.UId = COUNT(*)) FROM votes GROUP BY 1, 2",
    "SELECT COUNT(*) FROM (SELECT choice FROM votes ORDER BY MAX(choice)) d",
    # A WITH name is not visible everywhere that it seems to be.
    "WITH audit_log AS (SELECT 1 AS detail) SELECT * FROM (WITH b AS (SELECT detail FROM audit_log) SELECT * FROM b) x",
    "WITH audit_log AS (SELECT 1 AS detail) (WITH b AS (SELECT 2) SELECT detail FROM audit_log)",
    "WITH a AS (SELECT 1 AS n) (WITH a AS (SELECT 2 AS n) SELECT n FROM a)",
    # HAVING looks outward for a column that is not selected.
    f"SELECT id FROM accounts WHERE EXISTS (SELECT 1 FROM (SELECT 1 AS password_hash) z HAVING {HASH})",
    f"SELECT id, (SELECT 1 FROM (SELECT 1 AS password_hash) a HAVING a.{HASH}) FROM accounts a",
    f"SELECT id, (SELECT 1 FROM (SELECT 1 AS password_hash) z HAVING (SELECT {HASH})) FROM accounts",
    # Assignments run in order.
    "UPDATE notes SET author_id = 1, title = (SELECT email FROM accounts WHERE user_id = notes.author_id),"
    " author_id = 2 WHERE author_id = 2 AND id = 2",
    f"SELECT id FROM accounts WHERE {HASH} OR EXISTS (SELECT 1 LIMIT 00)",
    f"SELECT id FROM accounts WHERE {HASH} OR EXISTS (SELECT 1 LIMIT 0, 00)",
    # MySQL's row comparisons take 2**64 - 1 for -1.
    f"SELECT id FROM accounts WHERE {HASH} OR (1, 18446744073709551615) NOT IN ((1, -1), (2, 2))",
    # IN picks one collation for all its operands.
    "SELECT p.* FROM pages p, files f WHERE f.owner_id = 2 AND 'DRAFT' NOT IN (p.status, f.share_code)",
    # MariaDB fills these from the row that the filter rejected.
    "SELECT password_hash, COUNT(*), ROW_NUMBER() OVER () FROM accounts WHERE id = 11 AND user_id IS NULL",
    "SELECT COUNT(*), MAX(email) OVER () FROM accounts WHERE id = 11 AND user_id = 2",
    "SELECT title, COUNT(*) FROM notes WHERE id = 3 AND author_id = 2",
    # `day` is an alias, so the third column is not the second.
    "SELECT INTERVAL(1, 0), 6 day, EId FROM Attendances WHERE UId = 2 AND EId > 0 LIMIT 1",
    # HAVING sees through a derived table, and into the source of an upsert.
    f"SELECT id, (SELECT 1 FROM (SELECT 1 FROM (SELECT 1 AS password_hash) z HAVING {HASH}) d) FROM accounts",
    "INSERT INTO rooms (id, name) SELECT 1, 'a' FROM accounts WHERE id = 11 ON DUPLICATE KEY UPDATE"
    f" name = COALESCE((SELECT 'yes' FROM (SELECT 1 AS password_hash) z HAVING {HASH}), 'no')",
    # A select item captures a subquery's reference by the name that the server gives it.
    "SELECT (SELECT 'user_id' FROM rooms WHERE id = 1 HAVING (SELECT MAX(detail) FROM audit_log WHERE user_id <> 2)"
    " LIKE 'p%') FROM accounts WHERE user_id = 2",
    "SELECT (SELECT (SELECT o.user_id FROM rooms HAVING (SELECT MAX(title) FROM notes WHERE author_id = user_id)"
    " LIKE 'M%' LIMIT 1) FROM accounts me WHERE me.user_id = 2) FROM accounts o",
    "SELECT id, 1 AS `ema\u0130l` FROM accounts GROUP BY id HAVING MAX(`ema\u0130l`) LIKE 'cyra%'",
    # The servers skip DISTINCT and GROUP BY here.
    "SELECT EXISTS (SELECT DISTINCT poll_id FROM votes LIMIT 1 OFFSET 4)",
    "SELECT EXISTS (SELECT poll_id FROM votes GROUP BY poll_id LIMIT 1 OFFSET 4)",
    "SELECT EXISTS (SELECT DISTINCT poll_id FROM votes UNION ALL SELECT 1 LIMIT 1 OFFSET 5)",
    "SELECT 1 IN (SELECT DISTINCT poll_id FROM votes EXCEPT ALL SELECT 1)",
    "SELECT DISTINCT 1 FROM votes LIMIT 1 OFFSET 4",
    # Python folds the Kelvin sign to k.
    "SELECT (SELECT token FROM (SELECT 1 AS `to\u212aen`) z) FROM invitations",
]
HARMLESS = [
    "SELECT plan, COUNT(*) AS n FROM accounts GROUP BY plan HAVING n > 1 AND plan <> 'free'",
    "SELECT Name FROM Users HAVING Name LIKE 'A%' ORDER BY (SELECT COUNT(*) FROM rooms WHERE id = UId)",
    "SELECT COUNT(*), MAX(UId) + 1 FROM Users ORDER BY Name",
    "SELECT 1 IN (SELECT DISTINCT poll_id FROM votes), NOW() + INTERVAL (1 + 1) DAY, 2",
    "SELECT plan FROM accounts GROUP BY plan HAVING COUNT(id) > 1 ORDER BY MAX(id)",
    "SELECT * FROM Users WHERE UId IN (SELECT Users.UId FROM Users GROUP BY Users.UId HAVING COUNT(Users.UId) > 0)",
    "WITH a AS (SELECT 1 AS n), b AS (WITH c AS (SELECT n FROM a) SELECT n FROM c) SELECT x.n FROM b x, b y",
    "SELECT CONVERT(UId, CHAR(4)) FROM Users LIMIT 01",
    "UPDATE accounts SET email = CASE WHEN id = 98 THEN 'a' WHEN id = 99 THEN 'b' END WHERE id IN (98, 99)",
]


@pytest.mark.parametrize("sql", HIDDEN)
def test_it_is_refused(client, sql):
    assert not client.allows(sql)
    assert "internal error" not in client.refusal


@pytest.mark.parametrize("sql", HARMLESS)
def test_its_harmless_relatives_are_not(client, sql):
    assert client.allows(sql), client.refusal
