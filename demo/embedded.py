"""A small MySQL server over SQLite, so that the demo needs no database.

mysql-mimic swallows transactions and interpolates bound parameters unescaped, and the tables here have no constraints.
So prepared statements, and all writes but a DELETE that needs neither, are turned away instead of being run wrongly.
"""

from __future__ import annotations

import asyncio
import contextlib
import datetime
import itertools
import logging
import sqlite3
from collections.abc import AsyncIterator, Sequence
from typing import Any

from mysql_mimic.auth import SimpleIdentityProvider
from mysql_mimic.connection import Connection
from mysql_mimic.control import LocalControl
from mysql_mimic.errors import ErrorCode, MysqlError
from mysql_mimic.results import AllowedResult, ResultColumn, ResultSet
from mysql_mimic.session import Query, Session
from mysql_mimic.stream import ConnectionClosed, MysqlStream
from mysql_mimic.types import ColumnType, ServerStatus
from sqlglot import exp

from blockaid.config.settings.upstream import Upstream
from blockaid.query.logic.schema import Schema

HOST = "127.0.0.1"
USER = "demo"
_VALUE_TYPES = {
    int: ColumnType.LONGLONG,
    float: ColumnType.DOUBLE,
    bytes: ColumnType.BLOB,
    datetime.datetime: ColumnType.DATETIME,
}


@contextlib.asynccontextmanager
async def embedded_server(schema: Schema, inserts: str) -> AsyncIterator[Upstream]:
    """Serve these tables and rows on a free loopback port, to any user who gives no password."""
    logging.getLogger("mysql_mimic").setLevel(logging.CRITICAL)  # it logs every error that it sends to a client
    control, numbers = LocalControl(), itertools.count(1)
    clients: dict[asyncio.StreamWriter, asyncio.Future[None]] = {}

    async def talk(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        session = _Session(schema, database)
        connection = _Connection(MysqlStream(reader, writer), session, control, SimpleIdentityProvider())
        connection.connection_id = next(numbers)
        connection.status_flags = ServerStatus.SERVER_STATUS_AUTOCOMMIT
        clients[writer] = asyncio.get_running_loop().create_future()
        try:
            with contextlib.suppress(ConnectionClosed, EOFError, OSError):
                await connection.start()
        finally:
            writer.close()
            clients.pop(writer).set_result(None)

    with contextlib.closing(_load(schema, inserts)) as database:
        server = await asyncio.start_server(talk, HOST, 0)
        try:
            yield Upstream(HOST, server.sockets[0].getsockname()[1], USER, database=schema.database)
        finally:
            server.close()
            for writer in clients:
                writer.close()
            await asyncio.gather(*clients.values())


def _load(schema: Schema, inserts: str) -> sqlite3.Connection:
    sqlite3.register_converter("datetime", lambda text: datetime.datetime.fromisoformat(text.decode()))
    database = sqlite3.connect(":memory:", detect_types=sqlite3.PARSE_DECLTYPES, isolation_level=None)
    database.execute(f"ATTACH ':memory:' AS `{schema.database}`")
    for table in schema.tables.values():
        columns = (
            f"`{column.name}` {column.type}" + " COLLATE NOCASE" * (column.collation or "").endswith("_ci")
            for column in table.columns
        )
        database.execute(f"CREATE TABLE `{schema.database}`.`{table.name}` ({', '.join(columns)})")
    database.executescript(inserts)
    return database


class _Connection(Connection):
    async def command_phase(self) -> None:
        if self.session.username is not None:  # mysql-mimic carries on after a failed login
            await super().command_phase()

    def ok(self, **fields: Any) -> bytes:
        assert isinstance(self.session, _Session)
        deleted, self.session.deleted = self.session.deleted, 0
        return super().ok(**{"affected_rows": deleted} | fields)

    async def handle_stmt_prepare(self, data: bytes) -> None:
        raise MysqlError("The demo's database has no prepared statements", ErrorCode.NOT_SUPPORTED_YET)


class _Session(Session):
    def __init__(self, schema: Schema, database: sqlite3.Connection) -> None:
        super().__init__()
        self._schema = schema
        self._sqlite = database
        self._in_transaction = False
        self.deleted = 0  # rows, by the statement in hand
        self.variables.set("sql_mode", "STRICT_TRANS_TABLES")
        self.variables.set("time_zone", "+00:00")
        self.variables.set("version_comment", "Blockaid demo", force=True)
        # Its own evaluator for queries without a table knows fewer functions than SQLite does.
        self.middlewares.remove(self._static_query_middleware)
        self.middlewares.insert(0, self._follow_transaction)

    async def _follow_transaction(self, query: Query) -> AllowedResult:
        if isinstance(query.expression, exp.Transaction | exp.Commit | exp.Rollback):
            self._in_transaction = isinstance(query.expression, exp.Transaction)
        return await query.next()

    async def init(self, connection: Connection) -> None:
        await super().init(connection)
        for name in ("character_set_connection", "character_set_results"):  # as a server does with the login's
            self.variables.set(name, self.variables.get("character_set_client"))

    async def schema(self) -> dict[str, Any]:
        tables = self._schema.tables.values()
        return {self._schema.database: {t.name: {c.name: c.declaration for c in t.columns} for t in tables}}

    async def query(self, expression: exp.Expression, sql: str, attrs: dict[str, str]) -> AllowedResult:
        if not isinstance(expression, exp.Query) and not self._can_delete(expression):
            why = "The demo's database is read-only, but for a DELETE from Attendances outside a transaction"
            raise MysqlError(why, ErrorCode.NOT_SUPPORTED_YET)
        for hint in list(expression.find_all(exp.Hint)):  # a probe's time limit
            hint.pop()
        try:
            cursor = self._sqlite.execute(expression.sql(dialect="sqlite"))
            rows = cursor.fetchall()
        except sqlite3.Error as error:
            raise MysqlError(f"The demo's database, SQLite, says: {error}") from None
        if cursor.description is None:
            self.deleted = cursor.rowcount
            return [], []
        names = (description[0] for description in cursor.description)
        return ResultSet(rows, [ResultColumn(name, _type([row[i] for row in rows])) for i, name in enumerate(names)])

    def _can_delete(self, statement: exp.Expression) -> bool:
        parents = {key.parent.lower() for table in self._schema.tables.values() for key in table.foreign_keys}
        is_final = not self._in_transaction and bool(self.variables.get("autocommit"))
        return is_final and isinstance(statement, exp.Delete) and statement.this.name.lower() not in parents


def _type(values: Sequence[object]) -> ColumnType:
    types = {_VALUE_TYPES.get(type(value), ColumnType.VAR_STRING) for value in values if value is not None}
    return types.pop() if len(types) == 1 else ColumnType.VAR_STRING
