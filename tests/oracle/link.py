"""A bare client that keeps rows as bytes: they compare exactly, and cost a fraction of a driver's."""

from __future__ import annotations

import re
import socket
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal

from blockaid.proxy.wire.packets import frame, read_length
from blockaid.proxy.wire.rows import binary_fields, text_fields
from harness.servers import connect

Row = tuple[bytes | None, ...]
Bound = int | float | Decimal | str | None
_MATCHED = re.compile(rb"Rows matched: (\d+)")


@dataclass
class Result:
    rows: list = field(default_factory=list)  # each a packet, or once decoded a `Row`
    error: int = 0
    message: str = ""
    affected: int = 0
    matched: int = 0
    warnings: int = 0
    columns: list[bytes] = field(default_factory=list)  # of each: character set, length, type, flags and decimals

    def decoded(self, is_binary: bool = False) -> Result:
        count, types = len(self.columns), [struct.unpack_from("<BH", column, 6) for column in self.columns]
        fields = (binary_fields(row, types, count) if is_binary else text_fields(row, count) for row in self.rows)
        return replace(self, rows=[*map(tuple, fields)])

    @property
    def refused(self) -> bool:
        return self.error == 1142 and self.message.startswith("blockaid:")


def _error(payload: bytes) -> Result:
    return Result(error=int.from_bytes(payload[1:3], "little"), message=payload[9:].decode(errors="replace"))


def _bind(values: Sequence[Bound]) -> bytes:
    if not values:
        return b""
    nulls = sum(1 << index for index, value in enumerate(values) if value is None)
    types, data = b"", b""
    for value in values:
        if isinstance(value, int):
            types, data = types + b"\x08\0", data + struct.pack("<q", value)
        elif isinstance(value, float):
            types, data = types + b"\x05\0", data + struct.pack("<d", value)
        elif value is None:
            types += b"\x06\0"
        else:
            text = str(value).encode()
            types += b"\xf6\0" if isinstance(value, Decimal) else b"\xfd\0"
            data += bytes([len(text)]) + text
    return nulls.to_bytes((len(values) + 7) // 8, "little") + b"\x01" + types + data


class Link:
    def __init__(self, host: str, port: int, database: str) -> None:
        self._socket = socket.create_connection((host, port), timeout=120)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._login = connect(host, port, database, defer_connect=True)
        self._login.connect(self._socket)
        self._read = self._socket.makefile("rb").read

    def close(self) -> None:
        self._login.close()

    def run(self, sql: str, values: Sequence[Bound] | None = None) -> Result:
        """As text, or as a prepared statement if there are `values`."""
        return self.exchange([(sql, values)])[0].decoded(is_binary=values is not None)

    def run_all(self, statements: Sequence[str]) -> list[Result]:
        return [reply.decoded() for reply in self.exchange([(sql, None) for sql in statements])]

    def must(self, *statements: str) -> list[Result]:
        results = self.run_all(statements)
        for sql, result in zip(statements, results, strict=True):
            if result.error:
                raise RuntimeError(f"{sql}: {result.message}")
        return results

    def exchange(self, statements: Sequence[tuple[str, Sequence[Bound] | None]]) -> list[Result]:
        """Send all without waiting, and leave the rows packed. A text that comes with values is prepared only once."""
        handles: dict[str, bytes | Result] = {}
        results: list[Result | None] = []  # None while the reply is still to be read
        commands: list[bytes] = []

        def flush() -> None:
            self._socket.sendall(b"".join(map(frame, commands)))
            commands.clear()
            results[:] = [result or self._result() for result in results]

        for sql, values in statements:
            if values is not None and sql not in handles:
                flush()
                handles[sql] = self._prepare(sql)
            if values is None:
                commands.append(b"\x03" + sql.encode())
            elif isinstance(handle := handles[sql], Result):
                results.append(handle)
                continue
            else:
                commands.append(b"\x17" + handle + b"\0\x01\0\0\0" + _bind(values))
            results.append(None)
        commands += [b"\x19" + handle for handle in handles.values() if isinstance(handle, bytes)]
        flush()
        return results

    def _prepare(self, sql: str) -> bytes | Result:
        """The statement's id, or the error."""
        self._socket.sendall(frame(b"\x16" + sql.encode()))
        reply = self._packet()
        if reply[0] == 0xFF:
            return _error(reply)
        for count in struct.unpack_from("<HH", reply, 5):
            for _ in range(count and count + 1):
                self._packet()
        return reply[1:5]

    def _packet(self) -> bytes:
        header = self._read(4)
        if len(header) < 4:
            raise ConnectionError("the peer closed the connection")
        return self._read(int.from_bytes(header[:3], "little"))

    def _result(self) -> Result:
        first = self._packet()
        if first[0] == 0xFF:
            return _error(first)
        if first[0] == 0:
            affected, at = read_length(first, 1)
            at = read_length(first, at)[1]
            warnings, matched = struct.unpack_from("<H", first, at + 2)[0], _MATCHED.search(first, at)
            return Result(affected=affected, matched=int(matched[1]) if matched else affected, warnings=warnings)
        columns, rows = [], []
        for _ in range(first[0] + 1):
            if (payload := self._packet())[0] == 0xFF:
                return _error(payload)
            columns.append(payload[-12:-2])
        while (payload := self._packet())[0] < 0xFE:
            rows.append(payload)
        return Result(rows, columns=columns[:-1]) if payload[0] == 0xFE else _error(payload)
