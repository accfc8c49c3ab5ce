"""Template generation and the cache."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from blockaid.cache.core.index import TemplateIndex
from blockaid.cache.core.template import Template
from harness.proxies import running_proxy
from harness.servers import load_folder
from tests.proxy.gate.conftest import CALENDAR, Client, embedded

PAPERS_TEMPLATE = """\
SELECT * FROM Attendances WHERE UId = ?_MY_UID AND EId = ?0
  -> (UId = ?_MY_UID, EId = ?0, ConfirmedAt = *)
-----------------------------------------------------------
SELECT * FROM Events WHERE EId = ?0"""


@pytest.mark.parametrize("chase", ["true", "false"])
def test_the_papers_example_gives_the_papers_template(server, calendar, chase):
    def script(new_client):
        with new_client() as client:
            client.begin(1)
            assert client.allows(
                "SELECT * FROM Users WHERE UId = 1",
                "SELECT * FROM Attendances WHERE UId = 1 AND EId = 42",
                "SELECT * FROM Events WHERE EId = 42",
            )

    templates, _ = embedded(server, calendar, script, {"solver.chase": chase})
    assert [text for text in templates if "FROM Events" in text] == [PAPERS_TEMPLATE]


def test_no_template_depends_on_the_length_of_a_list(server, calendar):
    def script(new_client):
        with new_client() as client:
            for user, events in ((2, "5"), (2, "101, 102, 103, 104, 105"), (3, "6, 8")):
                client.begin(user)
                assert client.allows(f"SELECT * FROM Attendances WHERE UId = {user} AND EId IN ({events})")
                assert client.allows(f"SELECT Title FROM Events WHERE EId IN ({events})")
            assert client.count("cache_misses") == 2
            assert not client.allows("SELECT Title FROM Events WHERE EId IN (6, 8, 7)")

    embedded(server, calendar, script)


def test_a_list_is_taken_whole_when_its_members_are_not_answerable(server, calendar):
    def script(new_client):
        with new_client() as client:
            for others in ("'x'", "'y'"):
                assert client.allows(f"SELECT * FROM pages WHERE status NOT IN ('draft', {others})")
            assert not client.allows("SELECT * FROM pages WHERE status NOT IN ('x', 'y')")

    embedded(server, calendar, script)


def test_each_justification_gets_its_own_template(server, calendar):
    def script(new_client):
        with new_client() as client:
            for _ in range(2):
                assert client.allows("SET @TRACE = NULL, @_MY_UID = 2", "SELECT * FROM Attendances WHERE UId = 2")
                assert client.allows("SELECT Title FROM Events WHERE EId = 5")
                assert client.allows("SET @TRACE = NULL, @_TOKEN = 'Tok-Abc'")
                assert client.allows("SELECT * FROM invitations WHERE token = 'Tok-Abc'")
                assert client.allows("SELECT Title FROM Events WHERE EId = 6")
            assert client.count("cache_misses") == 4

    templates, _ = embedded(server, calendar, script)
    assert sum("SELECT Title FROM Events" in text for text in templates) == 2


def test_concurrent_misses_of_one_shape_share_one_generation(server, calendar):
    def script(new_client):
        def ask(user):
            with new_client() as client:
                client.begin(user)
                return client.allows(f"SELECT * FROM notes WHERE author_id = {user}")

        with ThreadPoolExecutor(8) as threads:
            assert all(threads.map(ask, range(2, 10)))

    templates, checker = embedded(server, calendar, script)
    assert (len(templates), checker.counters["proved"]) == (1, 1)


def test_small_caches_evict_and_still_decide_rightly(server, calendar):
    columns = ["id", "title", "priority", "event_id", "is_public"]

    def script(new_client):
        with new_client() as client:
            client.begin(2)
            for column in columns * 2:
                assert client.allows(f"SELECT {column} FROM notes WHERE author_id = 2")
                assert not client.allows(f"SELECT {column} FROM notes WHERE author_id = 3")

    templates, checker = embedded(server, calendar, script, {"cache.max_templates": "2", "cache.max_shapes": "2"})
    assert (len(templates), len(checker.shapes)) == (2, 2)
    assert checker.templates.evictions > 0
    assert checker.shapes.evictions > 0


def test_eviction_spares_a_template_in_use():
    index = TemplateIndex(2)
    for query in (b"used", b"idle"):
        assert index.add(Template(query, (), (0,), (), ()))
    assert not index.add(Template(b"used", (), (0,), (), ()))
    index.by_query[b"used"][0].hits += 1
    index.add(Template(b"new", (), (0,), (), ()))
    assert set(index.by_query) == {b"used", b"new"}


REQUESTS = [
    ["SELECT * FROM Attendances WHERE UId = {me} AND EId = {a}", "SELECT * FROM Events WHERE EId = {a}"],
    ["SELECT * FROM Attendances WHERE UId = {me}", "SELECT * FROM Attendances WHERE EId IN ({a}, {b})"],
    ["SELECT id, is_admin FROM accounts WHERE user_id = {me}", "SELECT id, email FROM accounts WHERE id > {a}"],
    ["SELECT is_admin FROM accounts WHERE user_id = {me}", "SELECT email FROM accounts WHERE id = {a}"],
    ["SELECT id FROM accounts WHERE user_id = {me}", "SELECT balance FROM accounts WHERE id = {a}"],
    ["SELECT * FROM notes WHERE author_id = {me} OR is_public = {b}", "SELECT Title FROM Events WHERE EId = {a}"],
    ["SELECT * FROM bookings WHERE room_id = {b}", "SELECT * FROM bookings WHERE id = {a}"],
    ["SELECT * FROM invitations WHERE token = 't{me}'", "SELECT * FROM Events WHERE EId = {a}"],
    ["SELECT * FROM offers WHERE price < {price}", "SELECT * FROM offers WHERE price <= {price}"],
]


def scramble(server, database, rng):
    """New rows over the ids 1 to 3, so that values of different columns often coincide."""
    ids, pick = (1, 2, 3), rng.choice
    attending = [(user, event) for user in ids for event in ids if rng.random() < 0.6] or [(1, 1)]
    rows = {
        "Attendances": [f"{user}, {event}, NULL" for user, event in attending],
        "accounts": [
            f"{i}, {u}, NULL, 'pro', {pick((0, 1))}, 0, NULL, '', ''" for i, u in enumerate(rng.sample(ids, 3), 1)
        ],
        "notes": [
            f"{i}, {u}, {pick((e, 'NULL'))}, {pick((0, 1, 2))}, '', '', 0" for i, (u, e) in enumerate(attending, 1)
        ],
        "bookings": [f"{i}, {pick((*ids, 'NULL'))}, {pick(ids)}, '', 0" for i in ids],
        "invitations": [f"{i}, {pick(ids)}, '{pick('tT')}{i}', ''" for i in ids],
    }
    statements = [f"DELETE FROM {table}" for table in rows]
    statements += (f"INSERT INTO {table} VALUES ({'), ('.join(values)})" for table, values in rows.items())
    server.execute(database, *statements)


@pytest.mark.parametrize("rereads", [False, True], ids=["steady rows", "rows that change in mid-request"])
def test_whatever_the_cache_allows_the_uncached_check_allows(server, database, rereads):
    load_folder(server, database, CALENDAR)
    server.execute(database, "INSERT INTO Events VALUES (1, 'a', 1), (2, 'b', 2), (3, 'c', 3)")
    rng, refused = random.Random(20221), 0
    with (
        running_proxy(CALENDAR / "policy", server, database) as cached_proxy,
        running_proxy(CALENDAR / "policy", server, database, "--no-cache") as plain_proxy,
        Client(cached_proxy.connect()) as cached,
        Client(plain_proxy.connect()) as plain,
    ):
        for number in range(300):
            if number % 20 == 0:
                scramble(server, database, rng)
            user, a, b = (rng.randint(1, 3) for _ in range(3))
            context = rng.choice(
                [f"@_MY_UID = {user}, @_TOKEN = 't{user}'"] * 4 + [f"@_MY_UID = {a}", f"@_TOKEN = 'T{b}'"]
            )
            for client in (cached, plain):
                assert client.allows(f"SET @TRACE = NULL, {context}")
            first = rng.choice(REQUESTS)
            for place, step in enumerate(first + (first if rereads else rng.choice(REQUESTS))):
                if rereads and place == len(first):
                    server.execute(database, "UPDATE accounts SET is_admin = NOT is_admin")
                me = user if rng.random() < 0.8 else b
                sql = step.format(me=me, a=a, b=b, price=rng.choice((50, 99.99, 100, 100.01)))
                is_allowed = cached.allows(sql)
                assert is_allowed == plain.allows(sql), (number, context, sql)
                refused += not is_allowed
        assert cached.count("cache_hits") > 400
        assert plain.count("cache_hits") == 0
    assert refused > 300
