"""Oscar's own Python environment and its seeded data, each built once and kept in .tools/oscar."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from harness import recording
from harness.builds import once
from harness.servers import ROOT, Server

HERE = Path(__file__).resolve().parent
HOME = ROOT / ".tools/oscar"
FILES = HOME / "files"  # pictures and the search index
PYTHON = HOME / "venv/bin/python"
PASSWORD = "made-up-password"


def _run(command: Sequence[str | Path], env: Mapping[str, str] | None = None) -> None:
    done = subprocess.run(command, env=env, cwd=HOME, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stdout[-4000:]}")


def environment(port: int, database: str) -> dict[str, str]:
    return os.environ | {
        "PYTHONPATH": os.pathsep.join((str(HERE), str(ROOT / "clients/django"))),
        "DJANGO_SETTINGS_MODULE": "shop.settings",
        "SHOP_FILES": str(FILES),
        "SHOP_SECRET_KEY": "for made-up data on loopback",
        "SHOP_DATABASE_PORT": str(port),
        "SHOP_DATABASE": database,
    }


def install_packages() -> None:
    def build() -> None:
        _run([ROOT / "scripts/tools.sh", "mariadb_headers"])
        _run([sys.executable, "-m", "venv", HOME / "venv"])
        _run([PYTHON, "-m", "pip", "install", "--quiet", "--requirement", HERE / "requirements.txt"])

    once(HOME / "packages.stamp", [HERE / "requirements.txt"], [PYTHON], build)


def seeded_database(server: Server, folder: Path) -> list[str]:
    """The statements that recreate it. Replaying them is far quicker than seeding."""
    dump = folder / f"{server.flavour}.json"

    def build() -> None:
        shutil.rmtree(FILES, ignore_errors=True)
        with server.scratch_database() as database:
            _run([PYTHON, "-m", "shop.seed"], environment(server.port, database) | {"SHOP_PASSWORD": PASSWORD})
            dump.write_text(json.dumps(recording.dump(server, database)))

    once(dump.with_suffix(".stamp"), [HERE / "requirements.txt", HERE / "shop/seed.py"], [dump, FILES], build)
    statements: list[str] = json.loads(dump.read_text())
    return statements
