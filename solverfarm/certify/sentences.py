"""First-order sentences, in the one form from which each prover's text is written.

Terms are plain names: `null`, constants such as `c3`, and variables such as `X7`. "Every row of p0 is in p1" is

    ForAll(["X1"], [Holds("p0", ["X1"])], AnyOf([Not(Holds("p0", ["X1"])), Holds("p1", ["X1"])]))
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final, TypeAlias

from msgspec import Struct

NULL: Final = "null"


class Equal(Struct):
    left: str
    right: str


class Less(Struct):
    left: str
    right: str


class Holds(Struct):
    predicate: str
    terms: Sequence[str]


class Not(Struct):
    part: Sentence


class AllOf(Struct):
    parts: Sequence[Sentence]


class AnyOf(Struct):
    parts: Sequence[Sentence]


class Exists(Struct):
    variables: Sequence[str]
    body: Sentence


class ForAll(Struct):
    variables: Sequence[str]
    triggers: Sequence[Holds]  # a hint, with no meaning: an SMT solver tries the values at which these are known
    body: Sentence


Sentence: TypeAlias = Equal | Less | Holds | Not | AllOf | AnyOf | Exists | ForAll


def not_null(term: str) -> Sentence:
    return Not(Equal(term, NULL))
