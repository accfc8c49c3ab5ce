"""`blockaid templates`."""

from __future__ import annotations

import json
from typing import Any

import click

from blockaid.cli.terminal import json_option, printable
from blockaid.query.errors import SetupError

_FORMAT = 1


@click.command()
@click.option(
    "--admin",
    metavar="HOST:PORT",
    envvar="BLOCKAID_ADMIN_LISTEN",
    required=True,
    help="The proxy's admin port.  [default: BLOCKAID_ADMIN_LISTEN]",
)
@click.option("--view", metavar="NAME", help="Only the templates whose proof used this view.")
@json_option
def templates(admin: str, view: str | None, as_json: bool) -> None:
    """List the decision templates of a running proxy, most used first.

    A template that allows more than you expected points to a view that is too broad.
    """
    document = _fetch(admin)
    found = document["templates"] = [t for t in document["templates"] if view is None or view in t["views"]]
    if as_json:
        click.echo(json.dumps(document, indent=2))
        return
    for template in found:
        click.secho(printable(f"{template['hits']} hits, by {', '.join(template['views']) or 'no view'}"), bold=True)
        click.echo(printable(template["text"]) + "\n")
    click.echo(f"{len(found)} template{'s' * (len(found) != 1)} under policy {printable(document['policy'])}")


def _fetch(admin: str) -> dict[str, Any]:
    from http.client import HTTPConnection, HTTPException

    from blockaid.config.files import os_cause
    from blockaid.config.settings.kinds import Given, tcp_address

    try:
        host, port = tcp_address(Given(admin, "--admin"))
    except ValueError as error:
        raise SetupError(f"--admin {error}") from None
    connection = HTTPConnection(host, port, timeout=10)
    try:
        connection.request("GET", "/templates")
        document: dict[str, Any] = json.load(connection.getresponse())
        version = document["format"]
    except OSError as error:
        raise SetupError(f"cannot reach {admin}: {os_cause(error)}; was the proxy given --admin-listen?") from None
    except (HTTPException, ValueError, TypeError, KeyError):
        raise SetupError(f"{admin} did not answer as Blockaid's admin port does") from None
    finally:
        connection.close()
    if version != _FORMAT:
        raise SetupError(f"{admin} lists templates in format {version}; this Blockaid reads format {_FORMAT}")
    return document
