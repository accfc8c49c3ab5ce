"""The grants that `blockaid suggest` drafts."""

import json

from harness.proxies import running_proxy
from harness.servers import load_script
from tests.authoring.board import DATA, SCHEMA, board
from tests.proxy.shadow.traffic import play, settled

MY_SPACES = "SELECT * FROM members WHERE user_id = 7"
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
    text = (tmp_path / "draft/writes.sql").read_text()
    assert "\nGRANT UPDATE (name) ON users WHERE id = _UID;" in text
    assert "-- For: DELETE FROM links WHERE id = ?\n-- GRANT DELETE ON links" in text
    assert "-- UNSAFE: this grant lets a user widen their own rights: INSERT on members" in text
    others = [["INSERT INTO tasks (space, author_id) VALUES (20, 7)"], ["UPDATE tasks SET title = 'x' WHERE id = 2"]]
    outcomes = served(server, database, tmp_path / "draft", PAGES + UNSAFE + others)
    assert [outcome == 1142 for outcome in outcomes] == [False] * len(PAGES) + [True] * len(UNSAFE + others)


def test_a_new_row_needs_its_owner_and_a_visible_parent(tracker):
    tracker.has("writes.sql", "")
    page = [3, "SELECT * FROM projects WHERE id = 2", "INSERT INTO issues (project_id, author_id) VALUES (2, 3)"]
    assert tracker.drafts([*page, "SELECT * FROM members WHERE user_id = 3"], kind="grants")[0] == {
        "GRANT INSERT ON issues WHERE project_id IN (SELECT id FROM visible_projects) AND author_id = _ME"
    }


def test_an_update_may_edit_the_texts_that_it_assigns_and_nothing_that_it_left(tracker):
    tracker.has("writes.sql", "")
    save = "UPDATE issues SET title = 'new', body = 'b', author_id = 3, is_private = 0 WHERE id = 6"
    grants, _ = tracker.drafts([3, "SELECT * FROM issues WHERE id = 6", save], kind="grants")
    assert grants == {"GRANT UPDATE (title, body) ON issues WHERE author_id = _ME"}


def test_a_change_of_role_or_of_anothers_password_is_commented_out(tracker):
    tracker.has("writes.sql", "")
    pages = (
        [9, "SELECT * FROM users WHERE id = 9", "SELECT * FROM issues"],
        [1, "UPDATE users SET is_admin = 1 WHERE id = 1"],
        [None, "UPDATE users SET password = 'x' WHERE id = 2"],
    )
    grants, unsafe = tracker.drafts(*pages, kind="grants")
    assert grants == set()
    assert "UPDATE of users.is_admin" in unsafe["GRANT UPDATE (is_admin) ON users WHERE id = _ME"]
    assert "credentials" in unsafe["GRANT UPDATE (password) ON users"]


def test_grants_are_drafted_only_for_a_policy_with_the_file_even_from_an_older_log(tracker):
    def grants():
        return len(json.loads(tracker.run("--json")[1])["grants"])

    tracker.log([1, "DELETE FROM issues WHERE id = 2"], verdict="allow")
    assert grants() == 0
    tracker.has("writes.sql", "")
    assert grants() == 1
    tracker.has("writes.sql", "GRANT DELETE ON issues")
    assert grants() == 0
