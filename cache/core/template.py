"""Decision templates: if the trace has a row for each premise, and the conditions hold, the query is compliant.

A template is a theorem about its `grounds` alone. It names tables, columns and values only within formulas, and a
statement meets it only through the formulas that today's schema gives. So no other change can make it false.
"""

from __future__ import annotations

from dataclasses import dataclass

from blockaid.query.logic.codec import record
from blockaid.query.logic.formula import Atom, Param
from blockaid.query.logic.values import Value


@record
@dataclass(frozen=True)
class Witness:
    """Values that meet a template's conditions, which it takes to prove it again. Matching never reads them."""

    rows: tuple[tuple[Value, ...], ...]  # the query's, and then each premise's
    context: tuple[tuple[Param, Value], ...]
    near_now: tuple[int, int]


@record
@dataclass(frozen=True)
class Template:
    """The variables of `conditions` are the query's, followed by those of each premise in turn."""

    query: bytes  # a packed basic query
    premises: tuple[bytes, ...]  # packed facts
    widths: tuple[int, ...]  # how many variables the query has, and each premise
    conditions: tuple[Atom, ...]
    views: tuple[str, ...]  # those that its proof used
    text: str = ""  # in the paper's notation
    grounds: tuple[str, ...] = ()  # the digest of each view and constraint that its proof used
    witness: Witness | None = None
