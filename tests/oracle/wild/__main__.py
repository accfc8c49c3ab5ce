"""The long run: python -m tests.oracle.wild --help"""

from __future__ import annotations

import time
from itertools import count

import click

from harness.proxies import BLOCKAID
from harness.servers import scratch_server
from tests.oracle.ending import finish
from tests.oracle.rig import Build
from tests.oracle.wild.scripts import FORMS
from tests.oracle.wild.search import Effort, Search, ServerCrash


@click.command(context_settings={"show_default": True})
@click.option("--statements", default=250_000, help="Stop once this many allowed statements have been checked.")
@click.option("--minutes", default=20.0, help="Start no new round after this long.")
@click.option("--seed", default=1000, help="Of the first world; the others count up from it.")
@click.option("--rounds", default=Effort.rounds, help="Pairs of twins in each world.")
@click.option("--scripts", default=Effort.scripts, help="Scripts on each pair of twins.")
@click.option("--runs", default=Effort.runs, help="Runs of each script. More is cheaper; fewer tries more shapes.")
@click.option("--only", type=click.Choice([*FORMS]), help="Generate one form of script alone.")
@click.option("--program", default=BLOCKAID, show_default=False, help="The `blockaid` command of the build to test.")
@click.option("--reasons", is_flag=True, help="List the reasons for refusals and errors.")
def main(statements: int, minutes: float, seed: int, program: str, reasons: bool, **effort) -> None:
    """Look for allowed statements whose replies differ between databases that agree on every view."""
    search = Search(Effort(**effort), Build(program), lambda report: click.echo(f"{report}\n"))
    tally, started, seeds = search.tally, time.monotonic(), count(seed)

    def is_over() -> bool:
        return tally.counts["checked"] >= statements or time.monotonic() > started + 60 * minutes

    while not is_over():
        try:
            with scratch_server() as server:
                while not is_over():
                    search.explore(server, seed := next(seeds), is_over)
                    click.echo(
                        f"seed {seed}: {tally.counts['checked']} checked, {tally.groups.total()} leaks", err=True
                    )
        except ServerCrash as crash:
            click.echo(f"{crash}\n")
    finish(tally.reasons.most_common(40 if reasons else 0), tally, started, bool(tally.reports))


if __name__ == "__main__":
    main()
