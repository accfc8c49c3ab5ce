"""`blockaid warm`, judged by the proxy that starts on its store."""

import json

import pytest

from tests.proxy.lifecycle.rig import SECRET, ask, operated
from tests.proxy.lifecycle.test_stores import REQUEST, misses_in_a_request
from tests.support import calendar
from tests.support.command import blockaid

OFFLINE = "--schema", calendar.FOLDER / "schema.sql"


@pytest.fixture
def warm(tmp_path):
    config = tmp_path / "blockaid.toml"
    config.write_text(f'policy = "{calendar.POLICY}"\n[store]\nurl = "store"\nsecret = "{SECRET}"\n')
    return lambda *arguments: blockaid("warm", "--config", config, *arguments)


def requests(folder, *steps):
    (folder / "requests.json").write_text(json.dumps({"context": {"_MY_UID": 2}, "steps": steps}))
    return folder / "requests.json"


def misses_after(server, database, folder):
    with operated(calendar.POLICY, server, database, store_url=folder / "store") as proxy:
        assert proxy.metric("shapes") >= 2, "the statements are planned before they come"
        return misses_in_a_request(proxy)


def test_from_a_shadow_log(server, shared_calendar, tmp_path, warm):
    log = tmp_path / "decisions.jsonl"
    with (
        operated(calendar.POLICY, server, shared_calendar, mode="shadow", log=log, log_values=True) as proxy,
        proxy.connect() as one,
        proxy.connect() as other,
    ):
        for sql in REQUEST:
            one.cursor().execute(sql)
            other.cursor().execute(sql.replace("5", "6"))
    assert warm(log, *OFFLINE)[1].endswith("1 refused\n2 templates added to the 0 that the store had\n")
    again = json.loads(warm(log, *OFFLINE, "--json")[1])
    assert (again["templates_found"], again["templates_added"]) == (2, 0)
    assert misses_after(server, shared_calendar, tmp_path) == 0


def test_statements_are_planned_for_the_mode_that_the_log_has(server, shared_calendar, tmp_path, warm):
    def visit(proxy):
        with proxy.connect() as connection:
            ask(connection, "SET NAMES latin1", REQUEST[0])
            before = proxy.metric("shapes")
            ask(connection, *REQUEST[1:])
            return proxy.metric("shapes") - before

    with operated(calendar.POLICY, server, shared_calendar, log=tmp_path / "log", log_values=True) as proxy:
        assert visit(proxy) == 2
    assert warm(tmp_path / "log", *OFFLINE)[0] == 0
    with operated(calendar.POLICY, server, shared_calendar, store_url=tmp_path / "store") as proxy:
        assert visit(proxy) == 0


def test_from_requests_whose_rows_the_server_gives(server, shared_calendar, tmp_path, warm):
    path = requests(tmp_path, {"sql": REQUEST[1]}, {"sql": REQUEST[2]}, {"sql": "DELETE FROM Events WHERE EId = 5"})
    assert "1 refused" in warm(path, *OFFLINE)[1]
    assert "0 refused" in warm(path, "--upstream", server.url(shared_calendar))[1]
    assert misses_after(server, shared_calendar, tmp_path) == 0  # and the event is still there


def test_what_was_proved_is_kept_when_a_later_file_is_bad(tmp_path, warm):
    path = requests(tmp_path, {"sql": REQUEST[1], "rows": [[2, 5, None]]}, {"sql": REQUEST[2]})
    log = {"format": 1, "time": "2030-01-01", "id": "1", "request": "1", "verdict": "allow", "shape": ""}
    (tmp_path / "log").write_text(json.dumps(log))
    code, _, error = warm(path, tmp_path / "log", *OFFLINE)
    assert (code, "--log-values" in error) == (2, True)
    assert "0 templates added to the 2" in warm(path, *OFFLINE)[1]


def test_a_store_that_is_not_set_or_not_usable_is_an_error(tmp_path, warm):
    path = requests(tmp_path, {"sql": REQUEST[1]})
    code, _, error = blockaid("warm", path, "--policy", calendar.POLICY, *OFFLINE)
    assert (code, "store.url" in error) == (2, True)
    (tmp_path / "store").write_bytes(b"not a database" * 100)
    code, _, error = warm(path, *OFFLINE)
    assert (code, error) == (2, "blockaid: the template store cannot be used: file is not a database\n")
