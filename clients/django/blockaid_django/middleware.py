"""Makes each HTTP request a request of the proxy's, from this middleware until the response is closed."""

from __future__ import annotations

import copy
from collections.abc import Awaitable, Callable
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.conf import settings
from django.contrib.auth.signals import user_logged_in, user_logged_out
from django.core.signals import request_finished, request_started
from django.http import HttpRequest
from django.http.response import HttpResponseBase
from django.utils.module_loading import import_string

from blockaid_django import logins, responses, sessions, work
from blockaid_django.routes import route_of
from blockaid_django.secret_columns import secret_fields


def _context_function() -> Callable[[HttpRequest], work.Parameters]:
    named = getattr(settings, "BLOCKAID_CONTEXT", "blockaid_django.user_context")
    function: Callable[[HttpRequest], work.Parameters] = import_string(named) if isinstance(named, str) else named
    return function


def _identify(current: work.Work, request: HttpRequest) -> None:
    sessions.attach_existing()
    current.parameters = work.checked(_context_function()(request))


def _begin(request: HttpRequest) -> work.Work:
    work.abandon_request()
    current = work.begin({}, is_request=True, route=route_of(request))
    close_files = request.close

    def close() -> None:
        current.is_open = False
        close_files()

    # The handler calls this when it closes the final response: after outer middleware, and after any streaming.
    request.close = close  # type: ignore[method-assign]
    return current


class BlockaidMiddleware:
    sync_capable = True
    async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        for read_setting in (_context_function, secret_fields, responses.stand_in_for_refusals):
            read_setting()  # a wrong one should stop start-up
        logins.cover_views()
        self._get_response = get_response
        self._is_async = iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)

    def __call__(self, request: HttpRequest) -> HttpResponseBase | Awaitable[HttpResponseBase]:
        if self._is_async:
            return self._call_async(request)
        current = _begin(request)
        try:
            _identify(current, request)
            response: HttpResponseBase = self._get_response(request)
        except BaseException:
            current.is_open = False
            raise
        return response

    async def _call_async(self, request: HttpRequest) -> HttpResponseBase:
        current = _begin(request)
        try:
            await sync_to_async(_identify)(current, request)
            response: HttpResponseBase = await self._get_response(request)
        except BaseException:  # such as the cancellation that follows a disconnect
            current.is_open = False
            raise
        return response


def _change_user(request: HttpRequest | None) -> None:
    current = work.current()
    if request is not None and current is not None and current.is_request:
        current.restart()
        _identify(current, request)


def _on_login(request: HttpRequest | None, user: Any, **_: object) -> None:
    if request is not None and hasattr(request, "user"):
        request.user = user  # the `alogin` of Django 6.0.0 leaves the earlier user there
    _change_user(request)


def _on_logout(request: HttpRequest, **_: object) -> None:
    from django.contrib.auth.models import AnonymousUser  # models cannot be imported before the apps are loaded

    # The signal comes before Django forgets the user, so the context is made from the request as it will be.
    visitor = copy.copy(getattr(request, "_request", request))  # REST framework wraps the request
    visitor.user, visitor.session = AnonymousUser(), type(request.session)()
    _change_user(visitor)


def _on_start(**_: object) -> None:
    work.abandon_request()
    sessions.release_finished()


def _on_finish(**_: object) -> None:
    sessions.release_finished()


responses.install()
request_started.connect(_on_start)
# This follows Django's own receiver, so a connection that is not kept costs no statement.
request_finished.connect(_on_finish)
user_logged_out.connect(_on_logout)
user_logged_in.connect(_on_login)
# The application's receivers were connected earlier, and expect to read the new user's rows.
with user_logged_in.lock:
    user_logged_in.receivers.insert(0, user_logged_in.receivers.pop())
