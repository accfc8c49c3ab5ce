"""Wires the untrusted proposers to the certificate checker. No other trusted code imports them.

A proposer hands over certificates and refusals, never rulings or templates. Those come from the checker alone, which
gets the question as it was decoded here.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

from blockaid.query.logic.formula import And, Atom, Attr, BasicQuery, Op, Row
from blockaid.query.logic.policy import Theory
from blockaid.query.logic.stems import in_place, views_beside
from blockaid.solverfarm.certify.checker import Certificate, CertificateChecker
from blockaid.solverfarm.certify.problem import Problem, Valuation, of_question
from blockaid.solverfarm.generalise.proposer import TemplateProposer
from blockaid.solverfarm.grounds import Ground, grounds_of
from blockaid.solverfarm.messages import Generalisation, Options, Outcome, Question, Ruling
from blockaid.solverfarm.search.chase import Effort, Proof
from blockaid.solverfarm.search.consistency import Contradiction
from blockaid.solverfarm.search.proposer import Conflict, Proposal, Proposer, Refusal

Pause = Callable[[], None]  # called often during work that can wait, to let more urgent work go first
TemplateWork = Callable[[Pause], Generalisation]
_WARM_UP_SECONDS = 30


class Judge:
    def __init__(self, theory: Theory, options: Options) -> None:
        self._theory, self._timeout = theory, options.timeout
        self._checker = CertificateChecker(theory, options)
        self._proposer = Proposer(theory, options)
        self._templates = TemplateProposer(self._proposer, options)

    def warm_up(self) -> None:
        """Make sure that a prover runs, and do now what the first miss would otherwise wait for."""
        always_empty = BasicQuery((Attr(0, "a"),), And((Row(0, "t"), Atom(Op.LESS, (Attr(0, "a"), Attr(0, "a"))))))
        ruling, _ = self._checker.check(
            Problem(always_empty, (), ()), Valuation({}, (0, 0)), Certificate(frozenset(), (), ()), _WARM_UP_SECONDS
        )
        if ruling.outcome != Outcome.PROVED:
            raise RuntimeError("no prover works")
        self._proposer.warm_up()

    def close(self) -> None:
        """Ends the provers' processes."""
        self._checker.close()
        self._proposer.close()

    def decide(self, question: Question, send: Callable[[Ruling | Generalisation], None]) -> None:
        """Sends the ruling, and then the template if one follows."""
        ruling, work = self.rule(question)
        send(ruling)
        if work is not None:
            send(work(lambda: None))

    def rule(self, question: Question) -> tuple[Ruling, TemplateWork | None]:
        """The ruling and, if it says that a template follows, the work that will make it."""
        if question.claim is not None:
            return self._prove_again(question, question.claim)
        problem, valuation = of_question(question)
        ruling, work, contradicted = Ruling(Outcome.UNKNOWN), None, list[int]()
        for found in self._proposer.findings(problem, valuation, question):
            if isinstance(found, Conflict):
                contradicted.append(found.oldest)
            elif isinstance(found, Refusal):
                outcome = Outcome.REFUTED if found.refuted_by else Outcome.UNKNOWN
                ruling = Ruling(outcome, found.reason, found.refuted_by)
            else:
                ruling, template = self._checker.check(problem, valuation, found.certificate, self._timeout)
                if ruling.outcome == Outcome.PROVED and question.generalise:
                    work = partial(self._generalise, problem, valuation, found, template)
            if ruling.outcome != Outcome.UNKNOWN:
                break
        return replace(ruling, contradicted=tuple(contradicted), template_follows=work is not None), work

    def _prove_again(self, question: Question, claim: Generalisation) -> tuple[Ruling, TemplateWork | None]:
        """The claim comes from another version of this program, so it may be amiss in any way."""
        try:
            problem, valuation = of_question(question)
            axioms = tuple(one for name in claim.grounds if not isinstance(one := self._grounds[name], tuple))
            proof = Proof(frozenset(range(len(question.facts))), claim.conditions, axioms, Effort.EXHAUSTIVE)
            certificate = self._proposer.certificate(problem, valuation, proof)
        except (Contradiction, AttributeError, LookupError, TypeError, ValueError):
            return Ruling(Outcome.UNKNOWN), None
        ruling, template = self._checker.check(problem, valuation, certificate, self._timeout)
        if ruling.outcome != Outcome.PROVED:
            return ruling, None
        return replace(ruling, template_follows=True), lambda _: template

    @cached_property
    def _grounds(self) -> dict[str, Ground]:
        return grounds_of(self._theory)

    def _generalise(
        self, problem: Problem, valuation: Valuation, proved: Proposal, proved_template: Generalisation, pause: Pause
    ) -> Generalisation:
        """The first proposal that passes. Failing that, the verdict's own certificate is a template too."""
        for stem, certificate, seconds in self._templates.proposals(proved, valuation, pause):
            pause()
            if stem is None or views_beside(stem, problem.query, in_place(stem), self._theory) is not None:
                wider = replace(problem, query=stem or problem.query)
                ruling, template = self._checker.check(wider, valuation, certificate, seconds)
                if ruling.outcome == Outcome.PROVED:
                    return replace(template, stem=stem)
        return proved_template
