"""`blockaid demo`."""

from __future__ import annotations

import logging

import click

from blockaid.cli.logs import log_to_stderr


@click.command()
@click.option("--serve", is_flag=True, help="Stay up for the mysql shell instead of playing requests.")
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="Port for --serve.  [default: a free one]")
def demo(serve: bool, port: int) -> None:
    """Watch the proxy guard a small calendar. Needs no database."""
    from blockaid.demo import run

    log_to_stderr(logging.ERROR)
    if serve:
        run.serve(port)
    else:
        run.play()
