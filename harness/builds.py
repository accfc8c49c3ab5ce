"""Things that are built once, and again only when their inputs change.

`python -m harness.builds` compiles the working tree, and prints the folder to put on PYTHONPATH.
"""

from __future__ import annotations

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path

from harness.processes import StartError
from harness.servers import ROOT

COMPILED = ROOT / "build/compiled"


def once(stamp_path: Path, inputs: Sequence[Path], products: Sequence[Path], build: Callable[[], None]) -> None:
    stamp_path.parent.mkdir(parents=True, exist_ok=True)
    state = sys.version, [(str(path), path.read_bytes()) for path in inputs]
    digest = hashlib.sha256(repr(state).encode()).hexdigest()
    with stamp_path.open("a+") as stamp:
        fcntl.flock(stamp, fcntl.LOCK_EX)
        stamp.seek(0)
        if stamp.read() != digest or not all(path.exists() for path in products):
            stamp.truncate(0)
            build()
            stamp.write(digest)


def _sources() -> list[Path]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    files = [ROOT / name for name in ("pyproject.toml", "setup.py", "constraints.txt")]
    for package in project["tool"]["setuptools"]["package-dir"].values():
        files += sorted(path for path in (ROOT / package).rglob("*") if path.is_file() and path.suffix != ".pyc")
    return files


def compiled() -> Path:
    """The working tree as `pip install .` would install it. On PYTHONPATH, it hides the editable install."""
    sources = _sources()

    def build() -> None:
        print("Compiling the hit path, which takes a minute or two", file=sys.stderr)
        shutil.rmtree(COMPILED, ignore_errors=True)
        # From a copy, since setuptools would add whatever an earlier build left in the checkout.
        with tempfile.TemporaryDirectory(prefix="blockaid-build-") as scratch:
            for path in (*sources, ROOT / "README.md"):
                copy = Path(scratch, path.relative_to(ROOT))
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, copy)
            pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index"]
            done = subprocess.run(
                [*pip, "--target", str(COMPILED), scratch],
                env=os.environ | {"BLOCKAID_COMPILE": "1"},
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )
        if done.returncode:
            raise StartError(f"the compiled build failed:\n{done.stdout[-4000:]}")

    once(COMPILED.with_suffix(".stamp"), sources, [COMPILED / "blockaid"], build)
    return COMPILED


if __name__ == "__main__":
    try:
        print(compiled())
    except StartError as problem:
        sys.exit(str(problem))
