"""What the proxy and a worker say to each other, as msgpack over the worker's standard input and output.

The proxy sends `Setup` once and the worker answers with `Ready`. Then each `Question` gets a `Ruling`, and if the
ruling says so, a `Generalisation`. Those come in the order of their rulings, but later rulings may overtake them.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import Final

from blockaid.query.logic.codec import record
from blockaid.query.logic.formula import Atom, BasicQuery, Param
from blockaid.query.logic.policy import Theory
from blockaid.query.logic.values import Value


@record
@dataclass(frozen=True)
class Options:
    provers: tuple[tuple[str, str], ...]  # in starting order, each with its program if it is an external one
    timeout: float = 5.0
    start_together: bool = False
    chase: bool = True
    chase_budget: float = 0.5
    small_core: int = 3
    core_deadline: float = 0.25
    template_budget: float = 5.0
    memory: int = 0  # bytes of address space for each process; 0 for no limit


@record
@dataclass(frozen=True)
class Setup:
    theory: Theory
    options: Options


@record
@dataclass(frozen=True)
class Ready:
    pass


@record
@dataclass(frozen=True)
class Question:
    """Is this basic query strongly compliant, given these trace rows? Queries and facts come packed."""

    query: bytes
    values: tuple[Value, ...]
    facts: tuple[tuple[bytes, tuple[Value, ...]], ...]
    ages: tuple[int, ...]  # each fact's position in the trace
    context: tuple[tuple[Param, Value], ...]  # the clock included
    near_now: tuple[int, int]  # the earliest and latest times at which a view may be instantiated
    is_last: bool = True  # no more of the trace will be offered, so try everything
    generalise: bool = False
    claim: Generalisation | None = None  # a template, with all the facts as its premises, to prove in place of a search


@record
class Outcome(StrEnum):
    PROVED = "proved"  # the only one that allows the query
    REFUTED = "refuted"  # there is a counterexample
    UNKNOWN = "unknown"  # neither a proof nor a counterexample was found
    DISPUTED = "disputed"  # a proposed proof was wrong, which is a bug in the search
    ERROR = "error"  # no worker answered


@record
@dataclass(frozen=True)
class Ruling:
    outcome: Outcome
    reason: str = ""
    prover: str = ""  # who decided
    views: tuple[str, ...] = ()
    used: tuple[int, ...] = ()  # the facts that the proof needed
    contradicted: tuple[int, ...] = ()  # facts left out because later ones conflict with them
    template_follows: bool = False


@record
@dataclass(frozen=True)
class Generalisation:
    """A proved template. Its variables are the query's, followed by those of each premise in turn."""

    premises: tuple[int, ...] | None  # among the question's facts; None if there is no template after all
    conditions: tuple[Atom, ...] = ()
    views: tuple[str, ...] = ()
    grounds: tuple[str, ...] = ()  # the digest of each axiom that its proof rests on: see `grounds`
    stem: BasicQuery | None = None  # if set, it is about this stem of the query: see `query.logic.stems`


NO_TEMPLATE: Final = Generalisation(None)
