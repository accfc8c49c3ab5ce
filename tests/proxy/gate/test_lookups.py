"""A view that goes on from the row that a key looks up, as from an API token to its account."""

import pytest

from harness.proxies import running_proxy
from harness.servers import load_script
from tests.proxy.gate.conftest import Client

pytestmark = pytest.mark.both_servers

SCHEMA = """
CREATE TABLE accounts (id INT PRIMARY KEY, name VARCHAR(20), hash VARCHAR(20));
CREATE TABLE tokens (id INT PRIMARY KEY, account INT NOT NULL, value VARCHAR(20), is_listed BOOL NOT NULL);
INSERT INTO accounts VALUES (1, 'ann', 'x'), (2, 'bob', 'x'), (3, 'cy', 'x'), (4, 'dee', 'x');
INSERT INTO tokens VALUES (1, 1, 'key-1', 0), (2, 2, 'key-2', 0), (3, 3, '', 1), (4, 4, 'key-4', 1);
"""
POLICY = """
CREATE VIEW presented_token AS SELECT * FROM tokens WHERE value = _KEY;
CREATE VIEW token_holder AS SELECT id, name FROM accounts WHERE id IN (SELECT account FROM presented_token);
CREATE VIEW listed_tokens AS SELECT * FROM tokens WHERE is_listed = TRUE;
"""
TOKEN = "SELECT * FROM tokens WHERE value = '%s'"
ACCOUNT = "SELECT name FROM accounts WHERE id = %d"


@pytest.fixture(scope="module", params=[(), ("--probes",), ("--no-chase",)], ids=["plain", "probes", "provers"])
def site(server, tmp_path_factory, request):
    folder = tmp_path_factory.mktemp("policy")
    (folder / "policies.sql").write_text(POLICY)
    (folder / "const-decls.txt").write_text("_MY_UID:int;\n_KEY:string lookup;\n")
    with server.scratch_database() as database:
        load_script(server, database, SCHEMA)
        with running_proxy(folder, server, database, *request.param, toml="[cache]\nwait = 30") as proxy:
            yield proxy


@pytest.fixture
def visitor(site):
    with Client(site.connect(autocommit=False)) as client:
        yield client


def test_a_key_opens_its_own_account_for_the_rest_of_the_request(visitor):
    assert not visitor.allows(ACCOUNT % 1)
    assert visitor.allows(TOKEN % "key-1")
    assert visitor.rows(ACCOUNT % 1) == [("ann",)]
    assert not visitor.allows(ACCOUNT % 2)
    assert not visitor.allows("SELECT hash FROM accounts WHERE id = 1")
    assert visitor.allows("SET @TRACE = NULL")
    assert not visitor.allows(ACCOUNT % 1)


def test_the_template_serves_another_key(visitor):
    assert visitor.allows(TOKEN % "key-1", ACCOUNT % 1, "SET @TRACE = NULL", TOKEN % "key-1", ACCOUNT % 1)
    misses = visitor.count("cache_misses")
    assert visitor.allows("SET @TRACE = NULL", TOKEN % "key-2", ACCOUNT % 2)
    assert visitor.count("cache_misses") == misses
    assert not visitor.allows(ACCOUNT % 1)


@pytest.mark.parametrize(
    ("earlier", "account"),
    [
        (TOKEN % "guess", 1),
        ("SELECT * FROM tokens WHERE is_listed = TRUE", 4),
        ("SELECT * FROM tokens WHERE is_listed = TRUE AND value = ''", 3),
        ("SELECT * FROM tokens WHERE is_listed = TRUE AND value = ' '", 3),
        ("SELECT * FROM tokens WHERE is_listed = TRUE AND value IN ('', 'guess')", 3),
        ("SELECT * FROM tokens WHERE is_listed = TRUE AND value = 0", 4),
        ("SELECT * FROM tokens WHERE is_listed = TRUE AND value LIKE 'key%'", 4),
        ("SELECT * FROM tokens WHERE is_listed = TRUE AND (value = 'guess' OR id = 4)", 4),
        ("SELECT * FROM tokens a JOIN tokens b ON a.value = b.value WHERE a.is_listed = 1 AND b.is_listed = 1", 4),
    ],
)
def test_a_key_that_was_not_presented_opens_nothing(visitor, earlier, account):
    assert visitor.allows(earlier)
    assert not visitor.allows(ACCOUNT % account)


@pytest.mark.parametrize(
    "write",
    [
        "DELETE FROM tokens WHERE id = 1",
        "UPDATE tokens SET value = 'other' WHERE id = 1",
        "UPDATE tokens SET account = 2 WHERE id = 1",
    ],
)
def test_a_key_that_has_been_withdrawn_opens_nothing(visitor, write):
    assert visitor.allows(TOKEN % "key-1", ACCOUNT % 1, write)
    assert not visitor.allows(ACCOUNT % 1)
