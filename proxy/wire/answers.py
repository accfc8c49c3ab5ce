"""The packets that the proxy originates."""

from __future__ import annotations

from mysql_mimic.charset import CharacterSet
from mysql_mimic.packets import make_column_definition_41, make_eof, make_ok
from mysql_mimic.types import Capabilities, ColumnType, ServerStatus, str_len, uint_2, uint_len

from blockaid.proxy.wire.guard import Answer
from blockaid.proxy.wire.packets import frame, packet_count

_PROTOCOL = Capabilities.CLIENT_PROTOCOL_41
# The flags that describe the session and not one reply. The top one is MariaDB's ANSI_QUOTES.
_SESSION_FLAGS = 0x8000 | int(
    ServerStatus.SERVER_STATUS_IN_TRANS
    | ServerStatus.SERVER_STATUS_AUTOCOMMIT
    | ServerStatus.SERVER_STATUS_NO_BACKSLASH_ESCAPES
    | ServerStatus.SERVER_STATUS_IN_TRANS_READONLY
)


def error(code: int, sqlstate: bytes, message: str) -> bytes:
    """An error's payload. mysql-mimic's builder knows the SQLSTATE of only a few codes."""
    return b"\xff%s#%s%s" % (uint_2(code), sqlstate, message.encode(errors="replace"))


def refusal(message: str) -> bytes:
    return error(1142, b"42000", message)


def early_error(code: int, message: str) -> bytes:
    """An error packet in place of the greeting, which has no SQLSTATE as no capabilities are agreed yet."""
    return frame(b"\xff%s%s" % (uint_2(code), message.encode(errors="replace")))


def answer(verdict: Answer, sequence: int, status: int, *, deprecate_eof: bool, binary: bool) -> bytes:
    """The packets of an OK or of a result whose columns are all strings. `status` is the server's latest."""
    flags = ServerStatus(status & _SESSION_FLAGS)
    if not verdict.columns:
        statuses = [*[flags | ServerStatus.SERVER_MORE_RESULTS_EXISTS] * (verdict.statements - 1), flags]
        return b"".join([frame(make_ok(_PROTOCOL, one), sequence + at) for at, one in enumerate(statuses)])
    payloads = [uint_len(len(verdict.columns))]
    payloads += (
        make_column_definition_41(CharacterSet.utf8mb4, name=name, column_type=ColumnType.VAR_STRING)
        for name in verdict.columns
    )
    if not deprecate_eof:
        payloads.append(make_eof(_PROTOCOL, flags))
    prefix = bytes(1 + (len(verdict.columns) + 9) // 8) if binary else b""  # a marker and an empty NULL bitmap
    payloads += (prefix + b"".join(str_len(field.encode()) for field in row) for row in verdict.rows)
    payloads.append(make_ok(_PROTOCOL, flags, eof=True) if deprecate_eof else make_eof(_PROTOCOL, flags))
    messages = []
    for payload in payloads:
        messages.append(frame(payload, sequence))
        sequence += packet_count(messages[-1])
    return b"".join(messages)
