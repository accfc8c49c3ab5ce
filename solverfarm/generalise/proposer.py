"""Proposes templates for a query that has been proved. Each is a certificate, which the checker may still reject."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

from blockaid.query.logic.formula import BasicQuery
from blockaid.solverfarm.certify.checker import Certificate
from blockaid.solverfarm.certify.problem import TooHard, Valuation
from blockaid.solverfarm.certify.provers import Z3Session
from blockaid.solverfarm.generalise import marco
from blockaid.solverfarm.generalise.provenance import Generaliser
from blockaid.solverfarm.messages import Options
from blockaid.solverfarm.search.budget import Budget
from blockaid.solverfarm.search.chase import Proof
from blockaid.solverfarm.search.consistency import Contradiction
from blockaid.solverfarm.search.proposer import Proposal, Proposer

_Attempt = tuple[BasicQuery | None, Proof, float]


class TemplateProposer:
    def __init__(self, proposer: Proposer, options: Options) -> None:
        self._proposer, self._book, self._options = proposer, proposer.book, options

    @cached_property
    def _session(self) -> Z3Session:
        return Z3Session()

    def proposals(
        self, proved: Proposal, valuation: Valuation, pause: Callable[[], None]
    ) -> Iterator[tuple[BasicQuery | None, Certificate, float]]:
        """The most general first, each with the stem that it is about, if any, and the provers' time for it."""
        method = self._from_chase if proved.race_seconds is None else self._from_core
        with contextlib.suppress(TooHard, Contradiction):
            for stem, proof, seconds in method(proved, valuation, pause):
                yield stem, self._certificate(proved, valuation, proof), seconds

    def _certificate(self, proved: Proposal, valuation: Valuation, proof: Proof) -> Certificate:
        known = {id(axiom) for axiom in proved.proof.axioms}
        constraints = {id(axiom) for axiom in proof.axioms if not self._book.is_view(axiom)}
        if proof.premises <= proved.proof.premises and constraints <= known:  # the verdict's example still serves
            return Certificate(proof.premises, proof.conditions, proof.axioms, proved.certificate.example)
        return self._proposer.certificate(proved.problem, valuation, proof)

    def _from_chase(self, proved: Proposal, valuation: Valuation, pause: Callable[[], None]) -> Iterator[_Attempt]:
        budget = Budget(min(self._options.template_budget, 4 * self._options.chase_budget), pause)
        generaliser = Generaliser(self._book, proved.problem, valuation, proved.proof, budget)
        general = generaliser.run()
        if (widened := generaliser.widened()) is not None:
            yield *widened, self._options.timeout
        if general != proved.proof:
            yield None, general, self._options.timeout

    def _from_core(self, proved: Proposal, valuation: Valuation, pause: Callable[[], None]) -> Iterator[_Attempt]:
        """A template that is sound only on small tables is rejected, and then larger ones are tried."""
        core = self._proposer.smaller_core(proved)
        budget = Budget(self._options.template_budget, pause, time.monotonic)
        theory, used = self._book.slice(core.axioms), proved.problem.keeping(core.premises)
        for spare in (1, 2, 3):
            general = marco.propose(self._session, self._book, theory, used, valuation, spare, budget)
            premises = frozenset(premise.origin for premise in general.premises)
            yield None, replace(core, premises=premises, conditions=general.conditions), budget.seconds_left() / 2
