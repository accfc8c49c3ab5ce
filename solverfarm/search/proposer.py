"""The search for a verdict: a certificate for the checker to try, or a reason to refuse.

The chase goes first. If it can neither prove nor refute the query, the paper's method takes over: the provers get all
the views that can matter, and their core, the part of the formula that their proof used, becomes the certificate.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from blockaid.query.logic.formula import Atom, tables
from blockaid.query.logic.policy import Theory
from blockaid.solverfarm.certify.checker import Certificate
from blockaid.solverfarm.certify.encoding import Encoder, Encoding
from blockaid.solverfarm.certify.problem import Axiom, Premise, Problem, TooHard, Valuation
from blockaid.solverfarm.certify.provers import Answer, Racer, Status, racer
from blockaid.solverfarm.certify.race import finishers, race
from blockaid.solverfarm.messages import Options, Question
from blockaid.solverfarm.search import counterexample
from blockaid.solverfarm.search.bounded import ModelFinder
from blockaid.solverfarm.search.budget import Budget
from blockaid.solverfarm.search.chase import Chase, Effort, Proof, proof_from
from blockaid.solverfarm.search.consistency import Contradiction, example_for
from blockaid.solverfarm.search.lookalike import LookalikeChase
from blockaid.solverfarm.search.rulebook import Rulebook

_SHORT_TRACE = 8  # rows, up to which the whole chase is cheap enough to need no short cut
_QUICK_TRY = 0.25  # of the time limit, for the first prover, while more of the trace is still to come


@dataclass(frozen=True)
class Proposal:
    """A certificate, with what is needed to generalise it later."""

    certificate: Certificate
    problem: Problem  # the question's, less any rows that were contradicted
    proof: Proof
    race_seconds: float | None = None  # if the provers found the proof, how long they took


@dataclass(frozen=True)
class Refusal:
    reason: str = ""
    refuted_by: str = ""  # who found a counterexample, if anyone did


@dataclass(frozen=True)
class Conflict:
    """Some trace rows contradict each other. The search goes on without the oldest of them."""

    oldest: int


class Proposer:
    def __init__(self, theory: Theory, options: Options) -> None:
        self.book, self._options = Rulebook(theory), options

    @cached_property
    def _racers(self) -> list[Racer]:
        """Started when first needed, which with the chase may be never."""
        return [racer(name, program) for name, program in self._options.provers]

    def warm_up(self) -> None:
        for rule in self.book.prepared.values() if self.book.theory.tested else ():
            rule.prepare()

    def close(self) -> None:
        for prover in vars(self).pop("_racers", ()):
            prover.stop()

    def findings(
        self, problem: Problem, valuation: Valuation, question: Question
    ) -> Iterator[Proposal | Refusal | Conflict]:
        """The caller takes the next finding only if the last one has settled nothing."""
        while True:
            try:
                if self._options.chase and (found := self._chase(problem, valuation, question.is_last)) is not None:
                    yield found
                    if isinstance(found, Refusal):
                        return
                yield self._race(problem, valuation, question.is_last)
                return
            except Contradiction as contradiction:
                if not contradiction.premises:
                    yield Refusal("the policy's constraints contradict each other")
                    return
                oldest = min(contradiction.premises, key=question.ages.__getitem__)
                problem = problem.keeping({premise.origin for premise in problem.premises} - {oldest})
                yield Conflict(oldest)

    def certificate(self, whole: Problem, valuation: Valuation, proof: Proof) -> Certificate:
        """Raises `Contradiction`."""
        example = example_for(self.book, whole, valuation, proof, self._budget())
        return Certificate(proof.premises, proof.conditions, proof.axioms, example)

    def _chase(self, problem: Problem, valuation: Valuation, is_last: bool) -> Proposal | Refusal | None:
        """None if the chase cannot tell."""
        found = None
        if is_last and len(problem.premises) > _SHORT_TRACE:
            found = self._run(LookalikeChase(self.book, problem, self._budget(), Effort.EXHAUSTIVE))
            if isinstance(found, Proof) and found.effort > Effort.NEARBY:  # it may rest on the copied rows
                found = None
        effort = Effort.EXHAUSTIVE if is_last else Effort.NEARBY
        found = found or self._run(Chase(self.book, problem, self._budget(), effort))
        if isinstance(found, Proof):
            return Proposal(self.certificate(problem, valuation, found), problem, found)
        return found

    def _budget(self) -> Budget:
        return Budget(self._options.chase_budget)

    @staticmethod
    def _run(chase: Chase) -> Proof | Refusal | None:
        with contextlib.suppress(TooHard):
            if isinstance(found := chase.run(), Proof):
                return found
            if chase.effort != Effort.EXHAUSTIVE:  # more of the trace is to come
                return Refusal()
            if counterexample.is_counterexample(chase, found):
                return Refusal(counterexample.describe(chase, found), "chase")
        return None

    def _race(self, problem: Problem, valuation: Valuation, is_last: bool) -> Proposal | Refusal:
        options, theory = self._options, self._relevant(problem)
        encoding = Encoder(theory, self.book.not_null, problem).encode(labels=True)
        first, *others = self._racers
        racers = [first, ModelFinder(theory, self.book.not_null, problem), *others] if is_last else [first]
        started = time.monotonic()
        answer = race(racers, encoding, options.timeout * (1 if is_last else _QUICK_TRY), options.start_together)
        if answer.status == Status.UNSAT:
            proof, seconds = _core(problem, encoding, answer), time.monotonic() - started
            return Proposal(self.certificate(problem, valuation, proof), problem, proof, seconds)
        if answer.status == Status.SAT:
            return Refusal("the views and this request's earlier results do not determine it", answer.prover)
        return Refusal(f"no prover found it compliant within {options.timeout:g} s")

    def smaller_core(self, proposal: Proposal) -> Proof:
        """The winner of a race may have used many trace rows. Then all the provers get a while to use fewer."""
        options, best = self._options, proposal.proof
        if len(best.premises) <= options.small_core or len(self._racers) == 1:
            return best
        encoding = Encoder(self._relevant(proposal.problem), self.book.not_null, proposal.problem).encode(labels=True)
        seconds = (proposal.race_seconds or 0) + options.core_deadline
        with contextlib.closing(finishers(self._racers, encoding, seconds, options.start_together)) as answers:
            for answer in (answer for answer in answers if answer.status == Status.UNSAT):
                best = min(best, _core(proposal.problem, encoding, answer), key=lambda proof: len(proof.premises))
                if len(best.premises) <= options.small_core:
                    break
        return best

    def _relevant(self, problem: Problem) -> Theory:
        known = {table for premise in problem.premises for table in tables(premise.formula).values()}
        return self.book.slice(self.book.relevant(set(tables(problem.query.where).values()), known))


def _core(problem: Problem, encoding: Encoding, answer: Answer) -> Proof:
    used: list[Premise | Atom | Axiom] = [part for label, part in encoding.labelled.items() if label in answer.core]
    return proof_from(problem, used, Effort.EXHAUSTIVE)
