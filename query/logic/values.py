"""Values, in a form in which Python compares them as the server would.

Every modelled comparison happens in one *domain*: numbers, times (in microseconds), bytes (in hexadecimal), UUIDs, or
text under one collation. Under utf8mb4_general_ci, for example, 'Draft ' and 'draft' are both the value "draft".

Within a domain, equal Python values are equal on the server. Unequal ones are unequal there too, unless one is `bytes`:
that type marks text such as 'dräft', of which we cannot tell what else the collation holds equal to it.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Final, TypeAlias


class Unknown(enum.Enum):
    UNKNOWN = "unknown"


UNKNOWN: Final = Unknown.UNKNOWN
Value: TypeAlias = int | Decimal | str | bytes | Unknown | None
Reader: TypeAlias = Callable[[bytes], Value]

# A domain is known by its name. That of text is `text_domain(collation)`.
NUMBERS: Final = "num"
TIMES: Final = "time"
BYTES: Final = "bytes"
UUIDS: Final = "uuid"  # MariaDB's type; values are in lower case, with dashes
AS_WRITTEN: Final = "raw"  # for the arguments of a test that we do not model, which only the same spelling equals
ORDERED_DOMAINS: Final = (NUMBERS, TIMES)

_EPOCH: Final = datetime(1970, 1, 1)
_MICROSECOND: Final = timedelta(microseconds=1)


def text_domain(collation: str) -> str:
    return f"text:{collation}"


def collation_of(domain: str) -> str:
    """Empty unless the domain is one of text."""
    return domain.partition(":")[2]


def certainly_distinct(one: Value, other: Value) -> bool:
    return one != other and not isinstance(one, bytes | Unknown) and not isinstance(other, bytes | Unknown)


def microseconds(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND


def show(value: Value, domain: str) -> str:
    """The value as a SQL literal, for people."""
    if value is None or value is UNKNOWN:
        return "NULL" if value is None else "?"
    if domain == TIMES and isinstance(value, int):
        return f"'{_EPOCH + value * _MICROSECOND}'"
    if isinstance(value, int | Decimal):
        return str(value)
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    return f"x'{text}'" if domain == BYTES else "'" + text.replace("\\", "\\\\").replace("'", "''") + "'"


def decode_text(data: bytes, charset: str) -> str | None:
    """None unless the data is valid in this character set."""
    if data.isascii():
        return data.decode()
    try:
        text = data.decode(codec_of(charset))
    except UnicodeDecodeError:
        return None
    return None if charset == "utf8mb3" and max(text) > "\uffff" else text


def codec_of(charset: str) -> str:
    return {"utf8mb4": "utf-8", "utf8mb3": "utf-8", "latin1": "cp1252"}.get(charset, "ascii")
