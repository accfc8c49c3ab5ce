"""What stands between a statement and the checker: limits on its size, and doubt about the schema.

A short statement, at a time when the schema is not in doubt, pays one comparison for all of this.
"""

from __future__ import annotations

import asyncio
import contextlib
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from blockaid.config.settings.model import Settings
from blockaid.query.errors import Unsupported
from blockaid.query.text.lexer import Literal

_LONG_BYTES = 1 << 14
# Few, since they compete with the event loop, but enough that one huge statement does not hold up every long one.
_READERS = ThreadPoolExecutor(3, "long statements")
_Result = TypeVar("_Result")


class Admission:
    def __init__(self, settings: Settings, counters: Counter[str]) -> None:
        self.counters = counters
        self.problem = ""  # why no table may be used
        self._limits, self._wait = settings.limits, settings.schema.wait
        self._short_bytes = min(_LONG_BYTES, 2 * self._limits.in_list, self._limits.shape_bytes // 3)
        self._holds: dict[asyncio.Event, re.Pattern[bytes]] = {}
        self.quick_bytes = self._short_bytes  # a statement of at most this size may go straight to the checker

    async def read(self, size: int, work: Callable[[], _Result]) -> _Result:
        """Do work that grows with a statement's size where it cannot stall other connections."""
        if size <= _LONG_BYTES:
            return work()
        return await asyncio.get_running_loop().run_in_executor(_READERS, work)

    def within_limits(self, shape: bytes, literals: Sequence[Literal]) -> tuple[bytes, Sequence[Literal]]:
        """Raises `Unsupported`."""
        self.check_size(len(shape), sum(len(literal) for literal in literals if isinstance(literal, list)))
        return shape, literals

    def check_size(self, shape_bytes: int, members: int) -> None:
        if shape_bytes > self._limits.shape_bytes:
            self.counters["shape_limit"] += 1
            raise Unsupported(f"over {self._limits.shape_bytes} bytes of SQL besides literals (limits.shape_bytes)")
        if members > self._limits.in_list:
            self.counters["in_list_limit"] += 1
            raise Unsupported(f"IN lists with over {self._limits.in_list} members in all (limits.in_list)")

    def suspend(self, problem: str) -> None:
        """Refuse whatever uses a table, until this is called with an empty string."""
        self.problem = problem
        self._update()

    @contextlib.contextmanager
    def holding(self, tables: Collection[str]) -> Iterator[None]:
        """Make the statements that mention one of these tables wait."""
        # A name that may be spelt in several ways holds up everything.
        names = [name.encode() if re.fullmatch(r"\w+", name, re.ASCII) else b"" for name in tables]
        pattern = b"" if b"" in names else rb"(?<!\w)(?:%s)(?!\w)" % b"|".join(names)
        released = asyncio.Event()
        if names:
            self._holds[released] = re.compile(pattern, re.IGNORECASE)
        self._update()
        try:
            yield
        finally:
            self._holds.pop(released, None)
            self._update()
            released.set()

    async def settled(self, shapes: Sequence[bytes]) -> None:
        """Return once the schema that we know is the one that these statements would meet. Raises `Unsupported`."""
        if self._holds:
            try:
                async with asyncio.timeout(self._wait):
                    while holds := [done for done, names in self._holds.items() if any(map(names.search, shapes))]:
                        await holds[0].wait()
            except TimeoutError:
                self.counters["schema_wait_limit"] += 1
                raise Unsupported("using a table while a migration is changing it (schema.wait)") from None
        if self.problem:
            raise Unsupported(f"using a table while {self.problem}")

    def _update(self) -> None:
        self.quick_bytes = -1 if self._holds or self.problem else self._short_bytes
