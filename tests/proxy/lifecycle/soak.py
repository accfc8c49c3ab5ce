"""Many connections at work while solvers are killed, the policy is reloaded, and the database and Redis restart.

Every reply is compared with what its own statement must give. Run in full with `make soak`.
"""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import itertools
import os
import random
import signal
import statistics
import struct
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import pymysql
import uvloop

from blockaid.proxy.wire.packets import frame
from blockaid.proxy.wire.rows import text_fields
from harness.processes import free_port, running
from harness.servers import Server, scratch_server
from tests.proxy.lifecycle.rig import Operated, operated, redis_server, refusal, until

DATABASE = "soak"
SCHEMA = (
    "CREATE TABLE notes (id INT PRIMARY KEY, owner INT NOT NULL, body VARCHAR(40) NOT NULL)",
    "CREATE TABLE shares (note INT NOT NULL, reader INT NOT NULL, PRIMARY KEY (reader, note))",
    "CREATE TABLE ledger (id INT PRIMARY KEY, owner INT NOT NULL)",
    "CREATE TABLE drafts (id INT PRIMARY KEY, owner INT NOT NULL)",
)
STRICT = """
SELECT * FROM notes WHERE owner = _MY_UID;
SELECT * FROM shares WHERE reader = _MY_UID;
SELECT * FROM notes WHERE id IN (SELECT note FROM shares WHERE reader = _MY_UID);
"""
LAX = STRICT + "SELECT * FROM drafts WHERE owner = _MY_UID;\n"
MAX_GROWTH = 10 * 2**20
_PATIENCE = 120


class Refused(Exception):
    pass


class Client:
    """Just enough of the protocol, and cheap enough that the proxy is what is kept busy."""

    async def open(self, proxy: Operated) -> None:
        self._reader, self.writer = await asyncio.open_connection(proxy.host, proxy.port)
        await self._read()
        hello = struct.pack("<IIB23x", 0x8A208, 2**24, 45) + b"root\0\0%s\0mysql_native_password\0" % DATABASE.encode()
        self.writer.write(frame(hello, 1))
        while (reply := await self._read())[0] != 0:
            if reply[0] == 0xFE:
                self.writer.write(frame(b"", self._sequence + 1))

    async def _read(self) -> bytes:
        header = await self._reader.readexactly(4)
        self._sequence, payload = header[3], await self._reader.readexactly(int.from_bytes(header[:3], "little"))
        if payload[0] == 0xFF:
            is_refusal = int.from_bytes(payload[1:3], "little") == 1142
            raise (Refused if is_refusal else ConnectionError)(payload[9:].decode())
        return payload

    async def query(self, sql: str) -> list[str]:
        """Each row's fields, joined by spaces."""
        self.writer.write(frame(b"\x03" + sql.encode()))
        rows = []
        if width := (await self._read())[0]:
            for _ in range(width + 1):
                await self._read()
            while (row := await self._read())[0] != 0xFE:
                rows.append(b" ".join(text_fields(row, width)).decode())
        return rows


class Soak:
    def __init__(self, folder: Path, server: Server, stack: contextlib.ExitStack, connections: int) -> None:
        self.tally: Counter[str] = Counter()
        self.problems: list[str] = []
        self.memory: list[int] = []
        self._folder, self._server, self._connections = folder, server, connections
        self._acknowledged: set[int] = set()
        self._serial = itertools.count(1)
        self._is_over = False
        self._database, self._redis = (stack.enter_context(contextlib.ExitStack()) for _ in range(2))
        self._redis_port = free_port()
        url = self._redis.enter_context(redis_server(folder, self._redis_port))
        users = range(connections)
        server.execute(None, f"CREATE DATABASE {DATABASE}")
        server.execute(
            DATABASE,
            *SCHEMA,
            "INSERT INTO notes VALUES " + ", ".join(f"({user}, {user}, 'by-{user}')" for user in users),
            "INSERT INTO shares VALUES " + ", ".join(f"({(user + 1) % connections}, {user})" for user in users),
        )
        (folder / "const-decls.txt").write_text("_MY_UID:int;\n")
        (folder / "policies.sql").write_text(STRICT)
        self.proxy = stack.enter_context(operated(folder, server, DATABASE, store_url=url, solver_workers=2))

    # The load

    async def _expect(self, client: Client, sql: str, rows: list[str] | None) -> None:
        """None stands for a refusal."""
        try:
            found = await client.query(sql)
        except Refused as error:
            self.tally["statements"] += 1
            if rows is None:
                self.tally["rightly refused"] += 1
                return
            if "solver worker" not in str(error) and "cannot read the schema" not in str(error):
                self.problems.append(f"refused: {sql}: {error}")
            raise
        self.tally["statements"] += 1
        if found != rows:
            self.problems.append(f"{'LEAK' if rows is None else 'wrong reply'}: {sql}: {found}")

    async def _request(self, client: Client, user: int, chance: random.Random) -> None:
        shared, hidden = (user + 1) % self._connections, (user + 2) % self._connections
        await self._expect(client, f"SET @TRACE = NULL, @_MY_UID = {user}", [])
        for _ in range(4):
            mark = next(self._serial)
            await self._expect(client, f"SELECT body, {mark} FROM notes WHERE owner = {user}", [f"by-{user} {mark}"])
        await self._expect(client, f"SELECT note FROM shares WHERE reader = {user}", [str(shared)])
        await self._expect(client, f"SELECT body, {mark} FROM notes WHERE id = {shared}", [f"by-{shared} {mark}"])
        if chance.random() < 0.1:
            await self._expect(client, f"SELECT body, {mark} FROM notes WHERE id = {hidden}", None)
        if chance.random() < 0.3:
            for sql in ("BEGIN", f"INSERT INTO ledger VALUES ({mark}, {user})", "COMMIT"):
                await self._expect(client, sql, [])
            self._acknowledged.add(mark)

    async def _work(self, seed: int) -> None:
        chance = random.Random(seed)
        while not self._is_over:
            client = Client()
            try:
                async with asyncio.timeout(_PATIENCE) as limit:
                    await client.open(self.proxy)
                    with contextlib.closing(client.writer):
                        self.tally["connections"] += 1
                        while not self._is_over and chance.random() > 0.02:
                            limit.reschedule(asyncio.get_running_loop().time() + _PATIENCE)
                            await self._request(client, chance.randrange(self._connections), chance)
            except Refused:
                self.tally["refused during a fault"] += 1
            except TimeoutError:
                self.problems.append("a request hung")
            except (ConnectionError, asyncio.IncompleteReadError):
                self.tally["connections lost or turned away"] += 1
                await asyncio.sleep(0.3)

    # The faults

    def _kill_solvers(self) -> None:
        self.proxy.signal_solvers(signal.SIGKILL)

    def _reload(self) -> None:
        for policy in (LAX, STRICT):
            (self._folder / "policies.sql").write_text(policy)
            self.proxy.reload()
            with self.proxy.connect() as connection:
                why = refusal(connection, "SET @_MY_UID = 1", "SELECT id FROM drafts WHERE owner = 1")
            if bool(why) != (policy is STRICT):
                self.problems.append(f"the old policy outlived a reload: {why or 'LEAK'}")

    def _restart_redis(self) -> None:
        errors = self.proxy.metric("faults_total", kind="store")
        self._redis.close()
        until(lambda: self.proxy.metric("faults_total", kind="store") > errors)
        self._redis.enter_context(redis_server(self._folder, self._redis_port))

    def _crash_database(self) -> None:
        pid = int(Path(self._server.execute(None, "SELECT @@pid_file")[0][0]).read_text())
        command = Path(f"/proc/{pid}/cmdline").read_text().split("\0")[:-1]
        os.kill(pid, signal.SIGKILL)
        os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
        Path(f"{self._server.socket}.lock").unlink(missing_ok=True)  # MySQL takes a zombie for its holder
        self._database.close()

        def is_up() -> bool:
            with contextlib.suppress(pymysql.Error), self._server.connect():
                return True
            return False

        log = self._folder / "server.log"
        self._database.enter_context(running(command, log, is_up, stop_signal=signal.SIGKILL))
        until(lambda: self.proxy.page("/readyz")[0] == 200)

    async def run(self, statements: int, rounds: int) -> None:
        faults = [self._kill_solvers, self._reload, self._restart_redis, self._crash_database] * rounds
        files_before = await asyncio.to_thread(self._files_at_rest)
        deadline = time.monotonic() + 300 + statements / 500
        async with asyncio.TaskGroup() as group:
            for seed in range(self._connections):
                group.create_task(self._work(seed))
            for fault in [*faults, None]:
                due = self.tally["statements"] + statements / (len(faults) + 1)
                while self.tally["statements"] < due and not self.problems:
                    await asyncio.sleep(0.1)
                    if time.monotonic() > deadline:
                        self.problems.append("the load did not finish in time")
                self.memory.append(self.proxy.status("VmRSS"))
                if fault is not None and not self.problems:
                    await asyncio.to_thread(fault)
                    self.tally[fault.__name__.strip("_").replace("_", " ")] += 1
            self._is_over = True
        self._audit(files_before, await asyncio.to_thread(self._files_at_rest))

    def _files_at_rest(self) -> int:
        until(lambda: (self.proxy.metric("connections"), self.proxy.metric("solver_workers")) == (0, 2))
        return min(time.sleep(0.05) or self.proxy.open_files for _ in range(10))

    def _audit(self, files_before: int, files_after: int) -> None:
        stored = {mark for (mark,) in self._server.execute(DATABASE, "SELECT id FROM ledger")}
        self.tally.update({"acknowledged writes": len(self._acknowledged)})
        self.tally.update({"open files before": files_before, "open files after": files_after})
        third = max(1, len(self.memory) // 3)
        growth = statistics.median(self.memory[-third:]) - statistics.median(self.memory[third : 2 * third])
        for is_wrong, problem in (
            (self._acknowledged - stored, "acknowledged writes were lost"),
            (files_after > files_before + 2, "file descriptors leak"),  # the event loop keeps a spare once it accepts
            (growth > MAX_GROWTH, f"memory grew by {growth} bytes"),
            ("Traceback" in self.proxy.output, f"internal error: {self.proxy.output.partition('Traceback')[2][:3000]}"),
        ):
            self.problems += [problem] if is_wrong else []


def soak(connections: int, statements: int, rounds: int) -> Soak:
    # This setting hands each commit to the kernel, so that it outlives the server's process.
    with (
        tempfile.TemporaryDirectory(prefix="blockaid-soak-") as folder,
        scratch_server(options=["--innodb-flush-log-at-trx-commit=2"]) as server,
        contextlib.ExitStack() as stack,
    ):
        trial = Soak(Path(folder), server, stack, connections)
        uvloop.run(trial.run(statements, rounds))
    return trial


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connections", type=int, default=200)
    parser.add_argument("--statements", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=5, help="how many times each fault strikes")
    started, trial = time.monotonic(), soak(**vars(parser.parse_args()))
    for name, count in trial.tally.items():
        print(f"{count:>9} {name}")
    print("resident MB before each fault:", *(round(size / 1e6) for size in trial.memory))
    print(*trial.problems[:20], f"{len(trial.problems)} problems in {time.monotonic() - started:.0f} s", sep="\n")
    return bool(trial.problems)


if __name__ == "__main__":
    sys.exit(main())
