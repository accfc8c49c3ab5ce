"""Checking that a proof's trace rows can all be true at once.

Rows that contradict each other prove anything. If `id` is a key, then after

    SELECT admin FROM users WHERE id = 1  -> 0
    SELECT admin FROM users WHERE id = 1  -> 1

a prover answers "unsat" for every query. Failing to find such a conflict shows nothing, so a certificate must bring an
example: a small database in which its rows and constraints all hold. Here it is evaluated, with no search for values.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, TypeAlias

from blockaid.query.logic.formula import (
    And,
    Atom,
    Attr,
    Const,
    Formula,
    Op,
    Or,
    Predicate,
    Row,
    Term,
    Var,
    conjoin,
    conjuncts,
    leaves,
)
from blockaid.query.logic.policy import Theory
from blockaid.query.logic.values import ORDERED_DOMAINS, UNKNOWN
from blockaid.solverfarm.certify.problem import Premise, Valuation

Point: TypeAlias = int | None  # a value, of which only its equality and order to others matter; None is NULL
Cells: TypeAlias = Mapping[str, Point]  # one row
_Rows: TypeAlias = dict[int, Cells]  # by alias


@dataclass(frozen=True)
class Example:
    """Whatever it leaves out is the point 0, so it always describes one whole database."""

    tables: Mapping[str, Sequence[Cells]] = field(default_factory=dict)
    points: Mapping[Term, Point] = field(default_factory=dict)  # of constants, and of variables with no known value
    predicates: Collection[tuple[Predicate, tuple[Point, ...]]] = ()  # where each holds


def shows_consistent(
    example: Example,
    premises: Sequence[Premise],
    valuation: Valuation,
    theory: Theory,
    not_null: Mapping[str, Collection[str]],
) -> bool:
    """Whether the example meets the premises, at the question's values, and the theory's constraints.

    Views need no check: they hold when D2 is a copy of D1.
    """
    database = _Database(example, valuation)

    def values(table: str, columns: Sequence[str]) -> list[tuple[Point, ...]]:
        found = (tuple(row.get(column, 0) for column in columns) for row in example.tables.get(table, ()))
        return [points for points in found if None not in points]

    for table, rows in example.tables.items():
        if any(row.get(column, 0) is None for row in rows for column in not_null.get(table, ())):
            return False
    if any(len(found := values(key.table, key.columns)) > len(set(found)) for key in theory.keys):
        return False
    if any(not {*values(r.table, r.columns)} <= {*values(r.parent, r.parent_columns)} for r in theory.references):
        return False
    for rule in theory.constraints:
        options = [conjoin(c.where, *(Atom(Op.SAME, link) for link in c.links)) for c in rule.conclusions]
        for match in database.matches(conjuncts(rule.body), {}, 0):
            if not any(database.satisfies(option, match, 0) for option in options):
                return False
    return all(database.satisfies(p.formula, {}, p.offset) for p in premises) and database.respects_constants()


class _Database:
    def __init__(self, example: Example, valuation: Valuation) -> None:
        self._example, self._valuation = example, valuation
        self._constants: dict[str, dict[Any, Point]] = {}  # those that evaluation has met, by domain and value

    def respects_constants(self) -> bool:
        """No constant is NULL, different ones have different points, and numbers and times keep their order."""
        for domain, points in self._constants.items():
            # Text that we cannot compare is held as bytes, and may equal any other.
            certain: list[Any] = [points[value] for value in sorted(v for v in points if not isinstance(v, bytes))]
            if None in points.values() or len(set(certain)) < len(certain):
                return False
            if domain in ORDERED_DOMAINS and any(lower >= upper for lower, upper in pairwise(certain)):
                return False
        return True

    def satisfies(self, formula: Formula, rows: _Rows, offset: int) -> bool:
        return next(self.matches(conjuncts(formula), rows, offset), None) is not None

    def matches(self, parts: Sequence[Formula], rows: _Rows, offset: int) -> Iterator[_Rows]:
        """Every way to choose further rows so that all the parts hold. Each test is made as early as it can be."""
        waiting = []
        for part in parts:
            if not _is_ready(part, rows):
                waiting.append(part)
            elif not self._holds(part, rows, offset):
                return
        if not waiting:
            yield rows
            return
        chosen = next((part for part in waiting if isinstance(part, Row)), None) or next(filter(_has_row, waiting))
        waiting.remove(chosen)
        if isinstance(chosen, Row):
            for cells in self._example.tables.get(chosen.table, ()):
                yield from self.matches(waiting, rows | {chosen.alias: cells}, offset)
        else:
            for option in chosen.parts if isinstance(chosen, Or) else [chosen]:
                yield from self.matches([*conjuncts(option), *waiting], rows, offset)

    def _holds(self, test: Formula, rows: _Rows, offset: int) -> bool:
        if isinstance(test, And | Or):
            return (all if isinstance(test, And) else any)(self._holds(part, rows, offset) for part in test.parts)
        assert isinstance(test, Atom)
        points = tuple(self._point(term, rows, offset) for term in test.args)
        op, left, right = test.op, points[0], points[-1]
        if isinstance(op, Predicate):
            return (op, points) in self._example.predicates
        if op in (Op.NULL, Op.SAME):
            return left == (right if op == Op.SAME else None)
        if left is None or right is None:
            return False
        if op in (Op.LESS, Op.AT_MOST):
            return left < right if op == Op.LESS else left <= right
        return left != right if op == Op.UNEQUAL else left == right  # NOT NULL compares its one term with itself

    def _point(self, term: Term, rows: _Rows, offset: int) -> Point:
        if isinstance(term, Attr):
            return rows[term.alias].get(term.name, 0)
        if isinstance(term, Var):
            term = Var(term.domain, term.index + offset)
        value = term.value if isinstance(term, Const) else self._valuation.values.get(term, UNKNOWN)
        if value is None:
            return None
        if value is UNKNOWN:
            return self._example.points.get(term, 0)
        point = self._example.points.get(Const(term.domain, value), 0)
        return self._constants.setdefault(term.domain, {}).setdefault(value, point)


def _has_row(formula: Formula) -> bool:
    return any(isinstance(leaf, Row) for leaf in leaves(formula))


def _is_ready(formula: Formula, rows: _Rows) -> bool:
    """Whether it is a test of rows that have been chosen."""
    if isinstance(formula, Atom):
        return all(term.alias in rows for term in formula.args if isinstance(term, Attr))
    return isinstance(formula, And | Or) and all(_is_ready(part, rows) for part in formula.parts)
