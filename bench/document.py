"""The report as a Markdown page. Only what lies between its markers is generated, so the prose around them stays."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

from bench.report import Report, plain, table
from bench.run import Data

_BLOCK = re.compile(r"<!-- bench:(\S+) -->\n.*?<!-- /bench -->", re.DOTALL)


def targets(reports: Mapping[str, Report]) -> str:
    rows = [target.row for report in reports.values() for target in report.targets]
    return table(["Target", "Limit", "Measured (95% interval)", "Verdict"], rows)


def _setup(results: Data) -> str:
    """One paragraph for each set of sections that were measured in the same circumstances."""
    groups: dict[str, list[str]] = {}
    for name, section in results.items():
        taken = section["taken"]
        software = ", ".join(f"{program} {version}" for program, version in taken["software"].items())
        where = f"at scale {taken['scale']:g} on {taken['date']}, commit {taken['commit'] or 'unknown'}"
        groups.setdefault(f"{where}. Hardware: {taken['hardware']}. Software: {software}.", []).append(name)
    return "\n\n".join(plain(f"Measured ({', '.join(names)}) {text}") for text, names in groups.items())


def write(page: Path, results: Data, reports: Mapping[str, Report]) -> None:
    """A block that the page lacks is added at its end."""
    blocks = {"targets": targets(reports), "setup": _setup(results)}
    blocks |= {name: "\n\n".join(report.paragraphs) for name, report in reports.items()}
    text = page.read_text(encoding="utf-8") if page.exists() else "# Benchmark results\n"
    for name in blocks:
        if f"<!-- bench:{name} -->" not in text:
            text += f"\n## {name.capitalize()}\n\n<!-- bench:{name} -->\n<!-- /bench -->\n"

    def filled(block: re.Match[str]) -> str:
        return f"<!-- bench:{block[1]} -->\n{blocks.get(block[1], 'Not measured.')}\n<!-- /bench -->"

    page.write_text(_BLOCK.sub(filled, text), encoding="utf-8")
