import json

import pytest

from harness.servers import load_script
from tests.authoring.projects import SCHEMA, VIEWS, Project, enrolled, step
from tests.support.shared import CORPUS, SUITES, needs_corpus

COURSE = "SELECT * FROM courses WHERE id = 3"


@pytest.fixture
def project(tmp_path):
    return Project.at(tmp_path)


def warnings(tmp_path, views, **files):
    report = Project.at(tmp_path, views, **{"parameters": "_UID:int" if "_UID" in views else ""} | files).json("check")
    return [(found["kind"], found["place"].rpartition("/")[2], found["message"]) for found in report["warnings"]]


def test_a_sound_policy_has_no_warning(project):
    done = project.run("check", "--strict")
    assert (done.exit_code, done.stdout.splitlines()[-1]) == (0, "OK: 0 warnings")
    assert "\x1b" not in done.stdout


def test_warnings_fail_only_when_strict(tmp_path):
    project = Project.at(tmp_path, VIEWS + "SELECT id FROM users")
    assert [project.run("check", *flags).exit_code for flags in ((), ("--strict",))] == [0, 1]


@pytest.mark.parametrize(
    ("wide", "narrow"),
    [
        ("SELECT * FROM courses", "SELECT title FROM courses WHERE id > 5"),
        ("SELECT * FROM courses", "SELECT * FROM courses"),
        ("SELECT * FROM exams WHERE weight < 5", "SELECT id FROM exams WHERE weight < 4"),
        ("SELECT * FROM exams WHERE opens < _NOW", "SELECT id FROM exams WHERE opens < _NOW AND weight = 1"),
        ("SELECT * FROM courses WHERE code = _CODE", "SELECT id FROM courses WHERE code = _CODE"),
    ],
)
def test_a_subsumed_view_is_reported_once(tmp_path, wide, narrow):
    views = f"CREATE VIEW wide AS {wide};\n{narrow};"
    assert warnings(tmp_path, views, parameters="_CODE:string lookup" if "_CODE" in wide else "") == [
        ("subsumed", "policies.sql:2", "this view adds nothing: all that it shows follows from wide")
    ]


@pytest.mark.parametrize(
    ("view", "grant"),
    [
        ("SELECT * FROM secrets WHERE EXISTS (SELECT 1 FROM admin)", ""),
        ("", "GRANT ALL ON secrets WHERE EXISTS (SELECT 1 FROM admin)"),
    ],
)
def test_a_view_that_others_build_on_is_not_reported_as_subsumed(tmp_path, view, grant):
    views = f"{VIEWS} CREATE VIEW admin AS SELECT id FROM me WHERE is_admin; {view}"
    assert warnings(tmp_path, views, writes_sql=grant) == []


def test_a_narrower_view_that_tells_more_is_not_subsumed(tmp_path):
    assert warnings(tmp_path, "SELECT id, name FROM users; SELECT id FROM users WHERE is_admin = 1") == []


@pytest.mark.parametrize(
    "condition", ["id = 1 AND id = 2", "weight > 5 AND weight < 3", "weight IS NULL", "FALSE", "retake_of = 4"]
)
def test_a_view_that_can_never_match(tmp_path, condition):
    never = "SELECT 1 FROM exams WHERE retake_of = 4; SELECT 1 FROM exams WHERE FALSE;"
    found = warnings(tmp_path, f"\nSELECT * FROM exams WHERE {condition}", deps_sql=never)
    assert [warning[:2] for warning in found] == [("never-matches", "policies.sql:2")]


def test_a_warning_says_what_to_do(tmp_path):
    project = Project.at(tmp_path, "SELECT * FROM users", "")
    assert "with no context [public-secret]\n  List the other columns in place of *." in project.run("check").stdout
    assert project.json("check")["warnings"][0]["advice"].startswith("List the other columns")


@pytest.mark.parametrize(
    ("above", "is_accepted"),
    [
        ("-- accept public-secret: these accounts are a demonstration\n", True),
        ("\ufeff--  Accept subsumed, public-secret\r\n-- Everybody\r\n", True),
        ("-- accept subsumed: not public-secret\n", False),
        ("-- accept public-secret\nSELECT * FROM courses;\n", False),
    ],
)
def test_a_comment_accepts_one_kind_of_warning_for_one_statement(tmp_path, above, is_accepted):
    project = Project.at(tmp_path, f"{above}SELECT * FROM users", "")
    report = project.json("check", "--strict", status=0 if is_accepted else 1)
    assert (len(report["accepted"]), len(report["warnings"])) == (is_accepted, not is_accepted)


def test_declarations_that_have_no_effect(tmp_path):
    found = warnings(tmp_path, VIEWS, parameters="_UID:int\n_SPARE:string", fk_txt="\ncourses.code:users.id")
    assert [warning[:2] for warning in found] == [
        ("ignored-key", "fk.txt:2"),
        ("unused-parameter", "const-decls.txt:2"),
    ]


def test_what_is_visible_with_no_context(tmp_path):
    views = VIEWS + "SELECT * FROM courses WHERE id = _UID OR title = 'Open Day'; SELECT * FROM secrets WHERE id = _KEY"
    report = Project.at(tmp_path, views, "_UID:int\n_KEY:int lookup").json("check")
    assert [(item["table"], item["columns"], item["condition"]) for item in report["without_context"]] == [
        ("users", ["id", "name"], ""),
        ("visits", ["user_id", "page"], ""),
        ("courses", ["id", "title", "code"], "courses.title = 'Open Day'"),
        ("secrets", ["id", "body"], "secrets.id = the key presented"),
    ]


# Request files


def test_requests_run_as_tests_with_coverage(project):
    path = project.requests(step(COURSE, "block"), enrolled(), step(COURSE, "allow"), step("SELECT 1"))
    tests = project.json("check", path)["tests"]
    assert (tests["passed"], tests["failures"]) == (3, [])
    assert [view for view, count in tests["coverage"].items() if count] == ["my_enrolments", "my_courses"]


def test_a_failing_step_is_named(project):
    done = project.run("check", project.requests(step(COURSE, "allow"), step("SELECT name FROM users", "block")))
    assert done.exit_code == 1
    assert "requests.json:1: FAILED page, step 1 was refused: " in done.stdout
    assert "requests.json:1: FAILED page, step 2 was allowed by names" in done.stdout


EXAMS = "SELECT * FROM exams WHERE course_id = 3"
MINE = "SELECT * FROM enrolments WHERE user_id = 7"
FLOWS = {
    "named columns": [step(MINE, "allow", {"course_id": 3, "ROLE": "Teacher"}), step(EXAMS, "allow")],
    "a column left out is unknown": [
        step(MINE, "allow", {"course_id": 3}),
        step(EXAMS, "block"),
        step(COURSE, "allow"),
    ],
    "refused rows teach nothing": [step("SELECT * FROM enrolments", "block", [1, 7, 3, "x"]), step(COURSE, "block")],
    "the clock": [
        enrolled(),
        step(f"{EXAMS} AND opens <= '{{now}}'", "allow"),
        step(f"{EXAMS} AND opens <= '{{now+1d}}'", "block"),
    ],
    "a write forgets": [enrolled(), step("DELETE FROM enrolments WHERE user_id = 7", "allow"), step(COURSE, "block")],
    "a rollback forgets": [
        step("BEGIN"),
        step("INSERT INTO enrolments (id, user_id, course_id, role) VALUES (1, 7, 3, 'Student')"),
        step(COURSE, "allow"),
        step("ROLLBACK"),
        step(COURSE, "block"),
    ],
    "the context changes": [step("SET @_UID = NULL"), step(MINE, "block")],
    "sql_mode": [step("SET sql_mode = 'ANSI_QUOTES'"), step('SELECT "password" FROM users', "block")],
}


@pytest.mark.parametrize("flow", FLOWS)
def test_steps_behave_as_through_the_proxy(project, flow):
    assert project.json("check", project.requests(*FLOWS[flow]))["tests"]["passed"] >= 1


def test_request_files_as_people_save_them(project):
    request = {"Context": {"@_uid": "7"}, "why": "a note", "steps": [enrolled(), step(COURSE, " Allow")]}
    line, spread = json.dumps(request), json.dumps(request, indent="\t")
    for data in (
        f"{line}\n\n// the same again\n{line}".encode(),
        f"\ufeff{spread}\n{spread}\n".replace("\n", "\r\n").encode(),
        f"[{spread},\n{spread}]".encode("utf-16"),
    ):
        (project.folder / "r.json").write_bytes(data)
        assert project.json("check", project.folder / "r.json")["tests"]["passed"] == 4


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", ":1: holds no request"),
        ('\n{"steps": [\n{"sql": "x"\n', ":4: not valid JSON"),
        ('[{"steps": [{"sql": "x"}]}', ":1: not valid JSON: the array is never closed"),
        ("\n5", ":2: a request must be a JSON object"),
        ('{"format": 2}', ":1: the request is in format 2"),
        ('{"steps": []}', 'needs "steps"'),
        ('{"steps": [{"sql": "x", "expect": "deny"}]}', "must be allow, block or either, not 'deny'"),
        ('{"steps": [{"sql": "x", "expected": "block"}]}', 'step 1 has a field "expected"; did you mean "expect"?'),
        ('{"steps": [{"sql": "x", "rows": [1, 2]}]}', "must be a list of rows"),
        ('{"now": "noon", "steps": [{"sql": "x"}]}', '"now" must be a time'),
        ('{"context": {"_WHO": 1}, "steps": [{"sql": "x"}]}', "@_WHO, which const-decls.txt does not declare"),
        ('{"context": {"_UID = 1, @x": 1}, "steps": [{"sql": "x"}]}', "is not the name of a context parameter"),
        ('{"context": {"_UID": "7\' OR 1"}, "steps": [{"sql": "x"}]}', "something other than an integer"),
        (json.dumps({"context": {"_UID": 7}, "steps": [step(MINE, "allow", [1])]}), "4 columns (id, user_id"),
        (json.dumps({"context": {"_UID": 7}, "steps": [step(MINE, "allow", {"x": 1})]}), "returns no column x"),
        (json.dumps({"context": {"_UID": 7}, "steps": [step(MINE, "allow", {"id": "a"})]}), "holds numbers, not 'a'"),
    ],
)
def test_mistakes_in_a_request_file(project, text, complaint):
    (project.folder / "r.json").write_text(text)
    done = project.run("check", project.folder / "r.json")
    assert done.exit_code == 2
    assert done.stderr.startswith(f"blockaid: {project.folder}/r.json:")
    assert complaint in done.stderr


# Live data


def test_constraints_are_verified_against_the_data(tmp_path, server, database):
    project = Project.at(
        tmp_path,
        pk_txt="courses:code\nenrolments:user_id,course_id",
        fk_txt="visits.user_id:users.id",
        deps_sql="-- Whoever visits is enrolled\nSELECT user_id FROM visits; SELECT user_id FROM enrolments;",
    )
    load_script(server, database, SCHEMA)
    server.execute(database, "INSERT INTO courses VALUES (1, 'a', NULL), (2, 'b', NULL), (3, 'c', 'hush')")
    arguments = ("check", "--upstream", server.url(database), "--verify-data")
    assert project.json(*arguments)["constraints"] == {"checked": 8, "failures": []}

    broken = ["INSERT INTO courses VALUES (4, 'd', 'HUSH')", "INSERT INTO visits VALUES (9, 1)"]
    broken += ["SET FOREIGN_KEY_CHECKS = 0", "INSERT INTO enrolments VALUES (1, 5, 1, 'Student')"]
    server.execute(database, *broken)
    failures = project.json(*arguments, status=1)["constraints"]["failures"]
    assert [found["place"].rpartition("/")[2] for found in failures] == ["pk.txt:1", "schema", "fk.txt:1", "deps.sql:2"]
    assert all(len(server.execute(database, found["sql"])) == 1 for found in failures)
    text = project.run(*arguments).stdout
    assert "it is not true that courses (code) is unique: the data has 1 exception\n" in text
    assert "hush" not in text.lower()


def test_an_account_that_cannot_read_rows_verifies_nothing(project, server, database):
    load_script(server, database, SCHEMA)
    user = f"u{database[-12:]}"
    server.execute(None, f"CREATE USER {user}@'127.0.0.1'", f"GRANT REFERENCES ON {database}.* TO {user}@'127.0.0.1'")
    try:
        report = project.json("check", "--upstream", server.url(database, user), "--verify-data", status=1)
    finally:
        server.execute(None, f"DROP USER {user}@'127.0.0.1'")
    assert all("may not read these rows" in found["message"] for found in report["constraints"]["failures"])


def test_verifying_needs_a_server(project):
    done = project.run("check", "--verify-data")
    assert (done.exit_code, "needs a live server" in done.stderr) == (2, True)


@needs_corpus
@pytest.mark.parametrize("suite", SUITES)
def test_reviewed_policies_get_no_false_alarm(suite):
    kinds = {found["kind"] for found in Project(CORPUS / suite).json("check")["warnings"]}
    assert kinds <= {"subsumed", "unused-parameter"}
