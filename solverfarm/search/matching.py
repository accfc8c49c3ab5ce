"""Finding the rows of a chase instance that satisfy a formula.

An atom such as `price < 100` may be neither known nor ruled out. Normally that is no match. With `allow_open` it is
one, reported together with that atom, so that the chase can try both ways.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Final

from blockaid.query.logic.formula import And, Atom, Formula, Op, Or, Predicate
from blockaid.solverfarm.certify.problem import Side
from blockaid.solverfarm.search.instance import EQUAL, IS_NULL, NO, OPEN, SAME, YES, Binding, Instance, Option, Truth
from blockaid.solverfarm.search.joins import Join

Undecided = tuple[Op, list[int]] | None  # an atom over nodes, which may yet come out true
# Called with each match, its reason and what it still hangs on. True stops the search.
Found = Callable[[Binding, int, Undecided], bool]
_NO_ROWS: Final[list[int]] = []
_WEAKER: Final[dict[Op | Predicate, tuple[Op | Predicate, ...]]] = {
    Op.LESS: (Op.LESS, Op.AT_MOST, Op.UNEQUAL),
    Op.EQUAL: (Op.EQUAL, Op.SAME, Op.AT_MOST),
}


def _holds(instance: Instance, formula: Formula, binding: Binding, allow_open: bool) -> tuple[int, Undecided] | None:
    """Why a formula without rows is true. If `allow_open`, it may hang on an undecided atom.

    Unknown values are distinct, not NULL and satisfy no predicate until shown otherwise, so atoms that say the
    opposite are false here rather than undecided.
    """
    if type(formula) is Atom:
        op, nodes = formula.op, instance.nodes(formula, binding)
        if (op is EQUAL or op is SAME) and instance.identity[nodes[0]] != instance.identity[nodes[1]]:
            return None
        truth, why = instance.test(op, nodes)
        if truth is YES:
            return why, None
        if allow_open and truth is OPEN and isinstance(op, Op) and op is not IS_NULL:
            return why, (op, nodes)
        return None
    if type(formula) is And:
        return all_hold(instance, formula.parts, binding, allow_open, 0, None)
    assert isinstance(formula, Or)
    best = None
    for part in formula.parts:
        if (found := _holds(instance, part, binding, allow_open)) is not None:
            if found[1] is None:
                return found
            best = best or found
    implied = _implied_by_choice(instance, formula, binding) if instance.choices else None
    return best if implied is None else (implied, None)


def all_hold(
    instance: Instance, tests: tuple[Formula, ...], binding: Binding, allow_open: bool, why: int, undecided: Undecided
) -> tuple[int, Undecided] | None:
    for test in tests:
        found = _holds(instance, test, binding, allow_open)
        if found is None:
            return None
        why |= found[0]
        undecided = undecided or found[1]
    return why, undecided


def _implied_by_choice(instance: Instance, formula: Or, binding: Binding) -> int | None:
    """Why an OR holds because one still open among the assumptions says the same, which spares a case split."""
    identity = instance.identity.__getitem__
    wanted = {}
    for part in formula.parts:
        if type(part) is Atom:
            nodes = instance.nodes(part, binding)
            wanted[(part.op, *map(identity, nodes))] = nodes
    for choice in instance.choices:
        why = choice.why
        for option in choice.options:
            if type(option.formula) is not Atom:
                break
            ((op, nodes),) = option.tests
            for weaker in _WEAKER.get(op, (op,)):
                if (same := wanted.get((weaker, *map(identity, nodes)))) is not None:
                    break
            else:
                break
            for node in (*nodes, *same):
                why |= instance.why[node]
        else:
            return why
    return None


def truth_of(instance: Instance, option: Option) -> tuple[Truth, int]:
    """Judging by the rows that exist so far. Only NO comes with a reason."""
    verdict = OPEN if option.has_more else YES
    for op, nodes in option.tests:
        truth, why = instance.test(op, nodes)
        if truth is NO:
            return NO, why
        if truth is OPEN:
            verdict = OPEN
    return verdict, 0


def search(
    instance: Instance, side: Side, join: Join, binding: Binding, found: Found, allow_open: bool = False
) -> bool:
    """Report each extension of the binding that satisfies the join. True if `found` stopped the search."""
    tables = instance.tables[side]
    for step in join.steps:
        if step.table not in tables:
            return False
    start = all_hold(instance, join.tests, binding, allow_open, 0, None)
    return start is not None and _Search(instance, side, join, binding, found, allow_open).extend(0, start[0], start[1])


class _Search:
    def __init__(
        self, instance: Instance, side: Side, join: Join, binding: Binding, found: Found, allow_open: bool
    ) -> None:
        self._instance, self._side, self._steps = instance, side, join.steps
        self._binding, self._found, self._allow_open = binding, found, allow_open
        self._seen: set[tuple[int, ...]] = set()

    def extend(self, depth: int, why: int, undecided: Undecided) -> bool:
        instance, binding = self._instance, self._binding
        if depth == len(self._steps):
            return self._found(binding, why, undecided)
        step = self._steps[depth]
        if step.carried is not None:
            if (state := (depth, undecided is None, *[binding[alias] for alias in step.carried])) in self._seen:
                return False
            self._seen.add(state)
        rows = instance.tables[self._side][step.table]
        if step.probe is not None and len(rows) > 2:
            wanted = instance.identity[instance.node(step.probe[1], binding)]
            rows = instance.index(self._side, step.table, step.probe[0]).get(wanted, _NO_ROWS)
        instance.budget.spend(len(rows))
        for row in rows:
            binding[step.alias] = row
            held = all_hold(instance, step.tests, binding, self._allow_open, why | instance.row_why[row], undecided)
            if held is not None and self.extend(depth + 1, held[0], held[1]):
                return True
        return False
