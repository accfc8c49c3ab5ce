"""Follows the framing of a server's reply, to find its rows, its errors and its end without rebuilding it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from struct import Struct
from typing import Final, TypeAlias

from mypy_extensions import mypyc_attr
from mysql_mimic.types import ServerStatus

from blockaid.proxy.wire.packets import EOF, ERROR, LOCAL_FILE, MAX_PAYLOAD, OK, ProtocolError, read_length

ColumnTypes: TypeAlias = Sequence[tuple[int, int]]
RowSink: TypeAlias = Callable[[bytes, ColumnTypes | None], None]

# What the next packet is. A reply starts as one of the first four.
RESULT: Final = 0  # OK, EOF or a column count
ROWS: Final = 1  # anything, up to an EOF
PREPARED: Final = 2  # the answer to COM_STMT_PREPARE
TEXT: Final = 3  # a lone packet of any form
_COLUMNS: Final = 4
_COLUMNS_END: Final = 5
_DEFINITIONS: Final = 6  # of a prepared statement's parameters and columns
_CONTINUATION: Final = 7  # of a row of 16 MiB or more
_DONE: Final = 8

_MORE_RESULTS: Final = int(ServerStatus.SERVER_MORE_RESULTS_EXISTS)
CURSOR_EXISTS: Final = int(ServerStatus.SERVER_STATUS_CURSOR_EXISTS)

_packet_start: Final = Struct("<IB").unpack_from
_SHORT_REPLY: Final = 8192  # bytes; a longer read seldom holds a whole reply, and would be walked twice


def _short(data: bytes, at: int) -> int:
    return data[at] + 256 * data[at + 1]


def _type_and_flags(data: bytes, end: int) -> tuple[int, int]:
    """Of the column whose definition stops at `end`."""
    return data[end - 6], _short(data, end - 5)


def read_ending(data: bytes, at: int, length: int) -> tuple[int, int, int]:
    """The status flags, insert id and warning count of the OK or EOF payload at `at`."""
    if length == 5 and data[at] == EOF:
        return _short(data, at + 3), 0, _short(data, at + 1)
    end = at + length
    _, at = read_length(data, at + 1)
    insert_id, at = read_length(data, at)
    if at + 4 > end:
        raise ProtocolError("an OK packet is cut short")
    return _short(data, at), insert_id, _short(data, at + 2)


@mypyc_attr(free_list_len=1)
class Reply:
    """One command's reply. Rows pass as they arrive; any other packet is held back until it is whole."""

    def __init__(
        self,
        state: int,
        deprecate_eof: bool,
        on_rows: RowSink | None = None,
        column_types: list[tuple[int, int]] | None = None,
        cursor: bool = False,
    ) -> None:
        """`on_rows` hears the first result's rows. They are binary if there is a list to gather `column_types` in."""
        self._state = state
        self._deprecate_eof = deprecate_eof
        self._on_rows = on_rows
        self._column_types = column_types
        self._cursor = cursor
        self._held = b""
        self._left = 0  # definitions to come
        self._unseen = 0  # bytes to come of a row that is passing through
        self._pieces: list[bytes] | None = None  # of that row, if it is wanted
        self.done = False
        self.error: bytes | None = None  # the error packet that ended the reply, which `feed` never lets through
        self.surplus = b""  # what followed the end
        self.status: int | None = None
        self.insert_id = 0
        self.warnings = 0

    def ignore_rows(self) -> None:
        self._on_rows = None

    def feed(self, data: bytes) -> bytes:
        """Takes the next bytes from the server and returns those that may go to the client now."""
        if self._held:
            data = self._held + data
            self._held = b""
        end = len(data)
        at = self._pass_row(data) if self._unseen else 0
        state = self._state
        while at + 4 < end or (state == _CONTINUATION and at + 4 == end):
            if state == _CONTINUATION:
                length = int.from_bytes(data[at : at + 3], "little")
                if length < MAX_PAYLOAD:
                    state = ROWS
                at += 4 + length
                continue
            header, first = _packet_start(data, at)
            length = header & MAX_PAYLOAD
            after = at + 4 + length
            if state == ROWS and (first < EOF or length == MAX_PAYLOAD):
                if length == MAX_PAYLOAD:
                    state, at = _CONTINUATION, after
                elif after <= end:
                    at = self._whole_rows(data, at, after)
                else:
                    if self._on_rows is not None:
                        self._pieces = [data[at:]]
                    at = after
                continue
            if after > end:
                break
            if first == ERROR:
                self.done, self.error, self.surplus = True, data[at:after], data[after:]
                return data[:at]
            if state == _COLUMNS:
                if self._column_types is not None:
                    if after - at < 17:
                        raise ProtocolError("a column definition is cut short")
                    self._column_types.append(_type_and_flags(data, after))
                self._left -= 1
                if not self._left:
                    state = ROWS if self._deprecate_eof else _COLUMNS_END
            else:
                state = self._advance(state, data, at + 4, length)
                if state == _DONE:
                    self.done = True
                    if after == end:
                        return data
                    self.surplus = data[after:]
                    return data[:after]
            at = after
        self._state = state
        if at < end:
            self._held = data[at:]
            return data[:at]
        if at > end:
            self._unseen = at - end
        return data

    def take_whole(self, data: bytes, known_bytes: int = 0) -> bool:
        """The fast twin of `feed`, for a reply's first read.

        It takes one short and complete result with no error in it, all of which may go to the client. Given anything
        else it returns False, having changed nothing. `known_bytes` is the length of the count and the column
        definitions, if they have been looked at already.
        """
        end = len(data)
        if self._state != RESULT or self._cursor or not 5 < end < _SHORT_REPLY:
            return False
        count = data[4]
        if data[0] != 1 or data[1] or data[2] or not 0 < count < LOCAL_FILE:
            return False
        column_types: list[tuple[int, int]] | None = None if self._column_types is None else []
        at = 5
        if known_bytes and column_types is None:
            at, count = known_bytes, 0
        try:
            for _ in range(count):
                length = data[at]
                if length < 13 or data[at + 1] or data[at + 2] or data[at + 4] == ERROR:
                    return False
                at += 4 + length
                if column_types is not None:
                    column_types.append(_type_and_flags(data, at))
            if not self._deprecate_eof:
                if data[at] != 5 or data[at + 1] or data[at + 2] or data[at + 4] != EOF:
                    return False
                at += 9
            start = at
            while data[at + 4] < EOF and not data[at + 2]:
                at += 4 + data[at] + 256 * data[at + 1]
        except IndexError:
            return False
        length = data[at]
        if at + 4 + length != end or data[at + 1] or data[at + 2] or data[at + 4] != EOF:
            return False
        status, insert_id, warnings = read_ending(data, at + 4, length)
        if status & _MORE_RESULTS:
            return False
        self.done, self.status, self.insert_id, self.warnings = True, status, insert_id, warnings
        if self._on_rows is not None and at > start:
            self._on_rows(data[start:at], column_types)
        return True

    def _whole_rows(self, data: bytes, start: int, at: int) -> int:
        """Steps over the run of whole rows whose first spans `start` to `at`."""
        end = len(data)
        last_start = end - 5
        while at <= last_start:
            header, first = _packet_start(data, at)
            length = header & MAX_PAYLOAD
            after = at + 4 + length
            if first >= EOF or after > end or length == MAX_PAYLOAD:
                break
            at = after
        if self._on_rows is not None:
            self._on_rows(data[start:at], self._column_types)
        return at

    def _pass_row(self, data: bytes) -> int:
        count = min(self._unseen, len(data))
        self._unseen -= count
        if self._pieces is not None and self._on_rows is not None:
            self._pieces.append(data[:count])
            if not self._unseen:
                row = b"".join(self._pieces)
                self._pieces = None
                self._on_rows(row, self._column_types)
        return count

    def _advance(self, state: int, data: bytes, at: int, length: int) -> int:
        """The state after the payload at `at`, which is no row, column definition or error."""
        first = data[at]
        if state == RESULT and first != OK and first != EOF:
            if first == LOCAL_FILE:
                raise ProtocolError("the server asked for a local file")
            self._left = first if first < LOCAL_FILE else read_length(data, at)[0]
            return _COLUMNS
        if state <= ROWS:
            status, self.insert_id, self.warnings = read_ending(data, at, length)
            self.status = status
            if not status & _MORE_RESULTS:
                return _DONE
            self._on_rows = self._column_types = None
            return RESULT
        if state == _COLUMNS_END:
            if first != EOF:
                raise ProtocolError("column definitions do not end where they should")
            if self._cursor and read_ending(data, at, length)[0] & CURSOR_EXISTS:
                return self._advance(ROWS, data, at, length)
            return ROWS
        if state == PREPARED:
            if first != OK or length < 9:
                raise ProtocolError("the answer to a prepare is malformed")
            counts = _short(data, at + 5), _short(data, at + 7)
            self._left = sum([count + (not self._deprecate_eof) for count in counts if count])
        elif state == _DEFINITIONS:
            self._left -= 1
        return _DEFINITIONS if self._left else _DONE
