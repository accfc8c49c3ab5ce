"""Keeps one checker's templates and a store in step, off the path of every statement."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from blockaid.cache.core.sealing import Seal, binding, identity
from blockaid.cache.core.template import Template
from blockaid.cache.stores import ShelfLostError, Store, open_store
from blockaid.proxy.gate.checker import Checker

_logger = logging.getLogger(__name__)
_POLL_SECONDS = 0.25
_RETRY_SECONDS = 1.0
_TOUCH_SECONDS = 3600
_PATIENCE = 10  # seconds for which a store may hold up a start or a stop
_Result = TypeVar("_Result")


class Sharing:
    def __init__(
        self, checker: Checker, location: str | Path, secret: str, capacity: int, counters: Counter[str]
    ) -> None:
        self.is_reachable = True
        self._checker, self._location, self._capacity, self._counters = checker, location, capacity, counters
        self._seal = Seal(secret, binding(checker.policy))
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

    async def close(self) -> None:
        self._is_closing = True
        self._wake.set()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._task, _PATIENCE)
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
                await self._exchange()
            except Exception as error:
                if not isinstance(error, ShelfLostError):  # no fault: the next connection fills it again
                    self._report(error)
                self._is_connected = False
                await self._in_thread(self._disconnect)
            self._has_tried.set()
            if is_last:
                return
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), _POLL_SECONDS if self._is_connected else _RETRY_SECONDS)

    async def _exchange(self) -> None:
        stored: set[bytes] = set()
        while (batch := await self._in_thread(self._read)) is not None:
            for template in batch:
                if template is None:
                    self._counters["store_rejected"] += 1
                else:
                    stored.add(identity(template))
                    self._counters["store_loaded"] += self._checker.templates.add(template)
        if not self._is_connected:
            known = (matcher.template for matcher in self._checker.templates)
            self._unsaved = [template for template in known if identity(template) not in stored]
            self._is_connected, self._touched = True, -_TOUCH_SECONDS
        if self._unsaved or time.monotonic() - self._touched >= _TOUCH_SECONDS:
            templates, self._unsaved, self._touched = self._unsaved, [], time.monotonic()
            await self._in_thread(lambda: self._connected().append([*map(self._seal.close, templates)]))
            self._counters["store_saved"] += len(templates)
        if not self.is_reachable:
            _logger.info("the template store works again")
        self.is_reachable = True

    def _report(self, error: Exception) -> None:
        self._counters["store_errors"] += 1
        if self.is_reachable:
            # A Redis error can quote the command that failed, which may be the one with the password.
            cause = error if isinstance(self._location, Path) else type(error).__name__
            _logger.warning("the template store cannot be used, which costs only speed: %s", cause)
        self.is_reachable = False

    async def _in_thread(self, work: Callable[[], _Result]) -> _Result:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    def _connected(self) -> Store:
        if self._store is None:
            self._store = open_store(self._location, self._seal.shelf, self._capacity)
        return self._store

    def _read(self) -> list[Template | None] | None:
        return [*map(self._seal.open, self._connected().read())] or None

    def _disconnect(self) -> None:
        store, self._store = self._store, None
        if store is not None:
            with contextlib.suppress(Exception):
                store.close()
