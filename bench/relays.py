"""What stands between a client and the database: haproxy, or `blockaid serve`."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil

from bench.run import BenchError
from harness import processes
from harness.proxies import BLOCKAID, running_proxy
from harness.servers import Server, find_programs

_HAPROXY = """\
global
    maxconn 1200
    nbthread 1
defaults
    mode tcp
    timeout connect 10s
    timeout client 1h
    timeout server 1h
listen database
    bind {host}:{port}
    server only {upstream.host}:{upstream.port}
"""


@dataclass(frozen=True)
class Relay:
    port: int
    pid: int

    def memory(self) -> int:
        return int(psutil.Process(self.pid).memory_info().rss)

    def children_memory(self) -> int:
        """Without the pages that they share, such as the provers' libraries."""
        total = 0
        for child in psutil.Process(self.pid).children(recursive=True):
            with contextlib.suppress(psutil.NoSuchProcess):
                total += child.memory_full_info().uss
        return total


@contextlib.contextmanager
def haproxy(upstream: Server) -> Iterator[Relay]:
    """In TCP mode, and on one thread like the proxy's event loop."""
    if not (programs := find_programs("haproxy")):
        raise BenchError("haproxy was not found: run `make bench`, or install it")
    with tempfile.TemporaryDirectory(prefix="blockaid-haproxy-") as scratch:
        port, config = processes.free_port(), Path(scratch, "haproxy.cfg")
        config.write_text(_HAPROXY.format(host=processes.LOOPBACK, port=port, upstream=upstream))
        command = [os.fspath(programs[0]), "-db", "-f", str(config)]
        with processes.running(command, Path(scratch, "output.log"), lambda: processes.accepts(port)) as child:
            yield Relay(port, child.pid)


@contextlib.contextmanager
def blockaid(
    policy: Path, upstream: Server, database: str, *flags: str, plain: bool = False, other: Path | None = None
) -> Iterator[Relay]:
    """`plain` runs the editable install, and `other` another build. The compiled one on the path would hide both."""
    env = {"PYTHONPATH": ""} if plain or other else None
    with running_proxy(policy, upstream, database, *flags, env=env, program=str(other or BLOCKAID)) as proxy:
        yield Relay(proxy.port, proxy.pid)
