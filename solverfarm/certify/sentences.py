"""First-order sentences, in the one form from which each prover's text is written.

Terms are plain names: `null`, constants such as `c3`, and variables such as `X7`. "Every row of p0 is in p1" is

    ForAll(["X1"], [Holds("p0", ["X1"])], AnyOf([Not(Holds("p0", ["X1"])), Holds("p1", ["X1"])]))
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final, TypeAlias

NULL: Final = "null"


@dataclass(slots=True)
class Equal:
    left: str
    right: str


@dataclass(slots=True)
class Less:
    left: str
    right: str


@dataclass(slots=True)
class Holds:
    predicate: str
    terms: Sequence[str]


@dataclass(slots=True)
class Not:
    part: Sentence


@dataclass(slots=True)
class AllOf:
    parts: Sequence[Sentence]


@dataclass(slots=True)
class AnyOf:
    parts: Sequence[Sentence]


@dataclass(slots=True)
class Exists:
    variables: Sequence[str]
    body: Sentence


@dataclass(slots=True)
class ForAll:
    variables: Sequence[str]
    triggers: Sequence[Holds]  # a hint, with no meaning: an SMT solver tries the values at which these are known
    body: Sentence


Sentence: TypeAlias = Equal | Less | Holds | Not | AllOf | AnyOf | Exists | ForAll


def not_null(term: str) -> Sentence:
    return Not(Equal(term, NULL))
