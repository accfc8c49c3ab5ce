"""What was decided about one statement. The log, shadow mode's report and the replay tools are all told this."""

from __future__ import annotations

import itertools
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import TypeAlias

from blockaid.proxy.gate.shapes import Planned
from blockaid.proxy.wire.guard import Command, Observer
from blockaid.query.errors import Code
from blockaid.query.logic.values import Value
from blockaid.query.plan.probes import Probe
from blockaid.query.plan.records import Plan

_PROCESS = secrets.token_hex(4)
_serial = itertools.count(1)


def new_id() -> str:
    """For a decision or a request; unique across proxies for all practical purposes."""
    return f"{_PROCESS}-{next(_serial)}"


class Finding(StrEnum):
    ALLOW = "allow"
    BLOCK = "block"
    UNDETERMINED = "undetermined"  # in shadow mode: it would take a probe that could not be sent


class Role(Enum):
    """What a session is for."""

    ENFORCER = auto()
    SHADOW = auto()  # it judges statements that the server has been sent anyway
    SCOUT = auto()  # it goes ahead of a shadow, to send the probes that one will need, and never waits for the farm


@dataclass(slots=True)
class SentProbe:
    probe: Probe
    keys: Sequence[tuple[Value, ...]]
    rows: list[bytes] | None = None  # the payloads of its answer; None if it failed


class Decider(StrEnum):
    """Who decided, if no solver had to."""

    GATE = "gate"
    FAST_ACCEPT = "fast accept"
    CACHE = "cache"


@dataclass(slots=True)
class Decision:
    command: Command
    shape: bytes = b""  # empty if the statement could not be lexed
    started: float = 0.0  # by `time.perf_counter`
    id: str = ""
    verdict: Finding = Finding.ALLOW
    decided_by: str = Decider.GATE  # or the prover or counterexample search that won
    reason: str = ""  # for a block; it holds names, never data
    code: Code = Code.OTHER
    views: dict[str, None] = field(default_factory=dict)  # those that answer it, in order
    tried: list[Planned] = field(default_factory=list)  # each plan that was checked, the statement's plain one first
    probes: list[SentProbe] = field(default_factory=list)
    rulings: int = 0  # of the farm
    has_waited: bool = False  # for a template that was under way
    seconds: float = 0.0  # spent on those two

    @property
    def needed_probe(self) -> bool:
        return self.verdict is Finding.ALLOW and any(sent.rows for sent in self.probes)

    def note_answer(self, plan: Plan, views: Sequence[str]) -> None:
        """The plan is allowed, and these views answer its checks."""
        self.views.update(dict.fromkeys([*plan.public_views, *views]))
        if self.decided_by in (Decider.GATE, Decider.FAST_ACCEPT) and (self.views or plan.checks):
            self.decided_by = Decider.CACHE if plan.checks else Decider.FAST_ACCEPT

    def start_again(self) -> None:
        self.verdict, self.decided_by, self.reason, self.views, self.tried = Finding.ALLOW, Decider.GATE, "", {}, []

    def block(self, reason: str, decided_by: str = Decider.GATE, code: Code = Code.OTHER) -> None:
        self.verdict, self.reason, self.decided_by, self.code = Finding.BLOCK, reason, decided_by, code


# Hears of a decision before the client does. It cannot change it, but may ask to hear the server's reply as well.
Listener: TypeAlias = Callable[[Decision], Observer | None]
