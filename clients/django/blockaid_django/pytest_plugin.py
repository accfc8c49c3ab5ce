"""For pytest-django: addopts = -p blockaid_django.pytest_plugin"""

from __future__ import annotations

from collections.abc import Generator

import pytest
from django.conf import settings

from blockaid_django import sessions, suites
from blockaid_django.refusals import Unprotected


def pytest_sessionstart() -> None:
    if not settings.configured:
        raise pytest.UsageError("blockaid_django.pytest_plugin needs pytest-django, and DJANGO_SETTINGS_MODULE.")
    suites.guard()
    try:
        suites.require_guarded_database()
    except Unprotected as problem:
        raise pytest.UsageError(problem) from None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call() -> Generator[None, object, object]:
    """Also if the test has failed by itself, since a refusal is then the likely cause."""
    try:
        return (yield)
    finally:
        suites.fail_on_refusals()


pytest_runtest_setup = pytest_runtest_teardown = pytest_runtest_call


def pytest_terminal_summary(terminalreporter: pytest.TerminalReporter) -> None:
    if not sessions.is_proxy_required():
        terminalreporter.write_line(suites.UNGUARDED, yellow=True)
