"""What a write may change besides the columns that it names. Errs towards more, so that the trace forgets more.

DELETE FROM posts ...   ->   rows of posts go, and so do rows of comments, by ON DELETE CASCADE
"""

from __future__ import annotations

from collections.abc import Iterable

from blockaid.query.logic.policy import Policy, may_read
from blockaid.query.plan.records import Effect, TableColumn


def effect_of(
    policy: Policy, deletes: Iterable[str] = (), updates: Iterable[TableColumn] = (), inserts: Iterable[str] = ()
) -> Effect:
    """Follow foreign keys' actions, and columns that the server rewrites by itself."""
    schema, deleted, updated = policy.schema, set(deletes), set(updates)
    while True:
        size = len(deleted) + len(updated)
        for name in {name for name, _ in updated}:
            updated |= {(name, c.name) for c in schema.tables[name].columns if c.generated or c.auto_updated}
        for child in schema.tables.values():
            for key in child.foreign_keys:
                moved = any((key.parent, column) in updated for column in key.parent_columns)
                if key.parent in deleted and key.on_delete == "cascade":
                    deleted.add(child.name)
                if (key.parent in deleted and key.on_delete == "set null") or (moved and key.on_update != "restrict"):
                    updated |= {(child.name, column) for column in key.columns}
        if size == len(deleted) + len(updated):
            break
    touched = [schema.tables[name] for name in {*deleted, *(name for name, _ in updated), *inserts}]
    is_unbounded = any(table.has_triggers or table.shares_rows for table in touched)
    deleted |= {table.name for table in schema.tables.values() if table.shares_rows}  # the rows may be theirs too
    # A server condition can turn false when a row is added, too.
    changed = deleted | {table.name for table in touched}
    deleted |= {name for name in policy.server_conditions if any(may_read(name, table) for table in changed)}
    return Effect(frozenset(deleted), frozenset(updated), is_unbounded)
