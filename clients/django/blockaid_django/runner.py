"""For `manage.py test`: TEST_RUNNER = "blockaid_django.runner.BlockaidRunner"."""

from __future__ import annotations

import logging
from typing import Any
from unittest import TestCase, TestSuite

from django.core.management import CommandError
from django.test.runner import DiscoverRunner, ParallelTestSuite
from django.test.utils import iter_test_cases  # type: ignore[attr-defined]

from blockaid_django import sessions, suites
from blockaid_django.refusals import Unprotected


def _guard_worker(*_: object) -> None:
    suites.guard()


def _after_test(test_class: type[TestCase]) -> None:
    # For refusals that follow the last test. It is added here, since a spawned worker imports the class afresh.
    test_class.addClassCleanup(suites.fail_on_refusals)
    suites.fail_on_refusals()


class _GuardedWorkers(ParallelTestSuite):
    process_setup = _guard_worker  # a worker that is spawned, and not forked, inherits nothing


class BlockaidRunner(DiscoverRunner):
    """To keep another runner, subclass both, with this one first."""

    parallel_test_suite = _GuardedWorkers

    def run_tests(self, *arguments: Any, **named: Any) -> int:
        suites.guard()
        try:
            suites.require_guarded_database()
            failures = super().run_tests(*arguments, **named)
        except Unprotected as problem:
            raise CommandError(problem) from None
        if not sessions.is_proxy_required():
            self.log(suites.UNGUARDED, logging.WARNING)
        return failures

    def run_suite(self, suite: TestSuite, **named: Any) -> Any:
        for test in iter_test_cases(getattr(suite, "subsuites", suite)):
            test.addCleanup(_after_test, type(test))  # the first to be added runs last
        return super().run_suite(suite, **named)
