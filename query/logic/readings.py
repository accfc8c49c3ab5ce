"""Turning literals and result fields into values.

    org = 5     on an INT UNSIGNED column   ->  5
    org = '5'                               ->  5
    org = -1                                ->  UNKNOWN

A literal has a value only if the column could store it exactly. An index lookup clamps, rounds or trims any other, so
that `org = -1` may find the rows of org 0. UNKNOWN makes the comparison a test that we do not model, which is sound.
"""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from functools import cache
from typing import Final
from uuid import UUID

from blockaid.query.logic.schema import Column
from blockaid.query.logic.values import (
    AS_WRITTEN,
    BYTES,
    NUMBERS,
    TIMES,
    UNKNOWN,
    UUIDS,
    Reader,
    Value,
    codec_of,
    collation_of,
    decode_text,
    microseconds,
    text_domain,
)
from blockaid.query.text.lexer import Kind, Mode, unquote

_INTEGER_BITS: Final = {"tinyint": 8, "smallint": 16, "mediumint": 24, "int": 32, "bigint": 64}
_LOB_BYTES: Final = {"tiny": 2**8 - 1, "": 2**16 - 1, "medium": 2**24 - 1, "long": 2**32 - 1}
INTEGER_TYPES: Final = frozenset(_INTEGER_BITS)
TEXT_TYPES: Final = frozenset({"char", "varchar", *[f"{size}text" for size in _LOB_BYTES]})
BINARY_TYPES: Final = frozenset({"binary", "varbinary", *[f"{size}blob" for size in _LOB_BYTES]})
_ASCII_SUPERSETS: Final = ("utf8mb4_", "utf8mb3_", "latin1_", "ascii_")
# Collations under which printable ASCII characters differ, letter case aside. Language tailorings break that.
_CASE_FOLDING = re.compile(
    r"utf8mb[34]_(general|unicode|unicode_520|0900_a[is]|uca1400(_nopad)?_a[is])(_nopad)?_ci"
    r"|latin1_(swedish|general)(_nopad)?_ci|ascii_general(_nopad)?_ci"
)
_CASE_KEEPING = re.compile(r"[a-z0-9]+_(0900_|nopad_)?bin|utf8mb[34]_(0900|uca1400(_nopad)?)_a[is]_cs")
_DOUBLE_DIGITS: Final = 15  # a string meets a number as a double, which tells numbers apart only up to so many digits
_NUMBER_STRING = re.compile(rb"-?(?=[0-9.]{1,15}\Z)[0-9]+(\.[0-9]+)?")
_TIME = re.compile(rb"[1-9][0-9]{3}-[0-9]{2}-[0-9]{2}( ([01][0-9]|2[0-3]):[0-9]{2}:[0-9]{2}(\.[0-9]{1,6})?)?")
_UUID = re.compile(rb"[0-9a-f]{8}(-?)[0-9a-f]{4}\1[0-9a-f]{4}\1[0-9a-f]{4}\1[0-9a-f]{12}", re.IGNORECASE)
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")
_MEMBER = re.compile(r"'((?:[^']|'')*)'")
_DAY: Final = 86_400_000_000
# Unicode calls these letters, but some collations ignore them: fillers, Vedic signs and a piece of an Arabic tail.
_IGNORABLE_LETTERS = re.compile("[\u115f\u1160\u1cd0-\u1cff\ua8f2-\ua8f7\ufe73]")


@dataclass(frozen=True)
class Reading:
    """A domain, and which of its values a column can store. The defaults leave none out."""

    domain: str
    least: int = -(10**65)  # for numbers, in units of the last digit; for times, in microseconds
    most: int = 10**65
    scale: int = 30  # digits after the point
    tick: int = 1  # each time is a multiple of this
    shortest: int = 0  # in characters, or bytes
    longest: int = 2**32
    members: tuple[str, ...] | None = None  # of an ENUM
    takes_strings: bool = False  # a number that a string can be compared with exactly
    is_ascii: bool = False
    needs_substance: bool = False  # see `_has_substance`
    normal_form: str = ""  # a type whose equal values are read as one spelling: see `_NORMAL_FORMS`

    @property
    def is_integer(self) -> bool:
        return self.domain == NUMBERS and not self.scale


@cache
def reading_of(column: Column) -> Reading | None:
    """None for the types whose comparisons we do not model: floats, JSON, SET, BIT, TIME and the like."""
    kind, is_signed = column.type, "unsigned" not in column.declaration
    sizes = [] if kind == "enum" else [int(size) for size in re.findall(r"\d+", column.declaration.partition("(")[2])]
    if kind in INTEGER_TYPES:
        count = 1 << (_INTEGER_BITS[kind] - is_signed)
        return Reading(NUMBERS, -count * is_signed, count - 1, scale=0, takes_strings=True)
    if kind == "decimal" and len(sizes) == 2:
        most = int("9" * sizes[0])
        return Reading(NUMBERS, -most * is_signed, most, sizes[1], takes_strings=sizes[0] <= _DOUBLE_DIGITS)
    if kind in ("date", "datetime", "timestamp"):
        tick = _DAY if kind == "date" else int(10 ** (6 - sum(sizes)))
        if kind == "timestamp":  # a day is kept back at each end, for time zones
            return Reading(TIMES, _DAY, microseconds(datetime(2038, 1, 18)), tick=tick)
        return Reading(TIMES, tick=tick)
    if kind == "uuid":
        return Reading(UUIDS)
    if kind in BINARY_TYPES:
        longest = sizes[0] if sizes else _LOB_BYTES.get(kind.removesuffix("blob"), 0)
        return Reading(BYTES, shortest=longest if kind == "binary" else 0, longest=longest)
    if not column.collation or not column.collation.startswith(_ASCII_SUPERSETS):
        return None
    domain = text_domain(column.collation)
    if kind == "enum":
        return Reading(domain, members=tuple([m.replace("''", "'") for m in _MEMBER.findall(column.declaration)]))
    if kind in TEXT_TYPES:  # a character takes at most four bytes
        return Reading(domain, longest=sizes[0] if sizes else _LOB_BYTES.get(kind.removesuffix("text"), 0) // 4)
    return None


def comparable(one: Column, other: Column) -> bool:
    """Whether a value of one of these columns means the same in the other."""
    first, second = reading_of(one), reading_of(other)
    if first is None or second is None:
        return (one.declaration, one.collation) == (other.declaration, other.collation)
    return first.domain == second.domain


# From text to a value of a domain


def _number(digits: bytes) -> Value:
    if len(digits) < 19 and b"." not in digits:
        return int(digits)
    if len(digits) > 30:  # the server may round these
        return UNKNOWN
    number = Decimal(digits.decode())
    return int(number) if number == int(number) and abs(number) < 2**63 else number


def _time(text: bytes) -> Value:
    """Only the one unambiguous spelling: no two-digit years, zone offsets or zero dates."""
    if not _TIME.fullmatch(text):
        return UNKNOWN
    try:
        return microseconds(datetime.fromisoformat(text.decode()))
    except ValueError:
        return UNKNOWN


def _double(text: bytes) -> Value:
    return repr(float(text)) if re.fullmatch(rb"-?[0-9]{1,30}(\.[0-9]{1,30})?([eE][-+]?[0-9]+)?", text) else UNKNOWN


def _time_of_day(text: bytes) -> Value:
    found = re.fullmatch(rb"(-?[0-9]{2,3}:[0-9]{2}:[0-9]{2})(?:\.([0-9]{1,6}))?", text)
    return (b"%s.%s" % (found[1], (found[2] or b"").ljust(6, b"0"))).decode() if found else UNKNOWN


_NORMAL_FORMS: Final[dict[str, Reader]] = {"double": _double, "time": _time_of_day}


def _uuid(text: bytes) -> Value:
    if not _UUID.fullmatch(text):
        return UNKNOWN
    value = UUID(text.decode())
    # MariaDB takes these, of no known version and variant, for NULL.
    return UNKNOWN if value.bytes[6] >= 0x80 and value.bytes[8] <= 0x80 else str(value)


class _Collation:
    def __init__(self, name: str) -> None:
        self.charset = name.partition("_")[0]
        self._folds, self._keeps = bool(_CASE_FOLDING.fullmatch(name)), bool(_CASE_KEEPING.fullmatch(name))
        self._pads = "nopad" not in name and "0900" not in name
        self._knows_all_characters = self.charset == "utf8mb4" and name.endswith("_bin")

    def trimmed(self, text: str) -> str:
        return text.rstrip(" ") if self._pads else text

    def value(self, text: str) -> Value:
        text = self.trimmed(text)
        # Without padding, a trailing space still vanishes where it meets a CHAR column.
        if (self._knows_all_characters or (text.isascii() and text.isprintable())) and not text.endswith(" "):
            if self._folds:
                return text.lower()
            if self._keeps:
                return text
        return text.encode()

    def can_store(self, text: str) -> bool:
        return decode_text(text.encode(codec_of(self.charset), "replace"), self.charset) == text


@cache
def field_reader(reading: Reading, charset: str) -> Reader:
    """Reads a column's value from a result row that the server sent in this character set."""
    if reading.normal_form:
        return _NORMAL_FORMS[reading.normal_form]
    if reading.domain == NUMBERS:
        return _number
    if reading.domain == TIMES:
        return _time
    if reading.domain == BYTES:
        return bytes.hex
    if reading.domain == UUIDS:
        return _uuid
    collation = _Collation(collation_of(reading.domain))

    def read(data: bytes) -> Value:
        text = decode_text(data, charset)
        if text is None or (charset != "utf8mb4" and "?" in text):  # the server's stand-in for what it cannot convert
            return UNKNOWN
        return text if reading.domain == AS_WRITTEN else collation.value(text)

    return read


# From a literal to a value that the column could store


@cache
def literal_reader(kind: str, reading: Reading, mode: Mode, negated: bool = False) -> Reader | None:
    """None if no literal of this kind compares plainly with such a column. Otherwise a single one may be UNKNOWN."""
    if reading.normal_form and kind in (Kind.INTEGER, Kind.DECIMAL, Kind.OTHER):
        return lambda literal: _NORMAL_FORMS[reading.normal_form](b"-" * negated + literal)
    if kind in (Kind.INTEGER, Kind.DECIMAL):
        if reading.domain == AS_WRITTEN:
            return bytes.decode
        return _number_reader(reading, -1 if negated else 1) if reading.domain == NUMBERS else None
    if kind == Kind.BOUND_DIGITS:  # only against a number do a string and an integer compare alike
        return _string_reader(reading, mode.charset) if reading.domain == NUMBERS else None
    is_string, is_binary = kind in (Kind.STRING, Kind.BOUND_STRING), kind in (Kind.BINARY, Kind.BOUND_BINARY, Kind.HEX)
    if not (
        is_string or (is_binary and reading.domain == BYTES) or (kind == Kind.BOUND_TIME and reading.domain == TIMES)
    ):
        return None
    read = _string_reader(reading, mode.charset)
    if read is None or kind in (Kind.BOUND_STRING, Kind.BOUND_BINARY, Kind.BOUND_TIME):
        return read
    if kind == Kind.HEX:
        return lambda literal: UNKNOWN if (data := unhex(literal)) is None else read(data)
    escapes = mode.backslash_escapes
    return lambda literal: read(unquote(literal, escapes))


def unhex(literal: bytes) -> bytes | None:
    digits = literal[2:] if literal.startswith(b"0x") else literal[1:-1]
    return bytes.fromhex(digits.decode()) if re.fullmatch(rb"(?:[0-9a-fA-F]{2})*", digits) else None


def _number_reader(reading: Reading, sign: int) -> Reader:
    least, most, shift = reading.least, reading.most, int(10**reading.scale)

    def read(digits: bytes) -> Value:
        value = _number(digits)
        if isinstance(value, int):
            return sign * value if least <= sign * value * shift <= most else UNKNOWN
        if not isinstance(value, Decimal):
            return UNKNOWN
        numerator, denominator = value.as_integer_ratio()
        if shift % denominator or not least <= sign * numerator * (shift // denominator) <= most:
            return UNKNOWN
        return value.copy_negate() if sign < 0 else value

    return read


def _string_reader(reading: Reading, charset: str) -> Reader | None:
    """Reads a string, without its quotes, that is compared with a column of this reading."""
    if reading.normal_form:
        return _NORMAL_FORMS[reading.normal_form]
    if reading.domain == NUMBERS:
        number = _number_reader(reading, 1)
        pattern = re.compile(rb"-?[0-9]{1,15}") if reading.is_integer else _NUMBER_STRING
        return (lambda text: number(text) if pattern.fullmatch(text) else UNKNOWN) if reading.takes_strings else None
    if reading.domain == TIMES:
        return lambda text: storable_time(_time(text), reading)
    if reading.domain == BYTES:
        return lambda data: _storable_bytes(data, reading)
    if reading.domain == UUIDS:  # the nil UUID is its type's blank
        return lambda text: UNKNOWN if reading.needs_substance and not text.strip(b"0-") else _uuid(text)
    if reading.domain == AS_WRITTEN:
        return lambda data: text if (text := decode_text(data, charset)) is not None else UNKNOWN
    return _text_reader(reading, charset)


def storable_time(moment: Value, reading: Reading) -> Value:
    is_storable = isinstance(moment, int) and reading.least <= moment <= reading.most and not moment % reading.tick
    return moment if is_storable else UNKNOWN


def _storable_bytes(data: bytes, reading: Reading) -> Value:
    is_blank = reading.needs_substance and not data.strip(b" \0")
    return data.hex() if reading.shortest <= len(data) <= reading.longest and not is_blank else UNKNOWN


def _text_reader(reading: Reading, charset: str) -> Reader:
    collation = _Collation(collation_of(reading.domain))
    # An index lookup takes '2' for the second member, whatever the members are called.
    members = {collation.value(name) for name in reading.members or () if not name.strip(" +-.").isdigit()}

    def read(data: bytes) -> Value:
        text = decode_text(data, charset)
        if text is None or len(collation.trimmed(text)) > reading.longest or _CONTROL.search(text):
            return UNKNOWN
        if not text.isascii() and (reading.is_ascii or not collation.can_store(text)):
            return UNKNOWN
        if reading.needs_substance and not _has_substance(text):
            return UNKNOWN
        value = collation.value(text)
        return value if reading.members is None or value in members else UNKNOWN

    return read


def _has_substance(text: str) -> bool:
    """Whether no collation takes the text for '', as some do spaces, accents and invisible characters."""
    letters = _IGNORABLE_LETTERS.sub("", unicodedata.normalize("NFKD", text))
    return any(unicodedata.category(letter) in ("Lu", "Ll", "Lo", "Nd") for letter in letters)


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
