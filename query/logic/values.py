"""Values in a form in which Python compares them as the server would, or not at all.

Every modelled comparison happens in a *domain*: "num", "time", "bytes", "text:<collation>", or "raw" for the
arguments of predicates that we do not model. Within a domain, equal Python values are equal on the server. Unequal
ones are certainly unequal on the server too, unless one is `bytes`: that type marks text whose collation key we cannot
compute, such as 'dräft'. Only "num" and "time" (in microseconds) are ordered.

A *reading* is a domain and, after a slash, whatever else about the column decides which literals convert exactly.
"""

from __future__ import annotations

import enum
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from decimal import Decimal
from functools import cache
from typing import Final, TypeAlias

from blockaid.query.logic.schema import Column
from blockaid.query.text.lexer import Kind, Mode, unquote


class Unknown(enum.Enum):
    UNKNOWN = "unknown"


UNKNOWN: Final = Unknown.UNKNOWN
Value: TypeAlias = int | Decimal | str | bytes | Unknown | None
Reader: TypeAlias = Callable[[bytes], Value]

ORDERED_DOMAINS: Final = ("num", "time")
INTEGER_TYPES: Final = frozenset({"tinyint", "smallint", "mediumint", "int", "bigint"})
TEXT_TYPES: Final = frozenset({"char", "varchar", "tinytext", "text", "mediumtext", "longtext"})
_BINARY_TYPES = frozenset({"binary", "varbinary", "tinyblob", "blob", "mediumblob", "longblob"})
_ASCII_SUPERSETS = ("utf8mb4_", "utf8mb3_", "latin1_", "ascii_")
# Collations under which printable ASCII characters differ, letter case aside. Language tailorings break that.
_CASE_FOLDING = re.compile(
    r"utf8mb[34]_(general|unicode|unicode_520|0900_a[is]|uca1400(_nopad)?_a[is])(_nopad)?_ci"
    r"|latin1_(swedish|general)(_nopad)?_ci|ascii_general(_nopad)?_ci"
)
_CASE_KEEPING = re.compile(r"[a-z0-9]+_(0900_|nopad_)?bin|utf8mb[34]_(0900|uca1400(_nopad)?)_a[is]_cs")
# A string meets a number as a double, which tells numbers apart only up to 15 digits.
_INTEGER_STRING = re.compile(rb"-?[0-9]{1,15}")
_DECIMAL_STRING = re.compile(rb"-?(?=[0-9.]{1,15}\Z)[0-9]+(\.[0-9]+)?")
_TIME = re.compile(rb"[1-9][0-9]{3}-[0-9]{2}-[0-9]{2}( ([01][0-9]|2[0-3]):[0-9]{2}:[0-9]{2}(\.[0-9]{1,6})?)?")
_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
_DAY = 86_400_000_000


def reading_of(column: Column) -> str | None:
    """None for the types whose comparisons we do not model: floats, JSON, SET, BIT, TIME and the like."""
    if column.type in INTEGER_TYPES:
        return "num/integer"
    if column.type == "decimal":
        return "num/short" if (column.precision or 65) <= 15 else "num/long"
    if column.type in ("datetime", "timestamp"):
        return "time"
    if column.type == "date":
        return "time/date"
    if column.type in _BINARY_TYPES:
        return "bytes"
    if column.collation and column.collation.startswith(_ASCII_SUPERSETS):
        if column.type in TEXT_TYPES:
            return f"text:{column.collation}"
        if column.type == "enum":
            return f"text:{column.collation}/enum"
    return None


def domain_of(reading: str) -> str:
    return reading.partition("/")[0]


def certainly_distinct(one: Value, other: Value) -> bool:
    return one != other and not isinstance(one, bytes | Unknown) and not isinstance(other, bytes | Unknown)


def microseconds(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND


def show(value: Value, domain: str) -> str:
    """The value as a SQL literal, for people."""
    if value is None or value is UNKNOWN:
        return "NULL" if value is None else "?"
    if domain == "time" and isinstance(value, int):
        return f"'{_EPOCH + value * _MICROSECOND}'"
    if isinstance(value, int | Decimal):
        return str(value)
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    return f"x'{text}'" if domain == "bytes" else "'" + text.replace("\\", "\\\\").replace("'", "''") + "'"


def _integer(digits: bytes) -> Value:
    return int(digits) if len(digits) < 19 else _decimal(digits)


def _decimal(digits: bytes) -> Value:
    if len(digits) > 30:  # the server may round these
        return UNKNOWN
    number = Decimal(digits.decode())
    return int(number) if number == int(number) and abs(number) < 2**63 else number


def _time(text: bytes) -> Value:
    """Only the one unambiguous spelling: no two-digit years, zone offsets or zero dates."""
    if not _TIME.fullmatch(text):
        return UNKNOWN
    try:
        return (datetime.fromisoformat(text.decode()) - _EPOCH) // _MICROSECOND
    except ValueError:
        return UNKNOWN


def _date(text: bytes) -> Value:
    """The servers round or cut a time of day that meets a DATE, depending on the plan."""
    moment = _time(text)
    return moment if isinstance(moment, int) and moment % _DAY == 0 else UNKNOWN


def decode_text(data: bytes, charset: str) -> str | None:
    if data.isascii():
        return data.decode()
    try:
        text = data.decode({"utf8mb4": "utf-8", "utf8mb3": "utf-8", "latin1": "cp1252"}.get(charset, "ascii"))
    except UnicodeDecodeError:
        return None
    return None if charset == "utf8mb3" and max(text) > "\uffff" else text


@cache
def _text_reader(domain: str, charset: str) -> Reader:
    collation = domain.partition(":")[2]
    folds, keeps = _CASE_FOLDING.fullmatch(collation), _CASE_KEEPING.fullmatch(collation)
    pads = "nopad" not in collation and "0900" not in collation
    any_character = collation.startswith("utf8mb4_") and collation.endswith("_bin")

    def read(data: bytes) -> Value:
        text = decode_text(data, charset)
        if text is None:
            return UNKNOWN
        if pads:
            text = text.rstrip(" ")
        # Without padding, a trailing space still vanishes where it meets a CHAR column.
        if (any_character or (text.isascii() and text.isprintable())) and not text.endswith(" "):
            if folds:
                return text.lower()
            if keeps:
                return text
        return text.encode()

    return read


def _string_reader(reading: str, charset: str) -> Reader | None:
    """Reads an unquoted string that is compared with a column of this reading."""
    if reading == "num/integer":
        return lambda text: int(text) if _INTEGER_STRING.fullmatch(text) else UNKNOWN
    if reading == "num/short":
        return lambda text: _decimal(text) if _DECIMAL_STRING.fullmatch(text) else UNKNOWN
    if reading.startswith("time"):
        return _time if reading == "time" else _date
    if reading == "bytes":
        return bytes.hex
    if reading == "raw":
        return lambda data: text if (text := decode_text(data, charset)) is not None else UNKNOWN
    if not reading.startswith("text:"):
        return None
    read = _text_reader(domain_of(reading), charset)
    if reading.endswith("/enum"):  # an index lookup takes '2' for the second member
        return lambda text: UNKNOWN if text.strip(b" +-.").isdigit() else read(text)
    if reading.endswith("/ascii"):  # for BINARY 'x', where other characters depend on the column's encoding
        return lambda text: read(text) if text.isascii() else UNKNOWN
    return read


def for_equality(reading: str, column: Column, in_row: bool) -> str:
    """Narrow a reading to the literals that the column could hold exactly.

    An index lookup rounds the others, so that `n = 1.5` finds 2. MySQL's row comparisons take 2**64 - 1 for -1.
    """
    if not reading.startswith(ORDERED_DOMAINS):
        return reading
    scale = re.search(r"(\d+)\)" if reading.startswith("time") else r",\s*(\d+)", column.declaration)
    return f"{reading}/scale {scale[1] if scale else 0}{' in a row' if in_row else ''}"


def _within_scale(read: Reader, is_time: bool, scale: int, in_row: bool) -> Reader:
    unit = 10 ** max(6 - scale, 0) if is_time else 1

    def within(literal: bytes) -> Value:
        value = read(literal)
        if isinstance(value, Decimal):
            return UNKNOWN if 10**scale % value.as_integer_ratio()[1] or (in_row and abs(value) >= 2**63) else value
        return UNKNOWN if isinstance(value, int) and value % unit else value

    return within


def _hex(literal: bytes) -> Value:
    digits = (literal[2:] if literal.startswith(b"0x") else literal[1:-1]).decode("latin1").lower()
    return digits if re.fullmatch("([0-9a-f]{2})*", digits) else UNKNOWN


@cache
def literal_reader(kind: str, reading: str, mode: Mode) -> Reader | None:
    """None if comparing such a literal with such a column is never a plain comparison in the column's domain.

    Otherwise the reader may still say so, by UNKNOWN, of a single literal: '5abc' against an integer, for one.
    """
    unscaled, _, scale = reading.partition("/scale ")
    if scale:
        exact, (digits, _, in_row) = literal_reader(kind, unscaled, mode), scale.partition(" ")
        if exact is None or (kind == Kind.INTEGER and not in_row):
            return exact
        return _within_scale(exact, unscaled.startswith("time"), int(digits), bool(in_row))
    if kind in (Kind.INTEGER, Kind.DECIMAL):
        if reading == "raw":
            return bytes.decode
        return (_integer if kind == Kind.INTEGER else _decimal) if reading.startswith("num") else None
    if kind == Kind.BOUND_TIME:
        return _string_reader(reading, mode.charset) if reading.startswith("time") else None
    if kind == Kind.HEX:
        return _hex if reading == "bytes" else None
    read: Reader | None
    if kind in (Kind.BINARY, Kind.BOUND_BINARY):
        read = bytes.hex if reading == "bytes" else None
    else:
        read = _string_reader(reading, mode.charset) if kind in (Kind.STRING, Kind.BOUND_STRING) else None
    if read is None or kind in (Kind.BOUND_STRING, Kind.BOUND_BINARY):
        return read
    escapes = mode.backslash_escapes
    return lambda literal: read(unquote(literal, escapes))


@cache
def field_reader(reading: str, charset: str) -> Reader:
    """Reads a column's value from a result row that the server sent in this character set."""
    domain = domain_of(reading)
    if domain == "num":
        return _integer if reading == "num/integer" else _decimal
    if domain == "time":
        return _time
    if domain == "bytes":
        return bytes.hex
    read = _text_reader(domain, charset)
    if charset == "utf8mb4":
        return read
    return lambda data: UNKNOWN if b"?" in data else read(data)  # the server's stand-in for what it cannot convert


def like_reader(pattern: str, charset: str) -> Reader | None:
    """Reads a field as 1 if it certainly matches the LIKE pattern, which a match letter for letter does.

    Errs towards UNKNOWN, so it may miss a fact but never invents one.
    """
    if not pattern.isascii() or "\\" in pattern or "?" in pattern:
        return None
    pieces = [re.escape(piece).replace("_", "[\\x00-\\x3e\\x40-\\x7f]") for piece in pattern.split("%")]
    first, *rest = pieces
    middle = "".join(f"(?>.*?{piece})" for piece in rest[:-1])  # atomic, so matching takes linear time
    matches = re.compile(first + middle + (f".*{rest[-1]}" if rest else ""), re.DOTALL).fullmatch
    return lambda data: 1 if (text := decode_text(data, charset)) is not None and matches(text) else UNKNOWN
