"""What shadow mode has yet to check, over all connections: its bound, and its share of the solver farm."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Coroutine

from blockaid.proxy.log.lines import DecisionLog

_logger = logging.getLogger(__name__)
_WARNING_SECONDS = 60.0
_EXIT_SECONDS = 10.0
_DELAY_SECONDS = 0.002  # lets the reply go first, and gathers checks, which cost less in a row than one at a time
_CHECKS_PER_TURN = 16  # of the event loop, so that a backlog does not hold up traffic


class ShadowQueue:
    def __init__(self, max_bytes: int, workers: int, log: DecisionLog | None) -> None:
        self.room = max_bytes
        self.pending = 0
        self.dropped = 0
        self.turns = asyncio.Semaphore(max(1, workers - 1))  # leaves a worker to the accounts that are enforced
        self._log = log
        self._tasks: set[asyncio.Task[None]] = set()
        self._ready: deque[Callable[[], None]] = deque()
        self._is_scheduled = False
        self._warned_at: float | None = None

    def schedule(self, check: Callable[[], None]) -> None:
        """Connections take turns, a statement each."""
        self._ready.append(check)
        if not self._is_scheduled:
            self._is_scheduled = True
            asyncio.get_running_loop().call_later(_DELAY_SECONDS, self._run_ready)

    def _run_ready(self) -> None:
        try:
            for _ in range(_CHECKS_PER_TURN):
                if self._ready:
                    self._ready.popleft()()
        finally:
            self._is_scheduled = bool(self._ready)
            if self._ready:
                asyncio.get_running_loop().call_soon(self._run_ready)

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
            await (asyncio.wait(self._tasks) if self._tasks else asyncio.sleep(_DELAY_SECONDS))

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
