"""The demo's calendar on a real server: a small policy for tests that must run without ../shared."""

import pymysql
import pytest

from blockaid.demo.example import FOLDER, POLICY

__all__ = ["FOLDER", "POLICY", "assert_enforced"]
# Compliant for user 2, with a filter of its own, so that no lemma from the usual reads covers it.
UNPROVED = "SELECT DISTINCT {} FROM Attendances WHERE UId IN (SELECT UId FROM Users WHERE UId = 2)"


def assert_enforced(connection: pymysql.Connection) -> None:
    """An event is refused until the request has shown that its user attends."""
    with connection.cursor() as cursor:
        cursor.execute("SET @TRACE = NULL, @_MY_UID = 2")
        with pytest.raises(pymysql.OperationalError, match=r"1142.*blockaid:"):
            cursor.execute("SELECT Title FROM Events WHERE EId = 5")
        assert cursor.execute("SELECT * FROM Attendances WHERE UId = 2 AND EId = 5") == 1
        cursor.execute("SELECT Title FROM Events WHERE EId = 5")
        assert cursor.fetchall() == (("Planning",),)
