"""The schema of a small forum, and random rows for it. A column's name decides its values."""

from __future__ import annotations

from dataclasses import dataclass
from random import Random

from tests.oracle.link import Link
from tests.oracle.wild.kinds import KINDS
from tests.oracle.wild.worlds import Data

Row = dict[str, str]
_SIZES = {"users": 4, "members": 6, "blocks": 3, "folders": 8, "posts": 36, "comments": 36, "votes": 24, "notes": 24}
# Each world's posts have two of these, so that conditions and literals meet the edges of many types.
EDGY = ("tiny", "big", "huge", "price", "ratio", "yr", "code", "name", "raw", "state", "tags", "born", "due", "span")


def _ids(table: str) -> list[str]:
    return [str(number + 1) for number in range(_SIZES[table])]


def _strings(*texts: str) -> list[str]:
    return [f"'{text}'" for text in texts]


VALUES = {name: KINDS[name].stored for name in EDGY} | {
    "user_id": ["1", "1", "2", "3"],
    "author_id": ["1", "1", "1", "2", "2", "3"],
    "org": ["0", "1", "2", "3"],
    "live": ["0", "1"],
    "parent_id": _ids("folders"),
    "folder_id": _ids("folders"),
    "post_id": _ids("posts"),
    "comment_id": _ids("comments"),
    "ref": _strings(*_ids("posts"), "01", "1x"),
    "role": _strings("guest", "guest", "guest", "guest", "admin"),
    "phase": _strings("draft", "draft", "draft", "Draft", "sent", "paid"),
    "path": _strings("a", "a_", "ab", "abc", "b", "ba", "c"),
    "slug": _strings(*(f"s{number}" for number in range(200))),
    "token": _strings("k1", "k1", "K1", "1,2", r"\' \\"),
    "made": _strings("2001-01-01 00:00:00", "2001-01-05 00:00:00", "2999-01-01 00:00:00"),
    "dated": _strings("2001-01-01", "2001-02-01", "2001-02-30"),
    "secret": _strings(*(f"{number}-x" for number in range(100))),
}


@dataclass(frozen=True)
class Table:
    name: str
    columns: dict[str, str]  # the declaration of each, besides the primary key `id`
    keys: tuple[str, ...] = ()

    @property
    def ddl(self) -> str:
        parts = ["id INT PRIMARY KEY AUTO_INCREMENT", *map(" ".join, self.columns.items()), *self.keys]
        return f"CREATE TABLE {self.name} ({', '.join(parts)}) AUTO_INCREMENT = 1000"

    def values(self, column: str) -> list[str]:
        if column == "id":
            return _ids(self.name)
        return VALUES[column] + ["NULL"] * ("NOT NULL" not in self.columns[column])

    def row(self, rng: Random, key: str) -> Row:
        return {"id": key} | {column: rng.choice(self.values(column)) for column in self.columns}

    def insert(self, rows: list[Row]) -> str:
        return f"INSERT INTO {self.name} VALUES ({'), ('.join(', '.join(row.values()) for row in rows)})"


def random_tables(rng: Random) -> dict[str, Table]:
    def column(name: str, declaration: str) -> tuple[str, str]:
        default = rng.choice(("", f" DEFAULT {rng.choice(VALUES[name])}"))
        return name, declaration + rng.choice((" NULL", " NOT NULL")) + default

    def table(name: str, /, *keys: str, **declarations: str) -> tuple[str, Table]:
        columns = dict(column(*pair) for pair in (declarations | {"secret": "VARCHAR(5)"}).items())
        indexes = [f"KEY ({name})" for name in declarations if rng.random() < 0.4]
        return name, Table(name, columns, (*keys, *indexes))

    def text(length: int) -> str:
        return f"VARCHAR({length}) COLLATE {rng.choice(('utf8mb4_general_ci', 'utf8mb4_general_ci', 'utf8mb4_bin'))}"

    post = {"org": rng.choice(("INT", "TINYINT UNSIGNED")), "author_id": "INT", "folder_id": "INT", "live": "BOOL"}
    post |= {"phase": text(5), "slug": text(5), "token": text(5), "made": "DATETIME", "dated": "VARCHAR(10)"}
    post |= {name: rng.choice(KINDS[name].declarations) for name in rng.sample(EDGY, 2)}
    parent = ["CONSTRAINT parent FOREIGN KEY (post_id) REFERENCES posts (id) ON DELETE CASCADE"] * (rng.random() < 0.4)
    tables = (
        table("users", role=text(5)),
        table("members", user_id="INT", org="INT"),
        table("blocks", user_id="INT", author_id="INT"),
        table("folders", parent_id="INT", user_id="INT", path=text(4)),
        table("posts", "UNIQUE KEY one (slug)", **post),
        table("comments", *parent, post_id="INT", author_id="INT"),
        table("votes", comment_id="INT", user_id="INT"),
        table("notes", ref="VARCHAR(4)"),
    )
    return dict(tables)


def random_data(rng: Random, tables: dict[str, Table]) -> Data:
    data = {name: [table.row(rng, key) for key in _ids(name)] for name, table in tables.items()}
    for row, slug in zip(data["posts"], rng.sample(VALUES["slug"], len(data["posts"])), strict=True):
        row["slug"] = slug
    return data


def load(link: Link, tables: dict[str, Table], data: Data) -> None:
    statements = [f"DELETE FROM {name}" for name in reversed(tables)]
    statements += [tables[name].insert(rows) for name, rows in data.items() if rows]
    link.must("BEGIN", *statements, "COMMIT")
