import contextlib
import uuid
from dataclasses import replace
from pathlib import Path

import pytest

from blockaid.config.schema.live import read_schema
from blockaid.config.settings.model import Upstream
from blockaid.query.errors import SetupError
from blockaid.query.logic.schema import ForeignKey
from harness.processes import free_port
from harness.servers import load_script

PASSWORD = "s3cret/p@ss-€"


def as_root(server, database):
    return Upstream.from_url(server.url(database))


@contextlib.contextmanager
def account(server, database, grant):
    user = f"u{uuid.uuid4().hex[:8]}"
    server.execute(None, f"CREATE USER {user}@localhost IDENTIFIED BY '{PASSWORD}'", f"{grant} TO {user}@localhost")
    try:
        yield Upstream.from_url(server.url(database, user, PASSWORD))
    finally:
        server.execute(None, f"DROP USER {user}@localhost")


@pytest.fixture(scope="module")
def awkward(server):
    with server.scratch_database() as database:
        load_script(server, database, Path(__file__).with_name("awkward_schema.sql").read_text())
        yield database


@pytest.fixture(scope="module")
def schema(server, awkward):
    return read_schema(as_root(server, awkward))


def test_facts_of_the_server(schema, awkward):
    assert schema.database == awkward


def test_columns(schema, server):
    kinds = schema.tables["kinds"]

    def having(flag):
        return [column.name for column in kinds.columns if getattr(column, flag)]

    assert having("auto_increment") == ["id"]
    assert having("generated") == ["doubled", "halved"]
    assert having("auto_updated") == ["changed"]
    assert having("invisible") == ["hidden"]
    assert [column.name for column in kinds.columns if not column.nullable] == ["id", "mood", "changed"]
    assert (kinds.column("price").precision, kinds.column("tiny").precision) == (8, None)
    assert kinds.column("legacy").collation == "utf8mb3_general_ci"
    json = {"mariadb": ("longtext", "utf8mb4_bin"), "mysql": ("json", None)}[server.flavour]
    assert (kinds.column("doc").type, kinds.column("doc").collation) == json


def test_keys_and_foreign_keys(schema):
    assert schema.tables["parents"].keys == (("id",), ("Code",), ("Code", "region"))
    assert schema.tables["children"].foreign_keys == (
        ForeignKey(("code", "region"), "parents", ("Code", "region"), "cascade", "restrict"),
        ForeignKey(("parent_id",), "parents", ("id",), "set null", "cascade"),
    )


def test_a_prefix_key_counts_only_where_it_makes_the_column_unique(schema):
    assert schema.tables["prefixes"].keys == (("bytes",), ("exact",), ("general",), ("whole",))


def test_what_an_engine_does_not_enforce_is_left_out(schema):
    loose = schema.tables["loose"]
    assert (loose.keys, loose.foreign_keys, loose.shares_rows) == ((("id",),), (), False)
    assert schema.tables["merged"].keys == ()


def test_views_and_triggers_are_marked(schema):
    assert [name for name, table in schema.tables.items() if table.is_view] == ["names"]
    assert [name for name, table in schema.tables.items() if table.has_triggers] == ["children"]


def test_a_foreign_key_to_a_namesake_in_another_database_is_left_out(server, database, awkward):
    server.execute(
        database,
        "CREATE TABLE parents (id INT UNSIGNED PRIMARY KEY)",
        f"CREATE TABLE c (p INT UNSIGNED, FOREIGN KEY (p) REFERENCES {awkward}.parents (id))",
    )
    assert read_schema(as_root(server, database)).tables["c"].foreign_keys == ()


def test_each_servers_own_kind_of_key(server, database):
    ddl = {
        "mariadb": "CREATE TABLE t (id INT PRIMARY KEY, a TIMESTAMP(6) AS ROW START, b TIMESTAMP(6) AS ROW END, "
        "PERIOD FOR SYSTEM_TIME (a, b)) WITH SYSTEM VERSIONING",
        "mysql": "CREATE TABLE t (id INT PRIMARY KEY, a INT, b INT, UNIQUE (a, (b + 1)))",
    }
    server.execute(database, ddl[server.flavour])
    table = read_schema(as_root(server, database)).tables["t"]
    assert (table.keys, table.is_view) == ((("id",),), False)


def test_a_unix_socket(server, awkward, schema):
    assert read_schema(replace(as_root(server, awkward), port=free_port(), socket=server.socket)) == schema


@pytest.mark.parametrize("wildcard", [False, True])
def test_an_account_that_cannot_read_rows_sees_the_whole_schema(server, awkward, schema, wildcard):
    with account(
        server, awkward, f"GRANT REFERENCES, TRIGGER ON `{'scratch%' if wildcard else awkward}`.*"
    ) as upstream:
        without_definitions = {name: replace(table, definition="") for name, table in schema.tables.items()}
        assert read_schema(upstream) == replace(schema, tables=without_definitions)


def test_an_account_that_cannot_see_triggers_assumes_them(server, awkward, caplog):
    with account(server, awkward, f"GRANT SELECT ON {awkward}.*") as upstream:
        tables = read_schema(upstream).tables
    assert all(table.has_triggers for table in tables.values())
    assert tables["children"].foreign_keys[0].on_delete == "cascade"
    assert "GRANT REFERENCES, TRIGGER" in caplog.text


def test_an_account_that_sees_only_some_columns_is_refused(server, awkward):
    with account(server, awkward, f"GRANT SELECT (id) ON {awkward}.parents") as upstream:
        assert "cannot see every column" in failure(upstream)


def failure(upstream):
    with pytest.raises(SetupError) as raised:
        read_schema(upstream)
    message = str(raised.value)
    assert "\n" not in message
    assert "s3cret" not in message
    return message


def test_failures_to_connect_get_one_clear_line(server, awkward):
    with account(server, awkward, f"GRANT REFERENCES ON {awkward}.*") as upstream:
        assert "refused the login" in failure(replace(upstream, password="s3cret-but-wrong"))
        assert "no database 'missing' that user" in failure(replace(upstream, database="missing"))
        port = free_port()
        assert failure(replace(upstream, port=port)).endswith(f"127.0.0.1:{port}: connection refused")
    assert failure(as_root(server, "missing")).endswith("has no database 'missing'")


def test_tls_never_falls_back_to_the_clear_or_to_an_unchecked_certificate(server, awkward):
    # The scratch server has either no certificate or one that it signed itself.
    message = failure(replace(as_root(server, awkward), tls="verify-ca"))
    assert "SSL" in message or "certificate" in message
