"""Values that a column can hold, for made-up rows."""

from __future__ import annotations

import re
from datetime import datetime, timedelta
from decimal import Decimal
from typing import TypeAlias

from blockaid.query.logic.readings import INTEGER_TYPES, TEXT_TYPES
from blockaid.query.logic.schema import Column

Stored: TypeAlias = int | Decimal | str | bytes | datetime | None
TIME_TYPES = ("datetime", "timestamp", "date")
_BITS = {"tinyint": 8, "smallint": 16, "mediumint": 24, "int": 32, "bigint": 64}
_BINARY_TYPES = ("binary", "varbinary", "tinyblob", "blob", "mediumblob", "longblob")
_FIRST_DAY = datetime(2020, 1, 1)


class NoValue(Exception):
    """A column's type has no value of the kind that is needed, or is one for which we cannot make values up."""


def is_flag(column: Column) -> bool:
    return column.declaration.startswith("tinyint(1)")


def _sizes(column: Column) -> list[int]:
    found = re.match(r"\w+\(([\d, ]+)\)", column.declaration)
    return [int(size) for size in found[1].split(",")] if found else []


def members(column: Column) -> list[str]:
    return [found.replace("''", "'") for found in re.findall(r"'((?:[^']|'')*)'", column.declaration)]


def nth(column: Column, number: int) -> Stored:
    """A value for the column. Each number, from 1, gives another, until the type has no more."""
    kind = column.type
    if kind in INTEGER_TYPES or kind in ("decimal", "float", "double"):
        return number
    if kind in TIME_TYPES:
        return _FIRST_DAY + timedelta(days=number)
    if kind == "json" or (kind == "longtext" and column.collation == "utf8mb4_bin"):  # the latter is MariaDB's JSON
        return str(number)
    if kind in TEXT_TYPES:
        word = f"{re.sub('[^a-z_]', '', column.name.lower())}{number}"
        return word if fits(column, word) else str(number)
    if kind in _BINARY_TYPES:
        return (b"%d" % number).ljust(_sizes(column)[0] if kind == "binary" and _sizes(column) else 0, b"\0")
    if kind in ("enum", "set") and (names := members(column)):
        return names[(number - 1) % len(names)]
    if kind == "time":
        return f"{number // 60 % 24:02}:{number % 60:02}:00"
    if kind == "year":
        return 2000 + number % 100
    raise NoValue


def fits(column: Column, value: Stored) -> bool:
    """Whether a server would store the value just as it is."""
    kind, sizes = column.type, _sizes(column)
    if value is None:
        return column.nullable
    if isinstance(value, datetime):
        if kind == "date":
            return value == datetime(value.year, value.month, value.day)
        is_in_range = kind == "datetime" or (kind == "timestamp" and 1971 <= value.year <= 2037)
        return is_in_range and not value.microsecond % 10 ** (6 - (sizes[0] if sizes else 0))
    if isinstance(value, bytes):
        size = sizes[0] if sizes else 1 if kind == "binary" else 255
        return kind in _BINARY_TYPES and (len(value) == size if kind == "binary" else len(value) <= size)
    if isinstance(value, str):
        if kind in ("enum", "set"):
            return value in members(column)
        is_storable = value.isascii() or (column.collation or "").startswith("utf8mb4")
        return kind in (*TEXT_TYPES, "json", "time") and is_storable and len(value) <= (sizes[0] if sizes else 255)
    if "unsigned" in column.declaration and value < 0:
        return False
    if kind in _BITS:
        bound = 2 ** (_BITS[kind] - ("unsigned" not in column.declaration))
        return value == int(value) and -bound <= value < bound and not (column.auto_increment and value == 0)
    if kind in ("decimal", "float", "double") and (sizes or kind == "decimal"):
        digits, scale = [*(sizes or [10]), 0][:2]
        return bool(abs(value) < 10 ** (digits - scale) and value * 10**scale == int(value * 10**scale))
    return kind in ("float", "double", "year")
