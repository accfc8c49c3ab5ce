"""The results file: raw samples by section, each with the circumstances in which they were taken."""

from __future__ import annotations

import contextlib
import datetime
import json
import os
import platform
import re
import subprocess
from importlib.metadata import version
from pathlib import Path

import psutil

from bench.run import BenchError, Data, Run
from blockaid.proxy.gate.session import IS_COMPILED
from harness.servers import ROOT, find_programs

_PROGRAMS = {"haproxy": "-v", "vampire": "--version", "eprover": "--version", "chromium": "--version"}
_PACKAGES = ("z3-solver", "cvc5", "mysqlclient", "mariadb")


def _output(*command: str | Path) -> str:
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        return subprocess.run(command, capture_output=True, text=True, timeout=20, cwd=ROOT).stdout.strip()
    return ""


def _processor() -> str:
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.machine()


def circumstances(run: Run) -> Data:
    software = {"Python": platform.python_version()}
    software["Blockaid"] = "compiled" if IS_COMPILED else "plain"
    software[f"{run.server.flavour} server"] = run.server.execute(None, "SELECT VERSION()")[0][0].split("-")[0]
    for name, flag in _PROGRAMS.items():
        for program in find_programs(name)[:1]:
            found = re.search(r"\d+(\.\d+)+", _output(program, flag))
            software[name] = found[0] if found else "of unknown version"
    return {
        "date": datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d"),
        "commit": _output("git", "rev-parse", "--short", "HEAD"),
        "scale": run.scale,
        "hardware": f"{os.cpu_count()} cores ({_processor()}), {psutil.virtual_memory().total / 2**30:.0f} GiB",
        "software": software | {name: version(name) for name in _PACKAGES},
    }


def load(path: Path) -> Data:
    try:
        results = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    except ValueError as problem:
        raise BenchError(f"{path} is not a results file: {problem}") from None
    return dict(results)


def merge(path: Path, name: str, section: Data) -> None:
    """Replace one section, and keep the others. Each takes a line, with five digits to a sample."""
    rounded = json.loads(json.dumps(section), parse_float=lambda text: float(f"{float(text):.5g}"))
    lines = (
        f"{json.dumps(key)}:{json.dumps(value, separators=(',', ':'))}"
        for key, value in (load(path) | {name: rounded}).items()
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    partial.replace(path)
