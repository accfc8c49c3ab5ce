"""What the demo prints. click drops the colours when the output is not a terminal."""

from __future__ import annotations

import os
import shutil
import sys
import textwrap
from collections.abc import Sequence

import click

from blockaid.authoring.phrases import counted
from blockaid.demo.example import DATABASE, REQUESTS

_INDENT = "   "


def _say(text: str = "") -> None:
    click.echo(text, color=False if os.environ.get("NO_COLOR") else None)


def heading(text: str) -> None:
    _say("\n" + click.style(text, bold=True))


def block(text: str) -> None:
    _say(textwrap.indent(text.strip("\n"), _INDENT))


def policy(views: str, grants: str) -> None:
    heading("The policy of a calendar application: what the user _MY_UID may learn")
    block(views.replace("\n\n", "\n"))
    heading("And what they may write")
    block(grants)


def statement(sql: str) -> None:
    block(click.style("mysql> ", dim=True) + sql)


def probe(what: str, found: int) -> None:
    block(click.style(f"{_INDENT}probe of {what}: {counted(found, 'row') if found else 'no row'}", dim=True))


def changed(count: int) -> None:
    block(click.style(f"{_INDENT}-> {counted(count, 'row')} changed", dim=True))


def verdict(allowed: bool, decided_by: str, reason: str, views: Sequence[str]) -> None:
    word = click.style("ALLOWED" if allowed else "REFUSED", fg="green" if allowed else "red", bold=True)
    unnamed = [view for view in views if view not in reason]
    explanation = "; ".join(filter(None, (reason, f"by {', '.join(unnamed)}" if unnamed else "")))
    block(f"{_INDENT}{word} ({decided_by})" + (f": {explanation}" if explanation else ""))


def rows(names: Sequence[str], values: Sequence[Sequence[object]]) -> None:
    lines = [
        ", ".join(f"{name} = {'NULL' if value is None else value}" for name, value in zip(names, row, strict=True))
        for row in values
    ]
    for line in lines or ["no rows"]:
        block(click.style(f"{_INDENT}-> {line}", dim=True))


def templates(texts: Sequence[str]) -> None:
    heading("What the proxy has learned: templates that allow such queries for any user, with no solver")
    block("\n\n".join(texts) or "none")


def farewell() -> None:
    program = "blockaid" if shutil.which("blockaid") else sys.argv[0]  # `make demo` does not put it on PATH
    heading(f"To try your own queries, run: {program} demo --serve")


def invitation(host: str, port: int, user: str) -> None:
    heading("The proxy is up. Connect from another terminal, with no password:")
    block(f"mysql --host {host} --port {port} --user {user} {DATABASE}")
    heading("Then try:")
    (own_event,), (hidden_event,), (leave, remove) = (request.queries for request in REQUESTS[2:])
    for sql, remark in (
        (REQUESTS[2].opening, "begin a request as Ada"),
        (own_event, "allowed, after a probe"),
        (hidden_event, "refused"),
        (remove, "refused"),
        (leave, "she leaves the event"),
        (own_event, "now refused"),
        ("SHOW BLOCKAID STATUS", "this connection's counters"),
    ):
        block(f"{sql + ';':<56} -- {remark}")
    heading("Verdicts appear here. Press Ctrl-C to stop.")
