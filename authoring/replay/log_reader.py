"""Reading a decision log, a line at a time."""

from __future__ import annotations

import codecs
import gzip
import io
import json
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from blockaid.config.files import os_cause
from blockaid.proxy.log.lines import FORMAT, LINE_START, Fields
from blockaid.query.errors import SetupError
from blockaid.query.text.lexer import Literal, Mode, bind, splitter

_REQUIRED = {"time": str, "id": str, "request": str, "verdict": str, "shape": str}
_OPTIONAL: dict[str, type | tuple[type, ...]] = {
    "account": str, "enforced": bool, "decided_by": str, "views": list, "reason": str, "duration_ms": (int, float),
    "policy": str, "tags": dict, "dropped": int, "context": dict, "sql": (str, dict), "parameters": list,
    "mode": dict, "rows": list, "rows_cut": bool, "insert_id": int, "warnings": int, "error": int,
}  # fmt: skip
_KINDS = _REQUIRED | _OPTIONAL
_PROGRESS_LINES = 4096


@dataclass(slots=True)
class Record:
    """One decision. What follows `has_values` is there only if the proxy ran with --log-values."""

    path: Path
    line: int
    fields: Fields

    def error(self, cause: str) -> SetupError:
        return SetupError(f"{self.path}:{self.line}: {cause}")

    @property
    def id(self) -> str:
        return str(self.fields["id"])

    @property
    def request(self) -> str:
        return str(self.fields["request"])

    @property
    def is_block(self) -> bool:
        return bool(self.fields["verdict"] == "block")

    @property
    def was_run(self) -> bool:
        """Whether the server carried the statement out."""
        return not (self.is_block and self.fields.get("enforced", True)) and "error" not in self.fields

    @property
    def shape(self) -> str:
        return str(self.fields["shape"])

    @property
    def reason(self) -> str:
        return str(self.fields.get("reason", ""))

    @property
    def time(self) -> datetime:
        try:
            time = datetime.fromisoformat(self.fields["time"])
            return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
        except (ValueError, OverflowError):
            raise self.error("time is not in ISO 8601 form") from None

    @property
    def route(self) -> str:
        """The code that sent the statement, as its query tags name it; empty if it has none."""
        tags = self.fields.get("tags") or {}
        controller = tags.get("namespaced_controller") or tags.get("controller")
        if controller:
            return f"{controller}#{tags['action']}" if tags.get("action") else str(controller)
        return str(tags.get("route") or tags.get("job") or "")

    @property
    def has_values(self) -> bool:
        return "sql" in self.fields

    @property
    def sql(self) -> bytes:
        return self._bytes(self.fields.get("sql", ""))

    @property
    def parameters(self) -> list[tuple[str, bytes]] | None:
        """Of a prepared statement, as (kind, text)."""
        bound = self.fields.get("parameters")
        if bound is not None and not all(isinstance(pair, list) and len(pair) == 2 for pair in bound):
            raise self.error("parameters must be pairs of a kind and a value")
        return None if bound is None else [(str(kind), self._bytes(text)) for kind, text in bound]

    @property
    def context(self) -> dict[str, int | str | bytes]:
        given = self.fields.get("context", {})
        return {name: value if isinstance(value, int | str) else self._bytes(value) for name, value in given.items()}

    @property
    def mode(self) -> Mode:
        given, defaults = self.fields.get("mode", {}), Mode()._asdict()
        for name, value in given.items():
            if name not in defaults:
                raise self.error("mode has an unknown key")
            if type(value) is not type(defaults[name]):
                raise self.error(f"mode's {name} must be {'a string' if 'charset' in name else 'true or false'}")
        return Mode(**given)

    @property
    def rows(self) -> list[list[bytes | None]]:
        """Each field as the text protocol spells it."""
        rows = self.fields.get("rows", [])
        if not all(isinstance(row, list) for row in rows):
            raise self.error("each of rows must be a list")
        return [[None if field is None else self._bytes(field) for field in row] for row in rows]

    def statement(self) -> tuple[bytes, list[Literal]]:
        """The lexer's shape and literals, with any parameters bound. Raises `Unsupported`."""
        shape, literals = splitter(self.mode).split(self.sql)
        if (parameters := self.parameters) is None:
            return shape, literals
        try:
            return bind(shape, literals, parameters)
        except (IndexError, KeyError):
            raise self.error("parameters do not fit the statement") from None

    def _bytes(self, value: Any) -> bytes:
        try:
            return value.encode() if isinstance(value, str) else bytes.fromhex(value["hex"])
        except (KeyError, TypeError, ValueError):
            raise self.error('a value must be a string or {"hex": "..."}') from None


class LogReader:
    """Iterates over a log's records, plain or gzipped. Raises `SetupError`, with the line, for what is not a log."""

    def __init__(self, path: Path, progress: Callable[[int], None] | None = None) -> None:
        """`progress` is told now and then how many of the file's bytes have been read."""
        self.path = path
        self.cut_lines = 0  # left unfinished by a crash, a full disk or a write still under way
        self._progress = progress

    @classmethod
    def advancing(cls, path: Path, advance: Callable[[int], None]) -> LogReader:
        """A reader that tells `advance` how many more bytes it has read."""
        told = 0

        def progress(position: int) -> None:
            nonlocal told
            advance(position - told)
            told = position

        return cls(path, progress)

    def __iter__(self) -> Iterator[Record]:
        self.cut_lines = number = 0
        try:
            with self.path.open("rb") as file:
                for number, line in enumerate(_lines(file), 1):
                    if self._progress and not number % _PROGRESS_LINES and file.seekable():
                        self._progress(file.tell())
                    if (line := line.lstrip("\ufeff").strip()) and (record := self._parse(number, line)):
                        yield record
        except EOFError:
            self.cut_lines += 1
        except (OSError, zlib.error) as problem:
            cause = os_cause(problem) if isinstance(problem, OSError) else "its compressed data is damaged"
            raise SetupError(f"{self.path}: cannot be read: {cause}") from None

    def _parse(self, number: int, line: str) -> Record | None:
        try:
            fields = json.loads(line)
        except (ValueError, RecursionError) as problem:
            if isinstance(problem, json.JSONDecodeError) and _is_cut(problem):
                self.cut_lines += 1
                return None
            cause = getattr(problem, "msg", "too large or too deeply nested")
            raise SetupError(f"{self.path}:{number}: not a line of a decision log: {cause}") from None
        record = Record(self.path, number, fields)
        if not isinstance(fields, dict) or not isinstance(fields.get("format"), int):
            raise record.error("not a line of a decision log: it has no format number")
        if fields["format"] > FORMAT:
            raise record.error(f"the log is in format {fields['format']}, but this Blockaid reads up to {FORMAT}")
        if not fields.keys() >= _REQUIRED.keys():
            raise record.error(f"the field {min(_REQUIRED.keys() - fields.keys())} is missing")
        for name, value in fields.items():
            if not isinstance(value, _KINDS.get(name, object)):
                raise record.error(f"the field {name} has the wrong type")
        if fields["verdict"] not in ("allow", "block"):
            raise record.error("verdict must be allow or block")
        return record


def _is_cut(problem: json.JSONDecodeError) -> bool:
    """Whether it begins as a log's line does, and is well formed until it stops."""
    start, rest = LINE_START.decode(), problem.doc[problem.pos :]
    stops = problem.msg.startswith("Unterminated") or (len(rest) < 12 and not any(mark in rest for mark in "}],"))
    return stops and start.startswith(problem.doc[: len(start)])


def _lines(file: io.BufferedReader) -> io.TextIOWrapper:
    start = file.peek(2)[:2]
    encoding = "utf-16" if start in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8"
    return io.TextIOWrapper(gzip.GzipFile(fileobj=file) if start == b"\x1f\x8b" else file, encoding, "replace")


def size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError as problem:
        raise SetupError(f"{path}: cannot be read: {os_cause(problem)}") from None


def request_of(path: Path, decision_id: str) -> list[Record]:
    """The records of one request, up to and including this decision; empty if the log does not have it."""
    found = next((record for record in LogReader(path) if record.id == decision_id), None)
    if found is None:
        return []
    earlier = []
    for record in LogReader(path):
        if record.line >= found.line:
            break
        if record.request == found.request:
            earlier.append(record)
    return [*earlier, found]
