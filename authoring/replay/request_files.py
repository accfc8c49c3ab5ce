"""Request files: requests written by hand, with the rows that each step returns and the verdict that it should get."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Final, TypeAlias, TypeVar

import msgspec

from blockaid.authoring.records import checked
from blockaid.config.files import read_text
from blockaid.query.errors import SetupError

FORMAT: Final = 1
Cell: TypeAlias = bytes | None  # as a server would send it
NamedRow: TypeAlias = dict[str, Cell]  # some of the columns
Row: TypeAlias = Sequence[Cell] | NamedRow
Context: TypeAlias = Mapping[str, int | str | bytes | None]
_VERDICTS = ("allow", "block", "either")
_GAP = re.compile(r"(?:\s+|(?://|#)[^\n]*)*")
_CLOCK = re.compile(r"\{now(?:([-+][0-9]{1,6})([smhd]))?\}")
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_WANTED = {
    "context": 'an object of integers, strings or nulls, such as {"_MY_UID": 2}',
    "steps": "a list of steps",
    "sql": "the text of a statement",
    "rows": 'a list of rows, such as [[2, 5]] or [{"id": 2}]',
    "probes": 'an object with the rows of each view, such as {"my_events": [{"id": 5}]}, or true for a condition',
}


class _WrittenRequest(msgspec.Struct):
    format: object = FORMAT
    name: object = None
    context: dict[str, int | bool | str | None] = {}
    now: object = None
    steps: list[object] = []


class _WrittenStep(msgspec.Struct):
    sql: str = ""
    expect: object = "either"
    rows: list[list[object] | dict[str, object]] | None = None
    insert_id: object = 0
    probes: dict[str, list[dict[str, object]] | bool] = {}


_Written = TypeVar("_Written", _WrittenRequest, _WrittenStep)


@dataclass(frozen=True)
class Circumstances:
    """The session's state and the server's reply at a logged step. A request file sets state with SET instead."""

    context: Context
    sql_mode: tuple[str, ...]
    error: int = 0
    warnings: int = 0
    held: Sequence[Sequence[Cell]] = ()  # of a result that was held back and refused: its rows, with only their keys


@dataclass(frozen=True)
class Step:
    sql: str
    expect: str = "either"
    rows: Sequence[Row] | None = None  # None if the file does not say
    insert_id: int = 0
    logged: Circumstances | None = None
    probes: Mapping[str, Sequence[NamedRow]] = field(default_factory=dict)  # what each view or grant shows to them


@dataclass(frozen=True)
class Script:
    """One web request."""

    name: str
    place: str  # file and line
    steps: Sequence[Step]
    now: datetime
    context: Context = field(default_factory=dict)


def read_requests(path: Path) -> list[Script]:
    """JSON objects, one a line or spread over lines, perhaps in one array. Raises `SetupError`."""
    scripts = []
    now = _clock()
    for line, document in _documents(path, read_text(path)):
        try:
            scripts.append(script_of(document, f"{path}:{line}", now))
        except ValueError as problem:
            raise SetupError(f"{path}:{line}: {problem}") from None
    if not scripts:
        raise SetupError(f"{path}:1: holds no request")
    return scripts


def one_statement(sql: str, assignments: Sequence[str]) -> Script:
    """A request from the command line, with its context as NAME=VALUE. Raises `SetupError`."""
    if malformed := [text for text in assignments if "=" not in text]:
        raise SetupError(f"--set {malformed[0]}: expected NAME=VALUE")
    context = {name.strip(): value for name, _, value in (text.partition("=") for text in assignments)}
    try:
        return script_of({"context": context, "steps": [{"sql": sql}]}, "the command line", _clock())
    except ValueError as problem:
        raise SetupError(f"the command line: {problem}") from None


def _clock() -> datetime:
    return datetime.now(UTC).replace(tzinfo=None, microsecond=0)


def _number(text: str) -> int | Decimal:
    """Spreadsheets and some libraries write 2 as 2.0."""
    return int(text.partition(".")[0]) if re.fullmatch(r"-?[0-9]+\.0+", text) else Decimal(text)


def _documents(path: Path, text: str) -> Iterator[tuple[int, object]]:
    def skip(position: int) -> int:
        return gap.end() if (gap := _GAP.match(text, position)) else position

    decoder = json.JSONDecoder(parse_float=_number, parse_constant=str, strict=False)
    position, line, counted = skip(0), 1, 0
    is_array = text.startswith("[", position)
    position = skip(position + is_array)
    while position < len(text):
        if is_array and text[position] == "]" and skip(position + 1) == len(text):
            return
        line, counted = line + text.count("\n", counted, position), position
        try:
            document, position = decoder.raw_decode(text, position)
        except json.JSONDecodeError as problem:
            cause = re.sub(r"( starting)? at$", "", problem.msg[0].lower() + problem.msg[1:])
            raise SetupError(f"{path}:{problem.lineno}: not valid JSON: {cause} at column {problem.colno}") from None
        except (ValueError, RecursionError):
            raise SetupError(f"{path}:{line}: holds a number too long or lists nested too deeply") from None
        yield line, document
        position = skip(position)
        position = skip(position + text.startswith(",", position))
    if is_array:
        raise SetupError(f"{path}:{text.count(chr(10)) + 1}: not valid JSON: the array is never closed")


def _record(document: object, what: str, record_type: type[_Written]) -> _Written:
    """Unknown fields are the author's notes, unless one is so close to a known one that it must be a typing mistake."""
    known = record_type.__struct_fields__
    if not isinstance(document, dict):
        raise ValueError(f"{what} must be a JSON object")
    fields = {name.strip().lower(): value for name, value in document.items()}
    for name in fields.keys() - set(known):
        for meant in known:
            if meant not in fields and (name.startswith(meant) or name == meant[:-1] or sorted(name) == sorted(meant)):
                raise ValueError(f'{what} has a field "{name}"; did you mean "{meant}"?')
    try:
        return checked({name: value for name, value in fields.items() if value is not None}, record_type, _WANTED)
    except ValueError as problem:
        raise ValueError(f"in {what}, {problem}") from None


def script_of(document: object, place: str, now: datetime) -> Script:
    """Raises ValueError, with the cause."""
    request = _record(document, "a request", _WrittenRequest)
    if str(request.format) != str(FORMAT):
        raise ValueError(f"the request is in format {request.format}, and this version reads format {FORMAT}")
    if request.now is not None:
        try:
            now = datetime.fromisoformat(str(request.now).strip())
        except ValueError:
            raise ValueError('"now" must be a time such as "2030-01-31 12:00:00"') from None
        now = now.astimezone(UTC).replace(tzinfo=None) if now.tzinfo else now
    for name in request.context:
        if not re.fullmatch(r"@?\w+", name, re.ASCII):
            raise ValueError(f"{name!r} is not the name of a context parameter")
    if not request.steps:
        raise ValueError('a request needs "steps", a list with at least one statement')
    return Script(
        name=place if request.name is None else str(request.name),
        place=place,
        steps=[_step(step, f"step {number}", now) for number, step in enumerate(request.steps, 1)],
        now=now,
        context={
            name.lstrip("@").upper(): _with_clock(value, now) if isinstance(value, str) else value
            for name, value in request.context.items()
        },
    )


def _step(document: object, what: str, now: datetime) -> Step:
    step = _record(document, what, _WrittenStep)
    expect, insert_id = str(step.expect).strip().lower(), str(step.insert_id)
    if not step.sql.strip():
        raise ValueError(f'{what} needs "sql", the text of a statement')
    if expect not in _VERDICTS:
        raise ValueError(f'"expect" of {what} must be allow, block or either, not {expect!r}')
    if not re.fullmatch(r"[0-9]{1,20}", insert_id):
        raise ValueError(f'"insert_id" of {what} must be a whole number')
    rows = None if step.rows is None else [_row(row, what, now) for row in step.rows]
    # A condition that holds is a view with one row.
    probes = {
        view.strip(): [_named(row, what, now) for row in ([{}] * shown if isinstance(shown, bool) else shown)]
        for view, shown in step.probes.items()
    }
    return Step(_with_clock(step.sql, now), expect, rows, int(insert_id), probes=probes)


def _row(row: list[object] | dict[str, object], what: str, now: datetime) -> Row:
    return _named(row, what, now) if isinstance(row, dict) else [_cell(value, what, now) for value in row]


def _named(row: dict[str, object], what: str, now: datetime) -> NamedRow:
    return {name: _cell(value, what, now) for name, value in row.items()}


def _cell(value: object, what: str, now: datetime) -> Cell:
    if isinstance(value, list | dict):
        raise ValueError(f"a row of {what} holds a list or an object; write a JSON column's value as a string")
    if isinstance(value, str):
        return _with_clock(value, now).encode(errors="replace")
    if isinstance(value, Decimal):
        return (f"{value:f}" if abs(value.adjusted()) < 100 else str(value)).encode()
    return b"%d" % value if isinstance(value, int) else None


def _with_clock(text: str, now: datetime) -> str:
    def moment(found: re.Match[str]) -> str:
        try:
            return str(now + timedelta(seconds=int(found[1]) * _UNITS[found[2]] if found[1] else 0))
        except OverflowError:
            raise ValueError(f"{found[0]} is out of range") from None

    return _CLOCK.sub(moment, text)
