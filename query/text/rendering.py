"""The policy's SQL, written out so that every session parses it alike.

    title = "it's" || owner = _MY_UID   ->   title = _utf8mb4 x'69742773' OR owner = <hole>

The result has no backslash, no double quote and no `||`, and no string in it depends on the connection's character set.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

from blockaid.query.text.lexer import Kind, Mode, Token, splitter, tokenize, unquote

_PLAIN = re.compile(rb"[ !#-&(-\[\]-~]*")
_END = Token("end", "")


class Hole(NamedTuple):
    name: str


def quote_name(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def string_literal(utf8: bytes) -> str:
    """Plain text stays bare, to have the collation of the strings beside it. It holds no quote and no backslash."""
    return f"'{utf8.decode()}'" if _PLAIN.fullmatch(utf8) else f"_utf8mb4 x'{utf8.hex()}'"


def render(sql: str, parameters: Collection[str]) -> list[str | Hole]:
    """Pieces of text, with a hole for each use of a parameter."""
    shape, literals = splitter(Mode()).split(sql.encode())
    tokens = tokenize(shape, Mode())
    pieces: list[str | Hole] = [""]
    for before, token, after in zip([_END, *tokens], tokens, [*tokens[1:], _END], strict=False):
        is_name = token.type in ("word", "quoted") and "." not in (before.word, after.word)
        if is_name and token.text.upper() in parameters:
            pieces[-1] = f"{pieces[-1]} "
            pieces += (Hole(token.text.upper()), " ")
            continue
        if token.type == "quoted":
            text = quote_name(token.text)
        elif token.slot < 0:
            text = " OR " if token.text == "||" else token.text
        elif isinstance(literal := literals[token.slot], list):
            text = f"({', '.join(_literal(member, token.text, _END) for member in literal)})"
        else:
            text = _literal(literal, token.text, before) + " "
        pieces[-1] = f"{pieces[-1]}{' ' * token.spaced}{text}"
    return pieces


def _literal(written: bytes, kind: str, before: Token) -> str:
    if kind != Kind.STRING:
        return written.decode()
    data = unquote(written, backslash_escapes=True)
    return f" x'{data.hex()}'" if before.word.startswith("_") else f" {string_literal(data)}"
