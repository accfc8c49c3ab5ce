"""A summary as one HTML page that loads nothing. Text becomes markup only through `_tag`, which escapes it."""

from __future__ import annotations

import base64
import hashlib
import html
import os
import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from pathlib import Path

from blockaid.authoring.report.summary import MAX_GROUPS, PERIODS, Summary, Violation
from blockaid.config.files import os_cause
from blockaid.query.errors import SetupError

_STYLE = """
:root { color-scheme: light dark; --ink: #1c2430; --soft: #5b6675; --line: #dde2e9; --page: #f6f7f9; --card: #fff;
  --bad: #b3261e; --calm: #9db4d0 }
@media (prefers-color-scheme: dark) { :root { --ink: #e4e8ee; --soft: #9aa5b4; --line: #333b47; --page: #14181e;
  --card: #1c222a; --bad: #ff8a80; --calm: #4d6585 } }
body { margin: 0 auto; padding: 24px; max-width: 1080px; background: var(--page); color: var(--ink);
  font: 15px/1.45 system-ui, sans-serif; overflow-wrap: anywhere }
h1 { margin: 0; font-size: 24px } h2 { margin: 32px 0 8px; font-size: 18px }
p { margin: 6px 0 } .soft, th, dt { color: var(--soft); font-weight: 400 } .bad { color: var(--bad) }
code, pre { font: 13px/1.45 ui-monospace, monospace; white-space: pre-wrap; margin: 0; unicode-bidi: isolate }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(150px, 1fr)); gap: 12px; margin: 16px 0 }
.figures div, details, table, svg { background: var(--card); border: 1px solid var(--line); border-radius: 6px }
.figures div { padding: 10px 14px } .figures b { display: block; font-size: 24px }
svg { display: block; width: 100%; height: 90px } .all { fill: var(--calm) } .blocked { fill: var(--bad) }
input { box-sizing: border-box; width: 100%; margin-bottom: 4px; padding: 8px; font: inherit }
details { margin: 6px 0; padding: 8px 12px }
summary { display: grid; grid-template-columns: 5.5em 1fr; gap: 0 14px; cursor: pointer }
summary b { grid-row: span 2; text-align: right } summary b::after { content: " ▸"; color: var(--soft) }
details[open] summary b::after { content: " ▾" }
details:not([open]) summary code { max-height: 4.35em; overflow: hidden }
dl { display: grid; grid-template-columns: 5.5em 1fr; gap: 6px 14px; margin: 10px 0 2px } dd { margin: 0 }
dt { text-align: right } dd p { margin: 0 }
table { width: 100%; border-spacing: 0 } th, td { padding: 5px 12px; text-align: right; white-space: nowrap }
td { border-top: 1px solid var(--line); font-variant-numeric: tabular-nums }
th:first-child, td:first-child { width: 55%; text-align: left; white-space: normal }
"""
_SCRIPT = """
const filter = document.querySelector("input");
filter?.addEventListener("input", () => {
  const words = filter.value.toLowerCase().split(/\\s+/);
  for (const entry of document.querySelectorAll("details")) {
    const text = entry.textContent.toLowerCase();
    entry.hidden = !words.every(word => text.includes(word));
  }
});
"""
_PATHS = {
    "gate": "Gate: needed no view, or was not understood",
    "fast accept": "Fast accept: public columns only",
    "cache": "Cache: matched a template",
    "solver": "Solver farm",
}
_SECONDS = {19: 1, 18: 10, 16: 60, 15: 600, 13: 3600, 10: 86_400, 7: 31 * 86_400}
_MAX_BARS = 240
_UNTAGGED = "(no query tags)"


class _Markup(str):
    """Text that is HTML already."""


def _tag(name: str, /, *content: str, **attributes: object) -> _Markup:
    written = "".join(f' {key.strip("_").replace("_", "-")}="{html.escape(str(v))}"' for key, v in attributes.items())
    inner = "".join(part if isinstance(part, _Markup) else html.escape(part) for part in content)
    return _Markup(f"<{name}{written}>" if name in ("meta", "input") else f"<{name}{written}>{inner}</{name}>")


def _table(columns: Sequence[str], rows: Iterable[Sequence[str | int]]) -> _Markup:
    body = (_tag("tr", *(_tag("td", f"{c:,}" if isinstance(c, int) else c) for c in row)) for row in rows)
    return _tag("table", _tag("tr", *(_tag("th", name) for name in columns)), *body)


def _when(time: str) -> str:
    return time[:19].replace("T", " ")


def _figures(summary: Summary) -> _Markup:
    rate = summary.hit_rate
    figures = (
        (f"{summary.decisions:,}", "decisions", ""),
        (f"{summary.enforced:,}", "refused", "bad" if summary.enforced else ""),
        (f"{summary.blocked - summary.enforced:,}", "would be refused", "bad" * (summary.blocked > summary.enforced)),
        (f"{len(summary.violations):,}{'+' * bool(summary.ungrouped)}", "violating shapes", ""),
        ("n/a" if rate is None else f"{rate:.1%}", "cache hit rate", ""),
    )
    cards = (_tag("div", _tag("b", n, class_=tone), _tag("span", label, class_="soft")) for n, label, tone in figures)
    return _tag("section", *cards, class_="figures")


def _gaps(summary: Summary) -> list[_Markup]:
    gaps = (
        (summary.dropped, "Statements that the proxy dropped, unchecked or unlogged"),
        (summary.cut_lines, "Lines that were cut off, and skipped"),
        (summary.ungrouped, f"Violations beyond the first {MAX_GROUPS:,} shapes, which are counted but not listed"),
    )
    return [_tag("p", f"{text}: {count:,}", class_="bad") for count, text in gaps if count]


def _start(period: str) -> datetime:
    return datetime.fromisoformat(period + "0001-01-01T00:00:00"[len(period) :])


def _timeline(summary: Summary) -> list[_Markup]:
    while True:
        starts = {period: _start(period) for period in summary.timeline}
        width, first = timedelta(seconds=_SECONDS[summary.period]), min(starts.values())
        slots = (max(starts.values()) - first) / width + 1
        if slots <= _MAX_BARS or summary.period == min(PERIODS):
            break
        summary.coarsen()
    if len(starts) < 2:
        return []
    tallest, bars = max(total for total, _ in summary.timeline.values()), []
    for period, (total, blocked) in summary.timeline.items():
        title = _tag("title", f"{starts[period]}: {total:,} decisions, {blocked:,} violations")
        for count, kind in ((total, "all"), (blocked, "blocked")):
            height, x = round(max(2, 94 * count / tallest), 1), round((starts[period] - first) / width + 0.1, 2)
            if count:
                bars.append(_tag("rect", title, class_=kind, x=x, y=round(100 - height, 1), width=0.8, height=height))
    caption = f"Decisions per {PERIODS[summary.period]} (at most {tallest:,}), with violations in red"
    box = f"0 0 {slots:.2f} 100"
    chart = _tag("svg", *bars, viewBox=box, preserveAspectRatio="none", role="img", aria_label=caption)
    return [chart, _tag("p", caption, class_="soft")]


def _counted(counts: Counter[str], blank: str) -> list[_Markup]:
    return [_tag("p", name or blank, _tag("span", f" ({n:,})", class_="soft")) for name, n in counts.most_common()]


def _violation(violation: Violation, log: str, is_open: bool) -> _Markup:
    routes = ", ".join(route or _UNTAGGED for route, _ in violation.routes.most_common())
    shadowed = violation.count - violation.enforced
    seen = (
        f"{_when(violation.first)} to {_when(violation.last)}: {violation.enforced:,} refused, {shadowed:,} let through"
    )
    facts = {
        "Reason": _counted(violation.reasons, "(none given)"),
        "Cause": [_tag("p", line) for line in violation.explanation],
        "Routes": _counted(violation.routes, _UNTAGGED),
        "Seen": [_tag("p", seen)],
        "Latest": [_tag("pre", violation.sql)] if violation.sql else [],
        "More": [_tag("code", shlex.join(["blockaid", "explain", "--log", log, violation.decision]))],
    }
    heading = _tag(
        "summary",
        _tag("b", f"{violation.count:,}", class_="bad"),
        _tag("code", violation.shape or "(a statement that could not be read)"),
        _tag("span", routes, class_="soft"),
    )
    rows = (part for name, content in facts.items() if content for part in (_tag("dt", name), _tag("dd", *content)))
    return _tag("details", heading, _tag("dl", *rows), **({"open": ""} if is_open else {}))


def _violations(summary: Summary, log: str) -> list[_Markup]:
    if not summary.blocked:
        return [_tag("h2", "Violations"), _tag("p", "None.")]
    routes: list[Sequence[str | int]] = [
        (
            route or _UNTAGGED,
            count,
            max(count, summary.routes[route]),
            f"{count / max(count, summary.routes[route]):.1%}",
        )
        for route, count in summary.blocked_routes.most_common()
    ]
    return [
        _tag("h2", "Violations by shape"),
        _tag("input", type="search", placeholder="Filter by table, route or reason", aria_label="Filter violations"),
        *(_violation(violation, log, is_open=not index) for index, violation in enumerate(summary.worst)),
        _tag("h2", "Violations by route"),
        _table(("Route", "Violations", "Decisions", "Share"), routes),
    ]


def _views(summary: Summary, known: Sequence[str]) -> list[_Markup]:
    rows = [*summary.views.most_common(), *((name, 0) for name in known if name not in summary.views)]
    return [_tag("h2", "View usage"), _table(("View", "Statements allowed"), rows) if rows else _tag("p", "None.")]


def _paths(summary: Summary) -> list[_Markup]:
    rows: list[Sequence[str | int]] = [
        (label, spent.count, *(f"{ms:,.3f}" for ms in (spent.percentile(0.5), spent.percentile(0.99), spent.longest)))
        for path, label in _PATHS.items()
        if (spent := summary.paths.get(path))
    ]
    columns = ("Decided by", "Decisions", "Median ms", "99th percentile ms", "Longest ms")
    return [_tag("h2", "Cache and solvers"), _table(columns, rows) if rows else _tag("p", "None.")]


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def page(summary: Summary, log: str, views: Sequence[str] = ()) -> str:
    """`views` are the policy's, so that unused ones can be listed."""
    allowed = f"default-src 'none'; style-src {_digest(_STYLE)}; script-src {_digest(_SCRIPT)}"
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        _tag("meta", http_equiv="Content-Security-Policy", content=allowed),
        _tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("title", f"Blockaid report: {log}"),
        _tag("style", _Markup(_STYLE)),
    )
    span = f"{_when(summary.first)} to {_when(summary.last)} UTC · policy {', '.join(summary.policies)}"
    body = _tag(
        "body",
        _tag("h1", "Blockaid report"),
        _tag("p", f"{log} · {span if summary.decisions else 'no decisions'}", class_="soft"),
        _figures(summary),
        *_gaps(summary),
        *(_timeline(summary) if summary.decisions else ()),
        *_violations(summary, log),
        *_paths(summary),
        *_views(summary, views),
        _tag("script", _Markup(_SCRIPT)),
    )
    return f"<!doctype html>\n{_tag('html', head, body, lang='en')}\n"


def write_page(path: Path, text: str) -> None:
    """A new file is private to its owner, as the log is: it may quote statements."""
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
            file.write(text.encode(errors="replace"))
    except OSError as problem:
        raise SetupError(f"{path}: cannot be written: {os_cause(problem)}") from None
