"""A connection's prepared statements.

The server keeps parameter types and long data from one command to the next, and a refused execute never reaches it.
So the proxy keeps both, and hands them over with the execute that was checked with them.
"""

from __future__ import annotations

from collections.abc import Sequence
from struct import Struct
from typing import Final

from mysql_mimic.types import ComStmtExecuteFlags

from blockaid.proxy.wire.guard import Bound, Prepared
from blockaid.proxy.wire.packets import ProtocolError, frame, unframe
from blockaid.proxy.wire.parameters import TypeHistory, decode_values
from blockaid.proxy.wire.replies import RowSink

_LAST_PREPARED: Final = b"\xff\xff\xff\xff"  # MariaDB's statement id -1
_WANTS_CURSOR: Final = int(ComStmtExecuteFlags.CURSOR_TYPE_READ_ONLY)
# Some drivers set the second flag regardless; it means nothing without query attributes, which are masked.
_KNOWN_FLAGS: Final = _WANTS_CURSOR | int(ComStmtExecuteFlags.PARAMETER_COUNT_AVAILABLE)
_flags_and_iterations: Final = Struct("<BI").unpack_from
_BITMAP_AT: Final = 10


def wants_cursor(execute: bytes) -> bool:
    return len(execute) > 9 and execute[9] & _WANTS_CURSOR != 0


class Statement:
    def __init__(self, identifier: bytes, sql: bytes, parameter_count: int, prepared: Prepared | None) -> None:
        self.identifier = identifier
        self.sql = sql
        self.prepared = prepared  # None if the guard let it through without understanding it
        self.server_has_types = False
        self.long_data = bytearray()  # as packets
        self.long_data_fault: str | None = None  # reported at the next execute, as long data gets no reply
        self.long_parameters: set[int] = set()
        self.parameter_count = parameter_count
        self.cursor_open = False
        self.on_rows: RowSink | None = None  # these two are of the last execution, for its cursor
        self.column_types: list[tuple[int, int]] = []
        self.parameters: Sequence[Bound] = ()
        self._types: bytes | None = None  # as the client last sent them
        self._history = TypeHistory(parameter_count)
        self._bitmap_end = _BITMAP_AT + (parameter_count + 7) // 8

    def bind(self, payload: bytes) -> list[Bound]:
        """The values of an execute, whose types are remembered. Raises ProtocolError if anything is odd."""
        types, self._types = self._types, None  # after an odd execute the client must send them again
        if len(payload) < _BITMAP_AT:
            raise ProtocolError("a header that is cut short")
        flags, iterations = _flags_and_iterations(payload, 5)
        if flags & ~_KNOWN_FLAGS or iterations != 1:
            raise ProtocolError("unknown options")
        if not self.parameter_count:
            return []
        at = self._bitmap_end + 1
        if len(payload) < at or payload[at - 1] > 1:
            raise ProtocolError("malformed parameters")
        if payload[at - 1]:
            types = payload[at : at + 2 * self.parameter_count]
            at += 2 * self.parameter_count
            self.server_has_types = False
        if types is None or len(payload) < at:
            raise ProtocolError("parameters without types")
        nulls = int.from_bytes(payload[_BITMAP_AT : self._bitmap_end], "little")
        values = decode_values(payload, at, types, nulls, self.long_parameters)
        self._types = types
        return self._history.as_compared(values, types)

    def for_server(self, message: bytes) -> bytes:
        """The execute last given to `bind`, with the types put in if it omits them and the server may lack them."""
        if self.server_has_types or self._types is None:
            return message
        self.server_has_types = True
        self._history.add(self._types)
        at = self._bitmap_end
        if message[4 + at]:
            return message
        payload = unframe(message)
        return frame(b"".join((payload[:at], b"\x01", self._types, payload[at + 1 :])))

    def addressed(self, message: bytes) -> bytes:
        """A command with this statement's own id, since the server may take -1 to mean another."""
        if message[5:9] == self.identifier:
            return message
        return message[:5] + self.identifier + message[9:]


class Statements:
    """The open statements. Their texts share one limit on bytes, and their long data another of the same size."""

    def __init__(self, max_count: int, max_bytes: int) -> None:
        self._max_count = max_count
        self._max_bytes = max_bytes
        self._open: dict[bytes, Statement] = {}
        self._last: Statement | None = None
        self._text_bytes = 0
        self._long_bytes = 0

    def find(self, message: bytes) -> Statement | None:
        """The statement that a command names."""
        identifier = message[5:9]
        return self._last if identifier == _LAST_PREPARED else self._open.get(identifier)

    def begin_prepare(self, sql: bytes) -> bool:
        """Whether there is room for another. Until it is added, -1 names no statement."""
        self._last = None
        return len(self._open) < self._max_count and self._text_bytes + len(sql) <= self._max_bytes

    def add(self, statement: Statement) -> None:
        self._open[statement.identifier] = self._last = statement
        self._text_bytes += len(statement.sql)

    def remove(self, statement: Statement) -> None:
        self.take_long_data(statement)
        del self._open[statement.identifier]
        self._text_bytes -= len(statement.sql)
        if self._last is statement:
            self._last = None

    def clear(self) -> None:
        self._open.clear()
        self._last = None
        self._text_bytes = self._long_bytes = 0

    def hold_long_data(self, statement: Statement, message: bytes) -> bool:
        """Keeps a COM_STMT_SEND_LONG_DATA for the next execute. False if it is the one that breaks the limit."""
        if statement.long_data_fault is not None:
            return True
        index = int.from_bytes(message[9:11], "little")
        fits = self._long_bytes + len(message) <= self._max_bytes
        if fits and len(message) >= 11 and index < statement.parameter_count:
            statement.long_data += statement.addressed(message)
            statement.long_parameters.add(index)
            self._long_bytes += len(message)
        else:
            self.take_long_data(statement)
            statement.long_data_fault = "malformed long data" if fits else f"long data over {self._max_bytes} bytes"
        return fits

    def take_long_data(self, statement: Statement) -> bytes:
        packets = bytes(statement.long_data)
        self._long_bytes -= len(packets)
        statement.long_data.clear()
        statement.long_parameters.clear()
        statement.long_data_fault = None
        return packets
