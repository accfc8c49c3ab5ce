"""Probes and write grants in shadow mode, and the replay of what they leave in the log."""

import json

import mysql.connector
import pytest

from harness.proxies import running_proxy
from harness.servers import load_script
from tests.authoring.board import DATA, OUTLINE, SCHEMA, VIEWS, board
from tests.proxy.shadow.traffic import eventually, logged, outcome, play, settled

TASK = "SELECT * FROM tasks WHERE id = %s"
LOGGING = ("--probes", "--log", "log", "--log-values")


@pytest.fixture(scope="module")
def tasks(server):
    with server.scratch_database() as name:
        load_script(server, name, SCHEMA + DATA)
        yield name


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return board(tmp_path_factory.mktemp("board"))


@pytest.fixture(scope="module")
def outlined(tmp_path_factory):
    return board(tmp_path_factory.mktemp("outlined"), VIEWS + OUTLINE)


@pytest.fixture(scope="module")
def shadowed(server, tasks, project):
    with running_proxy(project.policy, server, tasks, "--mode", "shadow", *LOGGING) as proxy:
        yield proxy


def lines_of(proxy, *sqls, user=7):
    """Of one request, whose writes are rolled back."""
    mark = f"SELECT {len(logged(proxy.folder / 'log'))}"
    with proxy.connect() as connection:
        play(connection, {"_UID": user}, ["BEGIN", *sqls, "ROLLBACK", mark])
        settled(connection)
    last = eventually(lambda: [line for line in logged(proxy.folder / "log") if line["sql"] == mark])[0]
    return [line for line in logged(proxy.folder / "log") if line["request"] == last["request"]][1:-2]


def verdicts(lines):
    return [line["verdict"] for line in lines]


def replayed(project, proxy, line):
    return project.json("explain", "--probes", "--log", proxy.folder / "log", line["id"])["explanations"][0]


def test_a_probe_is_sent_cold_and_warm_and_its_replay_agrees(shadowed, project):
    for _ in range(3):
        mine, child, hidden, _ = lines = lines_of(
            shadowed, TASK % 1, "SELECT * FROM links WHERE task_id = 1", TASK % 3, "SELECT * FROM links"
        )
        assert verdicts(lines) == ["allow", "allow", "block", "block"]
        assert (mine["probes"][0]["view"], mine["probes"][0]["found"]) == ("our_tasks", 1)
    assert len(mine["probes"]) == 1
    assert [replayed(project, shadowed, line)["verdict"] for line in (mine, child, hidden)] == verdicts(lines)[:3]


def test_an_answer_that_the_scout_has_from_an_earlier_statement_still_serves(server, tasks, project):
    """The first check is proved from the trace, so only the scout has asked whether the user is an administrator."""
    with running_proxy(project.policy, server, tasks, "--mode", "shadow", *LOGGING) as cold:
        lines = lines_of(
            cold, "SELECT * FROM members WHERE user_id = 7", "SELECT * FROM tasks WHERE space = 10", TASK % 3
        )
    assert verdicts(lines) == ["allow", "allow", "block"]


def test_a_probe_sees_the_rows_as_they_were_when_its_statement_was_sent(shadowed):
    lines = lines_of(shadowed, TASK % 3, "INSERT INTO members VALUES (7, 20)", TASK % 3)
    assert verdicts(lines) == ["block", "block", "allow"]


def test_write_violations_are_logged_and_let_through(shadowed):
    update = "UPDATE tasks SET title = 'new' WHERE id = %d"
    _, other, read = lines = lines_of(shadowed, update % 1, update % 2, "SELECT title FROM tasks WHERE id = 2")
    assert verdicts(lines) == ["allow", "block", "allow"]
    assert "UPDATE on tasks" in other["reason"]
    assert read["rows"] == [["new"]]
    assert verdicts(lines_of(shadowed, update % 2, user=9)) == ["allow"]


def test_the_client_cannot_tell_that_probes_were_sent(shadowed, server, tasks):
    sqls = ["BEGIN", TASK % 3, "UPDATE tasks SET title = 'z' WHERE id IN (1, 3)", "SELECT ROW_COUNT()"]
    sqls += ["INSERT INTO links (id, task_id) VALUES (1, 1)", "SHOW WARNINGS", TASK % 2, "ROLLBACK"]
    with shadowed.connect() as connection, server.connect(tasks) as direct:
        assert play(connection, {"_UID": 7}, sqls) == [outcome(direct, sql) for sql in sqls]


def test_prepared_statements_are_probed(shadowed, project):
    where = {"host": shadowed.host, "port": shadowed.port, "database": shadowed.database}
    with mysql.connector.connect(**where, user="root", ssl_disabled=True, use_pure=True) as connection:
        connection.cursor().execute("SET @_UID = 7")
        cursor = connection.cursor(prepared=True)
        for task in (1, 3, 2):
            cursor.execute("SELECT id, title FROM tasks WHERE id = ?", (task,))
            assert cursor.fetchall()[0][0] == task

    def executions():
        found = [line for line in logged(shadowed.folder / "log") if "parameters" in line]
        return len(found) == 3 and found

    lines = eventually(executions)
    assert verdicts(lines) == ["allow", "block", "allow"]
    assert [replayed(project, shadowed, line)["verdict"] for line in lines] == verdicts(lines)


def test_an_outline_is_judged_by_its_rows_or_is_undetermined_if_their_keys_were_not_probed(server, tasks, outlined):
    with running_proxy(outlined.policy, server, tasks, "--mode", "shadow", *LOGGING) as proxy:
        (line,) = lines_of(proxy, "SELECT * FROM tasks WHERE title = 'mine'")
        assert (line["verdict"], len(line["rows"])) == ("undetermined", 1)
        done = outlined.run("report", proxy.folder / "log", "--json", "--probes", "--fail-on-violation")
        assert (done.exit_code, json.loads(done.stdout)["blocked"]) == (0, 0)
        found = replayed(outlined, proxy, line)
        assert "The log has it as undetermined" in " ".join(found["notes"])
        assert found["helpful_probes"][0][0]["keys"] == "id = 1"
        hidden, missing = TASK % 3, TASK % 99
        lines = lines_of(proxy, hidden, missing, TASK % 2, "SELECT * FROM tasks WHERE title = 'his'")
        assert verdicts(lines) == ["block", "allow", "allow", "allow"]
        assert [len(line.get("rows", ())) for line in lines] == [1, 0, 1, 1]


def test_an_enforced_outline_is_replayed_from_the_keys_that_were_held(server, tasks, outlined):
    with running_proxy(outlined.policy, server, tasks, *LOGGING) as proxy:
        lines = lines_of(proxy, *(f"SELECT * FROM tasks WHERE title = '{title}'" for title in ("mine", "hid")))
        assert verdicts(lines) == [replayed(outlined, proxy, line)["verdict"] for line in lines] == ["allow", "block"]
        assert (lines[1]["held"], "rows" in lines[1]) == ([["3"]], False)


@pytest.mark.parametrize("switch", ["USE", "COM_INIT_DB"])
def test_an_answer_from_one_database_does_not_serve_in_another(server, project, switch):
    """The task is visible in the first database alone. Its check waits behind cold ones, while the scout goes on."""
    with server.scratch_database() as first, server.scratch_database() as second:
        load_script(server, first, SCHEMA + DATA)
        load_script(server, second, SCHEMA + DATA + "DELETE FROM members WHERE user_id = 7;")
        flags = ("--mode", "shadow", "--databases", second, *LOGGING)
        with running_proxy(project.policy, server, first, *flags) as proxy, proxy.connect() as connection:
            play(connection, {"_UID": 7}, [f"SELECT id FROM posts WHERE id > 0{' AND id > 1' * n}" for n in range(8)])
            for database in (first, second):
                if switch == "USE":
                    outcome(connection, f"USE {database}")
                else:
                    connection.select_db(database)
                outcome(connection, TASK % 1)
            settled(connection)

            def reads():
                found = [line for line in logged(proxy.folder / "log") if line["sql"] == TASK % 1]
                return len(found) == 2 and found

            assert verdicts(eventually(reads)) == ["allow", "block"]
