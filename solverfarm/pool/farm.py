"""The proxy's side of the farm: warm workers, and a queue in front of them. Nothing here solves anything.

A worker takes one question at a time. It is free for the next as soon as it has ruled, though it may still owe
templates: it sets those aside whenever a question comes.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import os
import shutil
import signal
import sys
import time
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import cast

from blockaid.config.settings.model import PROVERS, SolverSettings
from blockaid.query.errors import SetupError
from blockaid.query.logic import codec
from blockaid.query.logic.policy import Theory
from blockaid.solverfarm.messages import NO_TEMPLATE, Generalisation, Options, Outcome, Question, Ready, Ruling, Setup

_logger = logging.getLogger(__name__)
_START_SECONDS = 60
_RESTART_PAUSE = 0.5
# A worker that owes this many takes no question. Templates are what ends a run of misses, so they cannot wait for ever.
_MAX_TEMPLATES_DUE = 32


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


@dataclass(eq=False)
class _Job:
    message: Question
    ruling: asyncio.Future[Ruling]
    on_template: Callable[[Generalisation], None]
    is_suspect: bool
    may_retry: bool = True
    asked_at: float = field(default_factory=time.monotonic)
    sent_at: float = 0.0


class _Worker(asyncio.SubprocessProtocol):
    def __init__(self, farm: Farm) -> None:
        self.job: _Job | None = None  # the one that it has yet to rule on
        self.templates_due: deque[_Job] = deque()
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
        self._expect_within(seconds)

    def _expect_within(self, seconds: float | None) -> None:
        """The worker is killed unless it says something in this time. None if it owes us nothing."""
        if self._watchdog is not None:
            self._watchdog.cancel()
        self._watchdog = None if seconds is None else asyncio.get_running_loop().call_later(seconds, self._hang)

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
        if self.exited.done():  # all that it owed has been settled without it
            return
        self._stream.feed(data)
        for message in self._stream:
            if isinstance(message, Ready):
                self.ready.set_result(True)
            elif isinstance(message, Generalisation):
                # Deferred, so that a callback which fails cannot leave later messages unread.
                asyncio.get_running_loop().call_soon(self.templates_due.popleft().on_template, message)
            else:
                self._hear_ruling(message)
        self._expect_within(self._farm._longest_job if self.job or self.templates_due else None)
        self._farm._dispatch()

    def _hear_ruling(self, ruling: Ruling) -> None:
        job, self.job = self.job, None
        assert job is not None
        if ruling.template_follows:
            self.templates_due.append(job)
        if not job.ruling.done():
            job.ruling.set_result(ruling)
            for listener in self._farm.on_ruling:
                listener(job.sent_at - job.asked_at, time.monotonic() - job.sent_at)

    def process_exited(self) -> None:
        self._expect_within(None)
        self.kill()
        self._transport.close()
        self.exited.set_result(None)
        if not self.ready.done():
            self.ready.set_result(False)
        self._farm._lose(self)


class Farm:
    def __init__(self, theory: Theory, settings: SolverSettings, max_queue: int = 1000) -> None:
        self.options = options_of(settings)
        self.counters: Counter[str] = Counter()
        self.workers: set[_Worker] = set()
        self.on_ruling: Sequence[Callable[[float, float], None]] = ()  # hear the seconds queued, and solving
        self._setup = Setup(theory, self.options)
        self._size, self._max_queue = settings.workers, max_queue
        # Oldest first. They are ordered sets, so that a job which is cancelled can leave from the middle.
        self._ordinary: OrderedDict[_Job, None] = OrderedDict()
        self._suspects: OrderedDict[_Job, None] = OrderedDict()
        self._restarts: set[asyncio.Task[None]] = set()
        self._is_open = False
        # Chase, certificate, race, generalisation and its proofs, should each take all that it may.
        self._longest_job = 4 * settings.timeout + 8 * settings.chase_budget + settings.template_budget + 1

    @property
    def queued(self) -> int:
        return len(self._ordinary) + len(self._suspects)

    @property
    def busy(self) -> int:
        return sum(bool(worker.job or worker.templates_due) for worker in self.workers)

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
        self._fail_queued("the solver farm is shutting down")

    def ask(
        self,
        message: Question,
        on_template: Callable[[Generalisation], None] = lambda _: None,
        is_suspect: bool = False,
    ) -> asyncio.Future[Ruling]:
        """If the ruling says that a template follows, `on_template` is called exactly once, later.

        Cancelling the future drops a check that is still queued. One that a worker has begun may yet yield a template.

        A suspect is a check that is likely to be refused. Suspects wait for all other work, leave it one worker, and
        give up their places when the queue is full.
        """
        job = _Job(message, asyncio.get_running_loop().create_future(), on_template, is_suspect)
        if not self._is_open:
            _fail(job, "the solver farm is shutting down")
            return job.ruling
        self._queue_of(job)[job] = None
        job.ruling.add_done_callback(lambda _: self._queue_of(job).pop(job, None))
        if self.queued > self._max_queue:
            self.counters["queue_limit"] += 1
            newest, _ = (self._suspects or self._ordinary).popitem()
            _fail(newest, f"{self._max_queue} checks are waiting for a solver already (limits.queue)")
        self._dispatch()
        return job.ruling

    def _queue_of(self, job: _Job) -> OrderedDict[_Job, None]:
        return self._suspects if job.is_suspect else self._ordinary

    def _fail_queued(self, reason: str) -> None:
        for queue in (self._ordinary, self._suspects):
            while queue:
                _fail(queue.popitem(last=False)[0], reason)

    def _dispatch(self) -> None:
        while (queue := self._ordinary or self._suspects) and (worker := self._free_worker(queue is self._suspects)):
            job, _ = queue.popitem(last=False)
            if not job.ruling.done():
                worker.job, job.sent_at = job, time.monotonic()
                worker.send(job.message, self._longest_job)

    def _free_worker(self, for_suspect: bool) -> _Worker | None:
        if for_suspect and sum(w.job is not None and w.job.is_suspect for w in self.workers) >= max(1, self._size - 1):
            return None
        limit = 1 if for_suspect else _MAX_TEMPLATES_DUE
        free = (w for w in self.workers if w.ready.done() and w.job is None and len(w.templates_due) < limit)
        return min(free, key=lambda worker: len(worker.templates_due), default=None)

    async def _spawn(self) -> bool:
        command = (sys.executable, "-P", "-m", "blockaid.solverfarm.pool.worker", str(os.getpid()))
        _, worker = await asyncio.get_running_loop().subprocess_exec(
            lambda: _Worker(self), *command, stderr=None, start_new_session=True
        )
        if not worker.exited.done():
            self.workers.add(worker)
            worker.send(self._setup, _START_SECONDS)
        return await asyncio.shield(worker.ready)

    def _lose(self, worker: _Worker) -> None:
        self.workers.discard(worker)
        for owed in worker.templates_due:
            asyncio.get_running_loop().call_soon(owed.on_template, NO_TEMPLATE)
        if (job := worker.job) is not None:
            if job.may_retry and self._is_open and not job.ruling.done():
                job.may_retry = False
                self._queue_of(job)[job] = None
                self._queue_of(job).move_to_end(job, last=False)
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
            if not self.workers:
                self._fail_queued("no solver worker can be started")
            await asyncio.sleep(_RESTART_PAUSE)


def _fail(job: _Job, reason: str) -> None:
    if not job.ruling.done():
        job.ruling.set_result(Ruling(Outcome.ERROR, reason))
