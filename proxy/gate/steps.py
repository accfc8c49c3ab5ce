"""How the gate waits.

A statement's way through the gate is one generator. It yields what it needs, and is resumed with the answer:

    told = yield Ask(b"SELECT @@sql_mode")      a round trip on the client's own connection
    ruling = yield checker.rule(...)            anything that asyncio can await
    yield Forward()                             the verdict, after which it is never resumed

So a cached statement passes with no task switch, and yet along the same path as one that needs a proof.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeAlias, TypeVar

from blockaid.proxy.wire.guard import Ask, Forward, Hold, Pending, Verdict

_Result = TypeVar("_Result")
Steps: TypeAlias = Generator[Verdict | Awaitable[Any], Any, _Result]
# Few, since they compete with the event loop, but enough that one huge statement does not hold up every long one.
_READERS = ThreadPoolExecutor(3, "long statements")


def advance(steps: Steps[None], answer: object = None) -> Pending:
    """Run until there is something for the relay to do."""
    step = steps.send(answer)
    if isinstance(step, Forward):
        return step
    return _waiting(steps, step) if isinstance(step, Awaitable) else _resumable(steps, step)


def _resumable(steps: Steps[None], step: Verdict) -> Verdict:
    if isinstance(step, Ask | Hold):
        step.then = partial(advance, steps)
    return step


async def _waiting(steps: Steps[None], first: Awaitable[Any]) -> Verdict:
    step: Verdict | Awaitable[Any] = first
    while isinstance(step, Awaitable):
        try:
            answer = await step
        except Exception as problem:
            step = steps.throw(problem)
        else:
            step = steps.send(answer)
    return _resumable(steps, step)


def computed(work: Callable[[], _Result], is_long: bool) -> Steps[_Result]:
    """Long work goes to a thread, so that it cannot stall other connections.

    It must be a pure function: the caches, the traces and the counters belong to the event loop alone.
    """
    if not is_long:
        return work()
    result: _Result = yield _InThread(work)
    return result


class _InThread:
    def __init__(self, work: Callable[[], Any]) -> None:
        self.work = work

    def __await__(self) -> Generator[Any, None, Any]:
        return asyncio.get_running_loop().run_in_executor(_READERS, self.work).__await__()


def at_once(steps: Steps[_Result]) -> _Result:
    """For tools with no event loop: the result of steps that only compute."""
    answer = None
    try:
        while isinstance(step := steps.send(answer), _InThread):
            answer = step.work()
    except StopIteration as finished:
        result: _Result = finished.value
        return result
    raise TypeError(f"these steps need a {type(step).__name__}")
