"""Places that keep sealed templates. Each has shelves, and a shelf is a log that drops its oldest entries when full.

Every call blocks, may raise anything, and may return anything: a store is not trusted.
"""

from __future__ import annotations

import os
import sqlite3
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Final, Protocol

_LAYOUT = 1  # of the tables and keys; what an entry holds has a format of its own
KEEP_SECONDS: Final = 14 * 86400  # for a shelf that no proxy has touched
_BATCH = 500
_TIMEOUT = 2.0
_creating = threading.Lock()


class ShelfLostError(Exception):
    """The store still answers, but no longer has the entries that this connection saw or added."""


class Store(Protocol):
    """One connection to one shelf. After an error it is closed, and another is made."""

    def read(self) -> list[bytes]:
        """Some of the entries that this connection has not read yet, oldest first; empty once it has read all."""

    def append(self, entries: Sequence[bytes]) -> None:
        """Add these, if any, and put off the shelf's expiry."""

    def close(self) -> None: ...


def open_store(location: str | Path, shelf: str, capacity: int) -> Store:
    """A path is a SQLite file, and a string is a Redis URL."""
    if isinstance(location, Path):
        return SqliteStore(location, shelf, capacity)
    return RedisStore(location, shelf, capacity)


class SqliteStore:
    def __init__(self, path: Path, shelf: str, capacity: int) -> None:
        self._shelf, self._capacity, self._position = shelf, capacity, 0
        # Closing any descriptor of a file drops all of the process's locks on it, so one in use is left to SQLite.
        with _creating:
            if not path.exists():
                os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
        self._connection = sqlite3.connect(path, timeout=_TIMEOUT)
        try:
            self._connection.executescript(f"""
                CREATE TABLE IF NOT EXISTS shelves_v{_LAYOUT} (shelf TEXT PRIMARY KEY, touched REAL NOT NULL);
                CREATE TABLE IF NOT EXISTS entries_v{_LAYOUT} (
                    position INTEGER PRIMARY KEY AUTOINCREMENT, shelf TEXT NOT NULL, entry BLOB NOT NULL);
                CREATE INDEX IF NOT EXISTS by_shelf_v{_LAYOUT} ON entries_v{_LAYOUT} (shelf, position);
            """)
        except sqlite3.Error:
            self._connection.close()
            raise

    def read(self) -> list[bytes]:
        rows = self._connection.execute(
            f"SELECT position, CAST(entry AS BLOB) FROM entries_v{_LAYOUT} WHERE shelf = ? AND position > ? "
            f"ORDER BY position LIMIT {_BATCH}",
            (self._shelf, self._position),
        ).fetchall()
        if rows:
            self._position = rows[-1][0]
        return [entry for _, entry in rows]

    def append(self, entries: Sequence[bytes]) -> None:
        shelves, table, shelf, now = f"shelves_v{_LAYOUT}", f"entries_v{_LAYOUT}", self._shelf, time.time()
        with self._connection as database:
            database.execute(f"REPLACE INTO {shelves} VALUES (?, ?)", (shelf, now))
            database.executemany(f"INSERT INTO {table} (shelf, entry) VALUES (?, ?)", [(shelf, e) for e in entries])
            surplus = f"SELECT position FROM {table} WHERE shelf = ? ORDER BY position DESC LIMIT -1 OFFSET ?"
            database.execute(f"DELETE FROM {table} WHERE position IN ({surplus})", (shelf, self._capacity))
            if database.execute(f"DELETE FROM {shelves} WHERE touched < ?", (now - KEEP_SECONDS,)).rowcount:
                database.execute(f"DELETE FROM {table} WHERE shelf NOT IN (SELECT shelf FROM {shelves})")

    def close(self) -> None:
        self._connection.close()


class RedisStore:
    """A shelf is a stream, which Redis has had since 5.0, and Valkey always."""

    def __init__(self, url: str, shelf: str, capacity: int) -> None:
        from redis import Redis  # slow to import, and most proxies do without
        from redis.backoff import NoBackoff
        from redis.retry import Retry

        self._key, self._capacity = f"blockaid:v{_LAYOUT}:{shelf}", capacity
        self._last_read: tuple[bytes, dict[bytes, bytes]] | None = None
        self._has_added = False
        # A silent reconnection would hide a restart, after which the shelf may need filling again.
        self._client: Any = Redis.from_url(
            url,
            protocol=2,
            socket_timeout=_TIMEOUT,
            socket_connect_timeout=_TIMEOUT,
            retry=Retry(NoBackoff(), 0),
            single_connection_client=True,
        )

    def read(self) -> list[bytes]:
        # The range starts with the entry that was read last. If that is gone, Redis was flushed or has evicted the key.
        # Its id alone would not tell: a new stream that starts within the same millisecond uses the same ids.
        entries = self._client.xrange(self._key, self._last_read[0] if self._last_read else "-", count=_BATCH)
        if self._last_read:
            if not entries or entries.pop(0) != self._last_read:
                raise ShelfLostError
        elif self._has_added and not entries:
            raise ShelfLostError
        if entries:
            self._last_read = entries[-1]
        return [fields.get(b"entry", b"") for _, fields in entries]

    def append(self, entries: Sequence[bytes]) -> None:
        batch = self._client.pipeline(transaction=False)
        for entry in entries:
            batch.xadd(self._key, {b"entry": entry}, maxlen=self._capacity, approximate=self._capacity > _BATCH)
        batch.expire(self._key, KEEP_SECONDS)
        batch.execute()
        self._has_added |= bool(entries)

    def close(self) -> None:
        self._client.close()
