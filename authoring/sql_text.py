"""Writing names and values as SQL, quoted so that no text in them can be read as code."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal
from typing import TypeAlias

from blockaid.query.text.lexer import Kind, Literal

SqlValue: TypeAlias = int | Decimal | str | bytes | date | None
_ESCAPES = str.maketrans({"\\": "\\\\", "'": "''", "\0": "\\0", "\n": "\\n", "\r": "\\r", "\x1a": "\\Z"})
_STRING = re.compile(r"'((?:[^'\\]|'')*)'")


def identifier(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def quoted(value: SqlValue) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, int | Decimal):
        return str(int(value)) if isinstance(value, int) else f"{value:f}"
    return f"x'{value.hex()}'" if isinstance(value, bytes) else f"'{str(value).translate(_ESCAPES)}'"


def statement(shape: bytes, literals: Sequence[Literal], backslash_escapes: bool = True) -> str:
    """A shape with its literals put back."""

    def written(kind: str, literal: bytes) -> str:
        text = literal.decode(errors="replace")
        if kind in (Kind.BOUND_STRING, Kind.BOUND_TIME):
            return quoted(text) if backslash_escapes else "'" + text.replace("'", "''") + "'"
        return quoted(literal) if kind == Kind.BOUND_BINARY else "NULL" if kind == Kind.NULL else text

    first, *pieces = shape.decode(errors="replace").split("\0")
    parts = [first]
    for piece, literal in zip(pieces, literals, strict=True):
        if isinstance(literal, bytes):
            parts += (written(piece[0], literal), piece[2:])
        else:
            parts += (f"({', '.join(written(piece[0], member) for member in literal)})", piece[2:])
    return "".join(parts).strip()


class Spellings:
    """Restores letter case for display. Under a case-insensitive collation, formulas hold 'Admin' as 'admin'."""

    def __init__(self, sql: Iterable[str] = (), values: Iterable[str] = ()) -> None:
        seen = [*values, *(found.replace("''", "'") for text in sql for found in _STRING.findall(text))]
        self._exact = set(seen)
        self._folded = {text.lower(): text for text in reversed(seen)}

    def of(self, text: str) -> str:
        return text if text in self._exact else self._folded.get(text, text)
