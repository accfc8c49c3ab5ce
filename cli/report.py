"""`blockaid report`."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from blockaid.cli.logs import log_to_stderr
from blockaid.cli.policy_options import open_policy, policy_options
from blockaid.cli.terminal import WARNING, json_option, print_json, progress, say, table

if TYPE_CHECKING:
    from blockaid.authoring.report.summary import Summary

_EXPLAINED = 25
_PRINTED_TABLES = 5


@click.command(epilog="Example:\n\n\b\nblockaid report decisions.jsonl -o report.html")
@click.argument("log", type=click.Path(path_type=Path))
@click.option("-o", "--output", type=click.Path(path_type=Path), metavar="FILE", help="The HTML page to write.")
@click.option(
    "--explain",
    is_flag=True,
    help=f"Read the policy, to list unused views and, if the log has values, to explain the {_EXPLAINED} most frequent "
    "violations. Implied by --policy, --schema, --upstream, --config and --probes.",
)
@policy_options
@click.option("--fail-on-violation", is_flag=True, help="Exit with 1 if the log has any violation.")
@json_option
def report(log: Path, output: Path | None, explain: bool, fail_on_violation: bool, as_json: bool, **where: Any) -> None:
    """Summarise a decision log as one self-contained HTML page."""
    from blockaid.authoring.replay.log_reader import LogReader, size_of
    from blockaid.authoring.report.page import page, write_page
    from blockaid.authoring.report.summary import Summary

    if output is None and not as_json:
        raise click.UsageError("Say where the page goes, with -o FILE, or ask for --json.")
    size = size_of(log)
    if output is not None and output.exists() and output.samefile(log):
        raise click.UsageError("-o names the log itself.")
    log_to_stderr(logging.WARNING)
    opened = open_policy(**where) if explain or any(where.values()) else None  # any of the policy's options
    with progress("Reading", size) as advance:
        summary = Summary.of(LogReader.advancing(log, advance))
    if opened and log.is_file() and (worst := [one for one in summary.worst[:_EXPLAINED] if one.sql]):
        from blockaid.authoring.report.explanations import add_explanations

        with progress("Explaining", len(worst)) as advance:
            add_explanations(worst, LogReader(log), opened[0], opened[1].clock, advance)
    if output is not None:
        write_page(output, page(summary, str(log), opened[0].policy if opened else None))
    if as_json:
        print_json(summary.document())
    else:
        others = {"of them writes": summary.blocked_writes, "undetermined": summary.undetermined}
        more = "".join(f", {n:,} {what}" for what, n in (others | {"needed a probe": summary.probed}).items() if n)
        say(f"{output}: {summary.decisions:,} decisions, {summary.blocked:,} violations{more}")
        _print_next_steps(summary)
        if summary.cut_lines:
            say(("warning", WARNING), f": lines that were cut off, and skipped: {summary.cut_lines}", err=True)
    click.get_current_context().exit(1 if fail_on_violation and summary.blocked else 0)


def _print_next_steps(summary: Summary) -> None:
    from blockaid.authoring.phrases import counted
    from blockaid.authoring.report.causes import ADVICE

    readiness, obstacles = summary.readiness, summary.obstacles
    if readiness.requests:
        routes = f"; routes that are ready: {len(readiness.ready):,} of {len(readiness.routes):,}"
        say(f"Requests that pass: {readiness.passing:,} of {readiness.requests:,}", routes * readiness.has_routes)
    rows = [
        (one.table or "(no table)", one.requests, ADVICE[next(iter(one.causes))].title)
        for one in obstacles[:_PRINTED_TABLES]
    ]
    if rows:
        table(("Table", "Requests stopped", "Main cause"), rows, indent=2)
    if len(obstacles) > len(rows):
        say(f"and {counted(len(obstacles) - len(rows), 'more table')}", indent=2)
