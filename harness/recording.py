"""Shadow logs of an application that has no policy yet, to draft one from and to judge the draft by.

A recording is a folder:

    database.sql      the tables and their rows at the start
    schema.sql        the tables alone
    first.jsonl       the first user of each role, and a visitor
    second.jsonl      the second user of each role, and another visitor
    bugs/NAME.jsonl   only the request that exploits that planted bug
"""

from __future__ import annotations

import contextlib
import json
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from harness.proxies import running_proxy
from harness.servers import Server

_QUIET = 5  # seconds with no new line, after which the proxy is stopped. It says so if checks were still waiting.


class Recorder:
    def __init__(self, port: int) -> None:
        self.port = port  # for the application to connect to
        self.parts: list[tuple[str, datetime, datetime]] = []

    @contextlib.contextmanager
    def part(self, name: str) -> Iterator[None]:
        """What the application sends during the block is added to NAME.jsonl. What it sends in no part is not kept."""
        start = datetime.now(UTC)
        yield
        self.parts.append((name, start, datetime.now(UTC)))


def dump(server: Server, database: str) -> list[str]:
    """The statements that make the database's tables and rows again."""
    statements = ["SET foreign_key_checks = 0"]
    with server.connect(database) as connection, connection.cursor() as cursor:
        cursor.execute("SHOW TABLES")
        for (table,) in cursor.fetchall():
            cursor.execute(f"SHOW CREATE TABLE `{table}`")
            statements.append(cursor.fetchall()[0][1])
            if cursor.execute(f"SELECT * FROM `{table}`"):
                rows = (cursor.mogrify("%s", (row,)) for row in cursor.fetchall())
                statements.append(f"INSERT INTO `{table}` VALUES {', '.join(rows)}")
    return statements


def _split(log: Path, recorder: Recorder, folder: Path) -> None:
    """By the time at which each request began, so that none is cut in two."""
    parts: dict[str, list[str]] = {name: [] for name, _, _ in recorder.parts}
    began: dict[str, datetime] = {}
    with log.open(encoding="utf-8") as lines:
        for line in lines:
            decision = json.loads(line)
            if "dropped" in decision:
                raise RuntimeError("the proxy's checks fell behind, so the log has gaps")
            moment = began.setdefault(decision["request"], datetime.fromisoformat(decision["time"]))
            for name in {name for name, start, end in recorder.parts if start <= moment <= end}:
                parts[name].append(line)
    for name, kept in parts.items():
        path = folder / f"{name}.jsonl"
        path.parent.mkdir(exist_ok=True)
        path.write_text("".join(kept), encoding="utf-8")


@contextlib.contextmanager
def recording(server: Server, database: str, folder: Path) -> Iterator[Recorder]:
    """Run a proxy in shadow mode with an empty policy, and fill `folder` once the block has ended."""
    folder.mkdir(parents=True, exist_ok=True)
    statements = [f"{statement};\n" for statement in dump(server, database)]
    (folder / "database.sql").write_text("".join(statements), encoding="utf-8", errors="surrogateescape")
    (folder / "schema.sql").write_text("".join(one for one in statements if one.startswith("CREATE")), encoding="utf-8")
    with tempfile.TemporaryDirectory(prefix="blockaid-recording-") as scratch:
        policy, log = Path(scratch, "policy"), Path(scratch, "log.jsonl")
        policy.mkdir()
        for name in ("const-decls.txt", "policies.sql", "writes.sql"):
            (policy / name).touch()
        flags = ("--mode", "shadow", "--probes", "--log", str(log), "--log-values")
        with running_proxy(policy, server, database, *flags, toml=f"[limits]\nshadow_bytes = {1 << 30}") as proxy:
            yield (recorder := Recorder(proxy.port))
            size = -1
            while size != (size := log.stat().st_size):
                time.sleep(_QUIET)
            proxy.process.terminate()
            proxy.process.wait()
            if "unchecked" in proxy.output:
                raise RuntimeError(f"the proxy's checks fell behind, so the log has gaps:\n{proxy.output[-2000:]}")
        _split(log, recorder, folder)
