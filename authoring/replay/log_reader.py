"""Reading a decision log, a line at a time."""

from __future__ import annotations

import gzip
import io
import json
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec
import webencodings

from blockaid.authoring.records import checked
from blockaid.config.files import os_cause
from blockaid.proxy.log.lines import FORMAT, LINE_START
from blockaid.query.errors import SetupError
from blockaid.query.text.lexer import Literal, Mode, bind, splitter

_PROGRESS_LINES = 4096
_CHUNK_BYTES = 1 << 16
_is_write = re.compile(r"\s*(INSERT|REPLACE|UPDATE|DELETE)\b", re.IGNORECASE).match
_GZIP_START = b"\x1f\x8b"
# msgspec would read a named tuple from a list, but the log writes the mode as an object.
_LoggedMode = msgspec.defstruct("_LoggedMode", [(name, type(usual), usual) for name, usual in Mode()._asdict().items()])


class Hex(msgspec.Struct):
    """Bytes that are not UTF-8."""

    hex: str


class LoggedProbe(msgspec.Struct):
    view: str
    table: str = ""
    by: list[str] = []
    found: int | None = None  # None if it failed
    rows: list[dict[str, str | Hex | None]] = []


class LogFields(msgspec.Struct):
    """A line of the log, as docs/shadow-mode.md describes it. Unknown fields are ignored: later versions add some."""

    time: str
    id: str
    request: str
    verdict: str
    shape: str
    account: str = ""
    enforced: bool = True
    decided_by: str = ""
    views: list[str] = []
    reason: str = ""
    code: str = ""
    duration_ms: float = 0
    policy: str = ""
    tags: dict[str, str] = {}
    dropped: int = 0
    probes: list[LoggedProbe] = []
    # The rest is there only if the proxy ran with --log-values.
    context: dict[str, int | str | Hex] = {}
    sql: str | Hex | None = None
    parameters: list[tuple[str, str | Hex]] | None = None
    mode: dict[str, Any] = {}
    rows: list[list[str | Hex | None]] = []
    held: list[list[str | Hex | None]] = []
    rows_cut: bool = False
    insert_id: int = 0
    warnings: int = 0
    error: int = 0

    def __post_init__(self) -> None:
        if self.verdict not in ("allow", "block", "undetermined"):
            raise ValueError("verdict must be allow, block or undetermined")


@dataclass(slots=True)
class Record:
    """One decision, and its place in the log."""

    path: Path
    line: int
    fields: LogFields

    def error(self, cause: str) -> SetupError:
        return SetupError(f"{self.path}:{self.line}: {cause}")

    @property
    def id(self) -> str:
        return self.fields.id

    @property
    def request(self) -> str:
        return self.fields.request

    @property
    def is_block(self) -> bool:
        return self.fields.verdict == "block"

    @property
    def is_undetermined(self) -> bool:
        return self.fields.verdict == "undetermined"

    @property
    def is_write(self) -> bool:
        return bool(_is_write(self.fields.shape))

    @property
    def needed_probe(self) -> bool:
        return self.fields.verdict == "allow" and any(probe.found for probe in self.fields.probes)

    @property
    def shape(self) -> str:
        return self.fields.shape

    @property
    def reason(self) -> str:
        return self.fields.reason

    @property
    def time(self) -> datetime:
        try:
            time = datetime.fromisoformat(self.fields.time)
            return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
        except (ValueError, OverflowError):
            raise self.error("time is not in ISO 8601 form") from None

    @property
    def route(self) -> str:
        """The code that sent the statement, as @ROUTE or else its query tags name it; empty if neither does."""
        tags = self.fields.tags
        if route := tags.get("route"):
            return route
        controller = tags.get("namespaced_controller") or tags.get("controller")
        if controller:
            return f"{controller}#{tags['action']}" if tags.get("action") else controller
        return tags.get("job", "")

    @property
    def has_values(self) -> bool:
        return self.fields.sql is not None

    @property
    def sql(self) -> bytes:
        return self._bytes(self.fields.sql or "")

    @property
    def parameters(self) -> list[tuple[str, bytes]] | None:
        """Of a prepared statement, as (kind, text)."""
        bound = self.fields.parameters
        return None if bound is None else [(kind, self._bytes(text)) for kind, text in bound]

    @property
    def context(self) -> dict[str, int | str | bytes]:
        given = self.fields.context
        return {name: self._bytes(value) if isinstance(value, Hex) else value for name, value in given.items()}

    @property
    def mode(self) -> Mode:
        try:
            return Mode(*msgspec.structs.astuple(checked(self.fields.mode, _LoggedMode)))
        except ValueError as problem:
            raise self.error(f"mode.{problem}") from None

    @property
    def rows(self) -> list[list[bytes | None]]:
        """Each field as the text protocol spells it."""
        return [[*map(self._cell, row)] for row in self.fields.rows]

    @property
    def held(self) -> list[list[bytes | None]]:
        return [[*map(self._cell, row)] for row in self.fields.held]

    @property
    def probed(self) -> list[tuple[LoggedProbe, dict[str, bytes | None]]]:
        """Each row that a probe returned."""
        rows = ((probe, row) for probe in self.fields.probes for row in probe.rows)
        return [(probe, {name: self._cell(field) for name, field in row.items()}) for probe, row in rows]

    def statement(self) -> tuple[bytes, list[Literal]]:
        """The lexer's shape and literals, with any parameters bound. Raises `Unsupported`."""
        shape, literals = splitter(self.mode).split(self.sql)
        if (parameters := self.parameters) is None:
            return shape, literals
        try:
            return bind(shape, literals, parameters)
        except (IndexError, KeyError):
            raise self.error("parameters do not fit the statement") from None

    def _cell(self, field: str | Hex | None) -> bytes | None:
        return None if field is None else self._bytes(field)

    def _bytes(self, value: str | Hex) -> bytes:
        try:
            return value.encode() if isinstance(value, str) else bytes.fromhex(value.hex)
        except ValueError:
            raise self.error(
                'a value must be valid Unicode text, or hexadecimal digits as in {"hex": "ff00"}'
            ) from None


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
                    # Logs that were joined end to end may have a byte order mark at the start of each.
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
        place = f"{self.path}:{number}"
        if not isinstance(fields, dict) or not isinstance(fields.get("format"), int):
            raise SetupError(f"{place}: not a line of a decision log: it has no format number")
        if fields["format"] > FORMAT:
            raise SetupError(
                f"{place}: the log is in format {fields['format']}, but this Blockaid reads up to {FORMAT}"
            )
        try:
            return Record(self.path, number, checked(fields, LogFields))
        except ValueError as problem:
            raise SetupError(f"{place}: {problem}") from None


def _is_cut(problem: json.JSONDecodeError) -> bool:
    """Whether the text is the start of a log's line: its only fault is that it ends too early."""
    start, rest = LINE_START.decode(), problem.doc[problem.pos :]
    stops = problem.msg.startswith("Unterminated") or (len(rest) < 12 and not any(mark in rest for mark in "}],"))
    return stops and start.startswith(problem.doc[: len(start)])


def _lines(file: io.BufferedReader) -> Iterator[str]:
    """Decoded a chunk at a time, so that memory does not grow with the log."""
    stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP_START) else file
    texts, _ = webencodings.iter_decode(iter(lambda: stream.read1(_CHUNK_BYTES), b""), "utf-8")
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    unfinished: list[str] = []
    for text in texts:
        *line_ends, rest = newlines.decode(text).split("\n")
        for end in line_ends:
            yield "".join([*unfinished, end])
            unfinished = []
        unfinished.append(rest)
    yield "".join(unfinished)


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
