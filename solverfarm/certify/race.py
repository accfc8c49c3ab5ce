"""The race: the first decisive answer wins, and whoever is still running is killed."""

from __future__ import annotations

import os
import select
import time
from collections.abc import Callable, Sequence

from blockaid.solverfarm.certify.encoding import Encoding
from blockaid.solverfarm.certify.provers import Answer, Racer

STAGGER = 0.04  # seconds by which each start follows the last, where racers would take cores from each other


def race(
    racers: Sequence[Racer],
    encoding: Encoding,
    seconds: float,
    together: bool = False,
    is_small: Callable[[Answer], bool] = lambda _: True,
    patience: float = 0,
    on_proof: Callable[[Answer], None] = lambda _: None,
) -> Answer:
    """An "unknown" from some racer decides nothing, and is the result only if no other does better in time.

    The first proof is reported to `on_proof` at once. Unless its core `is_small`, the race goes on for up to
    `patience` seconds, and the proof with the smallest core is returned.
    """
    waiting, running = list(racers), dict[int, Racer]()
    next_start = time.monotonic()
    deadline = next_start + seconds
    best = Answer("unknown")
    try:
        while (waiting or running) and (now := time.monotonic()) < deadline:
            while waiting and (together or not running or now >= next_start):
                racer = waiting.pop(0)
                racer.start(encoding, deadline - now)
                assert racer.child is not None
                running[racer.child.output] = racer
                next_start = time.monotonic() + STAGGER
            wake = min(deadline, next_start) if waiting else deadline
            for pipe in select.select(running, (), (), max(0, wake - time.monotonic()))[0]:
                data = os.read(pipe, 1 << 16)
                if (answer := running[pipe].read(data)) is None:
                    continue
                running.pop(pipe).finish(has_answered=bool(data))
                next_start = now
                if answer.status == "sat" and best.status != "unsat":
                    return answer
                if answer.status == "unsat":
                    if best.status != "unsat":
                        on_proof(answer)
                        best, deadline = answer, min(deadline, time.monotonic() + patience)
                    if is_small(answer):
                        return answer
                    best = min(best, answer, key=lambda proof: len(proof.core))
        return best
    finally:
        for racer in running.values():
            racer.finish(has_answered=False)
