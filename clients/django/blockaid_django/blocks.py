"""Blocks of code with a context of their own. Both also decorate synchronous functions."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import _GeneratorContextManager, contextmanager

from blockaid_django import sessions, work


def context(route: str = "", /, **parameters: work.Value | None) -> _GeneratorContextManager[None]:
    """Run a job as a request of its own, with these parameters and no others.

    `route` names it in the proxy's log. By default that is the code which calls this function.
    """
    caller = sys._getframe(1)
    place = f"{caller.f_globals.get('__name__')}.{caller.f_code.co_qualname}".removesuffix(".<module>")
    return _apart(parameters, route or f"job {place}")


@contextmanager
def _apart(parameters: work.Parameters, route: str) -> Iterator[None]:
    sessions.attach_existing()
    job = work.begin(parameters, is_request=False, route=route)
    try:
        yield
    finally:
        job.is_open = False
        sessions.release_finished()


@contextmanager
def scoped(**parameters: work.Value | None) -> Iterator[None]:
    """Add parameters to the current context, or withdraw them with None, until the block ends. The trace is kept."""
    current = work.current()
    with work.within(work.Scope(current, work.checked(parameters))) if current else _apart(parameters, route=""):
        yield
