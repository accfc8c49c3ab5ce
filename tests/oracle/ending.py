"""How a long run ends."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterable
from typing import NoReturn

import click


def finish(reasons: Iterable[tuple[str, int]], summary: object, started: float, has_failed: bool) -> NoReturn:
    for reason, times in reasons:
        click.echo(f"{times:7} {reason}")
    click.echo(summary)
    # Children count once they have ended, so this includes the server and the proxies.
    click.echo(f"{time.monotonic() - started:.0f} s, and {sum(os.times()[:4]):.0f} s of CPU")
    sys.exit(has_failed)
