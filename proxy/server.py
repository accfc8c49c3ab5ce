"""The running proxy: a listener, a checker and a farm."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import logging
import os
import signal
from collections.abc import AsyncIterator, Callable

import uvloop

from blockaid.config.settings import Settings
from blockaid.proxy.checker import Checker
from blockaid.proxy.decision import Decision
from blockaid.proxy.log import DecisionLog
from blockaid.proxy.log_guard import LoggingGuard
from blockaid.proxy.request import clock_of
from blockaid.proxy.session import Session
from blockaid.proxy.shadow import ShadowGuard
from blockaid.proxy.shadow_queue import ShadowQueue
from blockaid.proxy.wire.guard import Guard
from blockaid.proxy.wire.listener import Address, Listener, RelayOptions, listen
from blockaid.query.errors import SetupError
from blockaid.query.policy import Policy
from blockaid.solverfarm.pool import Farm

_logger = logging.getLogger(__name__)


class Proxy:
    listener: Listener

    def __init__(self, settings: Settings, policy: Policy) -> None:
        self.settings = settings
        self.farm = Farm(policy.theory, settings.solver, settings.limits.queue)
        self.checker = Checker(policy, self.farm, settings.cache)
        self.listeners: list[Callable[[Decision], None]] = []  # each hears of every decision, before the client does
        self.log = DecisionLog(settings.log, settings.log_values) if settings.log else None
        self.shadow = ShadowQueue(settings.limits.shadow_bytes, settings.solver.workers, self.log)
        self._clock = clock_of(settings.clock)

    @property
    def address(self) -> Address:
        return self.listener.address

    def guard(self, account: str) -> Guard | None:
        if account and account in self.settings.exempt_accounts:
            return None
        if self.settings.mode == "shadow" or (account and account in self.settings.shadow_accounts):
            return ShadowGuard(self.checker, self.settings, self.shadow, self.listeners, self.log, account)
        session = Session(self.checker, self.settings, self._clock, self.listeners)
        return LoggingGuard(session, self.log, account) if self.log else session

    async def templates(self) -> list[str]:
        """Each cached template as text, once those under way have arrived."""
        await self.checker.idle()
        return [matcher.template.text for matcher in self.checker.templates]


def _spelt(address: Address) -> str:
    return address if isinstance(address, str) else f"{address[0]}:{address[1]}"


@contextlib.asynccontextmanager
async def serving(settings: Settings, policy: Policy) -> AsyncIterator[Proxy]:
    """The port opens only once checks can run. Raises `SetupError`."""
    options = RelayOptions(
        upstream=settings.upstream.socket or (settings.upstream.host, settings.upstream.port),
        client_tls=settings.client_tls(),
        require_client_tls=settings.tls.required,
        upstream_tls=settings.upstream.tls_context(),
        max_connections=settings.limits.connections,
        login_timeout=settings.limits.login_time,
        max_statement_bytes=settings.limits.statement_bytes,
    )
    proxy = Proxy(settings, policy)
    async with contextlib.AsyncExitStack() as stack:
        if proxy.log:
            stack.callback(proxy.log.close)
        stack.push_async_callback(proxy.farm.close)
        await proxy.farm.start()
        stack.push_async_callback(proxy.shadow.close)
        try:
            proxy.listener = await listen(settings.listen, options, proxy.guard)
        except OSError as problem:
            cause = os.strerror(problem.errno) if (problem.errno or 0) > 0 else problem
            raise SetupError(f"cannot listen on {_spelt(settings.listen)}: {cause}") from None
        stack.callback(proxy.listener.close)
        yield proxy


async def _serve(settings: Settings, policy: Policy) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with serving(settings, policy) as proxy:
        gc.freeze()  # the policy lives as long as we do, so the collector need not walk it again
        gc.set_threshold(20_000)
        _logger.info(
            "listening on %s in %s mode: %d views, policy %s, provers %s",
            _spelt(proxy.address),
            settings.mode,
            len({view.name for view in policy.theory.views}),
            policy.digest,
            ", ".join(name for name, _ in proxy.farm.options.provers),
        )
        await stop.wait()


def run(settings: Settings, policy: Policy) -> None:
    """Serve until SIGTERM or SIGINT."""
    uvloop.run(_serve(settings, policy))
