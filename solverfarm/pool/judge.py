"""One worker's way through a cache miss: a ruling first, then a template. Only a prover's "unsat" allows anything."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from blockaid.query.logic.formula import And, Atom, Attr, BasicQuery, Op, Row, tables
from blockaid.query.logic.policy import Rule, Theory
from blockaid.solverfarm.certify.encoding import Encoder, Encoding
from blockaid.solverfarm.certify.problem import Axiom, Premise, Problem, Valuation, of_claim, of_question
from blockaid.solverfarm.certify.provers import Answer, ModelFinder, Z3Session, racer
from blockaid.solverfarm.certify.race import race
from blockaid.solverfarm.generalise import marco
from blockaid.solverfarm.generalise.provenance import Generaliser
from blockaid.solverfarm.messages import Claim, Generalisation, Options, Question, Ruling
from blockaid.solverfarm.search import counterexample
from blockaid.solverfarm.search.bounded import BoundedEncoder
from blockaid.solverfarm.search.chase import EXHAUSTIVE, NEARBY, Chase, Proof, Saturated
from blockaid.solverfarm.search.joins import TooHard
from blockaid.solverfarm.search.rulebook import Rulebook

_QUICK_TRY = 0.25  # of the time limit, for the first prover, while more of the trace is still to come
_UNCONFIRMED = "the provers did not confirm the chase's proof"
Send = Callable[[Ruling | Generalisation], None]


class _Contradiction(Exception):
    """A proof rested on trace rows that cannot all be true."""

    def __init__(self, premises: frozenset[int]) -> None:
        self.premises = premises


class Judge:
    def __init__(self, theory: Theory, options: Options) -> None:
        self.book, self.options = Rulebook(theory), options
        self.racers = [racer(name, program) for name, program in options.provers]

    def warm_up(self) -> None:
        """Make sure that a prover runs, and do now what the first miss would otherwise wait for."""
        query = BasicQuery((Attr(0, "a"),), And((Row(0, "t"), Atom(Op.LESS, (Attr(0, "a"), Attr(0, "a"))))))
        if self._prove(Problem(query, (), ()), (), seconds=30).status != "unsat":
            raise RuntimeError("no prover works")
        for rule in self.book.prepared.values() if self.book.theory.tested else ():
            rule.prepare()

    def decide(self, question: Question, send: Send) -> None:
        problem, valuation = of_question(question)
        contradicted: list[int] = []

        def rule(ruling: Ruling) -> None:
            follows = question.generalise and ruling.outcome == "proved"
            send(replace(ruling, contradicted=tuple(contradicted), template_follows=follows))

        while True:
            try:
                template = self._decide(question, problem, valuation, rule)
            except _Contradiction as conflict:
                if not conflict.premises:
                    rule(Ruling("unknown", "the policy's constraints contradict each other"))
                    return
                contradicted.append(min(conflict.premises, key=question.ages.__getitem__))
                problem = problem.keeping({premise.origin for premise in problem.premises} - {contradicted[-1]})
            else:
                if template is not None:
                    send(template)
                return

    def confirm(self, claim: Claim) -> Ruling:
        problem = of_claim(claim)
        axioms = self._relevant(problem)
        if self.options.chase:
            try:
                found = Chase(self.book, problem, self._chase_deadline(), EXHAUSTIVE).run()
                axioms = list(found.axioms) if isinstance(found, Proof) else []
            except TooHard:
                pass
        answer = self._prove(problem, axioms)
        return Ruling(
            "proved" if answer.status == "unsat" else "unknown", prover=answer.prover, views=self._views(axioms)
        )

    def _decide(
        self, question: Question, problem: Problem, valuation: Valuation, rule: Callable[[Ruling], None]
    ) -> Generalisation | None:
        doubt = ""
        if self.options.chase:
            chase = Chase(self.book, problem, self._chase_deadline(), EXHAUSTIVE if question.is_last else NEARBY)
            try:
                found: Proof | Saturated | None = chase.run()
                if isinstance(found, Saturated) and question.is_last and not counterexample.check(chase, found):
                    found = None
            except TooHard:
                found = None
            if isinstance(found, Proof):
                self._check_consistent(problem, found)
                answer = self._prove(problem.keeping(found.premises).assuming(found.conditions), found.axioms)
                if answer.status == "unsat":
                    rule(self._proved(answer, found))
                    return self._from_provenance(problem, valuation, found) if question.generalise else None
                if answer.status == "sat":
                    rule(Ruling("disputed", _UNCONFIRMED, answer.prover))
                    return None
                doubt = _UNCONFIRMED
            elif found is not None and not question.is_last:
                rule(Ruling("unknown"))
                return None
            elif found is not None:
                rule(Ruling("refuted", counterexample.describe(chase, found), "chase"))
                return None
        return self._race_whole(question, problem, valuation, rule, doubt)

    def _race_whole(
        self, question: Question, problem: Problem, valuation: Valuation, rule: Callable[[Ruling], None], doubt: str
    ) -> Generalisation | None:
        """The paper's method: the provers get all that can matter, and their core says what did."""
        options, theory = self.options, self.book.slice(self._relevant(problem))
        encoding = Encoder(theory, self.book.not_null, problem).encode(labels=True)
        first, *others = self.racers
        finder = ModelFinder(
            lambda spare, end: BoundedEncoder(theory, self.book.not_null, problem, spare, end).encode()
        )

        def announce(answer: Answer) -> None:
            self._check_consistent(problem, proof := _core(encoding, answer))
            rule(self._proved(answer, proof))

        def is_small(answer: Answer) -> bool:
            return not question.generalise or len(_core(encoding, answer).premises) <= options.small_core

        racers = [first, finder, *others] if question.is_last else [first]
        seconds = options.timeout if question.is_last else options.timeout * _QUICK_TRY
        answer = race(racers, encoding, seconds, options.start_together, is_small, options.core_deadline, announce)
        if answer.status == "unsat":
            return self._from_core(problem, valuation, _core(encoding, answer)) if question.generalise else None
        if answer.status == "sat":
            rule(Ruling("refuted", "the views and this request's earlier results do not determine it", answer.prover))
        else:
            rule(Ruling("unknown", doubt or f"no prover found it compliant within {options.timeout:g} s"))
        return None

    def _chase_deadline(self) -> float:
        return time.process_time() + self.options.chase_budget

    def _relevant(self, problem: Problem) -> list[Axiom]:
        known = {table for premise in problem.premises for table in tables(premise.formula).values()}
        return self.book.relevant(set(tables(problem.query.where).values()), known)

    def _prove(self, problem: Problem, axioms: Sequence[Axiom], seconds: float | None = None) -> Answer:
        encoding = Encoder(self.book.slice(axioms), self.book.not_null, problem).encode()
        return race(self.racers, encoding, seconds or self.options.timeout, self.options.start_together)

    def _views(self, axioms: Sequence[Axiom]) -> tuple[str, ...]:
        names = (a.name for a in axioms if isinstance(a, Rule) and self.book.prepared[id(a)].is_view)
        return tuple(dict.fromkeys(names))

    def _proved(self, answer: Answer, proof: Proof) -> Ruling:
        return Ruling("proved", "", answer.prover, self._views(proof.axioms), tuple(sorted(proof.premises)))

    def _check_consistent(self, problem: Problem, proof: Proof) -> None:
        """Contradictory premises prove anything. Only the axioms that the proof used could have shown it one."""
        if not proof.premises:
            return
        book, used = self.book.only(proof.axioms), problem.keeping(proof.premises)
        try:
            found = Chase(book, used, self._chase_deadline(), proof.effort, with_query=False).run()
        except TooHard:
            raise _Contradiction(proof.premises) from None
        if isinstance(found, Proof):
            raise _Contradiction(found.premises)

    # Templates

    def _template(self, problem: Problem, axioms: Sequence[Axiom], seconds: float) -> Generalisation | None:
        if seconds <= 0 or self._prove(problem, axioms, seconds).status != "unsat":
            return None
        origins = tuple(premise.origin for premise in problem.premises)
        return Generalisation(origins, problem.compact_conditions(), self._views(axioms))

    def _concrete(self, problem: Problem, proof: Proof) -> Generalisation:
        """The least general template, which is just what was proved."""
        used = problem.keeping(proof.premises)
        used = used.assuming(condition for condition in proof.conditions if condition in used.conditions)
        return self._template(used, proof.axioms, self.options.timeout) or Generalisation(None)

    def _from_provenance(self, problem: Problem, valuation: Valuation, proof: Proof) -> Generalisation:
        deadline = time.process_time() + min(self.options.template_budget, 4 * self.options.chase_budget)
        general, used = Generaliser(self.book, problem, valuation, proof, deadline).run()
        return self._template(general, used.axioms, self.options.timeout) or self._concrete(problem, proof)

    @cached_property
    def _session(self) -> Z3Session:
        return Z3Session()

    def _from_core(self, problem: Problem, valuation: Valuation, proof: Proof) -> Generalisation:
        deadline = time.monotonic() + self.options.template_budget
        theory, used = self.book.slice(proof.axioms), problem.keeping(proof.premises)
        try:
            self._check_consistent(problem, proof)  # this may not be the proof that was announced
            for spare in (1, 2, 3):
                general = marco.propose(self._session, self.book, theory, used, valuation, spare, deadline)
                if template := self._template(general, proof.axioms, (deadline - time.monotonic()) / 2):
                    return template
        except _Contradiction:
            return Generalisation(None)
        except TooHard:
            pass
        return self._concrete(problem, proof)


def _core(encoding: Encoding, answer: Answer) -> Proof:
    used = [source for label, source in encoding.labelled.items() if label in answer.core]
    return Proof(
        frozenset(source.origin for source in used if isinstance(source, Premise)),
        tuple(source for source in used if isinstance(source, Atom)),
        tuple(source for source in used if isinstance(source, Axiom)),
        EXHAUSTIVE,
    )
