"""`blockaid init`."""

from __future__ import annotations

import logging
from pathlib import Path

import click

from blockaid.cli.logs import log_to_stderr
from blockaid.cli.terminal import GOOD, heading, json_option, print_json, say


@click.command(epilog="Example:\n\n\b\nblockaid init --upstream mysql://blockaid@127.0.0.1:3306/shop")
@click.argument("folder", type=click.Path(path_type=Path), default=".")
@click.option(
    "--upstream",
    metavar="URL",
    help="The database, as mysql://user:password@host:port/db. The password may be given in "
    "BLOCKAID_UPSTREAM_PASSWORD instead, and is not written down.",
)
@json_option
def init(folder: Path, upstream: str | None, as_json: bool) -> None:
    """Write a starter policy and configuration for a live database.

    They go in FOLDER, by default the working one. Only the schema is read, and no file is overwritten. If it is a
    known framework's, the policy covers the framework's own tables.
    """
    from blockaid.authoring.starter.files import LOG_NAME, create_files, starter_files, starter_for
    from blockaid.config.schema.live import read_schema
    from blockaid.config.settings.model import load_settings

    log_to_stderr(logging.WARNING)
    server = load_settings(None, {"policy": "policy", "upstream": upstream}).upstream
    schema = read_schema(server)
    starter = starter_for(schema)
    written = create_files(folder, starter_files(schema, starter, server))
    if as_json:
        found = {"database": schema.database, "tables": len(schema.tables), "framework": starter.framework or None}
        print_json(found | {"files": written})
        return
    say(f"Read {len(schema.tables)} tables of {schema.database}.")
    if starter.framework:
        say(
            f"It is a {starter.framework} database, so the policy already covers what {starter.framework} itself needs."
        )
    for path in written:
        say(("wrote ", GOOD), str(path), indent=2)
    if starter.advice:
        heading("In the application")
    for line in starter.advice:
        say(line, indent=2)
    heading("Next" if folder == Path() else f"Next, in {folder}")
    if server.password:
        say("Put the password in BLOCKAID_UPSTREAM_PASSWORD. Then:", indent=2)
    say("blockaid serve --log-values       # point the application at 127.0.0.1:3307, and use it", indent=2)
    say(f"blockaid suggest {LOG_NAME}  # drafts views and grants from what it did", indent=2)
