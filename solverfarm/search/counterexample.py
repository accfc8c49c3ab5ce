"""From a saturated chase to two finite databases, checked by plain evaluation."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from blockaid.query.logic.formula import (
    And,
    Atom,
    Formula,
    Op,
    Or,
    Predicate,
    Row,
    Term,
    attrs,
    column_name,
    conjoin,
    conjuncts,
)
from blockaid.query.logic.policy import Conclusion
from blockaid.query.logic.values import ORDERED_DOMAINS
from blockaid.solverfarm.search.chase import Chase, Saturated
from blockaid.solverfarm.search.instance import D1, D2, NULL, OFFSET, Binding, Instance
from blockaid.solverfarm.search.joins import Join, joins
from blockaid.solverfarm.search.rulebook import PreparedRule


@dataclass
class Counterexample:
    """Every unknown of the instance taken as a value of its own, and all values put in one order."""

    instance: Instance
    rank: dict[int, int]  # of each identity that is ordered at all

    def value(self, term: Term, binding: Binding) -> int:
        return self.instance.identity[self.instance.node(term, binding)]

    def cell(self, row: int, name: str) -> int:
        return self.instance.identity[self.instance.cell(row, name)]

    def _rank(self, value: int) -> int:
        return self.rank.setdefault(value, len(self.rank))

    def _is_below(self, one: int, other: int) -> bool:
        constants = self.instance.constants
        if one in constants and other in constants:
            return bool(constants[one][1] < constants[other][1])
        return self._rank(one) < self._rank(other)

    def holds(self, formula: Formula, binding: Binding) -> bool:
        if isinstance(formula, And | Or):
            return (all if isinstance(formula, And) else any)(self.holds(part, binding) for part in formula.parts)
        assert isinstance(formula, Atom)
        op, values = formula.op, [self.value(term, binding) for term in formula.args]
        if isinstance(op, Predicate):
            identity = self.instance.identity
            return any(
                name == op and [identity[n] for n in nodes] == values for name, nodes, _ in self.instance.predicates
            )
        if op == Op.NULL:
            return values[0] == NULL
        if op != Op.SAME and NULL in values:
            return False
        if op == Op.NOT_NULL:
            return True
        one, other = values
        return (
            op in (Op.SAME, Op.EQUAL, Op.AT_MOST)
            if one == other
            else op == Op.UNEQUAL or (op in (Op.LESS, Op.AT_MOST) and self._is_below(one, other))
        )

    def solutions(self, side: int, join: Join, binding: Binding, depth: int = 0) -> Iterator[Binding]:
        if depth == 0 and not all(self.holds(test, binding) for test in join.tests):
            return
        if depth == len(join.steps):
            yield binding
            return
        step = join.steps[depth]
        rows = self.instance.tables[side].get(step.table, [])
        if step.probe is not None and len(rows) > 4:
            rows = self.instance.index(side, step.table, step.probe[0]).get(self.value(step.probe[1], binding), [])
        self.instance.spend(len(rows))
        for row in rows:
            extended = binding | {step.alias: row}
            if all(self.holds(test, extended) for test in step.tests):
                yield from self.solutions(side, join, extended, depth + 1)

    def satisfies(self, side: int, ways: Sequence[Join], binding: Binding) -> bool:
        return any(True for join in ways for _ in self.solutions(side, join, binding))


def check(chase: Chase, saturated: Saturated) -> Counterexample | None:
    """The databases, if both meet the constraints, D2 shows all that D1 does, and only D1 has the query's row.

    Raises `TooHard` past the chase's deadline.
    """
    instance, book, problem = saturated.instance, chase.book, chase.problem
    try:
        model = Counterexample(instance, _ranks(instance))
    except CycleError:
        return None
    assert chase.goal is not None
    holds = (
        all(_meets_constraints(model, chase, side) for side in (D1, D2))
        and all(model.satisfies(D1, joins(premise.formula), {OFFSET: premise.offset}) for premise in problem.premises)
        and model.satisfies(D1, joins(problem.query.where, saturated.query_rows), saturated.query_rows)
        and not model.satisfies(D2, chase.goal.joins, saturated.query_rows)
        and all(
            _is_contained(model, chase, view) for table in instance.tables[D1] for view in book.views.get(table, ())
        )
    )
    instance.deadline = math.inf
    return model if holds else None


def _ranks(instance: Instance) -> dict[int, int]:
    sorter = TopologicalSorter[int]()
    for lower, upper, _, _ in instance.order:
        one, other = instance.identity[lower], instance.identity[upper]
        if one != other:
            sorter.add(other, one)
    ordered = sorted((value, identity) for identity, value in instance.constants.items() if value[0] in ORDERED_DOMAINS)
    for (_, lower), (_, upper) in pairwise(ordered):
        sorter.add(upper, lower)
    return {identity: rank for rank, identity in enumerate(sorter.static_order())}


def _meets_constraints(model: Counterexample, chase: Chase, side: int) -> bool:
    tables, book = model.instance.tables[side], chase.book

    def tuples(table: str, columns: Sequence[str]) -> list[tuple[int, ...]]:
        found = (tuple(model.cell(row, column) for column in columns) for row in tables.get(table, ()))
        return [values for values in found if NULL not in values]

    for table, rows in tables.items():
        cells, required = model.instance.cells, book.not_null.get(table, set())
        if any(model.cell(row, name) == NULL for row in rows for name in required & cells[row].keys()):
            return False
        if len(rows) > 1 and any(
            len(found := tuples(table, key.columns)) > len(set(found)) for key in book.keys.get(table, ())
        ):
            return False
        for reference in book.references.get(table, ()):
            if not set(tuples(table, reference.columns)) <= set(tuples(reference.parent, reference.parent_columns)):
                return False
        for rule in book.constraints.get(table, ()):
            if not all(model.satisfies(side, rule.satisfied, found) for found in model.solutions(side, rule.body, {})):
                return False
    return True


def _is_contained(model: Counterexample, chase: Chase, view: PreparedRule) -> bool:
    ways: list[Join] | None = None
    for found in model.solutions(D1, view.body, {}) if model.instance.tables[D1].keys() >= view.needs else ():
        if ways is None:
            ways = [join for conclusion in chase.conclusions(view) for join in joins(_whole(conclusion), view.tables)]
        if not model.satisfies(D2, ways, found):
            return False
    return True


def _whole(conclusion: Conclusion) -> Formula:
    return conjoin(conclusion.where, *(Atom(Op.SAME, link) for link in conclusion.links))


def describe(chase: Chase, saturated: Saturated) -> str:
    """Why the query is not answerable, in names alone."""
    instance, query = saturated.instance, chase.problem.query
    model = Counterexample(instance, {})
    used = {*query.head, *attrs(query.where)}
    missing_rows, hidden = [], []
    for row in conjuncts(query.where):
        if not isinstance(row, Row):
            continue
        original = saturated.query_rows[row.alias]
        names = {attr.name for attr in used if attr.alias == row.alias}
        keys = [key.columns for key in chase.book.keys.get(row.table, ())] or [(name,) for name in names]
        copies = [
            copy
            for copy in instance.tables[D2].get(row.table, ())
            if any(all(model.cell(copy, c) == model.cell(original, c) != NULL for c in key) for key in keys)
        ]
        if not copies:
            missing_rows.append(row.table)
            continue
        lacking = min(({n for n in names if model.cell(c, n) != model.cell(original, n)} for c in copies), key=len)
        hidden += sorted({f"{row.table}.{column_name(name)}" for name in lacking})
    if missing_rows:
        return f"nothing in this request shows that the rows it reads from {_listed(missing_rows)} are visible"
    if hidden:
        return f"no view shows {_listed(hidden)} for the rows that it reads"
    return "the views do not show which of these rows belong together"


def _listed(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
