"""The columns that a statement's result must have.

    SELECT * FROM users   ->   id (an integer), name, score (an integer)

After a migration that the proxy has not seen yet, the same statement may return a new, hidden column, or its fields in
other places. So the server's own description of each result is compared with the plan's before any row is released.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final, NamedTuple

from mysql_mimic.types import ColumnType

from blockaid.query.logic.readings import INTEGER_TYPES
from blockaid.query.logic.schema import Column


def _codes(names: str) -> frozenset[int]:
    return frozenset([int(ColumnType[name]) for name in names.split()])


_NUMBER_CODES: Final = _codes("TINY SHORT INT24 LONG LONGLONG DECIMAL NEWDECIMAL")
_TIME_CODES: Final = _codes("DATE NEWDATE DATETIME TIMESTAMP")


class Described(NamedTuple):
    """A result's column, as the server describes it."""

    name: bytes
    type_code: int
    is_stored: bool  # it comes straight from a table


class Expected(NamedTuple):
    name: bytes | None  # in lower case; None for a column that the statement names itself
    column: Column | None

    def fits(self, found: Described) -> bool:
        if self.name is not None and self.name != found.name.lower():
            return False
        if self.column is None or not found.is_stored:
            return True
        is_number = self.column.type in INTEGER_TYPES or self.column.type == "decimal"
        is_time = self.column.type in ("date", "datetime", "timestamp")
        return (is_number, is_time) == (found.type_code in _NUMBER_CODES, found.type_code in _TIME_CODES)


class ExpectedColumns:
    __slots__ = ("_columns", "_is_ordered", "last_accepted")

    def __init__(self, columns: Sequence[Expected], is_ordered: bool) -> None:
        self._columns, self._is_ordered = columns, is_ordered
        self.last_accepted = b""  # a result's opening packets, which need no second look

    def accept(self, found: Sequence[Described]) -> bool:
        if len(found) != len(self._columns):
            return False
        if self._is_ordered:
            return all(column.fits(one) for column, one in zip(self._columns, found, strict=True))
        return all(any(map(column.fits, found)) for column in self._columns)
