"""Split IN: whether templates cover a basic query for every choice of one member from each of its lists."""

from __future__ import annotations

from collections.abc import Sequence

from blockaid.cache.core.matcher import Matcher
from blockaid.proxy.gate.request import Request
from blockaid.query.logic.values import UNKNOWN, Value
from blockaid.query.plan.records import Check
from blockaid.query.text.lexer import Literal
from blockaid.query.threads import offer_lock
from blockaid.query.translate.inputs import EACH, Attempt


class Unreadable(Exception):
    """Some literals do not convert exactly, so the statement needs a plan that does not model them."""

    def __init__(self, attempts: frozenset[Attempt]) -> None:
        self.attempts = attempts


def find_template(matchers: list[Matcher], values: list[Value], request: Request) -> Matcher | None:
    for matcher in matchers:
        if matcher.matches(values, request.context, request.trace, request.clock):
            matcher.hits += 1
            return matcher
    return None


class Coverage:
    """The choices still to cover, as boxes of index ranges, so that a list that no template reads costs nothing."""

    __slots__ = ("_boxes", "_members", "check", "values", "views")

    def __init__(self, check: Check, literals: Sequence[Literal]) -> None:
        """Raises `Unreadable`."""
        self.check = check
        self.values: list[Value] = []  # of the choice in hand
        self.views: dict[str, None] = {}
        self._members: list[list[Value]] = []
        unreadable = set()
        for source in check.inputs:
            literal = literals[source.slot]
            if source.member == EACH and isinstance(literal, list):
                members = list(dict.fromkeys(map(source.read, literal)))
                self._members.append(members)
            else:
                members = [source.sole_value(literals)]
            self.values.append(members[0])
            if UNKNOWN in members:
                unreadable.add((source.slot, source.is_fallback))
        if unreadable:
            raise Unreadable(frozenset(unreadable))
        self._boxes = [tuple(range(len(members)) for members in self._members)]

    def advance(self, matchers: list[Matcher], request: Request) -> bool:
        """Whether all is covered. If not, `values` is a choice that no template covers."""
        while self._boxes:
            offer_lock()
            for variable, members, indexes in zip(self.check.lists, self._members, self._boxes[-1], strict=True):
                self.values[variable] = members[indexes[0]]
            matcher = find_template(matchers, self.values, request)
            if matcher is None:
                return False
            self.accept(matcher.template.views, matcher.reads)
        return True

    def accept(self, views: Sequence[str], depends_on: list[int] | None = None) -> None:
        """The choice in hand is compliant, and so is any that differs only outside the variables it `depends_on`."""
        self.views.update(dict.fromkeys(views))
        box = self._boxes.pop()
        for position, variable in enumerate(self.check.lists):
            if len(indexes := box[position]) > 1 and (depends_on is None or variable in depends_on):
                self._boxes.append((*box[:position], indexes[1:], *box[position + 1 :]))
                box = (*box[:position], indexes[:1], *box[position + 1 :])
