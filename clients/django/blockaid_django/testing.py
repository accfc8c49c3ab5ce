"""Assertions for an application's own tests. They see refusals that the application catches, in any thread."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from django.db import DEFAULT_DB_ALIAS, connections

from blockaid_django.refusals import Refused, statement_refused
from blockaid_django.sessions import ask_proxy, attach_existing
from blockaid_django.suites import expect


def status(using: str = DEFAULT_DB_ALIAS) -> dict[str, int]:
    """The proxy's counters for this thread's connection. Fails if no proxy checks it."""
    rows = ask_proxy(using, "SHOW BLOCKAID STATUS")
    if rows is None:
        raise AssertionError(f"The database {using!r} is not behind Blockaid, or its account is exempt.")
    return {name: int(value) for name, value in rows if str(value).isdigit()}


@contextmanager
def _recorded() -> Iterator[list[Refused]]:
    refusals: list[Refused] = []

    def record(refusal: Refused, **_: object) -> None:
        refusals.append(refusal)

    attach_existing()
    statement_refused.connect(record)
    try:
        with suppress(Refused):
            yield refusals
    finally:
        statement_refused.disconnect(record)
        expect(refusals)


@contextmanager
def assert_refused() -> Iterator[list[Refused]]:
    """The proxy refuses at least one statement of the block. Yields the refusals."""
    usable = [connection for connection in connections.all(initialized_only=True) if not connection.needs_rollback]
    with _recorded() as refusals:
        yield refusals
    for connection in usable:
        connection.needs_rollback = False  # a refused save() marks TestCase's transaction, though nothing has failed
    if not refusals:
        raise AssertionError("Blockaid refused nothing.")


@contextmanager
def assert_allowed(using: str = DEFAULT_DB_ALIAS) -> Iterator[None]:
    """The proxy is there, enforces the policy, and refuses no statement of the block."""
    is_shadowed = "shadow_pending" in status(using)
    with _recorded() as refusals:
        yield
    if refusals:
        raise AssertionError("\n".join(refusal.message for refusal in refusals)) from refusals[0]
    if is_shadowed:  # only now, so that the block's violations are logged
        raise AssertionError(f"The database {using!r} is in shadow mode, which refuses nothing.")
