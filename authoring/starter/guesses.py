"""Guesses, from names and foreign keys, at who the users are and which rows are theirs."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable

from blockaid.query.logic.readings import INTEGER_TYPES
from blockaid.query.logic.schema import Schema, Table

_is_name_of_users = re.compile(r"(\w+_)?(user|account|member|customer)s?", re.IGNORECASE).fullmatch


def likeliest_users(schema: Schema, candidates: Iterable[Table]) -> Table | None:
    """Of the candidates whose key is one column, the one that most other tables refer to."""
    referred = Counter(key.parent for table in schema.tables.values() for key in table.foreign_keys)
    keyed = (table for table in candidates if table.keys and len(table.keys[0]) == 1)
    return max(keyed, key=lambda t: ("user" in t.name.lower(), referred[t.name], -len(t.name)), default=None)


def user_table(schema: Schema) -> Table | None:
    return likeliest_users(schema, (table for table in schema.tables.values() if _is_name_of_users(table.name)))


def owners(table: Table, users: Table) -> list[str]:
    """The columns that name a user, by a foreign key or by convention."""
    if table is users:
        return list(users.keys[0])
    parents = {key.columns: (key.parent, key.parent_columns) for key in table.foreign_keys}
    conventional = {f"{users.name.lower().removesuffix('s')}{ending}" for ending in ("", "id", "_id")}
    return [
        column.name
        for column in table.columns
        if parents.get((column.name,)) == (users.name, users.keys[0])
        or ((column.name,) not in parents and column.type in INTEGER_TYPES and column.name.lower() in conventional)
    ]
