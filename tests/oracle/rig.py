"""One world set up on a server: a database behind the real proxy, and twins that are reached directly."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from harness.proxies import BLOCKAID, running_proxy
from harness.servers import Server
from tests.oracle.link import Link
from tests.oracle.world import World

BASELINE = ("--no-chase", "--no-cache")


@dataclass(frozen=True)
class Build:
    """The Blockaid under test."""

    program: str = BLOCKAID
    env: Mapping[str, str] | None = None  # added to its environment

    def serving(self, policy: Path, server: Server, database: str, *flags: str, toml: str | None = None):
        return running_proxy(policy, server, database, *flags, toml=toml, env=self.env, program=self.program)


@dataclass
class Rig:
    world: World
    build: Build
    proxy: Link
    baseline: Link | None  # a second proxy, with a copy of the first database
    first: Link  # the proxy's database, unguarded
    twins: list[Link]
    copy: Link | None  # the baseline's database, unguarded


@contextlib.contextmanager
def set_up(server: Server, world: World, twins: int, build: Build, baseline: bool = False) -> Iterator[Rig]:
    with contextlib.ExitStack() as stack:
        policy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="blockaid-policy-")))
        world.write_policy(policy)

        def link(port: int, name: str) -> Link:
            return stack.enter_context(contextlib.closing(Link(server.host, port, name)))

        def database() -> tuple[str, Link]:
            name = stack.enter_context(server.scratch_database())
            direct = link(server.port, name)
            direct.must(*world.ddl())
            return name, direct

        def guarded(*options: str) -> tuple[Link, Link]:
            name, direct = database()
            return link(stack.enter_context(build.serving(policy, server, name, *options)).port, name), direct

        proxy, first = guarded()
        # The views of the first database are evaluated in the midst of the proxy's transactions.
        first.must("SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED")
        second, copy = guarded(*BASELINE) if baseline else (None, None)
        yield Rig(world, build, proxy, second, first, [database()[1] for _ in range(twins)], copy)
