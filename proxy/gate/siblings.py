"""Which of the other protected databases are known to have the policy's schema.

With `databases = ["shop_*"]`, a statement in shop_2 is checked as if it were in the database whose schema was read.
That is sound only while the two schemas are the same. So they are compared before the first statement, and again every
`schema.interval` for as long as the database is in use.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial

from blockaid.query.errors import SetupError, Unsupported


class Siblings:
    def __init__(self, interval: float) -> None:
        self.compare: Callable[[str], Awaitable[None]] = _cannot_compare  # raises `SetupError` if they differ
        self._interval = interval
        self._confirmed: dict[str, float] = {}  # when
        self._comparing: dict[str, asyncio.Task[None]] = {}

    def is_confirmed(self, database: str) -> bool:
        """A database that is in use is compared again in good time, so that its statements never wait."""
        confirmed = self._confirmed.get(database)
        if confirmed is None:
            return False
        age = time.monotonic() - confirmed
        if age > self._interval / 2:
            self._comparison(database)
        return age <= self._interval

    async def confirm(self, database: str) -> None:
        """Raises `Unsupported`. It counts for nothing if `forget` is called meanwhile."""
        task = self._comparison(database)
        try:
            await asyncio.shield(task)
        except SetupError as problem:
            raise Unsupported(f"using the database {database}: {problem}") from None
        self._conclude(database, task)  # its callback has yet to run if it was done already, as we did not yield

    def forget(self, database: str = "") -> None:
        """Its schema may have changed. By default, that of any."""
        for known in (self._confirmed, self._comparing):
            for name in [database] if database else list(known):
                known.pop(name, None)

    def _comparison(self, database: str) -> asyncio.Task[None]:
        if database not in self._comparing:
            task = self._comparing[database] = asyncio.ensure_future(self.compare(database))
            task.add_done_callback(partial(self._conclude, database))
        return self._comparing[database]

    def _conclude(self, database: str, task: asyncio.Task[None]) -> None:
        is_same = not task.cancelled() and task.exception() is None
        if self._comparing.get(database) is task:
            del self._comparing[database]
            self._confirmed.pop(database, None)
            if is_same:
                self._confirmed[database] = time.monotonic()


async def _cannot_compare(database: str) -> None:
    raise SetupError("this proxy reads no other schema")
