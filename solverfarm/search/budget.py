"""How long a search may go on."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

from blockaid.solverfarm.certify.problem import TooHard

_STEPS_PER_READING = 2048  # under a millisecond's worth; reading the clock is a system call


class Budget:
    """Seconds of CPU time by default, so that a busy machine refuses no more than an idle one.

    `pause` is called at each reading of the clock, to let more urgent work go first. Its time is not charged.
    """

    def __init__(
        self,
        seconds: float = math.inf,
        pause: Callable[[], None] | None = None,
        clock: Callable[[], float] = time.process_time,
    ) -> None:
        self._clock, self._pause = clock, pause
        self._deadline = clock() + seconds
        self._steps = 0

    def spend(self, steps: int) -> None:
        """Raises `TooHard`, sooner or later, once the time is up."""
        self._steps += steps
        if self._steps > _STEPS_PER_READING:
            self._steps = 0
            self.seconds_left()

    def seconds_left(self) -> float:
        """Raises `TooHard` if there are none."""
        left = self._deadline - self._clock()
        if left <= 0:
            raise TooHard
        if self._pause is not None:
            self._pause()
            self._deadline = self._clock() + left
        return left
