"""The long runs: python -m tests.oracle.access --help"""

from __future__ import annotations

import time
from itertools import count

import click

from harness.proxies import BLOCKAID
from harness.servers import scratch_server
from tests.oracle.access.reads import Reads
from tests.oracle.access.search import SEARCHES, Effort
from tests.oracle.access.writes import Writes
from tests.oracle.ending import finish
from tests.oracle.rig import Build

_GOALS = {"probes": 300_000, "grants": 200_000}


@click.command(context_settings={"show_default": True})
@click.argument("name", type=click.Choice([*SEARCHES]))
@click.option(
    "--statements", type=int, help="Allowed ones to check.  [default: 300,000 for probes; 200,000 for grants]"
)
@click.option("--minutes", default=30.0, help="Start no new round after this long.")
@click.option("--seed", default=1000, help="Of the first world; the others count up from it.")
@click.option("--rounds", default=Effort.rounds, help="Databases in each world.")
@click.option("--shapes", default=Effort.shapes, help="New shapes of request in each round.")
@click.option("--runs", default=Effort.runs, help="Runs of a shape in a round. More is cheaper.")
@click.option(
    "--slips", default=Effort.slips, help="Near misses of a shape to see refused in a round. Fewer is cheaper."
)
@click.option("--only", type=click.Choice([*Reads.FORMS, *Writes.FORMS]), help="Generate one form of request alone.")
@click.option("--edits", is_flag=True, help="Edit the policy or migrate the schema after each round.")
@click.option(
    "--restarts",
    default=Effort.restarts,
    type=click.FloatRange(0, 1),
    help="The share of edits that the proxy meets by a restart on its stored templates, and not by a reload.",
)
@click.option("--shrinks/--no-shrinks", default=True, help="Shrink each finding.")
@click.option("--program", default=BLOCKAID, show_default=False, help="The `blockaid` command of the build to test.")
@click.option("--reasons", is_flag=True, help="List the reasons for refusals and errors.")
def main(name: str, statements: int | None, minutes: float, seed: int, program: str, reasons: bool, **effort) -> None:
    """Look for leaks with probes on, or for allowed writes that no grant covers."""
    kind, goal = SEARCHES[name], _GOALS[name]
    if effort["only"] and effort["only"] not in kind.grammar.FORMS:
        raise click.UsageError(f"the forms of {name} are {', '.join(kind.grammar.FORMS)}")
    search = kind(Effort(**effort), Build(program), lambda report: click.echo(f"{report}\n"))
    tally, started, seeds = search.tally, time.monotonic(), count(seed)

    def is_over() -> bool:
        return tally.counts["checked"] >= (statements or goal) or time.monotonic() > started + 60 * minutes

    with scratch_server() as server:
        while not is_over():
            search.explore(server, seed := next(seeds), is_over)
            click.echo(f"seed {seed}: {tally.counts['checked']} checked, {len(tally.reports)} findings", err=True)
    listed = [(tally.examples[reason], times) for reason, times in tally.reasons.most_common(40 if reasons else 0)]
    finish(listed, search, started, bool(tally.reports))


if __name__ == "__main__":
    main()
