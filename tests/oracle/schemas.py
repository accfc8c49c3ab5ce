"""Random schemas. A column's name decides its type and its few values, so that joins and filters often match."""

from __future__ import annotations

from dataclasses import dataclass, field
from random import Random


def pool(text: str) -> list[str]:
    return text.split("|")


_SMALL = pool("1|2|3|4")
_IDS = pool("1|2|3|4|5|6")
_TEXT = pool("'a'|'A'|'a '|'ä'|'b'|'B'|'ab'|'1'|'1x'|'01'")
VALUES = {
    "id": _IDS,
    "ref": _IDS,
    "owner": pool("1|2|3"),
    "n": _SMALL,
    "m": _SMALL,
    "flag": pool("0|1|1|2"),
    "big": pool("1|9007199254740992|9007199254740993|9007199254740994"),
    "price": pool("0.50|1.00|1.50|2.00"),
    "ci": _TEXT,
    "cs": _TEXT,
    "kind": pool("'a'|'b'|'1'"),
    "born": pool("'2001-01-01'|'2001-01-02'|'2090-01-01'"),
    "due": pool("'2001-01-01 00:00:00'|'2001-01-01 12:00:00'|'2001-01-02 00:00:00'|'2090-01-01 00:00:00'"),
}
INTEGERS = ("id", "ref", "owner", "n", "m", "flag", "big")
TEXTS = ("ci", "cs", "kind")
TIMES = ("born", "due")

# Literals that a server converts before it compares, or compares in an unexpected way.
_ODD_NUMBERS = pool("'2'|'2x'|' 1'|2.0|1.5|2e0|TRUE|-1|0|NULL|x'02'|'9007199254740993'|9007199254740992e0|'1.50'")
_ODD_TEXTS = pool("0|1|3|TRUE|NULL|''|'Ä'|'A '|'2'|x'61'|_binary'a'|BINARY 'a'|'a' COLLATE utf8mb4_general_ci")
_ODD_TIMES = pool("'2001-01-01'|'2001-01-01 12:00:00'|20010101|'01-01-01'|'2001-1-2'|'2091-01-01 00:00:00'|NULL")

CASE_INSENSITIVE = {
    "mariadb": ("utf8mb4_general_ci", "utf8mb4_unicode_ci", "utf8mb4_general_nopad_ci"),
    "mysql": ("utf8mb4_general_ci", "utf8mb4_unicode_ci", "utf8mb4_0900_ai_ci"),
}


def odd_values(column: str) -> list[str]:
    return _ODD_TEXTS if column in TEXTS else _ODD_TIMES if column in TIMES else _ODD_NUMBERS


def column_type(column: str, collation: str) -> str:
    return {
        "flag": "TINYINT(1)",
        "big": "BIGINT",
        "price": "DECIMAL(6,2)",
        "ci": f"VARCHAR(8) COLLATE {collation}",
        "cs": "VARCHAR(8) COLLATE utf8mb4_bin",
        "kind": f"ENUM('a','b','1') COLLATE {collation}",
        "born": "DATE",
        "due": "DATETIME",
    }.get(column, "INT")


@dataclass
class Table:
    name: str
    columns: list[str]
    nullable: set[str] = field(default_factory=set)
    primary: tuple[str, ...] = ()
    unique: str = ""
    parent: Table | None = None  # whose id the column `ref` refers to
    action: str = "RESTRICT"

    def ddl(self, collation: str) -> str:
        parts = [f"{c} {column_type(c, collation)}{'' if c in self.nullable else ' NOT NULL'}" for c in self.columns]
        if self.primary:
            parts.append(f"PRIMARY KEY ({', '.join(self.primary)})")
        if self.unique:
            parts.append(f"UNIQUE ({self.unique})")
        if self.parent:
            actions = f"ON DELETE {self.action} ON UPDATE {self.action}"
            parts.append(f"FOREIGN KEY (ref) REFERENCES {self.parent.name} (id) {actions}")
        return f"CREATE TABLE {self.name} ({', '.join(parts)})"

    def value(self, rng: Random, column: str) -> str:
        return "NULL" if column in self.nullable and rng.random() < 0.25 else rng.choice(VALUES[column])

    def insert(self, rng: Random, **given: str) -> str:
        values = (given.get(column) or self.value(rng, column) for column in self.columns)
        return f"INSERT INTO {self.name} ({', '.join(self.columns)}) VALUES ({', '.join(values)})"


def generate_tables(rng: Random, count: int) -> list[Table]:
    tables: list[Table] = []
    for number in range(count):
        style = rng.choices(("id", "pair", "keyless"), (6, 2, 2))[0] if number else "id"
        extras = rng.sample(("n", "m", "flag", "big", "price", "cs", "kind", "born", "due"), rng.randint(1, 3))
        columns = ["id"] * (style == "id") + ["owner"] + ["ref"] * bool(number) + ["ci", *extras]
        primary = {"id": ("id",), "pair": ("owner", "ref"), "keyless": ()}[style]
        table = Table(f"t{number}", columns, {c for c in columns if c not in primary and rng.random() < 0.5}, primary)
        if rng.random() < 0.4:
            table.unique = rng.choice(["ci", *(c for c in extras if c in ("n", "m", "cs", "big"))])
            table.nullable.add(table.unique)
        if number and rng.random() < 0.85:
            table.parent = rng.choice([earlier for earlier in tables if "id" in earlier.columns])
            table.action = rng.choice(["RESTRICT", "CASCADE", "CASCADE"] + ["SET NULL"] * ("ref" in table.nullable))
        tables.append(table)
    return tables
