"""Matching a template by backtracking. Each premise is looked up by the values that are known already."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Final, NamedTuple

from blockaid.cache.core.template import Template
from blockaid.query.logic.formula import NOW, Atom, Const, Op, Param, Predicate, Term, Var
from blockaid.query.logic.values import UNKNOWN, Value, certainly_distinct
from blockaid.query.trace.trace import Lookups, Trace

Window = tuple[int, int, int]  # the earliest time near the clock, the clock, and the latest
_Test = tuple[Callable[[Any, Any], bool], int, int]  # over two places of the frame
MAX_ROWS_TRIED: Final = 20_000  # past this a match counts as failed, which costs a miss and nothing else


def context_key(param: Param) -> str:
    return f"{param.name} {param.domain}"


# Every test fails on a value that we could not read.
_TESTS: dict[Op | Predicate, Callable[[Any, Any], bool]] = {
    Op.EQUAL: lambda a, b: a == b and a is not None and a is not UNKNOWN,
    Op.UNEQUAL: lambda a, b: a is not None and b is not None and certainly_distinct(a, b),
    Op.LESS: lambda a, b: a is not None and b is not None and a is not UNKNOWN and b is not UNKNOWN and a < b,
    Op.AT_MOST: lambda a, b: a is not None and b is not None and a is not UNKNOWN and b is not UNKNOWN and a <= b,
    Op.NULL: lambda a, _: a is None,
    Op.NOT_NULL: lambda a, _: a is not None and a is not UNKNOWN,
    Op.NEAR: lambda a, window: type(a) is int and window[0] <= a <= window[2],
}


class _Step(NamedTuple):
    fact: bytes
    lookups: Lookups  # the likeliest to narrow first
    loads: tuple[tuple[int, int], ...]  # from variable to place
    tests: tuple[_Test, ...]


class Matcher:
    """A template, compiled. Its frame holds the query's values, the premises', then parameters and constants."""

    __slots__ = ("_clock", "_frame", "_params", "_steps", "_tests", "hits", "reads", "template")

    def __init__(self, template: Template) -> None:
        self.template, self.hits = template, 0
        self._frame: list[Any] = [None] * sum(template.widths)
        self._params: list[tuple[int, str]] = []
        self._clock = -1  # the place of the clock, with the window after it
        places: dict[Term, int] = {}

        def place(term: Term) -> int:
            if isinstance(term, Var):
                return term.index
            if term not in places:
                places[term] = len(self._frame)
                self._frame.append(term.value if isinstance(term, Const) else None)
                if isinstance(term, Param) and term.name == NOW:
                    self._clock = places[term]
                    self._frame.append(None)
                elif isinstance(term, Param):
                    self._params.append((places[term], context_key(term)))
            return places[term]

        def placed(atom: Atom) -> tuple[Op | Predicate, int, int]:
            second = place(Param(NOW, "time")) + 1 if atom.op == Op.NEAR else place(atom.args[-1])
            return atom.op, place(atom.args[0]), second

        conditions = [placed(condition) for condition in template.conditions]
        # The query's variables on which the verdict depends.
        self.reads = sorted({at for _, *pair in conditions for at in pair if at < template.widths[0]})
        constants = {at for term, at in places.items() if isinstance(term, Const)}
        self._tests, self._steps = _order(template, conditions, len(self._frame), constants)

    def matches(
        self, values: list[Value], context: dict[str, Value], trace: Trace, clock: Callable[[], Window]
    ) -> bool:
        frame = self._frame.copy()
        for at in self.reads:
            frame[at] = values[at]
        for at, key in self._params:
            frame[at] = context.get(key)
        if self._clock >= 0:
            window = frame[self._clock + 1] = clock()
            frame[self._clock] = window[1]
        for test, one, other in self._tests:
            if not test(frame[one], frame[other]):
                return False
        return not self._steps or self._extend(0, frame, trace, MAX_ROWS_TRIED) < 0

    def _extend(self, depth: int, frame: list[Any], trace: Trace, budget: int) -> int:
        """-1 if the remaining premises match, else what is left of the budget."""
        fact, lookups, loads, tests = self._steps[depth]
        rows = trace.by_fact.get(fact)
        if rows is None:
            return 0
        is_last = depth + 1 == len(self._steps)
        for row in rows.find(lookups, frame):
            if budget == 0:
                break
            budget -= 1
            for local, at in loads:
                frame[at] = row.value(local)
            for test, one, other in tests:
                if not test(frame[one], frame[other]):
                    break
            else:
                if trace.is_current(row):
                    budget = -1 if is_last else self._extend(depth + 1, frame, trace, budget)
                    if budget < 0:
                        break
        return budget


def _order(
    template: Template, conditions: list[tuple[Op | Predicate, int, int]], size: int, constants: set[int]
) -> tuple[tuple[_Test, ...], tuple[_Step, ...]]:
    """The tests that need no premise, and the premises in an order in which each is tied to what came before."""
    first_premise, first_extra = template.widths[0], sum(template.widths)
    known = {*range(first_premise), *range(first_extra, size)}
    equal = {at: {at} for at in range(size)}
    for op, one, other in conditions:
        if op == Op.EQUAL:
            equal.update(dict.fromkeys(equal[one] | equal[other], equal[one] | equal[other]))

    def ready() -> tuple[_Test, ...]:
        tests = tuple((_TESTS[op], one, other) for op, one, other in conditions if {one, other} <= known)
        conditions[:] = [condition for condition in conditions if not {*condition[1:]} <= known]
        return tests

    waiting, start = [], first_premise
    for fact, width in zip(template.premises, template.widths[1:], strict=True):
        waiting.append((fact, range(start, start + width)))
        start += width
    initial, steps = ready(), []
    while waiting:
        # An id from the query or another row narrows most, a context parameter less, and a constant least.
        ties = sorted(
            (2 if wanted in constants else int(wanted >= first_extra), premise, at, wanted)
            for premise, (_, places) in enumerate(waiting)
            for at in places
            for wanted in equal[at] & known
        )
        premise = ties[0][1] if ties else 0
        fact, places = waiting.pop(premise)
        used = [place for place in places if any(place in condition[1:] for condition in conditions)]
        known.update(places)
        loads = tuple((place - places.start, place) for place in used)
        lookups = tuple((wanted, at - places.start) for _, tied, at, wanted in ties if tied == premise)
        steps.append(_Step(fact, lookups, loads, ready()))
    return initial, tuple(steps)
