"""The command line."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Protocol

import click
import mariadb
import MySQLdb
import requests
from rich.console import Console
from rich.markdown import Markdown
from rich.progress import Progress

from bench import document, results
from bench.report import Report
from bench.run import BenchError, Data, Run, Skipped
from bench.sections import (
    builds,
    cold,
    conformance,
    crowd,
    examples,
    growth,
    memory,
    misses,
    own,
    probes,
    relay,
    replay,
    scale,
    warmed,
    wins,
    writes,
)
from blockaid.proxy.gate.session import IS_COMPILED
from harness.builds import compiled
from harness.processes import StartError
from harness.servers import ROOT

_FULL_SCALE = 10


class _Section(Protocol):
    def measure(self, run: Run) -> Data: ...
    def report(self, data: Data, figures: Path) -> Report: ...


_SECTIONS: dict[str, _Section] = {
    "redmine": examples.REDMINE,
    "oscar": examples.OSCAR,
    "relay": relay,
    "builds": builds,
    "probes": probes,
    "writes": writes,
    "scale": scale,
    "memory": memory,
    "misses": misses,
    "cold": cold,
    "crowd": crowd,
    "warmed": warmed,
    "growth": growth,
    "conformance": conformance,
    "replay": replay,
    "wins": wins,
}


def _measure(
    sections: Mapping[str, Callable[[Run], Data]], file: Path, scale: float, corpus: Path, against: Path | None
) -> list[str]:
    """Returns the sections that failed. One failure does not cost the others their results."""
    console, failed = Console(stderr=True, markup=False, highlight=False), []
    # Drawing holds the interpreter's lock, which disturbs the measurements, so it is kept rare.
    with contextlib.ExitStack() as stack, Progress(console=console, transient=True, refresh_per_second=1) as progress:
        run = Run(scale, corpus, progress, stack, against)
        taken = results.circumstances(run)
        for name in progress.track(list(sections), description="sections"):
            started = time.monotonic()
            try:
                results.merge(file, name, {"taken": taken, "data": sections[name](run)})
                console.print(f"{name}: measured in {time.monotonic() - started:.0f} s")
            except Skipped as reason:
                console.print(f"{name}: skipped, since {reason}")
            except (BenchError, StartError, MySQLdb.Error, mariadb.Error, requests.RequestException) as problem:
                console.print(f"{name}: FAILED: {problem}")
                failed.append(name)
    return failed


def _restart_compiled() -> None:
    """The proxies take their path from this process, whether they are commands or spawned from it."""
    folder = str(compiled())
    if os.environ.get("PYTHONPATH") == folder:
        raise BenchError(f"the build in {folder} is not the one that is imported")
    os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONPATH": folder})


def _reports(found: Data, figures: Path) -> dict[str, Report]:
    reporters = {name: section.report for name, section in _SECTIONS.items()} | {"site": own.report}
    return {name: report(found[name]["data"], figures) for name, report in reporters.items() if name in found}


@click.command(epilog=f"Sections: {', '.join(_SECTIONS)}.")
@click.argument("sections", nargs=-1, type=click.Choice(list(_SECTIONS)), metavar="[SECTION]...")
@click.option("--quick", is_flag=True, help="Few rounds: the same as --scale 1.")
@click.option(
    "--scale", type=click.FloatRange(0, min_open=True), help=f"Multiplies each time budget.  [default: {_FULL_SCALE}]"
)
@click.option(
    "--corpus",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder of suites to replay.  [default: ../shared/corpus]",
)
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), help="Where the report goes.  [default: .bench]"
)
@click.option(
    "--site",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Measure the application that this TOML file describes.",
)
@click.option(
    "--against",
    type=click.Path(exists=True, dir_okay=False, executable=True, resolve_path=True, path_type=Path),
    help="The `blockaid` command of another build, to compare with.",
)
@click.option("--plain", is_flag=True, help="Measure the proxy without compiling its hit path.")
@click.option("--publish", is_flag=True, help="Write to docs/performance.md: the same as --out docs.")
@click.option("--report-only", is_flag=True, help="Measure nothing, and redraw the report from its results file.")
def main(
    sections: tuple[str, ...],
    quick: bool,
    scale: float | None,
    corpus: Path | None,
    out: Path | None,
    site: Path | None,
    against: Path | None,
    plain: bool,
    publish: bool,
    report_only: bool,
) -> None:
    """Measure the named sections, or all, and merge them into the report. A missed target is not a failure."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped"))  # so that the servers are stopped too
    out = ROOT / "docs" if publish else out or ROOT / ".bench"
    page, file = out / "performance.md", out / "performance/results.json"
    failed: list[str] = []
    try:
        chosen: dict[str, Callable[[Run], Data]] = {
            name: _SECTIONS[name].measure for name in sections or (() if site else _SECTIONS)
        }
        if site:
            chosen["site"] = partial(own.measure, own.read_site(site))
        results.load(file)
        if not report_only:
            if not (plain or IS_COMPILED) and chosen.keys() - {"site"}:
                _restart_compiled()
            failed = _measure(
                chosen, file, scale or (1 if quick else _FULL_SCALE), corpus or ROOT.parent / "shared/corpus", against
            )
        if not (found := results.load(file)):
            raise BenchError(f"{file} holds no results")
    except (BenchError, StartError) as problem:
        raise click.ClickException(str(problem)) from None
    reports = _reports(found, file.parent)
    document.write(page, found, reports)
    fresh = {name: report for name, report in reports.items() if name in chosen and name not in failed}
    console = Console(width=None if sys.stdout.isatty() else 160)
    for report in fresh.values():
        console.print(Markdown("\n\n".join(part for part in report.paragraphs if not part.startswith("!["))))
    console.print(Markdown(document.targets(fresh)))
    click.echo(f"The report is in {page}")
    if failed:
        raise click.ClickException(
            f"these sections failed, and keep their earlier results, if any: {', '.join(failed)}"
        )
