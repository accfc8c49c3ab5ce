"""A SQL script cut into statements of tokens, as the `mysql` client and the server would read it.

sqlglot is no help here: dumps hide DDL in versioned comments, change the delimiter, and use clauses that it drops.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from blockaid.query.errors import SetupError

_TOKEN = re.compile(
    r"""
      (?P<skip>      \s+ | --(?=\s|$)[^\n]* | \#[^\n]* | /\*M?!9{5,6}.*?\*/ | /\*(?!M?!).*?\*/ )
    | (?P<versioned> /\*M?!\d* )
    | (?P<name>      `(?:[^`]|``|(?!))*+` )
    | (?P<string>    '(?:[^'\\]++|\\.|''|(?!))*+' | "(?:[^"\\]++|\\.|""|(?!))*+" )
    | (?P<unclosed>  ['"`] | /\* )
    | (?P<word>      [\w$]+ )
    | (?P<symbol>    \*/ | . )
    """,
    re.VERBOSE | re.DOTALL,
)
_DELIMITER = re.compile(r"delimiter[ \t]+(\S+)", re.IGNORECASE)
_ESCAPES = {"0": "\0", "b": "\b", "n": "\n", "r": "\r", "t": "\t", "Z": "\x1a", "%": "\\%", "_": "\\_"}


@dataclass(frozen=True, slots=True)
class Token:
    kind: str  # "word", "name" (in backticks), "string" or "symbol"
    text: str  # as written
    line: int
    is_spaced: bool = True  # white space or a comment comes before it

    @property
    def keyword(self) -> str:
        return self.text.upper()

    @property
    def value(self) -> str:
        """The text without its quotes and escapes."""
        if self.kind not in ("name", "string"):
            return self.text
        quote, body = self.text[0], self.text[1:-1]
        if self.kind == "name":
            return body.replace("``", "`")
        return re.sub(rf"(?s)\\(.)|{quote}{quote}", lambda m: _ESCAPES.get(m[1], m[1]) if m[1] else quote, body)

    @property
    def is_identifier(self) -> bool:
        return self.kind in ("word", "name") or self.text[0] == '"'  # dumps made under ANSI_QUOTES


class Tokens:
    """A cursor over a statement, or a part of one. Keywords and symbols are matched in upper case."""

    def __init__(self, path: Path, tokens: list[Token], line: int) -> None:
        self._path = path
        self._tokens = tokens
        self._at = 0
        self._first_line = line

    def __bool__(self) -> bool:
        return self._at < len(self._tokens)

    @property
    def remaining(self) -> list[Token]:
        return self._tokens[self._at :]

    def error(self, cause: str) -> SetupError:
        line = self._tokens[min(self._at, len(self._tokens) - 1)].line if self._tokens else self._first_line
        return SetupError(f"{self._path}:{line}: {cause}")

    def unexpected(self, wanted: str) -> SetupError:
        found = repr(self._tokens[self._at].text[:40]) if self else "nothing"
        return self.error(f"expected {wanted}, found {found}")

    def peek(self, ahead: int = 0) -> str:
        at = self._at + ahead
        return self._tokens[at].keyword if at < len(self._tokens) else ""

    def take(self, wanted: str = "more") -> Token:
        if not self:
            raise self.unexpected(wanted)
        self._at += 1
        return self._tokens[self._at - 1]

    def accept(self, *phrases: str) -> str | None:
        """Step over the first of these phrases that comes next, and return it."""
        for phrase in phrases:
            words = phrase.split()
            if all(self.peek(ahead) == word for ahead, word in enumerate(words)):
                self._at += len(words)
                return phrase
        return None

    def expect(self, *phrases: str) -> str:
        if found := self.accept(*phrases):
            return found
        raise self.unexpected(" or ".join(phrases))

    def name(self, wanted: str = "a name") -> str:
        if not self or not self._tokens[self._at].is_identifier:
            raise self.unexpected(wanted)
        return self.take().value

    def qualified_name(self) -> tuple[str | None, str]:
        first = self.name("a table's name")
        return (first, self.name("a table's name")) if self.accept(".") else (None, first)

    def setting(self) -> str:
        """The value of an option, which may follow an equals sign and be quoted."""
        self.accept("=")
        return self.take("a value").value.lower()

    def number(self) -> int:
        if not self.peek().isdecimal():
            raise self.unexpected("a number")
        return int(self.take().text)

    def skip(self) -> None:
        """Step over a token, or a whole group in parentheses."""
        if self.peek() == "(":
            self.group()
        else:
            self.take()

    def group(self) -> list[Tokens]:
        """The comma-separated items in the parentheses that come next."""
        opening = self._at
        self.expect("(")
        items = self.items(")")
        if not self.accept(")"):
            self._at = opening
            raise self.error("this parenthesis is never closed")
        return items

    def items(self, *until: str) -> list[Tokens]:
        """The comma-separated items from here to one of the keywords `until`, or to the end."""
        items, start, depth = [], self._at, 0
        while True:
            word = self.peek()
            if not word or (depth == 0 and (word == "," or word in until)):
                items.append(Tokens(self._path, self._tokens[start : self._at], self._tokens[start - 1].line))
                if word != ",":
                    return items
                start = self._at + 1
            depth += (word == "(") - (word == ")")
            self._at += 1


def statements(path: Path, text: str) -> Iterator[Tokens]:
    tokens: list[Token] = []
    at, last_end, line, delimiter, versioned = 0, 0, 1, ";", False
    while at < len(text):
        if not tokens and (change := _DELIMITER.match(text, at)):
            delimiter, at = change[1], change.end()
            continue
        if text.startswith(delimiter, at):
            if tokens:
                yield Tokens(path, tokens, line)
            tokens, at = [], at + len(delimiter)
            continue
        match = _TOKEN.match(text, at)
        assert match and match.lastgroup  # a symbol is any character
        kind, piece = match.lastgroup, match[0]
        if kind == "word":
            piece = piece.partition(delimiter)[0]  # END$$
        if kind == "unclosed":
            raise SetupError(f"{path}:{line}: this {'comment' if piece == '/*' else 'quote'} is never closed")
        if kind == "versioned" or (versioned and piece == "*/"):
            versioned = kind == "versioned"
        elif kind != "skip":
            tokens.append(Token(kind, piece, line, at > last_end))
            last_end = at + len(piece)
        at += len(piece)
        line += piece.count("\n")
    if tokens:
        yield Tokens(path, tokens, line)
