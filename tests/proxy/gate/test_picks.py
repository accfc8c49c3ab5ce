"""Rows that are picked by a subquery's value, beside twins that can pick a hidden row or depend on one."""

from functools import reduce

import pytest

from tests.support.scenes import scene

SCHEMA = """
CREATE TABLE tickets (id INT PRIMARY KEY, owner INT NOT NULL);
CREATE TABLE notes (id INT PRIMARY KEY, ticket INT, author INT, hidden BOOL NOT NULL, day INT, body VARCHAR(9),
  KEY (ticket, day));
CREATE TABLE people (id INT PRIMARY KEY, name VARCHAR(9));
CREATE TABLE badges (id TINYINT PRIMARY KEY, name VARCHAR(9));
CREATE TABLE scores (id INT PRIMARY KEY, ticket INT, n INT, KEY (ticket, n));
INSERT INTO tickets VALUES (1, 1), (2, 1), (3, 2), (4, 1);
INSERT INTO notes VALUES (1, 1, 7, 0, 5, 'a'), (2, 1, 8, 0, 4, 'b'), (3, 1, 9, 1, 6, 'secret'), (4, 2, 7, 0, 6, 'c'),
  (5, 3, 9, 0, 5, 'secret'), (6, 4, 9, 1, 1, 'secret');
INSERT INTO people VALUES (7, 'ann'), (8, 'bob'), (9, 'secret');
INSERT INTO scores VALUES (1, 4, 3), (2, 4, 9);
"""
VIEWS = """
CREATE VIEW mine AS SELECT * FROM tickets WHERE owner = _MY_UID;
CREATE VIEW open_notes AS SELECT n.* FROM notes n JOIN mine t ON t.id = n.ticket WHERE n.hidden = FALSE;
SELECT p.* FROM people p JOIN open_notes n ON n.author = p.id;
SELECT b.* FROM badges b JOIN open_notes n ON n.author = b.id;
SELECT s.* FROM scores s JOIN mine t ON t.id = s.ticket WHERE s.n < 5;
"""
OPEN = "FROM notes n WHERE n.ticket = t.id AND n.hidden = FALSE"
ALL_OPEN = "FROM notes n JOIN tickets o ON o.id = n.ticket WHERE o.owner = 1 AND n.hidden = FALSE"
LAST = f"(SELECT MAX(n.id) {OPEN})"
LAST_OF_ALL = f"(SELECT MAX(n.id) {ALL_OPEN})"
LAST_TICKET = "(SELECT MAX(id) FROM tickets WHERE owner = 1)"


def joined(on, join="LEFT JOIN", rest=""):
    return f"SELECT t.id, j.body FROM tickets t {join} notes j ON {on} {rest} WHERE t.owner = 1"


def where(test):
    return f"SELECT j.body FROM notes j WHERE {test}"


ALLOWED = [
    joined(f"j.id = {LAST}"),
    joined(f"({LAST}) = j.id", "JOIN"),
    joined(f"NOT (j.id <> {LAST})"),
    joined(f"j.id = {LAST}", rest="LEFT JOIN people p ON p.id = j.author") + " ORDER BY p.name LIMIT 25",
    joined(f"j.id = {LAST} OR j.id = (SELECT MIN(n.id) {OPEN})"),
    joined(f"j.id = (SELECT MAX(n.id) {OPEN.replace('n.hidden = FALSE', '(n.hidden = FALSE OR (1=0))')})"),
    joined(f"j.id = (SELECT MAX(n.id) {OPEN} AND n.body LIKE 'a%')"),
    joined(f"j.id = (SELECT MAX(n.id) {OPEN} AND n.day IN (4, 5, 6))"),
    joined(f"j.id = (SELECT n.id {OPEN} ORDER BY n.day DESC LIMIT 1)"),
    joined(f"j.id = (SELECT n.id {OPEN} ORDER BY n.day LIMIT 1 OFFSET 1)"),
    joined(f"j.ticket = t.id AND j.hidden = FALSE AND j.day = (SELECT MAX(n.day) {OPEN})"),
    where(f"j.id = {LAST_OF_ALL}"),
    where(f"j.id IN (SELECT MAX(n.id) {ALL_OPEN} GROUP BY n.ticket)"),
    where(f"j.id = ANY (SELECT MIN(n.id) {ALL_OPEN} GROUP BY n.ticket HAVING COUNT(*) > 1)"),
    where(f"j.id IN (SELECT n.id {ALL_OPEN} GROUP BY n.id)"),
    where(f"j.id IN (SELECT n.id {ALL_OPEN.replace('WHERE', 'LEFT JOIN people p ON p.id = n.author WHERE')})"),
    f"SELECT name FROM people WHERE id = (SELECT n.author {ALL_OPEN} AND n.id = 2)",
    f"SELECT p.name FROM tickets t, people p WHERE t.owner = 1 AND p.id = (SELECT MIN(n.author) {OPEN})",
    f"SELECT t.id, (SELECT j.body FROM notes j WHERE j.id = {LAST}) FROM tickets t WHERE t.owner = 1",
]
REFUSED = [
    # The subquery reads hidden rows.
    joined("j.id = (SELECT MAX(n.id) FROM notes n WHERE n.ticket = t.id)"),
    joined("j.id = (SELECT MAX(n.id) FROM notes n WHERE n.ticket = t.id) AND j.hidden = FALSE AND j.ticket = t.id"),
    joined("j.id = (SELECT MAX(n.id) FROM notes n WHERE n.hidden = FALSE)"),
    joined(f"j.id = (SELECT MAX(n.id) {OPEN} OR n.day = 1)"),
    joined(f"j.id = (SELECT n.id {OPEN} ORDER BY (SELECT COUNT(*) FROM notes h WHERE h.day = n.day) LIMIT 1)"),
    joined(f"j.id = {LAST}").replace("owner = 1", "owner > 0"),
    # One member of the list picks a visible row only if the other has no later one.
    where("j.ticket = 1 AND j.id = (SELECT MAX(id) FROM notes WHERE hidden = 0 AND ticket IN (1, 3) AND day <= j.day)"),
    # The value is not that of a row which it read.
    *(
        joined(f"j.id = (SELECT {value} {OPEN})")
        for value in ("MAX(n.id) + 1", "MAX(n.id + 1)", "SUM(n.id)", "COUNT(n.id)", "COALESCE(MAX(n.id), 6)")
    ),
    joined(f"j.id = (SELECT MAX(n.day) {OPEN})"),
    joined(f"j.id = (SELECT j.id {OPEN} LIMIT 1)"),
    joined(f"j.id = (SELECT SUM(n.id) OVER () {OPEN} LIMIT 1)"),
    joined(f"j.id IN (SELECT MAX(n.id) {OPEN} UNION SELECT 3)"),
    where(f"j.id IN (SELECT MAX(h.id) {ALL_OPEN.replace('WHERE', 'LEFT JOIN notes h ON h.day = n.day WHERE')})"),
    # The test passes other rows too.
    joined(f"j.day = (SELECT MAX(n.day) {OPEN})"),
    *(joined(f"j.id {test} {LAST}") for test in (">", ">=", "<>", "NOT IN", "- 1 =")),
    joined(f"NOT (j.id = {LAST})"),
    joined(f"(j.id = {LAST}) IS NOT FALSE"),
    joined(f"j.id = {LAST} OR j.day = 1"),
    joined(f"j.id = ALL (SELECT n.id {OPEN} GROUP BY n.id)"),
    joined(f"j.id > ANY (SELECT MAX(n.id) {OPEN})"),
    f"SELECT j.body FROM notes j LEFT JOIN tickets t ON t.owner = 1 AND j.id = {LAST}",
    # The server may clamp the value to fit the key.
    f"SELECT name FROM badges WHERE id = (SELECT MAX(n.author) {ALL_OPEN})",
    # MariaDB takes these MAX from one range of an index, and finds 9. To it the subquery's value is a constant.
    "SELECT name FROM people WHERE id = (SELECT MAX(n) FROM scores WHERE ticket = 4 AND n < 5 AND n BETWEEN 7 AND 10)",
    f"SELECT MAX(n) FROM scores WHERE ticket = {LAST_TICKET} AND n < 5 AND n BETWEEN 7 AND 10",
    f"SELECT MAX(n) FROM scores WHERE EXISTS (SELECT 1 WHERE ticket = {LAST_TICKET}) AND n < 5 AND n BETWEEN 7 AND 10",
]


@pytest.fixture(scope="module")
def desk(server):
    with scene(server, SCHEMA, VIEWS) as running:
        yield running


@pytest.mark.parametrize("sql", ALLOWED)
def test_only_the_rows_that_can_be_picked_need_be_visible(desk, sql):
    desk.assert_same(desk.client(_MY_UID=1), sql)
    rows = desk.direct(sql)
    assert any(row[-1] for row in rows)
    assert "secret" not in str(rows)
    assert desk.client(_MY_UID=2).refusal(sql)


@pytest.mark.parametrize("sql", REFUSED)
def test_a_pick_that_can_depend_on_hidden_rows_is_refused(desk, sql):
    client = desk.client(_MY_UID=1)
    client("SELECT * FROM tickets WHERE owner = 1")
    refusal = client.refusal(sql)
    assert refusal
    assert "visible" in refusal or "no view shows" in refusal


def test_a_write_may_pick_its_rows_so(desk):
    client = desk.client(_MY_UID=1)
    delete = "DELETE FROM people WHERE id = (SELECT MAX(n.author) {})"
    assert client.trying(delete.format(ALL_OPEN)) == 1
    assert client.refusal(delete.format("FROM notes n"))


def test_a_statement_that_needs_no_pick_keeps_its_plain_facts(desk):
    client = desk.client(_MY_UID=1)
    first = f"SELECT * FROM tickets WHERE owner = 1 AND id = (SELECT MIN(n.ticket) {ALL_OPEN})"
    notes = "SELECT id FROM notes WHERE ticket = 1 AND hidden = FALSE"
    assert sorted(client.trying(first, "DELETE FROM notes WHERE id = 4", notes)) == [(1,), (2,)]


def test_nested_picks_do_not_double_at_each_level(desk):
    value = "(SELECT id FROM tickets WHERE owner = 1 AND id = %s LIMIT 1)"
    nested = reduce(lambda inner, _: value % inner, range(12), "1")
    sql = where(f"j.id = (SELECT MAX(n.id) {ALL_OPEN} AND n.ticket = {nested})")
    desk.assert_same(desk.client(_MY_UID=1), sql)
