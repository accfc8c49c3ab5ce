"""One database behind the real proxy, and two mirrors of it on which the server says what the policy means."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from harness.proxies import Proxy
from harness.servers import Server
from tests.oracle.access.shapes import Run
from tests.oracle.access.tables import load
from tests.oracle.access.worlds import Context, World
from tests.oracle.link import Link, Result
from tests.oracle.rig import Build
from tests.oracle.wild.stage import SETTINGS
from tests.oracle.wild.worlds import Data

WRITES = ("INSERT", "REPLACE", "UPDATE", "DELETE")
# As the views are meant.
PLAIN_SESSION = "SET NAMES utf8mb4, sql_mode = DEFAULT, collation_connection = DEFAULT"
_STORE = '[store]\nurl = "{}"\nsecret = "the secret of a scratch store of templates"\n'


@dataclass
class Database:
    name: str
    link: Link
    world: World
    data: Data | None = None

    def load(self, data: Data) -> None:
        if data is not self.data:
            self.data = None  # should it fail
            load(self.link, self.world.tables, data)
            self.data = data


@dataclass
class Stage:
    world: World
    client: Link
    guarded: Database
    mirrors: tuple[Database, Database]
    proxy: Proxy
    policy: Path
    stop: Callable[[], None]
    start: Callable[[], tuple[Proxy, Link]]
    context: Context = field(default_factory=dict)

    def play(self, runs: Sequence[Run]) -> list[list[Result]]:
        """Each run is a request of its own."""
        begin = ", ".join(["SET @TRACE = NULL", *(f"@{name} = {literal}" for name, literal in self.context.items())])
        commands = [command for run in runs for command in [(begin, None), *((s.sql, s.values) for s in run)]]
        results = iter(self.client.exchange(commands))
        return [[*islice(results, 1, len(run) + 1)] for run in runs]


@dataclass(frozen=True)
class Case:
    """A request that shows a fault. For a leak there are two twins, and for a write one database."""

    context: Context
    databases: tuple[Data, ...]
    run: Run
    outcome: str = ""

    def report(self, world: World) -> str:
        lines = [f"{table.ddl};" for table in world.tables.values()]
        for name, statements in world.files().items():
            lines += [f"-- {name}", *(f"{statement};" for statement in statements)]
        for number, data in enumerate(self.databases, 1):
            lines += [
                f"-- database {number}",
                *(f"{world.tables[t].insert(rows)};" for t, rows in data.items() if rows),
            ]
        lines.append(f"-- request, with {self.context} and probes {'on' if world.has_probes else 'off'}")
        return "\n".join([*lines, *map(str, self.run), self.outcome])


@contextlib.contextmanager
def staged(server: Server, world: World, build: Build, has_store: bool = False) -> Iterator[Stage]:
    with contextlib.ExitStack() as stack:

        def link(port: int, name: str, owner: contextlib.ExitStack = stack) -> Link:
            return owner.enter_context(contextlib.closing(Link(server.host, port, name)))

        def database() -> Database:
            name = stack.enter_context(server.scratch_database())
            direct = link(server.port, name)
            direct.must(PLAIN_SESSION, *(table.ddl for table in world.tables.values()))
            return Database(name, direct, world)

        policy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="blockaid-policy-")))
        world.write_policy(policy)
        guarded, mirrors, flags = database(), (database(), database()), ["--probes"] * world.has_probes
        store = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="blockaid-store-")), "templates.sqlite")
        toml, running = SETTINGS + _STORE.format(store) * has_store, stack.enter_context(contextlib.ExitStack())

        def start() -> tuple[Proxy, Link]:
            proxy = running.enter_context(build.serving(policy, server, guarded.name, *flags, toml=toml))
            return proxy, link(proxy.port, guarded.name, running)

        proxy, client = start()
        yield Stage(world, client, guarded, mirrors, proxy, policy, running.close, start)
