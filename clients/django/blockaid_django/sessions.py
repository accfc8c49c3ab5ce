"""Brings each database session in line with the running code's context, just before a statement needs it.

Nothing is assumed from the order of events: reconnects, pools and interleaved tasks all show up as a difference between
what a session was last told and what is wanted now.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from django.conf import settings
from django.db import Error, connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.signals import connection_created

from blockaid_django.refusals import Unprotected, raise_if_refusal, typed_refusals
from blockaid_django.work import Value, Work, wanted

_SYNTAX_ERROR = 1064
_UNKNOWN = object()
# Where a proxy has answered. A new connection with no context has nothing to say, so for it this stands in for asking.
_proxied_destinations: set[tuple[object, ...]] = set()


@dataclass
class _Session:
    """What the proxy holds. It is kept on the driver's connection, which a pool may pass between threads."""

    thread_id: int
    trace: object  # None while the session has neither context nor trace
    work: Work | None = None
    parameters: Mapping[str, Value] = field(default_factory=dict)
    is_proxied: bool = True


def _session(connection: BaseDatabaseWrapper) -> _Session:
    driver = connection.connection
    session: _Session | None = getattr(driver, "_blockaid_session", None)
    thread_id = driver.thread_id()  # changes if the driver reconnects by itself
    if session is None or session.thread_id != thread_id:
        # Any other backend may be a pool, handing out a used session in a new wrapper.
        is_new = session is None and connection.settings_dict["ENGINE"] == "django.db.backends.mysql"
        session = driver._blockaid_session = _Session(thread_id, None if is_new else _UNKNOWN)
    return session


def _run(connection: BaseDatabaseWrapper, sql: str, values: Sequence[object] = ()) -> list[tuple[Any, ...]]:
    """On the driver's cursor, so that credentials stay out of Django's query log and query counts do not change."""
    with typed_refusals(connection.alias), connection.wrap_database_errors:  # noqa: SIM117
        with closing(connection.connection.cursor()) as cursor:
            cursor.execute(sql, values or None)
            return list(cursor.fetchall())


def _destination(connection: BaseDatabaseWrapper) -> tuple[object, ...]:
    return (connection.alias, *(connection.settings_dict[name] for name in ("HOST", "PORT", "USER")))


def _assign(
    connection: BaseDatabaseWrapper, assignments: Mapping[str, Value | None], needs_proxy: bool = False
) -> None:
    values = [
        connection.ops.adapt_datetimefield_value(value) if isinstance(value, datetime) else value
        for value in assignments.values()
    ]
    targets = ", ".join(f"@{name} = %s" for name in assignments)
    if not needs_proxy:
        _run(connection, f"SET {targets}", values)
        return
    try:
        _run(connection, f"SET BLOCKAID {targets}", values)  # only the proxy knows this spelling
    except Error as error:
        if error.args[:1] != (_SYNTAX_ERROR,):
            raise
        _proxied_destinations.discard(_destination(connection))
        raise Unprotected(
            f"No Blockaid proxy checks the database {connection.alias!r}: its HOST and PORT are the server's own, or "
            "its USER is an exempt account. Point it at the proxy with an ordinary account, or leave it out of "
            "BLOCKAID_DATABASES. To develop without a proxy, set BLOCKAID_REQUIRE_PROXY = False."
        ) from None  # the server's error quotes the context, which may hold a credential
    _proxied_destinations.add(_destination(connection))


def _synchronise(connection: BaseDatabaseWrapper) -> _Session:
    session = _session(connection)
    work, parameters = wanted()
    trace, held = work.trace, session.parameters
    if session.trace is trace and held == parameters:
        return session
    needs_proxy = work.needs_proxy and getattr(settings, "BLOCKAID_REQUIRE_PROXY", True)
    previous, session.trace = session.trace, _UNKNOWN  # until the proxy has answered
    if previous is trace:
        changed = {
            name: parameters.get(name) for name in (*held, *parameters) if held.get(name) != parameters.get(name)
        }
        if replaced := [name for name in changed if name in held and name in parameters]:
            _assign(connection, dict.fromkeys(replaced), needs_proxy)  # the proxy refuses to overwrite a value
        _assign(connection, changed, needs_proxy)
    elif parameters or previous is not None or (needs_proxy and _destination(connection) not in _proxied_destinations):
        _assign(connection, {"TRACE": None, **parameters}, needs_proxy)
    session.trace, session.work, session.parameters = trace, work, parameters
    return session


def _execute(execute: Callable[..., Any], sql: str, params: Any, many: bool, context: dict[str, Any]) -> Any:
    connection = context["connection"]
    if connection.connection is not None and not connection.needs_rollback:  # else Django raises its own error
        _synchronise(connection)
    try:
        return execute(sql, params, many, context)
    except Error as error:
        raise_if_refusal(error, connection.alias)
        raise


def is_guarded(connection: BaseDatabaseWrapper) -> bool:
    aliases = getattr(settings, "BLOCKAID_DATABASES", None)
    return connection.vendor == "mysql" and (aliases is None or connection.alias in aliases)


def _attach(connection: BaseDatabaseWrapper) -> None:
    if _execute not in connection.execute_wrappers:
        connection.execute_wrappers.insert(0, _execute)  # an execute_wrapper() block that is open pops the last


def _on_connect(connection: BaseDatabaseWrapper, **_: object) -> None:
    if is_guarded(connection):
        _attach(connection)
        _synchronise(connection)


connection_created.connect(_on_connect)


def attach_existing() -> None:
    """Cover this thread's connections that were opened before this module was imported."""
    for connection in filter(is_guarded, connections.all(initialized_only=True)):
        _attach(connection)


def release_finished() -> None:
    """Clear this thread's sessions whose work is over, for the sake of code that uses the driver directly."""
    for connection in connections.all(initialized_only=True):
        session: _Session | None = getattr(connection.connection, "_blockaid_session", None)
        if session is None or session.work is None or session.work.is_open:
            continue
        session.trace, session.work, session.parameters = _UNKNOWN, None, {}
        try:
            _assign(connection, {"TRACE": None})
            session.trace = None
        except Error:
            with suppress(Error):
                connection.close()


def ask_proxy(alias: str, sql: str) -> list[tuple[Any, ...]] | None:
    """The rows of one of the proxy's own statements, or None if the connection is not checked by a proxy."""
    connection = connections[alias]
    if not is_guarded(connection):
        return None
    connection.close_if_health_check_failed()
    connection.ensure_connection()
    _attach(connection)
    session = _synchronise(connection)
    if session.is_proxied:
        try:
            return _run(connection, sql)
        except Error as error:
            if error.args[:1] != (_SYNTAX_ERROR,):
                raise
            session.is_proxied = False
    return None
