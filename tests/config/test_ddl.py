"""A DDL file gives the schema that the server reports after running it."""

import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from blockaid.config.ddl.script import read_ddl
from blockaid.config.schema.live import read_schema
from blockaid.config.settings.model import Upstream
from blockaid.query.errors import SetupError
from blockaid.query.logic.schema import Column, Schema, Table
from harness.servers import Server, find_programs, load_script
from tests.support.shared import CORPUS, SUITES, needs_corpus

AWKWARD = Path(__file__).with_name("awkward_schema.sql")
CORPUS_FILES = [f"{suite}/schema.sql" for suite in SUITES] + ["traffic/oscar.schema.sql", "traffic/redmine.schema.sql"]


def comparable(table: Table) -> Table:
    """The server rewrites a view's definition, and adds indexes for foreign keys."""
    if table.is_view:
        return replace(table, columns=tuple(Column(column.name, "unknown") for column in table.columns), definition="")
    return replace(table, indexes=())


def assert_same(offline: Schema, server: Server, database: str) -> None:
    live = read_schema(Upstream.from_url(server.url(database)))
    assert list(offline.tables) == list(live.tables)
    for name, table in live.tables.items():
        assert offline.tables[name].columns == comparable(table).columns
        assert comparable(offline.tables[name]) == comparable(table)
        assert set(offline.tables[name].indexes) <= set(table.indexes)
        assert set(table.keys) <= {index.columns for index in offline.tables[name].indexes}
        assert bool(offline.tables[name].definition) == bool(table.definition) == table.is_view


def dump(server: Server, database: str, target: Path, *options: str) -> Path:
    program = server.daemon.with_name("mysqldump") if server.flavour == "mysql" else find_programs("mariadb-dump")[0]
    command = [program, "--no-defaults", "--no-data", f"--socket={server.socket}", "--user=root", *options, database]
    target.write_bytes(subprocess.run(command, check=True, capture_output=True).stdout)
    return target


def from_text(tmp_path: Path, text: str, flavour: str | None = None) -> Schema:
    (tmp_path / "schema.sql").write_text(text, encoding="utf-8")
    return read_ddl(tmp_path / "schema.sql", flavour)


def test_handwritten_ddl_equals_the_live_schema(server, database):
    load_script(server, database, AWKWARD.read_text())
    assert_same(read_ddl(AWKWARD, server.flavour), server, database)


@pytest.mark.parametrize("options", [(), ("--routines", "--events", "--add-drop-trigger", "--databases")])
def test_a_real_dump_equals_the_live_schema(server, database, tmp_path, options):
    load_script(server, database, AWKWARD.read_text())
    own = {
        "mariadb": [
            "CREATE TABLE history (id INT PRIMARY KEY, u UUID) WITH SYSTEM VERSIONING",
            "CREATE TABLE periods (id INT PRIMARY KEY, a TIMESTAMP(6) AS ROW START INVISIBLE, "
            "b TIMESTAMP(6) AS ROW END, PERIOD FOR SYSTEM_TIME (a, b)) WITH SYSTEM VERSIONING",
            "CREATE SEQUENCE numbers",
            "CREATE TABLE numbered (id INT DEFAULT NEXT VALUE FOR numbers)",
        ],
        "mysql": ["CREATE TABLE functional (a INT, b VARCHAR(9) DEFAULT (UUID()), UNIQUE (a, (LOWER(b))))"],
    }
    server.execute(
        database,
        *own[server.flavour],
        "CREATE TABLE parted (id INT PRIMARY KEY) PARTITION BY RANGE (id) (PARTITION p VALUES LESS THAN (9))",
        "CREATE TRIGGER several AFTER DELETE ON parents FOR EACH ROW BEGIN DELETE FROM loose; SET @a = ';;'; END",
        "CREATE PROCEDURE tidy_up() BEGIN CREATE TABLE not_yet (id INT); DROP TABLE parents; END",
    )
    schema = read_ddl(dump(server, database, tmp_path / "dump.sql", *options))
    assert schema.database == database
    assert_same(schema, server, database)


@needs_corpus
@pytest.mark.parametrize("name", CORPUS_FILES)
def test_corpus_files_and_their_dumps_equal_the_live_schema(server, database, tmp_path, name):
    if server.flavour == "mysql" and name.startswith("traffic"):
        pytest.skip("a dump of MariaDB's own types")
    load_script(server, database, (CORPUS / name).read_text())
    assert_same(read_ddl(CORPUS / name, server.flavour), server, database)
    assert_same(read_ddl(dump(server, database, tmp_path / "dump.sql")), server, database)


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")])
def test_the_way_a_file_was_saved_makes_no_difference(tmp_path, encoding, newline):
    saved = tmp_path / "saved.sql"
    saved.write_bytes(AWKWARD.read_text().rstrip(";\n").replace("  ", "\t").replace("\n", newline).encode(encoding))
    assert read_ddl(saved) == read_ddl(AWKWARD)


def test_a_delimiter_may_touch_the_last_word(tmp_path):
    schema = from_text(
        tmp_path,
        'CREATE TABLE "t" ("a" INT);\nDELIMITER $$\n'
        "CREATE TRIGGER x BEFORE INSERT ON t FOR EACH ROW BEGIN SET NEW.a = 1; END$$\nDELIMITER ;\n"
        "CREATE TABLE u (a INT)",
    )
    assert {name: table.has_triggers for name, table in schema.tables.items()} == {"t": True, "u": False}


@pytest.mark.parametrize(("flavour", "count"), [("mariadb", 1), ("mysql", 0)])
def test_a_column_level_reference_counts_only_where_it_is_surely_enforced(tmp_path, flavour, count):
    text = "CREATE TABLE p (id INT PRIMARY KEY); CREATE TABLE c (p INT REFERENCES p (id))"
    assert len(from_text(tmp_path, text, flavour).tables["c"].foreign_keys) == count


def test_a_foreign_key_to_another_database_is_left_out(tmp_path):
    text = "CREATE TABLE p (id INT PRIMARY KEY); CREATE TABLE c (p INT, FOREIGN KEY (p) REFERENCES other.p (id))"
    assert from_text(tmp_path, text).tables["c"].foreign_keys == ()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("CREATE TABLE t (\n a INT,\n b INTT\n);", ":3: expected a column type, found 'INTT'"),
        ("CREATE TABLE t (\n a INT\n b INT\n);", ":3: expected a comma, or an attribute of column a, found 'b'"),
        ("CREATE TABLE t (\n a INT,\n);", ":2: expected a column or a key, found nothing"),
        ("CREATE TABLE t (a INT,\n KEY (a)\n UNIQUE (a));", ":3: expected a comma or a semicolon"),
        ("CREATE TABLE t (\n a INT,\n UNIQUE (b)\n);", ":3: table t has no column b"),
        ("CREATE TABLE t (a INT,\n A INT);", ":2: table t already has a column A"),
        ("CREATE TABLE t (a INT)\nCREATE TABLE u (a INT);", ":2: expected a semicolon"),
        ("SET NAMES utf8\nCREATE TABLE u (a INT);", ":2: expected a semicolon"),
        ("\nCREATE TABLE t (\n a INT;", ":2: this parenthesis is never closed"),
        ("CREATE TABLE t (\n a INT COMMENT 'x\n);", ":2: this quote is never closed"),
        ("CREATE TABLE t (a INT);\n/* x", ":2: this comment is never closed"),
        ("CREATE TABLE t (a INT);\nCREATE TABLE t (a INT);", ":2: t is created a second time"),
        ("CREATE TABLE t (a INT);\nALTER TABLE u ADD b INT;", ":2: there is no table u"),
        ("CREATE TABLE t (a INT UNIQUE);\nALTER TABLE t DROP KEY a;", ":2: ALTER TABLE ... DROP is not read"),
        ("CREATE TABLE t (a INT UNIQUE);\nDROP INDEX a ON t;", ":2: DROP INDEX is not read"),
        ("CREATE TABLE t AS SELECT 1;", ":1: the columns of CREATE TABLE ... SELECT"),
        ("USE a; CREATE TABLE t (a INT);\nUSE b;", ":2: b is a second database"),
        ("CREAT TABLE t (a INT);", ":1: expected CREATE"),
        ("-- nothing\n", ": holds no CREATE TABLE"),
    ],
)
def test_a_mistake_names_file_line_and_cause(tmp_path, text, message):
    with pytest.raises(SetupError) as raised:
        from_text(tmp_path, text)
    assert str(raised.value).startswith(f"{tmp_path / 'schema.sql'}{message}")


def test_a_file_cut_off_anywhere_is_read_or_reported(tmp_path):
    text = AWKWARD.read_text()
    whole = set(read_ddl(AWKWARD).tables) | {"gone"}
    for end in range(0, len(text), 11):
        try:
            assert len(set(from_text(tmp_path, text[:end]).tables) - whole) <= 1
        except SetupError as error:
            assert str(error).startswith(str(tmp_path))
