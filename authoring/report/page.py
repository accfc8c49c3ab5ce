"""A summary as one HTML page that loads nothing. The template, page.html, escapes every value that it is given."""

from __future__ import annotations

import base64
import hashlib
import os
import shlex
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import jinja2

from blockaid.authoring.phrases import counted, listed
from blockaid.authoring.report.bounds import MAX_GROUPS
from blockaid.authoring.report.causes import ADVICE
from blockaid.authoring.report.clauses import folded
from blockaid.authoring.report.summary import PERIODS, Summary, by_count
from blockaid.config.files import os_cause
from blockaid.query.errors import SetupError
from blockaid.query.logic.formula import Attr, tables
from blockaid.query.logic.policy import Policy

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


def _views_by_table(policy: Policy) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {table: [] for table in policy.schema.tables}
    for rule in (rule for rule in policy.theory.views if rule.name in policy.views):
        table_of = tables(rule.body)
        shown = {table_of[term.alias] for one in rule.conclusions for _, term in one.links if isinstance(term, Attr)}
        for table in shown & found.keys():
            found[table].append(rule.name)
    return found


def page(summary: Summary, log: str, policy: Policy | None = None) -> str:
    """With the policy, it also lists the unused views, and the views of each table."""
    views = policy.views if policy else {}
    obstacles = summary.obstacles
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
        folded=folded,
        counted=lambda count, noun: counted(count, noun).replace(str(count), f"{count:,}", 1),
        listed=listed,
        hash_source=_hash_source,
        shell_words=shlex.join,
    )
    return templates.get_template("page.html").render(
        summary=summary,
        log=log,
        obstacles=obstacles,
        anchors={obstacle.table: f"table-{number}" for number, obstacle in enumerate(obstacles, 1)},
        advice=ADVICE,
        views_of=_views_by_table(policy) if policy else {},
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
