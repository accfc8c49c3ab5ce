"""The rows to which a request's tokens belong. A later load of one counts as joined to its token, as in the proxy.

logged:      SELECT * FROM tokens WHERE value = 'k';  SELECT * FROM users WHERE id = 7
counted as:  the user whose id is 7, and is the user_id of a token whose value is 'k'
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache

from blockaid.authoring.secrets import credentials
from blockaid.authoring.suggest.columns import Columns
from blockaid.authoring.suggest.conditions import Condition, Is, Join, Test, only
from blockaid.authoring.suggest.world import Values, is_presentable


class Tokens:
    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._credentials = cache(lambda table: credentials(columns.policy.schema.tables[table]))
        self._held: dict[str, frozenset[tuple[str, Test, Join]]] = {}  # by request: a table, its row's key, the join

    def held(self, request: str) -> frozenset[tuple[str, Test, Join]]:
        return self._held.get(request, frozenset())

    def note(self, request: str, table: str, row: Values, asked: Iterable[Condition]) -> None:
        """For a row of a result, whose statement `asked` for these rows of its table."""
        tests = {Test(name, Is.EQUAL, row[name]) for name in self._credentials(table) if is_presentable(row.get(name))}
        for test in (test for condition in asked for test in tests if test in condition) if tests else ():
            self._held[request] = self.held(request) | {
                (link.parent, Test(link.key, Is.EQUAL, key), Join(link.key, table, link.column, only(test)))
                for link in self._columns.links(table)
                if (key := row.get(link.column))
            }

    def joined(self, request: str, table: str, rows: Condition) -> Condition:
        joins = [join for parent, key, join in self.held(request) if parent == table and key in rows]
        return rows.union(joins) if joins else rows
