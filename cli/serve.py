"""`blockaid serve`."""

from __future__ import annotations

import logging
import sys
from pathlib import Path

import click

from blockaid.cli.logs import log_to_stderr


@click.command(epilog="Flags override BLOCKAID_* environment variables, which override the configuration file.")
@click.option("--policy", metavar="DIR", help="Folder with policies.sql and const-decls.txt.")
@click.option(
    "--upstream",
    metavar="URL",
    help="The database, as mysql://user:password@host:port/db. The account is used only to read the schema, "
    "and its password may be given in BLOCKAID_UPSTREAM_PASSWORD instead.",
)
@click.option("--listen", metavar="HOST:PORT", help="Address or Unix socket to listen on.  [default: 127.0.0.1:3307]")
@click.option(
    "--mode",
    metavar="enforce|shadow|test",
    help="Refuse violations, only log them, or refuse them only inside a test suite's requests.  [default: enforce]",
)
@click.option("--databases", metavar="PATTERNS", help="Also protect these, which have the same schema: 'test_shop*'.")
@click.option("--probes", is_flag=True, help="Ask the server what a view shows, when the trace does not tell.")
@click.option("--log", metavar="FILE", help="Append each decision to this file, as JSON Lines.")
@click.option("--log-values", is_flag=True, help="Also log the context, literals and rows, for explain and suggest.")
@click.option("--config", metavar="FILE", help="Configuration file.  [default: ./blockaid.toml, if it exists]")
@click.option("--admin-listen", metavar="HOST:PORT", help="Serve metrics, health and templates here.  [default: off]")
@click.option("--workers", metavar="N", help="Serving processes behind the one port.  [default: 1]")
@click.option("--no-cache", is_flag=True, help="Do not cache decisions.")
@click.option("--no-chase", is_flag=True, help="Leave every check to the provers alone.")
def serve(
    config: str | None, no_cache: bool, no_chase: bool, log_values: bool, probes: bool, **given: str | None
) -> None:
    """Enforce a policy in front of a MySQL or MariaDB server."""
    from blockaid.config.settings.model import load_settings

    _log_in_background()
    given["admin.listen"] = given.pop("admin_listen")
    switches = {"cache.enabled": no_cache, "solver.chase": no_chase}
    flags = {**given, **{name: False for name, off in switches.items() if off}}
    settings = load_settings(
        Path(config) if config else None, flags | {"log_values": log_values or None, "probes": probes or None}
    )

    from blockaid.proxy.daemon.workers import run

    run(settings, _log_in_background)


def _log_in_background() -> None:
    from blockaid.proxy.log.writer import BackgroundHandler

    log_to_stderr(logging.INFO, BackgroundHandler(sys.stderr.fileno()))
