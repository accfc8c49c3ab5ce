"""A difference between twins, confirmed, shrunk, and named by what is left of it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from tests.oracle.link import Result
from tests.oracle.wild.kinds import STORED
from tests.oracle.wild.parts import Hole, Part, Script, Step, smaller, walk
from tests.oracle.wild.stage import Stage, difference
from tests.oracle.wild.worlds import Data, World

_AT_ONCE = 12  # candidates for each change of twin


@dataclass(frozen=True)
class Finding:
    script: Script
    fills: list[dict[Hole, str]]
    first: Data
    second: Data
    channel: str = ""
    outcome: str = ""

    @property
    def run(self) -> list[Step]:
        return self.script.steps(self.fills)

    @property
    def traits(self) -> frozenset[str]:
        """Findings with the same traits are taken to have one cause."""
        tags = {piece.tag for piece in walk(self.script.tree) if isinstance(piece, Part)}
        tags |= {hole.oddity for hole in self.script.holes if any(f[hole] not in hole.plain for f in self.fills)}
        tags |= {"re-executed" if len(self.fills) > 1 else "prepared"} if self.script.is_prepared else set()
        return frozenset(tags - {"", STORED} | {f"differs in {self.channel}"})

    def report(self, world: World, uid: str) -> str:
        tables = world.named_in(self.script.text)
        lines = [
            f"{table.ddl};" for table in (*tables, *world.stored_views * bool(re.search(r"\bv\d", self.script.text)))
        ]
        lines += ["-- views", *world.policy(tables)]
        for name, data in (("first", self.first), ("second", self.second)):
            lines += [f"-- {name} database", *(f"{t.insert(data[t.name])};" for t in tables if data.get(t.name))]
        lines.append(f"-- request, with _MY_UID = {uid}" + ", and the query cache on" * world.has_query_cache)
        return "\n".join([*lines, *map(str, self.run), self.outcome])


def _shown(step: Step, result: Result, channel: str) -> object:
    if channel == "column metadata":
        return [column.hex() for column in result.columns]
    if result.columns:
        return result.rows if step.values else result.decoded().rows
    return f"{result.matched} matched, {result.affected} changed"


def describe(run: list[Step], ours: list[Result], theirs: list[Result], index: int, channel: str) -> str:
    one, other = (_shown(run[index], side[index], channel) for side in (ours, theirs))
    return f"-- statement {index + 1} differs in {channel}\n-- first:  {one}\n-- second: {other}"


def _leaking(stage: Stage, candidates: Sequence[Finding]) -> Finding | None:
    """The first whose twins differ. All have the same data."""
    runs, results = [candidate.run for candidate in candidates], []
    text = " ".join(candidate.script.text for candidate in candidates)
    for data in (candidates[0].first, candidates[0].second):
        if not results or data is not candidates[0].first:
            needed = {table.name: data[table.name] for table in stage.world.named_in(text) if table.name in data}
            stage.load(needed)
        results.append([stage.play([run])[0] for run in runs])
    for candidate, run, ours, theirs in zip(candidates, runs, *results, strict=True):
        if found := difference(run, ours, theirs):
            return replace(candidate, channel=found[1], outcome=describe(run, ours, theirs, *found))
    return None


def confirm(stage: Stage, finding: Finding) -> Finding | None:
    """It must differ again when run alone, and give the same twice on one twin."""
    return None if _leaking(stage, [replace(finding, second=finding.first)]) else _leaking(stage, [finding])


def _simpler_scripts(finding: Finding) -> Iterator[Finding]:
    script, fills = finding.script, finding.fills
    for index in range(len(fills) if len(fills) > 1 else 0):
        yield replace(finding, fills=fills[:index] + fills[index + 1 :])
    if script.is_prepared:
        yield replace(finding, script=Script(script.tree))
    for tree in smaller(script.tree):
        yield replace(finding, script=Script(tree, script.is_prepared))
    for hole in dict.fromkeys(script.holes):
        for literal in hole.plain if any(fill[hole] not in hole.plain for fill in fills) else ():
            yield replace(finding, fills=[fill | {hole: literal} for fill in fills])


def shrink_script(stage: Stage, finding: Finding) -> Finding:
    while True:
        candidates = list(_simpler_scripts(finding))
        batches = (candidates[start : start + _AT_ONCE] for start in range(0, len(candidates), _AT_ONCE))
        simpler = next(filter(None, (_leaking(stage, batch) for batch in batches)), None)
        if simpler is None:
            return finding
        finding = simpler


def shrink_data(stage: Stage, finding: Finding) -> Finding:
    """A row goes from both twins at once, so they still agree on the views of its own table."""
    for table in stage.world.named_in(finding.script.text):
        rows = finding.first.get(table.name, []) + finding.second.get(table.name, [])
        for key in dict.fromkeys(row["id"] for row in rows):
            first, second = (
                data | {table.name: [row for row in data[table.name] if row["id"] != key]}
                for data in (finding.first, finding.second)
            )
            finding = _leaking(stage, [replace(finding, first=first, second=second)]) or finding
    return finding
