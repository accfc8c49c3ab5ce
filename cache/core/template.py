"""Decision templates: if the trace has a row for each premise, and the conditions hold, the query is compliant."""

from __future__ import annotations

from dataclasses import dataclass

from blockaid.query.logic.codec import record
from blockaid.query.logic.formula import Atom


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
