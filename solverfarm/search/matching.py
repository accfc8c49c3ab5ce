"""Finding the rows of a chase instance that satisfy a formula.

An atom such as `price < 100` may be neither known nor ruled out. Normally that is no match. With `allow_open` it is
one, reported together with that atom, so that the chase can try both ways.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from blockaid.query.logic.formula import And, Atom, Attr, Formula, Op, Or, Predicate, conjuncts
from blockaid.solverfarm.certify.problem import Side
from blockaid.solverfarm.search.instance import NO, OPEN, YES, Binding, Instance, Truth
from blockaid.solverfarm.search.joins import Join

Undecided = tuple[Op, list[int]] | None  # an atom over nodes, which may yet come out true
# Called with each match, its reason and what it still hangs on. True stops the search.
Found = Callable[[Binding, int, Undecided], bool]
_WEAKER: dict[Op | Predicate, tuple[Op | Predicate, ...]] = {
    Op.LESS: (Op.LESS, Op.AT_MOST, Op.UNEQUAL),
    Op.EQUAL: (Op.EQUAL, Op.SAME, Op.AT_MOST),
}


def _holds(instance: Instance, formula: Formula, binding: Binding, allow_open: bool) -> tuple[int, Undecided] | None:
    """Why a formula without rows is true. If `allow_open`, it may hang on an undecided atom.

    Unknown values are distinct, not NULL and satisfy no predicate until shown otherwise, so atoms that say the
    opposite are false here rather than undecided.
    """
    if type(formula) is Atom:
        op = formula.op
        nodes = [instance.node(term, binding) for term in formula.args]
        if (op == Op.EQUAL or op == Op.SAME) and instance.identity[nodes[0]] != instance.identity[nodes[1]]:
            return None
        status, why = instance.test(op, nodes)
        if status == YES:
            return why, None
        return (
            (why, (op, nodes))
            if allow_open and status == OPEN and op != Op.NULL and not isinstance(op, Predicate)
            else None
        )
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
    instance: Instance, tests: Sequence[Formula], binding: Binding, allow_open: bool, why: int, undecided: Undecided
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
    identity = instance.identity
    wanted = {}
    for part in formula.parts:
        if type(part) is Atom:
            nodes = [instance.node(term, binding) for term in part.args]
            wanted[(part.op, *(identity[node] for node in nodes))] = nodes
    for choice in instance.choices:
        why = choice.why
        for option in choice.options:
            if type(option) is not Atom:
                break
            nodes = [instance.node(term, choice.binding) for term in option.args]
            keys = [(op, *(identity[node] for node in nodes)) for op in _WEAKER.get(option.op, (option.op,))]
            same = next((wanted[key] for key in keys if key in wanted), None)
            if same is None:
                break
            for node in (*nodes, *same):
                why |= instance.why[node]
        else:
            return why
    return None


def status(instance: Instance, option: Formula, binding: Binding) -> tuple[Truth, int]:
    """YES, OPEN, or NO and why, for an option of an OR, judging by the rows that exist so far."""
    verdict = YES
    for part in conjuncts(option):
        if type(part) is not Atom or (part is not option and _lacks_row(part, binding)):
            verdict = OPEN
            continue
        found, why = instance.test(part.op, [instance.node(term, binding) for term in part.args])
        if found == NO:
            return NO, why
        verdict = min(verdict, found)
    return verdict, 0


def _lacks_row(atom: Atom, binding: Binding) -> bool:
    return any(type(term) is Attr and term.alias not in binding for term in atom.args)


def search(
    instance: Instance, side: Side, join: Join, binding: Binding, found: Found, allow_open: bool = False
) -> bool:
    """Report each extension of the binding that satisfies the join. True if `found` stopped the search."""
    tables, steps = instance.tables[side], join.steps
    for step in steps:
        if step.table not in tables:
            return False

    def extend(depth: int, why: int, undecided: Undecided) -> bool:
        if depth == len(steps):
            return found(binding, why, undecided)
        step = steps[depth]
        rows: Sequence[int] = tables[step.table]
        if step.probe is not None and len(rows) > 2:
            wanted = instance.identity[instance.node(step.probe[1], binding)]
            rows = instance.index(side, step.table, step.probe[0]).get(wanted, ())
        instance.budget.spend(len(rows))
        for row in rows:
            binding[step.alias] = row
            held = all_hold(instance, step.tests, binding, allow_open, why | instance.row_why[row], undecided)
            if held is not None and extend(depth + 1, *held):
                return True
        return False

    start = all_hold(instance, join.tests, binding, allow_open, 0, None)
    return start is not None and extend(0, *start)
