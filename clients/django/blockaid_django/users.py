"""The default context: who is logged in."""

from __future__ import annotations

from typing import Any
from uuid import UUID

from django.contrib.auth import SESSION_KEY, get_user_model
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest

from blockaid_django import work
from blockaid_django.blocks import scoped
from blockaid_django.work import Value


def user_context(request: HttpRequest, name: str = "_MY_UID") -> dict[str, Value | None]:
    """The user's primary key as the parameter `name`, which is unset for a visitor."""
    if not (hasattr(request, "session") and hasattr(request, "user")):
        raise ImproperlyConfigured("Put BlockaidMiddleware after AuthenticationMiddleware, or set BLOCKAID_CONTEXT.")
    if current := work.current():
        current.user_parameter = name.upper()
    claimed = get_user_model()._meta.pk.to_python(request.session.get(SESSION_KEY))
    # Django must read the user's row to learn whether the session still counts, as it does not after a new password.
    with scoped(**{name: as_value(claimed)}):
        return {name: as_value(request.user.pk)}


def as_value(key: Any) -> Value | None:
    return key.hex if isinstance(key, UUID) else key
