"""Join orders for finding the rows that satisfy a formula.

For `members m, projects p WHERE m.user_id = _MY_UID AND p.id = m.project_id`, the first step looks `m` up by the
parameter and the second looks `p` up by `m.project_id`. Each test is made as soon as its rows are there.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from blockaid.query.logic.formula import (
    Atom,
    Attr,
    Const,
    Formula,
    Op,
    Row,
    Term,
    attrs,
    conjuncts,
)
from blockaid.solverfarm.certify.encoding import row_cases


@dataclass(frozen=True, slots=True)
class Step:
    alias: int
    table: str
    probe: tuple[str, Term] | None  # an attribute of the row, and the known term that it must be
    tests: tuple[Formula, ...]  # those that this row completes
    # The earlier aliases that still matter here, if some no longer do. Two partial matches that agree on these lead to
    # the same results, so the second can be dropped, which keeps a join over a long trace from multiplying out.
    carried: tuple[int, ...] | None


@dataclass(frozen=True, slots=True)
class Join:
    tests: tuple[Formula, ...]  # those that need no new row
    steps: tuple[Step, ...]


def joins(formula: Formula, bound: Collection[int] = (), wanted: Collection[int] = ()) -> list[Join]:
    """One join for each way of choosing among ORs that hold rows.

    Aliases in `bound` have their rows already. Of matches that agree on the `wanted` aliases, some may be left out.
    """
    return [_join(case, set(bound), wanted) for case in row_cases(formula)]


def _join(formula: Formula, bound: set[int], wanted: Collection[int]) -> Join:
    waiting = {
        part.alias: part.table for part in conjuncts(formula) if isinstance(part, Row) and part.alias not in bound
    }
    tests = [(part, {attr.alias for attr in attrs(part)}) for part in conjuncts(formula) if not isinstance(part, Row)]

    def completed() -> tuple[Formula, ...]:
        ready = tuple(part for part, aliases in tests if aliases.isdisjoint(waiting))
        tests[:] = [(part, aliases) for part, aliases in tests if not aliases.isdisjoint(waiting)]
        return ready

    first, steps = completed(), list[Step]()
    chosen: tuple[int, ...] = ()
    while waiting:
        carried = tuple(a for a in chosen if a in wanted or any(a in aliases for _, aliases in tests))
        probes = [
            (0 if isinstance(known, Attr) else 2 if isinstance(known, Const) else 1, attr.alias, attr.name, known)
            for part, _ in tests
            if isinstance(part, Atom) and part.op in (Op.EQUAL, Op.SAME)
            for attr, known in (part.args, part.args[::-1])
            if isinstance(attr, Attr)
            and attr.alias in waiting
            and not (isinstance(known, Attr) and known.alias in waiting)
        ]
        # A value from another row narrows the rows most, and a constant, such as a flag, least.
        best = min(probes, key=lambda probe: (probe[0], probe[2] != "id"), default=None)
        alias = next(iter(waiting)) if best is None else best[1]
        table = waiting.pop(alias)
        probe = None if best is None else (best[2], best[3])
        steps.append(Step(alias, table, probe, completed(), carried if carried != chosen else None))
        chosen = (*carried, alias)
    return Join(first, tuple(steps))
