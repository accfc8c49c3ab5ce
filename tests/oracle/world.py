"""A schema with its policy, and what it means for two databases to look the same through it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from tests.oracle.schemas import Table

# Everyone may read this table, but twins need not agree on it: whatever a write copies into it must be equal anyway.
SINK = "sink"


def now_literal() -> str:
    return datetime.now(UTC).strftime("'%Y-%m-%d %H:%M:%S'")


@dataclass(frozen=True)
class Context:
    uid: str = "1"
    token: str = "NULL"
    keys: tuple[str, ...] = ()  # the literals at which the lookup parameter is instantiated


@dataclass(frozen=True)
class View:
    sql: str
    counts: bool = False  # compared as a multiset; a set makes more pairs of databases twins

    def instances(self, context: Context) -> list[str]:
        """Which of several spellings DISTINCT picks is the server's choice, so duplicates are left to us to remove."""
        sql = self.sql.replace("DISTINCT ", "").replace(" UNION ", " UNION ALL ")
        sql = sql.replace("_MY_UID", context.uid).replace("_TOKEN", context.token).replace("_NOW", "UTC_TIMESTAMP()")
        return [sql.replace("_KEY", key) for key in context.keys] if "_KEY" in sql else [sql]


@dataclass(frozen=True)
class Constraint:
    """Both queries have the columns a and b."""

    subset: str
    superset: str

    @property
    def violations(self) -> str:
        matches = f"SELECT 1 FROM ({self.superset}) y WHERE x.a <=> y.a AND x.b <=> y.b"
        return f"SELECT 1 FROM ({self.subset}) x WHERE NOT EXISTS ({matches})"


@dataclass
class World:
    tables: list[Table]
    collation: str
    views: list[View]
    constraints: list[Constraint] = field(default_factory=list)

    def ddl(self) -> list[str]:
        return [*(table.ddl(self.collation) for table in self.tables), f"CREATE TABLE {SINK} (v VARBINARY(64))"]

    def named_in(self, sql: str) -> list[Table]:
        return [table for table in self.tables if table.name in sql]

    def orphans(self) -> Iterable[str]:
        for table in self.tables:
            if table.parent:
                yield f"SELECT 1 FROM {table.name} WHERE ref > 0 AND ref NOT IN (SELECT id FROM {table.parent.name})"

    def write_policy(self, folder: Path) -> None:
        views = [view.sql for view in self.views] + [f"SELECT * FROM {SINK}"]
        (folder / "policies.sql").write_text("".join(f"{sql};\n" for sql in views), encoding="utf-8")
        (folder / "const-decls.txt").write_text("_MY_UID:int;\n_TOKEN:string;\n_KEY:string lookup;\n")
        (folder / "deps.sql").write_text("".join(f"{c.subset}; {c.superset};\n" for c in self.constraints), "utf-8")
