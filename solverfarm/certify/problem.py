"""A compliance problem: a query, trace rows (its premises), and conditions on the variables of both.

Literals and the values in rows are variables, numbered through the query and then each premise in turn:

    premise     SELECT * FROM members WHERE user_id = ?1 AND project_id = ?2    returned a row
    query       SELECT * FROM projects WHERE id = ?0
    conditions  ?0 = 5, ?1 = 7, ?2 = 5, _MY_UID = 7

A template is the same problem with weaker conditions, here `?0 = ?2, ?1 = _MY_UID`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from enum import IntEnum
from functools import lru_cache
from types import MappingProxyType
from typing import Final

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
from blockaid.query.logic.policy import Key, Reference, Rule, Theory
from blockaid.query.logic.values import ORDERED_DOMAINS, UNKNOWN, Value, certainly_distinct
from blockaid.solverfarm.messages import Question

CLOCK = Param(NOW, "time")
Axiom = Rule | Key | Reference


class Side(IntEnum):
    """The two databases. A query is compliant if each row that it returns from D1, it also returns from D2."""

    D1 = 0  # holds the trace rows
    D2 = 1  # each view shows here at least what it shows on D1


D1: Final = Side.D1
D2: Final = Side.D2


class TooHard(Exception):
    """The work would go past a limit on time or size."""


@dataclass(frozen=True)
class Premise:
    formula: Formula
    offset: int  # added to the index of each of its variables
    width: int
    origin: int  # its place among the question's facts

    @property
    def indexes(self) -> range:
        return range(self.offset, self.offset + self.width)


@dataclass(frozen=True)
class Problem:
    query: BasicQuery
    premises: tuple[Premise, ...]
    conditions: tuple[Atom, ...]
    width: int = 0  # how many variables the query has

    def keeping(self, origins: Collection[int]) -> Problem:
        """With only these premises, and only the conditions that speak of nothing else."""
        kept = tuple(premise for premise in self.premises if premise.origin in origins)
        indexes = set(range(self.width)).union(*[premise.indexes for premise in kept])
        conditions = [c for c in self.conditions if {t.index for t in c.args if isinstance(t, Var)} <= indexes]
        return Problem(self.query, kept, tuple(conditions), self.width)

    def has_term(self, term: Term) -> bool:
        """False for a variable of a premise that was left out."""
        return (
            not isinstance(term, Var) or term.index < self.width or any(term.index in p.indexes for p in self.premises)
        )

    def assuming(self, conditions: Iterable[Atom]) -> Problem:
        return replace(self, conditions=tuple(conditions))

    def compact_conditions(self) -> tuple[Atom, ...]:
        """The conditions, with the variables numbered as in a template."""
        indexes = [*range(self.width), *(index for premise in self.premises for index in premise.indexes)]
        number = {index: position for position, index in enumerate(indexes)}
        return tuple(
            Atom(c.op, tuple(Var(t.domain, number[t.index]) if isinstance(t, Var) else t for t in c.args))
            for c in self.conditions
        )


@dataclass(frozen=True)
class Valuation:
    """The values that a question gives to its variables and parameters."""

    values: Mapping[Var | Param, Value]
    near_now: tuple[int, int]

    def is_near(self, term: Var | Param) -> bool:
        value = self.values[term]
        return domain(term) == "time" and isinstance(value, int) and self.near_now[0] <= value <= self.near_now[1]

    def satisfies(self, condition: Atom) -> bool:
        """Whether it is true of these values, and of a kind that the matcher and the provers read alike."""
        op, terms = condition.op, condition.args
        if len({domain(term) for term in terms}) != 1:
            return False
        values = [
            UNKNOWN if isinstance(t, Attr) else t.value if isinstance(t, Const) else self.values.get(t, UNKNOWN)
            for t in terms
        ]
        match values:
            case [value] if isinstance(terms[0], Var | Param) and value is not UNKNOWN:
                if op == Op.NEAR:
                    return self.is_near(terms[0])
                return op == (Op.NULL if value is None else Op.NOT_NULL)
            case [int() | Decimal() as left, int() | Decimal() as right] if op in (Op.LESS, Op.AT_MOST):
                return domain(terms[0]) in ORDERED_DOMAINS and (left < right if op == Op.LESS else left <= right)
            case [left, right] if None not in values and UNKNOWN not in values:
                return left == right if op == Op.EQUAL else op == Op.UNEQUAL and certainly_distinct(left, right)
        return False

    def pins(self) -> list[Atom]:
        """Conditions that pin each variable to its value. The clock is always near itself, and needs no condition."""
        found = []
        for term, value in self.values.items():
            if value is None:
                found.append(Atom(Op.NULL, (term,)))
            elif value is not UNKNOWN:
                found.append(Atom(Op.EQUAL, (term, Const(term.domain, value))))
                if term.domain == CLOCK.domain and term != CLOCK and self.is_near(term):
                    found.append(Atom(Op.NEAR, (term,)))
        return found


def domain(term: Term) -> str:
    return "" if isinstance(term, Attr) else term.domain


def presented_variables(query: BasicQuery) -> list[Var]:
    """The literals that the query compares for equality, at which a lookup view may be instantiated.

    Only `Op.EQUAL` counts. The analysis relies on that: it writes a comparison that must not instantiate a view, such
    as one with a blank string, as `Op.SAME` and `Op.NOT_NULL`.
    """
    found = (term for atom in atoms(query.where) if atom.op == Op.EQUAL for term in atom.args if isinstance(term, Var))
    return list(dict.fromkeys(found))


def not_null_columns(theory: Theory) -> dict[str, set[str]]:
    found: dict[str, set[str]] = {}
    for table, column in theory.not_null:
        found.setdefault(table, set()).add(column)
    return found


@lru_cache(maxsize=4096)
def _unpacked(packed: bytes) -> tuple[BasicQuery, list[Var]]:
    found = codec.unpack(packed)
    query = found if isinstance(found, BasicQuery) else BasicQuery((), found)
    return query, variables(query.where)


def of_question(question: Question) -> tuple[Problem, Valuation]:
    query, own = _unpacked(question.query)
    values: dict[Var | Param, Value] = {**dict(question.context), **dict(zip(own, question.values, strict=True))}
    premises, offset = [], len(own)
    for origin, (key, row) in enumerate(question.facts):
        fact, theirs = _unpacked(key)
        premises.append(Premise(fact.where, offset, len(theirs), origin))
        values |= {Var(v.domain, offset + v.index): value for v, value in zip(theirs, row, strict=True)}
        offset += len(theirs)
    valuation = Valuation(MappingProxyType(values), question.near_now)  # the search sees it, and must not change it
    return Problem(query, tuple(premises), tuple(valuation.pins()), len(own)), valuation
