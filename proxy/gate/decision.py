"""What was decided about one statement."""

from __future__ import annotations

import itertools
import secrets
from collections.abc import Sequence
from dataclasses import dataclass

_PROCESS = secrets.token_hex(4)
_serial = itertools.count(1)


def new_id() -> str:
    """For a decision or a request; unique across proxies for all practical purposes."""
    return f"{_PROCESS}-{next(_serial)}"


@dataclass(slots=True)
class Decision:
    id: str
    verdict: str  # "allow" or "block"
    decided_by: str  # "gate", "fast accept", "cache", or the prover or counterexample search that won
    reason: str  # for a block; it holds names, never data
    views: Sequence[str]
    shape: bytes  # empty if the statement could not be lexed
    seconds: float = 0.0  # spent waiting for the farm
