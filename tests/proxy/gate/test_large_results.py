"""Results that are larger than the trace, as they come from a server: narrowed, or cut off with the limit named."""

import mysql.connector
import pytest

from harness.proxies import running_proxy
from harness.servers import load_script
from tests.proxy.gate.conftest import Client

SCHEMA = """
CREATE TABLE orders (note TEXT, id INT PRIMARY KEY, owner INT NOT NULL, name VARCHAR(9));
CREATE TABLE items (id INT PRIMARY KEY, parent INT NOT NULL);
CREATE TABLE secrets (id INT PRIMARY KEY);
"""
POLICY = """
SELECT * FROM orders WHERE owner = _MY_UID;
SELECT i.* FROM items i JOIN orders o ON o.id = i.parent WHERE o.owner = _MY_UID AND o.name = 'open';
"""
MOST_ROWS = 4096  # of one result, in a trace of 1 MiB
ORDERS, ITEMS = "SELECT * FROM orders WHERE owner = 1 AND id <= {} ORDER BY id", "SELECT * FROM items WHERE parent = {}"


@pytest.fixture(scope="module")
def shop(server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("policy")
    (folder / "policies.sql").write_text(POLICY)
    (folder / "const-decls.txt").write_text("_MY_UID:int;\n")
    with server.scratch_database() as database:
        load_script(server, database, SCHEMA)
        rows = ", ".join(f"(REPEAT('x', 1000), {n}, 1, {'NULL' if n == 7 else repr('Open')})" for n in range(1, 5001))
        server.execute(database, f"INSERT INTO orders VALUES {rows}")
        with running_proxy(folder, server, database, toml='limits.trace_bytes = "1 MiB"') as proxy:
            yield proxy


@pytest.mark.parametrize("is_binary", [False, True])
def test_wide_rows_are_all_remembered(shop, is_binary):
    options = {"user": "root", "database": shop.database, "ssl_disabled": True, "autocommit": True}
    with mysql.connector.connect(host=shop.host, port=shop.port, **options) as connection:
        connection.cmd_query("SET @_MY_UID = 1")
        with connection.cursor(prepared=is_binary) as cursor:
            for sql, count in ((ORDERS.format(3000), 3000), (ITEMS.format(1), 0), (ITEMS.format(3000), 0)):
                cursor.execute(sql)
                assert len(cursor.fetchall()) == count
            with pytest.raises(mysql.connector.Error, match="blockaid: nothing in this request"):
                cursor.execute(ITEMS.format(7))


def test_past_the_limit_only_a_refusal_that_it_bears_on_names_it(shop):
    with Client(shop.connect()) as client:
        client.begin(1)
        assert client.allows(ORDERS.format(5000), ITEMS.format(MOST_ROWS))
        assert not client.allows(ITEMS.format(MOST_ROWS + 1))
        assert "limits.trace_bytes" in client.refusal
        assert not client.allows("SELECT * FROM secrets")
        assert "limits" not in client.refusal
