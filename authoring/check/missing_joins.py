"""Views whose tables fall into groups that no condition ties together.

    SELECT a.* FROM assignments a, instructors i WHERE i.user_id = _ME     -- is a.course_id = i.course_id missing?

This lets an instructor of any course see every assignment. But the same form is right where one group only says who
the user is, as in "an administrator sees every account". So a warning needs a further sign, such as a likely join.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

from blockaid.authoring.phrases import Phrases, listed
from blockaid.authoring.sql_text import Spellings
from blockaid.query.logic.formula import (
    Atom,
    Attr,
    Const,
    Formula,
    Op,
    Param,
    atoms,
    attrs,
    conjuncts,
    tables,
)
from blockaid.query.logic.policy import Policy, Rule, is_pseudo, is_server_condition
from blockaid.query.plan.records import TableColumn


def _equalities(body: Formula) -> list[Atom]:
    return [part for part in conjuncts(body) if isinstance(part, Atom) and part.op == Op.EQUAL]


class JoinFinder:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        # Signs of a likely join: the keys to which each column refers, and the pairs that other rules join.
        self._targets: dict[TableColumn, set[TableColumn]] = {}
        self._joined: set[frozenset[TableColumn]] = set()
        for reference in policy.theory.references:
            for column, parent in zip(reference.columns, reference.parent_columns, strict=True):
                self._targets.setdefault((reference.table, column), set()).add((reference.parent, parent))
        for rule in (*policy.theory.views, *policy.theory.constraints):
            table_of = tables(rule.body)
            for atom in atoms(rule.body):
                if atom.op == Op.EQUAL and len(sides := attrs(atom)) == 2:
                    self._joined.add(frozenset((table_of[attr.alias], attr.name) for attr in sides))

    def missing(self, rule: Rule) -> Iterator[str]:
        if any(map(is_server_condition, tables(rule.body).values())):  # which may join them, for all we know
            return
        table_of = {alias: table for alias, table in tables(rule.body).items() if not is_pseudo(table)}
        groups = _groups(rule.body, table_of)
        if len(groups) < 2:
            return
        phrases, fixed = Phrases(tables(rule.body), Spellings()), self._fixed_by_context(rule.body, table_of)
        shown = {term.alias for c in rule.conclusions for _, term in c.links if isinstance(term, Attr)}
        about_user, filtered = _compared_with(rule.body, Param), _compared_with(rule.body, Const)
        for one, other in combinations(groups, 2):
            if one & about_user and other & about_user:  # both depend on the user, which links them
                continue
            # A group that is neither shown nor filtered does nothing, so it was probably meant to be joined.
            unused = {alias for group in (one, other) if not group & (shown | filtered) for alias in group}
            settled = {attr for attr in fixed if isinstance(attr, Attr) and attr.alias not in unused}
            hint = self._likely_condition(table_of, one, other, settled)
            is_product = bool(one & shown and other & shown) and not (one <= fixed or other <= fixed)
            has_stray_table = bool(unused and not unused & about_user and shown & (one | other))
            if hint or is_product or has_stray_table:
                left, right = (listed(phrases.aliases[alias] for alias in sorted(group)) for group in (one, other))
                question = f"; is {' = '.join(map(phrases.term, hint))} missing?" if hint else ""
                yield f"has no condition that joins {left} to {right}{question}"

    def _fixed_by_context(self, body: Formula, table_of: dict[int, str]) -> set[Attr | int]:
        """The attributes, and the aliases, for which the context leaves only one choice."""
        fixed: set[Attr | int] = set()
        size = -1
        while size < len(fixed):
            size = len(fixed)
            for atom in _equalities(body):
                if any(not isinstance(t, Attr) or t in fixed or t.alias not in table_of for t in atom.args):
                    fixed |= attrs(atom)
            for alias, table in table_of.items():
                if any(all(Attr(alias, name) in fixed for name in key) for key in self._policy.keys.get(table, ())):
                    fixed |= {alias, *(Attr(alias, c.name) for c in self._policy.schema.tables[table].columns)}
        return fixed

    def _likely_condition(
        self, table_of: dict[int, str], one: set[int], other: set[int], settled: set[Attr]
    ) -> tuple[Attr, Attr] | None:
        def columns(group: set[int]) -> list[tuple[Attr, TableColumn]]:
            schema = self._policy.schema
            every = (Attr(alias, c.name) for alias in sorted(group) for c in schema.tables[table_of[alias]].columns)
            return [(attr, (table_of[attr.alias], attr.name)) for attr in every if attr not in settled]

        ranked = []
        for left, mine in columns(one):
            for right, theirs in columns(other):
                my_targets, their_targets = self._targets.get(mine, set()), self._targets.get(theirs, set())
                is_joined = frozenset((mine, theirs)) in self._joined
                refers = theirs in my_targets or mine in their_targets
                if is_joined or refers or my_targets & their_targets:
                    ranked.append((is_joined + refers, left, right))
        return max(ranked, key=lambda entry: entry[0])[1:] if ranked else None


def _compared_with(body: Formula, kind: type) -> set[int]:
    """The aliases that have a column tested against a term of this kind."""
    tests = (atom for atom in atoms(body) if any(isinstance(term, kind) for term in atom.args))
    return {attr.alias for atom in tests for attr in attrs(atom)}


def _groups(body: Formula, table_of: dict[int, str]) -> list[set[int]]:
    groups = [{alias} for alias in table_of]
    for part in conjuncts(body):
        tied = {attr.alias for attr in attrs(part)} & table_of.keys()
        if len(tied) > 1:
            groups = [g for g in groups if not g & tied] + [{alias for g in groups if g & tied for alias in g}]
    return sorted(groups, key=min)
