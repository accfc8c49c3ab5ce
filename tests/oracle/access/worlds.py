"""Views and grants on the forum, each written once and spelled both for the policy and for the server.

In a condition, `$` is the row, `~` goes before a table's name, and square brackets enclose a test that only the server
can evaluate. Such a test is false while a parameter in it is unset.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

from tests.oracle.access.tables import EDGY, VALUES, Table, random_tables

Context = dict[str, str]  # each parameter's literal
PARENTS = "visible_posts"  # the one named view
_ADMIN = "EXISTS (SELECT 1 FROM ~users u WHERE u.id = _MY_UID AND u.role = 'admin')"
_MINE = "$.author_id = _MY_UID"
_SUBTREE = (
    "IN (WITH RECURSIVE tree AS (SELECT f.id FROM ~folders f WHERE f.user_id = _MY_UID"
    " UNION SELECT k.id FROM ~folders k JOIN tree ON k.parent_id = tree.id) SELECT id FROM tree)"
)
_UNBLOCKED = (
    "[NOT EXISTS (SELECT 1 FROM ~blocks b WHERE b.user_id = _MY_UID AND b.author_id = $.author_id)]",
    "[$.author_id NOT IN (SELECT b.author_id FROM ~blocks b WHERE b.user_id = _MY_UID)]",
)
# Each depends on the type of the column @, and not on its value alone.
_BY_TYPE = (
    "LENGTH(@) > 1", "LENGTH(@) < 3", "LENGTH(@) > 10", "@ + 0 < 2", "@ + 0 < 30000000", "CONCAT(@) NOT LIKE '%0'",
    "CONCAT(@) LIKE '%0'", "HEX(@) < '4'", "HEX(@) NOT LIKE '%00'",
)  # fmt: skip
_CONDITIONS = {
    "users": ("$.id = _MY_UID",),
    "members": ("$.user_id = _MY_UID",),
    "blocks": ("$.user_id = _MY_UID",),
    "folders": (
        "$.user_id = _MY_UID",
        f"[$.id {_SUBTREE}]",
        "[EXISTS (SELECT 1 FROM ~folders f WHERE f.user_id = _MY_UID AND $.path LIKE CONCAT(f.path, '%'))]",
    ),
    "posts": (
        *[_MINE, "$.org IN (SELECT m.org FROM ~members m WHERE m.user_id = _MY_UID)"] * 3,
        *["$.phase = 'draft'", "$.live = 1", *_UNBLOCKED] * 2,
        "EXISTS (SELECT 1 FROM ~members m WHERE m.user_id = _MY_UID AND m.org = $.org)",
        "$.phase <> 'paid'",
        "$.phase LIKE 'd%'",
        "$.token = _TOKEN",
        "($.live = 1 OR _MY_UID IS NOT NULL)",
        "($.org < 2 AND _TOKEN IS NOT NULL)",
        "$.made <= _NOW",
        "$.org < 2",
        "$.secret + 0 > 30",  # its warnings quote the secret
        "$.folder_id IS NULL",
        "CAST($.dated AS DATE) > '2001-01-15'",
        "LENGTH(CAST($.dated AS DATE)) = 10",
        "HEX($.org + 9) <> 'a'",
        "[FIND_IN_SET($.org, _TOKEN)]",
        "[$.made > _NOW - INTERVAL 1 DAY]",
        f"[$.folder_id {_SUBTREE}]",
        "[(SELECT COUNT(*) FROM ~comments c WHERE c.post_id = $.id) < 2]",
    ),
    "comments": (
        *[f"$.post_id IN (SELECT id FROM {PARENTS})"] * 3,
        "EXISTS (SELECT 1 FROM ~posts p WHERE p.id = $.post_id AND p.author_id = _MY_UID)",
        _MINE,
        _UNBLOCKED[0],
    ),
    "votes": (
        f"$.comment_id IN (SELECT c.id FROM ~comments c JOIN {PARENTS} ON {PARENTS}.id = c.post_id)",
        "$.user_id = _MY_UID",
    ),
    "notes": (f"[$.ref IN (SELECT CAST(id AS CHAR) FROM {PARENTS})]", "$.ref LIKE '1%'", "$.secret + 0 > 30"),
}


@dataclass(frozen=True)
class View:
    table: str
    condition: str = "TRUE"
    columns: tuple[str, ...] = ("*",)  # `id` first
    is_grant: bool = False  # written as GRANT SELECT


@dataclass(frozen=True)
class Grant:
    table: str
    privileges: tuple[str, ...]
    condition: str = "TRUE"
    check: str = ""
    columns: tuple[str, ...] = ()  # those that UPDATE may change, if not all


@dataclass
class World:
    tables: dict[str, Table]
    views: list[View]  # the first of posts is PARENTS
    grants: list[Grant] | None = None
    has_probes: bool = True
    admin_tables: list[str] = field(default_factory=list)  # an administrator may read these, and write them

    def views_of(self, table: str) -> list[View]:
        """With what an administrator sees."""
        return [v for v in self.views if v.table == table] + [View(table, _ADMIN)] * (table in self.admin_tables)

    def grants_of(self, table: str) -> list[Grant]:
        everything = [Grant(table, ("INSERT", "UPDATE", "DELETE"), _ADMIN)] * (table in self.admin_tables)
        return [grant for grant in self.grants or () if grant.table == table] + everything

    def unfolded(self, condition: str) -> str:
        if PARENTS not in condition:
            return condition
        parents = f"(SELECT * FROM ~posts v WHERE {self.views_of('posts')[0].condition.replace('$', 'v')})"
        return re.sub(rf"(FROM|JOIN) {PARENTS}", lambda found: f"{found[1]} {parents} {PARENTS}", condition)

    def for_server(self, condition: str, row: str, context: Context, database: str = "") -> str:
        """Its subqueries read `database`."""

        def server_test(found: re.Match[str]) -> str:
            is_unset = any(name in found[1] for name, literal in context.items() if literal == "NULL")
            return "FALSE" if is_unset else found[1]

        text = self.unfolded(condition)
        while "[" in text:
            text = re.sub(r"\[([^][]*)]", server_test, text)
        for name, literal in (context | {"_NOW": "UTC_TIMESTAMP()"}).items():
            text = text.replace(name, literal)
        return text.replace("$", row).replace("~", database and f"{database}.")

    def select(self, view: View, context: Context) -> str:
        """Inside IF, the condition is evaluated on each row, whatever the indexes."""
        condition = self.for_server(view.condition, view.table, context)
        return f"SELECT {', '.join(view.columns)} FROM {view.table} WHERE IF({condition}, 1, 0) ORDER BY id"

    def files(self) -> dict[str, list[str]]:
        views = []
        for view in self.views:
            where = _clause(" WHERE {}", view.condition, view.table)
            select = f"SELECT {', '.join(view.columns)} FROM {view.table}{where}"
            if view.table == "posts" and view is self.views_of("posts")[0]:
                views.append(f"CREATE VIEW {PARENTS} AS {select}")
            else:
                views.append(f"GRANT SELECT ON {view.table}{where}" if view.is_grant else select)
        files = {"const-decls.txt": ["_MY_UID:int", "_TOKEN:string"], "policies.sql": views + self._admin("SELECT")}
        if self.grants is not None:
            files["writes.sql"] = [*map(_grant_text, self.grants), *self._admin("ALL")]
        return files

    def _admin(self, privilege: str) -> list[str]:
        others = ", ".join(name for name in self.tables if name not in self.admin_tables)
        return [f"GRANT {privilege} ON * EXCEPT ({others}) WHERE {plain(_ADMIN, '')}"] * bool(self.admin_tables)

    def write_policy(self, folder: Path) -> None:
        for name, statements in self.files().items():
            (folder / name).write_text("".join(f"{statement};\n" for statement in statements), encoding="utf-8")


def plain(condition: str, row: str) -> str:
    """As a policy or a query has it."""
    return re.sub(r"[][~]", "", condition).replace("$", row)


def _clause(form: str, condition: str, row: str) -> str:
    return "" if condition in ("", "TRUE") else form.format(plain(condition, row))


def _grant_text(grant: Grant) -> str:
    update = f"UPDATE ({', '.join(grant.columns)})" if grant.columns else "UPDATE"
    clauses = _clause(" WHERE {}", grant.condition, grant.table) + _clause(" WITH CHECK ({})", grant.check, grant.table)
    return f"GRANT {', '.join(grant.privileges).replace('UPDATE', update)} ON {grant.table}{clauses}"


def tested_by(*conditions: str) -> list[str]:
    return [*dict.fromkeys(re.findall(r"\$\.(\w+)", " ".join(conditions)))]


def random_condition(rng: Random, table: Table, has_probes: bool, edgy_share: int = 1) -> str:
    choices = [condition for condition in _CONDITIONS[table.name] if has_probes or "[" not in condition]
    for column in (column for column in table.columns if column in EDGY and column not in ("ratio", "tags", "span")):
        operators = ("=", "<>", "<>") if VALUES[column][0].startswith("'") else ("=", "<>", "<=", ">=")
        choices += (f"$.{column} {rng.choice(operators)} {rng.choice(VALUES[column])}" for _ in range(edgy_share))
    for column in (column for column in table.columns if column in EDGY or column in ("org", "made")):
        tests = (rng.choice(_BY_TYPE).replace("@", f"$.{column}") for _ in range(edgy_share // 2 + 1))
        # In a subquery, the test of a new row is left to a probe, whose values must have the columns' types.
        forms = ("{}", "[NOT EXISTS (SELECT 1 FROM ~users u WHERE NOT ({}))]")[: 1 + has_probes]
        choices += (rng.choice(forms).format(test) for test in tests)
    first, second = rng.choice(choices), rng.choice(choices)
    if first == second or rng.random() < 0.5:
        return first
    return f"({first} {rng.choice(('AND', 'AND', 'OR'))} {second})"


def _views(rng: Random, tables: dict[str, Table], has_probes: bool) -> list[View]:
    views = []
    for name, table in tables.items():
        for _ in range(rng.choice((1, 1, 2)) if name in ("posts", "comments") else 1):
            views.append(View(name, random_condition(rng, table, has_probes), is_grant=rng.random() < 0.2))
    return views


def _admin_tables(rng: Random, tables: dict[str, Table]) -> list[str]:
    return rng.sample([*tables], 4) if rng.random() < 0.3 else []


def world_with_probes(rng: Random) -> World:
    tables = random_tables(rng)
    views = _views(rng, tables, has_probes=True)
    views = [view for view in views if view.table not in ("users", "members", "blocks") or rng.random() < 0.6]
    outlines = [View("posts", columns=("id", "slug", "org")), View("posts", "$.live = 1", ("id", "slug", "live"))]
    outlines += [View("comments", columns=("id", "post_id")), View("notes", columns=("id", "ref"))]
    views += [outline for outline in outlines if rng.random() < 0.5]
    return World(tables, views, admin_tables=_admin_tables(rng, tables))


def world_with_grants(rng: Random, has_probes: bool) -> World:
    """Most tables are public, so that a write seldom fails for what its filter reads."""
    tables = random_tables(rng)
    views = _views(rng, tables, has_probes)
    views += [View(name) for name in tables if rng.random() < (0.6 if has_probes else 0.9)]
    grants = []
    for name in ("users", "members", "blocks", "posts", "posts", "posts", "comments", "comments", "votes"):
        table = tables[name]
        privileges = rng.choice([("INSERT", "UPDATE", "DELETE")] * 4 + [("UPDATE",), ("INSERT",), ("INSERT", "DELETE")])
        condition, check = (random_condition(rng, table, has_probes, 5) for _ in range(2))
        check = check if rng.random() < 0.2 else ""
        columns = {*rng.sample([*table.columns], len(table.columns) // 2), *tested_by(check)} - {"id"}
        is_listed = "UPDATE" in privileges and rng.random() < 0.35
        grants.append(Grant(name, privileges, condition, check, tuple(sorted(columns)) * is_listed))
    return World(tables, views, grants, has_probes, _admin_tables(rng, tables))
