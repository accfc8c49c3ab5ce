"""`--workers`: several serving processes behind one port, and the process that keeps them running."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from multiprocessing.process import BaseProcess
from pathlib import Path

from blockaid.config.schema.live import read_schema
from blockaid.config.settings.model import Settings
from blockaid.proxy.daemon import process as daemon
from blockaid.proxy.lifecycle.peers import Group
from blockaid.proxy.lifecycle.reload import PolicyFiles
from blockaid.proxy.lifecycle.server import cannot_listen
from blockaid.query.errors import SetupError
from blockaid.solverfarm.processes import die_with

_logger = logging.getLogger(__name__)
_RESTART_PAUSE = 1.0


def run(settings: Settings, set_up_logging: Callable[[], None]) -> None:
    """Serve until SIGTERM or SIGINT. Raises `SetupError`."""
    files = PolicyFiles.read(settings.policy)
    if settings.workers == 1 or settings.mode == "test":
        daemon.run(settings, files, Group())
        return
    if isinstance(settings.listen, str) or sys.platform != "linux":
        raise SetupError("several workers need Linux, and a TCP address to listen on")
    files.load(read_schema(settings.upstream), settings.probes)
    settings = replace(settings, listen=_vacant(settings.listen))
    if settings.admin.listen is not None:
        settings = replace(settings, admin=replace(settings.admin, listen=_vacant(settings.admin.listen)))
    with tempfile.TemporaryDirectory(prefix="blockaid-") as folder:
        asyncio.run(_Supervisor(settings, files, Path(folder), set_up_logging).run())


def _vacant(address: tuple[str, int]) -> tuple[str, int]:
    """Workers share their port, and so would not notice that another proxy has it already."""
    family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    with cannot_listen(address), socket.create_server(address, family=family) as probe:
        return address[0], probe.getsockname()[1]


def _work(settings: Settings, files: PolicyFiles, group: Group, parent: int, set_up: Callable[[], None]) -> None:
    die_with(parent)
    set_up()
    try:
        daemon.run(settings, files, group)
    except SetupError as error:
        _logger.error("worker %d cannot start: %s", group.index, error)
        sys.exit(2)


class _Supervisor:
    def __init__(self, settings: Settings, files: PolicyFiles, folder: Path, set_up: Callable[[], None]) -> None:
        self._settings, self._files, self._folder, self._set_up = settings, files, folder, set_up
        self._running: dict[int, BaseProcess] = {}
        self._is_stopping = False

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, self._reload)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._stop, number)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
        await asyncio.gather(*map(self._keep_running, range(self._settings.workers)))

    async def _keep_running(self, index: int) -> None:
        group = Group(self._settings.workers, index, self._folder)
        while not self._is_stopping:
            process = await self._live(group)
            if self._is_stopping:
                return
            if not any(self._folder.iterdir()):  # no worker has ever got as far as serving
                self._stop(signal.SIGINT)
                raise SetupError("a worker failed to start")
            _logger.warning("worker %d ended with status %s; starting another", index, process.exitcode)
            await asyncio.sleep(_RESTART_PAUSE)

    async def _live(self, group: Group) -> BaseProcess:
        loop, ended = asyncio.get_running_loop(), asyncio.Event()
        arguments = (self._settings, self._files, group, os.getpid(), self._set_up)
        process = multiprocessing.get_context("spawn").Process(target=_work, args=arguments)
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])  # inherited, so that an early reload is not fatal
        process.start()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
        self._running[group.index] = process
        loop.add_reader(process.sentinel, ended.set)
        await ended.wait()
        loop.remove_reader(process.sentinel)
        process.join()
        return self._running.pop(group.index)

    def _signal(self, number: int) -> None:
        for process in self._running.values():
            if process.pid is not None and process.is_alive():
                os.kill(process.pid, number)

    def _stop(self, number: int) -> None:
        self._is_stopping = True
        self._signal(number)

    def _reload(self) -> None:
        """The workers say what is wrong with a bad policy. We only keep the last good one, for their successors."""
        self._signal(signal.SIGHUP)
        with contextlib.suppress(SetupError):
            files = PolicyFiles.read(self._settings.policy)
            files.load(read_schema(self._settings.upstream), self._settings.probes)
            self._files = files
