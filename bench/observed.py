"""The proxy in a child process, with a side channel that reports its solver work and can empty its cache."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import logging
import multiprocessing
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import uvloop

from bench.run import BenchError
from blockaid.config.policy.folder import load_policy
from blockaid.config.schema.live import read_schema
from blockaid.config.settings.model import load_settings
from blockaid.proxy.gate.decision import Decision
from blockaid.proxy.lifecycle.server import Proxy, serving
from blockaid.query.errors import SetupError
from blockaid.solverfarm.messages import Generalisation, Ruling
from harness.processes import LOOPBACK, free_port

NO_CACHE = {"cache.enabled": False}
METHODS: dict[str, dict[str, object]] = {"ours": {}, "paper": {"solver.chase": False}}
_PATIENCE = 120


@dataclass
class Activity:
    """What the proxy has done since it was last asked."""

    questions: int = 0  # put to the farm
    winners: list[str] = field(default_factory=list)  # the prover of each proof
    template_delays: list[float] = field(default_factory=list)  # from a proof to its template
    templates: int = 0  # in the cache at the end
    # Only if decisions are watched:
    decisions: int = 0
    misses: int = 0
    waited: float = 0.0  # for the farm
    refusals: list[str] = field(default_factory=list)  # their reasons


class _Observer:
    def __init__(self, proxy: Proxy, watch_decisions: bool) -> None:
        self._proxy, self._activity, self._ask = proxy, Activity(), proxy.farm.ask
        proxy.farm.ask = self._timed_ask  # type: ignore[method-assign]
        if watch_decisions:  # a listener slows hits down, as the decision log does
            proxy.listeners.append(self._hear)

    def _hear(self, decision: Decision) -> None:
        self._activity.decisions += 1
        self._activity.misses += decision.decided_by not in ("gate", "fast accept", "cache")
        self._activity.waited += decision.seconds
        if decision.verdict == "block":
            self._activity.refusals.append(decision.reason)

    def _timed_ask(
        self, message: Any, on_template: Callable[[Generalisation], None] = lambda _: None, is_suspect: bool = False
    ) -> asyncio.Future[Ruling]:
        ruled: list[float] = []

        def note_ruling(future: asyncio.Future[Ruling]) -> None:
            ruled.append(time.perf_counter())
            if not future.cancelled() and future.result().outcome == "proved":
                self._activity.winners.append(future.result().prover)

        def note_template(found: Generalisation) -> None:
            on_template(found)
            if found.premises is not None:  # it can come in the same read as its ruling
                self._activity.template_delays.append(time.perf_counter() - ruled[0] if ruled else 0.0)

        self._activity.questions += 1
        ruling = self._ask(message, note_template, is_suspect)
        ruling.add_done_callback(note_ruling)
        return ruling

    async def settle(self, forget: bool) -> Activity:
        checker = self._proxy.checker
        await self._proxy.shadow.idle()
        await checker.idle()
        activity, self._activity = self._activity, Activity()
        activity.templates = len(checker.templates)
        if forget:
            checker.forget_proofs()
        return activity


async def _serve(channel: Connection, flags: Mapping[str, object], watch_decisions: bool) -> None:
    settings = load_settings(None, flags, environ={})
    async with serving(
        settings, load_policy(settings.policy, read_schema(settings.upstream), settings.probes)
    ) as proxy:
        observer = _Observer(proxy, watch_decisions)
        gc.freeze()  # as `blockaid serve` does
        gc.set_threshold(20_000)
        channel.send([name for name, _ in proxy.farm.options.provers])
        asked = asyncio.Event()
        asyncio.get_running_loop().add_reader(channel.fileno(), asked.set)
        with contextlib.suppress(EOFError, ConnectionError):
            while await asked.wait():
                asked.clear()
                if channel.poll():
                    channel.send(await observer.settle(channel.recv()))


def _main(channel: Connection, flags: Mapping[str, object], watch_decisions: bool) -> None:
    logging.disable(logging.WARNING)
    try:
        uvloop.run(_serve(channel, flags, watch_decisions))
    except SetupError as problem:
        channel.send(BenchError(str(problem)))
    except KeyboardInterrupt:
        pass


class Observed:
    def __init__(self, port: int, channel: Connection) -> None:
        self.port, self._channel = port, channel
        self.provers: list[str] = self._receive()

    def _receive(self) -> Any:
        try:
            answer = self._channel.recv() if self._channel.poll(_PATIENCE) else BenchError("the proxy hangs")
        except (EOFError, ConnectionError):
            raise BenchError("the proxy has exited") from None
        if isinstance(answer, BenchError):
            raise answer
        return answer

    def settle(self, forget: bool = False) -> Activity:
        """Wait for the templates under way. `forget` then empties the decision cache; parsed shapes stay."""
        self._channel.send(forget)
        activity: Activity = self._receive()
        return activity


@contextlib.contextmanager
def observed(
    policy: Path, upstream: str, settings: Mapping[str, object] | None = None, watch_decisions: bool = False
) -> Iterator[Observed]:
    """`settings` are keyed by their dotted names."""
    context, port = multiprocessing.get_context("spawn"), free_port()
    flags = {"policy": str(policy), "upstream": upstream, "listen": f"{LOOPBACK}:{port}", **(settings or {})}
    ours, theirs = context.Pipe()
    child = context.Process(target=_main, args=(theirs, flags, watch_decisions))
    child.start()
    theirs.close()
    try:
        yield Observed(port, ours)
    finally:
        ours.close()
        child.join(2)
        child.kill()
        child.join()
