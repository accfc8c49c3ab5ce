"""Trace pruning: which rows to hand to the provers. Any choice is sound, since fewer facts prove less."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice

from blockaid.query.logic.formula import Attr, Formula, Op, Param, atoms, conjuncts, tables
from blockaid.query.logic.policy import Conclusion, Policy
from blockaid.query.logic.values import UNKNOWN, Value
from blockaid.query.plan.records import Check, Fact, TableColumn
from blockaid.query.trace.trace import FactRows, Trace, TraceRow

# Each round is (rows in all, rows followed from one value in one fact). The last is topped up with recent rows.
_ROUNDS = ((12, 2), (48, 6), (192, 48))
_FEW_ROWS = 256
_MAX_KEY_BYTES = 1 << 22


class Links:
    """Groups of columns that the policy equates, directly or not. A value leads only to columns of its own group."""

    def __init__(self, policy: Policy) -> None:
        self._parent: dict[TableColumn, TableColumn] = {}
        theory = self._theory = policy.theory
        for key in theory.keys:
            for column in key.columns:
                self._join((key.table, column), (key.table, column))
        for reference in theory.references:
            for column, parent_column in zip(reference.columns, reference.parent_columns, strict=True):
                self._join((reference.table, column), (reference.parent, parent_column))
        for rule in (*theory.views, *theory.constraints):
            table_of = tables(rule.body)
            for conclusion in rule.conclusions:
                table_of |= tables(conclusion.where)
            for formula in (rule.body, *(conclusion.where for conclusion in rule.conclusions)):
                for one, other in _equalities(formula, table_of):
                    self._join(one, other)
            for conclusion in rule.conclusions:
                for attr, term in conclusion.links:
                    pair = [(table_of[side.alias], side.name) for side in (attr, term) if isinstance(side, Attr)]
                    if len(set(pair)) == 2:
                        self._join(*pair)
        self._of_fact: dict[bytes, dict[TableColumn, list[int]]] = {}
        self._key_bytes = 0
        self._supports: dict[str, set[str]] = {}

    def _join(self, one: TableColumn, other: TableColumn) -> None:
        self._parent.setdefault(one, one)
        self._parent.setdefault(other, other)
        self._parent[self.group(one)] = self.group(other)

    def group(self, column: TableColumn) -> TableColumn:
        while (parent := self._parent.get(column, column)) != column:
            column = parent
        return column

    def supports(self, check: Check) -> set[str]:
        """The tables whose rows may help to allow it: those that a view joins with its own, and those implying them."""
        found: set[str] = set()
        for table in tables(check.query.where).values():
            if table not in self._supports:
                self._supports[table] = self._supports_of(table)
            found |= self._supports[table]
        return found

    def _supports_of(self, own: str) -> set[str]:
        theory = self._theory
        bodies = [rule.body for rule in theory.constraints]
        for view in theory.views:
            shown = [table for conclusion in view.conclusions for table in _shown_tables(conclusion)]
            if own in shown and len(conjuncts(view.body)) > 1:
                bodies.append(view.body)
        found = {table for body in bodies for table in tables(body).values()}
        return found | {reference.table for reference in theory.references if reference.parent in found}

    def variables(self, fact: Fact) -> dict[TableColumn, list[int]]:
        """The fact's variables in each group."""
        if (found := self._of_fact.get(fact.key)) is None:
            if self._key_bytes > _MAX_KEY_BYTES:
                self._of_fact, self._key_bytes = {}, 0
            self._key_bytes += len(fact.key)
            found = self._of_fact[fact.key] = {}
            for variable, columns in enumerate(fact.columns):
                for group in {self.group(column) for column in columns if column in self._parent}:
                    found.setdefault(group, []).append(variable)
        return found


def _shown_tables(conclusion: Conclusion) -> list[str]:
    table_of = tables(conclusion.where)
    return [table_of[attr.alias] for attr, _ in conclusion.links] or list(table_of.values())


def _equalities(formula: Formula, table_of: dict[int, str]) -> Iterator[tuple[TableColumn, TableColumn]]:
    for atom in atoms(formula):
        sides = [(table_of[t.alias], t.name) for t in atom.args if isinstance(t, Attr)]
        sides += [("", term.name) for term in atom.args if isinstance(term, Param)]
        if atom.op == Op.EQUAL and len(sides) == 2:
            yield sides[0], sides[1]


def mentions(
    trace: Trace, links: Links, check: Check, values: Sequence[Value], context: Mapping[str, Value]
) -> tuple[bytes | str, ...]:
    """The facts and the context parameters in which one of the query's values occurs."""
    found: list[bytes | str] = []
    for value, columns in zip(values, check.columns, strict=True):
        for group in map(links.group, columns):
            found += (key for key in context if context[key] == value and links.group(("", key.split()[0])) == group)
            for key, rows in trace.by_fact.items():
                variables = links.variables(rows.fact).get(group, ())
                if any(any(rows.find(((0, variable),), [value])) for variable in variables):
                    found.append(key)
    return tuple(found)


def widening(
    trace: Trace, links: Links, check: Check, values: Sequence[Value], context: Mapping[Param, Value]
) -> Iterator[tuple[list[TraceRow] | None, bool]]:
    """Ever larger sets of rows, nearest to the query first, each with whether it is the last. None asks for a pause."""
    seeds = [
        (links.group(column), value) for value, columns in zip(values, check.columns, strict=True) for column in columns
    ]
    seeds += [(links.group(("", param.name)), value) for param, value in context.items()]
    size = -1
    for number, (limit, fan_out) in enumerate(_ROUNDS, 1):
        every = list(trace.by_fact.values())
        if number == 1 and len(every) > limit:  # there is no room for rows that only lead to others
            supports = links.supports(check)
            every = [rows for rows in every if not supports.isdisjoint(rows.fact.tables)]
        while (found := trace.briefly(partial(_reachable, trace, every, links, seeds, limit, fan_out))) is None:
            yield None, False
        unvisited = _recent(trace, found, limit)
        if number == len(_ROUNDS) or not unvisited or (number > 1 and len(found) + len(unvisited) < limit):
            yield [*found, *unvisited][:limit], True
            return
        if len(found) > size:
            size = len(found)
            yield list(found), False


def _reachable(
    trace: Trace, every: list[FactRows], links: Links, seeds: list[tuple[TableColumn, Value]], limit: int, fan_out: int
) -> dict[TraceRow, None]:
    found: dict[TraceRow, None] = {}
    distinct: set[tuple[bytes, tuple[Value, ...]]] = set()
    frontier = list(dict.fromkeys(seeds))
    seen = set(frontier)
    facts: dict[TableColumn, list[tuple[FactRows, dict[TableColumn, list[int]]]]] = {}  # by the groups that they have
    for rows in reversed(every):
        variables = links.variables(rows.fact)
        for group in variables:
            facts.setdefault(group, []).append((rows, variables))
    for group, value in frontier:
        if value is None or value is UNKNOWN:
            continue
        for rows, variables in facts.get(group, ()):
            for variable in variables[group]:
                for row in _newest_with(rows, variable, value, fan_out):
                    if row in found or not trace.is_current(row):
                        continue
                    if (identity := (rows.fact.key, row.values())) in distinct:
                        continue
                    distinct.add(identity)
                    found[row] = None
                    if len(found) == limit:
                        return found
                    leads = [(other, row.value(index)) for other, indexes in variables.items() for index in indexes]
                    frontier += [lead for lead in dict.fromkeys(leads) if lead not in seen]
                    seen.update(leads)
    return found


def _newest_with(rows: FactRows, variable: int, value: Value, count: int) -> Iterable[TraceRow]:
    """A result's rows all have the value that it was filtered by, which is no reason to index a large one."""
    if rows.count > _FEW_ROWS:
        newest = list(islice(rows.rows(), count))
        if all(row.entry is newest[0].entry and row.shown(variable) == value for row in newest):
            return newest
    return islice(rows.find(((0, variable),), [value]), count)


def _recent(trace: Trace, taken: dict[TraceRow, None], limit: int) -> list[TraceRow]:
    """Other rows, taking each fact's newest before any fact's second."""
    distinct = {(row.entry.fact.key, row.values()) for row in taken}
    candidates = [(age, row) for rows in trace.by_fact.values() for age, row in enumerate(islice(rows.rows(), limit))]
    found = []
    for _, row in sorted(candidates, key=lambda candidate: candidate[0]):
        if (
            row not in taken
            and (identity := (row.entry.fact.key, row.values())) not in distinct
            and trace.is_current(row)
        ):
            distinct.add(identity)
            found.append(row)
            if len(taken) + len(found) >= limit:
                break
    return found
