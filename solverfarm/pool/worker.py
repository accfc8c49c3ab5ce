"""A worker process: `python -m blockaid.solverfarm.pool.worker PARENT_PID`, spoken to as `messages` describes."""

from __future__ import annotations

import gc
import os
import resource
import sys
from collections.abc import Iterator
from typing import Any

from blockaid.query.logic import codec
from blockaid.solverfarm.messages import Claim, Ready
from blockaid.solverfarm.pool.judge import Judge
from blockaid.solverfarm.processes import die_with, write_all


def _messages() -> Iterator[Any]:
    stream = codec.unpacker()
    while data := os.read(0, 1 << 20):
        stream.feed(data)
        yield from stream


def main() -> None:
    """Any exception ends the process, and the pool refuses the check and starts another."""
    die_with(int(sys.argv[1]))
    answers = os.dup(1)
    os.dup2(2, 1)  # whatever a library prints must not reach the pipe

    def send(message: object) -> None:
        write_all(answers, codec.pack(message))

    messages = _messages()
    if (setup := next(messages, None)) is None:
        return
    if setup.options.memory and sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_AS, (setup.options.memory, setup.options.memory))
    judge = Judge(setup.theory, setup.options)
    judge.warm_up()
    gc.freeze()
    gc.set_threshold(10_000)
    send(Ready())
    for message in messages:
        if isinstance(message, Claim):
            send(judge.confirm(message))
        else:
            judge.decide(message, send)


if __name__ == "__main__":
    main()
