"""Compiles the hit path with mypyc as a wheel is built. pyproject.toml has nearly everything else.

The same modules work as plain Python, only slower, so a failure to compile is a warning. BLOCKAID_COMPILE=1 makes it an
error, and BLOCKAID_COMPILE=0 skips compiling. An editable install is never compiled, since it would not follow edits.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
import tomllib
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.build_ext import build_ext

# Compiled code has no recursion limit, so nothing that walks a statement's tree belongs here. Nor does it let other
# threads run: see query/threads.py.
COMPILED = (
    "cache/core/index",
    "cache/core/matcher",
    "proxy/gate/checker",
    "proxy/gate/connection",
    "proxy/gate/coverage",
    "proxy/gate/decision",
    "proxy/gate/held_rows",
    "proxy/gate/inquiry",
    "proxy/gate/probing",
    "proxy/gate/steps",
    "proxy/gate/replies",
    "proxy/gate/request",
    "proxy/gate/session",
    "proxy/shadow/guard",
    "proxy/shadow/queue",
    "proxy/gate/shapes",
    "proxy/wire/conversation",
    "proxy/wire/exchanges",
    "proxy/wire/guard",
    "proxy/wire/packets",
    "proxy/wire/parameters",
    "proxy/wire/relay",
    "proxy/wire/replies",
    "proxy/wire/rows",
    "proxy/wire/statements",
    "query/text/layouts",
    "query/text/lexer",
    "query/plan/columns",
    "query/plan/records",
    "query/trace/trace",
    "query/translate/inputs",
    "query/trace/index",
    "query/trace/rows",
    "query/trace/writes",
    "query/logic/readings",
    "query/logic/values",
    # The busiest parts of a miss. Whatever they propose goes through the certificate checker, which is not compiled.
    "query/advice/placing",
    "query/advice/relevance",
    "solverfarm/generalise/candidates",
    "solverfarm/generalise/reach",
    "solverfarm/search/budget",
    "solverfarm/search/chase",
    "solverfarm/search/instance",
    "solverfarm/search/joins",
    "solverfarm/search/lookalike",
    "solverfarm/search/matching",
)
# The dependencies are left unread, so that the same code comes out whether or not they are installed.
MYPY_FLAGS = ("--explicit-package-bases", "--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent")


class PlatformDistribution(Distribution):
    def has_ext_modules(self) -> bool:
        return True


class CompileHitPath(build_ext):
    def run(self) -> None:
        wanted = os.environ.get("BLOCKAID_COMPILE", "")
        if wanted not in ("", "0", "1"):
            raise SystemExit(f"BLOCKAID_COMPILE must be 0 or 1, not {wanted!r}")
        if self.editable_mode:
            return
        package = Path(self.build_lib, "blockaid").resolve()
        for stale in package.rglob("*.so"):  # an earlier build's would take the place of today's source
            stale.unlink()
        if wanted == "0":
            return
        try:
            compile_in_place(package)
        except (Exception, SystemExit) as problem:
            cause = f"the hit path could not be compiled, which needs a C compiler and Python's headers: {problem}"
            if wanted == "1":
                raise SystemExit(cause) from None
            self.warn(cause)


def compile_in_place(package: Path) -> None:
    """All the modules or none, as the compiled ones call each other directly."""
    from mypyc.build import mypycify

    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copytree(package, "blockaid")
        sources = [f"blockaid/{module}.py" for module in COMPILED]
        extensions = mypycify(
            [*MYPY_FLAGS, "--config-file=", *sources],
            opt_level="2",
            debug_level="0",
            group_name="blockaid.proxy.hit_path",
        )
        command = build_ext(Distribution({"ext_modules": extensions}))
        command.build_lib, command.parallel = "compiled", os.cpu_count()
        command.ensure_finalized()
        command.run()
        shutil.copytree("compiled/blockaid", package, dirs_exist_ok=True)


def packages() -> list[str]:
    """Each top-level folder that pyproject.toml names, and all the packages inside it."""
    folders = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]["package-dir"]
    return [
        ".".join(("blockaid", *marker.parent.parts))
        for folder in folders.values()
        for marker in sorted(Path(folder).rglob("__init__.py"))
    ]


setup(
    packages=packages(),
    distclass=PlatformDistribution,
    cmdclass={"build_ext": CompileHitPath},
    options={"build": {"force": "1"}},  # or a source file that is dated before an earlier build is not copied again
)
