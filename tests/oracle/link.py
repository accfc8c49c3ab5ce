"""A bare client that keeps rows as bytes: they compare exactly, and cost a fraction of a driver's."""

from __future__ import annotations

import socket
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal

from blockaid.proxy.wire.packets import frame, read_length
from blockaid.proxy.wire.rows import binary_fields, text_fields
from harness.servers import connect

Row = tuple[bytes | None, ...]
Bound = int | Decimal | str | None


@dataclass
class Result:
    rows: list[Row] = field(default_factory=list)
    error: int = 0
    message: str = ""
    affected: int = 0
    warnings: int = 0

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
        if values is None:
            return self.run_all([sql])[0]
        self._socket.sendall(frame(b"\x16" + sql.encode()))
        reply = self._packet()
        if reply[0] == 0xFF:
            return _error(reply)
        for count in struct.unpack_from("<HH", reply, 5):
            for _ in range(count and count + 1):
                self._packet()
        self._socket.sendall(frame(b"\x17" + reply[1:5] + b"\0\x01\0\0\0" + _bind(values)))
        result = self._result(binary=True)
        self._socket.sendall(frame(b"\x19" + reply[1:5]))
        return result

    def run_all(self, statements: Sequence[str]) -> list[Result]:
        """In one round trip."""
        self._socket.sendall(b"".join(frame(b"\x03" + sql.encode()) for sql in statements))
        return [self._result(binary=False) for _ in statements]

    def must(self, *statements: str) -> list[Result]:
        results = self.run_all(statements)
        for sql, result in zip(statements, results, strict=True):
            if result.error:
                raise RuntimeError(f"{sql}: {result.message}")
        return results

    def _packet(self) -> bytes:
        header = self._read(4)
        if len(header) < 4:
            raise ConnectionError("the peer closed the connection")
        return self._read(int.from_bytes(header[:3], "little"))

    def _result(self, binary: bool) -> Result:
        first = self._packet()
        if first[0] == 0xFF:
            return _error(first)
        if first[0] == 0:
            affected, at = read_length(first, 1)
            return Result(affected=affected, warnings=struct.unpack_from("<H", first, read_length(first, at)[1] + 2)[0])
        count = first[0]
        definitions = [self._packet() for _ in range(count + 1)][:-1]
        types = [struct.unpack_from("<BH", column, len(column) - 6) for column in definitions] if binary else []
        rows = []
        while (payload := self._packet())[0] < 0xFE:
            rows.append(tuple(binary_fields(payload, types, count) if binary else text_fields(payload, count)))
        return Result(rows) if payload[0] == 0xFE else _error(payload)
