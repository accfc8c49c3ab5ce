import json
import re

import pymysql
import pytest

from blockaid.authoring.explain.explanation import explain, explain_requests
from blockaid.authoring.replay.player import Player
from blockaid.authoring.replay.request_files import read_requests
from blockaid.authoring.workspace import Workspace
from blockaid.config.ddl.script import read_ddl
from blockaid.config.settings.model import ClockSettings
from harness.proxies import running_proxy
from harness.servers import load_folder, load_script
from tests.authoring.explain.real_server import assert_holds, recorded
from tests.authoring.projects import SCHEMA, Project, enrolled, step
from tests.support.shared import CORPUS, needs_corpus

COURSE = "SELECT * FROM courses WHERE id = 3"
EXAMS = "SELECT * FROM exams WHERE course_id = 3"


@pytest.fixture
def project(tmp_path):
    return Project.at(tmp_path)


@pytest.fixture(scope="module")
def school(server):
    with server.scratch_database() as database:
        load_script(server, database, SCHEMA)
        yield database


def explained(project, *steps, **fields):
    script = read_requests(project.requests(*steps, **fields))[0]
    workspace = Workspace.load(project.policy, read_ddl(project.folder / "schema.sql"))
    return workspace, script, explain_requests(workspace, ClockSettings(), [script], None, len(steps))[0]


def test_an_allow_names_its_views_rows_and_template(project):
    mine = step("SELECT * FROM enrolments WHERE user_id = 7", "allow", [1, 7, 2, "Student"], [2, 7, 3, "Teacher"])
    (found,) = project.json("explain", project.requests(mine, step(COURSE), step(COURSE)))["explanations"]
    assert (found["step"], found["verdict"]) == (3, "allow")
    assert [(view["name"], view["place"]) for view in found["views"]] == [("my_courses", "policies.sql:4")]
    assert [(row["step"], row["values"]["course_id"]) for row in found["rows"]] == [(1, "3")]
    assert found["templates"][0].endswith("SELECT * FROM courses WHERE id = ?0")


# The steps; something that the causes say; the nearest view; something that it lacks.
REFUSALS = {
    "no check": ([step(COURSE)], "covers the row of courses with id = 3", "my_courses", "enrolments.course_id = 3"),
    "empty check": (
        [step(enrolled()["sql"]), step(COURSE)],
        "step 1 returned no row; a row from it would have justified this read",
        "my_courses",
        "enrolments.user_id = _UID (7)",
    ),
    "another id": ([enrolled(4), step(COURSE)], "with 4 (from step 1) a view would cover it", "my_courses", "3"),
    "another user": (
        [step("SELECT email FROM users WHERE id = 8")],
        "email is hidden for the row of users with id = 8",
        "me",
        "users.id is 8 and _UID is 7",
    ),
    "a column that no view has": (
        [step("SELECT password FROM users WHERE id = 7")],
        "no view shows users.password, for any row",
        "me",
        "it does not show password",
    ),
    "wrong role": (
        [enrolled(), step(f"{EXAMS} AND opens > '{{now+1d}}'")],
        "the rows of exams with course_id = 3",
        "taught_exams",
        "enrolments.role = 'Teacher', but enrolments.role is 'Student'",
    ),
    "wrong time": (
        [enrolled(), step(f"{EXAMS} AND opens <= '2037-01-01 00:00:00' AND weight > 2.5 AND day < '2031-01-01'")],
        "'2037-01-01 00:00:00' is too far from the clock",
        "open_exams",
        "exams.opens <= _NOW",
    ),
    "one member": (
        [enrolled(), step("SELECT title FROM courses WHERE id IN (3, 4)")],
        "4 in the IN list is not covered by a view, while 3 is",
        "my_courses",
        "4",
    ),
    "order": (
        [step("SELECT id FROM users WHERE id IN (1, 2) ORDER BY password LIMIT 1")],
        "users.password",
        "names",
        "password",
    ),
    "pattern": ([step("SELECT id FROM users WHERE email LIKE '%@x.org'")], "email is hidden", "me", "_UID"),
    "no view at all": ([step("SELECT body FROM secrets WHERE body = 'it''s; --'")], "any row of secrets", None, ""),
    "a count": ([step("SELECT COUNT(*) FROM secrets")], "no view shows any row of secrets", None, ""),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_a_refusal_has_its_cause_and_a_true_counterexample(project, server, school, case):
    steps, cause, view, lack = REFUSALS[case]
    workspace, script, found = explained(project, *steps)
    assert cause in "\n".join(found.causes)
    lacks = {near.name: " ".join(near.lacks) for near in found.nearest}
    assert lack in lacks[view] if view else not lacks
    assert found.counterexample.views == "equal"
    with server.connect(school) as connection:
        assert_holds(connection, workspace, script, found)


def test_views_that_are_only_contained_are_said_to_be(tmp_path, server, school):
    project = Project.at(tmp_path, "SELECT id FROM courses; SELECT id FROM courses WHERE code IS NOT NULL", "")
    workspace, script, found = explained(project, step("SELECT id FROM courses WHERE code IS NULL"), context={})
    assert found.counterexample.views == "contained"
    with server.connect(school) as connection:
        assert_holds(connection, workspace, script, found)
    assert "and some show more" in project.run("explain", project.folder / "requests.json").stdout


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT id FROM users WHERE password = 0",  # the server compares these as numbers
        "SELECT id FROM users WHERE SOUNDEX(password) = 'A000'",
        "SELECT id FROM users WHERE password LIKE '%'",  # refused, yet true of every row
        "UPDATE users SET name = password",
    ],
)
def test_no_counterexample_is_better_than_a_doubtful_one(project, sql):
    found = explained(project, step(sql))[2]
    assert (found.verdict, found.counterexample) == ("block", None)
    assert "users.password" in found.causes[0]


def test_a_cache_key_is_explained_by_its_query(tmp_path, server, school):
    entry = r"exams/(?<id>\d+)! SELECT id FROM exams WHERE course_id = ?id AND opens <= _NOW AND id <> 7;"
    workspace, script, found = explained(Project.at(tmp_path, cache_txt=entry), step("CHECK CACHE READ exams/3"))
    assert "SELECT id FROM exams WHERE course_id = 3 AND" in found.notes[0]
    with server.connect(school) as connection:
        assert_holds(connection, workspace, script, found)


def test_duplicates_in_a_table_with_no_key(project):
    assert "how often each row of visits occurs" in explained(project, step("SELECT page FROM visits"))[2].causes[0]


def test_a_statement_from_the_command_line(project):
    sql = "SELECT email FROM users WHERE id = 7 /* \x1b[2J[bold] */"
    assert project.run("explain", "--set", "_uid=7", "--sql", sql).stdout.startswith("ALLOWED")
    text = project.run("explain", "--sql", sql).stdout
    assert "- the request has not set _UID\n" in text
    assert "/* \\x1b[2J[bold] */" in text
    assert "\x1b" not in text
    assert "unsupported: the unknown table nowhere" in project.run("explain", "--sql", "SELECT * FROM nowhere").stdout


def test_mistakes_in_the_arguments(project):
    path = project.requests(step(COURSE))
    for arguments, complaint in (
        ((), "Give one of"),
        ((path, "--request", "other"), "has no request named 'other'; it has 'page'"),
        ((path, "--step", "2"), "there is no step 2"),
        (("--sql", COURSE, "--set", "7"), "expected NAME=VALUE"),
        (("--log", project.folder / "absent"), "absent: cannot be read"),
    ):
        done = project.run("explain", *arguments)
        assert (done.exit_code, complaint in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize("flags", [("--log-values", "--mode", "shadow"), ()])
def test_a_logged_decision(project, server, database, flags):
    load_script(server, database, SCHEMA)
    rows = ["users VALUES (7, 'a', 'a', 0, 'p')", "courses VALUES (3, 't', '')", "enrolments VALUES (1, 7, 3, 1)"]
    server.execute(database, *(f"INSERT INTO {row}" for row in rows))
    log = project.folder / "log.jsonl"
    with running_proxy(project.policy, server, database, "--log", str(log), *flags) as proxy, proxy.connect() as link:
        cursor = link.cursor()
        for sql in ("SET @_UID = 7", "SET sql_mode = 'ANSI_QUOTES'", enrolled()["sql"], COURSE):
            cursor.execute(sql)
        try:
            cursor.execute('SELECT "title" FROM courses WHERE id = 4')
        except pymysql.OperationalError:
            assert "shadow" not in flags
    live = ("--upstream", server.url(database), "--log", log)
    allowed = next(line["id"] for line in map(json.loads, log.open()) if line["views"] == ["my_courses"])
    (refusal,) = project.json("explain", *live)["explanations"]
    (allow,) = project.json("explain", *live, allowed)["explanations"]
    assert (refusal["verdict"], allow["verdict"], allow["views"][0]["name"]) == ("block", "allow", "my_courses")
    if flags:
        assert refusal["notes"] == []
        assert "it asks about 4; with 3" in refusal["causes"][1]
        assert allow["rows"][0]["values"]["course_id"] == "3"
        (project.policy / "policies.sql").write_text("SELECT * FROM courses")
        (again,) = project.json("explain", *live)["explanations"]
        assert (again["verdict"], len(again["notes"])) == ("allow", 2)
    else:
        assert "--log-values" in refusal["notes"][0]
        assert "courses" in refusal["causes"][0]


@needs_corpus
@pytest.mark.parametrize("suite", ["diaspora", "spree", "autolab"])
def test_every_bug_of_the_applications(server, database, suite):
    """The corpus gives each bug a witness: a change to the hidden data that it leaks."""
    folder = CORPUS / suite
    workspace = Workspace.load(folder / "policy", read_ddl(folder / "schema.sql", server.flavour))
    player, shown, refusals = Player(workspace), 0, 0
    bugs = [bug for bug in map(json.loads, (folder / "requests.jsonl").open()) if bug["name"].startswith("bug-")]
    load_folder(server, database, folder)
    with server.connect(database, conv={}) as connection:
        scripts = [recorded(connection, bug) for bug in bugs]
    emptying = (f"DELETE FROM `{table}`" for table in workspace.policy.schema.tables)
    server.execute(database, "SET FOREIGN_KEY_CHECKS = 0", *emptying)
    with server.connect(database) as connection:
        for bug, script in zip(bugs, scripts, strict=True):
            steps = player.play(script)
            assert all(played.is_as_expected for played in steps), bug["name"]
            for number in (played.number for played in steps if played.verdict == "block"):
                found, refusals = explain(workspace, script.name, steps[:number]), refusals + 1
                blamed = {*found.hidden_rows, *(column.partition(".")[0] for column in found.hidden_columns)}
                leaked = set(re.findall(r"\w+", " ".join(bug["steps"][number - 1].get("witness", blamed))))
                if found.sql.startswith("CHECK"):  # the witness may be for a later query of the key, so go by its ids
                    blamed, leaked = (set(re.findall(r"\d{4,}", text)) for text in (str(found.causes), found.sql))
                assert blamed & leaked, bug["name"]
                assert found.nearest[0].lacks
                if found.counterexample:
                    assert_holds(connection, workspace, script, found)
                    shown += 1
    assert shown == refusals >= len(bugs)
