"""The pieces of a report: targets, tables and numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bench.stats import Estimate

TIMES = "\N{MULTIPLICATION SIGN}"


def number(value: float) -> str:
    """To three significant digits, or whole."""
    if value == 0 or abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.{min(3, 2 - math.floor(math.log10(abs(value))))}f}"


def milliseconds(seconds: float) -> str:
    return number(seconds * 1000)


def microseconds(seconds: float) -> str:
    return number(seconds * 1e6)


def spelt(estimate: Estimate, unit: str = TIMES) -> str:
    form: Callable[[float], str] = "{:.1f}".format if unit in ("%", " points") else number if unit else "{:g}".format
    interval = f" ({form(estimate.interval[0])} to {form(estimate.interval[1])})" if estimate.interval else ""
    return f"{form(estimate.value)}{unit}{interval}"


def plain(text: str) -> str:
    """A name that a user chose, as Markdown that shows it literally."""
    return re.sub(r"([\\`*_\[\]<>|&~$#!])", r"\\\1", " ".join(text.split()))


def table(header: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> str:
    """The first `labels` columns are aligned left, and the rest right."""
    rule = ["---" if index < labels else "---:" for index in range(len(header))]
    return "\n".join("| " + " | ".join(plain(str(cell)) for cell in row) + " |" for row in (header, rule, *rows))


@dataclass(frozen=True)
class Target:
    name: str
    measured: Estimate
    limit: float
    unit: str = TIMES
    at_least: bool = False

    def _allows(self, value: float) -> bool:
        return value >= self.limit if self.at_least else value <= self.limit

    @property
    def verdict(self) -> str:
        is_unsure = len({self._allows(end) for end in self.measured.interval or ()}) > 1
        return ("met" if self._allows(self.measured.value) else "MISSED") + (", within noise" if is_unsure else "")

    @property
    def row(self) -> tuple[str, ...]:
        limit = f"{'≥' if self.at_least else '≤'} {self.limit:g}{self.unit}"
        return self.name, limit, spelt(self.measured, self.unit), self.verdict


@dataclass
class Report:
    paragraphs: list[str] = field(default_factory=list)  # in Markdown
    targets: list[Target] = field(default_factory=list)

    def show(self, figure: Path, caption: str) -> None:
        """Figures lie in a folder beside the document."""
        self.paragraphs.append(f"![{plain(caption)}]({figure.parent.name}/{figure.name})")
