"""Guards a test suite: it must run behind a proxy in test mode, and a test fails on each refusal that it causes."""

from __future__ import annotations

import warnings
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any

from django.core.handlers.base import BaseHandler
from django.core.signals import request_finished
from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.signals import connection_created
from django.test.client import AsyncClientHandler, ClientHandler

from blockaid_django import sessions, work
from blockaid_django.refusals import Refused, Unprotected, statement_refused

UNGUARDED = "Blockaid does NOT guard these tests, since BLOCKAID_REQUIRE_PROXY is False."
_unexpected: dict[Exception, str] = {}  # each with its description; a live server's threads add to it too


def _record(refusal: Refused, sql: str, **_: object) -> None:
    route = work.wanted()[0].route or "a scoped() block"
    _unexpected[refusal] = f"In {route}: {refusal.message}\n    {sql}"


def expect(refusals: Iterable[Refused]) -> None:
    for refusal in refusals:
        _unexpected.pop(refusal, None)


def fail_on_refusals() -> None:
    """For those since the last call."""
    found = [_unexpected.pop(problem) for problem in list(_unexpected)]
    if found:
        raise AssertionError("\n".join(["Blockaid refused, outside assert_refused():", *dict.fromkeys(found)]))


def _require_test_mode(connection: BaseDatabaseWrapper, **_: object) -> None:
    if not (sessions.is_guarded(connection) and sessions.is_proxy_required()):
        return
    status = dict(sessions.ask_connection(connection, "SHOW BLOCKAID STATUS") or ())
    if "test_mode" in status:
        if "shadow_pending" in status:
            warnings.warn("Blockaid does NOT guard these tests, since their account is shadowed.", stacklevel=1)
        return
    connection.close()  # so that the next use fails too
    found = "a proxy that is not in test mode" if status else "no proxy, or their account is exempt"
    problem = Unprotected(
        f"On {connection.settings_dict['HOST']}:{connection.settings_dict['PORT']} the tests reach {found}. "
        "Point them at `blockaid serve --mode test --databases 'test_*'`."
    )
    _unexpected[problem] = str(problem)
    raise problem


def _beginning_early(get_response: Callable[..., Any]) -> Callable[..., Any]:
    """What an outer middleware reads is checked in production, and would pass here as the test's own.

    `request_started` would not do: an async handler sends it in another task, whose context is then lost.
    """

    @wraps(get_response)
    def wrapper(*arguments: Any) -> Any:
        work.begin({}, is_request=True, route="(before BlockaidMiddleware)")
        return get_response(*arguments)

    return wrapper


def _end_early(**_: object) -> None:
    work.abandon_request()
    sessions.release_finished()


@contextmanager
def _resumed(request: work.Work) -> Iterator[None]:
    token = work.work_variable.set(request)
    try:
        yield
    finally:
        work.work_variable.reset(token)


def _parts(request: work.Work, content: Iterator[bytes]) -> Iterator[bytes]:
    while True:
        with _resumed(request):
            part = next(content, None)
        if part is None:
            return
        yield part


async def _async_parts(request: work.Work, content: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    while True:
        with _resumed(request):
            part = await anext(content, None)
        if part is None:
            return
        yield part


def _set_aside(response: Any) -> Any:
    """A streaming response stays open until it is read, and the test's own statements must not run in its request."""
    request = work.current()
    if response.streaming and request is not None and request.is_request:
        work.work_variable.set(request.outer)
        response.streaming_content = (_async_parts if response.is_async else _parts)(
            request, response.streaming_content
        )
    return response


def _setting_aside(call: Callable[..., Any]) -> Callable[..., Any]:
    return wraps(call)(lambda *arguments: _set_aside(call(*arguments)))


def _setting_aside_async(call: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(call)
    async def wrapper(*arguments: Any) -> Any:
        return _set_aside(await call(*arguments))

    return wrapper


@cache
def guard() -> None:
    statement_refused.connect(_record)
    connection_created.connect(_require_test_mode)
    for name in ("get_response", "get_response_async"):
        setattr(BaseHandler, name, _beginning_early(getattr(BaseHandler, name)))
    request_finished.connect(_end_early)
    ClientHandler.__call__ = _setting_aside(ClientHandler.__call__)  # type: ignore[method-assign]
    AsyncClientHandler.__call__ = _setting_aside_async(AsyncClientHandler.__call__)  # type: ignore[method-assign]


def require_guarded_database() -> None:
    if sessions.is_proxy_required() and not any(map(sessions.is_guarded, connections.all())):
        raise Unprotected(
            "Blockaid cannot guard these tests: they use no MySQL database, or none in BLOCKAID_DATABASES."
        )
