"""A short cut past the lexer for a statement that differs from an earlier one only in the digits of its integers.

    SELECT a FROM t WHERE id = 57   has its integer where   SELECT a FROM t WHERE id = 12   had it

The lexer tells one digit from another only in the prefixes 0x and 0b, and no letter touches an integer. So if all other
bytes are the same, and each integer is as long, the shape is the same and the literals lie in the same places.

Other statements are lexed, but for a long select list that is known to hold no literal, comment or open quote.
"""

from __future__ import annotations

import contextlib
from functools import cache
from typing import Final

from blockaid.query.errors import Unsupported
from blockaid.query.text.lexer import Literal, Mode, splitter

_ZEROS: Final = bytes.maketrans(b"123456789", b"000000000")
_INTEGER: Final = b"\0i "
_QUOTE: Final = 0x27
MAX_LAYOUTS: Final = 1024
_MAX_BYTES: Final = 4096
_MAX_INTEGERS: Final = 32
_LONG_LIST_BYTES: Final = 100


class _Layout:
    __slots__ = ("integers", "names", "shape")

    def __init__(self, shape: bytes) -> None:
        self.shape = shape
        self.integers: list[tuple[int, int]] = []  # where each starts and ends
        self.names: list[tuple[int, bytes]] = []  # the stretches between them that hold digits, as in t0_r1

    def fits(self, sql: bytes) -> bool:
        return not self.names or all(sql.startswith(text, at) for at, text in self.names)


class Layouts:
    """For one mode. Layouts are found by the statement with each digit made 0, so they keep no values."""

    def __init__(self, mode: Mode) -> None:
        self._splitter = splitter(mode)
        self._known: dict[bytes, _Layout] = {}
        self._plain_starts: set[bytes] = set()

    def __len__(self) -> int:
        return len(self._known)

    def split(self, sql: bytes) -> tuple[bytes, list[Literal]]:
        """The same as `Splitter.split`."""
        if len(sql) > _MAX_BYTES or _QUOTE in sql:
            return self._lex(sql)
        key = sql.translate(_ZEROS)
        layout = self._known.get(key)
        if layout is not None and layout.fits(sql):
            return layout.shape, [sql[start:end] for start, end in layout.integers]
        shape, literals = self._lex(sql)
        if len(literals) <= _MAX_INTEGERS and (layout := _layout_of(sql, shape, literals)) is not None:
            if len(self._known) >= MAX_LAYOUTS:
                self._known.clear()
            self._known[key] = layout
        return shape, literals

    def _lex(self, sql: bytes) -> tuple[bytes, list[Literal]]:
        """No rule of the lexer looks across " FROM ", so the text on each side of it reads the same alone."""
        cut = sql.find(b" FROM ")
        if not _LONG_LIST_BYTES < cut <= _MAX_BYTES:
            return self._splitter.split(sql)
        start = sql[:cut]
        if start in self._plain_starts:
            rest, literals = self._splitter.split(sql[cut:])
            return start + rest, literals
        shape, literals = self._splitter.split(sql)
        with contextlib.suppress(Unsupported):
            if shape.startswith(start) and self._splitter.split(start) == (start, []):
                if len(self._plain_starts) >= MAX_LAYOUTS:
                    self._plain_starts.clear()
                self._plain_starts.add(start)
        return shape, literals


def _layout_of(sql: bytes, shape: bytes, literals: list[Literal]) -> _Layout | None:
    """None if the statement has a comment, or a literal of another kind."""
    stretches = shape.split(_INTEGER)
    if len(stretches) != len(literals) + 1:
        return None
    layout, at = _Layout(shape), 0
    for slot, text in enumerate(stretches):
        if not sql.startswith(text, at):  # a comment has become a space
            return None
        if text.translate(None, b"0123456789") != text:
            layout.names.append((at, text))
        at += len(text)
        if slot < len(literals):
            layout.integers.append((at, at + len(literals[slot])))
            at += len(literals[slot])
    return layout


layouts = cache(Layouts)
