"""Tables with a few simple views each, and pairs of databases that agree on those views."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

from tests.oracle.link import Link
from tests.oracle.wild.kinds import HIDDEN_IDS, KINDS, PATTERNS, SECRET_TOKENS, SHARED_IDS

Data = dict[str, list[dict[str, str]]]  # each table's rows, as literals by column
GUARD, GUARDED, MERGED = "members", "docs", "merged"
# Each serves one construct, and is left out of other statements.
SPECIAL = SEARCHED, PARTITIONED, DATED, HANDLES = "searched", "parted", "dated", "handles"
_ORDINARY = [name for name in KINDS if name not in ("id", "token", "guid", "body", "doc", "handle")]
_COMMON = ["n", "org", "code", "name", "state", "path"]


def quoted(name: str) -> str:
    return name if name.isascii() else f"`{name}`"


@dataclass(frozen=True)
class Filter:
    """A view's condition. The operand is a literal or a parameter."""

    column: str
    operator: str
    operand: str


@dataclass
class Table:
    name: str
    columns: dict[str, str]  # the declaration of each
    public: list[str] = field(default_factory=list)  # shown on all rows
    filters: list[Filter] = field(default_factory=list)  # each shows the whole of the rows that pass it
    indexes: list[str] = field(default_factory=list)
    options: str = ""
    keys: str = "PRIMARY KEY (id)"

    @property
    def names(self) -> list[str]:
        """With the columns that a server adds by itself."""
        return [*self.columns, *(["row_start", "row_end"] if "VERSIONING" in self.options else [])]

    @property
    def stored(self) -> list[str]:
        return [name for name, declaration in self.columns.items() if " AS (" not in declaration]

    @property
    def ddl(self) -> str:
        parts = [f"{quoted(name)} {declaration}" for name, declaration in self.columns.items()]
        parts += [self.keys, *(f"KEY ({index})" for index in self.indexes)]
        return f"CREATE TABLE {self.name} ({', '.join(parts)}){self.options}"

    def value(self, rng: Random, column: str) -> str:
        if "NOT NULL" not in self.columns[column] and rng.random() < 0.2:
            return "NULL"
        return rng.choice(KINDS[column].stored + SECRET_TOKENS * (column == "token"))

    def row(self, rng: Random, key: str) -> dict[str, str]:
        row = {column: self.value(rng, column) for column in self.stored} | {"id": key}
        return row | {"handle": f"'h{key}'" if key in SHARED_IDS[:3] else "NULL"} if "handle" in row else row

    def insert(self, rows: list[dict[str, str]]) -> str:
        values = "), (".join(", ".join(row.values()) for row in rows)
        return f"INSERT INTO {self.name} ({', '.join(map(quoted, self.stored))}) VALUES ({values})"


@dataclass(frozen=True)
class StoredView:
    """One of the database's own, and no part of the policy."""

    name: str
    query: str
    columns: list[str]
    visible: list[str]  # those that a careful statement would use

    @property
    def ddl(self) -> str:
        return f"CREATE VIEW {self.name} AS {self.query}"


@dataclass
class World:
    tables: dict[str, Table]
    has_query_cache: bool = False
    stored_views: list[StoredView] = field(default_factory=list)  # each after those that it reads

    @property
    def ordinary(self) -> list[Table]:
        return [table for name, table in self.tables.items() if name not in SPECIAL]

    @property
    def guard(self) -> str:
        """The table whose rows give access to those of GUARDED."""
        return MERGED if MERGED in self.tables else GUARD

    def named_in(self, sql: str) -> list[Table]:
        names = {*re.findall(r"\w+", sql)}
        for view in reversed(self.stored_views):
            names |= {*re.findall(r"\w+", view.query)} if view.name in names else set()
        names |= {GUARD, MERGED} if names & {GUARD, MERGED, GUARDED} else set()
        return [table for name, table in self.tables.items() if name in names]

    def views(self, table: Table) -> list[tuple[str, str]]:
        """Each as the text up to WHERE, and the condition."""
        distinct = "DISTINCT " * ("id" not in table.public)
        views = [(f"SELECT {distinct}{', '.join(map(quoted, table.public))} FROM {table.name}", "")] * bool(
            table.public
        )
        views += [
            (f"SELECT * FROM {table.name}", f"{quoted(f.column)} {f.operator} {f.operand}") for f in table.filters
        ]
        if table.name == GUARDED:
            views.append((f"SELECT * FROM {GUARDED}", f"org IN (SELECT org FROM {self.guard} WHERE n = _MY_UID)"))
        return views

    def policy(self, tables: list[Table]) -> list[str]:
        return [f"{head} WHERE {test};" if test else f"{head};" for t in tables for head, test in self.views(t)]

    def write_policy(self, folder: Path) -> None:
        (folder / "policies.sql").write_text("\n".join(self.policy([*self.tables.values()])), encoding="utf-8")
        (folder / "const-decls.txt").write_text("_MY_UID:int;\n_KEY:string lookup;\n")


def _table(rng: Random, name: str, *needed: str) -> Table:
    names = dict.fromkeys([*needed, *rng.sample(_COMMON, 2), *rng.sample(_ORDINARY, 3)])
    columns = {c: rng.choice(KINDS[c].declarations) + rng.choice((" NULL", " NOT NULL")) for c in names}
    if "stamp" in columns:  # MariaDB may store the current time where a TIMESTAMP cannot be NULL
        columns["stamp"] = columns["stamp"].replace("NOT NULL", "NULL")
    table = Table(name, {"id": "INT NOT NULL"} | columns)
    keyable = [quoted(column) + "(3)" * ("TEXT" in declaration) for column, declaration in columns.items()]
    if rng.random() < 0.85:
        table.indexes = [column for column in keyable if rng.random() < 0.7]
        table.indexes += [f"{keyable[0]}, {other}" for other in keyable[1:] if rng.random() < 0.6]
    return table


def _with_public_columns(rng: Random, name: str, feature: str) -> Table:
    table = _table(rng, name, "pin", "tiny")
    table.public = ["id", *rng.sample([c for c in table.columns if c not in ("id", "pin", "tiny")], 2)]
    if feature == "generated":
        expression = rng.choice(("pin + 0", "CAST(pin AS SIGNED)", "LEFT(pin, 1)", "SIGN(tiny)"))
        table.columns["lead_digit"] = f"INT AS ({expression}) {rng.choice(('VIRTUAL', 'VIRTUAL', 'STORED'))}"
        table.public.append("lead_digit")
    elif feature == "default":
        table.columns["n"] = f"INT NULL DEFAULT ({rng.choice(('tiny', 'tiny + 1', 'ASCII(RIGHT(pin, 1))'))})"
        table.columns["n"] = table.columns.pop("n")  # after the columns that it names
        table.public = [*dict.fromkeys([*table.public, "n"])]
    elif feature == "versioned":
        table.options = " WITH SYSTEM VERSIONING"
    return table


def _filter(rng: Random, column: str) -> Filter:
    kind = KINDS[column]
    value = rng.choice(kind.stored)
    if column == "path":
        return Filter(column, "LIKE", rng.choice(PATTERNS[:3]))
    if kind.family == "members":
        return Filter(column, *rng.choice((("=", "1"), ("=", "2"), ("=", value), ("<>", value))))
    if column in ("org", "n", "tiny", "big", "huge") and rng.random() < 0.8:
        return Filter(column, rng.choice(("=", "=", "=", "<>", "<")), "_MY_UID")
    if kind.family in ("text", "bytes", "uuid"):
        return Filter(column, rng.choice(("=", "<>", "<>")), value)
    return Filter(column, rng.choice(("=", "<>", "<", ">", "<=", ">=")), value)


def _with_filters(rng: Random, name: str, *columns: str) -> Table:
    table = _table(rng, name, *columns)
    table.filters = [Filter(c, "=", "_KEY") if c == "token" else _filter(rng, c) for c in dict.fromkeys(columns)]
    return table


def _special_tables(rng: Random) -> list[Table]:
    def columns(*names: str) -> dict[str, str]:
        return {"id": "INT NOT NULL"} | {name: f"{KINDS[name].declarations[0]} NULL" for name in names}

    searched = Table(SEARCHED, columns("org", "body", "doc"), keys="PRIMARY KEY (id), FULLTEXT (body)")
    if rng.random() < 0.6:
        searched.filters = [Filter("org", "<>", "_MY_UID")]
    else:
        # Its scores may be visible, and InnoDB's drift as rows are deleted and loaded again.
        searched.public, searched.options = ["id", rng.choice(("body", "doc"))], " ENGINE = MyISAM"
    by = rng.choice(("id", "tiny"))
    parted = Table(PARTITIONED, columns() | {"tiny": "TINYINT NOT NULL"}, public=["id"])
    parted.options, parted.keys = (
        f" PARTITION BY HASH ({by}) PARTITIONS 2",
        f"PRIMARY KEY ({'id, ' * (by != 'id')}{by})",
    )
    dated = Table(DATED, columns("due", "pin"), filters=[Filter("due", rng.choice("<>"), "_NOW")], indexes=["due"])
    handles = Table(HANDLES, columns("handle", "n", "pin"), ["handle", "n"], keys="PRIMARY KEY (id), UNIQUE (handle)")
    return [searched, parted, dated, handles]


def _stored_views(rng: Random, table: Table) -> list[StoredView]:
    """Some rename a hidden column to a visible one's name, or filter by it."""
    shown, name = table.public[1], table.name
    own, filtered = quoted(shown), rng.choice(("tiny > 0", "id > 1", f"id IN (SELECT id FROM {name} WHERE pin < '2')"))
    return [
        StoredView("v0", f"SELECT id, {own}, pin FROM {name}", ["id", shown, "pin"], ["id", shown]),
        StoredView("v1", f"SELECT id, {own} AS pin, pin AS {own} FROM v0", ["id", shown, "pin"], ["id", "pin"]),
        StoredView("v2", f"SELECT id FROM {name} WHERE {filtered}", ["id"], ["id"]),
        StoredView("v3", f"SELECT MIN(id) id, MAX(tiny) tiny FROM {name} GROUP BY {own}", ["id", "tiny"], ["id"]),
    ]


def generate_world(rng: Random, flavour: str) -> World:
    features = ["generated", "default", "versioned" if flavour == "mariadb" else "none"]
    tables = [_with_public_columns(rng, f"p{number}", feature) for number, feature in enumerate(features)]
    tables.append(whole := _table(rng, "open0", "state"))
    whole.public = [*whole.columns]
    tables.append(_table(rng, "shut0"))
    tables.append(_with_filters(rng, "keyed0", "token", "org"))
    for number, column in enumerate(["org", "code", "state", "path", *rng.sample(_ORDINARY, 4)]):
        tables.append(_with_filters(rng, f"f{number}", column, *rng.sample(_ORDINARY, rng.random() < 0.3)))
    if flavour == "mariadb":
        tables.append(_with_filters(rng, "uuids0", "guid"))
    tables += [*_special_tables(rng), _table(rng, GUARDED, "org")]
    columns, mine = {"id": "INT NOT NULL", "n": "INT NULL", "org": "INT UNSIGNED NULL"}, [Filter("n", "=", "_MY_UID")]
    if rng.random() < 0.3:
        tables.append(Table(GUARD, columns, filters=mine, options=" ENGINE = MyISAM"))
        tables.append(Table(MERGED, columns, filters=mine, options=f" ENGINE = MERGE UNION = ({GUARD})"))
    else:
        tables.append(Table(GUARD, columns, filters=mine, indexes=["n, org"]))
    has_query_cache = flavour == "mariadb" and rng.random() < 0.5
    return World({table.name: table for table in tables}, has_query_cache, _stored_views(rng, rng.choice(tables[:3])))


def load(link: Link, world: World, data: Data) -> None:
    """Replace the rows of the tables in `data`. Generated columns raise warnings, so the link must not be strict."""
    statements = ["BEGIN"]
    for name, rows in data.items():
        statements += [f"DELETE FROM {name}", *([world.tables[name].insert(rows)] if rows else [])]
    histories = [f"DELETE HISTORY FROM {name}" for name in data if "VERSIONING" in world.tables[name].options]
    link.must(*statements, "COMMIT", *histories)


def make_twins(rng: Random, link: Link, world: World, uid: str) -> tuple[Data, Data]:
    """Random rows, and a copy in which every cell is changed that can be without changing a view. The server judges."""
    tables = [table for table in world.tables.values() if table.name != MERGED]
    first = {table.name: [table.row(rng, key) for key in SHARED_IDS + HIDDEN_IDS[:2]] for table in tables}
    load(link, world, first)
    link.must("BEGIN")
    second = {table.name: _changed(rng, link, world, table, first[table.name], uid) for table in tables}
    link.must("ROLLBACK")
    return first, second


def _changed(
    rng: Random, link: Link, world: World, table: Table, rows: list[dict[str, str]], uid: str
) -> list[dict[str, str]]:
    keys = f"IN ({', '.join(KINDS['token'].stored)})"
    # Inside IF, a condition is evaluated on each row, and no index can bend its literal.
    views = [
        f"{head} WHERE IF({test or 1}, 1, 0) ORDER BY 1, {len(table.public) or 1}" for head, test in world.views(table)
    ]
    views = [view.replace("_MY_UID", uid).replace("= _KEY", keys).replace("_NOW", "NOW()") for view in views]
    wanted = [result.rows for result in link.must(*views)]

    def goes_unseen(change: str, undo: str) -> bool:
        is_unseen = [result.rows for result in link.must(change, *views)[1:]] == wanted
        if not is_unseen:
            link.must(undo)
        return is_unseen

    def update(row: dict[str, str], changes: dict[str, str]) -> None:
        new, old = (", ".join(f"{quoted(c)} = {values[c]}" for c in changes) for values in (changes, row))
        if goes_unseen(*(f"UPDATE {table.name} SET {text} WHERE id = {row['id']}" for text in (new, old))):
            row.update(changes)

    rows = [dict(row) for row in rows]
    tested = {view.column for view in table.filters} | ({"org"} if table.name == GUARDED else {"pin", "tiny"})
    hidden = [column for column in table.stored if column != "id" and column not in table.public]
    for row in rows:
        fresh = {c: rng.choice([v for v in (table.value(rng, c) for _ in range(40)) if v != row[c]]) for c in hidden}
        if untested := {c: value for c, value in fresh.items() if c not in tested}:
            update(row, untested)
        for column in (c for c in hidden if c in tested):
            # A column that a view tests is left alone half the time, so that a row is found by one value in both twins.
            for _ in range(3 if table.public else rng.randrange(2)):
                update(row, {column: table.value(rng, column)})
    gone, extra = rows[-1], table.row(rng, HIDDEN_IDS[-1])
    if goes_unseen(f"DELETE FROM {table.name} WHERE id = {gone['id']}", table.insert([gone])):
        rows.pop()
    if table.name == HANDLES:  # its view shows no key, so it tells only of sets of rows
        return [*rows, rows[-1] | {"id": HIDDEN_IDS[-1]}]
    if rng.random() < 0.5 and goes_unseen(table.insert([extra]), f"DELETE FROM {table.name} WHERE id = {extra['id']}"):
        rows.append(extra)
    return rows
