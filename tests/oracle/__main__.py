"""The long run: python -m tests.oracle --help"""

from __future__ import annotations

import sys
import time

import click

from harness.proxies import BLOCKAID
from harness.servers import scratch_server
from tests.oracle.campaign import Campaign, Effort
from tests.oracle.rig import Build


@click.command(context_settings={"show_default": True})
@click.option("--reads", default=100_000, help="Stop once this many allowed reads have been checked.")
@click.option("--minutes", default=120.0, help="Start no new world after this long.")
@click.option("--seed", default=1000, help="Of the first world; the others count up from it.")
@click.option("--rounds", default=Effort.rounds, help="Sets of twins in each world.")
@click.option("--requests", default=Effort.requests, help="Requests on each set of twins.")
@click.option("--runs", default=Effort.runs, help="Runs of each page. More is cheaper; fewer tries more shapes.")
@click.option("--slips", default=Effort.slips, help="The chance that a literal is not the intended one.")
@click.option("--baseline", is_flag=True, help="Compare verdicts with a proxy that has no chase and no cache.")
@click.option("--shrinks/--no-shrinks", default=True, help="Shrink each leak.")
@click.option("--keep-going", is_flag=True, help="Do not stop at the first leak.")
@click.option("--program", default=BLOCKAID, show_default=False, help="The `blockaid` command of the build to test.")
@click.option("--reasons", is_flag=True, help="List the reasons for refusals and errors.")
def main(reads: int, minutes: float, seed: int, keep_going: bool, reasons: bool, program: str, **effort) -> None:
    """Look for allowed reads whose results differ between databases that agree on every view."""
    deadline = time.monotonic() + 60 * minutes
    with scratch_server() as server:
        campaign = Campaign(server, Effort(**effort), Build(program))
        tally, shown = campaign.tally, set()
        while tally.counts["checked"] < reads and time.monotonic() < deadline and (keep_going or not tally.leaks):
            campaign.explore(seed)
            for finding in (*tally.leaks, *tally.faults, *tally.disagreements):
                if finding not in shown:
                    shown.add(finding)
                    click.echo(f"{finding}\n")
            click.echo(f"seed {seed}: {tally.counts['checked']} checked, {len(tally.leaks)} leaks", err=True)
            seed += 1
    for reason, count in tally.reasons.most_common(40 if reasons else 0):
        click.echo(f"{count:7} {reason}")
    click.echo(tally)
    sys.exit(1 if tally.leaks or tally.faults or tally.disagreements else 0)


if __name__ == "__main__":
    main()
