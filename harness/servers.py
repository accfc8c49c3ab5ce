"""Scratch database servers for tests and benchmarks.

    with scratch_server() as server, server.scratch_database() as database:
        load_folder(server, database, folder)

MariaDB is the default. BLOCKAID_TEST_SERVER=mysql selects MySQL, found at BLOCKAID_MYSQLD or else on PATH.
"""

from __future__ import annotations

import contextlib
import getpass
import os
import re
import shutil
import signal
import subprocess
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pymysql

from harness.processes import LOOPBACK, StartError, free_port, running

ROOT = Path(__file__).resolve().parents[1]
# Debian keeps daemons off an ordinary user's PATH, and scripts/tools.sh installs into .tools.
_EXTRA_FOLDERS = ("/usr/sbin", "/usr/local/sbin", f"{ROOT}/.tools/mysql/bin")
_OPTIONS = (
    f"--bind-address={LOOPBACK}",
    "--character-set-server=utf8mb4",
    "--default-time-zone=+00:00",
    "--innodb-flush-log-at-trx-commit=0",
    "--innodb-doublewrite=0",
    "--max-allowed-packet=256M",
    "--max-connections=1200",
    "--skip-log-bin",
)


def connect(host: str, port: int, database: str | None, **options: Any) -> pymysql.Connection:
    """Connect as root, with autocommit and without TLS, unless `options` say otherwise."""
    defaults: dict[str, Any] = {"user": "root", "autocommit": True, "charset": "utf8mb4", "read_timeout": 120}
    if not any(name.startswith("ssl") for name in options):
        defaults["ssl_disabled"] = True
    return pymysql.connect(host=host, port=port, database=database, **{**defaults, **options})


@dataclass(frozen=True)
class Server:
    """A running server whose root account has no password."""

    host: str
    port: int
    socket: str
    flavour: str  # "mariadb" or "mysql"
    daemon: Path

    def url(self, database: str = "", user: str = "root", password: str = "") -> str:
        account = quote(user, safe="") + (f":{quote(password, safe='')}" if password else "")
        return f"mysql://{account}@{self.host}:{self.port}/{quote(database, safe='')}"

    def connect(self, database: str | None = None, **options: Any) -> pymysql.Connection:
        return connect(self.host, self.port, database, **options)

    def execute(self, database: str | None, *statements: str) -> list[tuple[Any, ...]]:
        """Run statements on one new connection, and return the rows of the last."""
        with self.connect(database) as connection, connection.cursor() as cursor:
            for statement in statements:
                cursor.execute(statement)
            return list(cursor.fetchall()) if statements else []

    @contextlib.contextmanager
    def scratch_database(self) -> Iterator[str]:
        name = f"scratch_{uuid.uuid4().hex[:12]}"
        self.execute(None, f"CREATE DATABASE {name}")
        try:
            yield name
        finally:
            self._drop(name)

    def _drop(self, database: str) -> None:
        with self.connect() as connection, connection.cursor() as cursor:
            # A connection left in a transaction would hold DROP DATABASE up for good.
            cursor.execute("SELECT id FROM information_schema.processlist WHERE db = %s", (database,))
            for (thread,) in cursor.fetchall():
                with contextlib.suppress(pymysql.Error):
                    cursor.execute(f"KILL {thread}")
            cursor.execute("SET foreign_key_checks = 0")
            cursor.execute(f"DROP DATABASE IF EXISTS {database}")


def split_script(text: str) -> list[str]:
    """The statements of a script in which each ends with a semicolon at the end of a line."""
    text = re.sub(r"(?m)^\s*(--.*|/\*M!999999.*)$", "", text)
    return [part.strip() for part in re.split(r"(?m);[ \t]*$", text) if part.strip()]


def load_script(server: Server, database: str, text: str) -> None:
    server.execute(database, *split_script(text))


def load_folder(server: Server, database: str, folder: Path) -> None:
    """Load the folder's schema.sql, and its data.sql if it has one."""
    load_script(server, database, (folder / "schema.sql").read_text(encoding="utf-8"))
    if (folder / "data.sql").exists():
        load_script(server, database, (folder / "data.sql").read_text(encoding="utf-8"))


def find_programs(name: str) -> list[Path]:
    found = (shutil.which(name, path=folder) for folder in (*os.get_exec_path(), *_EXTRA_FOLDERS))
    return [Path(path).absolute() for path in dict.fromkeys(found) if path]


def _daemon(flavour: str) -> Path:
    if flavour == "mariadb":
        for daemon in find_programs("mariadbd"):
            return daemon
        raise StartError("mariadbd was not found: run `make test`, or install mariadb-server")
    if flavour != "mysql":
        raise StartError(f"BLOCKAID_TEST_SERVER must be mariadb or mysql, not {flavour!r}")
    if configured := os.environ.get("BLOCKAID_MYSQLD"):
        return Path(configured).absolute()
    for daemon in find_programs("mysqld"):
        # MariaDB installs a mysqld too.
        if b"MariaDB" not in subprocess.run([daemon, "--version"], capture_output=True).stdout:
            return daemon
    raise StartError("MySQL's mysqld was not found: run `make test-mysql`, or set BLOCKAID_MYSQLD")


def _initialise(flavour: str, daemon: Path, common: list[str]) -> None:
    if flavour == "mysql":
        command = [str(daemon), *common, "--initialize-insecure", "--innodb-doublewrite=0"]
    else:
        installer = next(iter(find_programs("mariadb-install-db")), daemon.parent.parent / "scripts/mariadb-install-db")
        command = [str(installer), *common, "--auth-root-authentication-method=normal", "--skip-test-db"]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace")
    if done.returncode:
        raise StartError(f"{command[0]} failed:\n{done.stdout[-4000:]}")


@contextlib.contextmanager
def scratch_server(flavour: str | None = None, options: Sequence[str] = ()) -> Iterator[Server]:
    """Start an empty server on a free loopback port, in UTC and utf8mb4. `options` go on its command line."""
    flavour = flavour or os.environ.get("BLOCKAID_TEST_SERVER") or "mariadb"
    daemon = _daemon(flavour)
    with tempfile.TemporaryDirectory(prefix="blockaid-db-") as folder:
        common = ["--no-defaults", f"--datadir={folder}/data", f"--tmpdir={folder}", f"--user={getpass.getuser()}"]
        # MySQL fixes this one when the data folder is made.
        _initialise(flavour, daemon, common + [o for o in options if o.startswith("--lower-case-table-names")])
        server = Server(LOOPBACK, free_port(), f"{folder}/socket", flavour, daemon)
        command = [str(daemon), *common, *_OPTIONS, f"--port={server.port}", f"--socket={server.socket}"]
        command += ["--mysqlx=OFF"] if flavour == "mysql" else []

        def ready() -> bool:
            with contextlib.suppress(pymysql.Error), server.connect():
                return True
            return False

        # The data is thrown away, so a clean shutdown would only cost time.
        with running([*command, *options], Path(folder, "server.log"), ready, stop_signal=signal.SIGKILL):
            yield server
