"""In test mode, the schema and the policy folder are read when a request needs them.

A test suite makes its database after the proxy has started, and runs hundreds of migrations, during which no policy
fits. So nothing is watched, and whichever database a request is in gives the schema.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator

from blockaid.proxy.lifecycle.reload import PolicyFiles, Reloader
from blockaid.query.errors import SetupError

_logger = logging.getLogger(__name__)


class SuiteReloader(Reloader):
    async def reload(self) -> None:
        self._proxy.admission.siblings.forget()

    def check_age(self, now: float) -> None:
        """A schema that is in use is compared as a sibling's is."""

    @contextlib.asynccontextmanager
    async def changing(self, ddl: bytes) -> AsyncIterator[None]:
        """Only counts, so that one worker's migrations do not hold up another's requests."""
        try:
            yield
        finally:
            self._proxy.counters["schema_changes"] += 1

    async def _follow_schema(self, is_suspect: bool) -> None:
        """The next request does that."""

    async def _compare(self, sibling: str) -> None:
        async with self._lock:
            try:
                files = PolicyFiles.read(self._files.folder)
                if await self._difference(sibling) or files != self._files or not self._proxy.checker.policy.digest:
                    await self._install(files, await asyncio.to_thread(self._reader.schema, sibling), None)
                    _logger.info("policy %s is in force, for %s", self._proxy.checker.policy.digest, sibling)
            except SetupError as problem:
                _logger.error("no request can run in %s: %s", sibling, problem)
                raise
