"""`blockaid suggest` and `blockaid init`."""

import json
import tomllib

import pytest

from blockaid.config.ddl.script import read_ddl
from blockaid.config.policy.folder import load_policy
from harness.proxies import running_proxy
from harness.servers import load_folder
from tests.proxy.shadow.traffic import corpus_requests, play, settled, statements
from tests.support.calendar import FOLDER
from tests.support.command import blockaid
from tests.support.logs import line
from tests.support.shared import CORPUS, needs_corpus

SCHEMA = """
CREATE TABLE users (id INT PRIMARY KEY, name VARCHAR(20), level INT);
CREATE TABLE roles (id INT PRIMARY KEY, user_id INT, name VARCHAR(20));
CREATE TABLE orders (id INT PRIMARY KEY, user_id INT, token VARCHAR(20) UNIQUE, `desc` VARCHAR(20), due DATETIME);
CREATE TABLE items (id INT PRIMARY KEY, order_id INT, price INT);
"""
MY_ORDERS = ("SELECT id FROM orders WHERE user_id = 1", [["1"], ["8"]])


@pytest.fixture
def empty_policy(tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "empty/policies.sql").touch()
    return tmp_path / "empty"


@pytest.fixture
def suggest(tmp_path, empty_policy):
    """Runs the command on requests of user 1, each a list of statements with their rows."""
    (tmp_path / "schema.sql").write_text(SCHEMA)

    def run(*requests, options=("--json",), **fields):
        lines = [
            line(request=str(number), sql=sql, shape=sql, rows=rows, context={"_ME": 1}, **fields)
            for number, request in enumerate(requests)
            for sql, rows in request
        ]
        (tmp_path / "log").write_text("".join(lines) or line())
        where = ("--policy", empty_policy, "--schema", tmp_path / "schema.sql")
        return blockaid("suggest", tmp_path / "log", *where, *options)

    return run


def views(done):
    return {view["name"]: (view["exposure"], " ".join(view["sql"].split())) for view in json.loads(done[1])["views"]}


def test_a_literal_is_traced_to_the_context_or_an_earlier_row_but_not_by_coincidence(suggest):
    found = views(suggest([MY_ORDERS, ("SELECT * FROM items WHERE order_id IN (1, 8) AND price = 1", [])]))
    assert found == {
        "orders_by_user_id": ("context", "SELECT orders.id FROM orders WHERE orders.user_id = _ME"),
        "items_via_orders": (
            "context",
            "SELECT items.* FROM items WHERE items.price = 1"
            " AND EXISTS ( SELECT 1 FROM orders WHERE items.order_id = orders.id AND orders.user_id = _ME)",
        ),
    }


def test_a_probe_by_key_gets_a_lookup_view_and_open_views_are_marked(suggest):
    done = suggest(
        [("SELECT `desc` FROM orders WHERE token = 'k3y'", [])],
        [("SELECT name FROM users WHERE id = 7", [])],
        [("SELECT price FROM items WHERE order_id = 9", [])],
    )
    found = views(done)
    assert found["orders_by_token"] == (
        "lookup",
        "SELECT orders.token, orders.`desc` FROM orders WHERE orders.token = _ORDERS_TOKEN",
    )
    assert found["users_by_id"][0] == found["items_all"][0] == "unconditional"
    assert "_ORDERS_TOKEN:string lookup;" in json.loads(done[1])["declarations"]


def test_a_passed_test_guards_what_follows_unless_another_request_did_without(suggest):
    test, read = ("SELECT 1 FROM roles WHERE user_id = 1 AND name = 'Admin'", [["1"]]), ("SELECT * FROM users", [])
    assert "roles.user_id = _ME AND roles.name = 'Admin'" in views(suggest([test, read]))["users_via_roles"][1]
    assert "users_via_roles" not in views(suggest([(test[0], []), read]))
    assert views(suggest([test, read], [read])).keys() == {"roles_by_user_id", "users_all"}


def test_a_narrower_view_is_dropped_only_if_the_wider_shows_what_it_filters_on(suggest):
    narrow = [("SELECT id FROM orders WHERE user_id = 1 AND `desc` = 'gift'", [])]
    assert len(views(suggest(narrow, [MY_ORDERS]))) == 2
    assert len(views(suggest(narrow, [("SELECT * FROM orders WHERE user_id = 1", [])]))) == 1


def test_literals_that_vary_are_the_users_and_the_present_time_is_now(suggest):
    sql = "SELECT id FROM orders WHERE `desc` = '{}' AND due > '2026-03-02 09:14:06'"
    found = views(suggest(*([(sql.format(word), [])] for word in "abcd")))
    assert found == {"orders_by_due": ("public", "SELECT orders.id, orders.`desc` FROM orders WHERE orders.due > _NOW")}


def test_the_output_is_a_new_policy_in_which_text_stays_text(suggest, tmp_path, empty_policy):
    (empty_policy / "policies.sql").write_text(original := "SELECT id FROM items -- no semicolon")
    hostile = [("SELECT id FROM roles WHERE name = 'x''; SELECT * FROM users; -- \\\\'", [])]
    route = {"route": "a\nSELECT * FROM users;"}
    code, _, messages = suggest(hostile, options=("-o", tmp_path / "draft"), tags=route)
    assert (code, "blesses the application's bugs" in messages) == (0, True)
    assert load_policy(tmp_path / "draft", read_ddl(tmp_path / "schema.sql")).shown.keys() == {"items", "roles"}
    code, _, messages = suggest(hostile, options=("-o", empty_policy))
    assert (code, "never overwritten" in messages) == (2, True)
    assert (empty_policy / "policies.sql").read_text() == original


def test_it_says_what_it_cannot_draft_and_what_it_needs(suggest):
    code, output, _ = suggest([("SELECT * FROM missing", [])], options=())
    assert (code, "NOT DRAFTED" in output) == (1, True)
    code, _, messages = suggest()
    assert (code, "--log-values" in messages) == (2, True)


def test_init_writes_a_policy_that_loads_and_no_password(server, database, tmp_path):
    load_folder(server, database, FOLDER)
    server.execute(None, "CREATE USER novice@'127.0.0.1' IDENTIFIED BY 's3cret'")
    try:
        server.execute(None, f"GRANT REFERENCES, TRIGGER ON {database}.* TO novice@'127.0.0.1'")
        command = ("init", tmp_path, "--upstream", server.url(database, "novice", "s3cret"))
        assert blockaid(*command)[0] == 0
        code, _, messages = blockaid(*command)
    finally:
        server.execute(None, "DROP USER novice@'127.0.0.1'")
    assert (code, "exists already" in messages) == (2, True)
    settings = tomllib.loads((tmp_path / "blockaid.toml").read_text())
    assert (settings["mode"], settings["upstream"]["url"]) == ("shadow", server.url(database, "novice"))
    views = tmp_path / "policy/policies.sql"
    views.write_text(views.read_text().replace("-- CREATE", "CREATE"))
    assert "`Attendances` WHERE `UId` = _MY_UID" in views.read_text()
    grants = tmp_path / "policy/writes.sql"
    grants.write_text(grants.read_text().replace("-- GRANT", "GRANT"))
    code, output, _ = blockaid("check", "--config", tmp_path / "blockaid.toml", "--upstream", server.url(database))
    assert (code, settings["probes"], ", 1 grant," in output) == (0, True, True)


@needs_corpus
def test_a_policy_drafted_from_nothing_serves_other_users_and_blocks_most_bugs(
    server, database, tmp_path, empty_policy
):
    load_folder(server, database, CORPUS / "diaspora")
    requests, log = corpus_requests("diaspora", server.flavour), tmp_path / "log"
    others = [request for request in requests if request["name"].endswith("-other")]
    bugs = [request for request in requests if request["name"].startswith("bug-")]
    flags = ("--mode", "shadow", "--log", str(log), "--log-values")
    with running_proxy(empty_policy, server, database, *flags) as proxy, proxy.connect() as connection:
        for request in requests:
            if request not in others and request not in bugs:
                play(connection, request["context"], statements(request))
        settled(connection)
    where = ("--policy", empty_policy, "--upstream", server.url(database))
    assert blockaid("suggest", log, *where, "-o", tmp_path / "draft")[0] == 0

    def refusals(request):
        return [got == 1142 for got in play(connection, request.get("context", {}), statements(request))]

    with running_proxy(tmp_path / "draft", server, database) as proxy, proxy.connect() as connection:
        refused = [is_refused for request in others for is_refused in refusals(request)]
        blocked = [
            all(
                is_refused
                for is_refused, step in zip(refusals(bug), bug["steps"], strict=True)
                if step["expect"] == "block"
            )
            for bug in bugs
        ]
    assert sum(refused) <= 0.05 * len(refused)
    assert sum(blocked) >= 0.8 * len(blocked)
