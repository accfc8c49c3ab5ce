"""What a statement must get past before it is checked: limits on its size, and doubt about the schema."""

from __future__ import annotations

import asyncio
import contextlib
import re
from collections.abc import Collection, Iterator, Sequence

from blockaid.config.settings.model import Settings
from blockaid.proxy.gate.siblings import Siblings
from blockaid.query.errors import Code, Unsupported
from blockaid.query.text.lexer import Literal

LONG_BYTES = 1 << 14


class Admission:
    def __init__(self, settings: Settings) -> None:
        self._limits, self._wait = settings.limits, settings.schema.wait
        self.short_bytes = min(LONG_BYTES, 2 * self._limits.in_list, self._limits.shape_bytes // 3)  # within all limits
        self.problem = ""  # why no table may be used
        self.is_in_doubt = False  # there is a problem, or some tables are held
        self.schema_is_stale = asyncio.Event()  # a result has shown that
        self.siblings = Siblings(settings.schema.interval)
        self._holds: dict[asyncio.Event, re.Pattern[bytes]] = {}

    def within_limits(self, shape: bytes, literals: Sequence[Literal]) -> tuple[bytes, Sequence[Literal]]:
        """Raises `Unsupported`."""
        self.check_size(len(shape), sum(len(literal) for literal in literals if isinstance(literal, list)))
        return shape, literals

    def check_size(self, shape_bytes: int, members: int) -> None:
        if shape_bytes > (most := self._limits.shape_bytes):
            raise Unsupported(f"over {most} bytes of SQL besides literals (limits.shape_bytes)", Code.SHAPE_LIMIT)
        if members > (most := self._limits.in_list):
            raise Unsupported(f"IN lists with over {most} members in all (limits.in_list)", Code.IN_LIST_LIMIT)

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

    def doubts(self, sibling: str) -> bool:
        """Whether a statement must wait until things have `settled`."""
        return self.is_in_doubt or (bool(sibling) and not self.siblings.is_confirmed(sibling))

    async def settled(self, shapes: Sequence[bytes], sibling: str) -> None:
        """Return once the schema that we know is the one that these statements would meet. Raises `Unsupported`."""
        try:
            async with asyncio.timeout(self._wait):
                while True:
                    if holds := [done for done, names in self._holds.items() if any(map(names.search, shapes))]:
                        await holds[0].wait()
                    elif sibling and not self.siblings.is_confirmed(sibling):
                        await self.siblings.confirm(sibling)
                    else:
                        break
        except TimeoutError:
            why = "using a table while a migration is changing it (schema.wait)"
            raise Unsupported(why, Code.SCHEMA_WAIT_LIMIT) from None
        if self.problem:
            raise Unsupported(f"using a table while {self.problem}")

    def _update(self) -> None:
        self.is_in_doubt = bool(self._holds or self.problem)
