"""Blocks of code with a context of their own. Both also decorate synchronous functions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from blockaid_django import sessions, work


@contextmanager
def context(**parameters: work.Value | None) -> Iterator[None]:
    """Run a job as a request of its own, with these parameters and no others."""
    with _apart(parameters, needs_proxy=True):
        yield


@contextmanager
def _apart(parameters: work.Parameters, *, needs_proxy: bool) -> Iterator[None]:
    sessions.attach_existing()
    job = work.begin(parameters, is_request=False, needs_proxy=needs_proxy)
    try:
        yield
    finally:
        job.is_open = False
        sessions.release_finished()


@contextmanager
def scoped(**parameters: work.Value | None) -> Iterator[None]:
    """Add parameters to the current context, or withdraw them with None, until the block ends. The trace is kept."""
    current = work.current()
    if current is None:
        with _apart(parameters, needs_proxy=False):
            yield
        return
    scope = work.Scope(current, work.checked(parameters))
    work.scopes_variable.set((*(outer for outer in work.scopes_variable.get() if outer.is_open), scope))
    try:
        yield
    finally:
        scope.is_open = False
