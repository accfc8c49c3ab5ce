"""The page that a request ends in when nothing catches a refusal."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured, PermissionDenied
from django.core.handlers import exception
from django.http import Http404, HttpRequest

from blockaid_django.refusals import Refused

_STAND_INS = {403: PermissionDenied, 404: Http404}


def stand_in_for_refusals() -> type[Exception]:
    status = getattr(settings, "BLOCKAID_REFUSAL_STATUS", 403)
    if status not in _STAND_INS:
        raise ImproperlyConfigured(f"BLOCKAID_REFUSAL_STATUS must be 403 or 404, not {status!r}.")
    return _STAND_INS[status]


def _knowing_refusals(response_for_exception: Callable[..., Any]) -> Callable[..., Any]:
    """A middleware's `process_exception` would miss the refusals in other middleware.

    Nor is `Refused` itself a `PermissionDenied`, which authentication takes for a plain no and swallows.
    """

    @wraps(response_for_exception)
    def wrapper(request: HttpRequest, error: Exception) -> Any:
        if isinstance(error, Refused):
            refusal, error = error, stand_in_for_refusals()()  # with no message, since the page may show it
            error.__cause__ = refusal
        return response_for_exception(request, error)

    return wrapper


def install() -> None:
    exception.response_for_exception = _knowing_refusals(exception.response_for_exception)
