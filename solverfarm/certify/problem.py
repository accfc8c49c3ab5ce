"""A compliance problem: a query, trace facts, and conditions on the variables of both.

A concrete check and a template's soundness are the same problem. In the first, the conditions give every variable its
value; in the second they are the template's.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

from blockaid.query.logic import codec
from blockaid.query.logic.formula import (
    NOW,
    Atom,
    Attr,
    BasicQuery,
    Const,
    Formula,
    Op,
    Param,
    Term,
    Var,
    atoms,
    variables,
)
from blockaid.query.logic.policy import Key, Reference, Rule
from blockaid.query.logic.values import UNKNOWN, Value
from blockaid.solverfarm.messages import Claim, Question

CLOCK = Param(NOW, "time")
Axiom = Rule | Key | Reference


@dataclass(frozen=True)
class Premise:
    formula: Formula
    offset: int  # added to the index of each of its variables
    width: int
    origin: int  # its place among the question's facts


@dataclass(frozen=True)
class Problem:
    query: BasicQuery
    premises: tuple[Premise, ...]
    conditions: tuple[Atom, ...]

    def keeping(self, origins: Collection[int]) -> Problem:
        """With only these premises, and only the conditions that speak of nothing else."""
        kept = tuple(premise for premise in self.premises if premise.origin in origins)
        gone = {
            index
            for premise in self.premises
            if premise.origin not in origins
            for index in range(premise.offset, premise.offset + premise.width)
        }
        conditions = [c for c in self.conditions if not any(isinstance(t, Var) and t.index in gone for t in c.args)]
        return Problem(self.query, kept, tuple(conditions))

    def assuming(self, conditions: Iterable[Atom]) -> Problem:
        return replace(self, conditions=tuple(conditions))

    def compact_conditions(self) -> tuple[Atom, ...]:
        """The conditions, with the variables numbered as in a template."""
        indexes = [variable.index for variable in variables(self.query.where)]
        indexes += (premise.offset + local for premise in self.premises for local in range(premise.width))
        number = {index: position for position, index in enumerate(indexes)}
        return tuple(
            Atom(c.op, tuple(Var(t.domain, number[t.index]) if isinstance(t, Var) else t for t in c.args))
            for c in self.conditions
        )


@dataclass(frozen=True)
class Valuation:
    values: dict[Var | Param, Value]
    near_now: tuple[int, int]

    def is_near(self, term: Var | Param) -> bool:
        value = self.values[term]
        return domain(term) == "time" and isinstance(value, int) and self.near_now[0] <= value <= self.near_now[1]

    def pins(self) -> list[Atom]:
        """All that is known of each variable. The clock is always near itself, and needs no condition."""
        found = []
        for term, value in self.values.items():
            if value is None:
                found.append(Atom(Op.NULL, (term,)))
            elif value is not UNKNOWN:
                found.append(Atom(Op.EQUAL, (term, Const(domain(term), value))))
                if term != CLOCK and self.is_near(term):
                    found.append(Atom(Op.NEAR, (term,)))
        return found


def domain(term: Term) -> str:
    return "" if isinstance(term, Attr) else term.domain


def presented_variables(query: BasicQuery) -> list[Var]:
    """The literals that the query compares for equality, at which a lookup view may be instantiated."""
    found = (term for atom in atoms(query.where) if atom.op == Op.EQUAL for term in atom.args if isinstance(term, Var))
    return list(dict.fromkeys(found))


@lru_cache(maxsize=4096)
def _unpacked(packed: bytes) -> tuple[BasicQuery, list[Var]]:
    found = codec.unpack(packed)
    query = found if isinstance(found, BasicQuery) else BasicQuery((), found)
    return query, variables(query.where)


def _premises(query_key: bytes, fact_keys: Iterable[bytes]) -> tuple[BasicQuery, tuple[Premise, ...], list[Var]]:
    query, every = _unpacked(query_key)
    every, premises = list(every), []
    for origin, key in enumerate(fact_keys):
        fact, own = _unpacked(key)
        premises.append(Premise(fact.where, len(every), len(own), origin))
        every += [Var(variable.domain, len(every) + variable.index) for variable in own]
    return query, tuple(premises), every


def of_question(question: Question) -> tuple[Problem, Valuation]:
    query, premises, every = _premises(question.query, (key for key, _ in question.facts))
    given = [*question.values, *(value for _, values in question.facts for value in values)]
    values: dict[Var | Param, Value] = {**dict(question.context), **dict(zip(every, given, strict=True))}
    valuation = Valuation(values, question.near_now)
    return Problem(query, premises, tuple(valuation.pins())), valuation


def of_claim(claim: Claim) -> Problem:
    query, premises, _ = _premises(claim.query, claim.facts)
    return Problem(query, premises, claim.conditions)
