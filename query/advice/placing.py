"""Finding where a stem lies in a query. Any guess is sound, since `stems.views_beside` checks it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

from blockaid.query.logic.formula import And, Atom, Attr, BasicQuery, Formula, Or, Row, Var, conjuncts, tables
from blockaid.query.logic.stems import Placement

_MAX_STEPS = 500
_Part = tuple[list[int], list[int]]  # a conjunct's aliases and variables, in order of mention


class Pattern:
    """A query's conjuncts, grouped by their form: all but the numbers of their aliases and variables."""

    def __init__(self, query: BasicQuery) -> None:
        self.parts: dict[int, list[_Part]] = {}
        table_of = tables(query.where)
        for conjunct in conjuncts(query.where):
            part: _Part = [], []
            self.parts.setdefault(hash(_form(conjunct, table_of, part)), []).append(part)

    def placements_in(self, query: Pattern) -> Iterator[Placement]:
        if not self.parts.keys() <= query.parts.keys():
            return
        # Those with one choice go first, and settle most of the others.
        wanted = [(part, query.parts[form]) for form, parts in self.parts.items() for part in parts]
        wanted.sort(key=lambda pair: len(pair[1]))
        stack: list[tuple[int, dict[int, int], dict[int, int]]] = [(0, {}, {})]
        for _ in range(_MAX_STEPS):
            if not stack:
                return
            depth, aliases, variables = stack.pop()
            if depth == len(wanted):
                yield Placement(aliases, variables)
                continue
            own, choices = wanted[depth]
            for theirs in reversed(choices):
                more_aliases, more_variables = dict(aliases), dict(variables)
                if _extend(more_aliases, own[0], theirs[0]) and _extend(more_variables, own[1], theirs[1]):
                    stack.append((depth + 1, more_aliases, more_variables))


def _extend(mapping: dict[int, int], own: list[int], theirs: list[int]) -> bool:
    return all(mapping.setdefault(one, other) == other for one, other in zip(own, theirs, strict=False))


def _form(formula: Formula, table_of: dict[int, str], part: _Part) -> Hashable:
    """Notes the numbers that it leaves out in `part`."""
    if isinstance(formula, Row):
        part[0].append(formula.alias)
        return formula.table
    if isinstance(formula, And | Or):
        return isinstance(formula, And), *[_form(inner, table_of, part) for inner in formula.parts]
    assert isinstance(formula, Atom)
    form: list[Hashable] = [formula.op]
    for term in formula.args:
        if isinstance(term, Attr):
            part[0].append(term.alias)
            form.append((table_of.get(term.alias), term.name))
        elif isinstance(term, Var):
            part[1].append(term.index)
            form.append(term.domain)
        else:
            form.append(term)
    return tuple(form)
