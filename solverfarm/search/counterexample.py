"""Confirming that a chase which found no proof has left a counterexample, and saying what it shows.

Each unknown is taken as a value of its own, and then the constraints, the views and the query are evaluated on both
databases. A confirmed counterexample spares the provers a race that they could not win.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

from blockaid.query.logic.formula import (
    And,
    Atom,
    Formula,
    Op,
    Or,
    Predicate,
    Row,
    attrs,
    column_name,
    conjoin,
    conjuncts,
)
from blockaid.query.logic.policy import Conclusion
from blockaid.query.logic.values import ORDERED_DOMAINS
from blockaid.solverfarm.certify.problem import D1, D2, Side
from blockaid.solverfarm.search.budget import Budget
from blockaid.solverfarm.search.chase import Chase, Effort
from blockaid.solverfarm.search.instance import OFFSET
from blockaid.solverfarm.search.joins import Join, joins
from blockaid.solverfarm.search.rulebook import PreparedRule
from blockaid.solverfarm.search.saturated import NULL, Binding, Saturated


def ranks(found: Saturated) -> dict[int, int]:
    """A place in one total order for each value that is ordered at all. Raises `CycleError` if there is none."""
    sorter = TopologicalSorter[int]()
    for ordering in found.orderings():
        sorter.add(ordering.upper, ordering.lower)
    ordered = [((c.domain, c.value), value) for c, value in found.constants().items() if c.domain in ORDERED_DOMAINS]
    for (_, lower), (_, upper) in pairwise(sorted(ordered)):
        sorter.add(upper, lower)
    return {value: rank for rank, value in enumerate(sorter.static_order())}


class _Evaluator:
    def __init__(self, found: Saturated, budget: Budget) -> None:
        self.found, self._budget = found, budget
        self._ranks, self._predicates = ranks(found), found.predicates()

    def _is_below(self, one: int, other: int) -> bool:
        first: Any = self.found.constant(one)
        if first and (second := self.found.constant(other)):
            return bool(first.value < second.value)
        return self._ranks.setdefault(one, len(self._ranks)) < self._ranks.setdefault(other, len(self._ranks))

    def holds(self, formula: Formula, binding: Binding) -> bool:
        if isinstance(formula, And | Or):
            return (all if isinstance(formula, And) else any)(self.holds(part, binding) for part in formula.parts)
        assert isinstance(formula, Atom)
        op, values = formula.op, [self.found.value(term, binding) for term in formula.args]
        if isinstance(op, Predicate):
            return (op, tuple(values)) in self._predicates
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

    def solutions(self, side: Side, join: Join, start: Binding) -> Iterator[Binding]:
        seen: set[tuple[int, ...]] = set()

        def extend(depth: int, binding: Binding) -> Iterator[Binding]:
            if depth == len(join.steps):
                yield binding
                return
            step = join.steps[depth]
            if step.carried is not None:
                if (state := (depth, *(binding[alias] for alias in step.carried))) in seen:
                    return
                seen.add(state)
            rows = self.found.rows(side, step.table)
            if step.probe is not None and len(rows) > 4:
                rows = self.found.rows_with(side, step.table, step.probe[0], self.found.value(step.probe[1], binding))
            self._budget.spend(len(rows))
            for row in rows:
                extended = binding | {step.alias: row}
                if all(self.holds(test, extended) for test in step.tests):
                    yield from extend(depth + 1, extended)

        return extend(0, start) if all(self.holds(test, start) for test in join.tests) else iter(())

    def satisfies(self, side: Side, ways: Sequence[Join], binding: Binding) -> bool:
        return any(True for join in ways for _ in self.solutions(side, join, binding))


def is_counterexample(chase: Chase, found: Saturated) -> bool:
    """Whether both databases meet the constraints, D2 shows all that D1 does, and only D1 has the query's row.

    Raises `TooHard` if the chase's budget runs out.
    """
    problem, query_rows = chase.problem, found.query_rows()
    try:
        model = _Evaluator(found, chase.budget)
    except CycleError:
        return False
    assert chase.goal is not None
    views = chase.views_to_invert(found.tables(D1), found.own_rows(), Effort.EXHAUSTIVE)
    return (
        all(_meets_constraints(model, chase, side) for side in Side)
        and all(model.satisfies(D1, joins(premise.formula), {OFFSET: premise.offset}) for premise in problem.premises)
        and model.satisfies(D1, joins(problem.query.where, query_rows), query_rows)
        and not model.satisfies(D2, chase.goal.joins, query_rows)
        and all(_is_contained(model, chase, view, start) for view, start in views)
    )


def _meets_constraints(model: _Evaluator, chase: Chase, side: Side) -> bool:
    found, book = model.found, chase.book

    def tuples(table: str, columns: Sequence[str]) -> list[tuple[int, ...]]:
        every = (tuple(found.cell(row, column) for column in columns) for row in found.rows(side, table))
        return [values for values in every if NULL not in values]

    for table in found.tables(side):
        rows, required = found.rows(side, table), book.not_null.get(table, set())
        if any(found.cell(row, name) == NULL for row in rows for name in required.intersection(found.attributes(row))):
            return False
        if len(rows) > 1 and any(
            len(keys := tuples(table, key.columns)) > len(set(keys)) for key in book.keys.get(table, ())
        ):
            return False
        for reference in book.references.get(table, ()):
            if not set(tuples(table, reference.columns)) <= set(tuples(reference.parent, reference.parent_columns)):
                return False
        for rule in book.constraints.get(table, ()):
            if not all(model.satisfies(side, rule.satisfied, match) for match in model.solutions(side, rule.body, {})):
                return False
    return True


def _is_contained(model: _Evaluator, chase: Chase, view: PreparedRule, start: Binding) -> bool:
    ways: list[Join] | None = None
    for found in model.solutions(D1, view.body_from(start), start):
        if ways is None:
            ways = [join for conclusion in chase.conclusions(view) for join in joins(_whole(conclusion), view.tables)]
        if not model.satisfies(D2, ways, found):
            return False
    return True


def _whole(conclusion: Conclusion) -> Formula:
    return conjoin(conclusion.where, *(Atom(Op.SAME, link) for link in conclusion.links))


def describe(chase: Chase, found: Saturated) -> str:
    """Why the query is not answerable, in names alone."""
    query, query_rows = chase.problem.query, found.query_rows()
    used = {*query.head, *attrs(query.where)}
    missing_rows, hidden = [], []
    for row in conjuncts(query.where):
        if not isinstance(row, Row):
            continue
        original = query_rows[row.alias]
        names = {attr.name for attr in used if attr.alias == row.alias}
        keys = [key.columns for key in chase.book.keys.get(row.table, ())] or [(name,) for name in names]
        copies = [
            copy
            for copy in found.rows(D2, row.table)
            if any(all(found.cell(copy, c) == found.cell(original, c) != NULL for c in key) for key in keys)
        ]
        if not copies:
            missing_rows.append(row.table)
            continue
        lacking = min(({n for n in names if found.cell(c, n) != found.cell(original, n)} for c in copies), key=len)
        hidden += sorted({f"{row.table}.{column_name(name)}" for name in lacking})
    if missing_rows:
        return f"nothing in this request shows that the rows it reads from {_listed(missing_rows)} are visible"
    if hidden:
        return f"no view shows {_listed(hidden)} for the rows that it reads"
    return "the views do not show which of these rows belong together"


def _listed(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
