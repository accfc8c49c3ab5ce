"""Stored files must still open. Version 0.1.0 wrote or accepted each one in format_1, so never regenerate them."""

import contextlib
import json
import shutil
import sqlite3
from pathlib import Path

from blockaid.authoring.replay.log_reader import LogReader
from blockaid.config.ddl.script import read_ddl
from blockaid.config.policy.folder import load_policy
from blockaid.config.settings.model import load_settings
from harness.proxies import running_proxy
from harness.servers import load_folder
from tests.proxy.lifecycle.rig import until
from tests.support import calendar
from tests.support.command import blockaid

STORED = Path(__file__).with_name("format_1")
SCHEMA = calendar.FOLDER / "schema.sql"
POLICY_OPTIONS = ("--policy", STORED / "policy", "--schema", SCHEMA)


def test_the_policy_folder():
    policy = load_policy(STORED / "policy", read_ddl(SCHEMA))
    assert {view.name for view in policy.theory.views} == {"attendances_by_uid", "events_via_attendances"}
    assert policy.parameters["_MY_UID"].type == "int"


def test_the_configuration():
    settings = load_settings(STORED / "blockaid.toml", {}, {})
    assert (settings.policy, settings.mode, settings.upstream.database) == (STORED / "policy", "shadow", "calendar")
    assert (settings.log, settings.store.url) == (STORED / "decisions.jsonl", STORED / "templates.sqlite")


def test_the_request_file():
    code, output, _ = blockaid("check", STORED / "requests.json", *POLICY_OPTIONS, "--json")
    assert (code, json.loads(output)["tests"]["passed"]) == (0, 3)


def test_the_decision_log():
    log = STORED / "decisions.jsonl"
    *earlier, refusal = LogReader(log)
    assert (refusal.parameters, refusal.context, refusal.mode.ansi_quotes) == ([("int", b"8")], {"_MY_UID": 2}, True)
    summary = json.loads(blockaid("report", log, "--json")[1])
    assert (summary["blocked"], summary["routes"]["events#show"]) == (1, 4)
    assert "the row of Events with EId = 8" in blockaid("explain", "--log", log, *POLICY_OPTIONS)[1]

    # Playing this one again allows it only if the earlier statement's logged row is read.
    event = next(record for record in earlier if record.shape.startswith("SELECT * FROM Events"))
    replayed = json.loads(blockaid("explain", "--log", log, event.id, *POLICY_OPTIONS, "--json")[1])
    assert [one["verdict"] for one in replayed["explanations"]] == ["allow"]


def stored_entries(path):
    with contextlib.closing(sqlite3.connect(path)) as store:
        return {entry for (entry,) in store.execute("SELECT entry FROM entries_v1")}


def test_the_template_store(server, database, tmp_path):
    """An older checker's templates are passed over, since it may have been unsound, and new ones join the file."""
    path = shutil.copyfile(STORED / "templates.sqlite", tmp_path / "templates.sqlite")
    old = stored_entries(path)
    secret = load_settings(STORED / "blockaid.toml", {}, {}).store.secret
    load_folder(server, database, calendar.FOLDER)
    environment = {"BLOCKAID_STORE_URL": str(path), "BLOCKAID_STORE_SECRET": secret}
    with running_proxy(STORED / "policy", server, database, env=environment) as proxy:
        with proxy.connect() as connection, connection.cursor() as cursor:
            cursor.execute("SET @TRACE = NULL, @_MY_UID = 2")
            assert cursor.execute("SELECT * FROM Attendances WHERE UId = 2 AND EId = 5") == 1
            cursor.execute("SHOW BLOCKAID STATUS")
            assert int(dict(cursor.fetchall())["cache_hits"]) == 0
        until(lambda: stored_entries(path) - old)
        assert "WARNING" not in proxy.output
        assert "ERROR" not in proxy.output
