"""Keeps the policy in force in step with the server's schema and, when asked, with the policy folder."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import re
import tempfile
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from blockaid.config.files import os_cause
from blockaid.config.policy.folder import FILES, load_policy
from blockaid.config.policy.views import rule_naming_database
from blockaid.config.schema.live import SchemaReader
from blockaid.proxy.lifecycle.server import Proxy
from blockaid.query.errors import SetupError
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.schema import Schema

_logger = logging.getLogger(__name__)
_RETRY_SECONDS = 0.5
_IN_FLIGHT_SECONDS = 1.0  # by then a statement has reached the server, and is ahead of any DDL in its queue for locks


@dataclass(frozen=True)
class PolicyFiles:
    """A policy folder as it once was. A migration must not bring in edits that nobody has asked to load."""

    folder: Path
    contents: dict[str, bytes]

    @classmethod
    def read(cls, folder: Path) -> PolicyFiles:
        try:
            return cls(folder, {name: (folder / name).read_bytes() for name in FILES if (folder / name).exists()})
        except OSError as error:
            raise SetupError(f"{error.filename}: cannot be read: {os_cause(error)}") from None

    def load(self, schema: Schema, probes: bool) -> Policy:
        """Raises `SetupError`."""
        if self._is_current():
            policy = load_policy(self.folder, schema, probes)
            if self._is_current():
                return policy
        with tempfile.TemporaryDirectory(prefix="blockaid-policy-") as copy:
            for name, content in self.contents.items():
                Path(copy, name).write_bytes(content)
            try:
                return load_policy(Path(copy), schema, probes)
            except SetupError as error:
                raise SetupError(str(error).replace(copy, f"{self.folder} (as last loaded)")) from None

    def _is_current(self) -> bool:
        try:
            return self == self.read(self.folder)
        except SetupError:
            return False


class Reloader:
    def __init__(self, proxy: Proxy, files: PolicyFiles, reader: SchemaReader, fingerprint: object) -> None:
        """The `fingerprint` was taken before the proxy's schema was read."""
        self.sees_server = True
        self._proxy, self._files, self._fingerprint = proxy, files, fingerprint
        self._reader, self._settings = reader, proxy.settings.schema
        self._confirmed = time.monotonic()
        self._lock = asyncio.Lock()
        self._differences: dict[str, tuple[object, str]] = {}  # for each sibling, with its fingerprint then
        proxy.admission.siblings.compare = self._compare

    async def reload(self) -> None:
        """Read the folder and the schema again. If anything is wrong with either, nothing changes."""
        async with self._lock:
            self._differences.clear()  # new privileges may show more, under the same fingerprint
            try:
                fingerprint = await asyncio.to_thread(self._reader.fingerprint)
                schema = await asyncio.to_thread(self._reader.schema)
                await self._install(PolicyFiles.read(self._files.folder), schema, fingerprint)
            except Exception as error:
                self._proxy.counters["reload_failures"] += 1
                _log_failure("the reload failed, and the old policy stays in force", error)
                await self._follow_schema(is_suspect=False)  # the schema may be what has changed
            else:
                self._proxy.counters["reloads"] += 1
                _logger.info("reloaded: policy %s is in force", self._proxy.checker.policy.digest)

    async def watch(self) -> None:
        while True:
            is_well = self.sees_server and not self._proxy.admission.problem
            pause = self._settings.interval if is_well else min(self._settings.interval, _RETRY_SECONDS)
            is_stale = self._proxy.admission.schema_is_stale
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(is_stale.wait(), pause)
            is_stale.clear()
            await self.follow_schema()

    def check_age(self, now: float) -> None:
        if now - self._confirmed > self._settings.interval + self._settings.max_age:
            self._close_tables()

    @contextlib.asynccontextmanager
    async def changing(self, ddl: bytes) -> AsyncIterator[None]:
        """Within the block, no checked statement that names a table which `ddl` names is on its way to the server."""
        words, tables = set(re.findall(rb"\w+", ddl.lower())), self._proxy.checker.policy.schema.tables.values()
        named = [t.name for t in tables if words.issuperset(re.findall(rb"\w+", t.name.encode().lower()))]
        with self._proxy.admission.holding(named and named + [table.name for table in tables if table.is_view]):
            busy = [relay for relay in self._proxy.connections if named and relay.guard is not None]
            deadline = time.monotonic() + _IN_FLIGHT_SECONDS
            while busy and time.monotonic() < deadline:
                await asyncio.sleep(0.002)  # first, since a verdict that was just reached has yet to be carried out
                busy = [relay for relay in busy if relay.awaits_server]
            try:
                yield
            finally:
                self._proxy.admission.siblings.forget()
                await self.follow_schema(is_suspect=True)

    async def follow_schema(self, is_suspect: bool = False) -> None:
        """Take in a changed schema. If it `is_suspect` and cannot be read, tables close at once."""
        async with self._lock:
            await self._follow_schema(is_suspect)

    async def _follow_schema(self, is_suspect: bool) -> None:
        try:
            fingerprint = await asyncio.to_thread(self._reader.fingerprint)
            is_suspect |= fingerprint != self._fingerprint
            schema = await asyncio.to_thread(self._reader.schema) if is_suspect else None
        except Exception as error:
            self._lost_sight(error, is_suspect)
            return
        self.sees_server, self._confirmed = True, time.monotonic()
        if schema is not None:
            await self._adapt(schema, fingerprint)

    async def _compare(self, sibling: str) -> None:
        """Raises `SetupError` unless it has the schema of the policy in force."""
        async with self._lock:
            if difference := await self._difference(sibling):
                raise SetupError(difference)

    async def _difference(self, sibling: str) -> str:
        fingerprint = await asyncio.to_thread(self._reader.fingerprint, sibling)
        if sibling not in self._differences or self._differences[sibling][0] != fingerprint:
            policy = self._proxy.checker.policy
            ours = policy.schema
            theirs = (await asyncio.to_thread(self._reader.schema, sibling)).renamed(ours.database)
            names = [name for name in ours.tables | theirs.tables if ours.tables.get(name) != theirs.tables.get(name)]
            difference = f"its schema differs from that of {ours.database}, in {min(names)}" if names else ""
            is_other = ours.fold(sibling) != ours.fold(ours.database)
            # A probe is the policy's own SQL, so it would be answered from that database's rows.
            if is_other and (rule := await asyncio.to_thread(rule_naming_database, policy)):
                difference = f"{rule} names the database {ours.database}; leave the name out"
            self._differences[sibling] = fingerprint, difference
        return self._differences[sibling][1]

    def _lost_sight(self, error: Exception, is_suspect: bool) -> None:
        self._proxy.counters["schema_read_failures"] += 1
        if self.sees_server:
            _log_failure("cannot look for changes of schema", error)
        self.sees_server = False
        if is_suspect:
            self._close_tables()

    def _close_tables(self) -> None:
        self._fingerprint = None
        self._proxy.admission.suspend("the proxy cannot read the schema")

    async def _adapt(self, schema: Schema, fingerprint: object) -> None:
        if schema == self._proxy.checker.policy.schema:
            self._fingerprint = fingerprint
            self._proxy.admission.suspend("")
            return
        self._proxy.counters["schema_changes"] += 1
        try:
            await self._install(self._files, schema, fingerprint)
        except Exception as error:
            # A misfit stays one until the schema or the policy changes. Anything else may pass, so is tried again.
            self._fingerprint = fingerprint if isinstance(error, _Misfit) else None
            self._proxy.admission.suspend("the policy does not fit the changed schema")
            _log_failure("the schema has changed, and tables are closed until a policy fits it", error)
        else:
            _logger.info("the schema has changed: policy %s is in force", self._proxy.checker.policy.digest)

    async def _install(self, files: PolicyFiles, schema: Schema, fingerprint: object) -> None:
        old = self._proxy.checker.policy.schema
        if files != self._files or schema != old:
            with self._proxy.admission.holding([name for name in old.tables if old.tables[name] != schema.table(name)]):
                try:
                    policy = await asyncio.to_thread(files.load, schema, self._proxy.settings.probes)
                except SetupError as error:
                    raise _Misfit(*error.args) from None
                await self._proxy.adopt(policy)
                self._differences.clear()
        self._files, self._fingerprint, self._confirmed = files, fingerprint, time.monotonic()
        self._proxy.admission.suspend("")


class _Misfit(SetupError):
    """The policy does not load against the schema."""


def _log_failure(what: str, error: Exception) -> None:
    _logger.error("%s: %s", what, error, exc_info=None if isinstance(error, SetupError) else error)
