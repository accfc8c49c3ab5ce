"""Lets Django's own code reach an account before, or apart from, the user who is logged in.

- While it looks up the name or address typed into a form, the context has `_LOGIN`, and `_LOGIN_PATTERN` for a LIKE.
- While it loads the user of a reset link, or stores a password that the link or the old password vouches for, that
  user is `_MY_UID`.
- While the admin loads one user, that user is `_MANAGED_UID`.

Django has no hooks for these moments, so its functions are wrapped.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, wraps
from inspect import iscoroutinefunction
from typing import Any

from django.apps import apps
from django.contrib import auth
from django.core.exceptions import ValidationError
from django.db import connection
from django.utils.http import urlsafe_base64_decode

from blockaid_django import work
from blockaid_django.secret_columns import loading_secrets, secret_fields
from blockaid_django.users import as_value

_Block = Callable[..., AbstractContextManager[object]]


def _within(block: _Block, function: Callable[..., Any]) -> Callable[..., Any]:
    """Each call runs inside the block, which is given the same arguments."""

    @wraps(function)
    def called(*arguments: Any, **named: Any) -> Any:
        with block(*arguments, **named):
            return function(*arguments, **named)

    @wraps(function)
    async def awaited(*arguments: Any, **named: Any) -> Any:
        with block(*arguments, **named):
            return await function(*arguments, **named)

    return awaited if iscoroutinefunction(function) else called


def _wrap(owner: object, name: str, block: _Block) -> None:
    setattr(owner, name, _within(block, getattr(owner, name)))


def _presenting(names: Sequence[object]) -> AbstractContextManager[None]:
    """A backend may change the letter case of a name, so the statement's own spelling of it is sent."""
    typed = {_plain(name) for name in names if isinstance(name, str)} - {""}
    patterns = set(map(connection.ops.prep_for_like_query, typed))
    found: dict[str, work.Value] = {}

    def offer(sql: str, values: Sequence[object]) -> work.Parameters:
        if not {"_LOGIN", "_LOGIN_PATTERN"}.isdisjoint(work.wanted()[1]):
            return {}  # the application has a scope of its own
        for text in (value for value in values if isinstance(value, str)):
            if _plain(text) in typed:
                found["_LOGIN"] = text
            if _plain(text) in patterns and " LIKE " in sql:
                found["_LOGIN_PATTERN"] = text
        return found

    return work.offering(offer)


def _plain(name: str) -> str:
    return name.strip().casefold()


def _acting_as(key: object) -> AbstractContextManager[None]:
    current = work.current()
    return work.offering(lambda *_: {current.user_parameter: as_value(key)}) if current else nullcontext()


def _loading_session_fields(*_: object, **__: object) -> AbstractContextManager[None]:
    """Django reads these of each user whom it logs in or finds in a session, and async code cannot fetch them late."""
    return loading_secrets("password", "is_active")


def _loading_reset_fields() -> AbstractContextManager[None]:
    """A reset token is made from some of the secrets, and the mail may show others."""
    return loading_secrets(*(field.name for field in secret_fields()))


@contextmanager
def _authenticating(*_: object, **credentials: object) -> Iterator[None]:
    model: Any = auth.get_user_model()
    names = ("username", "email", "remote_user", model.USERNAME_FIELD, model.get_email_field_name())
    with _presenting([credentials.get(name) for name in names]), _loading_session_fields():
        yield


def _checking_password(user: Any, *_: object, **__: object) -> AbstractContextManager[None]:
    """If the password is right and its hash outdated, Django stores a new hash."""
    user.password  # noqa: B018 (a deferred hash must be fetched with the caller's own rights)
    return _acting_as(user.pk) if isinstance(user, auth.get_user_model()) else nullcontext()


@contextmanager
def _finding_recipients(form: Any, email: object) -> Iterator[None]:
    with _presenting([email]), _loading_reset_fields():
        yield


def _mailing_links(view: object, form: Any) -> AbstractContextManager[None]:
    """For a form that finds its users in a way of its own."""
    return _finding_recipients(form, form.cleaned_data.get("email"))


def _parsed_key(text: object) -> object:
    try:
        return auth.get_user_model()._meta.pk.to_python(text)
    except ValidationError:
        return None  # Django then sends no query


@contextmanager
def _checking_link(view: object, uidb64: str) -> Iterator[None]:
    try:
        key = _parsed_key(urlsafe_base64_decode(uidb64).decode())
    except ValueError:
        key = None
    with _acting_as(key), _loading_reset_fields():
        yield


def _following_link(view: Any, *_: object, **__: object) -> AbstractContextManager[None]:
    return _acting_as(view.user.pk) if view.validlink else nullcontext()


@contextmanager
def _managing(admin: Any, request: object, object_id: object, *_: object, **__: object) -> Iterator[None]:
    """A user's form shows a summary of the hash."""
    if not issubclass(admin.model, auth.get_user_model()):
        yield
        return
    with work.offering(lambda *_: {"_MANAGED_UID": as_value(_parsed_key(object_id))}), loading_secrets("password"):
        yield


def _covering_backends(load_backend: Callable[[str], Any]) -> Callable[[str], Any]:
    @wraps(load_backend)
    def wrapper(path: str) -> Any:
        backend = load_backend(path)  # a new instance
        for name, block in (("authenticate", _authenticating), ("get_user", _loading_session_fields)):
            for method in filter(lambda method: hasattr(backend, method), (name, f"a{name}")):
                _wrap(backend, method, block)
        cover_views()
        return backend

    return wrapper


def cover_backends() -> None:
    auth.load_backend = _covering_backends(auth.load_backend)  # type: ignore[assignment]


@cache
def cover_views() -> None:
    """These modules can be imported only once the applications are loaded."""
    if not apps.is_installed("django.contrib.auth"):
        return
    from django.contrib.auth import base_user, forms, views

    _wrap(base_user.AbstractBaseUser, "check_password", _checking_password)
    _wrap(base_user.AbstractBaseUser, "acheck_password", _checking_password)
    _wrap(forms.PasswordResetForm, "get_users", _finding_recipients)
    _wrap(views.PasswordResetView, "form_valid", _mailing_links)
    _wrap(views.PasswordResetConfirmView, "get_user", _checking_link)
    _wrap(views.PasswordResetConfirmView, "post", _following_link)
    if apps.is_installed("django.contrib.admin"):
        from django.contrib.admin import ModelAdmin

        _wrap(ModelAdmin, "get_object", _managing)
