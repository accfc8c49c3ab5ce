"""How the tools are told of a policy and its schema."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

if TYPE_CHECKING:
    from blockaid.authoring.workspace import Workspace
    from blockaid.config.settings.model import Settings

_Command = TypeVar("_Command", bound=Callable[..., None])
_NO_SERVER = "mysql://nobody@localhost/none"  # the settings need an upstream, even where nothing connects to it


def policy_options(command: _Command) -> _Command:
    for option in (
        click.option("--probes", is_flag=True, help="Take probes to be on, as `probes = true` does."),
        click.option("--config", metavar="FILE", help="Configuration file.  [default: ./blockaid.toml, if it exists]"),
        click.option("--upstream", metavar="URL", help="Read the schema from mysql://user:password@host:port/db."),
        click.option("--schema", metavar="FILE", help="Read the schema from the output of mysqldump --no-data."),
        click.option("--policy", metavar="DIR", help="Folder with policies.sql and const-decls.txt."),
    ):
        command = option(command)
    return command


def open_policy(
    policy: str | None, schema: str | None, upstream: str | None, config: str | None, probes: bool
) -> tuple[Workspace, Settings]:
    """What the flags leave out comes from the environment and the configuration file, as for `serve`."""
    from blockaid.authoring.workspace import Workspace
    from blockaid.config.ddl.script import read_ddl
    from blockaid.config.schema.live import read_schema
    from blockaid.config.settings.model import load_settings
    from blockaid.query.errors import Code, SetupError

    if schema and upstream:
        raise click.UsageError("Give --schema or --upstream, not both.")
    flags = {"policy": policy, "upstream": _NO_SERVER if schema else upstream, "probes": probes or None}
    try:
        settings = load_settings(Path(config) if config else None, flags)
    except SetupError as error:
        if error.code is Code.NO_UPSTREAM:
            raise click.UsageError("Say where the schema is, with --schema FILE or --upstream URL.") from None
        raise
    tables = read_ddl(Path(schema)) if schema else read_schema(settings.upstream)
    return Workspace.load(settings.policy, tables, settings.probes), settings
