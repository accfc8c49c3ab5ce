"""The `blockaid` command. Each subcommand imports what it needs when it runs, so that --help is quick."""

from __future__ import annotations

import click

from blockaid.cli.check import check
from blockaid.cli.demo import demo
from blockaid.cli.explain import explain
from blockaid.cli.init import init
from blockaid.cli.report import report
from blockaid.cli.serve import serve
from blockaid.cli.suggest import suggest
from blockaid.cli.templates import templates
from blockaid.cli.warm import warm
from blockaid.query.errors import SetupError


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except SetupError as error:
            click.echo(f"blockaid: {' '.join(str(error).splitlines())}", err=True)
            ctx.exit(2)


@click.group(
    cls=_Commands,
    commands=[init, suggest, report, check, explain, demo, serve, warm, templates],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="blockaid", prog_name="blockaid", message="%(prog)s %(version)s")
def main() -> None:
    """A MySQL proxy that lets a read through only if a policy of SQL views provably answers it."""
