"""A relay on its own thread, a guard that tests can script, and a client that sends exactly the bytes it is given."""

from __future__ import annotations

import asyncio
import contextlib
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import mysql.connector
import uvloop

from blockaid.proxy.wire.guard import Action, Answer, Forward, Refuse
from blockaid.proxy.wire.listener import Listener, RelayOptions, listen
from blockaid.proxy.wire.packets import MAX_PAYLOAD, frame
from blockaid.proxy.wire.rows import binary_fields, split_rows, text_fields
from harness.servers import connect

REFUSED = Refuse("blockaid: refused by the test")
LAST = b"\xff\xff\xff\xff"


@dataclass
class Parsed:
    sql: bytes
    parameter_count: int


@dataclass
class Recorder:
    """An observer that keeps the first field of each row."""

    events: list = field(default_factory=list)
    batches: list = field(default_factory=list)

    def rows(self, packets, column_types):
        self.batches.append((packets, column_types))
        for row in split_rows(packets):
            self.events.append((binary_fields(row, column_types, 1) if column_types else text_fields(row, 1))[0])

    def succeeded(self, status, insert_id, warnings):
        self.events.append(("ok", insert_id, warnings))

    def failed(self, code):
        self.events.append(("error", code))


class ScriptedGuard:
    """Refuses whatever holds the word "secret" and answers whatever holds "local", unless `decide` is replaced."""

    def __init__(self, account):
        self.account = account
        self.enforcing = True
        self.seen = []
        self.heard = Recorder()
        self.wants_rows = True
        self.closed = False

    def verdict_on(self, text):
        if b"secret" in text:
            return REFUSED
        if b"local rows" in text:
            return Answer(["name", "value"], [["hits", "3"], ["é", ""]])
        if b"local" in text:
            return Answer()
        return Forward(self.heard, self.wants_rows)

    def decide(self, command):
        if command.action is Action.QUERY:
            self.seen.append(command.sql)
        elif command.action is Action.EXECUTE:
            self.seen.append(list(command.parameters))
            return self.verdict_on(b" ".join(text for _, text in command.parameters))
        elif command.action is Action.PREPARE:
            return self.prepare(command.sql)
        elif command.action is Action.RESET:
            self.seen.append("reset")
        elif command.action in (Action.UNKNOWN, Action.MISFIT):
            return Refuse(f"blockaid: {command.problem or 'misfit'}") if self.enforcing else Forward()
        return self.verdict_on(command.sql) if command.action in (Action.QUERY, Action.USE) else Forward()

    def prepare(self, sql):
        return REFUSED if b"secret" in sql else Forward(statement=Parsed(sql, sql.count(b"?")))

    def close(self):
        self.closed = True


@dataclass
class Proxy:
    loop: asyncio.AbstractEventLoop
    listener: Listener
    guards: list[ScriptedGuard]

    @property
    def guard(self) -> ScriptedGuard:
        """That of the latest login, once the relay has finished what it was doing."""
        self.until(lambda: not any(relay.busy for relay in self.listener.connections))
        return self.guards[-1]

    def call(self, function: Callable):
        async def run():
            return function()

        return asyncio.run_coroutine_threadsafe(run(), self.loop).result(10)

    def until(self, condition: Callable[[], object]) -> None:
        for _ in range(2000):
            if self.call(condition):
                return
            time.sleep(0.005)
        raise AssertionError("the relay never reached the expected state")

    def pymysql(self, database=None, **options):
        address = self.listener.address
        if isinstance(address, str):
            address, options = ("localhost", 0), {"unix_socket": address, **options}
        return connect(*address, database, **{"read_timeout": 20, **options})

    def connector(self, database=None, **options):
        address = self.listener.address
        where = {"unix_socket": address} if isinstance(address, str) else {"host": address[0], "port": address[1]}
        defaults = {"user": "root", "autocommit": True, "collation": "utf8mb4_general_ci", "connection_timeout": 20}
        return mysql.connector.connect(database=database, **where, **{**defaults, **options})


@contextlib.contextmanager
def relay_to(upstream, *, address=("127.0.0.1", 0), exempt=(), **options) -> Iterator[Proxy]:
    guards = []

    def guard_for(account):
        if account in exempt:
            return None
        guards.append(ScriptedGuard(account))
        return guards[-1]

    loop = uvloop.new_event_loop()
    with contextlib.closing(loop):
        listener = loop.run_until_complete(listen(address, RelayOptions(upstream, **options), guard_for))
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        proxy = Proxy(loop, listener, guards)
        try:
            yield proxy
        finally:
            proxy.call(listener.close)
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.run_until_complete(asyncio.sleep(0.001))


def one(connection, sql, parameters=None):
    """The first field of a query's only row."""
    with connection.cursor() as cursor:
        cursor.execute(sql, parameters)
        return cursor.fetchall()[0][0]


def error_code(payload: bytes) -> int | None:
    return int.from_bytes(payload[1:3], "little") if payload[:1] == b"\xff" else None


def execute(statement: bytes, values: bytes = b"", types: bytes | None = None, *, flags=0, count=1) -> bytes:
    head = b"\x17" + statement + struct.pack("<BI", flags, 1)
    if not count:
        return head
    return head + bytes((count + 7) // 8) + (b"\0" if types is None else b"\x01" + types) + values


class RawClient:
    """Speaks for an account without a password."""

    def __init__(self, address, *, deprecate_eof=False, capabilities=0):
        self.socket = socket.create_connection(address, timeout=20)
        self._file = self.socket.makefile("rb")
        self.deprecate_eof = deprecate_eof
        self.transcript = bytearray()
        # 4.1, transactions, secure connection, multiple results of both kinds, plugins and session tracking.
        self.capabilities = 0x8EA200 | deprecate_eof << 24 | capabilities
        self.greeting = self.read()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._file.close()
        self.socket.close()

    def hello(self, user=b"root"):
        return struct.pack("<IIB23x", self.capabilities, 2**30, 45) + user + b"\0\0mysql_native_password\0"

    def log_in(self, database=None, user=b"root"):
        self.socket.sendall(frame(self.hello(user), 1))
        assert self.finish_login()[0] == 0
        if database:
            assert self.ask(b"\x02" + database.encode())[0][0] == 0
        self.transcript.clear()
        return self

    def finish_login(self):
        while (payload := self.read())[0] == 0xFE:
            self.socket.sendall(frame(b"", self.sequence + 1))
        return payload

    def read(self) -> bytes:
        """One message; empty if the connection has closed."""
        payload = b""
        with contextlib.suppress(ConnectionResetError):
            while header := self._file.read(4):
                part = self._file.read(int.from_bytes(header[:3], "little"))
                self.sequence = header[3]
                self.transcript += header + part
                payload += part
                if len(part) < MAX_PAYLOAD:
                    break
        return payload

    def send(self, *commands: bytes) -> None:
        self.socket.sendall(b"".join(map(frame, commands)))

    def ask(self, command: bytes) -> list[bytes]:
        self.send(command)
        return self.result()

    def query(self, sql: str) -> list[bytes]:
        return self.ask(b"\x03" + sql.encode())

    def result(self) -> list[bytes]:
        """The rows, if any, and then the packet that ends them."""
        first = self.read()
        if first[:1] in (b"", b"\0", b"\xfe", b"\xff"):
            return [first]
        for _ in range(first[0]):
            self.read()
        if not self.deprecate_eof and (eof := self.read())[3] & 0x40:  # a cursor is open
            return [eof]
        return self.rows()

    def rows(self) -> list[bytes]:
        payloads = [self.read()]
        while payloads[-1][0] < 0xFE or len(payloads[-1]) >= MAX_PAYLOAD:
            payloads.append(self.read())
        return payloads

    def prepare(self, sql: str) -> bytes:
        self.send(b"\x16" + sql.encode())
        return self.prepared()

    def prepared(self) -> bytes:
        first = self.read()
        assert first[0] == 0, first
        for count in struct.unpack_from("<HH", first, 5):
            for _ in range(count and count + (not self.deprecate_eof)):
                self.read()
        return first[1:5]
