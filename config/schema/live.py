"""The schema of a running server, from information_schema. No row of the database is read."""

from __future__ import annotations

import contextlib
import logging
import re
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import pymysql
from pymysql.constants import CR, ER
from pymysql.cursors import Cursor

from blockaid.config.files import os_cause
from blockaid.config.schema.declared import (
    DeclaredKey,
    DeclaredTable,
    fill_schema,
    modern_name,
    referential_action,
    with_default,
)
from blockaid.config.settings.upstream import Upstream
from blockaid.query.errors import SetupError
from blockaid.query.logic.schema import Column, ForeignKey, Schema

_CONNECT_SECONDS = 10
_READ_SECONDS = 60
_RENEW_SECONDS = 300
_Result = TypeVar("_Result")
_TABLE_TYPES = ("BASE TABLE", "SYSTEM VERSIONED", "VIEW")
_SHOW_COLUMNS = {"ALL PRIVILEGES", "SELECT", "INSERT", "UPDATE", "REFERENCES"}
_SHOW_TRIGGERS = {"ALL PRIVILEGES", "TRIGGER"}
_GRANT = re.compile(r"(GRANT|REVOKE) ([A-Z0-9_ ,]+) ON (?:\*|`((?:[^`]|``)+)`)\.\* ")
_FINGERPRINTED = (
    ("TABLES", "TABLE_SCHEMA", "TABLE_NAME TABLE_TYPE ENGINE"),
    (
        "COLUMNS",
        "TABLE_SCHEMA",
        "TABLE_NAME COLUMN_NAME ORDINAL_POSITION COLUMN_TYPE IS_NULLABLE COLLATION_NAME EXTRA GENERATION_EXPRESSION "
        "COLUMN_DEFAULT",
    ),
    ("STATISTICS", "TABLE_SCHEMA", "TABLE_NAME INDEX_NAME NON_UNIQUE SEQ_IN_INDEX COLUMN_NAME SUB_PART"),
    ("REFERENTIAL_CONSTRAINTS", "CONSTRAINT_SCHEMA", "TABLE_NAME CONSTRAINT_NAME DELETE_RULE UPDATE_RULE"),
    (
        "KEY_COLUMN_USAGE",
        "TABLE_SCHEMA",
        "TABLE_NAME CONSTRAINT_NAME COLUMN_NAME REFERENCED_TABLE_SCHEMA REFERENCED_TABLE_NAME REFERENCED_COLUMN_NAME",
    ),
    ("TRIGGERS", "EVENT_OBJECT_SCHEMA", "EVENT_OBJECT_TABLE TRIGGER_NAME"),
    ("VIEWS", "TABLE_SCHEMA", "TABLE_NAME VIEW_DEFINITION"),
)

logger = logging.getLogger(__name__)


def read_schema(upstream: Upstream) -> Schema:
    with contextlib.closing(SchemaReader(upstream)) as reader:
        return reader.schema()


class SchemaReader:
    """Keeps its connection, so that it can watch a server that has none to spare. Its methods raise `SetupError`."""

    def __init__(self, upstream: Upstream) -> None:
        self._upstream = upstream
        self._connection: pymysql.Connection[Cursor] | None = None
        self._renew_at = 0.0
        self._lock = threading.Lock()

    def schema(self, database: str = "") -> Schema:
        """Of the upstream's database, unless another is named."""
        self._renew_at = 0.0  # an old session lacks the global privileges that were granted since it began
        return self._with_cursor(_read, database)

    def fingerprint(self, database: str = "") -> object:
        """A value that changes whenever the schema does. The server does the work, so it can be asked for often."""
        return self._with_cursor(_fingerprint, database)

    def close(self) -> None:
        """Unless a thread is still waiting for the server, which may take long."""
        if self._lock.acquire(blocking=False):
            self._replace(None)
            self._lock.release()

    def _with_cursor(self, read: Callable[[Cursor, Upstream], _Result], database: str) -> _Result:
        upstream = replace(self._upstream, database=database or self._upstream.database)
        try:
            with self._lock, self._connected(upstream).cursor() as cursor:
                return read(cursor, upstream)
        except (pymysql.Error, OSError) as error:
            raise SetupError(" ".join(explain_failure(error, upstream).split())) from None

    def _connected(self, upstream: Upstream) -> pymysql.Connection[Cursor]:
        """Renewed now and then, as the address may have moved to another server. The old one serves until then."""
        if self._connection is not None:
            try:
                self._connection.select_db(upstream.database)  # which also takes in changed privileges on it
            except (pymysql.Error, OSError):
                self._replace(None)
        if self._connection is None or time.monotonic() >= self._renew_at:
            self._renew_at = time.monotonic() + _RENEW_SECONDS
            try:
                self._replace(connect(upstream))
            except (pymysql.Error, OSError):
                if self._connection is None:
                    raise
        assert self._connection is not None
        return self._connection

    def _replace(self, connection: pymysql.Connection[Cursor] | None) -> None:
        if self._connection is not None and self._connection.open:
            self._connection.close()
        self._connection = connection


def _fingerprint(cursor: Cursor, upstream: Upstream) -> object:
    sums = [
        f"(SELECT CONCAT(COUNT(*), ' ', BIT_XOR(CAST(CONV(LEFT(SHA2(CONCAT_WS(CHAR(0), {columns}), 256), 15), 16, 10) "
        f"AS UNSIGNED))) FROM information_schema.{source} WHERE {database} = %(database)s)"
        for source, database, names in _FINGERPRINTED
        for columns in [", ".join(f"CAST({name} AS BINARY)" for name in names.split())]
    ]
    cursor.execute(f"SELECT {', '.join(sums)} LIMIT 1", {"database": upstream.database})
    return cursor.fetchall()


def connect(upstream: Upstream) -> pymysql.Connection[Cursor]:
    context = upstream.tls_context()
    return pymysql.connect(
        host=upstream.host,
        port=upstream.port,
        unix_socket=upstream.socket,
        user=upstream.user,
        password=upstream.current_password().encode(errors="surrogateescape"),  # PyMySQL would encode text as Latin-1
        database=upstream.database,
        charset="utf8mb4",
        sql_mode="NO_ENGINE_SUBSTITUTION",  # other modes change how types and grants are spelled
        autocommit=True,
        ssl=context,
        ssl_disabled=context is None,
        connect_timeout=_CONNECT_SECONDS,
        read_timeout=_READ_SECONDS,
    )


def explain_failure(error: Exception, upstream: Upstream) -> str:
    server = f"the database server at {upstream.address}"
    cause = getattr(error, "original_exception", error)
    if isinstance(cause, OSError):
        return f"cannot reach {server}: {os_cause(cause)}"
    code = error.args[0] if error.args else None
    if code in (ER.ACCESS_DENIED_ERROR, 1698):
        return f"{server} refused the login of user {upstream.user!r}: check the user name and the password"
    if code == ER.BAD_DB_ERROR:
        return f"{server} has no database {upstream.database!r}"
    if code == ER.DBACCESS_DENIED_ERROR:
        return f"{server} has no database {upstream.database!r} that user {upstream.user!r} may use"
    if code == CR.CR_SERVER_LOST or isinstance(error, pymysql.InternalError):
        return f"{server} closed the connection or did not answer as MySQL does"
    return f"cannot read the schema from {server}: {error.args[-1] if error.args else type(error).__name__}"


def _read(cursor: Cursor, upstream: Upstream) -> Schema:
    cursor.execute("SELECT DATABASE(), @@lower_case_table_names LIMIT 1")
    database, folding = cursor.fetchall()[0]
    empty = Schema(database, folds_table_names=bool(folding))

    # information_schema hides, without a word, whatever the account has no privilege on.
    privileges = _privileges(cursor, empty)
    remedy = f"GRANT REFERENCES, TRIGGER ON `{database}`.* to it"
    if not privileges & _SHOW_COLUMNS:
        raise SetupError(f"user {upstream.user!r} cannot see every column of database {database!r}: {remedy}")

    catalogue = _Catalogue(cursor, empty)
    catalogue.read_columns()
    catalogue.read_keys()
    catalogue.read_foreign_keys()
    catalogue.read_views()
    if privileges & _SHOW_TRIGGERS:
        catalogue.read_triggers()
    else:
        logger.warning("user %r cannot see triggers, so every table is taken to have some: %s", upstream.user, remedy)
        for table in catalogue.tables.values():
            table.has_triggers = True
    return fill_schema(empty, catalogue.tables.values())


def _privileges(cursor: Cursor, schema: Schema) -> set[str]:
    """The account's privileges on the database as a whole, those of its active roles included."""
    try:
        cursor.execute("SHOW GRANTS")
    except pymysql.Error as error:
        if error.args[0] == 1290:  # the server runs with --skip-grant-tables
            return {"ALL PRIVILEGES"}
        raise
    held: set[str] = set()
    for (line,) in cursor.fetchall():
        grant = _GRANT.match(line)
        if grant and (
            grant[3] is None or _like(schema.fold(grant[3].replace("``", "`")), schema.fold(schema.database))
        ):
            named = {name.strip() for name in grant[2].split(",")}
            held = held | named if grant[1] == "GRANT" else held - named - {"ALL PRIVILEGES"}
    return held


def _like(pattern: str, name: str) -> bool:
    wildcards = {"%": ".*", "_": "."}
    expression = "".join(wildcards.get(part) or re.escape(part[-1]) for part in re.findall(r"\\?.", pattern))
    return re.fullmatch(expression, name) is not None


class _Catalogue:
    """One query for each kind of fact. Joining the tables here is far quicker than having MariaDB do it."""

    def __init__(self, cursor: Cursor, schema: Schema) -> None:
        self._cursor = cursor
        self._schema = schema
        self.tables = {
            schema.fold(name): DeclaredTable(
                name, engine or "", is_view=kind == "VIEW", keeps_history=kind == "SYSTEM VERSIONED"
            )
            for name, kind, engine in self._rows("TABLES", "TABLE_NAME, TABLE_TYPE, ENGINE")
            if kind in _TABLE_TYPES
        }

    def _rows(self, source: str, columns: str, rest: str = "", database: str = "TABLE_SCHEMA") -> Iterable[list[Any]]:
        # The LIMIT overrides any sql_select_limit.
        sql = f"SELECT {database}, {columns} FROM information_schema.{source} WHERE {database} = %s {rest}"
        self._cursor.execute(f"{sql} LIMIT {2**63}", (self._schema.database,))
        for row in self._cursor.fetchall():
            owner, *values = (value.decode() if isinstance(value, bytes) else value for value in row)
            if self._is_ours(owner):  # the server's comparison may ignore case
                yield values

    def _by_table(self, source: str, columns: str, rest: str) -> Iterable[tuple[DeclaredTable, list[Any]]]:
        for name, *values in self._rows(source, f"TABLE_NAME, {columns}", rest):
            if table := self.tables.get(self._schema.fold(name)):
                yield table, values

    def _is_ours(self, database: str) -> bool:
        return self._schema.fold(database) == self._schema.fold(self._schema.database)

    def read_columns(self) -> None:
        wanted = "COLUMN_NAME, DATA_TYPE, COLUMN_TYPE, IS_NULLABLE, COLLATION_NAME, NUMERIC_PRECISION, EXTRA"
        wanted += ", GENERATION_EXPRESSION, COLUMN_DEFAULT, VERSION() LIKE '%%MariaDB%%'"
        for table, row in self._by_table("COLUMNS", wanted, "ORDER BY ORDINAL_POSITION"):
            name, data_type, declaration, nullable, collation, precision, extra, expression, default, is_mariadb = row
            data_type, extra = data_type.lower(), (extra or "").lower()
            if default is not None and not is_mariadb and "default_generated" not in extra:  # a value, not SQL
                default = "'" + default.replace("\\", "\\\\").replace("'", "''") + "'"
            column = Column(
                name,
                data_type,
                nullable=nullable == "YES",
                collation=modern_name(collation) if collation else None,
                precision=precision if data_type == "decimal" else None,
                invisible="invisible" in extra,
                auto_increment="auto_increment" in extra,
                generated=bool(expression),
                auto_updated="on update" in extra,
                declaration=declaration,
            )
            table.columns.append(with_default(column, default))
            if expression == "ROW END":
                table.row_end = name

    def read_keys(self) -> None:
        keys: dict[tuple[str, str], DeclaredKey] = {}
        rows = self._by_table("STATISTICS", "INDEX_NAME, COLUMN_NAME, SUB_PART, NON_UNIQUE", "ORDER BY SEQ_IN_INDEX")
        for table, (index, column, prefix, may_repeat) in rows:
            table.indexes.setdefault(index, []).append(column)
            if int(may_repeat):
                continue
            if (table.name, index) not in keys:
                keys[table.name, index] = DeclaredKey(primary=index == "PRIMARY")
                table.keys.append(keys[table.name, index])
            keys[table.name, index].parts.append((column, prefix))

    def read_foreign_keys(self) -> None:
        wanted = "TABLE_NAME, CONSTRAINT_NAME, DELETE_RULE, UPDATE_RULE"
        rules = {
            (self._schema.fold(table), name): (referential_action(on_delete), referential_action(on_update))
            for table, name, on_delete, on_update in self._rows(
                "REFERENTIAL_CONSTRAINTS", wanted, database="CONSTRAINT_SCHEMA"
            )
        }
        keys: dict[tuple[str, str], ForeignKey] = {}
        wanted = "CONSTRAINT_NAME, COLUMN_NAME, REFERENCED_TABLE_SCHEMA, REFERENCED_TABLE_NAME, REFERENCED_COLUMN_NAME"
        rest = "AND REFERENCED_TABLE_NAME IS NOT NULL ORDER BY ORDINAL_POSITION"
        for table, (name, column, database, parent, parent_column) in self._by_table("KEY_COLUMN_USAGE", wanted, rest):
            if self._is_ours(database):
                which = (self._schema.fold(table.name), name)
                # MariaDB hides the rules from an account that can only SELECT; assume the most far-reaching.
                key = keys.get(which) or ForeignKey((), parent, (), *rules.get(which, ("cascade", "cascade")))
                keys[which] = replace(
                    key, columns=(*key.columns, column), parent_columns=(*key.parent_columns, parent_column)
                )
        for (owner, _), key in keys.items():
            self.tables[owner].foreign_keys.append(key)

    def read_views(self) -> None:
        """A definition is empty unless the account has SELECT and SHOW VIEW on it."""
        for table, (definition,) in self._by_table("VIEWS", "VIEW_DEFINITION", ""):
            table.definition = definition or ""

    def read_triggers(self) -> None:
        for (name,) in self._rows("TRIGGERS", "EVENT_OBJECT_TABLE", database="EVENT_OBJECT_SCHEMA"):
            if table := self.tables.get(self._schema.fold(name)):
                table.has_triggers = True
