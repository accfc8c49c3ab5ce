"""The provers' race. All get the same formula, the first to decide it wins, and the others are killed."""

from __future__ import annotations

import os
import select
import time
from collections.abc import Generator, Sequence
from contextlib import closing

from blockaid.solverfarm.certify.encoding import Encoding
from blockaid.solverfarm.certify.provers import Answer, Racer, Status

STAGGER = 0.04  # seconds by which each start follows the last, where racers would take cores from each other


def race(racers: Sequence[Racer], encoding: Encoding, seconds: float, together: bool = False) -> Answer:
    """The first "sat" or "unsat", or "unknown" if none comes in time."""
    with closing(finishers(racers, encoding, seconds, together)) as answers:
        return next(answers, Answer(Status.UNKNOWN))


def finishers(
    racers: Sequence[Racer], encoding: Encoding, seconds: float, together: bool
) -> Generator[Answer, None, None]:
    """Each "sat" or "unsat" as it comes. Closing the generator kills whoever is still running."""
    waiting, running = list(racers), dict[int, Racer]()
    next_start = time.monotonic()
    deadline = next_start + seconds
    try:
        while (waiting or running) and (now := time.monotonic()) < deadline:
            while waiting and (together or not running or now >= next_start):
                racer = waiting.pop(0)
                running[racer.start(encoding, deadline - now).output] = racer
                next_start = time.monotonic() + STAGGER
            wake = min(deadline, next_start) if waiting else deadline
            for pipe in select.select(running, (), (), max(0, wake - time.monotonic()))[0]:
                data = os.read(pipe, 1 << 16)
                if (answer := running[pipe].read(data)) is not None:
                    running.pop(pipe).finish(has_answered=bool(data))
                    next_start = now
                    if answer.status != Status.UNKNOWN:
                        yield answer
    finally:
        for racer in running.values():
            racer.finish(has_answered=False)
