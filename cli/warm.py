"""`blockaid warm`."""

from __future__ import annotations

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from blockaid.cli.logs import log_to_stderr
from blockaid.cli.policy_options import open_policy, policy_options
from blockaid.cli.terminal import WARNING, json_option, print_json, progress, say
from blockaid.query.errors import SetupError

_FORMAT = 1


@click.command(
    epilog="The store is the one that `serve` would use: store.url, with store.secret. Unless --schema is given, "
    "a read in a request file that lists no rows gets them from the server. Nothing is written there."
)
@click.argument("files", metavar="LOG|REQUESTS...", nargs=-1, required=True, type=click.Path(path_type=Path))
@policy_options
@json_option
def warm(files: tuple[Path, ...], as_json: bool, **where: Any) -> None:
    """Fill the template store from a log with values, or from request files."""
    from blockaid.authoring.phrases import counted
    from blockaid.authoring.replay.log_reader import size_of
    from blockaid.authoring.warm.warming import warm_store

    log_to_stderr(logging.ERROR)
    total = sum(map(size_of, files))
    workspace, settings = open_policy(**where)
    if settings.store.url is None:
        raise SetupError("there is no store to fill: set store.url and store.secret, as for blockaid serve")
    with progress("Proving templates", total) as advance:
        warmed = warm_store(files, workspace, settings, not where["schema"], advance)
    if as_json:
        print_json({"format": _FORMAT, "policy": workspace.policy.digest, **asdict(warmed)})
        return
    for warning in warmed.warnings:
        say(("warning", WARNING), f": {warning}", err=True)
    say(f"{counted(warmed.requests, 'request')}, {counted(warmed.statements, 'statement')}, {warmed.refused} refused")
    say(f"{counted(warmed.templates_added, 'template')} added to the {warmed.templates_found} that the store had")
