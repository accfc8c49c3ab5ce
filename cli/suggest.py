"""`blockaid suggest`."""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from blockaid.cli.logs import log_to_stderr
from blockaid.cli.policy_options import open_policy, policy_options
from blockaid.cli.terminal import FAINT, WARNING, json_option, print_json, progress, say


@click.command(
    epilog="Exits with 0 if every violation got a view or a grant, and with 1 if some did not. "
    "Example:\n\n\b\n"
    "blockaid serve --mode shadow --log shadow.jsonl --log-values\n"
    "blockaid suggest shadow.jsonl -o draft"
)
@click.argument("log", type=click.Path(path_type=Path))
@policy_options
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Instead of printing the drafts, write a new folder: a copy of the policy with them added.",
)
@json_option
def suggest(log: Path, output: Path | None, as_json: bool, **where: Any) -> None:
    """Draft views and write grants that would allow the violations in a log.

    LOG must have been written with --log-values: a literal is generalised by finding it in the request's context or in
    its earlier rows. The policy may be empty, and is never edited. A draft also blesses the application's bugs.
    """
    from blockaid.authoring.replay.log_reader import size_of
    from blockaid.authoring.starter.files import create_files
    from blockaid.authoring.suggest import drafts as drafting

    log_to_stderr(logging.WARNING)
    workspace, settings = open_policy(**where)
    with progress("Drafting", 2 * size_of(log)) as advance:
        found = drafting.suggest(log, workspace, settings.clock, advance)
    if output is not None:
        create_files(output, found.added_to(workspace.folder))
    unsafe = sum(bool(grant.unsafe) for grant in found.grants)
    if as_json:
        print_json({"format": drafting.FORMAT, "caution": drafting.CAUTION, **asdict(found)})
    else:
        for line in f"{found.sql()}\n{found.grants_sql()}".rstrip().splitlines() if output is None else ():
            is_warning = line.startswith(("-- UNCONDITIONAL", "-- PUBLIC", "-- LOOKUP", "-- NOT DRAFTED", "-- UNSAFE"))
            say((line, WARNING if is_warning else FAINT if line.startswith("--") else ""))
        kinds = Counter(view.exposure for view in found.views)
        say(
            f"{found.blocked} violations, {len(found.views)} views{f' added in {output}' if output else ''}: "
            f"{kinds['unconditional']} unconditional, {kinds['lookup']} lookup, {kinds['public']} public. "
            f"Dropped as subsumed: {found.subsumed}. Shapes not drafted: {len(found.undrafted)}.",
            err=True,
        )
        if found.grants:
            say(f"Grants: {len(found.grants)}. Of those, commented out as unsafe: {unsafe}.", err=True)
        if found.undetermined:
            say(
                f"Undetermined decisions, which a probe may allow and which get no draft: {found.undetermined}.",
                err=True,
            )
        if found.cut_lines:
            say(("warning", WARNING), f": lines that were cut off, and skipped: {found.cut_lines}", err=True)
        if found.views or found.grants:
            say(("caution", WARNING), f": {drafting.CAUTION}", err=True)
    click.get_current_context().exit(1 if found.undrafted or unsafe else 0)
