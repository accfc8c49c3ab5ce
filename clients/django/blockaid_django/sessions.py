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

from blockaid_django.refusals import Unprotected, is_refusal, raise_if_refusal
from blockaid_django.work import Value, Work, offered, wanted

_SYNTAX_ERROR = 1064
_UNKNOWN = object()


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


def _send(connection: BaseDatabaseWrapper, sql: str, values: Sequence[object] = ()) -> list[tuple[Any, ...]]:
    """On the driver's cursor, so that credentials stay out of Django's query log and query counts do not change."""
    with connection.wrap_database_errors, closing(connection.connection.cursor()) as cursor:
        cursor.execute(sql, values or None)
        return list(cursor.fetchall())


def _run(connection: BaseDatabaseWrapper, sql: str, values: Sequence[object] = ()) -> list[tuple[Any, ...]]:
    try:
        return _send(connection, sql, values)
    except Error as error:
        raise_if_refusal(error, connection.alias, sql)
        raise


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
        raise Unprotected(
            f"No Blockaid proxy checks the database {connection.alias!r}: its HOST and PORT are the server's own, or "
            "its USER is an exempt account. Point it at the proxy with an ordinary account, or leave it out of "
            "BLOCKAID_DATABASES. To develop without a proxy, set BLOCKAID_REQUIRE_PROXY = False."
        ) from None  # the server's error quotes the context, which may hold a credential


def _accepts(connection: BaseDatabaseWrapper, name: str, value: Value) -> bool:
    """Set a parameter that the policy may not declare. It has no value yet."""
    try:
        _send(connection, f"SET @{name} = %s", [value])
    except Error as error:
        if not is_refusal(error):
            raise
        return False
    return True


def _synchronise(connection: BaseDatabaseWrapper, sql: str = "", values: object = None) -> _Session:
    session = _session(connection)
    work, parameters = wanted()
    offers = offered(work, sql, values if isinstance(values, Sequence) else ()) if sql else {}
    trace, held = work.trace, session.parameters
    if session.trace is trace and held == parameters | offers:
        return session
    needs_proxy = bool(work.route) and is_proxy_required()
    previous, session.trace = session.trace, _UNKNOWN  # until the proxy has answered
    parameters = {name: value for name, value in parameters.items() if name not in offers}
    if previous is trace:
        changed = {
            name: parameters.get(name) for name in (*held, *parameters) if held.get(name) != parameters.get(name)
        }
        if replaced := [name for name in changed if name in held and name in parameters]:
            _assign(connection, dict.fromkeys(replaced), needs_proxy)  # the proxy refuses to overwrite a value
        if changed:
            _assign(connection, changed, needs_proxy)
    elif work.route or parameters or previous is not None:
        route = {"ROUTE": work.route} if work.route else {}
        _assign(connection, {"TRACE": None, **route, **parameters}, needs_proxy)
    parameters |= {name: value for name, value in offers.items() if _accepts(connection, name, value)}
    session.trace, session.work, session.parameters = trace, work, parameters
    return session


def _execute(execute: Callable[..., Any], sql: str, params: Any, many: bool, context: dict[str, Any]) -> Any:
    connection = context["connection"]
    if connection.connection is not None and not connection.needs_rollback:  # else Django raises its own error
        _synchronise(connection, sql, params)
    try:
        return execute(sql, params, many, context)
    except Error as error:
        raise_if_refusal(error, connection.alias, sql)
        raise


def is_proxy_required() -> bool:
    return bool(getattr(settings, "BLOCKAID_REQUIRE_PROXY", True))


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
    return ask_connection(connection, sql)


def ask_connection(connection: BaseDatabaseWrapper, sql: str) -> list[tuple[Any, ...]] | None:
    session = _synchronise(connection)
    if session.is_proxied:
        try:
            return _run(connection, sql)
        except Error as error:
            if error.args[:1] != (_SYNTAX_ERROR,):
                raise
            session.is_proxied = False
    return None
