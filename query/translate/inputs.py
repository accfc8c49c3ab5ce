"""How the variables of a formula get their values from a statement's literals.

WHERE n > 5 AND id IN (7, 8)   ->   ?0 is the literal in slot 0, and ?1 each member of the list in slot 1
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Final, TypeAlias

from blockaid.query.logic.values import UNKNOWN, Reader, Value, certainly_distinct
from blockaid.query.text.lexer import Literal

EACH: Final = -1  # in place of a member's number: the variable takes each member of the IN list in turn
Attempt: TypeAlias = tuple[int, bool]  # a slot, and whether it was read by its fallback


@dataclass(frozen=True, slots=True)
class Input:
    """Where a variable's value comes from among the statement's literals."""

    slot: int
    read: Reader
    member: int | None = None  # of an IN list; EACH if the query is split over the list
    subject: int = -1  # in a fact, the variable that holds the value which was looked for in the list
    is_in_row: bool = False  # its list is one column of the rows that are written or held back
    # In place of `read`: the value for each row that a write stores. These may be NULL or UNKNOWN.
    gather: Callable[[Sequence[Literal]], list[Value]] | None = None
    is_fallback: bool = False  # the second way of reading a literal that turned out UNKNOWN in the first
    row_list: int | None = None  # shared by the columns of one `(a, b) IN (...)`, which advance together

    def certain_members(self, literals: Sequence[Literal]) -> dict[Value, None]:
        """The list's members, or none unless each is certainly distinct from whatever it does not equal."""
        literal = literals[self.slot]
        members = dict.fromkeys(map(self.read, literal) if isinstance(literal, list) else ())
        return members if all(certainly_distinct(member, None) for member in members) else {}

    def sole_value(self, literals: Sequence[Literal]) -> Value:
        """The value, which for a split list is known only if the list has one member."""
        literal = literals[self.slot]
        if isinstance(literal, bytes):
            return self.read(literal)
        if self.member == EACH:
            return self.read(literal[0]) if len(literal) == 1 else UNKNOWN
        return self.read(literal[self.member or 0])
