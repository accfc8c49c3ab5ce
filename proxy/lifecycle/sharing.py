"""Keeps one checker's templates and a store in step, off the path of every statement.

One shelf holds the templates of every policy and version. Those that this version proved count at once, if their
grounds hold. Another version's are only claims, which the farm proves again, most used first.

A second shelf holds the latest reports of use: each proxy's hits on templates, and the recipes of its shapes.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from blockaid.cache.core.sealing import IDENTITY_BYTES, Seal, identity, source_digest
from blockaid.cache.core.template import Template
from blockaid.cache.stores import ShelfLostError, Store, open_store
from blockaid.proxy.gate.checker import Checker
from blockaid.proxy.lifecycle.rehearsal import Recipe, recipes_of

_logger = logging.getLogger(__name__)
_POLL_SECONDS = 0.25
_RETRY_SECONDS = 1.0
_TOUCH_SECONDS = 600
_MAX_REPORTS = 16
_MAX_REPORTED = 2000  # templates in each
_PER_TURN = 50  # templates, in a turn of the event loop
_PATIENCE = 10  # seconds for which a store may hold up a start or a stop
_Result = TypeVar("_Result")


class Sharing:
    def __init__(
        self, checker: Checker, location: str | Path, secret: str, capacity: int, counters: Counter[str]
    ) -> None:
        self.problem = ""  # why the store cannot be used
        self._checker, self._location, self._capacity, self._counters = checker, location, capacity, counters
        self._seal, self._usage_seal = Seal(secret, "templates"), Seal(secret, "usage")
        self._version = source_digest()
        self._claims: dict[bytes, Template] = {}  # by identity
        self.recipes: list[Recipe] = []  # these two as reported, once the store has been read
        self._hits: Counter[bytes] = Counter()
        self._has_claims = asyncio.Event()
        self._proving: asyncio.Task[None] | None = None
        self._thread = ThreadPoolExecutor(1, "store")  # the only one that touches `_store`
        self._store: Store | None = None
        self._unsaved: list[Template] = []
        self._is_connected = self._is_closing = False
        self._touched = 0.0
        self._wake, self._has_tried = asyncio.Event(), asyncio.Event()
        checker.on_template.append(self._learned)
        self._task = asyncio.create_task(self._run())

    async def loaded(self) -> None:
        """Wait for what the store holds, unless it fails or takes long."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._has_tried.wait(), _PATIENCE)

    def start_proving(self) -> None:
        """Once the farm runs."""
        self._proving = asyncio.create_task(self._prove_claims())

    def stop_proving(self) -> None:
        if self._proving is not None:
            self._proving.cancel()

    async def close(self) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self.finish(), _PATIENCE)

    async def finish(self) -> None:
        """One last exchange, however long it takes."""
        self._is_closing = True
        self._wake.set()
        try:
            await self._task
        finally:
            self._checker.on_template.remove(self._learned)
            self._thread.submit(self._disconnect)
            self._thread.shutdown(wait=False)

    def _learned(self, template: Template) -> None:
        if self._is_connected:  # or else it is found missing once we are
            self._unsaved.append(template)
            self._wake.set()

    async def _run(self) -> None:
        while True:
            is_last = self._is_closing
            self._wake.clear()
            try:
                await self._exchange(is_last)
            except Exception as error:
                if not isinstance(error, ShelfLostError):  # no fault: the next connection fills it again
                    self._report(error)
                self._is_connected, self._unsaved = False, []
                await self._in_thread(self._disconnect)
            self._has_tried.set()
            if is_last:
                return
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), _POLL_SECONDS if self._is_connected else _RETRY_SECONDS)

    async def _exchange(self, is_last: bool) -> None:
        stored: set[bytes] = set()
        while (batch := await self._in_thread(self._read)) is not None:
            for number, content in enumerate(batch, 1):
                self._take(content, stored)
                if not number % _PER_TURN:
                    await asyncio.sleep(0)
        if not self._is_connected:
            self._hits, self.recipes = await self._in_thread(self._read_usage)
        if self._claims:
            self._has_claims.set()
        if not self._is_connected:
            known = [matcher.template for matcher in self._checker.templates]
            self._is_connected, self._touched = True, -_TOUCH_SECONDS
            missing = await self._in_thread(lambda: [one for one in known if identity(one) not in stored])
            self._unsaved += missing
        is_due = is_last or time.monotonic() - self._touched >= _TOUCH_SECONDS
        if self._unsaved or is_due:
            templates, self._unsaved = self._unsaved, []
            await self._in_thread(lambda: self._connected().append([self._sealed(one) for one in templates]))
            self._counters["store_saved"] += len(templates)
        if is_due:
            self._touched = time.monotonic()
            used = [(matcher.hits, matcher.template) for matcher in self._checker.templates if matcher.hits]
            if recipes := recipes_of(self._checker.shapes):
                await self._in_thread(lambda: self._report_usage(used, recipes))
        if self.problem:
            _logger.info("the template store works again")
        self.problem = ""

    def _take(self, content: Any, stored: set[bytes]) -> None:
        match content:
            case (self._version, Template() as template):
                if self._checker.grounded(template) is not None:
                    stored.add(identity(template))
                    self._counters["store_loaded"] += self._checker.admit(template)
            case (_, Template() as template):
                self._claims[identity(template) + repr(template.grounds).encode()] = template
            case _:
                self._counters["store_rejected"] += 1

    async def _prove_claims(self) -> None:
        while await self._has_claims.wait():
            self._has_claims.clear()
            claims, self._claims = self._claims, {}
            for key in sorted(claims, key=lambda key: -self._hits[key[:IDENTITY_BYTES]]):
                await asyncio.sleep(0)
                if not self._checker.templates.has(claims[key]):
                    is_proved = await self._checker.prove_again(claims[key])
                    self._counters["store_proved_again" if is_proved else "store_outdated"] += 1

    def _sealed(self, template: Template) -> bytes:
        return self._seal.close((self._version, template))

    def _report_usage(self, used: list[tuple[int, Template]], recipes: tuple[Recipe, ...]) -> None:
        most_used = sorted(used, key=lambda pair: -pair[0])[:_MAX_REPORTED]
        report = self._usage_seal.close((tuple((identity(one), hits) for hits, one in most_used), recipes))
        with contextlib.closing(open_store(self._location, self._usage_seal.shelf, _MAX_REPORTS)) as store:
            store.append([report])

    def _read_usage(self) -> tuple[Counter[bytes], list[Recipe]]:
        hits: Counter[bytes] = Counter()
        recipes: list[Recipe] = []
        with contextlib.closing(open_store(self._location, self._usage_seal.shelf, _MAX_REPORTS)) as store:
            for report in filter(None, map(self._usage_seal.open, reversed(store.read()))):
                hits.update(dict(report[0]))
                recipes += report[1]
        return hits, recipes

    def _report(self, error: Exception) -> None:
        self._counters["store_errors"] += 1
        # A Redis error can quote the command that failed, which may be the one with the password.
        cause = (isinstance(self._location, Path) and str(error)) or type(error).__name__
        if not self.problem:
            _logger.warning("the template store cannot be used, which costs only speed: %s", cause)
        self.problem = cause

    async def _in_thread(self, work: Callable[[], _Result]) -> _Result:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    def _connected(self) -> Store:
        if self._store is None:
            self._store = open_store(self._location, self._seal.shelf, self._capacity)
        return self._store

    def _read(self) -> list[Any] | None:
        return [*map(self._seal.open, self._connected().read())] or None

    def _disconnect(self) -> None:
        store, self._store = self._store, None
        if store is not None:
            with contextlib.suppress(Exception):
                store.close()
