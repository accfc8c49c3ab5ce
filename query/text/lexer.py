"""A strict lexer in two stages.

    SELECT * FROM t WHERE a = 'x' AND b IN (1, 2)   ->   SELECT * FROM t WHERE a = ? AND b IN ?,  with 'x' and [1, 2]

`split` runs on every statement. It cuts the literals and comments out, and what remains is the statement's *shape*.
`tokenize` runs once a shape and sees nothing else, so statements of one shape cannot be read in two ways. Text that
the servers might read otherwise than we do is refused.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Final, NamedTuple, TypeAlias

from blockaid.query.errors import Unsupported
from blockaid.query.threads import let_other_threads_run

Literal: TypeAlias = bytes | list[bytes]  # as written; the members of an IN list make one literal


class Mode(NamedTuple):
    """The session state that decides how text is read."""

    ansi_quotes: bool = False
    pipes_as_concat: bool = False
    backslash_escapes: bool = True
    charset: str = "utf8mb4"
    results_charset: str = "utf8mb4"
    in_database: bool = True  # the current database is a protected one
    # Functions work as in a session with the server's own sql_mode, collation and locale, which is how views mean them.
    has_default_evaluation: bool = True
    assigns_in_order: bool = True  # an UPDATE's assignment sees the values that those before it gave
    in_clock_zone: bool = True  # the session's time zone is clock.time_zone
    database: str = ""  # the current one, if it is a sibling of the one whose schema was read


class Kind:
    """What a literal is. In a shape it follows a NUL, and is followed by "L" for an IN list or else by a space."""

    INTEGER: Final = "i"
    DECIMAL: Final = "d"
    STRING: Final = "s"
    HEX: Final = "x"
    BINARY: Final = "b"
    OTHER: Final = "o"
    NULL: Final = "n"
    BOUND_STRING: Final = "S"
    BOUND_BINARY: Final = "B"
    BOUND_TIME: Final = "T"
    ROWS: Final = "R"  # of a long INSERT: see `batches`
    BOUND_DIGITS: Final = "D"  # a string that the server may take as an integer


class TokenType:
    WORD: Final = "word"
    QUOTED: Final = "quoted"  # a name
    SYMBOL: Final = "symbol"
    VARIABLE: Final = "variable"
    LITERAL: Final = "literal"
    LIST: Final = "list"
    HINT: Final = "hint"


@dataclass(slots=True)
class Token:
    type: str  # a `TokenType`
    text: str  # for a literal or list, its kind
    spaced: bool = True  # whether white space comes before it
    slot: int = -1  # for a literal or list, its position among the statement's literals

    @property
    def word(self) -> str:
        """The keyword or symbol that this token could be."""
        return self.text.upper() if self.type in (TokenType.WORD, TokenType.SYMBOL) else ""


_WORD_BYTE = rb"[\w$\x80-\xff]"
_NAME_AFTER_DIGITS = rb"[a-df-wyzA-DF-WYZ_]"  # as in 2fa_secret
_INTEGER = rb"[0-9][0-9]*+(?![\w$.\x80-\xff])"  # the commonest number, tried first
_NUMBER = rb"(?>0x[0-9a-fA-F]+|0b[01]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?![\w$.\x80-\xff])"
_COMMENT = rb"/\*[^\0]*?\*/|(?:\#|--(?=[\x01-\x20]|\Z))[^\n\0]*+"
_HARMLESS_HINT = re.compile(rb"/\*\+\s*MAX_EXECUTION_TIME\(\d+\)\s*\*/", re.IGNORECASE)
_HINT = r"/\*\+[A-Za-z0-9_$`@(), \t\r\n]*\*/"  # it stays in the shape, so it may hold nothing but names
_is_hint_of_names = re.compile(_HINT.encode()).fullmatch
_INDEX_NAME = rb"(?:[a-z_]\w*|`\w+`)"
# Without a version number both servers run an executable comment, and this one holds no literal or other comment.
_commented_index_hint = re.compile(
    rb"/\*! *((?:USE|FORCE|IGNORE) +(?:INDEX|KEY) *\( *%s(?: *, *%s)* *\)) *\*/" % (_INDEX_NAME, _INDEX_NAME),
    re.IGNORECASE,
).fullmatch
_ESCAPES = {b"0": b"\0", b"b": b"\b", b"n": b"\n", b"r": b"\r", b"t": b"\t", b"Z": b"\x1a", b"%": b"\\%", b"_": b"\\_"}
_LIST_INTEGERS = re.compile(rb"-?[0-9]+").findall
_TOKEN = re.compile(
    r"(?P<space>[ \t\r\n]*)(?:(?P<word>[A-Za-z0-9_][A-Za-z0-9_$]*)"
    r"|(?P<quoted>`(?:[^`]|``)+`|\"(?:[^\"\\]|\"\")+\")"
    r"|\0(?P<literal>.) |\0(?P<list>.)L"
    rf"|(?P<hint>{_HINT})"
    r"|(?P<variable>@@?[A-Za-z_][A-Za-z0-9_$.]*)"
    r"|(?P<symbol><=>|->>|->|<=|>=|<>|!=|<<|>>|\|\||&&|:=|[-+*/%=<>(),.;&|^~!])|(?P<end>\Z)|(?P<junk>.))",
    re.DOTALL,
)
_BOUND_KINDS = {
    "int": b"i", "decimal": b"d", "string": b"S", "binary": b"B", "datetime": b"T", "null": b"n",
    "digits": b"D", "float": b"o", "other": b"o",
}  # fmt: skip
_bare_cache_read: Final = re.compile(rb"\s*CHECK\s+CACHE\s+READ\s+(?![xX]?')(.*\S)", re.IGNORECASE | re.DOTALL).match
_CACHE_READ_STARTS: Final = frozenset({b"C", b"c", b" ", b"\t", b"\r", b"\n"})
_BOUND_DECIMAL = re.compile(rb"-?[0-9]+(\.[0-9]+)?")


def repeated(alternatives: bytes) -> bytes:
    """A pattern for any number of these, which gives none of them back.

    Before Python 3.11.5, and so on Debian 12, such a repeat resumes wherever its last attempt failed. An alternative
    that fails at once puts that place right.
    """
    return rb"(?:%s|(?!))*+" % alternatives


def quoted(quote: bytes, backslash_escapes: bool) -> bytes:
    pattern = b"Q%sQ" % repeated(rb"[^Q\\]++|\\.|QQ" if backslash_escapes else rb"[^Q]++|QQ")
    return pattern.replace(b"Q", quote)


class Splitter:
    """The first stage, for one mode."""

    def __init__(self, mode: Mode) -> None:
        single = quoted(b"'", mode.backslash_escapes)
        strings = single if mode.ansi_quotes else single + b"|" + quoted(b'"', mode.backslash_escapes)
        members = b"|".join(member + repeated(rb" ?, ?" + member) for member in (rb"-?[0-9]++", single, rb"\?"))
        rest_of_list = rb"(?:(?<=\b[Ii][Nn] \()|(?<=\b[Ii][Nn]\())(?:%s)\)" % members
        plain = rb"[^'\"`0-9#/\-.?(\0]*+"
        # Each of these starts with a character or a set, by which the engine rules it out at little cost.
        harmless = [
            rb"`[^`\0]*+`",
            rb"\.(?![0-9])",
            rb"\((?!%s)" % rest_of_list,
            rb"[0-9](?<=%s.)[0-9]*+" % _WORD_BYTE,
            rb"[1-9][0-9]*+(?=%s)" % _NAME_AFTER_DIGITS,
            rb"0(?![bB])[0-9]*+(?=%s)" % _NAME_AFTER_DIGITS,
            rb"[0-6](?:(?<=\b(?i:NOW)\(.)|(?<=\b(?i:CURRENT_TIMESTAMP)\(.))(?=\))",  # NOW(6) is not NOW(0)
            rb"/(?!\*)",
            rb"-(?!-(?:[\0-\x20]|\Z))",
            *([rb'"[^"\0]*+"'] if mode.ansi_quotes else []),
        ]
        text = plain + repeated(b"|".join(start + plain for start in harmless))
        piece = b"|".join((_INTEGER, strings, rb"\(" + rest_of_list, rb"\?", _NUMBER, _COMMENT))
        # The last group matches what is malformed; it takes the rest, so that no input is scanned twice.
        pieces = rb"(?!\Z)(%s)(?:\Z|(%s)|(.+))" % (text, piece)
        self._piece, self._list_string = re.compile(pieces, re.DOTALL), re.compile(single, re.DOTALL)
        self._pieces, self._list_strings = self._piece.findall, self._list_string.findall

    def split(self, sql: bytes, check_size: Callable[[int, int], None] | None = None) -> tuple[bytes, list[Literal]]:
        """The statement's shape and its literals.

        With `check_size`, other threads run meanwhile, and it can raise before much is built: it is told, piece by
        piece, at least how many bytes the shape has, and how many members the IN lists.
        """
        shape: list[bytes] = []
        literals: list[Literal] = []
        for text, piece, malformed in self._measured(sql, check_size) if check_size else self._pieces(sql):
            shape.append(text)
            if piece.isdigit():
                shape.append(b"\0i ")
                literals.append(piece)
            elif piece:
                shape.append(self._other(piece, literals))
            elif malformed:
                raise Unsupported("an unclosed quote or comment, a malformed number or a NUL byte")
        return b"".join(shape), literals

    def _measured(self, sql: bytes, check_size: Callable[[int, int], None]) -> Iterator[tuple[bytes, ...]]:
        size = members = 0
        for found in self._piece.finditer(sql):
            text, piece, _ = groups = found.groups(b"")
            size += len(text) + bool(piece)
            if piece.startswith(b"('"):
                for _ in self._list_string.finditer(piece):
                    members += 1
                    check_size(size, members)
            elif piece.startswith(b"("):
                members += piece.count(b",") + 1
            check_size(size, members)
            yield groups

    def comments(self, sql: bytes) -> list[bytes]:
        return [piece for _, piece, _ in self._pieces(sql) if piece.startswith(b"/*")]

    def _other(self, piece: bytes, literals: list[Literal]) -> bytes:
        first = piece[:1]
        if first in b"'\"":
            literals.append(piece)
            return b"\0s "
        if first == b"(":
            second = piece[1:2]
            if second == b"?":
                literals.append([b"?"] * piece.count(b"?"))
                return b"\0?L"
            literals.append(self._list_strings(piece) if second == b"'" else _LIST_INTEGERS(piece))
            return b"\0sL" if second == b"'" else b"\0iL"
        if first == b"#" or piece.startswith((b"--", b"/*")):
            if piece.startswith((b"/*!", b"/*M!", b"/*m!")):
                if index_hint := _commented_index_hint(piece):
                    return b" %s " % index_hint[1]
                raise Unsupported("an executable comment (/*! ... */); write its SQL without the comment")
            if piece.startswith(b"/*+") and not _HARMLESS_HINT.fullmatch(piece):
                if not _is_hint_of_names(piece):
                    raise Unsupported("an optimizer hint that holds more than names, as SET_VAR does")
                return piece
            return b" "
        literals.append(piece)
        if piece == b"?":
            return b"\0? "
        if piece.startswith(b"0x"):
            return b"\0x "
        return b"\0d " if piece.replace(b".", b"").isdigit() else b"\0o "


splitter = cache(Splitter)


def quote_cache_key(sql: bytes) -> bytes:
    """`CHECK CACHE READ a/b` as `CHECK CACHE READ 'a/b'`. Any other statement stays as it is."""
    found = _bare_cache_read(sql) if sql[:1] in _CACHE_READ_STARTS else None
    if found is None:
        return sql
    key = found[1]
    return b"CHECK CACHE READ " + (
        b"x'%s'" % key.hex().encode() if b"\\" in key else b"'%s'" % key.replace(b"'", b"''")
    )


def bind(shape: bytes, literals: Sequence[Literal], bound: Sequence[tuple[str, bytes]]) -> tuple[bytes, list[Literal]]:
    """Fill a prepared statement's parameters, given as (kind, text), so that it reads like any other statement."""
    first, *pieces = shape.split(b"\0")
    filled_shape, filled, position = [first], list[Literal](), 0
    for piece, literal in zip(pieces, literals, strict=True):
        if piece[0] != 0x3F:
            filled_shape += (b"\0", piece)
            filled.append(literal)
        elif isinstance(literal, bytes):
            filled_shape += (b"\0", _bound_kind(bound[position]), piece[1:])
            filled.append(bound[position][1])
            position += 1
        else:
            members = bound[position : position + len(literal)]
            position += len(literal)
            kinds = [_bound_kind(member) for member in members]
            if len(set(kinds)) == 1 and kinds[0] != b"n":
                filled_shape += (b"\0", kinds[0], piece[1:])
                filled.append([text for _, text in members])
            else:
                filled_shape += (b"(", b",".join(b"\0%s " % kind for kind in kinds), b")", piece[2:])
                filled += (text for _, text in members)
    return b"".join(filled_shape), filled


def _bound_kind(parameter: tuple[str, bytes]) -> bytes:
    kind, text = parameter
    return b"o" if kind == "decimal" and not _BOUND_DECIMAL.fullmatch(text) else _BOUND_KINDS[kind]


def parameter_count(shape: bytes, literals: Sequence[Literal]) -> int:
    marks = zip(shape.split(b"\0")[1:], literals, strict=True)
    return sum(len(literal) for piece, literal in marks if piece.startswith(b"?"))


def unquote(literal: bytes, backslash_escapes: bool) -> bytes:
    quote, body = literal[:1], literal[1:-1]
    if quote not in body and b"\\" not in body:
        return body
    if not backslash_escapes:
        return body.replace(quote * 2, quote)
    return re.sub(rb"(?s)\\(.)|" + quote * 2, partial(_unescaped, quote), body)


def _unescaped(quote: bytes, found: re.Match[bytes]) -> bytes:
    let_other_threads_run()
    return _ESCAPES.get(found[1], found[1] or quote)


def _text(shape: bytes, mode: Mode) -> str:
    try:
        return shape.decode("cp1252" if mode.charset == "latin1" else "utf-8")
    except UnicodeDecodeError:
        raise Unsupported("a name that is not valid in the connection's character set") from None


def tokenize(shape: bytes, mode: Mode) -> list[Token]:
    """The tokens of one statement, without its closing semicolon."""
    tokens: list[Token] = []
    slots = 0
    for found in _TOKEN.finditer(_text(shape, mode)):
        kind = found.lastgroup or ""
        token = Token(kind, found[kind], bool(found["space"]))
        if kind == "end":
            break
        if kind == "junk" or (kind == TokenType.QUOTED and "\0" in token.text):
            raise Unsupported(f"the character {token.text[0]!a} outside quotes; if it is part of a name, quote that")
        if kind == TokenType.QUOTED:
            token.text = token.text[1:-1].replace(token.text[0] * 2, token.text[0])
        elif kind in (TokenType.LITERAL, TokenType.LIST):
            token.slot, slots = slots, slots + 1
        tokens.append(token)
    while tokens and tokens[-1].word == ";":
        tokens.pop()
    if any(token.word == ";" for token in tokens):
        raise Unsupported("several statements in one query; send them one by one")
    return tokens


def readable(shape: bytes, names: Sequence[str] = ()) -> str:
    """A shape for people, with the given text or else ? for each literal. It holds none of the statement's data."""
    first, *pieces = shape.decode(errors="replace").split("\0")
    parts = [first]
    for slot, piece in enumerate(pieces):
        name = names[slot] if slot < len(names) else "?"
        parts += (f"({name}, ...)" if piece[1] == "L" else name, piece[2:])
    return " ".join("".join(parts).split())
