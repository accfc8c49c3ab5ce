"""The figures that the corpus's own conformance runner prints."""

from __future__ import annotations

import re
import shlex
import subprocess
import sys
from pathlib import Path

from bench.corpus import suites
from bench.report import Report, Target, milliseconds, spelt, table
from bench.run import BenchError, Data, Run, Skipped
from bench.stats import Estimate
from harness.proxies import BLOCKAID, clean_environment

_PASS = re.compile(
    r"(?m)^(?P<suite>\S+) (?P<cache>cold|warm): (?P<allowed>\d+) steps to allow \((?P<allow>[\d.]+) ms each\), "
    r"(?P<blocked>\d+) to block \((?P<block>[\d.]+) ms each\), (?P<misses>\d+) cache misses in compliant requests "
    r"\((?P<other_misses>\d+) in the (?P<other_steps>\d+) steps"
)
_COUNTS = ("allowed", "blocked", "misses", "other_misses", "other_steps")


def measure(run: Run) -> Data:
    folders = [str(suite.folder) for suite in suites(run.corpus)]
    runner = run.corpus.resolve().parent / "conformance"
    if not runner.is_file():
        raise Skipped(f"there is no runner at {runner}")
    command = [sys.executable, str(runner), "--server", run.server.url(), "--command", shlex.join([BLOCKAID, "serve"])]
    done = subprocess.run([*command, *folders], capture_output=True, text=True, env=clean_environment())
    data: Data = {}
    for found in _PASS.finditer(done.stdout):
        means = {name: float(found[name]) / 1000 for name in ("allow", "block")}
        data.setdefault(found["suite"], {})[found["cache"]] = means | {name: int(found[name]) for name in _COUNTS}
    if done.returncode or not data:
        raise BenchError(f"the conformance runner failed:\n{(done.stdout + done.stderr)[-2000:]}")
    return data


def report(data: Data, figures: Path) -> Report:
    rows, colds, refusals = [], [], []
    for name, passes in data.items():
        cold, warm = passes["cold"], passes["warm"]
        colds.append(cold["allow"] / warm["allow"])
        refusals.append(cold["block"] / warm["allow"])
        means = map(milliseconds, (warm["allow"], cold["allow"], cold["block"]))
        ratios = (spelt(Estimate(values[-1])) for values in (colds, refusals))
        rows.append([name, *means, *ratios, warm["misses"], f"{cold['other_misses']} of {cold['other_steps']}"])
    header = ["Mean step", "Warm (ms)", "Cold (ms)", "Refusal (ms)", "Cold / warm", "Refusal / warm"]
    second = max(100 * p["cold"]["other_misses"] / max(1, p["cold"]["other_steps"]) for p in data.values())
    return Report(
        [table([*header, "Warm misses", "Second user's misses"], rows)],
        [
            Target("Mean cold step against warm, worst suite", Estimate(max(colds)), 12),
            Target("Mean refusal against a warm step, worst suite", Estimate(max(refusals)), 100),
            Target("Misses in the warm pass", Estimate(sum(p["warm"]["misses"] for p in data.values())), 0, ""),
            Target("A second user's steps that miss, worst suite", Estimate(second), 5, "%"),
        ],
    )
