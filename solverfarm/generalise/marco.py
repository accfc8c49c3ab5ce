"""The paper's template generation, which sees the policy only through a solver.

On bounded tables: minimise the trace, find a minimal core of candidate atoms, add the atoms that it implies, and take
a smallest sound subset of those by MARCO. Bounded tables can make an unsound template look sound, so the result is
only a proposal.
"""

from __future__ import annotations

from collections.abc import Sequence

import z3

from blockaid.query.logic.formula import Atom, Const, Op, Param, Var
from blockaid.query.logic.policy import Theory
from blockaid.query.logic.values import UNKNOWN
from blockaid.solverfarm.certify import syntax
from blockaid.solverfarm.certify.problem import Premise, Problem, TooHard, Valuation
from blockaid.solverfarm.certify.provers import Status, Z3Session
from blockaid.solverfarm.generalise.candidates import Candidates
from blockaid.solverfarm.search.bounded import BoundedEncoder
from blockaid.solverfarm.search.budget import Budget
from blockaid.solverfarm.search.rulebook import Rulebook

_MAX_SEEDS = 200


class _Subsets:
    """Asks which subsets of the premises and atoms make the bounded formula unsatisfiable."""

    def __init__(self, session: Z3Session, labels: dict[int, str], budget: Budget) -> None:
        self._session, self._labels, self._budget = session, labels, budget
        self.fixed: list[object] = []

    def core(self, chosen: Sequence[object]) -> list[object] | None:
        """The part of `chosen` that the solver needed, with all that is `fixed`. None if they do not suffice."""
        seconds = self._budget.seconds_left()
        answer = self._session.check(seconds, tuple(self._labels[id(item)] for item in (*self.fixed, *chosen)))
        if answer.status == Status.UNKNOWN:
            raise TooHard
        return (
            [item for item in chosen if self._labels[id(item)] in answer.core]
            if answer.status == Status.UNSAT
            else None
        )

    def minimal(self, items: Sequence[object]) -> list[object]:
        kept = list(items)
        for item in reversed(items):
            if item in kept and (core := self.core([other for other in kept if other is not item])) is not None:
                kept = core
        return kept

    def smallest(self, items: Sequence[object], known: list[object]) -> list[object]:
        """MARCO from small to large: each seed that is satisfiable is grown, and all its subsets are ruled out."""
        context = z3.Context()
        switches, unexplored = (
            [z3.Bool(f"s{index}", context) for index in range(len(items))],
            z3.SimpleSolver(context),
        )
        size = 0
        for _ in range(_MAX_SEEDS):
            unexplored.push()
            unexplored.add(z3.AtMost(*switches, size))
            model = unexplored.model() if unexplored.check() == z3.sat else None
            unexplored.pop()
            if model is None:
                size += 1
                if size > len(known):
                    break
                continue
            seed = [index for index, switch in enumerate(switches) if z3.is_true(model[switch])]
            if self.core([items[index] for index in seed]) is not None:
                return [items[index] for index in seed]
            for index in range(len(items)):
                if index not in seed and self.core([items[other] for other in (*seed, index)]) is None:
                    seed.append(index)
            unexplored.add(z3.Or(*(switch for index, switch in enumerate(switches) if index not in seed), context))
        return known


def propose(
    session: Z3Session,
    book: Rulebook,
    theory: Theory,
    problem: Problem,
    valuation: Valuation,
    spare: int,
    budget: Budget,
) -> Problem:
    """Raises `TooHard` if the budget runs out."""
    candidates = Candidates(theory, problem, valuation)
    used = {term for condition in problem.conditions for term in condition.args}
    terms = [term for term, value in valuation.values.items() if term in used and value is not UNKNOWN]
    relations = [atom for atom in candidates.relations(terms) if atom.op != Op.NEAR]
    everything = problem.assuming([*problem.conditions, *relations])
    encoding = BoundedEncoder(theory, book.not_null, everything, spare, budget).encode(labels=True)
    session.run("(push)" + syntax.smtlib(encoding, bounded=True, labels_as_switches=True))
    try:
        subsets = _Subsets(session, {id(source): label for label, source in encoding.labelled.items()}, budget)
        axioms = [source for source in encoding.labelled.values() if not isinstance(source, Premise | Atom)]
        subsets.fixed = [*axioms, *problem.conditions]
        premises = subsets.minimal(problem.premises)
        subsets.fixed = [*axioms, *premises]
        everything = everything.keeping({premise.origin for premise in premises if isinstance(premise, Premise)})
        core = subsets.minimal([atom for atom in problem.conditions if atom in everything.conditions])
        # The core pins values, so it implies exactly the candidates that speak of pinned variables alone.
        pinned = {atom.args[0] for atom in core if isinstance(atom, Atom)}
        augmented = [a for a in everything.conditions if all(t in pinned or isinstance(t, Const) for t in a.args)]
        # Of two subsets of one size the weaker is better, so a value that no rule names is pinned only if need be.
        abstract = [atom for atom in augmented if not _is_pin(atom) or candidates.is_expected(_pinned(atom))]
        pool = abstract if subsets.core(abstract) is not None else augmented
        smallest = subsets.smallest(pool, subsets.minimal(pool)) if pool else []
        return everything.assuming(atom for atom in smallest if isinstance(atom, Atom))
    finally:
        session.run("(pop)")


def _is_pin(atom: Atom) -> bool:
    return atom.op == Op.EQUAL and isinstance(atom.args[1], Const)


def _pinned(atom: Atom) -> Var | Param:
    term = atom.args[0]
    assert isinstance(term, Var | Param)
    return term
