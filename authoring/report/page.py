"""A summary as one HTML page that loads nothing. The template, page.html, escapes every value that it is given."""

from __future__ import annotations

import base64
import hashlib
import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import jinja2

from blockaid.authoring.report.summary import MAX_GROUPS, PERIODS, Summary, by_count
from blockaid.config.files import os_cause
from blockaid.query.errors import SetupError

_FOLDER = Path(__file__).parent
_MAX_BARS = 240


@dataclass(frozen=True)
class _Bar:
    start: datetime
    position: float  # in periods since the first bar
    decisions: int
    violations: int


def _bars(summary: Summary) -> list[_Bar]:
    """The timeline, earliest first. Its periods are widened until they fit the page, empty ones included."""
    while True:
        starts = {prefix: _start_of(prefix) for prefix in summary.timeline}
        first, width = min(starts.values(), default=datetime.min), timedelta(seconds=summary.period.seconds)
        bars = [_Bar(at, (at - first) / width, *summary.timeline[prefix]) for prefix, at in sorted(starts.items())]
        if not bars or bars[-1].position + 1 <= _MAX_BARS or summary.period == PERIODS[-1]:
            return bars
        summary.coarsen()


def _start_of(time_prefix: str) -> datetime:
    return datetime.fromisoformat(time_prefix + "0001-01-01T00:00:00"[len(time_prefix) :])


def _hash_source(text: str) -> str:
    """What lets this inline style or script, and no other, through the page's Content-Security-Policy."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def page(summary: Summary, log: str, views: Sequence[str] = ()) -> str:
    """`views` are the policy's, so that unused ones can be listed."""
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_FOLDER),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters.update(
        number="{:,}".format,
        percent="{:.1%}".format,
        milliseconds="{:,.3f}".format,
        time=lambda iso: iso[:19].replace("T", " "),
        by_count=by_count,
        hash_source=_hash_source,
        shell_words=shlex.join,
    )
    return templates.get_template("page.html").render(
        summary=summary,
        log=log,
        bars=_bars(summary),
        views=[*summary.views.most_common(), *((name, 0) for name in views if name not in summary.views)],
        max_groups=MAX_GROUPS,
        style=(_FOLDER / "page.css").read_text(encoding="utf-8"),
        script=(_FOLDER / "page.js").read_text(encoding="utf-8"),
    )


def write_page(path: Path, text: str) -> None:
    """A new file is private to its owner, as the log is: it may quote statements."""
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
            file.write(text.encode(errors="replace"))
    except OSError as problem:
        raise SetupError(f"{path}: cannot be written: {os_cause(problem)}") from None
