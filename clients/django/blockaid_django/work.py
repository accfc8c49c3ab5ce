"""What the running code should have as its context. This follows the code across awaits; no I/O happens here."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import datetime

Value = int | str | bytes | datetime
Parameters = Mapping[str, Value | None]
Offer = Callable[[str, Sequence[object]], Parameters]  # from a statement and its values

_MAX_ROUTE = 200
_NAME = re.compile(r"_\w+", re.ASCII)


def checked(parameters: Parameters) -> dict[str, Value | None]:
    """Names go into SQL unquoted, and the proxy reads them in any case."""
    for name, value in parameters.items():
        if not _NAME.fullmatch(name):
            raise ValueError(f"{name!r} is not a context parameter's name, such as _MY_UID")
        if not isinstance(value, Value | None):
            raise TypeError(f"{name} must be an int, str, bytes, datetime or None, not {type(value).__name__}")
    return {name.upper(): value for name, value in parameters.items()}


@dataclass(eq=False)
class Work:
    """A request or a job. Tasks inherit it and may outlive it, so it is closed as well as unset."""

    parameters: Parameters
    is_request: bool
    outer: Work | None
    route: str = ""  # empty for code outside any request or job, which an exempt account may run
    user_parameter: str = "_MY_UID"
    trace: object = field(default_factory=object)  # statements share a trace on the proxy only if they share this
    is_open: bool = True

    def restart(self) -> None:
        self.parameters, self.trace = {}, object()


@dataclass(eq=False)
class Scope:
    work: Work
    parameters: Parameters
    offer: Offer | None = None
    is_open: bool = True


work_variable: ContextVar[Work | None] = ContextVar("blockaid_work", default=None)
scopes_variable: ContextVar[tuple[Scope, ...]] = ContextVar("blockaid_scopes", default=())
_OUTSIDE = Work({}, is_request=False, outer=None)


def current() -> Work | None:
    work = work_variable.get()
    while work is not None and not work.is_open:
        work = work.outer
    return work


def abandon_request() -> None:
    """Close a request that this thread still holds because its response was never closed."""
    while (work := current()) is not None and work.is_request:
        work.is_open = False


def begin(parameters: Parameters, *, is_request: bool, route: str) -> Work:
    work = Work(checked(parameters), is_request, current(), route[:_MAX_ROUTE])
    work_variable.set(work)
    return work


@contextmanager
def within(scope: Scope) -> Iterator[None]:
    scopes_variable.set((*(outer for outer in scopes_variable.get() if outer.is_open), scope))
    try:
        yield
    finally:
        scope.is_open = False


def offering(offer: Offer) -> AbstractContextManager[None]:
    """Add parameters that the application has not asked for, so its policy need not declare them."""
    work = current()
    return within(Scope(work, {}, offer)) if work else nullcontext()


def _scopes(work: Work) -> list[Scope]:
    return [scope for scope in scopes_variable.get() if scope.is_open and scope.work is work]


def wanted() -> tuple[Work, dict[str, Value]]:
    """The work under way, and the parameters that are set for it here."""
    work = current() or _OUTSIDE
    parameters = dict(work.parameters)
    for scope in _scopes(work):
        parameters.update(scope.parameters)
    return work, {name: value for name, value in parameters.items() if value is not None}


def offered(work: Work, sql: str, values: Sequence[object]) -> dict[str, Value]:
    offers = (scope.offer(sql, values) for scope in _scopes(work) if scope.offer)
    return {name: value for offer in offers for name, value in offer.items() if value is not None}
