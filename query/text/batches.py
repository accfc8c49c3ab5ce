"""The rows of a long INSERT, as one literal.

    INSERT INTO t (a, b) VALUES (1, 'x'), (2, NULL), ...   ->   INSERT INTO t (a, b) VALUES <rows>

So such a statement has one shape, whatever its length and its NULLs, and the parser never sees its rows. Only rows of
plain literals are taken. The first that has anything else, and all that follows it, goes to the lexer as usual.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache
from typing import Final

from blockaid.query.text.lexer import Kind, Literal, Mode, quoted, repeated, splitter

MIN_ROWS: Final = 33  # the trace learns the rows of a shorter INSERT, which takes a shape that shows them
_ROWS_PER_TURN: Final = 2000  # the regular expression holds the interpreter's lock while it runs
_SPACE: Final = rb"[ \t\r\n]*+"
_NAME: Final = rb"(?:[A-Za-z_]\w*+|`[^`\0]*+`)"
_COMMENT: Final = rb"/\*(?![!+M])[^*\0]*+\*/"
_head: Final = re.compile(
    rb"\s*+(?:%s\s*+)?(?:INSERT|REPLACE)\s++(?:IGNORE\s++)?INTO\s++%s(?:\.%s)?\s*+(?:\((?:%s|[\s,])*+\))?\s*+\bVALUES\s*+"
    % (_COMMENT, _NAME, _NAME, _NAME),
    re.IGNORECASE,
).match
_WORDS: Final = {b"NULL": (Kind.NULL, b""), b"DEFAULT": ("default", b""), b"TRUE": ("i", b"1"), b"FALSE": ("i", b"0")}


def _cell(backslash_escapes: bool) -> bytes:
    string = quoted(b"'", backslash_escapes)
    clock = rb"(?:CURRENT_TIMESTAMP|NOW)\([0-6]?\)|CURRENT_TIMESTAMP"
    number = rb"-?[0-9]++(?:\.[0-9]++)?(?:e[-+]?[0-9]++)?"
    return rb"(?>%s|%s|(?i:NULL|DEFAULT|TRUE|FALSE|%s|x'[0-9a-f]*+'|_binary ?%s))" % (number, string, clock, string)


@cache
def _rows(backslash_escapes: bool, most: int) -> re.Pattern[bytes]:
    """Exactly so many rows if `most` is `MIN_ROWS`, else up to so many more."""
    cell = _SPACE + _cell(backslash_escapes) + _SPACE
    row = rb"\(%s%s\)" % (cell, repeated(b"," + cell))
    more = _SPACE + b"," + _SPACE + row
    return re.compile(
        rb"%s(?:%s){%d}" % (row, more, most - 1) if most == MIN_ROWS else rb"(?:%s){1,%d}" % (more, most), re.DOTALL
    )


def split_batch(
    sql: bytes, mode: Mode, check_size: Callable[[int, int], None] | None = None
) -> tuple[bytes, list[Literal]] | None:
    """Like `Splitter.split`. None unless the statement is a long INSERT."""
    head = _head(sql)
    found = head and _rows(mode.backslash_escapes, MIN_ROWS).match(sql, head.end())
    if not head or not found:
        return None
    while more := _rows(mode.backslash_escapes, _ROWS_PER_TURN).match(sql, found.end()):
        found = more
    opening, unexpected = splitter(mode).split(head[0], check_size)
    ending, literals = splitter(mode).split(sql[found.end() :], check_size)
    return None if unexpected else (opening + b"(\0R )" + ending, [sql[head.end() : found.end()], *literals])


@cache
def _column(backslash_escapes: bool, position: int, width: int) -> re.Pattern[bytes]:
    cell = _cell(backslash_escapes)
    cells = [_SPACE + (b"(%s)" % cell if at == position else cell) + _SPACE for at in range(width)]
    return re.compile(rb"[ \t\r\n,]*+\(%s\)|.+" % b",".join(cells), re.DOTALL)


def column_of(rows: bytes, position: int, width: int, mode: Mode) -> list[bytes]:
    """One cell of each row. A row of another width, which the server would reject, ends the list with an empty cell."""
    return [found[1] or b"" for found in _column(mode.backslash_escapes, position, width).finditer(rows)]


def kind_of(cell: bytes) -> tuple[str, bytes]:
    """A cell's kind, and the text that a reader of that kind takes."""
    if cell.startswith(b"'"):
        return Kind.STRING, cell
    if cell.lstrip(b"-").replace(b".", b"").isdigit():
        return Kind.DECIMAL, cell
    if cell[:2] in (b"x'", b"X'"):
        return Kind.HEX, cell[1:]
    if cell.startswith(b"_"):
        return Kind.BINARY, cell[cell.index(b"'") :]
    return _WORDS.get(cell.upper(), (Kind.OTHER, b""))
