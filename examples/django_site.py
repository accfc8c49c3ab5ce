"""What the Django examples share: an environment of their own, a seeded database and a running server.

A site's settings learn the rest from environment variables whose names begin with SITE_.
"""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from harness import processes, recording
from harness.builds import once
from harness.servers import ROOT, Server

PASSWORD = "made-up-password"  # every seeded user's


@dataclass(frozen=True)
class DjangoSite:
    name: str  # of its folder in examples/, of its folder in .tools/, and of its database
    package: str  # in that folder, with the modules `settings`, `seed` and `wsgi`
    bugs: Sequence[str] = ()
    seed_inputs: Sequence[str] = ("seed.py",)  # the package's files on which the seeded data depends

    @property
    def source(self) -> Path:
        return ROOT / "examples" / self.name

    @property
    def home(self) -> Path:
        return ROOT / ".tools" / self.name

    @property
    def python(self) -> Path:
        return self.home / "venv/bin/python"

    @property
    def files(self) -> Path:
        """What seeding leaves outside the database, such as pictures."""
        return self.home / "files"

    def environment(self, port: int, database: str) -> dict[str, str]:
        return os.environ | {
            "PYTHONPATH": os.pathsep.join((str(self.source), str(ROOT / "clients/django"))),
            "PYTHONHASHSEED": "0",  # so that what a site makes from a set has the same order in two processes
            "DJANGO_SETTINGS_MODULE": f"{self.package}.settings",
            "SITE_FILES": str(self.files),
            "SITE_SECRET_KEY": "for made-up data on loopback",
            "SITE_DATABASE_PORT": str(port),
            "SITE_DATABASE": database,
        }

    def _run(self, command: Sequence[str | Path], env: Mapping[str, str] | None = None) -> None:
        done = subprocess.run(
            command, env=env, cwd=self.home, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        if done.returncode:
            raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stdout[-4000:]}")

    def install_packages(self) -> None:
        requirements = self.source / "requirements.txt"

        def build() -> None:
            self._run([ROOT / "scripts/tools.sh", "mariadb_headers"])
            self._run([sys.executable, "-m", "venv", self.home / "venv"])
            # Only the modules that are imported need compiling.
            self._run([self.python, "-m", "pip", "install", "--quiet", "--no-compile", "--requirement", requirements])

        once(self.home / "packages.stamp", [requirements], [self.python], build)

    def _seeded(self, server: Server, folder: Path) -> list[str]:
        """The statements that recreate the seeded database. Replaying them is far quicker than seeding."""
        dump = folder / f"{server.flavour}.json"

        def build() -> None:
            shutil.rmtree(self.files, ignore_errors=True)
            with server.scratch_database() as database:
                environment = self.environment(server.port, database) | {"SITE_PASSWORD": PASSWORD}
                self._run([self.python, "-m", f"{self.package}.seed"], environment)
                dump.write_text(json.dumps(recording.dump(server, database)))

        inputs = [self.source / "requirements.txt", *(self.source / self.package / name for name in self.seed_inputs)]
        once(dump.with_suffix(".stamp"), inputs, [dump, self.files], build)
        statements: list[str] = json.loads(dump.read_text())
        return statements

    def setup(self, server: Server, folder: Path | None = None, database: str | None = None) -> str:
        """Fill the site's database afresh, from a dump that is made on first use and kept in `folder`."""
        self.install_packages()
        statements, database = self._seeded(server, folder or self.home), database or self.name
        server.execute(None, f"DROP DATABASE IF EXISTS {database}", f"CREATE DATABASE {database}")
        server.execute(database, *statements)
        return database

    @contextlib.contextmanager
    def running(
        self,
        database_port: int,
        *,
        modified: bool,
        direct: bool = False,
        bugs: Sequence[str] = (),
        persistent: bool = False,
        database: str | None = None,
        log: Path | None = None,
    ) -> Iterator[str]:
        """Serve the site and yield its base URL. It has a copy of the seeded files, so its uploads end with it.

        `modified` makes the changes that Blockaid needs, and `direct` lets them run with no proxy. `persistent` keeps
        database connections between requests.
        """
        if unknown := set(bugs) - set(self.bugs):
            raise ValueError(f"unknown bugs: {', '.join(sorted(unknown))}")
        port = processes.free_port()
        command = [str(self.python), "-m", "gunicorn", "--bind", f"{processes.LOOPBACK}:{port}", "--threads", "4"]
        command += ["--preload", "--no-control-socket", "--graceful-timeout", "1", "--timeout", "600"]
        with tempfile.TemporaryDirectory(prefix=f"blockaid-{self.name}-") as scratch:
            environment = self.environment(database_port, database or self.name) | {
                "SITE_FILES": str(shutil.copytree(self.files, Path(scratch, "files"))),
                "SITE_MODIFIED": str(int(modified)),
                "SITE_DIRECT": str(int(direct)),
                "SITE_BUGS": " ".join(bugs),
                "SITE_CONN_MAX_AGE": "600" if persistent else "0",
            }
            output = log or Path(scratch, "site.log")
            command.append(f"{self.package}.wsgi")
            with processes.running(command, output, lambda: processes.accepts(port), env=environment):
                yield f"http://{processes.LOOPBACK}:{port}"
