"""What a test says about access, going by the English names in it: that a row is published, or a user has a role."""

from __future__ import annotations

import re

from blockaid.authoring.secrets import names_credential
from blockaid.authoring.suggest.conditions import WINDOWS, Condition, Is, Join, Part, Test, tests_within

_is_admin = re.compile(r"(is_?)?(super_?)?(admin|administrator|superuser)", re.IGNORECASE).fullmatch
is_role = re.compile(
    r"admin|staff|super|moderator|instructor|teacher|assistant|manager|editor|(^|_)(role|group)(_?id)?$", re.IGNORECASE
).search
_OPENS = re.compile(r"(^|_|^is)(public|publish|live|visible|approved|released|available)", re.IGNORECASE)
_CLOSES = re.compile(r"private|hidden|draft|deleted|archived|secret|disabled", re.IGNORECASE)
_DISCLOSES = re.compile(r"(?:(hide)|show|display|public|share)_?(e?mail|phone|address|profile)", re.IGNORECASE)
_STATE = re.compile(r"(^|_)(status|state|visibility)$", re.IGNORECASE)
SETTING_NAMES = ("name", "key", "var")  # columns that say which setting a row holds


def hides(test: Part) -> bool:
    """Whether its name says that it keeps unpublished rows out, as `live = 1` and `deleted_at IS NULL` do."""
    if isinstance(test, Join):
        return test.is_negated
    if test.op in WINDOWS:
        return True
    if test.column in SETTING_NAMES:
        return test.op is Is.UNEQUAL and names_credential(str(test.value))
    if _CLOSES.search(test.column):
        return test.op is Is.NULL or (test.op, test.value) == (Is.EQUAL, 0)
    return bool(_OPENS.search(test.column)) and (test.op is Is.PAST or (test.op, test.value) == (Is.EQUAL, 1))


def publishes(test: Part) -> bool:
    """Whether passing it says that a row is for everybody. A private message may be in force too."""
    return hides(test) and not (isinstance(test, Test) and test.op in WINDOWS)


def discloses(test: Test, table: str) -> bool:
    """Whether it is a person's choice to show their rows of this table, as `show_email = 1` is for `emails`."""
    choice = _DISCLOSES.match(test.column)
    return (
        choice is not None
        and choice[2].lower() in table.lower()
        and (test.op, test.value) == (Is.EQUAL, int(not choice[1]))
    )


def is_about_access(test: Part) -> bool:
    return hides(test) or bool(_STATE.search(test.column))


def makes_admin(test: Test) -> bool:
    is_set = str(test.value).lower() in ("1", "y", "yes", "t", "true")
    return test.op is Is.EQUAL and bool((is_set and _is_admin(test.column)) or _is_admin(str(test.value)))


def ranks_within(condition: Condition) -> list[Test]:
    """Its tests of a role."""
    tests = (test for test in tests_within(condition) if test.op is Is.EQUAL)
    return sorted((test for test in tests if is_role(test.column) or is_role(str(test.value))), key=repr)
