"""Finding the example that a certificate needs: a small database in which its premises are all true.

The premises are chased alone, with no query. Either that ends in a contradiction, or it leaves such a database.
"""

from __future__ import annotations

from graphlib import CycleError

from blockaid.query.logic.formula import Term
from blockaid.query.logic.values import UNKNOWN
from blockaid.solverfarm.certify.example import Example, Point
from blockaid.solverfarm.certify.problem import D1, Problem, TooHard, Valuation
from blockaid.solverfarm.search.budget import Budget
from blockaid.solverfarm.search.chase import Chase, Effort, Proof
from blockaid.solverfarm.search.counterexample import ranks
from blockaid.solverfarm.search.rulebook import Rulebook
from blockaid.solverfarm.search.saturated import NULL, Saturated


class Contradiction(Exception):
    """A proof rests on trace rows that cannot all be true, or that could not be shown to be."""

    def __init__(self, premises: frozenset[int]) -> None:
        self.premises = premises


def example_for(book: Rulebook, whole: Problem, valuation: Valuation, proof: Proof, budget: Budget) -> Example:
    """Raises `Contradiction`. Only the axioms that the proof used count, as no other could have shown it one."""
    if not proof.premises:
        return Example()
    problem = whole.keeping(proof.premises)
    try:
        found = Chase(book.only(proof.axioms), problem, budget, Effort.EXHAUSTIVE, with_query=False).run()
        if isinstance(found, Proof):
            raise Contradiction(found.premises)
        tested = book.slice(axiom for axiom in proof.axioms if not book.is_view(axiom)).tested
        unknown: list[Term] = [t for t, value in valuation.values.items() if value is UNKNOWN and problem.has_term(t)]
        return _example(found, tested, unknown)
    except (TooHard, CycleError):
        raise Contradiction(proof.premises) from None


def _example(found: Saturated, tested: dict[str, set[str]], unknown: list[Term]) -> Example:
    rank = ranks(found)

    def point(value: int) -> Point:
        return None if value == NULL else rank.setdefault(value, len(rank))

    tables = {
        table: [
            {name: point(found.cell(row, name)) for name in (*found.attributes(row), *tested.get(table, ()))}
            for row in found.rows(D1, table)
        ]
        for table in found.tables(D1)
    }
    points: dict[Term, Point] = {constant: point(value) for constant, value in found.constants().items()}
    points |= {term: point(found.value(term, {})) for term in unknown}
    return Example(tables, points, {(name, tuple(map(point, values))) for name, values in found.predicates()})
