"""Takes one soundness rule at a time out of a copy of the source, to show that the oracle notices."""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import click

from harness.proxies import clean_environment
from harness.servers import ROOT, Server, scratch_server
from tests.oracle.campaign import Campaign, Effort
from tests.oracle.cases import replay
from tests.oracle.probes import probing


@dataclass(frozen=True)
class Mutant:
    file: str  # in query/
    old: str
    new: str

    def patched(self) -> str:
        source = (ROOT / "query" / self.file).read_text(encoding="utf-8")
        if source.count(self.old) != 1:
            raise click.ClickException(f"query/{self.file} has {self.old!r} {source.count(self.old)} times, not once")
        return source.replace(self.old, self.new)


MUTANTS = {
    "order-by-columns": Mutant("selects.py", "used.append(expressions.read(translation, item, scope))", "pass"),
    "having-columns": Mutant("selects.py", "used.append(expressions.read(translation, having.this, scope))", "pass"),
    "case-folding": Mutant("values.py", "return text.lower()", "return text"),
    "unknown-collation-keys": Mutant("values.py", "return text.encode()", "return text"),
    "spelling": Mutant("policy.py", "if column.type in TEXT_TYPES else", "if False else"),
    "null-under-not": Mutant("conditions.py", ', Atom(Op.NULL, (left.attr,))], all_of=False)', "], all_of=False)"),
    "keys-for-duplicates": Mutant("footprint.py", "head |= self._keys(", "self._keys("),
    "offset-shows-duplicates": Mutant("footprint.py", "not query.offset and query.limit", "query.limit"),
    "string-versus-number": Mutant(
        "values.py", '"raw":\n            return bytes.decode', '"raw" or "text" in reading: return bytes.decode'
    ),
    "nullable-foreign-key": Mutant("relation.py", "(table.name, column) in policy.not_null for", "True for"),
    "aggregate-proves-a-row": Mutant("relation.py", "TRUE if query.pads else upper_bound", "upper_bound"),
    "stale-after-delete": Mutant("trace.py", "effect.deletes.isdisjoint(fact.tables) and ", ""),
    "stale-after-update": Mutant("trace.py", "row.mask(variable)", "pass"),
    "cascades": Mutant("writes.py", "deleted.add(child.name)", "pass"),
    "rollback": Mutant("trace.py", "rows.kill_after(position)", "pass"),
    "copied-by-a-write": Mutant(
        "writes.py", "write.reads.append(selects.read_query(translation, values, Scope(schema)))", "pass"
    ),
}  # fmt: skip


def _install(mutant: Mutant, folder: Path) -> dict[str, str]:
    """Returns the environment in which the copy takes the place of the installed package."""
    copy, env = folder / "blockaid" / "query", {"PYTHONPATH": str(folder)}
    shutil.copytree(ROOT / "query", copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / mutant.file).write_text(mutant.patched(), encoding="utf-8")
    locate = [sys.executable, "-c", "import blockaid.query; print(blockaid.query.__file__)"]
    if not subprocess.check_output(locate, env=clean_environment(**env), text=True).startswith(str(folder)):
        raise click.ClickException("the proxy would not run the patched copy")
    return env


def _leaking_probes(server: Server, env: dict[str, str] | None) -> list[str]:
    with probing(server, env) as (rig, cases):
        return [name for name, case in cases.items() if replay(rig, case)]


def _search(server: Server, env: dict[str, str], worlds: int) -> str:
    campaign = Campaign(server, Effort(shrinks=False), env)
    for seed in range(worlds):
        campaign.explore(seed)
        if campaign.tally.leaks:
            return f"random search, after {campaign.tally.counts['checked']} reads"
    return ""


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*MUTANTS]))
@click.option("--worlds", default=3, show_default=True, help="To search at random for each mutant.")
def main(names: tuple[str, ...], worlds: int) -> None:
    """Fail unless the directed cases or the random search find a leak in each mutant."""
    survivors = []
    with scratch_server() as server:
        if leaks := _leaking_probes(server, None):
            raise click.ClickException(f"the source leaks as it is: {', '.join(leaks)}")
        for name in names or MUTANTS:
            with tempfile.TemporaryDirectory(prefix="blockaid-mutant-") as folder:
                env = _install(MUTANTS[name], Path(folder))
                found = [f"case {probe!r}" for probe in _leaking_probes(server, env)]
                found += filter(None, [_search(server, env, worlds)])
            survivors += [name] * (not found)
            click.echo(f"{name:26} {'; '.join(found) or 'SURVIVED'}")
    if survivors:
        raise click.ClickException(f"not caught: {', '.join(survivors)}")


if __name__ == "__main__":
    main()
