"""The figures, as PNG files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = {
    "original": "#999999",
    "modified": "#000000",
    "direct": "#000000",
    "haproxy": "#56B4E9",
    "cached": "#009E73",
    "blockaid": "#009E73",
    "shadow": "#F0E442",
    "cold": "#E69F00",
    "no cache": "#D55E00",
    "cold, paper's method": "#CC79A7",
    "no cache, paper's method": "#0072B2",
    "z3": "#0072B2",
    "cvc5": "#E69F00",
    "vampire": "#009E73",
    "eprover": "#CC79A7",
}
Columns = Mapping[str, Sequence[float]]  # by legend entry


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def _tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)


def _logarithmic(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _save(figure: Figure, legend_of: Axes, path: Path) -> Path:
    handles, labels = legend_of.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    figure.savefig(path, dpi=100, metadata={"Software": None})
    return path


def latency_bars(path: Path, groups: Sequence[str], milliseconds: Columns) -> Path:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    axes, width = figure.subplots(), 0.84 / len(milliseconds)
    for index, (label, heights) in enumerate(milliseconds.items()):
        places = [group - 0.42 + width * (index + 0.5) for group in range(len(groups))]
        axes.bar(places, heights, width, label=_literal(label), color=_COLOURS[label])
    axes.set_xticks(range(len(groups)), [_literal(group) for group in groups])
    _logarithmic(axes)
    lowest = min(height for heights in milliseconds.values() for height in heights if height > 0)
    axes.set_ylim(bottom=min(1, lowest / 2))
    axes.set_ylabel("Median (ms, log scale)")
    axes.grid(axis="y", color="#dddddd")
    _tidy(axes)
    return _save(figure, axes, path)


def shares(path: Path, groups: Sequence[str], panels: Mapping[str, Columns]) -> Path:
    figure = Figure(figsize=(10, 1.3 + 0.4 * len(groups)), layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, counts) in zip(row, panels.items(), strict=True):
        totals = [max(1.0, sum(column)) for column in zip(*counts.values(), strict=True)]
        starts = [0.0] * len(groups)
        for label, column in counts.items():
            widths = [100 * count / total for count, total in zip(column, totals, strict=True)]
            axes.barh([_literal(group) for group in groups], widths, left=starts, label=label, color=_COLOURS[label])
            starts = [start + width for start, width in zip(starts, widths, strict=True)]
        axes.set_title(title, fontsize=10)
        axes.set(xlim=(0, 100), xlabel="% of wins")
        _tidy(axes)
    row[0].invert_yaxis()
    return _save(figure, row[0], path)


def by_connections(path: Path, connections: Sequence[int], panels: Mapping[str, Columns], logs: Sequence[str]) -> Path:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, lines) in zip(row, panels.items(), strict=True):
        for label, values in lines.items():
            axes.plot(connections, values, marker="o", label=label, color=_COLOURS[label])
        axes.set(xscale="log", xlabel="Connections", ylabel=title)
        axes.set_xticks(connections, [str(count) for count in connections])
        if title in logs:
            _logarithmic(axes)
        else:
            axes.set_ylim(bottom=0)
        axes.grid(color="#dddddd")
        _tidy(axes)
    return _save(figure, row[0], path)
