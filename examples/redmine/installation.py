"""A private, writable copy of Debian's Redmine, with the example's files laid over it."""

from __future__ import annotations

import json
import os
import secrets
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from harness.processes import LOOPBACK, StartError
from harness.servers import ROOT

HERE = Path(__file__).resolve().parent
PACKAGE = Path("/usr/share/redmine")
DATABASE = "redmine"
THREADS = 5


@dataclass(frozen=True)
class Site:
    root: Path

    def environment(self, **extra: str) -> dict[str, str]:
        # Debian's gems belong to Debian's Ruby, whatever else the user has set up.
        inherited = {name: value for name, value in os.environ.items() if name in ("HOME", "TMPDIR")}
        fixed = {"PATH": "/usr/bin:/bin", "LANG": "C.UTF-8", "TZ": "UTC", "RAILS_ENV": "production"}
        return inherited | fixed | {"REDMINE_LANG": "en", "RAILS_LOG_TO_STDOUT": "1"} | extra

    def run(self, *command: str, **variables: str) -> str:
        done = subprocess.run(
            ["bundle", *command], cwd=self.root, env=self.environment(**variables), capture_output=True, text=True
        )
        if done.returncode:
            raise StartError(f"bundle {' '.join(command)} failed:\n{done.stdout[-2000:]}{done.stderr[:4000]}")
        return done.stdout


def install() -> None:
    if subprocess.run([ROOT / "scripts/tools.sh", "mariadb", "redmine"]).returncode:
        raise StartError("Redmine could not be installed")


def make_site(root: Path, database_port: int, *, modified: bool) -> Site:
    def system_files(folder: str, _: list[str]) -> list[str]:
        return ["instances", "Gemfile.lock", "database.yml"] if Path(folder) in (PACKAGE, PACKAGE / "config") else []

    shutil.copytree(PACKAGE, root, ignore=system_files)
    instance = root / "instances/default"
    for name in ("config", "log", "tmp", "files"):
        (instance / name).mkdir(parents=True)
    address = {"host": LOOPBACK, "port": database_port, "database": DATABASE, "username": "root"}
    database = address | {"adapter": "mysql2", "encoding": "utf8mb4", "pool": 2 * THREADS}
    for folder in (root, instance):
        (folder / "config/database.yml").write_text(json.dumps({"production": database}))  # JSON is YAML
    (instance / "config/secret_key.txt").write_text(secrets.token_hex(64))
    (instance / "files/example.txt").write_text("Made-up text.\n")  # what the seed's attachments hold

    gems, initializers = ['gem "mysql2"', 'gem "puma"'], ["mail.rb", "planted_bugs.rb"]
    if modified:
        shutil.copytree(ROOT / "clients/rails", root / "vendor/blockaid-rails")
        gems.append('gem "blockaid-rails", path: "vendor/blockaid-rails"')
        initializers += ["blockaid.rb", "fetch_less.rb"]
    (root / "Gemfile.local").write_text("\n".join(gems) + "\n")
    for name in initializers:
        shutil.copy(HERE / "initializers" / name, root / "config/initializers")
    site = Site(root)
    site.run("install", "--local", "--quiet")
    return site
