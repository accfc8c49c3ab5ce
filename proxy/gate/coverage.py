"""Whether templates cover a basic query for every member of its IN lists.

    WHERE post_id IN (5, 6) AND kind IN ('a', 'b')   ->   four choices: (5, 'a'), (5, 'b'), (6, 'a') and (6, 'b')

The query is the union of its choices, so it is compliant if each of them is. A template that does not read `kind`
covers both choices for post 5 at once.
"""

from __future__ import annotations

import enum
from collections.abc import Sequence
from itertools import islice, product
from math import prod
from typing import Final

from blockaid.cache.core.matcher import Matcher
from blockaid.proxy.gate.request import Request
from blockaid.query.logic.values import UNKNOWN, Value
from blockaid.query.plan.records import Check
from blockaid.query.text.lexer import Literal
from blockaid.query.threads import let_other_threads_run
from blockaid.query.trace.rows import ENDLESS, ROWS_PER_TURN, Unfinished
from blockaid.query.translate.inputs import EACH, Attempt

_CHOICES_PER_TURN: Final = 1000  # of the event loop
_MAX_PRODUCT: Final = 10_000


class Unreadable(Exception):
    """Some literals have no exact value, so the statement needs a plan that does not model them."""

    def __init__(self, attempts: frozenset[Attempt]) -> None:
        self.attempts = attempts


class Progress(enum.Enum):
    COVERED = "covered"
    STUCK = "stuck"  # no template covers the choice in hand
    PAUSED = "paused"  # to give other connections a turn


def find_template(matchers: list[Matcher], values: list[Value], request: Request) -> Matcher | None:
    """Raises `Unfinished`. This is `Trace.briefly`, written out for the hit path."""
    meter = request.trace.meter
    meter.patience = ROWS_PER_TURN
    try:
        for matcher in matchers:
            if matcher.matches(values, request.context, request.trace, request.clock):
                matcher.hits += 1
                return matcher
        return None
    finally:
        meter.patience = ENDLESS


def _side_by_side(columns: list[list[Value]]) -> list[tuple[Value, ...]]:
    """The shorter columns start again."""
    longest = max([len(column) for column in columns])
    return list(dict.fromkeys(zip(*[column * -(-longest // len(column)) for column in columns], strict=False)))


class Coverage:
    """The choices still to cover, as boxes: each box is a range of members from each list."""

    __slots__ = ("_boxes", "_members", "check", "values", "views")

    def __init__(self, check: Check, literals: Sequence[Literal]) -> None:
        """Raises `Unreadable`."""
        self.check = check
        self.values: list[Value] = []  # of the choice in hand
        self.views: dict[str, None] = {}
        columns: list[list[Value]] = []
        unreadable = set()
        for source in check.inputs:
            literal = literals[source.slot]
            if source.gather is not None:
                columns.append(source.gather(literals))
            elif source.member == EACH and isinstance(literal, list):
                let_other_threads_run()
                read = {member: source.read(member) for member in set(literal)}
                columns.append([read[member] for member in literal])
            else:
                columns.append([source.sole_value(literals)])
            self.values.append(columns[-1][0])
            if source.gather is None and UNKNOWN in columns[-1]:
                unreadable.add((source.slot, source.is_fallback))
        if unreadable:
            raise Unreadable(frozenset(unreadable))
        # Several variables may advance together: see `query.plan.choices`.
        self._members: list[list[tuple[Value, ...]]] = [
            _side_by_side([columns[variable] for variable in variables]) for variables in check.lists
        ]
        self._boxes = [tuple([range(len(members)) for members in self._members])]

    def advance(self, matchers: list[Matcher], request: Request) -> Progress:
        for _ in range(_CHOICES_PER_TURN):
            if not self._boxes:
                return Progress.COVERED
            for variables, members, numbers in zip(self.check.lists, self._members, self._boxes[-1], strict=True):
                for variable, value in zip(variables, members[numbers[0]], strict=True):
                    self.values[variable] = value
            try:
                matcher = find_template(matchers, self.values, request)
            except Unfinished:
                break
            if matcher is None:
                return Progress.STUCK
            self.accept(matcher.template.views, matcher.reads)
        return Progress.PAUSED

    def accept(self, views: Sequence[str], depends_on: list[int] | None = None) -> None:
        """The choice in hand is compliant, and so is any that differs only outside the variables it `depends_on`."""
        self.views.update(dict.fromkeys(views))
        box = self._boxes.pop()
        for position, variables in enumerate(self.check.lists):
            numbers = box[position]
            if len(numbers) > 1 and (depends_on is None or any(variable in depends_on for variable in variables)):
                self._boxes.append((*box[:position], numbers[1:], *box[position + 1 :]))
                box = (*box[:position], numbers[:1], *box[position + 1 :])

    def choices_left(self) -> int:
        return sum([prod([len(numbers) for numbers in box]) for box in self._boxes])

    def remaining(self, wanted: Sequence[int]) -> list[tuple[Value, ...]]:
        """The values that these variables have in the choices still to cover."""
        lists = [at for at, variables in enumerate(self.check.lists) if not set(variables).isdisjoint(wanted)]
        found: dict[tuple[Value, ...], None] = {}
        values = self.values.copy()
        for box in self._boxes:
            choices = product(*[box[at] for at in lists])
            for numbers in choices if len(lists) < 2 else islice(choices, _MAX_PRODUCT):
                for at, number in zip(lists, numbers, strict=True):
                    for variable, value in zip(self.check.lists[at], self._members[at][number], strict=True):
                        values[variable] = value
                found[tuple([values[variable] for variable in wanted])] = None
        return list(found)
