"""The files of a policy folder, cut into statements that remember where they came from."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from blockaid.config.files import read_text
from blockaid.query.errors import Code, SetupError, Unsupported

_SQL_PIECE = re.compile(
    r"""(?P<comment>^[ \t]*--[^\n]*|(?:--(?=\s|\Z)|\#)[^\n]*|/\*(?![!+]|M!).*?\*/)"""
    r"""|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]*`|(?P<unclosed>['"`]|/\*(?![!+]|M!))|(?P<end>;)|[^-#/'"`;\n]+|.""",
    re.DOTALL | re.MULTILINE,
)
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]*`""", re.DOTALL)
_FRESH_START = re.compile(r"(\b\w+|\))[ \t]*\n\s*(?=(?:SELECT|CREATE|GRANT)\b)", re.IGNORECASE)
_BEFORE_SELECT = ("UNION", "ALL", "DISTINCT", "EXCEPT", "INTERSECT", "AS")


@dataclass(frozen=True)
class Passage:
    path: Path
    line: int
    text: str

    @property
    def place(self) -> str:
        return f"{self.path.name}:{self.line}"

    def error(self, cause: str) -> SetupError:
        return SetupError(f"{self.path}:{self.line}: {cause}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report SQL that we do not understand as a mistake at this place."""
        try:
            yield
        except Unsupported as problem:
            raise self.error(f"unsupported: {problem}{self._hint(problem.code)}") from None

    def _hint(self, code: Code) -> str:
        if code is Code.UNDECLARED_PARAMETER:
            is_allowed = self.path.name != "deps.sql"
            return f"; {'declare parameters in const-decls.txt' if is_allowed else 'a constraint takes no parameters'}"
        if code is not Code.SYNTAX:
            return ""
        bare = _QUOTED.sub(lambda found: "x" + "\n" * found[0].count("\n"), self.text)
        for found in _FRESH_START.finditer(bare):
            before = bare[: found.end(1)]
            if before.count("(") == before.count(")") and found[1].upper() not in _BEFORE_SELECT:
                return f"; is a semicolon missing at the end of line {self.line + before.count(chr(10))}?"
        return ""


def without_quotes(sql: str) -> str:
    """The same length, with x for whatever is inside quotes."""
    return _QUOTED.sub(lambda found: found[0][0] + "x" * (len(found[0]) - 2) + found[0][0], sql)


def plain_spaces(sql: str) -> str:
    """Text pasted from a web page or a word processor has no-break spaces. Those inside quotes are data."""
    return re.sub(
        f"{_QUOTED.pattern}|\xa0", lambda found: " " if found[0] == "\xa0" else found[0], sql, flags=re.DOTALL
    )


def optional_text(path: Path) -> str:
    return read_text(path) if path.exists() else ""


def sql_statements(path: Path, text: str) -> list[Passage]:
    """The statements, without comments. The last needs no semicolon."""
    statements: list[Passage] = []
    pieces: list[str] = []
    line = start = 1
    for found in _SQL_PIECE.finditer(text):
        if found["unclosed"]:
            raise Passage(path, line, "").error(f"{found[0]} is never closed")
        if found["end"]:
            statements += [Passage(path, start, plain_spaces("".join(pieces)).strip())] if pieces else []
            pieces = []
        elif found["comment"] or found[0].isspace():
            pieces += [" " + "\n" * found[0].count("\n")] if pieces else []
        else:
            start = start if pieces else line
            pieces.append(found[0])
        line += found[0].count("\n")
    return statements + ([Passage(path, start, plain_spaces("".join(pieces)).strip())] if pieces else [])


def declarations(path: Path) -> list[Passage]:
    """The entries of const-decls.txt, pk.txt or fk.txt, each ended by a semicolon or by its line's end."""
    return [
        Passage(path, number, entry.strip())
        for number, line in enumerate(optional_text(path).replace("\xa0", " ").split("\n"), 1)
        for entry in re.split(r"--|#", line)[0].split(";")
        if entry.strip()
    ]
