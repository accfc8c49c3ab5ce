"""What shadow mode has yet to check, over all connections: its bound, and its share of the solver farm."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Coroutine

from blockaid.proxy.log import DecisionLog

_logger = logging.getLogger(__name__)
_WARNING_SECONDS = 60.0
_EXIT_SECONDS = 10.0


class ShadowQueue:
    def __init__(self, max_bytes: int, workers: int, log: DecisionLog | None) -> None:
        self.room = max_bytes
        self.pending = 0
        self.dropped = 0
        self.turns = asyncio.Semaphore(max(1, workers - 1))  # leaves a worker to the accounts that are enforced
        self._log = log
        self._tasks: set[asyncio.Task[None]] = set()
        self._warned_at: float | None = None

    def start(self, check: Coroutine[None, None, None]) -> None:
        """Run a check, which may outlive its connection."""
        task = asyncio.ensure_future(check)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def drop(self) -> None:
        self.dropped += 1
        if self._log is not None:
            self._log.unchecked += 1
        if self._warned_at is None or time.monotonic() - self._warned_at > _WARNING_SECONDS:
            self._warned_at = time.monotonic()
            _logger.warning("shadow checks have filled limits.shadow_bytes: %d statements unchecked", self.dropped)

    async def idle(self) -> None:
        while self.pending:
            await (asyncio.wait(self._tasks) if self._tasks else asyncio.sleep(0))

    async def close(self) -> None:
        """Give the waiting checks a little while, and count those that remain."""
        try:
            await asyncio.wait_for(self.idle(), _EXIT_SECONDS)
        except TimeoutError:
            self.dropped += self.pending
            for task in self._tasks:
                task.cancel()
        if self.dropped:
            _logger.warning("shadow mode left %d statements unchecked", self.dropped)
