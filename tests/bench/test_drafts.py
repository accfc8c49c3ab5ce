"""The judge of drafted policies, on a small recording."""

from datetime import UTC, datetime

from bench.drafts import Reference, judge
from harness.recording import recording
from harness.servers import connect, load_script
from tests.authoring.suggest.tracker import DATA, SCHEMA
from tests.proxy.shadow.traffic import play, settled

PARTS = [
    ("first", 3, ["SELECT * FROM members WHERE user_id = 3", "SELECT * FROM projects WHERE id = 2"]),
    ("first", None, ["SELECT * FROM roles"]),
    ("second", 4, ["SELECT * FROM members WHERE user_id = 4", "SELECT * FROM projects WHERE id = 3"]),
    ("second", 4, ["SELECT * FROM files"]),
    ("bugs/any_project", 4, ["SELECT * FROM projects WHERE id = 2"]),
    ("bugs/roles", 4, ["SELECT * FROM roles"]),
]


def test_it_counts_refused_pages_stopped_bugs_and_rows_that_anybody_gets(server, database, tmp_path):
    load_script(server, database, SCHEMA + DATA)
    with (
        recording(server, database, tmp_path / "logs") as recorder,
        connect(server.host, recorder.port, database) as connection,
    ):
        for name, user, sqls in PARTS:
            with recorder.part(name):
                play(connection, {"_MY_UID": user}, sqls)
        settled(connection)
    (tmp_path / "reference").mkdir()
    (tmp_path / "reference/policies.sql").touch()
    verdict = judge(server, tmp_path / "logs", tmp_path / "work", Reference(tmp_path / "reference", {}), True, None, 1)
    assert (verdict.pages, [*verdict.refused], verdict.diverged) == (2, [": SELECT * FROM files"], 0)
    assert {name: bool(at) for name, at in verdict.bugs.items()} == {"bugs/any_project": True, "bugs/roles": False}
    assert (verdict.views, verdict.credentials, verdict.private) == (3, [], {"roles": 2})


def test_a_replayed_time_window_has_one_clock(server, database, tmp_path):
    load_script(server, database, SCHEMA + DATA + "ALTER TABLE roles ADD opens DATETIME(6), ADD closes DATETIME(6);")
    with (
        recording(server, database, tmp_path / "logs") as recorder,
        connect(server.host, recorder.port, database) as connection,
    ):
        for name in ("first", "second"):
            now = f"'{datetime.now(UTC):%Y-%m-%d %H:%M:%S.%f}'"
            window = f"(closes IS NULL OR closes >= {now}) AND (opens IS NULL OR opens <= {now})"
            with recorder.part(name):
                play(connection, {"_MY_UID": None}, [f"SELECT * FROM roles WHERE {window}"])
        settled(connection)
    verdict = judge(server, tmp_path / "logs", tmp_path / "work", None, True, None, 1)
    assert (verdict.pages, [*verdict.refused]) == (1, [])
