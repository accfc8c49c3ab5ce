"""A runner for Django's tests that sends DDL and clean-up to the exempt account, and records how each test ends."""

import json
import re
import unittest
from collections import defaultdict
from pathlib import Path

import pymysql
from django.conf import settings
from django.db import DatabaseError, connections
from django.db.backends.mysql.base import DatabaseWrapper
from django.test.runner import DiscoverRunner

from harness.servers import connect

_is_for_exempt_account = re.compile(r"\s*(CREATE|ALTER|DROP|RENAME|TRUNCATE)\b", re.IGNORECASE).match


class Runner(DiscoverRunner):
    def __init__(self, **options):
        super().__init__(**options)
        self.endings, self.refusals, self.statements = {}, defaultdict(list), 0
        self.invalid = []  # the statements that the server itself rejects
        run = settings.RUN
        self._exempt = connect("127.0.0.1", run["port"], run["database"], user=run["exempt"]).cursor()
        self._exempt.execute("SET lock_wait_timeout = 5")

    def setup_databases(self, **options):
        """As a deployment migrates: on the exempt account."""
        default = connections["default"]
        default.close()
        default.settings_dict["USER"] = settings.RUN["exempt"]
        made = super().setup_databases(**options)
        default.close()
        default.settings_dict["USER"] = "root"
        default.ops.execute_sql_flush = lambda statements: [*map(self._exempt.execute, statements)]
        # Proofs assume the foreign keys, so the proxy lets nobody switch them off. Fixtures load with them on.
        default.disable_constraint_checking = lambda: False
        start = DatabaseWrapper.__init__

        def start_wrapped(connection, *arguments):  # each thread has a connection of its own
            start(connection, *arguments)
            connection.execute_wrappers.append(self._execute)

        DatabaseWrapper.__init__ = start_wrapped
        default.execute_wrappers.append(self._execute)
        return made

    def _execute(self, execute, sql, parameters, many, context):
        if context["connection"].alias == "other":
            return execute(sql, parameters, many, context)
        if _is_for_exempt_account(sql):
            with context["connection"].wrap_database_errors:
                return self._exempt.execute(sql, parameters)
        self.statements += 1
        try:
            return execute(sql, parameters, many, context)
        except (DatabaseError, pymysql.Error) as error:
            found = re.search(r"blockaid: (.*) \(decision", str(error))
            (self.refusals[found[1]] if found else self.invalid).append(sql)
            raise

    def get_resultclass(self):
        endings = self.endings

        class Result(unittest.TextTestResult):
            def startTest(self, test):
                endings[test.id()] = "passed"
                super().startTest(test)

        return Result

    def suite_result(self, suite, result, **options):
        self.endings |= {test.id(): "skipped" for test, _ in result.skipped}
        for test, trace in (*result.errors, *result.failures):
            cause = re.findall(r"(?m)^[\w.]+(?:Error|Exception|Warning)\b", trace)
            self.endings[test.id()] = f"failed: {' '.join(cause[-1:])}"
        report = {name: getattr(self, name) for name in ("endings", "refusals", "invalid", "statements")}
        Path(settings.RUN["report"]).write_text(json.dumps(report))
        return super().suite_result(suite, result, **options)
