"""Which IN lists of a basic query advance together, when it is checked for one member of each at a time.

    a IN (1, 2, 3) AND b IN (8, 9)   ->   six choices, since any pair may select a row
    a IN (1, 2, 3) OR b IN (8, 9)    ->   three: (1, 8), (2, 9) and (3, 8)

A row that passes an OR needs only one of its sides. So lists that never meet under an AND can run side by side, the
shorter starting again, and each row of the result is still in the result of some choice.
"""

from __future__ import annotations

from collections.abc import Sequence

from blockaid.query.logic.formula import And, Atom, Formula, Or, Var
from blockaid.query.translate.inputs import EACH, Input


def advancing_together(where: Formula, inputs: Sequence[Input]) -> tuple[tuple[int, ...], ...]:
    """The variables that range over lists, in groups."""
    list_of = _lists(inputs)
    meets: dict[int, set[int]] = {name: set() for name in list_of.values()}

    def lists_in(formula: Formula | Var) -> set[int]:
        if isinstance(formula, Var):
            return {list_of[formula.index]} if formula.index in list_of else set()
        parts: Sequence[Formula | Var] = formula.parts if isinstance(formula, And | Or) else ()
        if isinstance(formula, Atom):
            parts = [term for term in formula.args if isinstance(term, Var)]
        found: set[int] = set()
        for own in map(lists_in, parts):
            for name in () if isinstance(formula, Or) else own:
                meets[name] |= found
            found |= own
        return found

    lists_in(where)
    groups: list[set[int]] = []
    for name, met in meets.items():
        apart = (g for g in groups if met.isdisjoint(g) and not any(name in meets[other] for other in g))
        if (group := next(apart, None)) is None:
            groups.append(group := set())
        group.add(name)
    return tuple(tuple(variable for variable, name in list_of.items() if name in group) for group in groups)


def _lists(inputs: Sequence[Input]) -> dict[int, int]:
    """The list of each variable that has one, named by its first variable. A list of rows has one for each column."""
    row_slots = {source.slot for source in inputs if source.is_in_row}
    first_of_rows: dict[int | None, int] = {}
    found: dict[int, int] = {}
    for variable, source in enumerate(inputs):
        if source.member == EACH:
            has_columns = source.slot in row_slots or source.row_list is not None
            found[variable] = first_of_rows.setdefault(source.row_list, variable) if has_columns else variable
    return found
