"""The proxy's side of the farm: warm workers, and a queue in front of them. Nothing here solves anything."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import os
import shutil
import signal
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import cast

from blockaid.config.settings.model import PROVERS, SolverSettings
from blockaid.query.errors import SetupError
from blockaid.query.logic import codec
from blockaid.query.logic.policy import Theory
from blockaid.solverfarm.messages import Claim, Generalisation, Options, Question, Ready, Ruling, Setup

_logger = logging.getLogger(__name__)
_START_SECONDS = 60
_RESTART_PAUSE = 0.5


def options_of(settings: SolverSettings) -> Options:
    """With the provers that are asked for, or else with all that are found."""
    provers = []
    for name in settings.provers or PROVERS:
        configured = {"vampire": settings.vampire, "eprover": settings.eprover}.get(name)
        program = shutil.which(configured or name) if name in ("vampire", "eprover") else ""
        if program is not None:
            provers.append((name, program))
        elif configured or settings.provers:
            raise SetupError(f"cannot run {configured or name}: install it, or correct solver.{name} or solver.provers")
    together = settings.start_together or (os.cpu_count() or 1) >= settings.workers * (len(provers) + 1)
    return Options(
        provers=tuple(provers),
        timeout=settings.timeout,
        start_together=together,
        chase=settings.chase,
        chase_budget=settings.chase_budget,
        small_core=settings.small_core,
        core_deadline=settings.core_deadline,
        template_budget=settings.template_budget,
        memory=settings.memory,
    )


@dataclass
class _Job:
    message: Question | Claim
    ruling: asyncio.Future[Ruling]
    on_template: Callable[[Generalisation], None]
    is_suspect: bool
    may_retry: bool = True
    asked_at: float = field(default_factory=time.monotonic)
    sent_at: float = 0.0


class _Worker(asyncio.SubprocessProtocol):
    def __init__(self, farm: Farm) -> None:
        self.job: _Job | None = None
        self.ready: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self.exited: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._farm = farm
        self._stream = codec.unpacker()
        self._watchdog: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.SubprocessTransport, transport)
        self.pid = self._transport.get_pid()

    def send(self, message: object, seconds: float) -> None:
        with contextlib.suppress(RuntimeError):  # it has just died, which we are about to hear
            cast(asyncio.WriteTransport, self._transport.get_pipe_transport(0)).write(codec.pack(message))
        self._watchdog = asyncio.get_running_loop().call_later(seconds, self._hang)

    def _hang(self) -> None:
        self._farm.counters["worker_hangs"] += 1
        if self.job is not None:
            self.job.may_retry = False
        self.kill()

    def kill(self) -> None:
        """Its provers are in its process group."""
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, signal.SIGKILL)

    def pipe_data_received(self, fd: int, data: bytes) -> None:
        self._stream.feed(data)
        for message in self._stream:
            job = self.job
            if isinstance(message, Ready):
                self.ready.set_result(True)
            elif job is not None and isinstance(message, Generalisation):
                job.on_template(message)
            elif job is not None and not job.ruling.done():
                job.ruling.set_result(message)
                for listener in self._farm.on_ruling:
                    listener(job.sent_at - job.asked_at, time.monotonic() - job.sent_at)
            if not (isinstance(message, Ruling) and message.template_follows):
                self._stand_down()
                self._farm._release(self)

    def _stand_down(self) -> None:
        self.job = None
        if self._watchdog is not None:
            self._watchdog.cancel()

    def process_exited(self) -> None:
        job = self.job
        self._stand_down()
        self.kill()
        self._transport.close()
        self.exited.set_result(None)
        if not self.ready.done():
            self.ready.set_result(False)
        self._farm._lose(self, job)


class Farm:
    def __init__(self, theory: Theory, settings: SolverSettings, max_queue: int = 1000) -> None:
        self.options = options_of(settings)
        self.counters: Counter[str] = Counter()
        self.workers: set[_Worker] = set()
        self.on_ruling: Sequence[Callable[[float, float], None]] = ()  # hear the seconds queued, and solving
        self._setup = Setup(theory, self.options)
        self._size, self._max_queue = settings.workers, max_queue
        self._idle: list[_Worker] = []
        self._queues: tuple[deque[_Job], deque[_Job]] = (deque(), deque())  # ordinary jobs, and suspects
        self._restarts: set[asyncio.Task[None]] = set()
        self._is_open = False
        # Chase, certificate, race, generalisation and its proofs, should each take all that it may.
        self._longest_job = 4 * settings.timeout + 8 * settings.chase_budget + settings.template_budget + 1

    @property
    def queued(self) -> int:
        return sum(map(len, self._queues))

    @property
    def busy(self) -> int:
        return sum(worker.job is not None for worker in self.workers)

    async def start(self) -> None:
        self._is_open = True  # a worker that dies while others are still starting must be replaced too
        started = await asyncio.gather(*(self._spawn() for _ in range(self._size)), return_exceptions=True)
        if any(outcome is not True for outcome in started):
            await self.close()
            raise SetupError("a solver worker failed to start; is solver.memory too low?")

    async def close(self) -> None:
        self._is_open = False
        for task in self._restarts:
            task.cancel()
        workers = list(self.workers)
        for worker in workers:
            worker.kill()
        await asyncio.gather(*(asyncio.shield(worker.exited) for worker in workers))
        for queue in self._queues:
            while queue:
                _fail(queue.popleft(), "the solver farm is shutting down")

    def ask(
        self,
        message: Question | Claim,
        on_template: Callable[[Generalisation], None] = lambda _: None,
        is_suspect: bool = False,
    ) -> asyncio.Future[Ruling]:
        """If the ruling says that a template follows, `on_template` is called exactly once, later.

        A suspect is a check that is likely to be refused. Suspects wait for all others, and leave them one worker.
        """
        job = _Job(message, asyncio.get_running_loop().create_future(), on_template, is_suspect)
        if not self._is_open:
            _fail(job, "the solver farm is shutting down")
        elif self.queued >= self._max_queue:
            self.counters["queue_limit"] += 1
            _fail(job, f"{self._max_queue} checks are waiting for a solver already (limits.queue)")
        else:
            self._queues[is_suspect].append(job)
            self._dispatch()
        return job.ruling

    def _dispatch(self) -> None:
        ordinary, suspects = self._queues
        while self._idle and (ordinary or suspects):
            if not ordinary and sum(w.job is not None and w.job.is_suspect for w in self.workers) >= max(
                1, self._size - 1
            ):
                return
            job = (ordinary or suspects).popleft()
            if not job.ruling.done():
                worker = self._idle.pop()
                worker.job, job.sent_at = job, time.monotonic()
                worker.send(job.message, self._longest_job)

    def _release(self, worker: _Worker) -> None:
        if worker in self.workers:
            self._idle.append(worker)
            self._dispatch()

    async def _spawn(self) -> bool:
        command = (sys.executable, "-P", "-m", "blockaid.solverfarm.pool.worker", str(os.getpid()))
        _, worker = await asyncio.get_running_loop().subprocess_exec(
            lambda: _Worker(self), *command, stderr=None, start_new_session=True
        )
        if not worker.exited.done():
            self.workers.add(worker)
            worker.send(self._setup, _START_SECONDS)
        return await asyncio.shield(worker.ready)

    def _lose(self, worker: _Worker, job: _Job | None) -> None:
        self.workers.discard(worker)
        self._idle = [other for other in self._idle if other is not worker]
        if job is not None:
            if job.ruling.done():
                job.on_template(Generalisation(None))
            elif job.may_retry and self._is_open:
                job.may_retry = False
                self._queues[job.is_suspect].appendleft(job)
            else:
                _fail(job, "the solver worker died")
        if self._is_open and worker.ready.result():
            _logger.warning("solver worker %d died; starting another", worker.pid)
            self.counters["worker_deaths"] += 1
            task = asyncio.create_task(self._replace())
            self._restarts.add(task)
            task.add_done_callback(self._restarts.discard)
        self._dispatch()

    async def _replace(self) -> None:
        while True:
            with contextlib.suppress(OSError):
                if await self._spawn():
                    return
            for queue in self._queues if not self.workers else ():
                while queue:
                    _fail(queue.popleft(), "no solver worker can be started")
            await asyncio.sleep(_RESTART_PAUSE)


def _fail(job: _Job, reason: str) -> None:
    if not job.ruling.done():
        job.ruling.set_result(Ruling("error", reason))
