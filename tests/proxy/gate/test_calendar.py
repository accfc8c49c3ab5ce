"""The extended calendar's requests, as text and as prepared statements."""

import json
import re
from datetime import UTC, datetime, timedelta

import mysql.connector
import pytest

from harness.proxies import running_proxy
from tests.proxy.gate.conftest import CALENDAR, Client

REQUESTS = [json.loads(line) for line in (CALENDAR / "requests.jsonl").read_text(encoding="utf-8").splitlines()]
# A literal that is compared with something, and so can be a parameter instead.
COMPARED = re.compile(r"(?<=[=<>] )(\d+|'[\w :.@%-]*')(?= AND| OR| ORDER| LIMIT|\)|$)")


def stamped(sql):
    def stamp(mark):
        return f"{datetime.now(UTC) - timedelta(seconds=int(mark[1] or 0)):%Y-%m-%d %H:%M:%S.%f}"

    return re.sub(r"\{now(?:-(\d+)s)?\}", stamp, sql)


def for_server(server, pattern=""):
    chosen = [request for request in REQUESTS if re.match(pattern, request["name"])]
    return [request for request in chosen if server.flavour in request.get("servers", [server.flavour])]


def wrong_verdicts(request, allows):
    for name, value in request["context"].items():
        assert allows(f"SET @{name} = {value!r}")
    verdicts = [allows(stamped(step["sql"])) for step in request["steps"]]
    return [
        f"{request['name']}: {step['expect']} {step['sql']}"
        for step, allowed in zip(request["steps"], verdicts, strict=True)
        if step["expect"] == ("block" if allowed else "allow")
        if "if_allowed" not in step or verdicts[step["if_allowed"]]
    ]


def play(proxy, requests):
    wrong = []
    for request in requests:
        with Client(proxy.connect()) as client:
            wrong += wrong_verdicts(request, client.allows)
    return wrong


def test_every_request_gets_its_verdicts_cold_and_warm(server, proxy):
    requests = for_server(server)
    assert len(requests) > 150
    assert play(proxy, requests) == []
    assert play(proxy, requests[::-1]) == []


def test_the_papers_method_gives_the_same_verdicts(server, calendar):
    with running_proxy(CALENDAR / "policy", server, calendar, "--no-chase") as proxy:
        assert play(proxy, for_server(server, "paper-(te|tr|split|now|key|constraint|null|order|role)")) == []


def test_prepared_statements_are_checked_with_their_bound_values(server, proxy):
    bound = []

    def allows(connection, sql):
        values = [int(text) if text.isdigit() else text[1:-1] for text in COMPARED.findall(sql)]
        is_prepared = bool(values) and not sql.startswith("CHECK")
        bound.extend(values)
        with connection.cursor(prepared=is_prepared) as cursor:
            try:
                cursor.execute(COMPARED.sub("?", sql), values) if is_prepared else cursor.execute(sql)
            except mysql.connector.Error as error:
                assert error.errno == 1142 and "blockaid:" in error.msg, sql
                return False
            if cursor.description:
                cursor.fetchall()
        return True

    wrong = []
    for request in for_server(server, "paper|beyond-(?!ansi)|semantics-(collation|stale|mult|string|big)"):
        options = {"host": proxy.host, "port": proxy.port, "user": "root", "database": proxy.database}
        with mysql.connector.connect(**options, autocommit=True, ssl_disabled=True, use_pure=True) as connection:
            wrong += wrong_verdicts(request, lambda sql, connection=connection: allows(connection, sql))
    assert len(bound) > 300
    assert wrong == []


@pytest.mark.parametrize(
    ("sql", "named"),
    [
        ("SELECT SLEEP(0) FROM Users", "SLEEP"),
        ("SELECT my_function(Name) FROM Users", "my_function"),
        ("SELECT * FROM Users FOR SYSTEM_TIME ALL", "FOR SYSTEM_TIME"),
        ("SELECT * FROM nowhere", "nowhere"),
        ("SELECT nothing FROM Users", "nothing"),
        ("DROP TABLE Users", "DROP"),
        ("SET foreign_key_checks = 0", "foreign_key_checks"),
        ("SET @_TYPO = 1", "const-decls.txt"),
        ("SET @_TOKEN = 5", "string"),
        ("SELECT 'secret", "unclosed"),
        ("SELECT password_hash FROM accounts WHERE user_id = 2 AND email = 'secret'", "accounts.password_hash"),
    ],
)
def test_a_refusal_names_its_cause_and_no_data(client, sql, named):
    assert client.rows(sql) is None
    assert named in client.refusal
    assert "secret" not in client.refusal
    assert client.rows("SELECT Name FROM Users WHERE UId = 2") == [("Ada",)]
