"""A worker process: `python -m blockaid.solverfarm.pool.worker PARENT_PID`, spoken to as `messages` describes.

A request waits for its ruling but not for its template, so templates are made only while no question is waiting.
"""

from __future__ import annotations

import gc
import os
import resource
import select
import sys
from collections import deque
from typing import Any

from blockaid.query.logic import codec
from blockaid.solverfarm.messages import Ready
from blockaid.solverfarm.pool.judge import Judge, TemplateWork
from blockaid.solverfarm.processes import die_with, write_all


class _Inbox:
    def __init__(self) -> None:
        self._stream = codec.unpacker()

    def take(self, wait: bool) -> Any:
        """The next message, or None if there is none yet and we are not to wait. Exits when the proxy has gone."""
        while (message := next(self._stream, None)) is None and (wait or select.select([0], (), (), 0)[0]):
            if not (data := os.read(0, 1 << 16)):
                sys.exit()
            self._stream.feed(data)
        return message


def main() -> None:
    """Any exception ends the process, and the pool refuses the check and starts another."""
    die_with(int(sys.argv[1]))
    answers = os.dup(1)
    os.dup2(2, 1)  # whatever a library prints must not reach the pipe

    def send(message: object) -> None:
        write_all(answers, codec.pack(message))

    inbox = _Inbox()
    setup = inbox.take(wait=True)
    if setup.options.memory and sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_AS, (setup.options.memory, setup.options.memory))
    judge = Judge(setup.theory, setup.options)
    judge.warm_up()
    gc.freeze()
    gc.set_threshold(10_000)
    send(Ready())
    templates_due: deque[TemplateWork] = deque()

    def answer_questions(wait: bool = False) -> None:
        while (question := inbox.take(wait)) is not None:
            ruling, work = judge.rule(question)
            send(ruling)
            if work is not None:
                templates_due.append(work)
            wait = False

    while True:
        answer_questions(wait=not templates_due)
        if templates_due:
            send(templates_due.popleft()(answer_questions))


if __name__ == "__main__":
    main()
