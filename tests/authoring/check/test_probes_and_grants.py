"""What `check` says of write grants, and of probes when it has a server."""

import pytest

from harness.servers import load_script
from tests.authoring.board import ADMIN, DATA, POSTS, SCHEMA, VIEWS, board

MY_POSTS = "SELECT l.* FROM links l JOIN posts p ON p.id = l.task_id WHERE p.author_id = _UID;\n"


def warnings(project, *flags):
    return [(found["kind"], found["message"]) for found in project.json("check", *flags)["warnings"]]


def test_a_sound_policy_with_grants_has_no_warning_and_shows_no_made_up_name(tmp_path):
    public = "SELECT * FROM posts p WHERE NOT EXISTS (SELECT 1 FROM blocks b WHERE b.blocked_id = p.author_id);"
    done = board(tmp_path, VIEWS + public).run("check", "--probes", "--strict")
    assert done.exit_code == 0, done.output
    assert "6 views, 4 grants" in done.stdout
    assert "all      a test that only the server can evaluate\n" in done.stdout


@pytest.mark.parametrize(
    ("grant", "path"),
    [
        (
            "UPDATE ON users WHERE id = _UID",
            "UPDATE of users.role -> users.id = _UID AND users.role = 'admin' -> view policies.sql:5 applies",
        ),
        ("INSERT ON members WHERE user_id = _UID", "INSERT on members -> "),
        ("UPDATE (space) ON members WHERE user_id = _UID", "view our_tasks shows more of tasks"),
        ("UPDATE (user_id) ON members", "UPDATE of members.user_id -> "),
        ("UPDATE (space) ON tasks", "view our_tasks shows more of tasks"),
        ("INSERT ON users", "INSERT on users -> "),
        ("DELETE ON blocks", "DELETE on blocks -> the test of view unblocked that only the server can evaluate"),
    ],
)
def test_a_way_to_escalate_is_shown(tmp_path, grant, path):
    ((kind, message),) = warnings(board(tmp_path, VIEWS + POSTS, f"GRANT {grant}"), "--probes")
    assert (kind, path in message) == ("escalation", True), message


@pytest.mark.parametrize(("column", "is_reported"), [("user_id", True), ("body", False)])
def test_an_update_sways_a_server_condition_only_through_a_column_that_is_tested(tmp_path, column, is_reported):
    project = board(tmp_path, VIEWS + POSTS.replace("*", "id, body"), f"GRANT UPDATE ({column}) ON blocks")
    schema = tmp_path / "schema.sql"
    schema.write_text(f"{schema.read_text()}\nALTER TABLE blocks ADD body TEXT;")
    assert [kind for kind, _ in warnings(project, "--probes")] == ["escalation"] * is_reported


def test_a_column_that_a_test_reaches_by_a_star_sways_it(tmp_path):
    views = "CREATE VIEW b AS SELECT blocked_id FROM blocks; SELECT * FROM posts WHERE id NOT IN (SELECT * FROM b);"
    found = warnings(board(tmp_path, views, "GRANT UPDATE (blocked_id) ON blocks WHERE user_id = _UID"), "--probes")
    assert [kind for kind, _ in found] == ["escalation"]


def test_a_grant_that_widens_another_grant(tmp_path):
    grants = f"GRANT UPDATE (role) ON users WHERE id = _UID;\nGRANT DELETE ON posts WHERE {ADMIN}"
    ((_, message),) = warnings(board(tmp_path, VIEWS.partition("GRANT")[0], grants))
    assert message.endswith("-> grant writes.sql:2 covers more of DELETE on posts")


@pytest.mark.parametrize(
    "grant",
    [
        "UPDATE (name) ON users WHERE id = _UID",
        "UPDATE ON users WHERE id = _UID AND role = 'client'",
        "INSERT ON users WHERE role = 'client'",
        "ALL ON posts WHERE author_id = _UID",
        "ALL ON tasks WHERE author_id = _UID",
        "UPDATE ON tasks WHERE id IN (SELECT id FROM our_tasks) WITH CHECK (space IN (SELECT space FROM my_spaces))",
        "INSERT ON members WHERE space IN (SELECT space FROM my_spaces)",
        "DELETE ON members WHERE user_id = _UID",
        "INSERT ON blocks WHERE user_id = _UID",
        f"ALL ON members WHERE {ADMIN}",
    ],
)
def test_no_false_alarm(tmp_path, grant):
    assert warnings(board(tmp_path, VIEWS + POSTS + MY_POSTS, f"GRANT {grant}"), "--probes") == []


def test_with_probes_off_a_computed_test_serves_only_queries_that_repeat_it(tmp_path):
    view = "SELECT t.* FROM tasks t, users u WHERE u.id = _UID AND t.title LIKE CONCAT(u.name, '%')"
    project = board(tmp_path, view, None)
    assert warnings(project) == [
        ("needs-probes", "this view serves only the queries that repeat its LIKE test, as probes are off")
    ]
    assert warnings(project, "--probes") == []


@pytest.fixture
def upstream(server, database):
    load_script(server, database, SCHEMA + DATA + "INSERT INTO posts VALUES (1, 8, 'a'), (2, 9, 'b');\n")
    return "--probes", "--upstream", server.url(database)


def test_a_view_that_the_server_cannot_evaluate_fails(tmp_path, upstream):
    assert warnings(board(tmp_path, VIEWS + POSTS), *upstream) == []
    broken = "SELECT * FROM posts WHERE author_id > (SELECT MAX(space) FROM members WHERE ABS(user_id, 2) = _UID);"
    (failure,) = board(tmp_path, VIEWS + broken).json("check", *upstream, status=1)["probe_failures"]
    assert failure["place"].endswith("policies.sql:6")
    assert failure["message"].startswith("the server cannot evaluate this: error 1582")


def test_an_account_that_reads_only_the_schema_cannot_try_a_probe(tmp_path, server, database, upstream):
    server.execute(
        None, "CREATE USER looker@'127.0.0.1'", f"GRANT REFERENCES, TRIGGER ON {database}.* TO looker@'127.0.0.1'"
    )
    try:
        found = warnings(board(tmp_path, VIEWS + POSTS), "--probes", "--upstream", server.url(database, "looker"))
    finally:
        server.execute(None, "DROP USER looker@'127.0.0.1'")
    assert [kind for kind, _ in found] == ["unchecked"]


@pytest.mark.parametrize(
    ("condition", "text"),
    [
        ("EXISTS", "reads all of links; add an index on links (task_id)"),
        ("NOT EXISTS", "reads all of links, for want of an index"),
    ],
)
def test_a_probe_with_no_usable_index(tmp_path, server, database, upstream, condition, text):
    view = f"SELECT * FROM posts p WHERE author_id <> _UID AND {condition} (SELECT 1 FROM links WHERE task_id = p.id)"
    project = board(tmp_path, f"CREATE VIEW linked AS {view}", None)
    assert warnings(project, *upstream) == [("unindexed-probe", f"a probe of linked {text}")]
    server.execute(database, "CREATE INDEX by_task ON links (task_id)")
    assert warnings(project, *upstream) == []


def test_a_scan_is_reported_for_its_own_view_and_by_its_table(tmp_path, upstream):
    views = """CREATE VIEW bare AS SELECT * FROM posts p WHERE NOT EXISTS (SELECT 1 FROM links l WHERE task_id = p.id);
        SELECT u.* FROM users u JOIN bare b ON b.id = u.id WHERE u.id = _UID"""
    assert warnings(board(tmp_path, views, None), *upstream) == [
        ("unindexed-probe", "a probe of bare reads all of links (as l), for want of an index")
    ]
