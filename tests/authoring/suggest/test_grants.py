"""The grants that `blockaid suggest` drafts, from the log of a real proxy."""

import json

import pytest

from harness.proxies import running_proxy
from harness.servers import load_script
from tests.authoring.board import DATA, SCHEMA, VIEWS, board
from tests.proxy.shadow.traffic import play, settled
from tests.support.logs import line

MY_SPACES = "SELECT * FROM members WHERE user_id = 7"
IN_MY_SPACES = "space IN (SELECT space FROM members WHERE user_id = _UID)"
PAGES = [
    ["SELECT * FROM users WHERE id = 7", "UPDATE users SET name = 'anna', role = 'client' WHERE id = 7"],
    [MY_SPACES, "INSERT INTO tasks (space, author_id) VALUES (10, 7), (10, 7)"],
    [MY_SPACES, "SELECT * FROM tasks WHERE id = 1", "UPDATE tasks SET title = 'new', space = 10 WHERE id = 1"],
    ["SELECT * FROM tasks WHERE id = 1", "INSERT INTO links (task_id, url) VALUES (1, 'c')"],
]
UNSAFE = [["INSERT INTO members VALUES (7, 30)"], ["DELETE FROM links WHERE id = 3"]]


def served(server, database, policy, pages, *flags):
    """The outcome of each page's last statement. Nothing is committed."""
    with running_proxy(policy, server, database, "--probes", *flags) as proxy, proxy.connect() as connection:
        outcomes = [play(connection, {"_UID": 7}, ["BEGIN", *page, "ROLLBACK"])[-2] for page in pages]
        settled(connection)
    return outcomes


def test_drafted_grants_allow_the_safe_writes_and_no_others(server, database, tmp_path):
    load_script(server, database, SCHEMA + DATA)
    project, log = board(tmp_path, grants=""), tmp_path / "log"
    served(server, database, project.policy, PAGES + UNSAFE, "--mode", "shadow", "--log", str(log), "--log-values")
    found = project.json("suggest", "--probes", log, "-o", tmp_path / "draft", status=1)
    assert found["views"] == []  # probes allowed the loads by id
    assert {grant["sql"] for grant in found["grants"] if not grant["unsafe"]} == {
        "GRANT UPDATE (name) ON users WHERE id = _UID",
        f"GRANT INSERT, UPDATE (title) ON tasks WHERE author_id = _UID AND {IN_MY_SPACES}",
        "GRANT INSERT ON links WHERE task_id IN (SELECT id FROM tasks WHERE author_id = _UID)",
    }
    text = (tmp_path / "draft/writes.sql").read_text()
    assert "-- For: DELETE FROM links WHERE id = ?\n-- GRANT DELETE ON links;" in text
    assert "-- UNSAFE (1 row seen): this grant lets a user widen their own rights: INSERT on members" in text
    assert "-- GRANT INSERT ON members WHERE user_id = _UID;" in text
    outcomes = served(server, database, tmp_path / "draft", PAGES + UNSAFE)
    assert [outcome == 1142 for outcome in outcomes] == [False] * len(PAGES) + [True] * len(UNSAFE)


@pytest.fixture
def suggest(tmp_path):
    def run(*sqls, grants="", **fields):
        lines = (line(request=sql, sql=sql, shape=sql, context={"_UID": 7}, **fields) for sql in sqls)
        (tmp_path / "log").write_text("".join(lines))
        return json.loads(board(tmp_path, VIEWS, grants).run("suggest", "--json", tmp_path / "log").stdout)

    return run


def test_rows_that_are_the_users_in_two_ways_get_two_grants(suggest):
    found = suggest("INSERT INTO blocks VALUES (7, 8)", "INSERT INTO blocks VALUES (9, 7)")["grants"]
    assert [grant["sql"].partition("WHERE ")[2] for grant in found] == ["blocked_id = _UID", "user_id = _UID"]


def test_a_change_of_role_is_commented_out(suggest):
    (grant,) = suggest("UPDATE users SET role = 'admin' WHERE id = 7")["grants"]
    assert grant["sql"] == "GRANT UPDATE (role) ON users WHERE id = _UID"
    assert "UPDATE of users.role" in grant["unsafe"]


def test_grants_are_drafted_only_for_a_policy_with_the_file_even_from_an_older_log(suggest):
    write = "DELETE FROM blocks WHERE user_id = 7 AND blocked_id = 8"
    assert suggest(write, grants=None, verdict="allow")["grants"] == []
    assert len(suggest(write, verdict="allow")["grants"]) == 1
    assert suggest(write, grants="GRANT DELETE ON blocks", verdict="allow")["grants"] == []


def test_an_undetermined_read_gets_no_view(suggest):
    found = suggest("SELECT * FROM tasks WHERE title = 'a'", verdict="undetermined")
    assert (found["views"], found["undetermined"], found["blocked"]) == ([], 1, 0)
