"""The questions that the farm has failed to prove, so that the like of one is not asked again.

    posts WHERE id = 7, for user 2, with no row in the trace     is like     posts WHERE id = 9, for user 3

Two questions are alike if renaming the values that the policy does not mention turns one into the other. A mistake here
could only refuse what a proof would allow.
"""

from __future__ import annotations

import hashlib
from collections.abc import Hashable
from functools import lru_cache
from typing import Generic, TypeVar

from blockaid.query.logic import codec
from blockaid.query.logic.formula import Attr, BasicQuery, Const, Formula, Op, Param, atoms, variables
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.values import NUMBERS, TIMES, UNKNOWN, Value

_MAX_REMEMBERED = 4096
_LONG_BYTES = 8192
_Answer = TypeVar("_Answer")
Valued = tuple[bytes, tuple[Value, ...]]  # a packed query or fact, and the values of its variables


def _constants(formulas: list[Formula]) -> set[Value]:
    return {t.value for formula in formulas for atom in atoms(formula) for t in atom.args if isinstance(t, Const)}


def _orders_numbers(formulas: list[Formula]) -> bool:
    orders = (atom for formula in formulas for atom in atoms(formula) if atom.op in (Op.LESS, Op.AT_MOST))
    return any(not isinstance(term, Attr) and term.domain == NUMBERS for atom in orders for term in atom.args)


def _describe(packed: bytes) -> tuple[list[str], bool]:
    found = codec.unpack(packed)
    formula = found.where if isinstance(found, BasicQuery) else found
    return [variable.domain for variable in variables(formula)], _orders_numbers([formula])


_described = lru_cache(maxsize=_MAX_REMEMBERED)(_describe)


class Refusals(Generic[_Answer]):
    def __init__(self, policy: Policy) -> None:
        rules = (*policy.theory.views, *policy.theory.constraints)
        formulas = [part for rule in rules for part in (rule.body, *(one.where for one in rule.conclusions))]
        self._meaningful = _constants(formulas) | {None, UNKNOWN, 0, 1}
        self._times = {value for value in _constants(formulas) if isinstance(value, int)}
        self._orders_numbers = _orders_numbers(formulas)
        self._answers: dict[Hashable, _Answer] = {}

    def likeness(self, parts: list[Valued], context: list[tuple[Param, Value]], near: tuple[int, int]) -> Hashable:
        """The same for questions that are alike."""
        described = [(_described if len(packed) < _LONG_BYTES else _describe)(packed) for packed, _ in parts]
        typed = [(param.domain, value) for param, value in context]
        for (domains, _), (_, values) in zip(described, parts, strict=True):
            typed += zip(domains, values, strict=True)
        keeps_numbers = self._orders_numbers or any(orders for _, orders in described)
        times = {value for domain, value in typed if domain == TIMES and isinstance(value, int)} | {*near}
        ranks = {time: rank for rank, time in enumerate(sorted(times | self._times))}
        names: dict[Value, int] = {}

        def renamed(domain: str, value: Value) -> Hashable:
            if value in self._meaningful or (domain == NUMBERS and keeps_numbers):
                return value
            if domain == TIMES and isinstance(value, int):
                return "time", ranks[value]
            return isinstance(value, bytes), names.setdefault(value, len(names))

        whole = [hash(packed) for packed, _ in parts], [ranks[end] for end in near], [renamed(*pair) for pair in typed]
        return hashlib.sha256(repr(whole).encode()).digest()

    def get(self, likeness: Hashable) -> _Answer | None:
        return self._answers.get(likeness)

    def clear(self) -> None:
        self._answers.clear()

    def remember(self, likeness: Hashable, answer: _Answer) -> None:
        if len(self._answers) >= _MAX_REMEMBERED:
            del self._answers[next(iter(self._answers))]
        self._answers[likeness] = answer
