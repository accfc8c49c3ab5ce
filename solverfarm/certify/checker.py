"""The certificate checker: the only code that can say "proved", of a verdict or of a template.

Say a view shows the offers with `price < 100`, and the query asks for those with `price < ?0`, where ?0 is 50. A
certificate names that view, no trace rows, and a condition: `?0 = 50` or, more generally, `?0 <= 100`. It passes if

1. its premises are among the question's trace rows, and its axioms are the theory's own;
2. each condition is one that the template matcher can test, and is true of the question's values;
3. its example shows that the premises can all be true at once (see `example`);
4. a prover finds non-compliance unsatisfiable, given those premises, conditions and axioms alone.

By 4 the query is compliant for all values that meet the conditions, so any certificate that passes is a template. By 1
and 2 that template covers the question in hand, which gives the verdict. By 2 and 3 it rests on no contradiction.
Whoever proposed it may be wrong in any way: that costs a refusal, or a template.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from blockaid.query.logic.formula import Atom, Const
from blockaid.query.logic.policy import Key, Reference, Rule, Theory
from blockaid.solverfarm.certify.encoding import Encoder
from blockaid.solverfarm.certify.example import Example, shows_consistent
from blockaid.solverfarm.certify.problem import Axiom, Problem, Valuation, not_null_columns
from blockaid.solverfarm.certify.provers import Status, racer
from blockaid.solverfarm.certify.race import race
from blockaid.solverfarm.grounds import digest
from blockaid.solverfarm.messages import NO_TEMPLATE, Generalisation, Options, Outcome, Ruling

_UNCONFIRMED = "the provers did not confirm the proof that was proposed"


@dataclass(frozen=True)
class Certificate:
    premises: frozenset[int]  # places among the question's facts
    conditions: tuple[Atom, ...]
    axioms: tuple[Axiom, ...]
    example: Example = field(default_factory=Example)


class CertificateChecker:
    """It has provers of its own, so that no search can leave one of them holding an answer to something else."""

    def __init__(self, theory: Theory, options: Options) -> None:
        self._options, self._not_null = options, not_null_columns(theory)
        self._racers = [racer(name, program) for name, program in options.provers]
        # By identity, since hashing a rule is slow. Holding the theory keeps those identities taken.
        self._theory = theory
        self._views = {id(view) for view in theory.views}
        self._constraints = {id(axiom) for axiom in (*theory.constraints, *theory.keys, *theory.references)}
        self._digests: dict[int, str] = {}

    def close(self) -> None:
        for prover in self._racers:
            prover.stop()

    def check(
        self, whole: Problem, valuation: Valuation, certificate: Certificate, seconds: float
    ) -> tuple[Ruling, Generalisation]:
        """`whole` and `valuation` are the question's. Unless the ruling is "proved", there is no template."""
        problem = whole.keeping(certificate.premises).assuming(certificate.conditions)
        axioms = tuple(certificate.axioms)
        if flaw := self._flaw(problem, valuation, certificate.premises, axioms):
            return Ruling(Outcome.DISPUTED, flaw, "the certificate checker"), NO_TEMPLATE
        theory = self._theory_of(axioms)
        if not shows_consistent(certificate.example, problem.premises, valuation, theory, self._not_null):
            return Ruling(Outcome.UNKNOWN, "the earlier results that it needs may contradict each other"), NO_TEMPLATE
        encoding = Encoder(theory, self._not_null, problem).encode()
        answer = race(self._racers, encoding, seconds, self._options.start_together)
        if answer.status != Status.UNSAT:
            outcome = Outcome.DISPUTED if answer.status == Status.SAT else Outcome.UNKNOWN
            return Ruling(outcome, _UNCONFIRMED, answer.prover), NO_TEMPLATE
        views = tuple(dict.fromkeys(view.name for view in theory.views))
        used = tuple(premise.origin for premise in problem.premises)
        grounds = tuple(sorted({*map(self._digest, axioms), *map(digest, encoding.not_null)}))
        template = Generalisation(used, problem.compact_conditions(), views, grounds)
        return Ruling(Outcome.PROVED, "", answer.prover, views, used), template

    def _flaw(self, problem: Problem, valuation: Valuation, premises: frozenset[int], axioms: Iterable[Axiom]) -> str:
        if len(problem.premises) != len(premises):
            return "the proposed proof uses a row that the request has not read"
        if any(id(axiom) not in self._views and id(axiom) not in self._constraints for axiom in axioms):
            return "the proposed proof uses a view or constraint that the policy does not have"
        if not all(map(valuation.satisfies, problem.conditions)):
            return "the proposed proof assumes something that is not true of the request"
        terms = (term for condition in problem.conditions for term in condition.args if not isinstance(term, Const))
        if not all(map(problem.has_term, terms)):
            return "the proposed proof speaks of a row that is not among its premises"
        return ""

    def _theory_of(self, axioms: tuple[Axiom, ...]) -> Theory:
        rules = [axiom for axiom in axioms if isinstance(axiom, Rule)]
        return Theory(
            views=tuple(rule for rule in rules if id(rule) in self._views),
            constraints=tuple(rule for rule in rules if id(rule) not in self._views),
            keys=tuple(axiom for axiom in axioms if isinstance(axiom, Key)),
            references=tuple(axiom for axiom in axioms if isinstance(axiom, Reference)),
        )

    def _digest(self, axiom: Axiom) -> str:
        if id(axiom) not in self._digests:
            self._digests[id(axiom)] = digest(axiom, is_view=id(axiom) in self._views)
        return self._digests[id(axiom)]
