"""Leaves the fields in BLOCKAID_SECRET_COLUMNS out of the queries that load models.

Django treats a field that a query left out as deferred: it fetches it when it is read, and saves it only if it was set.
It has no hook for the columns of every query and join, so three of its functions are wrapped here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from inspect import iscoroutinefunction
from typing import Any

from django.apps import apps
from django.conf import settings
from django.contrib import auth
from django.core.exceptions import FieldDoesNotExist, ImproperlyConfigured
from django.db.models import Field, Model
from django.db.models.sql.compiler import SQLCompiler

# Django reads these of each user whom it logs in or finds in a session, and in async code it cannot fetch them late.
_READ_AT_LOGIN = ("password", "is_active")
_is_logging_in: ContextVar[bool] = ContextVar("blockaid_logging_in", default=False)


def secret_fields() -> frozenset[Field[Any, Any]]:
    labels = getattr(settings, "BLOCKAID_SECRET_COLUMNS", ())
    if isinstance(labels, str):
        raise ImproperlyConfigured(f"BLOCKAID_SECRET_COLUMNS must be a list: [{labels!r}]")
    return _fields(tuple(labels))


@cache
def _fields(labels: tuple[str, ...]) -> frozenset[Field[Any, Any]]:
    return frozenset(map(_field, labels))


def _field(label: str) -> Field[Any, Any]:
    model, _, name = label.rpartition(".")
    try:
        field = apps.get_model(model)._meta.get_field(name)
    except (LookupError, ValueError, FieldDoesNotExist):
        raise ImproperlyConfigured(
            f"BLOCKAID_SECRET_COLUMNS: {label!r} names no field. Write app.Model.field, as in 'auth.User.password'."
        ) from None
    if not isinstance(field, Field) or field.is_relation or field in field.model._meta.pk_fields:
        raise ImproperlyConfigured(f"BLOCKAID_SECRET_COLUMNS: {label!r} is a key or a relation, which Django needs.")
    return field


def _without_secrets(get_default_columns: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    """The compiler calls this once for the query's model, and once for each model of `select_related`."""

    @wraps(get_default_columns)
    def wrapper(self: SQLCompiler, select_mask: Any, start_alias: str | None = None, *rest: Any, **more: Any) -> Any:
        columns = get_default_columns(self, select_mask, start_alias, *rest, **more)
        secrets = secret_fields()
        is_named_by_only = select_mask and not self.query.deferred_loading[1]  # as when Django fetches a deferred field
        if not secrets or is_named_by_only:
            return columns
        if start_alias is None and _is_logging_in.get():
            user = auth.get_user_model()._meta
            secrets -= {field for field in user.concrete_fields if field.name in _READ_AT_LOGIN}
        return [column for column in columns if column.target not in secrets]

    return wrapper


def _forgetting_secrets(refresh_from_db: Callable[..., None]) -> Callable[..., None]:
    """A refresh leaves secrets out too, so one that was fetched before would stay as it was."""

    @wraps(refresh_from_db)
    def wrapper(
        self: Model, using: str | None = None, fields: Iterable[str] | None = None, *rest: Any, **more: Any
    ) -> None:
        if fields is None:
            for field in secret_fields().intersection(self._meta.concrete_fields):
                self.__dict__.pop(field.attname, None)
        refresh_from_db(self, using, fields, *rest, **more)

    return wrapper


def _marking_logins(load_backend: Callable[[str], Any]) -> Callable[[str], Any]:
    @wraps(load_backend)
    def wrapper(path: str) -> Any:
        backend = load_backend(path)  # a new instance
        if secret_fields():
            for name in ("authenticate", "aauthenticate", "get_user", "aget_user"):
                if method := getattr(backend, name, None):
                    setattr(backend, name, _as_login(method))
        return backend

    return wrapper


def _as_login(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    async def awaited(*arguments: Any, **named: Any) -> Any:
        with _logging_in():
            return await method(*arguments, **named)

    return awaited if iscoroutinefunction(method) else _logging_in()(method)


@contextmanager
def _logging_in() -> Iterator[None]:
    token = _is_logging_in.set(True)
    try:
        yield
    finally:
        _is_logging_in.reset(token)


def install() -> None:
    SQLCompiler.get_default_columns = _without_secrets(SQLCompiler.get_default_columns)  # type: ignore[method-assign]
    Model.refresh_from_db = _forgetting_secrets(Model.refresh_from_db)  # type: ignore[method-assign]
    auth.load_backend = _marking_logins(auth.load_backend)  # type: ignore[assignment]
