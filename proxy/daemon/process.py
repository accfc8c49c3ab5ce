"""One serving process, from start to exit: its signals, its upkeep, its admin pages and its peers."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import json
import logging
import resource
import signal
import sys
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from http import HTTPStatus
from typing import Any

import uvloop

from blockaid.cache.core.sealing import source_digest
from blockaid.cache.core.template import Template
from blockaid.config.files import read_text
from blockaid.config.schema.live import SchemaReader
from blockaid.config.settings.model import Settings
from blockaid.proxy.daemon import listing
from blockaid.proxy.daemon.admin import Page, admin_port
from blockaid.proxy.daemon.metrics import Metrics, merged
from blockaid.proxy.gate.session import IS_COMPILED
from blockaid.proxy.lifecycle.peers import Group, Peers, Service
from blockaid.proxy.lifecycle.reload import PolicyFiles, Reloader
from blockaid.proxy.lifecycle.server import Proxy, cannot_listen, spelt
from blockaid.proxy.lifecycle.suite_reload import SuiteReloader
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.schema import Schema

_logger = logging.getLogger(__name__)
_UPKEEP_SECONDS = 0.25
_FIRST_STATEMENT_SECONDS = 0.5  # for a client that has just connected to begin its request, when draining
_SPARE_FILES = 256
_METRICS_KIND = "text/plain; version=0.0.4; charset=utf-8"


def _service(answer: Callable[..., object]) -> Service:
    return lambda *arguments: contextlib.nullcontext(answer(*arguments))


class Daemon:
    def __init__(self, settings: Settings, files: PolicyFiles, reader: SchemaReader, group: Group) -> None:
        """Raises `SetupError`."""
        self._settings, self._group = settings, group
        if settings.mode == "test":  # the schema is read when a request begins
            read_text(settings.policy / "policies.sql")
            self._proxy = Proxy(settings, Policy(Schema(settings.upstream.database)))
            self._reloader: Reloader = SuiteReloader(self._proxy, files, reader, None)
        else:
            fingerprint = reader.fingerprint()
            self._proxy = Proxy(settings, files.load(reader.schema(), settings.probes))
            self._reloader = Reloader(self._proxy, files, reader, fingerprint)
        self._metrics = Metrics(self._proxy)
        self._peers = Peers(
            group,
            {
                "change": self._reloader.changing,
                "learn": _service(self._learn),
                "metrics": _service(self._metrics.text),
                "templates": _service(lambda: [*listing.listed(self._proxy.checker, settings.admin.show_values)]),
            },
        )
        self._tasks: set[asyncio.Task[Any]] = set()
        source_digest()  # now, before an upgrade can replace the source that is running
        self._drain, self._stop, self._reload = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._is_open = False
        if group.size > 1:
            self._proxy.on_template.append(self._tell_peers)

    async def serve(self) -> None:
        """Raises `SetupError`."""
        loop, proxy, is_shared = asyncio.get_running_loop(), self._proxy, self._group.size > 1
        loop.add_signal_handler(signal.SIGHUP, self._reload.set)
        loop.add_signal_handler(signal.SIGTERM, self._drain.set)
        loop.add_signal_handler(signal.SIGINT, self._interrupt)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
        async with contextlib.AsyncExitStack() as stack:
            await stack.enter_async_context(proxy.prepared())
            stack.push_async_callback(self._cancel_tasks)
            await stack.enter_async_context(self._peers.serving())
            if (address := self._settings.admin.listen) is not None:
                pages = {
                    "/healthz": self._health,
                    "/readyz": self._readiness,
                    "/metrics": self._all_metrics,
                    "/templates": self._all_templates,
                }
                with cannot_listen(address):
                    stack.enter_context(admin_port(address, pages, is_shared))
            await self._reloader.follow_schema()  # a migration may have run while we were starting
            await stack.enter_async_context(proxy.listening(self._changing, is_shared))
            self._is_open = True
            for work in (self._keep_up(), self._reload_when_asked(), self._reloader.watch()):
                self._start(work)
            gc.freeze()  # what is loaded by now lives as long as we do, so the collector need not walk it again
            gc.set_threshold(20_000)
            self._announce()
            await self._drain.wait()
            await self._let_requests_finish()

    def _announce(self) -> None:
        proxy, policy = self._proxy, self._proxy.checker.policy
        if self._settings.mode == "test":
            _logger.warning(
                "listening on %s in test mode, which protects nothing: any statement outside a request passes",
                spelt(proxy.address),
            )
            return
        _logger.info(
            "listening on %s in %s mode: %d views, %s, probes %s, policy %s, provers %s; hit path %s",
            spelt(proxy.address),
            self._settings.mode,
            len(policy.views),
            "writes are not authorised (no writes.sql)"
            if policy.grants is None
            else f"{len(policy.grants)} write grants",
            "on" if policy.allows_probes else "off",
            policy.digest,
            ", ".join(name for name, _ in proxy.farm.options.provers),
            "compiled" if IS_COMPILED else "not compiled",
        )

    # Background work

    def _start(self, work: Coroutine[Any, Any, object]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _cancel_tasks(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _keep_up(self) -> None:
        while True:
            due = time.monotonic() + _UPKEEP_SECONDS
            await asyncio.sleep(_UPKEEP_SECONDS)
            now = time.monotonic()
            self._metrics.loop_lag.observe(max(0, now - due))
            self._proxy.age_requests(now)
            self._reloader.check_age(now)

    async def _reload_when_asked(self) -> None:
        while await self._reload.wait():
            self._reload.clear()
            await self._reloader.reload()

    # Stopping

    def _interrupt(self) -> None:
        self._stop.set()
        self._drain.set()

    async def _let_requests_finish(self) -> None:
        listener, started = self._proxy.listener, time.monotonic()
        listener.stop_accepting()
        if listener.connections and not self._stop.is_set():
            _logger.info("draining %d connections", len(listener.connections))
        while listener.connections and not self._stop.is_set():
            if (waited := time.monotonic() - started) >= self._settings.limits.drain_time:
                _logger.warning("cutting %d connections short (limits.drain_time)", len(listener.connections))
                return
            if waited >= _FIRST_STATEMENT_SECONDS:
                self._proxy.close_idle_connections()
            await asyncio.sleep(0.01)

    # Peers

    @contextlib.asynccontextmanager
    async def _changing(self, ddl: bytes) -> AsyncIterator[None]:
        async with self._peers.entered("change", ddl):
            yield

    def _tell_peers(self, template: Template) -> None:
        self._start(self._peers.ask("learn", source_digest(), template))

    def _learn(self, version: bytes, template: Template) -> None:
        self._proxy.checker.admit_from_peer(version, template)

    # Admin pages

    async def _health(self) -> Page:
        return Page("ok\n")

    async def _readiness(self) -> Page:
        for is_wrong, why in (
            (not self._is_open, "the proxy is starting"),
            (self._drain.is_set(), "the proxy is draining"),
            (self._proxy.admission.problem, self._proxy.admission.problem),
            (not self._reloader.sees_server, "the database server cannot be reached"),
            (not self._proxy.farm.workers, "no solver worker is running"),
        ):
            if is_wrong:
                return Page(f"{why}\n", HTTPStatus.SERVICE_UNAVAILABLE)
        return Page("ok\n")

    async def _all_metrics(self) -> Page:
        texts = await self._peers.ask("metrics")
        return Page(merged(texts) if self._group.size > 1 else texts[0], kind=_METRICS_KIND)

    async def _all_templates(self) -> Page:
        found: dict[str, dict[str, Any]] = {}
        for templates in (await self._peers.ask("templates")).values():
            for key, text, views, hits in templates:
                found.setdefault(key, {"text": text, "views": views, "hits": 0})["hits"] += hits
        ranked = sorted(found.values(), key=lambda template: -template["hits"])
        document = {"format": listing.FORMAT, "policy": self._proxy.checker.policy.digest, "templates": ranked}
        return Page(json.dumps(document), kind="application/json")


def _allow_files(connections: int) -> None:
    wanted, (soft, hard) = 2 * connections + _SPARE_FILES, resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY and hard < wanted:
        _logger.warning("only %d files may be open, and limits.connections needs %d", hard, wanted)
        wanted = hard
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with contextlib.suppress(ValueError, OSError):  # macOS has a cap below the hard limit
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _share_interpreter() -> None:
    """Keep a thread that reads a long statement from holding the event loop up."""
    sys.setswitchinterval(0.001)
    # sqlglot's compiled parser never offers the lock. It does set off collections, and a callback offers it.
    gc.callbacks.append(lambda phase, details: None)


def run(settings: Settings, files: PolicyFiles, group: Group) -> None:
    """Serve until SIGTERM or SIGINT. Raises `SetupError`."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])  # one that comes early waits for its handler
    _allow_files(settings.limits.connections)
    _share_interpreter()
    with contextlib.closing(SchemaReader(settings.upstream)) as reader:
        uvloop.run(Daemon(settings, files, reader, group).serve())
