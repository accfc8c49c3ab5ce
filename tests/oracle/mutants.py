"""Serves from a copy of the source that lacks one soundness rule, to show that the oracle notices."""

from __future__ import annotations

import contextlib
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click

from harness.proxies import clean_environment
from harness.servers import ROOT, Server, scratch_server
from tests.oracle.access import directed as access_cases
from tests.oracle.access import search as access
from tests.oracle.campaign import Campaign, Effort
from tests.oracle.cases import replay
from tests.oracle.directed import directed_cases
from tests.oracle.mutations import MUTANTS, Patch
from tests.oracle.rig import Build
from tests.oracle.wild import search as wild

# A lie brings no proof to make a template of, and most lies are false, which provers are slow to admit.
_WITH_A_LIE = {"BLOCKAID_CACHE_ENABLED": "false", "BLOCKAID_SOLVER_PROVERS": "z3", "BLOCKAID_SOLVER_TIMEOUT": "1"}
_RESTARTS = {"edits": 0, "restarts": 1}  # for the suites with edits, the share that come with a restart


@contextlib.contextmanager
def _patched(patch: Patch | None, lie: Patch | None) -> Iterator[Build]:
    """Copies of the patched packages take the place of the installed ones."""
    with tempfile.TemporaryDirectory(prefix="blockaid-mutant-") as folder:
        env = {"PYTHONPATH": folder} | (_WITH_A_LIE if lie else {})
        patches = [*filter(None, (patch, lie))]
        for package in {Path(each.file).parts[0] for each in patches}:
            shutil.copytree(ROOT / package, Path(folder, "blockaid", package))
        for each in patches:
            Path(folder, "blockaid", each.file).write_text(each.applied(), encoding="utf-8")
            module = "blockaid." + each.file.removesuffix(".py").replace("/", ".")
            locate = [sys.executable, "-c", f"import importlib.util as u; print(u.find_spec({module!r}).origin)"]
            if not subprocess.check_output(locate, env=clean_environment(**env), text=True).startswith(folder):
                raise click.ClickException(f"the proxy would not run the patched copy of {each.file}")
        yield Build(env=env)


def _leaking_cases(server: Server, build: Build, suite: str) -> list[str]:
    if suite in _RESTARTS:
        effort = access.Effort(rounds=8, shapes=0, edits=True, restarts=_RESTARTS[suite], shrinks=False)
        search = access.SEARCHES["probes"](effort, build)
        for seed in range(2):
            search.explore(server, seed, is_over=lambda: bool(search.tally.reports))
        return [f"the search with {suite}"] * bool(search.tally.reports)
    if suite:
        with access_cases.directed_cases(server, suite, build) as (fault_of, _):
            return [f"case {name!r}" for name in access_cases.DIRECTED[suite] if fault_of(name)]
    with directed_cases(server, build) as (rig, cases):
        return [f"case {name!r}" for name, case in cases.items() if replay(rig, case)]


def _searches_that_find(server: Server, build: Build, suite: str, worlds: int) -> list[str]:
    if suite:
        effort = access.Effort(
            rounds=4, runs=12, shrinks=False, edits=suite in _RESTARTS, restarts=_RESTARTS.get(suite, 0)
        )
        own = access.SEARCHES["probes" if effort.edits else suite](effort, build)
        for seed in range(worlds):
            own.explore(server, seed, is_over=lambda: bool(own.tally.counts["findings"]))
        return [f"the search of {suite}"] * bool(own.tally.counts["findings"])
    campaign, search = Campaign(server, Effort(shrinks=False), build), wild.Search(wild.Effort(runs=6), build)
    for seed in range(worlds):
        if not campaign.tally.leaks:
            campaign.explore(seed)
        search.explore(server, seed, is_over=lambda: bool(search.tally.groups))
    return ["the policy search"] * bool(campaign.tally.leaks) + ["the wild search"] * bool(search.tally.groups)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*MUTANTS]))
@click.option("--worlds", default=0, show_default=True, help="For each search to try on each mutant.")
def main(names: tuple[str, ...], worlds: int) -> None:
    """Fail unless the directed cases or a search find a leak in each mutant."""
    mutants, survivors = {name: MUTANTS[name] for name in names or MUTANTS}, []
    with scratch_server() as server:
        for lie, suite in dict.fromkeys((lie, m.suite) for m in mutants.values() for lie in (None, m.lie)):
            with _patched(None, lie) as build:
                if leaks := _leaking_cases(server, build, suite):
                    raise click.ClickException(f"the source leaks{' to a lie' * bool(lie)}: {', '.join(leaks)}")
        for name, mutant in mutants.items():
            with _patched(mutant.patch, mutant.lie) as build:
                found = _leaking_cases(server, build, mutant.suite)[:3]
                found += _searches_that_find(server, build, mutant.suite, worlds) if worlds else []
            survivors += [name] * (not found)
            click.echo(f"{name:26} {'; '.join(found) or 'SURVIVED'}")
    if survivors:
        raise click.ClickException(f"not caught: {', '.join(survivors)}")


if __name__ == "__main__":
    main()
