"""Guesses at what columns mean, so that two values which merely coincide are not taken for a link."""

from __future__ import annotations

import re
from functools import cache

from blockaid.query.logic.policy import Policy
from blockaid.query.logic.readings import INTEGER_TYPES
from blockaid.query.logic.schema import Column

_IDENTIFIER = re.compile(r"(?i:(^|_)(id|guid|uuid|token|slug))$|[A-Za-z]I[dD]$")


class Columns:
    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self._parents = {
            (reference.table, child): (reference.parent, parent)
            for reference in policy.theory.references
            for child, parent in zip(reference.columns, reference.parent_columns, strict=True)
        }
        self.identifies = cache(self._identifies)
        self.entity = cache(self._entity)

    def column(self, table: str, name: str) -> Column:
        column = self.policy.schema.tables[table].column(name)
        assert column is not None
        return column

    def is_key(self, table: str, name: str) -> bool:
        return (name,) in self.policy.keys.get(table, ())

    def _identifies(self, table: str, name: str) -> bool:
        """Whether its values name things, as ids do, rather than describe them, as flags and states do."""
        if self.is_key(table, name) or (table, name) in self._parents or _IDENTIFIER.search(name):
            return True
        is_number = self.column(table, name).type in INTEGER_TYPES - {"tinyint"}
        return is_number and any(name in key for key in self.policy.keys.get(table, ()))

    def _entity(self, table: str, name: str) -> str:
        """The table whose rows an integer column names, by a foreign key or by convention. Empty if in doubt."""
        if self.column(table, name).type not in INTEGER_TYPES:
            return ""
        place, seen = (table, name), set()
        while place in self._parents and place not in seen:
            seen.add(place)
            place = self._parents[place]
        if seen or name.lower() == "id":
            return place[0]
        stem = re.sub(r"_?id$", "", name.lower())
        spellings = (stem, f"{stem}s", f"{stem}es", f"{stem[:-1]}ies")
        return next((other for other in self.policy.schema.tables if other.lower() in spellings), "")

    def may_link(self, one: tuple[str, str], other: tuple[str, str], domain: str) -> bool:
        """Whether equal values in these two columns suggest a join. Each is a table and a column."""
        if domain == "num":
            entities = {self.entity(*one), self.entity(*other)} - {""}
            return self.identifies(*one) and self.identifies(*other) and len(entities) < 2
        return self.identifies(*one) or self.identifies(*other)
