"""The running proxy: a listener, its sessions, and the checker and farm of the policy in force."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import os
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from blockaid.cache.core.template import Template
from blockaid.config.settings.model import Settings
from blockaid.proxy.gate.admission import Admission
from blockaid.proxy.gate.checker import Checker
from blockaid.proxy.gate.decision import Listener as DecisionListener
from blockaid.proxy.gate.request import Request, clock_of
from blockaid.proxy.gate.session import Session
from blockaid.proxy.lifecycle.migrations import Change, MigrationWatch, WatchedShadow
from blockaid.proxy.lifecycle.rehearsal import Recipe, recipes_of, rehearse
from blockaid.proxy.lifecycle.sharing import Sharing
from blockaid.proxy.lifecycle.suite_guard import SuiteGuard
from blockaid.proxy.log.lines import DecisionLog
from blockaid.proxy.log.listener import SessionLog
from blockaid.proxy.shadow.guard import ShadowGuard
from blockaid.proxy.shadow.queue import ShadowQueue
from blockaid.proxy.wire.guard import Guard
from blockaid.proxy.wire.listener import Address, Listener, Relay, RelayOptions, listen
from blockaid.query.errors import SetupError
from blockaid.query.logic.policy import Policy
from blockaid.solverfarm.pool.farm import Farm

_LAST_TEMPLATES_SECONDS = 5  # for those under way at exit to reach the store
_REHEARSAL_SECONDS = 5  # before the port opens; the rest is done while serving
_TEMPLATES_PER_TURN = 50  # of the event loop
_AGE_STEPS = 64  # rows grow old in batches, each up to this part of `limits.request_age` early


@dataclass
class _Enrolled:
    guard: Guard  # the session itself, or what wraps it
    request: Request | None = None
    marks: deque[tuple[float, int]] = field(default_factory=deque)  # times, and how far its trace had got by each


class Proxy:
    listener: Listener

    def __init__(self, settings: Settings, policy: Policy) -> None:
        self.settings = settings
        self.counters: Counter[str] = Counter()  # shared by each farm and checker in turn
        self.admission = Admission(settings)
        self.connections: set[Relay] = set()
        self.listeners: list[DecisionListener] = []  # each hears of every decision, before the client does
        self.on_template: list[Callable[[Template], None]] = []
        self.on_miss: list[Callable[[float], None]] = []  # these two hear how many seconds each took
        self.on_ruling: list[Callable[[float, float], None]] = []
        self.farm, self.checker = self._checking(policy)
        self.log = DecisionLog(settings.log, settings.log_values) if settings.log else None
        self.shadow = ShadowQueue(settings.limits.shadow_bytes, settings.solver.workers, self.log)
        self._clock = clock_of(settings.clock)
        self._sharing: Sharing | None = None
        self._change: Change | None = None
        self._rehearsal: asyncio.Task[None] | None = None
        self._unrehearsed: Sequence[Recipe] = ()
        self._sessions: dict[Session, _Enrolled] = {}
        self._relay_counters: Counter[str] = Counter()

    @property
    def address(self) -> Address:
        return self.listener.address

    async def templates(self) -> list[str]:
        """Each cached template as text, once those under way have arrived."""
        await self.checker.idle()
        return [matcher.template.text for matcher in self.checker.templates]

    def totals(self) -> Counter[str]:
        """Every counter, since the start."""
        totals = self.counters + self._relay_counters + _evictions(self.checker)
        totals.update(shadow_dropped=self.shadow.dropped, log_lines_lost=self.log.lost if self.log else 0)
        for session in self._sessions:
            totals.update(session.counters, trace_limit=session.connection.request.trace.meter.evictions)
        return totals

    # Starting and stopping

    @contextlib.asynccontextmanager
    async def prepared(self) -> AsyncIterator[None]:
        """Within the block, checks can run. Raises `SetupError`."""
        async with contextlib.AsyncExitStack() as stack:
            if self.log:
                stack.callback(self.log.close)
            self._sharing = await self._warm_up(self.farm, self.checker)
            stack.push_async_callback(self._shut_down)
            stack.push_async_callback(self.shadow.close)
            if self._sharing is not None:
                await asyncio.wait([self._rehearse(self._sharing.recipes)], timeout=_REHEARSAL_SECONDS)
            yield

    @contextlib.asynccontextmanager
    async def listening(self, change: Change | None = None, shares_port: bool = False) -> AsyncIterator[None]:
        """DDL that passes through is sent within `change`. Raises `SetupError`."""
        settings, self._change = self.settings, change
        options = RelayOptions(
            upstream=settings.upstream.socket or (settings.upstream.host, settings.upstream.port),
            client_tls=settings.client_tls(),
            require_client_tls=settings.tls.required,
            upstream_tls=settings.upstream.tls_context(),
            max_connections=settings.limits.connections,
            login_timeout=settings.limits.login_time,
            max_statement_bytes=settings.limits.statement_bytes,
            max_prepared_statements=settings.limits.prepared_statements,
            own_account=settings.upstream,
            watch_exempt=partial(MigrationWatch, change) if change else None,
        )
        with cannot_listen(settings.listen):
            self.listener = await listen(settings.listen, options, self.guard, reuse_port=shares_port)
        self.connections, self._relay_counters = self.listener.connections, self.listener.counters
        with contextlib.closing(self.listener):
            yield

    async def _shut_down(self) -> None:
        if self._rehearsal is not None:
            self._rehearsal.cancel()
        if self._sharing is not None:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.checker.idle(), _LAST_TEMPLATES_SECONDS)
        await _retire(self.farm, self._sharing)

    # Policies

    async def adopt(self, policy: Policy) -> None:
        """Put another policy in force for all connections at one instant, or raise and change nothing."""
        farm, checker = self._checking(policy)
        sharing = await self._warm_up(farm, checker, self.checker)
        retired, recipes = (self.farm, self._sharing), recipes_of(self.checker.shapes)
        self.counters.update(_evictions(self.checker))
        self.farm, self.checker, self._sharing = farm, checker, sharing
        self.admission.siblings.forget()
        for session in self._sessions:
            session.adopt(checker)
        self._rehearse([*recipes, *(sharing.recipes if sharing else ())])
        await _retire(*retired)
        asyncio.get_running_loop().call_later(1, gc.collect)  # a checker is large, and full collections are rare

    def _rehearse(self, recipes: Sequence[Recipe]) -> asyncio.Task[None]:
        if self._rehearsal is not None and self._rehearsal.cancel():  # migrations come in quick succession
            recipes = list(dict.fromkeys([*recipes, *self._unrehearsed]))
        self._rehearsal, self._unrehearsed = asyncio.create_task(rehearse(self.checker, recipes)), recipes
        return self._rehearsal

    def _checking(self, policy: Policy) -> tuple[Farm, Checker]:
        farm = Farm(policy.theory, self.settings.solver, self.settings.limits.queue)
        checker = Checker(policy, farm, self.settings.cache)
        farm.counters = checker.counters = self.counters
        farm.on_ruling = self.on_ruling

        def learned(template: Template) -> None:
            for listener in self.on_template if checker is self.checker else ():
                listener(template)

        checker.on_template.append(learned)
        return farm, checker

    async def _warm_up(self, farm: Farm, checker: Checker, previous: Checker | None = None) -> Sharing | None:
        store, cache, sharing = self.settings.store, self.settings.cache, None
        await _carry_over(previous, checker)
        if store.url is not None and cache.enabled:
            sharing = Sharing(checker, store.url, store.secret, cache.max_templates, self.counters)
        try:
            await farm.start()
            if sharing is not None:
                await sharing.loaded()
            await _carry_over(previous, checker)  # what it has learned meanwhile
        except BaseException:
            await _retire(farm, sharing)
            raise
        if sharing is not None:
            sharing.start_proving()
        return sharing

    # Sessions

    def guard(self, account: str) -> Guard | None:
        if account and account in self.settings.exempt_accounts:
            return None
        guard: Guard
        if self.settings.mode == "shadow" or (account and account in self.settings.shadow_accounts):
            guard = shadow = ShadowGuard(
                self.checker, self.settings, self.shadow, self.listeners, self.log, account, self.admission
            )
            session = shadow.session
        else:
            guard = session = Session(self.checker, self.settings, self._clock, self.listeners, self.admission)
            if self.log is not None:
                session.listeners = [*self.listeners, SessionLog(session, self.log, account)]
        if self._change is not None and self.settings.mode == "test":
            guard = SuiteGuard(
                guard, self.settings, self.admission.siblings, MigrationWatch(self._change), self.counters
            )
        elif self._change is not None and self.settings.mode == "enforce" and not guard.enforcing:
            guard = WatchedShadow(guard, MigrationWatch(self._change))
        session.on_miss, session.on_close = self.on_miss, self._discharge
        self._sessions[session] = _Enrolled(guard)
        return guard

    def _discharge(self, session: Session) -> None:
        if self._sessions.pop(session, None) is not None:
            self.counters.update(session.counters)

    def age_requests(self, now: float) -> None:
        """Forget old rows: what a request was shown long ago may no longer be its to see."""
        age = self.settings.limits.request_age
        for session, enrolled in self._sessions.items():
            request, marks = session.connection.request, enrolled.marks
            if enrolled.request is not request:
                enrolled.request = request
                marks.clear()
            position = request.trace.position
            if marks and now - marks[-1][0] < age / _AGE_STEPS:
                marks[-1] = marks[-1][0], position
            elif position > (marks[-1][1] if marks else 0):
                marks.append((now, position))
            while marks and now - marks[0][0] > age:
                self.counters["request_age_limit"] += request.trace.expire(marks.popleft()[1])

    def close_idle_connections(self) -> None:
        mid_request = {enrolled.guard for session, enrolled in self._sessions.items() if _is_mid_request(session)}
        for relay in list(self.connections):
            if not (relay.busy or relay.in_transaction or relay.guard in mid_request):
                relay.close("the proxy is draining")


def _is_mid_request(session: Session) -> bool:
    request = session.connection.request
    # In shadow mode an application may not mark its requests yet, and then its trace never ends.
    return bool(request.given or request.route or (session.enforcing and request.trace.position))


async def _carry_over(previous: Checker | None, checker: Checker) -> None:
    for number, matcher in enumerate(list(previous.templates) if previous else [], 1):
        checker.admit(matcher.template, matcher.hits)
        if not number % _TEMPLATES_PER_TURN:
            await asyncio.sleep(0)


def _evictions(checker: Checker) -> Counter[str]:
    return Counter(evictions=checker.templates.evictions, shape_evictions=checker.shapes.evictions)


async def _retire(farm: Farm, sharing: Sharing | None) -> None:
    if sharing is not None:
        sharing.stop_proving()
    await farm.close()
    if sharing is not None:
        await sharing.close()


def spelt(address: Address) -> str:
    return address if isinstance(address, str) else f"{address[0]}:{address[1]}"


@contextlib.contextmanager
def cannot_listen(address: Address) -> Iterator[None]:
    """Report a failure to bind this address as a `SetupError`."""
    try:
        yield
    except OSError as problem:
        cause = os.strerror(problem.errno) if problem.errno and problem.errno > 0 else problem
        raise SetupError(f"cannot listen on {spelt(address)}: {cause}") from None


@contextlib.asynccontextmanager
async def serving(settings: Settings, policy: Policy) -> AsyncIterator[Proxy]:
    """A proxy for a fixed policy and schema. The port opens only once checks can run. Raises `SetupError`."""
    proxy = Proxy(settings, policy)
    async with proxy.prepared(), proxy.listening():
        yield proxy
