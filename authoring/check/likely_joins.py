"""Guessing the condition that would join two groups of tables, from the schema and from the rest of the policy."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

from blockaid.authoring.check.table_groups import Group, stored_form
from blockaid.query.logic.formula import Attr, Const, Op, atoms, attrs, tables
from blockaid.query.logic.policy import Policy, Rule, is_server_condition
from blockaid.query.plan.records import TableColumn


class _Side(NamedTuple):
    """A column of a group, as one side of a condition."""

    text: str
    column: TableColumn
    targets: frozenset[TableColumn]  # the keys to which it refers, or may by its name
    describes_role: bool


class LikelyJoins:
    def __init__(self, policy: Policy, rules: Iterable[Rule]) -> None:
        self._policy, self._keys_of = policy, cache(self._keys_named)
        self._parents = {
            (reference.table, column): (reference.parent, parent)
            for reference in policy.theory.references
            for column, parent in zip(reference.columns, reference.parent_columns, strict=True)
        }
        # The pairs of columns that the policy equates, and those that it ties in another way, as paths in a tree are.
        self._equated, self._tied = Counter[frozenset[TableColumn]](), Counter[frozenset[TableColumn]]()
        for rule in (*rules, *policy.theory.constraints):
            body = stored_form(rule.body)
            table_of, arguments = tables(body), dict[int, set[Attr]]()
            for atom in atoms(body):
                self._note(self._equated if atom.op == Op.EQUAL else self._tied, attrs(atom), table_of)
                for attr in (attr for attr in attrs(atom) if is_server_condition(table_of[attr.alias])):
                    arguments.setdefault(attr.alias, set()).update(attrs(atom))
            for own in arguments.values():
                self._note(self._tied, own, table_of)

    @staticmethod
    def _note(pairs: Counter[frozenset[TableColumn]], together: set[Attr], table_of: dict[int, str]) -> None:
        for pair in combinations(together, 2):
            if pair[0].alias != pair[1].alias:
                pairs[frozenset((table_of[attr.alias], attr.name) for attr in pair)] += 1

    def is_joined_elsewhere(self, group: Group, attr: Attr) -> bool:
        return any((group.table_of[attr.alias], attr.name) in pair for pair in self._equated)

    def between(self, one: Group, other: Group) -> str:
        """Empty if nothing suggests any."""
        best, condition = (0, 0), ""
        for left, right in product(*([self._side(g, attr) for attr in g.open_columns] for g in (one, other))):
            pair = frozenset((left.column, right.column))
            refers = left.column in right.targets or right.column in left.targets
            are_alike = left.column[1] == right.column[1] and bool(left.targets & right.targets)
            if (left.describes_role or right.describes_role) and not are_alike:
                continue  # an administrator's row has many references, but only one such as company_id limits them
            signs = 2 * bool(self._equated[pair]) + 2 * refers + are_alike
            if (rank := (signs + 2 * bool(self._tied[pair]), self._equated[pair])) > best:
                best = rank
                condition = f"{left.text} = {right.text}" if signs else f"a test of {left.text} against {right.text}"
        return condition

    def _side(self, group: Group, attr: Attr) -> _Side:
        place = column = group.table_of[attr.alias], attr.name
        targets = set[TableColumn]()
        while place in self._parents and self._parents[place] not in targets:  # through a parent model's table too
            targets.add(place := self._parents[place])
        if not targets and (stem := re.sub(r"(_id|_ID|Id)$", "", attr.name)) != attr.name:
            # A polymorphic owner_id refers to what the rule says of it, as in owner_type = 'Post'.
            tests = (atom for atom in group.tests if Attr(attr.alias, f"{stem}_type") in atom.args)
            models = [str(term.value) for atom in tests for term in atom.args if isinstance(term, Const)]
            targets = {key for model in models or [stem] for key in self._keys_of(model)} - {column}
        return _Side(f"{group.names[attr.alias]}.{attr.name}", column, frozenset(targets), group.describes_role(attr))

    def _keys_named(self, model: str) -> list[TableColumn]:
        """The key of the table that "user" names: `users`, or failing that `shop_users` or `auth_user`."""
        stem = _letters(model)
        spellings = {stem, f"{stem}s", f"{stem}es", f"{stem[:-1]}ies"}
        keys = [(table, own[0][0]) for table, own in self._policy.keys.items() if len(own[0]) == 1]
        exact = [key for key in keys if _letters(key[0]) in spellings]
        return exact or [key for key in keys if _letters(key[0].partition("_")[2]) in spellings]


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()
