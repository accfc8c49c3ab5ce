"""Child processes that cannot outlive their parent.

The proxy starts workers, and each worker forks its provers. However one of them ends, nothing below it keeps running.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import signal
import sys
import traceback
from collections.abc import Callable

_PR_SET_PDEATHSIG = 1
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


def die_with(parent: int) -> None:
    """Elsewhere than on Linux, an orphan ends when it finds its pipe closed or reaches its time limit."""
    if _LIBC is not None:
        _LIBC.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)


class Child:
    """A fork that runs a function with pipes as its standard input and output."""

    def __init__(self, run: Callable[[], None]) -> None:
        (child_reads, self.input), (self.output, child_writes) = os.pipe(), os.pipe()
        parent = os.getpid()
        self.pid = os.fork()
        if self.pid == 0:
            try:
                die_with(parent)
                os.dup2(child_reads, 0)
                os.dup2(child_writes, 1)
                os.closerange(3, 1024)
                run()
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(0)
        os.close(child_reads)
        os.close(child_writes)

    def kill(self) -> None:
        os.kill(self.pid, signal.SIGKILL)
        os.waitpid(self.pid, 0)
        for pipe in (self.input, self.output):
            with contextlib.suppress(OSError):
                os.close(pipe)


def write_all(descriptor: int, data: bytes) -> None:
    view = memoryview(data)
    while view:
        view = view[os.write(descriptor, view) :]
