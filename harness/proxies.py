"""The real `blockaid serve`, as a child process."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pymysql

from harness.processes import LOOPBACK, accepts, free_port, running
from harness.servers import Server, connect

BLOCKAID = str(Path(sys.executable).with_name("blockaid"))


def clean_environment(**extra: str) -> dict[str, str]:
    """This process's environment without the developer's own Blockaid settings."""
    return {name: value for name, value in os.environ.items() if not name.startswith("BLOCKAID_")} | extra


@dataclass(frozen=True)
class Proxy:
    host: str
    port: int
    database: str
    process: subprocess.Popen[bytes]
    folder: Path  # its working directory, removed afterwards

    @property
    def pid(self) -> int:
        return self.process.pid

    @property
    def output(self) -> str:
        """What it has written to stdout and stderr so far."""
        return (self.folder / "output.log").read_text(errors="replace")

    def echo_output(self) -> None:
        """Print what it writes from now on, until it stops."""
        shown = len(self.output)
        while self.process.poll() is None:
            time.sleep(0.5)
            news = self.output[shown:]
            shown += len(news)
            print(news, end="", flush=True)

    def connect(self, **options: Any) -> pymysql.Connection:
        return connect(self.host, self.port, options.pop("database", self.database), **options)


@contextlib.contextmanager
def running_proxy(
    policy: Path,
    server: Server,
    database: str,
    *flags: str,
    toml: str | None = None,
    env: Mapping[str, str] | None = None,
    program: str = BLOCKAID,
    port: int = 0,
) -> Iterator[Proxy]:
    """Serve `policy` on loopback, by default on a free port. `toml` is the text of a configuration file."""
    with tempfile.TemporaryDirectory(prefix="blockaid-proxy-") as scratch:
        folder, port = Path(scratch), port or free_port()
        command = [program, "serve", "--policy", str(policy.resolve()), "--upstream", server.url(database)]
        command += ["--listen", f"{LOOPBACK}:{port}", *flags]
        if toml is not None:
            (folder / "blockaid.toml").write_text(toml, encoding="utf-8")
            command += ["--config", str(folder / "blockaid.toml")]
        environment = clean_environment(**(env or {}))
        with running(command, folder / "output.log", lambda: accepts(port), env=environment) as process:
            yield Proxy(LOOPBACK, port, database, process, folder)
