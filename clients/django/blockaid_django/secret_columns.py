"""Leaves the fields in BLOCKAID_SECRET_COLUMNS out of the queries that load models.

Django treats a field that a query left out as deferred: it fetches it when it is read, and saves it only if it was set.
It has no hook for the columns of every query and join, so two of its functions are wrapped here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any

from django.apps import apps
from django.conf import settings
from django.contrib import auth
from django.core.exceptions import FieldDoesNotExist, ImproperlyConfigured
from django.db.models import Field, Model
from django.db.models.sql.compiler import SQLCompiler

_loaded_at_once: ContextVar[tuple[str, ...]] = ContextVar("blockaid_loaded_at_once", default=())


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
        if start_alias is None and (names := _loaded_at_once.get()):
            user = auth.get_user_model()._meta
            secrets -= {field for field in user.concrete_fields if field.name in names}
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


@contextmanager
def loading_secrets(*names: str) -> Iterator[None]:
    """In this block, a query for users selects these fields of theirs, secret or not."""
    token = _loaded_at_once.set(names)
    try:
        yield
    finally:
        _loaded_at_once.reset(token)


def install() -> None:
    SQLCompiler.get_default_columns = _without_secrets(SQLCompiler.get_default_columns)  # type: ignore[method-assign]
    Model.refresh_from_db = _forgetting_secrets(Model.refresh_from_db)  # type: ignore[method-assign]
