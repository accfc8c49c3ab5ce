"""Probes and write grants in request files, and in what `explain` says."""

import pytest

from tests.authoring.board import OUTLINE, POSTS, UNBLOCKED, VIEWS, board
from tests.authoring.projects import step

TASK = "SELECT * FROM tasks WHERE id = 1"
FOUND = {"our_tasks": [{"id": 1}]}
MY_SPACES = step("SELECT * FROM members WHERE user_id = 7", "allow", [7, 10])


@pytest.fixture
def project(tmp_path):
    return board(tmp_path)


def passed(project, *steps, flags=("--probes",)):
    return project.json("check", *flags, project.requests(*steps))["tests"]


def explained(project, *steps, flags=("--probes",)):
    done = project.run("explain", *flags, project.requests(*steps), "--step", len(steps))
    assert done.exit_code == 0, done.output
    assert not any(raw in done.stdout for raw in ("(condition", " on tasks)", " on users)", "\\x00", "argument 1"))
    return done.stdout


def test_a_probe_gets_the_rows_that_have_its_keys_and_is_otherwise_empty(project):
    steps = (
        step(TASK, "block"),
        step("SELECT * FROM tasks WHERE id IN (1, 2)", "block", probes=FOUND),
        step(TASK, "allow"),  # the last step's answer serves the rest of the request
        step("SELECT * FROM links WHERE task_id = 4", "allow", probes={"our_tasks": [{"ID": 4}, {"id": 5}]}),
        step("SELECT * FROM tasks WHERE id = 5", "block"),
    )
    assert passed(project, *steps)["passed"] == 5


def test_probes_are_off_unless_a_flag_or_the_configuration_says_so(project, tmp_path):
    assert passed(project, step(TASK, "block", probes=FOUND), flags=())["passed"] == 1
    (tmp_path / "on.toml").write_text("probes = true")
    assert passed(project, step(TASK, "allow", probes=FOUND), flags=("--config", tmp_path / "on.toml"))["passed"] == 1


@pytest.mark.parametrize(("row", "verdict"), [({"id": 1}, "block"), ({"id": 1, "parent_id": None}, "allow")])
def test_a_column_that_a_probe_leaves_out_is_not_null(tmp_path, row, verdict):
    project = board(tmp_path, grants="GRANT DELETE ON tasks WHERE parent_id IS NULL")
    assert passed(project, step("DELETE FROM tasks WHERE id = 1", verdict, probes={"our_tasks": [row]}))["passed"] == 1


def test_a_condition_that_mentions_no_row_is_true_or_false(project):
    steps = [step("SELECT * FROM tasks", "allow", probes={"policies.sql:5": True})]
    assert passed(project, *steps)["coverage"]["policies.sql:5"] == 1
    assert passed(project, step("SELECT * FROM tasks", "block", probes={"policies.sql:5": False}))["passed"] == 1


def test_an_outline_is_judged_by_the_rows_of_its_step(tmp_path):
    project, by_title = board(tmp_path, VIEWS + OUTLINE), "SELECT * FROM tasks WHERE title = 'x'"
    mine = step(by_title, "allow", {"id": 1, "space": 10}, probes=FOUND)
    steps = [step(by_title, "allow"), step(by_title, "block", {"id": 3}), mine, step(TASK, "allow")]
    assert passed(project, *steps)["passed"] == 4
    text = explained(project, steps[1])
    assert "a view covers" in text or "hidden for the row of tasks with id = 3" in text
    assert "- our_tasks, for tasks with id = 3: no row" in text
    done = project.run("check", "--probes", project.requests(step(by_title, "allow", {"space": 10})))
    assert (done.exit_code, "so each needs id" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("probes", "cause"),
    [
        ({"our_task": []}, '"probes" for our_task, but no view or grant has that name'),
        ({"our_tasks": [{"idd": 1}]}, "a column idd, which no table has"),
        ({"our_tasks": [{"id": "one"}]}, "id holds numbers, not 'one'"),
        ({"our_tasks": [[1]]}, '"probes" must be an object with the rows of each view'),
    ],
)
def test_a_mistake_in_probes_is_named(project, probes, cause):
    done = project.run("check", "--probes", project.requests(step(TASK, probes=probes)))
    assert (done.exit_code, cause in done.stderr) == (2, True), done.output


def test_request_files_test_writes(project):
    steps = (
        step("UPDATE users SET name = 'x' WHERE id = 7", "allow"),
        step("UPDATE users SET role = 'admin' WHERE id = 7", "block"),
        step("DELETE FROM tasks WHERE id = 1", "block"),
        step("DELETE FROM tasks WHERE id = 1", "allow", probes={"writes.sql:2": [{"id": 1}]}),
        step("INSERT INTO members VALUES (7, 20)", "block"),
    )
    results = passed(project, *steps)
    assert results["passed"] == 5
    assert results["grant_coverage"] == {"writes.sql:1": 1, "writes.sql:2": 1, "writes.sql:3": 0, "writes.sql:4": 0}


def test_it_says_which_probe_was_sent(project):
    text = explained(project, step(TASK, probes=FOUND))
    assert text.startswith("ALLOWED")
    assert "Probes sent\n  - our_tasks, for tasks with id = 1: 1 row\n" in text


@pytest.mark.parametrize(("flags", "ending"), [((), ", but probes are off"), (("--probes",), "")])
def test_it_says_which_probe_would_have_helped(project, flags, ending):
    text = explained(project, step("SELECT * FROM links WHERE task_id = 3"), flags=flags)
    assert f"would justify it{ending}\n  - our_tasks, for tasks with id = 3\n" in text


def test_a_repeated_refusal_is_explained_as_fully_as_the_first(project):
    assert "- our_tasks, for tasks with id = 1\n" in explained(project, step(TASK), step(TASK))


def test_a_probe_that_can_return_nothing_is_not_offered(tmp_path):
    project = board(tmp_path, VIEWS.partition("GRANT")[0], None)
    assert "would justify" not in explained(project, step("SELECT * FROM users WHERE id = 8"))


@pytest.mark.parametrize(
    ("sql", "grant", "lack"),
    [
        ("UPDATE users SET role = 'admin' WHERE id = 7", "writes.sql:1", "it does not let role change"),
        ("UPDATE users SET name = 'x' WHERE id = 8", "writes.sql:1", "it needs old.id = _UID, but old.id is 8"),
        ("INSERT INTO tasks (space, author_id) VALUES (10, 8)", "writes.sql:2", "it needs new.author_id = _UID, but"),
        ("INSERT INTO tasks (space, author_id) VALUES (20, 7)", "writes.sql:2", "members.space"),
        ("UPDATE tasks SET space = 20 WHERE id = 1", "writes.sql:2", "it needs old.author_id = _UID, which nothing"),
    ],
)
def test_a_refused_write_names_the_nearest_grant_and_what_it_lacks(project, sql, grant, lack):
    nearest = explained(project, MY_SPACES, step(sql), flags=()).partition("Nearest grants\n")[2].splitlines()
    assert nearest[0] == f"  {grant}"
    assert lack in nearest[2]


def test_a_write_with_no_grant_and_an_allowed_one(tmp_path):
    project = board(tmp_path, grants="GRANT UPDATE (name) ON users WHERE id = _UID")
    assert "- no grant in writes.sql allows DELETE on users" in explained(
        project, step("DELETE FROM users WHERE id = 7")
    )
    assert "Grants that allow it\n  writes.sql:1" in explained(project, step("UPDATE users SET name = '' WHERE id = 7"))


def test_a_view_that_only_the_server_can_evaluate(tmp_path):
    project, post = board(tmp_path, VIEWS + POSTS), "SELECT * FROM posts WHERE id = 1"
    assert "it has a test that only the server can evaluate" in explained(project, step(post))
    assert explained(project, step(post, probes={"unblocked": [{"id": 1}]})).startswith("ALLOWED")
    assert explained(project, step(f"SELECT * FROM posts p WHERE {UNBLOCKED % 8}")).startswith("REFUSED")
