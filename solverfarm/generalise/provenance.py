"""A template from the chase's proof: start from what that used, and delete whatever can go.

A proof that user 7 may read project 5 has the conditions `?0 = 5, ?1 = 7, ?2 = 5, _MY_UID = 7`. Each step below tries
something weaker, and keeps it if the chase still finds a proof. What is left is `?0 = ?2, ?1 = _MY_UID`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace

from blockaid.query.logic.formula import Atom, BasicQuery, Op, Param, Var
from blockaid.solverfarm.certify.problem import Problem, TooHard, Valuation
from blockaid.solverfarm.generalise.candidates import Candidates, weakenings
from blockaid.solverfarm.generalise.reach import Reach
from blockaid.solverfarm.generalise.widening import stems_of
from blockaid.solverfarm.search.budget import Budget
from blockaid.solverfarm.search.chase import Chase, Effort, Proof
from blockaid.solverfarm.search.rulebook import Rulebook


class Generaliser:
    """`problem` and `proof` go together at every moment, so running out of time just leaves a less general template."""

    def __init__(self, book: Rulebook, problem: Problem, valuation: Valuation, proof: Proof, budget: Budget) -> None:
        self._book, self._valuation, self._budget = book, valuation, budget
        self._effort = proof.effort
        self._whole = problem
        self.problem, self.proof = problem.keeping(proof.premises), proof

    def run(self) -> Proof:
        with contextlib.suppress(TooHard):
            self._prefer_shared_views()
            self._minimise_premises()
            self._book, self._effort = self._book.only(self.proof.axioms), max(self._effort, Effort.ALL_VIEWS)
            self._minimise_views()
            self._abstract_values()
            self._minimise_conditions()
        return self.proof

    def widened(self) -> tuple[BasicQuery, Proof] | None:
        """After `run`: a stem of the query that needs no more than the query does, and its proof."""
        problem = self.problem.assuming(self.proof.conditions)
        with contextlib.suppress(TooHard):
            for stem in stems_of(problem.query, self.proof, self._book):
                outcome = Chase(self._book, replace(problem, query=stem), self._budget, self._effort).run()
                if isinstance(outcome, Proof):
                    return stem, outcome
        return None

    def _accept(self, problem: Problem) -> bool:
        outcome = Chase(self._book, problem, self._budget, self._effort).run()
        if isinstance(outcome, Proof):
            self.problem, self.proof = problem.keeping(outcome.premises), outcome
        return isinstance(outcome, Proof)

    def _prefer_shared_views(self) -> None:
        """A proof from views that need no context serves every user, even if this one has another way too."""
        book = self._book
        if any(book.prepared[id(view)].uses_context for view in book.slice(self.proof.axioms).views):
            self._book = book.without_context
            if not (self._book.could_show(self.problem.query) and self._accept(self._whole)):
                self._book = book

    def _minimise_premises(self) -> None:
        for origin in sorted(self.proof.premises, reverse=True):
            if origin in self.proof.premises:
                self._accept(self.problem.keeping(self.proof.premises - {origin}))

    def _minimise_views(self) -> None:
        views = self._book.slice(self.proof.axioms).views
        for view in reversed(views) if len(views) > 1 else ():
            others = [axiom for axiom in self.proof.axioms if axiom is not view]
            book, self._book = self._book, self._book.only(others)
            is_unused = len(others) == len(self.proof.axioms)  # it went along with another
            if not (is_unused or (self._book.could_show(self.problem.query) and self._accept(self.problem))):
                self._book = book

    def _abstract_values(self) -> None:
        """Replace the values that no rule mentions by how they relate: all at once if that works, else one by one."""
        used = {term for atom in self.proof.conditions for term in atom.args}
        terms = [term for term in self._valuation.values if term in used]
        candidates = Candidates(self._book.slice(self.proof.axioms), self.problem, self._valuation)
        whole = self.problem

        def with_pins(pinned: Sequence[Var | Param], says_present: bool = True) -> bool:
            relations = [atom for atom in candidates.relations(terms, pinned) if says_present or atom.op != Op.NOT_NULL]
            return self._accept(whole.assuming([*map(candidates.pin, pinned), *relations]))

        # A proof uses any NOT NULL that it is offered, though it seldom needs one, and each costs a chase to remove.
        expected = [term for term in terms if candidates.is_expected(term)]
        if not (with_pins(expected, says_present=False) or with_pins(expected)):
            pinned = terms
            for term in terms:
                rest = [other for other in pinned if other != term]
                if self._valuation.values[term] is not None and with_pins(rest):
                    pinned = rest

    def _minimise_conditions(self) -> None:
        reach = Reach(self._book.slice(self.proof.axioms), self.problem)
        # A proof that splits on comparisons can suppose an equality that nothing gives it.
        supposes = self._effort == Effort.EXHAUSTIVE
        tried: set[Atom] = set()
        while (atom := next((c for c in reversed(self.proof.conditions) if c not in tried), None)) is not None:
            tried.add(atom)
            rest = [condition for condition in self.proof.conditions if condition != atom]
            # If no weaker atom will do, neither will none at all, and most atoms here are needed.
            for conditions in [[*rest, weaker] for weaker in weakenings(atom)] or [rest]:
                if (supposes or reach.may_fire(conditions)) and self._accept(self.problem.assuming(conditions)):
                    break
