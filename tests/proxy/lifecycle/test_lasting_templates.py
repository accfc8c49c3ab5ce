"""A template lasts while its grounds do, and no longer: across policy edits, migrations, restarts and upgrades."""

import contextlib
from dataclasses import replace

import pytest

from blockaid.cache.core.sealing import Seal, identity
from blockaid.cache.stores import open_store
from harness.servers import load_script
from tests.proxy.lifecycle.rig import SECRET, ask, misses, operated, refusal, until

SCHEMA = """
CREATE TABLE carts (id INT PRIMARY KEY, owner INT NOT NULL, token VARCHAR(40) NOT NULL);
CREATE TABLE items (id INT PRIMARY KEY, cart INT NOT NULL);
CREATE TABLE notes (id INT NOT NULL, title INT, body INT, UNIQUE KEY one_each (id));
INSERT INTO carts VALUES (5, 2, 'hunter2');
"""
CARTS = "CREATE VIEW my_carts AS SELECT * FROM carts WHERE owner = _MY_UID;\n"
ITEMS = "CREATE VIEW my_items AS SELECT i.* FROM items i JOIN carts c ON c.id = i.cart WHERE c.owner = _MY_UID;\n"
NOTES = "SELECT id, title FROM notes;\nSELECT id, body FROM notes;\n"
BEGIN, MY_CARTS = "SET @TRACE = NULL, @_MY_UID = 2", "SELECT * FROM carts WHERE owner = 2"
IN_CART, WHOLE_NOTES = "SELECT * FROM items WHERE cart = 5", "SELECT DISTINCT title, body FROM notes"
REQUEST = BEGIN, MY_CARTS, IN_CART, WHOLE_NOTES


@pytest.fixture
def views(server, database, tmp_path):
    load_script(server, database, SCHEMA)
    (tmp_path / "const-decls.txt").write_text("_MY_UID:int;\n")
    (tmp_path / "policies.sql").write_text(CARTS + ITEMS + NOTES)
    return tmp_path / "policies.sql"


def misses_in(proxy, *statements):
    with proxy.connect() as connection:
        ask(connection, *statements)
        return misses(connection)


def learn(proxy):
    assert misses_in(proxy, *REQUEST) == 3
    until(lambda: proxy.metric("templates") == 3)


def migrate(proxy, server, *ddl):
    for statement in ddl:
        before = proxy.output.count("the schema has changed")
        server.execute(proxy.database, statement)
        until(lambda: proxy.output.count("the schema has changed") > before)  # noqa: B023


def test_an_edit_takes_only_the_templates_of_its_view(server, database, views):
    with operated(views.parent, server, database) as proxy, proxy.connect() as connection:
        learn(proxy)
        views.write_text("SELECT id FROM items WHERE id = 1;\n" + NOTES + ITEMS.replace("my_items", "mine") + CARTS)
        proxy.reload()
        until(lambda: proxy.metric("shapes") == 3)  # planned again before they come
        assert misses_in(proxy, *REQUEST) == 0
        assert '["mine"]' in proxy.page("/templates")[1]

        views.write_text(CARTS + ITEMS.replace("_MY_UID", "_MY_UID AND i.id < 9") + NOTES)
        proxy.reload()
        assert misses_in(proxy, BEGIN, MY_CARTS, WHOLE_NOTES) == 0
        assert refusal(connection, BEGIN, MY_CARTS, IN_CART)


def test_a_migration_takes_only_the_templates_and_facts_that_rest_on_it(server, database, views):
    with operated(views.parent, server, database, schema_interval=0.1) as proxy, proxy.connect() as connection:
        learn(proxy)
        ask(connection, BEGIN, MY_CARTS)
        migrate(proxy, server, "ALTER TABLE notes DROP KEY one_each")
        assert not refusal(connection, IN_CART)
        assert misses(connection) == 0
        assert refusal(connection, WHOLE_NOTES), "without the key, the two views cannot be joined"

        migrate(proxy, server, "ALTER TABLE carts CHANGE owner former INT NOT NULL, ADD owner INT NOT NULL")
        assert refusal(connection, IN_CART), "the fact was about the column that had this name"


def test_a_reply_on_its_way_outlives_a_migration_of_another_table(server, database, views):
    with operated(views.parent, server, database, schema_interval=0.1) as proxy, proxy.connect() as connection:
        learn(proxy)
        ask(connection, BEGIN)
        with server.connect(database) as locker:
            ask(locker, "BEGIN", "SELECT * FROM carts FOR UPDATE")
            connection._execute_command(3, MY_CARTS + " FOR UPDATE")
            migrate(proxy, server, "CREATE TABLE one (id INT)", "CREATE TABLE two (id INT)")
        assert connection._read_query_result() == 1
        assert not refusal(connection, IN_CART)


def test_a_restart_under_another_policy_loads_what_still_holds(server, database, views):
    store = {"store_url": views.with_name("store")}
    with operated(views.parent, server, database, **store) as proxy:
        learn(proxy)
    views.write_text(NOTES + CARTS + ITEMS.replace("c.owner = _MY_UID", "c.owner = _MY_UID AND i.id < 9"))
    server.execute(database, "CREATE TABLE more (id INT)")
    with operated(views.parent, server, database, **store) as proxy, proxy.connect() as connection:
        assert misses_in(proxy, BEGIN, MY_CARTS, WHOLE_NOTES) == 0
        assert refusal(connection, BEGIN, MY_CARTS, IN_CART)


def test_another_versions_templates_are_proved_again_most_used_first(server, database, views):
    seal, path = Seal(SECRET, "templates"), views.with_name("store")

    def stored():
        with contextlib.closing(open_store(path, seal.shelf, 99)) as store:
            return [seal.open(entry) for entry in store.read()]

    with operated(views.parent, server, database, store_url=path) as proxy:
        learn(proxy)
        assert misses_in(proxy, *REQUEST, *[IN_CART] * 9, *[WHOLE_NOTES] * 4) == 0
    carts, items, notes = (template for _, template in stored())
    unsound = replace(items, conditions=items.conditions[1:])
    garbled = replace(items, premises=(b"\x01",))
    with contextlib.closing(open_store(path, seal.shelf, 5)) as store:  # which pushes the first three out
        store.append([seal.close((b"older", one)) for one in (unsound, garbled, carts, items, notes)])

    with operated(views.parent, server, database, store_url=path) as proxy, proxy.connect() as connection:
        until(lambda: proxy.metric("store_entries_total", event="outdated") == 2)
        assert proxy.metric("templates") == proxy.metric("store_entries_total", event="proved_again") == 3
        assert misses_in(proxy, *REQUEST) == 0
        assert refusal(connection, BEGIN, MY_CARTS, IN_CART.replace("5", "6"))
        assert not proxy.metric("faults_total")
    assert [identity(template) for _, template in stored()[5:]] == [*map(identity, (items, notes, carts))]


def test_the_store_keeps_no_text_that_a_template_does_not_name(server, database, views):
    views.write_text(ITEMS.replace("c.owner = _MY_UID", "c.token = _TOKEN") + "SELECT * FROM carts;")
    views.with_name("const-decls.txt").write_text("_TOKEN:string;\n")
    seal, path = Seal(SECRET, "templates"), views.with_name("store")
    with operated(views.parent, server, database, store_url=path) as proxy:
        assert misses_in(proxy, "SET @_TOKEN = 'hunter2'", "SELECT * FROM carts", IN_CART) == 1
    with contextlib.closing(open_store(path, seal.shelf, 99)) as store:
        ((_, template),) = map(seal.open, store.read())
    assert "_TOKEN" in repr(template.witness)
    assert "hunter2" not in repr(template)
