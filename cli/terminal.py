"""Output shared by the commands: colour, ruled tables and progress on a terminal, plain text or JSON elsewhere.

Nothing is read as markup, and control characters are spelled out: what we print comes from queries and rows.
"""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import click

GOOD, BAD, WARNING, HEADING, FAINT = "bold green", "bold red", "bold yellow", "bold", "dim"

# Plain text, or text with its style.
Part = str | tuple[str, str]

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """`text` with nothing in it that a terminal would obey."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def print_json(document: object) -> None:
    click.echo(json.dumps(document, indent=2, default=str))


def say(*parts: Part, indent: int = 0, err: bool = False) -> None:
    """Print `parts` as one line, or as several if they hold line feeds. Lines are never wrapped."""
    from rich.console import Console
    from rich.text import Text

    margin = " " * indent
    line = Text(margin if parts else "")
    for part in parts:
        text, style = (part, "") if isinstance(part, str) else part
        line.append(printable(text).replace("\n", "\n" + margin), style)
    if (sys.stderr if err else sys.stdout).isatty():
        Console(stderr=err, highlight=False).print(line, soft_wrap=True)
    else:
        click.echo(line.plain, err=err)


def heading(text: str) -> None:
    say()
    say((text, HEADING))


def table(columns: Sequence[str], rows: Iterable[Sequence[object]], indent: int = 0) -> None:
    """A ruled table on a terminal. Elsewhere, one line a row with the cells padded into columns."""
    cells = [[" ".join(printable(str(cell)).split()) for cell in row] for row in (columns, *rows)]
    if not sys.stdout.isatty():
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        for row in cells:
            say("  ".join(map(str.ljust, row, widths)).rstrip(), indent=indent)
        return

    from rich import box
    from rich.console import Console
    from rich.padding import Padding
    from rich.table import Table
    from rich.text import Text

    ruled = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in cells[0]:
        ruled.add_column(Text(name), overflow="fold")
    for row in cells[1:]:
        ruled.add_row(*map(Text, row))
    Console(highlight=False).print(Padding(ruled, (0, 0, 0, indent), expand=False))


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances a bar by so many units. The bar shows only if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(printable(label), total=total)
        yield lambda units: bar.advance(task, units)
