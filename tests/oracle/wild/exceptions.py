"""Two differences that the threat model lists, each excused as narrowly as we can."""

from __future__ import annotations

import re
from dataclasses import replace

from tests.oracle.wild.findings import Finding
from tests.oracle.wild.parts import Script
from tests.oracle.wild.worlds import Table, World, quoted

_STEP = re.compile(r"\b(\w+) = (?:\1|(COALESCE)\(\1, [^()]*\)) ([+-]) 1(?![\w.])")
_BITS = {"TINYINT": 8, "INT": 32, "BIGINT": 64}


def _limit(table: Table, column: str, sign: str) -> str | None:
    """Where a step of this column ends. None if it may not be stepped while hidden."""
    words = table.columns.get(column, "").split() or [""]
    if words[0] not in _BITS or table.stored != [*table.columns]:
        return None
    size = 2 ** _BITS[words[0]]
    least = 0 if "UNSIGNED" in words else -size // 2
    return str(least + size - 1 if sign == "+" else least)


def with_counters_alike(world: World, finding: Finding) -> Finding:
    """`SET n = n + 1` may tell whether n is NULL or at its limit. So make the twins agree on that, and on no more."""
    second = dict(finding.second)
    for step in Script(finding.script.tree).steps(finding.fills):
        for column, coalesces, sign in _STEP.findall(step.sql):
            for table in (table for table in world.named_in(step.sql) if _limit(table, column, sign)):
                stuck = {_limit(table, column, sign), *([] if coalesces else ["NULL"])}
                ours = {row["id"]: row[column] for row in finding.first[table.name]}
                second[table.name] = [
                    row | {column: ours[row["id"]]}
                    if stuck & {row[column], ours.get(row["id"])} and row["id"] in ours
                    else row
                    for row in second[table.name]
                ]
    return replace(finding, second=second)


def follows_the_plan(world: World, finding: Finding) -> bool:
    """Whether a shrunk script names nothing hidden, and needs a literal that a visible, indexed column cannot store.

    An index lookup fits such a literal to the column and a scan does not, and hidden data decides which is used.
    """
    script, tables = finding.script, world.named_in(finding.script.text)
    words = {*re.findall(r"\w+", script.text.lower())}
    is_visible = all(table.public and words.isdisjoint({*table.names} - {*table.public}) for table in tables)
    indexed = {"id", *(re.sub(r"\(\d+\)", "", part) for t in tables for key in t.indexes for part in key.split(", "))}
    odd = {hole.column for hole in script.holes if any(fill[hole] not in hole.plain for fill in finding.fills)}
    names_all = words.isdisjoint(["natural", *(view.name for view in world.stored_views)]) and all(
        name.isascii() or name == "näme" for name in words
    )
    return is_visible and names_all and any(quoted(column) in indexed for column in odd)
