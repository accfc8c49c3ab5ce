"""Long lists, however they are written, are checked member by member."""

import pytest

from tests.support.scenes import Refused, scene

COUNT = 10_000
SCHEMA = f"""
CREATE TABLE orders (id INT PRIMARY KEY, user_id INT NOT NULL);
CREATE TABLE items (id INT PRIMARY KEY, order_id INT NOT NULL, product_id INT NOT NULL, KEY (order_id, product_id));
CREATE TABLE wide (x BIGINT UNSIGNED, y BIGINT UNSIGNED, PRIMARY KEY (x, y));
CREATE TABLE cells (x INT, y INT, body TEXT, PRIMARY KEY (x, y));
INSERT INTO orders VALUES {", ".join(f"({n}, 1)" for n in range(COUNT))}, (60000, 2);
INSERT INTO items SELECT id, id, id + 1 FROM orders;
"""
VIEWS = """SELECT * FROM orders WHERE user_id = _MY_UID; SELECT * FROM cells WHERE x = y;
SELECT * FROM wide WHERE x = y;
SELECT i.* FROM items i JOIN orders o ON o.id = i.order_id WHERE o.user_id = _MY_UID;"""
WRITTEN = {
    "lists under OR": lambda ids: " OR ".join(
        f"order_id IN ({str(part)[1:-1]})" for part in (ids[:9], ids[9:99], ids[99:])
    ),
    "rows": lambda ids: f"(order_id, product_id) IN ({str([(n, n + 1) for n in ids])[1:-1]})",
    "chain": lambda ids: " OR ".join(f"order_id = {n}" for n in ids),
    "chain of keys": lambda ids: " OR ".join(f"(items.order_id = {n} AND items.product_id = {n + 1})" for n in ids),
}


@pytest.fixture(scope="module")
def shop(server):
    with scene(server, SCHEMA, VIEWS) as made:
        yield made


@pytest.mark.parametrize("form", WRITTEN)
def test_one_hidden_member_is_found_among_many(shop, form):
    me, ids = shop.client(_MY_UID=1), [*range(COUNT)]
    me("SELECT * FROM orders WHERE user_id = 1")
    shop.assert_same(me, f"SELECT * FROM items WHERE {WRITTEN[form](ids)}")
    for at in (3, 50, COUNT):
        assert me.refusal(f"SELECT * FROM items WHERE {WRITTEN[form]([*ids[:at], 60000, *ids[at:]])}")


def test_the_columns_of_a_list_of_rows_stay_together_and_two_lists_apart(shop):
    me, diagonal = shop.client(), str([(n, n) for n in range(200)])[1:-1]
    shop.assert_same(me, f"SELECT * FROM cells WHERE (x, y) IN ({diagonal})")
    assert me.refusal(f"SELECT * FROM cells WHERE (x, y) IN ({diagonal}, (1, 2))")
    assert me.refusal(f"SELECT * FROM cells WHERE (x, y) NOT IN ({diagonal})")
    assert me.refusal(f"SELECT * FROM cells WHERE (x, x) IN ({diagonal}) AND (y, y) IN ({diagonal})")


def test_only_a_chain_is_modelled_where_a_server_misreads_row_values(shop):
    me, chain = shop.client(), " OR ".join(f"x = {n} AND y = {n}" for n in range(200))
    shop.assert_same(me, f"SELECT * FROM wide WHERE {chain}")
    assert me.refusal(f"SELECT * FROM wide WHERE {chain} OR x = 1 AND y = 2")
    assert me.refusal(f"SELECT * FROM wide WHERE (x, y) IN ({str([(n, n) for n in range(200)])[1:-1]})")


def test_a_prepared_chain_is_a_list_too(shop):
    me = shop.client(_MY_UID=1)
    me("SELECT * FROM orders WHERE user_id = 1 AND id < 8")
    execute = me.prepare("SELECT * FROM items WHERE " + " OR ".join(["order_id = ?"] * 8))
    assert len(execute(*range(8))) == 8
    with pytest.raises(Refused):
        execute(*range(7), 60000)
