"""Clients written in C, so that little of a measured time is the client's own."""

from __future__ import annotations

import contextlib
import selectors
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import mariadb
import MySQLdb

from bench.run import BenchError, expect
from harness.processes import LOOPBACK

Rows = tuple[tuple[Any, ...], ...]
_REFUSAL = 1142
_PATIENCE = 120


class Refused(BenchError):
    pass


class TextClient:
    """mysqlclient, without its cursors and its conversion of values."""

    def __init__(self, port: int, database: str) -> None:
        self.link = MySQLdb._mysql.connect(
            host=LOOPBACK, port=port, user="root", database=database, conv={}, charset="utf8mb4",
            ssl_mode="DISABLED", read_timeout=_PATIENCE,
        )  # fmt: skip

    def __enter__(self) -> TextClient:
        return self

    def __exit__(self, *_: object) -> None:
        self.link.close()

    def query(self, sql: str) -> Rows:
        try:
            self.link.query(sql.encode())
        except MySQLdb.Error as error:
            raise (Refused if error.args[0] == _REFUSAL else BenchError)(f"{error.args[-1]}: {sql[:200]}") from None
        return self.rows()

    def rows(self) -> Rows:
        result = self.link.store_result()
        return result.fetch_row(0) if result else ()

    def stream(self, sql: str) -> Iterator[Rows]:
        self.link.query(sql.encode())
        result = self.link.use_result()
        while rows := result.fetch_row(1000):
            yield rows

    def status(self) -> dict[str, int]:
        """The proxy's counters for this connection."""
        return {name.decode(): int(count) for name, count in self.query("SHOW BLOCKAID STATUS")}

    def farm_waits(self) -> int:
        """How many of this connection's statements have waited for a solver."""
        status = self.status()
        return status["cache_misses"] + status["cache_waits"]

    def warm(self, work: Callable[[], object]) -> None:
        """Repeat work on this connection until the proxy answers it from its cache."""
        for _ in range(50):
            before = self.farm_waits()
            work()
            if self.farm_waits() == before:
                return
        raise BenchError("the statements never became cache hits")


class PreparedClient:
    """MariaDB Connector/Python, which prepares on the server once and then executes in the binary protocol."""

    def __init__(self, port: int, database: str, before: Sequence[str], sql: str) -> None:
        self._link = mariadb.connect(host=LOOPBACK, port=port, user="root", database=database, autocommit=True)
        with self._link.cursor() as cursor:
            for statement in before:
                cursor.execute(statement)
        self._cursor, self._sql = self._link.cursor(prepared=True, binary=True), sql

    def close(self) -> None:
        self._link.close()

    def execute(self, *parameters: object) -> list[tuple[Any, ...]]:
        self._cursor.execute(self._sql, parameters)
        self._cursor._reprepare = False  # or else version 1.1 prepares again each time, `prepared` notwithstanding
        rows: list[tuple[Any, ...]] = self._cursor.fetchall()
        return rows


def saturate(clients: Sequence[TextClient], sql: str, wanted: Rows, seconds: float) -> tuple[float, list[float]]:
    """Keep a query in flight on every connection, and return the queries per second and their latencies.

    One thread drives them all, as threads would spend the time on the interpreter's lock.
    """
    latencies: list[float] = []
    clock, statement = time.perf_counter, sql.encode()
    with contextlib.closing(selectors.DefaultSelector()) as selector:
        started, sent = clock(), {}
        for client in clients:
            selector.register(client.link.fileno(), selectors.EVENT_READ, client)
            sent[client] = clock()
            client.link.send_query(statement)
        while sent:
            if not (ready := selector.select(_PATIENCE)):
                raise BenchError(f"no reply in {_PATIENCE} s")
            for key, _ in ready:
                client = key.data
                client.link.read_query_result()
                expect(client.rows(), wanted, sql)
                now = clock()
                latencies.append(now - sent.pop(client))
                if now - started < seconds:
                    sent[client] = now
                    client.link.send_query(statement)
        return len(latencies) / (clock() - started), latencies
