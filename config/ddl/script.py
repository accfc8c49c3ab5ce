"""The schema in a DDL file, such as the output of `mysqldump --no-data`, for use without a server."""

from __future__ import annotations

import copy
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from blockaid.config.ddl.column_types import Encoding
from blockaid.config.ddl.table import TableReader
from blockaid.config.ddl.tokens import Tokens, statements
from blockaid.config.files import read_text
from blockaid.config.schema.declared import fill_schema
from blockaid.query.errors import SetupError
from blockaid.query.logic.schema import Column, Schema

_IDLE_STATEMENTS = (
    *("SET", "INSERT", "REPLACE", "UPDATE", "DELETE", "TRUNCATE", "SELECT", "DO", "LOCK", "UNLOCK"),
    *("BEGIN", "START", "COMMIT", "GRANT", "REVOKE", "FLUSH", "ANALYZE", "CHANGE"),
)
_IDLE_OBJECTS = ("PROCEDURE", "FUNCTION", "EVENT", "SEQUENCE", "PACKAGE", "USER", "ROLE", "TEMPORARY", "TABLESPACE")
_OBJECTS = ("TABLE", "VIEW", "INDEX", "TRIGGER", "DATABASE", "SCHEMA", *_IDLE_OBJECTS)
_IDLE_ALTERATIONS = ("DISABLE KEYS", "ENABLE KEYS", "AUTO_INCREMENT", "COMMENT", "ALGORITHM", "LOCK", "ROW_FORMAT")
_CHECK_OPTION = re.compile(r"WITH (CASCADED |LOCAL )?CHECK OPTION$", re.IGNORECASE)
_PARTITIONING = (
    "PARTITION BY",
    "REMOVE PARTITIONING",
    *(f"{verb} PARTITION" for verb in ("ADD", "DROP", "REORGANIZE")),
)
_USE_A_DUMP = "use the output of mysqldump --no-data"


def read_ddl(path: Path, flavour: str | None = None) -> Schema:
    """The schema that the file would create on a server of that flavour, "mariadb" or "mysql".

    By default the flavour is MySQL if a dump's header or a collation says so. A table that names no character set
    is taken to be utf8mb4. The columns of a database view have names only, and the type "unknown".
    """
    text = read_text(path)
    header = re.search(r"(?m)^-- Host: .*Database: (.+)$", text)
    script = _Script(header[1].strip() if header else "", (flavour or _flavour(text)) == "mariadb")
    for statement in statements(path, text):
        script.run(statement)
    if not script.tables:
        raise SetupError(f"{path}: holds no CREATE TABLE statement; {_USE_A_DUMP}")
    for name in script.triggers.values():
        script.tables[name].table.has_triggers = True
    return fill_schema(Schema(script.database), (reader.table for reader in script.tables.values()))


def _flavour(text: str) -> str:
    if version := re.search(r"(?mi)^-- Server version(.*)$", text):
        return "mariadb" if "mariadb" in version[1].lower() else "mysql"
    return "mysql" if "utf8mb4_0900_" in text.lower() else "mariadb"


class _Script:
    def __init__(self, database: str, mariadb: bool) -> None:
        self.database = database
        self.tables: dict[str, TableReader] = {}
        self.triggers: dict[str, str] = {}  # the table of each
        self._mariadb = mariadb
        self._collation = Encoding("utf8mb4").collation("", mariadb)

    def run(self, tokens: Tokens) -> None:
        if tokens.accept("CREATE"):
            self._create(tokens)
        elif tokens.accept("ALTER TABLE", "ALTER IGNORE TABLE", "ALTER ONLINE TABLE"):
            self._alter_table(tokens)
        elif tokens.accept("ALTER DATABASE", "ALTER SCHEMA"):
            self._database_options(tokens)
        elif tokens.accept("DROP"):
            self._drop(tokens)
        elif tokens.accept("USE"):
            self._use(tokens.name("a database's name"), tokens)
        elif tokens.accept(*_IDLE_STATEMENTS):
            while tokens and not (tokens.peek() in ("CREATE", "ALTER") and tokens.peek(1) == "TABLE"):
                tokens.take()
        else:
            raise tokens.unexpected("CREATE, ALTER TABLE, DROP or another statement of a schema dump")
        if tokens.peek() in ("CREATE", "ALTER", "DROP"):
            raise tokens.unexpected("a semicolon")

    def _is_ours(self, database: str | None) -> bool:
        return database in (None, self.database)

    def _use(self, database: str, tokens: Tokens) -> None:
        if self.tables and database != self.database:
            raise tokens.error(f"{database} is a second database; a schema file describes one")
        self.database = database

    def _table_name(self, tokens: Tokens) -> str:
        database, name = tokens.qualified_name()
        if database is not None:
            self._use(database, tokens)
        return name

    def _known_table(self, tokens: Tokens) -> TableReader:
        name = self._table_name(tokens)
        if name not in self.tables:
            raise tokens.error(f"there is no table {name} at this point of the file")
        return self.tables[name]

    def _database_options(self, tokens: Tokens) -> None:
        encoding = Encoding()
        while tokens and tokens.peek() != "CREATE":
            if not encoding.accept(tokens):
                tokens.take()
        self._collation = encoding.collation(self._collation, self._mariadb)

    def _create(self, tokens: Tokens) -> None:
        replaces = bool(tokens.accept("OR REPLACE"))
        unique = tokens.accept("UNIQUE", "FULLTEXT", "SPATIAL", "VECTOR", "AGGREGATE") == "UNIQUE"
        if tokens.peek() in ("ALGORITHM", "DEFINER", "SQL"):
            while tokens and tokens.peek() not in ("VIEW", "TRIGGER", "PROCEDURE", "FUNCTION", "EVENT", "PACKAGE"):
                tokens.take()
        kind = tokens.accept(*_OBJECTS)
        optional = bool(tokens.accept("IF NOT EXISTS"))
        if kind is None:
            raise tokens.unexpected("TABLE, VIEW, INDEX or TRIGGER after CREATE")
        if kind in ("DATABASE", "SCHEMA"):
            self._use(tokens.name("a database's name"), tokens)
            self._database_options(tokens)
        elif kind in ("TABLE", "VIEW"):
            name = self._table_name(tokens)
            if name in self.tables and not (replaces or optional):
                raise tokens.error(f"{name} is created a second time")
            reader = TableReader(name, self._collation, self._mariadb, self._is_ours)
            (self._table if kind == "TABLE" else self._view)(tokens, reader)
            if replaces or name not in self.tables:
                self.tables[name] = reader
        elif kind in ("INDEX", "TRIGGER"):
            _, name = tokens.qualified_name()
            while not tokens.accept("ON"):
                tokens.take("ON")
            reader = self._known_table(tokens)
            if kind == "TRIGGER":
                self.triggers[name] = reader.table.name
            elif unique:
                reader.unique_key(tokens, name)
                reader.settle()
            else:
                reader.index(tokens, name)

    def _table(self, tokens: Tokens, reader: TableReader) -> None:
        if tokens.accept("LIKE", "( LIKE"):
            model = self._known_table(tokens)
            reader.table = replace(copy.deepcopy(model.table), name=reader.table.name, foreign_keys=[])
            reader.collation = model.collation
            return
        if tokens.peek() != "(":
            reader.options(tokens)
        definitions = tokens.group()
        reader.options(tokens)  # first, since columns inherit the table's collation
        for definition in definitions:
            reader.definition(definition)
            if definition:
                raise definition.unexpected("a comma")
        reader.settle()

    def _view(self, tokens: Tokens, reader: TableReader) -> None:
        names = [item.name() for item in tokens.group()] if tokens.peek() == "(" else []
        tokens.expect("AS")
        reader.table.engine, reader.table.is_view = "", True
        query = "".join(" " * token.is_spaced + token.text for token in tokens.remaining)
        reader.table.definition = _CHECK_OPTION.sub("", query).strip()
        reader.table.columns = [Column(name, "unknown") for name in names or self._output_names(tokens)]

    def _output_names(self, tokens: Tokens) -> list[str]:
        while not tokens.accept("SELECT"):
            if tokens.accept("WITH"):
                while tokens and tokens.peek() != "SELECT":
                    tokens.skip()
            else:
                tokens.take("SELECT")
        tokens.accept("DISTINCT", "ALL")
        items = [item.remaining for item in tokens.items("FROM", "UNION", "WHERE", ")")]
        if not all(items):
            raise tokens.unexpected("a column")
        sources: dict[str, TableReader] = {}  # by name and by alias
        rest = [token for token in tokens.remaining if token.keyword != "AS"]
        for index, (before, token) in enumerate(pairwise(rest), 1):
            if before.keyword in ("FROM", "JOIN", ",") and token.value in self.tables:
                sources |= dict.fromkeys((t.value for t in rest[index : index + 2]), self.tables[token.value])
        names = []
        for item in items:
            if item[-1].text != "*":
                names.append(item[-1].value if item[-1].kind != "symbol" else "".join(t.text for t in item))
                continue
            starred = [source for alias, source in sources.items() if len(item) < 3 or alias == item[-3].value]
            for source in dict.fromkeys(starred):
                names += [column.name for column in source.table.columns if not column.invisible]
        return list(dict.fromkeys(names))

    def _alter_table(self, tokens: Tokens) -> None:
        reader = self._known_table(tokens)
        for change in tokens.items():
            if change.accept(*_PARTITIONING):
                break  # it comes last, and has commas of its own
            if change.accept("ADD SYSTEM VERSIONING"):
                reader.table.keeps_history = True
            elif change.accept("ADD COLUMN", "ADD"):
                for definition in change.group() if change.peek() == "(" else [change]:
                    reader.definition(definition)
            elif change.accept("MODIFY COLUMN", "MODIFY"):
                reader.column(change, redefine=True)
            elif change.peek() in ("ENGINE", "DEFAULT", "CHARACTER", "CHARSET", "COLLATE"):
                reader.options(change)
            elif change.accept(*_IDLE_ALTERATIONS):
                continue
            else:
                raise change.error(f"ALTER TABLE ... {change.peek()} is not read; {_USE_A_DUMP}")
            if change:
                raise change.unexpected("a comma or a semicolon")
        reader.settle()

    def _drop(self, tokens: Tokens) -> None:
        kind = tokens.expect(*_OBJECTS)
        tokens.accept("IF EXISTS")
        if kind == "INDEX":
            raise tokens.error(f"DROP INDEX is not read; {_USE_A_DUMP}")
        while tokens:
            _, name = tokens.qualified_name()
            if kind == "TRIGGER":
                self.triggers.pop(name, None)
            elif name in self.tables and kind == ("VIEW" if self.tables[name].table.is_view else "TABLE"):
                del self.tables[name]
                self.triggers = {trigger: table for trigger, table in self.triggers.items() if table != name}
            if not tokens.accept(","):
                break
