"""One database behind the real proxy. Each twin is loaded into it in turn, and meets the same scripts."""

from __future__ import annotations

import contextlib
import re
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from pymysql.constants import FIELD_TYPE

from harness.proxies import Proxy
from harness.servers import Server
from tests.oracle.link import Link, Result
from tests.oracle.rig import Build
from tests.oracle.wild.parts import Step
from tests.oracle.wild.reads import DATABASE
from tests.oracle.wild.worlds import GUARD, MERGED, Data, World, load

# One prover and short waits: a proof that is given up only loses a statement.
SETTINGS = '[solver]\nworkers = 1\nprovers = ["z3"]\ntimeout = 0.5\nchase_budget = 0.2\ntemplate_budget = 0.5\n'
_CLEAR_WARNINGS = "SELECT id FROM open0 WHERE id = 1 FOR UPDATE"  # it uses a table, and no cache answers it
_TYPE_FLAGS = 0b01100001  # ZEROFILL, UNSIGNED and NOT NULL
_TIMES = (FIELD_TYPE.TIMESTAMP, FIELD_TYPE.DATE, FIELD_TYPE.TIME, FIELD_TYPE.DATETIME)
_NO_DECIMALS = 31  # from here on, the field says that the type has none
_ROW_NUMBER = re.compile(rb"at row \d+")


@dataclass
class Stage:
    world: World
    database: str
    proxy: Link
    direct: Link
    process: Proxy
    uid: str = "1"
    last_sent: Sequence[Step] = ()
    _data: Data | None = None

    def load(self, data: Data) -> None:
        """The statistics follow, since they decide plans and show in the catalogue."""
        self._data = data
        load(self.direct, self.world, data)
        self.direct.must(*(f"ANALYZE TABLE {name}" for name in data))

    def play(self, runs: Sequence[list[Step]]) -> list[list[Result]]:
        """Each run is a request of its own. All must be of one script."""
        if MERGED in self.world.tables and any(step.sql.startswith(f"INSERT INTO {GUARD} ") for step in runs[0]):
            return [self._play_and_restore(run) for run in runs]
        return self._play(runs)

    def _play_and_restore(self, run: list[Step]) -> list[Result]:
        """ROLLBACK does not undo a write to MyISAM."""
        (results,) = self._play([run])
        load(self.direct, self.world, {GUARD: self._data[GUARD]})
        return results

    def _play(self, runs: Sequence[list[Step]]) -> list[list[Result]]:
        if len(runs) > 1 and any(step.values is not None for step in runs[0]):
            # A statement remembers earlier executions, so each run prepares its own.
            return [self._play([run])[0] for run in runs]
        begin, commands, starts = [(f"SET @TRACE = NULL, @_MY_UID = {self.uid}", None)], [], []
        begin += [(_CLEAR_WARNINGS, None)] * any(step.sql == "SHOW WARNINGS" for step in runs[0])
        for run in runs:
            # Lone reads share a request, which halves the number of commands.
            commands += begin * (len(run) > 1 or not commands)
            starts.append(len(commands))
            commands += [(step.sql.replace(DATABASE, self.database), step.values) for step in run]
        self.last_sent = runs[0]
        results = self.proxy.exchange(commands)
        return [results[start : start + len(run)] for start, run in zip(starts, runs, strict=True)]


@contextlib.contextmanager
def staged(server: Server, world: World, build: Build) -> Iterator[Stage]:
    with contextlib.ExitStack() as stack:
        policy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="blockaid-policy-")))
        world.write_policy(policy)
        database = stack.enter_context(server.scratch_database())
        direct = stack.enter_context(contextlib.closing(Link(server.host, server.port, database)))
        direct.must("SET sql_mode = ''", *(table.ddl for table in (*world.tables.values(), *world.stored_views)))
        if world.has_query_cache:
            direct.must("SET GLOBAL query_cache_type = ON")
            stack.callback(direct.must, "SET GLOBAL query_cache_type = OFF")
        process = stack.enter_context(build.serving(policy, server, database, toml=SETTINGS))
        client = stack.enter_context(contextlib.closing(Link(server.host, process.port, database)))
        yield Stage(world, database, client, direct, process)


def disputes(proxy: Proxy) -> list[str]:
    """Where a prover refuted the chase. The refusal reads the same as when a prover only ran out of time."""
    return [line for line in proxy.output.splitlines() if " CRITICAL " in line][:3]


def comparable(run: list[Step], results: list[Result]) -> list[int]:
    """The positions of the answers. After a write has failed or been refused, the rest is no longer what was meant."""
    answered = []
    for index, result in enumerate(results):
        if not result.error:
            answered.append(index)
        elif run[index].sql.startswith(("INSERT", "REPLACE", "UPDATE", "DELETE")):
            break
    return answered


def _type_of(column: bytes) -> tuple[bytes, int, int, int]:
    """A column's metadata, less what only tells whether the plan had a temporary table."""
    charset_and_length, kind, flags, decimals = column[:6], column[6], column[7], column[9]
    return charset_and_length * (kind not in _TIMES), kind, flags & _TYPE_FLAGS, decimals * (decimals < _NO_DECIMALS)


def quote_differently(one: Result, other: Result) -> bool:
    """Which warnings are raised at all is no more than their number tells. Texts that differ quote something."""
    first, second = ({_ROW_NUMBER.sub(b"", row) for row in result.rows} for result in (one, other))
    return bool(first - second and second - first)


def difference(run: list[Step], ours: list[Result], theirs: list[Result]) -> tuple[int, str] | None:
    """The first step whose replies differ in a way that the threat model covers, and the way."""
    for index in comparable(run, ours):
        step, one, other = run[index], ours[index], theirs[index]
        # Hidden rows may raise errors, which is not covered, and what follows one may differ.
        if [result.error for result in ours[: index + 1]] != [result.error for result in theirs[: index + 1]]:
            return None
        if step.sql == "SHOW WARNINGS":
            if quote_differently(one, other):
                return index, "warnings"
        elif one.rows != other.rows and (step.is_ordered or sorted(one.rows) != sorted(other.rows)):
            return index, "rows"
        elif [*map(_type_of, one.columns)] != [*map(_type_of, other.columns)]:
            return index, "column metadata"
        elif step.overwrites and step.sql.startswith(("INSERT", "REPLACE")):
            continue  # their count is of changed rows, and they report no other
        elif one.matched != other.matched:
            return index, "matched rows"
        elif one.affected != other.affected and not step.overwrites:
            return index, "changed rows"
    return None
