"""Decodes result rows on demand. The packets come from the server and have been framed already, so they are trusted."""

from __future__ import annotations

from collections.abc import Sequence
from struct import Struct
from typing import Final

from mysql_mimic.types import ColumnDefinition, ColumnType

_UNSIGNED = int(ColumnDefinition.UNSIGNED_FLAG)
_DATE, _TIME, _YEAR = int(ColumnType.DATE), int(ColumnType.TIME), int(ColumnType.YEAR)
_DATES = frozenset({_DATE, int(ColumnType.DATETIME), int(ColumnType.TIMESTAMP)})
_FLOATS = {int(ColumnType.FLOAT): Struct("<f"), int(ColumnType.DOUBLE): Struct("<d")}
_INTEGERS = {  # signed, unsigned
    int(ColumnType.TINY): (Struct("<b"), Struct("<B")),
    int(ColumnType.SHORT): (Struct("<h"), Struct("<H")),
    int(ColumnType.YEAR): (Struct("<H"), Struct("<H")),
    int(ColumnType.INT24): (Struct("<i"), Struct("<I")),
    int(ColumnType.LONG): (Struct("<i"), Struct("<I")),
    int(ColumnType.LONGLONG): (Struct("<q"), Struct("<Q")),
}
_WIDTHS: Final = {code: one.size for code, one in _FLOATS.items()} | {
    code: two[0].size for code, two in _INTEGERS.items()
}
_LENGTH_WIDTHS = {0xFC: 2, 0xFD: 3, 0xFE: 8}
_date_parts = Struct("<HBBBBBI").unpack
_time_parts = Struct("<BIBBBI").unpack


def split_rows(packets: bytes) -> list[bytes]:
    """The payloads of whole packets, each under 16 MiB."""
    rows = []
    at, end = 0, len(packets)
    while at < end:
        start = at + 4
        at = start + packets[at] + 256 * packets[at + 1] + 65536 * packets[at + 2]
        rows.append(packets[start:at])
    return rows


def text_field(payload: bytes, position: int) -> bytes | None:
    at = 0
    while True:
        length = payload[at]
        at += 1
        if length == 0xFB:
            if not position:
                return None
            length = 0
        elif length > 0xFB:
            length, at = _long_length(payload, at)
        if not position:
            return payload[at : at + length]
        at += length
        position -= 1


def text_fields(payload: bytes, count: int = -1) -> list[bytes | None]:
    """The first `count` fields of a text row, or all of them."""
    fields: list[bytes | None] = []
    at = 0
    while at < len(payload) and len(fields) != count:
        length = payload[at]
        at += 1
        if length == 0xFB:
            fields.append(None)
            continue
        if length > 0xFB:
            length, at = _long_length(payload, at)
        fields.append(payload[at : at + length])
        at += length
    return fields


def binary_fields(
    payload: bytes, column_types: Sequence[tuple[int, int]], count: int, skip: int = 0
) -> list[bytes | None]:
    """The first `count` fields of a binary row but for the first `skip`, spelled as in a text row.

    Column widths are not known here, so a fraction of a second has six digits, or none if it is zero, and ZEROFILL
    integers are not padded. Floats and TIME may be spelled differently too.
    """
    fields: list[bytes | None] = []
    at = 1 + (len(column_types) + 9) // 8
    for index in range(count):
        if payload[1 + (index + 2) // 8] >> (index + 2) % 8 & 1:
            if index >= skip:
                fields.append(None)
            continue
        code, flags = column_types[index]
        length = _WIDTHS.get(code, 0)
        if not length:
            length = payload[at]
            at += 1
            if length > 0xFB:
                length, at = _long_length(payload, at)
        if index >= skip:
            fields.append(_spell(payload[at : at + length], code, flags))
        at += length
    return fields


def _spell(value: bytes, code: int, flags: int) -> bytes:
    if code in _INTEGERS:
        return (b"%04d" if code == _YEAR else b"%d") % _INTEGERS[code][1 if flags & _UNSIGNED else 0].unpack(value)
    if code in _FLOATS:
        return b"%r" % _FLOATS[code].unpack(value)
    if code in _DATES:
        return _spell_date(value, code)
    return _spell_time(value) if code == _TIME else value


def _long_length(payload: bytes, at: int) -> tuple[int, int]:
    end = at + _LENGTH_WIDTHS[payload[at - 1]]
    return int.from_bytes(payload[at:end], "little"), end


def _spell_date(value: bytes, code: int) -> bytes:
    parts = _date_parts(value.ljust(11, b"\0"))
    if code == _DATE:
        return b"%04d-%02d-%02d" % parts[:3]
    if parts[6]:
        return b"%04d-%02d-%02d %02d:%02d:%02d.%06d" % parts
    return b"%04d-%02d-%02d %02d:%02d:%02d" % parts[:6]


def _spell_time(value: bytes) -> bytes:
    negative, days, hours, minutes, seconds, micros = _time_parts(value.ljust(12, b"\0"))
    text = b"%s%02d:%02d:%02d" % (b"-" if negative else b"", days * 24 + hours, minutes, seconds)
    return b"%s.%06d" % (text, micros) if micros else text
