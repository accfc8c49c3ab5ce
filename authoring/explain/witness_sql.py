"""Made-up databases as SQL that loads into the empty schema."""

from __future__ import annotations

from datetime import datetime
from graphlib import CycleError, TopologicalSorter

from blockaid.authoring.explain.concrete import Database, Values
from blockaid.authoring.explain.sample_values import Stored
from blockaid.authoring.explain.witness import references_of
from blockaid.authoring.sql_text import identifier, quoted
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.schema import Table

_TableRow = tuple[str, Values]
_CHECKS_OFF, _CHECKS_ON = "SET FOREIGN_KEY_CHECKS = 0;", "SET FOREIGN_KEY_CHECKS = 1;"


def _literal(table: Table, name: str, value: Stored) -> str:
    column = table.column(name)
    return quoted(value.date() if isinstance(value, datetime) and column and column.type == "date" else value)


def _insert(table: Table, row: Values) -> str:
    values = ", ".join(_literal(table, name, value) for name, value in row.items())
    return f"INSERT INTO {identifier(table.name)} ({', '.join(map(identifier, row))}) VALUES ({values});"


def _parents_first(policy: Policy, rows: list[_TableRow]) -> list[_TableRow] | None:
    """None if rows refer to each other in a circle."""
    sorter = TopologicalSorter[int](dict.fromkeys(range(len(rows)), ()))
    for reference in references_of(policy):
        parents = {
            tuple(row[name] for name in reference.parent_columns): index
            for index, (table, row) in enumerate(rows)
            if table == reference.parent
        }
        for index, (table, row) in enumerate(rows):
            if table == reference.table and None not in (key := tuple(row[name] for name in reference.columns)):
                sorter.add(index, *{parents.get(key, index)} - {index})
    try:
        return [rows[index] for index in sorter.static_order()]
    except CycleError:
        return None


def _rows(database: Database) -> list[_TableRow]:
    return [(table, row) for table, rows in database.items() for row in rows]


def inserts(policy: Policy, database: Database) -> list[str]:
    ordered = _parents_first(policy, rows := _rows(database))
    statements = [_insert(policy.schema.tables[table], row) for table, row in ordered or rows]
    return [_CHECKS_OFF, *statements, _CHECKS_ON] if ordered is None else statements


def change(policy: Policy, first: Database, second: Database) -> list[str] | None:
    """Statements that turn the first database into the second, if one UPDATE or a few DELETEs do."""
    before, after = _rows(first), _rows(second)
    gone, new = [row for row in before if row not in after], [row for row in after if row not in before]
    if len(before) - len(gone) != len(after) - len(new):  # copies of one row, which no condition tells apart
        return None

    def where(table: Table, row: Values) -> str | None:
        key = next((key for key in policy.keys.get(table.name, ()) if all(row[name] is not None for name in key)), None)
        return (
            key and " AND ".join(f"{identifier(name)} = {_literal(table, name, row[name])}" for name in key)
        ) or None

    conditions = {id(row): where(policy.schema.tables[table], row) for table, row in gone}
    if None in conditions.values():
        return None
    if not new and (ordered := _parents_first(policy, gone)):
        return [f"DELETE FROM {identifier(table)} WHERE {conditions[id(row)]};" for table, row in reversed(ordered)]
    if len(new) == len(gone) == 1 and new[0][0] == gone[0][0]:
        table, old, row = policy.schema.tables[new[0][0]], gone[0][1], new[0][1]
        # An ON UPDATE column is assigned too, or the server would change it.
        names = [c.name for c in table.columns if old[c.name] != row[c.name] or c.auto_updated]
        assignments = ", ".join(f"{identifier(name)} = {_literal(table, name, row[name])}" for name in names)
        return [f"UPDATE {identifier(table.name)} SET {assignments} WHERE {conditions[id(old)]};"]
    return None
