"""The real proxy with its admin port, a Redis to share templates through, and ways to look at both from outside."""

from __future__ import annotations

import contextlib
import http.client
import os
import signal
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import pymysql
from prometheus_client.parser import text_string_to_metric_families

from harness.processes import LOOPBACK, accepts, free_port, running
from harness.proxies import Proxy, running_proxy
from harness.servers import Server

SECRET = "not secret, but long enough to be accepted"


def until(condition: Callable[[], object], seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came to hold"
        time.sleep(0.02)


def ask(connection: pymysql.Connection, *statements: str) -> tuple:
    """The rows of the last statement."""
    with connection.cursor() as cursor:
        for statement in statements:
            cursor.execute(statement)
        return tuple(cursor.fetchall())


def refusal(connection: pymysql.Connection, *statements: str) -> str:
    """Why one of the statements was refused; empty if none was."""
    try:
        ask(connection, *statements)
    except pymysql.OperationalError as error:
        if error.args[0] != 1142:
            raise
        return error.args[1]
    return ""


def misses(connection: pymysql.Connection) -> int:
    status = dict(ask(connection, "SHOW BLOCKAID STATUS"))
    return int(status["cache_misses"]) + int(status["cache_waits"])


def children(pid: int, holding: str) -> list[int]:
    """The process's children whose command line holds this text."""
    found = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            for child in listing.read_text().split():
                with contextlib.suppress(OSError):
                    found += [int(child)] * (holding in Path(f"/proc/{child}/cmdline").read_text())
    return found


@dataclass(frozen=True)
class Operated(Proxy):
    admin: int

    def page(self, path: str) -> tuple[int, str]:
        with contextlib.closing(http.client.HTTPConnection(LOOPBACK, self.admin, timeout=60)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def samples(self, name: str, **labels: str) -> list[float]:
        while (page := self.page("/metrics"))[0] == 503:  # the machine is too busy
            pass
        return [
            sample.value
            for family in text_string_to_metric_families(page[1])
            for sample in family.samples
            if sample.name.removeprefix("blockaid_") == name and labels.items() <= sample.labels.items()
        ]

    def metric(self, name: str, **labels: str) -> float:
        samples = self.samples(name, **labels)
        assert samples, f"there is no metric {name} with {labels}"
        return sum(samples)

    def limit_hits(self, limit: str) -> float:
        return self.metric("limit_hits_total", limit=limit)

    def reload(self) -> None:
        """Returns once every process has succeeded or failed."""

        def attempts() -> float:
            return self.metric("reloads_total", cause="signal") + self.metric("faults_total", kind="reload")

        wanted = attempts() + len(self.samples("connections"))
        self.process.send_signal(signal.SIGHUP)
        until(lambda: attempts() >= wanted)

    def signal_solvers(self, number: int) -> None:
        for pid in children(self.pid, "solverfarm.pool.worker"):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)

    def status(self, field: str) -> int:
        """One of the sizes in the process's status file, in bytes."""
        return int(Path(f"/proc/{self.pid}/status").read_text().partition(f"{field}:")[2].split()[0]) * 1024

    @property
    def open_files(self) -> int:
        return len(os.listdir(f"/proc/{self.pid}/fd"))


@contextlib.contextmanager
def operated(policy: Path, server: Server, database: str, **settings: object) -> Iterator[Operated]:
    """Each setting is named as its variable is, without the prefix."""
    admin = free_port()
    defaults = {"admin_listen": admin, "solver_workers": 1, "solver_provers": "z3", "store_secret": SECRET}
    defaults["solver_timeout"] = 60  # a busy machine must not cause refusals
    environment = {f"BLOCKAID_{name.upper()}": str(value) for name, value in (defaults | settings).items()}
    with running_proxy(policy, server, database, env=environment) as proxy:
        yield Operated(**vars(proxy), admin=admin)


@contextlib.contextmanager
def redis_server(folder: Path, port: int) -> Iterator[str]:
    """Yields its URL. It keeps nothing from one run to the next."""
    command = ["redis-server", "--bind", LOOPBACK, "--port", str(port), "--save", ""]
    with running(command, folder / "redis.log", lambda: accepts(port)):
        yield f"redis://{LOOPBACK}:{port}/0"
