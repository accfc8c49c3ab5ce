"""`blockaid suggest`."""

from __future__ import annotations

import logging
from collections import Counter
from contextlib import nullcontext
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

    LOG must have been written with --log-values. Unless --schema is given, some rows of the database are read too, to
    find the rules that show least. The policy may be empty, and is never edited. A draft also blesses the
    application's bugs.
    """
    from blockaid.authoring.phrases import counted
    from blockaid.authoring.replay.log_reader import size_of
    from blockaid.authoring.starter.files import create_files
    from blockaid.authoring.suggest import drafts as drafting
    from blockaid.config.schema.live import connect

    log_to_stderr(logging.WARNING)
    workspace, settings = open_policy(**where)
    database = nullcontext() if where["schema"] else connect(settings.upstream)
    with database as server, progress("Drafting", size_of(log)) as advance:
        found = drafting.suggest(log, workspace, settings.clock, server, advance)
    if output is not None:
        create_files(output, found.added_to(workspace.folder))
    unsafe = sum(bool(draft.unsafe) for draft in (*found.views, *found.grants))
    if as_json:
        print_json({"format": drafting.FORMAT, "caution": drafting.CAUTION, **asdict(found)})
    else:
        needs = "".join(f"-- const-decls.txt needs {line}\n" for line in found.declarations)
        for line in f"{needs}{found.sql()}\n{found.grants_sql()}".rstrip().splitlines() if output is None else ():
            is_warning = line.startswith(("-- PUBLIC", "-- LOOKUP", "-- EVERY USER", "-- NOT DRAFTED", "-- UNSAFE"))
            say((line, WARNING if is_warning else FAINT if line.startswith("--") else ""))
        views, grants = ([draft for draft in drafts if not draft.unsafe] for drafts in (found.views, found.grants))
        kinds = Counter(view.exposure for view in views)
        say(
            f"{counted(found.blocked, 'violation')}. {f'Added in {output}' if output else 'Drafted'}: "
            f"{counted(len(views), 'view')} ({kinds['public']} public, {kinds['users']} for every user) and "
            f"{counted(len(grants), 'grant')}. Commented out as unsafe: {unsafe}. Not drafted: {len(found.undrafted)}.",
            err=True,
        )
        if views and not settings.probes:
            note = ": probes are off, so a load by id is allowed only after a query that shows the row to be visible"
            say(("warning", WARNING), note, err=True)
        if found.undetermined:
            say(
                f"Undetermined decisions, which a probe may allow and which get no draft: {found.undetermined}.",
                err=True,
            )
        if found.cut_lines:
            say(("warning", WARNING), f": lines that were cut off, and skipped: {found.cut_lines}", err=True)
        if output and (found.views or found.grants):
            say(("caution", WARNING), f": {drafting.CAUTION}", err=True)
    click.get_current_context().exit(1 if found.undrafted or unsafe else 0)
