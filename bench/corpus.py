"""A folder of suites, each with a schema, data, a policy and recorded requests, and the replay of those requests."""

from __future__ import annotations

import datetime
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import msgspec
from pymysql.converters import escape_item

from bench.drivers import Refused, TextClient
from bench.run import BenchError, Skipped

_APART = ("calendar", "redmine")  # a suite of edge cases, and one that has a section of its own
_PROXY_ONLY = re.compile(r"\s*CHECK\s+CACHE\s+READ\b", re.IGNORECASE)


@dataclass(frozen=True)
class Request:
    name: str
    context: dict[str, object]
    steps: list[tuple[str, str]]  # each statement, and "allow", "block" or "either"

    @property
    def is_compliant(self) -> bool:
        return all(label == "allow" for _, label in self.steps)

    @property
    def is_second_user(self) -> bool:
        return self.name.endswith("-other")

    @property
    def reaches_database(self) -> bool:
        return not all(_PROXY_ONLY.match(sql) for sql, _ in self.steps)

    @property
    def begin(self) -> str:
        pairs = (f", @{name} = {escape_item(value, 'utf8mb4')}" for name, value in self.context.items())
        return "SET @TRACE = NULL" + "".join(pairs)

    def statements(self) -> list[tuple[str, str]]:
        """With the current time in place of `{now}` and `{now-5s}`."""
        now = datetime.datetime.now(datetime.UTC)

        def stamp(mark: re.Match[str]) -> str:
            return (now - datetime.timedelta(seconds=int(mark[1] or 0))).strftime("%Y-%m-%d %H:%M:%S.%f")

        return [(re.sub(r"\{now(?:-(\d+)s)?\}", stamp, sql), label) for sql, label in self.steps]


@dataclass(frozen=True)
class Suite:
    folder: Path
    requests: list[Request]

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def policy(self) -> Path:
        return self.folder / "policy"

    @property
    def first_user(self) -> list[Request]:
        return [request for request in self.requests if request.is_compliant and not request.is_second_user]


class _WrittenStep(msgspec.Struct):
    sql: str
    expect: str


class _WrittenRequest(msgspec.Struct):
    name: str
    steps: list[_WrittenStep]
    context: dict[str, object] = {}


def _read_requests(path: Path) -> Iterator[Request]:
    for number, line in enumerate(path.read_text(encoding="utf-8-sig").split("\n"), 1):
        if not line.strip():
            continue
        try:
            written = msgspec.json.decode(line, type=_WrittenRequest)
        except msgspec.DecodeError as problem:
            raise BenchError(f"{path}:{number}: not a request: {problem}") from None
        request = Request(written.name, written.context, [(step.sql, step.expect) for step in written.steps])
        if not all(re.fullmatch(r"\w+", name) for name in request.context):
            raise BenchError(f"{path}:{number}: a context parameter's name must be one word")
        yield request


def suites(corpus: Path) -> list[Suite]:
    files = [path for path in sorted(corpus.glob("*/requests.jsonl")) if path.parent.name not in _APART]
    if not files:
        raise Skipped(f"{corpus} holds no suites; name a corpus with --corpus")
    return [Suite(path.parent.resolve(), list(_read_requests(path))) for path in files]


def redmine_suite(corpus: Path) -> Suite:
    path = corpus / "redmine/requests.jsonl"
    if not path.is_file():
        raise Skipped(f"there is no {path}; name a corpus with --corpus")
    return Suite(path.parent.resolve(), list(_read_requests(path)))


@dataclass(frozen=True)
class Step:
    seconds: float
    label: str
    rows: int | None  # None if it was refused


def replay(client: TextClient, request: Request, is_direct: bool = False) -> Iterator[Step]:
    """Whatever the caller does between steps is not timed. A leak is an error."""
    client.query(request.begin)
    for sql, label in request.statements():
        if is_direct and _PROXY_ONLY.match(sql):
            yield Step(0.0, label, 0)
            continue
        started = time.perf_counter()
        try:
            rows: int | None = len(client.query(sql))
        except Refused:
            rows = None
        seconds = time.perf_counter() - started
        if label == "block" and rows is not None:
            raise BenchError(f"{request.name}: a step to block was allowed: {sql[:200]}")
        yield Step(seconds, label, rows)
