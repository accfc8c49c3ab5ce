"""One web request: its context and its trace."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime

from blockaid.cache.core.matcher import Window, context_key
from blockaid.config.settings.model import ClockSettings
from blockaid.query.errors import Code, Unsupported
from blockaid.query.logic.formula import NOW
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.readings import Reading, literal_reader, unhex
from blockaid.query.logic.values import UNKNOWN, Value, codec_of, decode_text
from blockaid.query.plan.probes import Given
from blockaid.query.text.controls import Assignment
from blockaid.query.text.lexer import Kind, Literal, Mode, unquote
from blockaid.query.trace.trace import Trace

_INTEGER = re.compile(rb"-?[0-9]{1,20}")
_UTF8 = Mode()
_ROUTE_LENGTH = 200


def clock_of(settings: ClockSettings, nanoseconds: Callable[[], int] = time.time_ns) -> Callable[[], Window]:
    """The time as the application writes it in queries, with the span in which a literal counts as now."""
    behind, ahead, zone = round(settings.behind * 1e6), round(settings.ahead * 1e6), settings.tzinfo

    def clock() -> Window:
        now = nanoseconds() // 1000
        if zone is not UTC and (offset := datetime.fromtimestamp(now / 1e6, zone).utcoffset()):
            now += round(offset.total_seconds() * 1e6)
        return now - behind, now, now + ahead

    return clock


def literal_text(kind: str, literal: Literal, mode: Mode) -> bytes:
    """The bytes that a literal stands for."""
    assert isinstance(literal, bytes)
    if kind == Kind.HEX:
        if (data := unhex(literal)) is None:
            raise Unsupported("a malformed hexadecimal literal")
        return data
    return unquote(literal, mode.backslash_escapes) if kind in (Kind.STRING, Kind.BINARY) else literal


class Request:
    __slots__ = ("clock", "context", "false_conditions", "given", "id", "route", "trace")

    def __init__(self, clock: Callable[[], Window], max_trace_bytes: int) -> None:
        self.id = ""  # made when first asked for
        self.route = ""  # for the log alone
        self.clock = clock
        self.given: dict[str, Given] = {}
        self.context: dict[str, Value] = {}  # each parameter as the views read it; an absent one is NULL
        self.trace = Trace(max_trace_bytes)
        self.false_conditions: dict[bytes, int] = {}  # the probes of no row that came back empty, and in which epoch

    def assign(
        self, assignments: Sequence[Assignment], literals: Sequence[Literal], mode: Mode, policy: Policy, strict: bool
    ) -> None:
        """All or nothing. Raises `Unsupported`; but unless `strict`, an undeclared parameter is kept first."""
        given, undeclared = dict(self.given), None
        for assignment in assignments:
            name, declared = assignment.name, policy.parameters.get(assignment.name)
            if name == "ROUTE":
                text = literal_text(assignment.kind, literals[assignment.slot], mode) if assignment.slot >= 0 else b""
                self.route = text[: 4 * _ROUTE_LENGTH].decode(codec_of(mode.charset), "replace")[:_ROUTE_LENGTH]
                continue
            if name == NOW or (declared and declared.is_lookup):
                raise Unsupported(f"setting @{name}, which Blockaid fills in itself")
            if declared is None:
                problem = Unsupported(
                    f"setting @{name}, which const-decls.txt does not declare", Code.UNDECLARED_PARAMETER
                )
                if strict or not name.startswith("_"):
                    raise problem
                undeclared = undeclared if assignment.kind == Kind.NULL else problem
            if assignment.kind == Kind.NULL:
                given.pop(name, None)
                continue
            value = _typed(assignment, literals, mode, declared.type if declared else "")
            if given.setdefault(name, value) != value:
                raise Unsupported(f"changing @{name} within a request; end the request with SET @TRACE = NULL first")
        if not given.items() >= self.given.items():
            self.trace.forget_probes()  # their facts hold for the values that they were asked with
        self.given = given
        self.false_conditions.clear()
        self.read_context(policy)
        if undeclared is not None:
            raise undeclared

    def read_context(self, policy: Policy) -> None:
        self.context = {}
        for param in policy.params:
            if (given := self.given.get(param.name)) is not None:
                read = literal_reader(given[0], Reading(param.domain), _UTF8)
                value = read(given[1]) if read else UNKNOWN
                if value is not UNKNOWN:  # else it stays NULL, and grants nothing
                    self.context[context_key(param)] = value


def _typed(assignment: Assignment, literals: Sequence[Literal], mode: Mode, wanted: str) -> Given:
    kind = assignment.kind
    text = assignment.text + (literal_text(kind, literals[assignment.slot], mode) if assignment.slot >= 0 else b"")
    is_string = kind in (Kind.STRING, Kind.BOUND_STRING)
    if (wanted == "int" and is_string) or (wanted in ("int", "") and kind == Kind.INTEGER):
        if _INTEGER.fullmatch(text):
            return Kind.INTEGER, b"%d" % int(text)
    elif is_string or (kind == Kind.BOUND_TIME and wanted == "timestamp"):
        if (decoded := decode_text(text, mode.charset)) is not None:
            return Kind.BOUND_STRING, decoded.encode()
    elif wanted in ("string", "") and kind in (Kind.HEX, Kind.BINARY, Kind.BOUND_BINARY):
        return Kind.BOUND_BINARY, text
    raise Unsupported(
        f"setting @{assignment.name} to something other than {'an integer' if wanted == 'int' else 'a string'}"
    )
