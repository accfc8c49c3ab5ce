"""Decodes the values bound by COM_STMT_EXECUTE. Whatever a server might read in another way is an error."""

from __future__ import annotations

import math
import re
from collections.abc import Container
from decimal import Decimal
from struct import Struct
from struct import error as StructError
from typing import Final

from mysql_mimic.types import ColumnType

from blockaid.proxy.wire.guard import Bound
from blockaid.proxy.wire.packets import ProtocolError, read_length

_UNSIGNED: Final = 0x80
_NULL: Bound = ("null", b"")
_OTHER: Bound = ("other", b"")
_DATE, _TIME = int(ColumnType.DATE), int(ColumnType.TIME)

# INT24 and YEAR are absent on purpose: the protocol gives them a fixed width, yet servers read them as strings.
_INTEGERS: Final = {  # signed, unsigned
    int(ColumnType.TINY): (Struct("<b"), Struct("<B")),
    int(ColumnType.SHORT): (Struct("<h"), Struct("<H")),
    int(ColumnType.LONG): (Struct("<i"), Struct("<I")),
    int(ColumnType.LONGLONG): (Struct("<q"), Struct("<Q")),
}
_FLOATS = {int(ColumnType.FLOAT): Struct("<f"), int(ColumnType.DOUBLE): Struct("<d")}
_KINDS_WITH_LENGTH = {
    int(ColumnType[name]): kind
    for kind, names in {
        "string": ("VARCHAR", "VAR_STRING", "STRING"),
        "binary": ("TINY_BLOB", "MEDIUM_BLOB", "LONG_BLOB", "BLOB"),
        "decimal": ("DECIMAL", "NEWDECIMAL"),
        "datetime": ("DATE", "DATETIME", "TIMESTAMP"),
        "other": ("TIME", "JSON"),
    }.items()
    for name in names
}

_NULL_TYPE, _INTEGER, _DECIMAL = int(ColumnType.NULL), int(ColumnType.LONGLONG), int(ColumnType.NEWDECIMAL)
_STRING, _BLOB = int(ColumnType.STRING), int(ColumnType.BLOB)
_STANDS_FOR = {"string": _STRING, "binary": _BLOB, "decimal": _DECIMAL}
# One type for each set of types that the server treats alike.
_SIMILAR: Final = (
    dict.fromkeys(_INTEGERS, _INTEGER)
    | {code: _STANDS_FOR[kind] for code, kind in _KINDS_WITH_LENGTH.items() if kind in _STANDS_FOR}
    | {int(ColumnType.TIMESTAMP): int(ColumnType.DATETIME)}
)

_DIGITS = re.compile(rb"-?[0-9]+")
_PLAIN_DECIMAL = re.compile(rb"-?\d{1,35}(?:\.\d{1,30})?")  # short enough that no server rounds it
_ANY_DECIMAL = re.compile(rb"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?")
_date_parts = Struct("<HBBBBBI").unpack
_DATE_MAXIMA = (9999, 12, 31, 23, 59, 59, 999_999)


def decode_values(payload: bytes, at: int, types: bytes, nulls: int, long_data: Container[int]) -> list[Bound]:
    """The values that fill `payload` from `at`. `types` has two bytes a parameter; `nulls` has one bit."""
    values: list[Bound] = []
    try:
        for index in range(len(types) >> 1):
            code, flag = types[2 * index], types[2 * index + 1]
            if flag and flag != _UNSIGNED:
                raise ProtocolError("a parameter with unknown flags")
            if index in long_data:
                if _KINDS_WITH_LENGTH.get(code) not in ("string", "binary"):
                    raise ProtocolError("long data for a parameter that is no string")
                values.append(_OTHER)
            elif nulls >> index & 1:
                values.append(_NULL)
            elif code in _INTEGERS:
                layout = _INTEGERS[code][flag >> 7]
                values.append(("int", b"%d" % layout.unpack_from(payload, at)[0]))
                at += layout.size
            elif code in _KINDS_WITH_LENGTH:
                length, start = read_length(payload, at)
                at = start + length
                if at > len(payload):
                    raise ProtocolError("a parameter that is cut short")
                values.append(_with_length(code, payload[start:at]))
            elif code in _FLOATS:
                layout = _FLOATS[code]
                values.append(_float(layout.unpack_from(payload, at)[0]))
                at += layout.size
            else:
                raise ProtocolError(f"a parameter of type {code}")
    except StructError:
        raise ProtocolError("a parameter that is cut short") from None
    if at != len(payload):
        raise ProtocolError("bytes after the last parameter")
    return values


def _with_length(code: int, value: bytes) -> Bound:
    kind = _KINDS_WITH_LENGTH[code]
    if kind == "datetime":
        return _datetime(code, value)
    if kind == "decimal" and not _PLAIN_DECIMAL.fullmatch(value):
        if not _ANY_DECIMAL.fullmatch(value):
            raise ProtocolError("a malformed decimal parameter")
        return _OTHER
    if kind == "other":
        if code == _TIME and len(value) not in (0, 8, 12):
            raise ProtocolError("a malformed time parameter")
        return _OTHER
    return kind, value


def _datetime(code: int, value: bytes) -> Bound:
    if len(value) not in (0, 4, 7, 11):
        raise ProtocolError("a malformed date parameter")
    parts = _date_parts(value.ljust(11, b"\0"))
    if any(part > most for part, most in zip(parts, _DATE_MAXIMA, strict=True)):
        raise ProtocolError("a date parameter out of range")
    if code == _DATE and any(parts[3:]):
        return _OTHER  # whether the time of day counts is up to the server
    return "datetime", b"%04d-%02d-%02d %02d:%02d:%02d.%06d" % parts


def _float(value: float) -> Bound:
    if not math.isfinite(value):
        raise ProtocolError("a parameter that is not a finite number")
    return "float", format(Decimal(repr(value)), "f").encode()


class TypeHistory:
    """The types with which one prepared statement has been executed.

    MySQL keeps a parameter's earlier type and converts later values to it. Once `token = ?` has been given a number,
    a string is compared as a number too, and 'guess' equals 'secret'.
    """

    def __init__(self, count: int) -> None:
        self._seen: list[set[int]] = [set() for _ in range(count)]
        self._only = b""  # the types of every execution so far, while they have all been the same

    def add(self, types: bytes) -> None:
        if types != self._only:
            self._only = b"" if any(self._seen) else types
            for seen, code in zip(self._seen, types[::2], strict=True):
                seen.add(_SIMILAR.get(code, code))

    def as_compared(self, values: list[Bound], types: bytes) -> list[Bound]:
        """Each value with a kind that is right whether the server takes its present type or an earlier one."""
        if types == self._only:
            return values
        return [
            _as_compared(value, seen - {_SIMILAR.get(code, code), _NULL_TYPE})
            for value, seen, code in zip(values, self._seen, types[::2], strict=True)
        ]


def _as_compared(value: Bound, other_types: set[int]) -> Bound:
    kind, text = value
    if not other_types or kind == "null":
        return value
    if kind in ("int", "decimal") and other_types <= {_INTEGER, _DECIMAL, _STRING}:
        return value  # a number has the statement prepared again, or stays exact
    if kind == "string" and other_types <= {_INTEGER, _DECIMAL} and _DIGITS.fullmatch(text):
        return "digits", text
    if kind in ("string", "binary") and other_types <= {_STRING, _BLOB}:
        return "binary", text
    return "other", text
