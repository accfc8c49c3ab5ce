"""The grammar of writes, each aimed at one grant. `shapes` explains the gaps."""

from __future__ import annotations

import re
from random import Random

from tests.oracle.access.shapes import Shape, in_some_session
from tests.oracle.access.worlds import Grant, World, plain, tested_by

_FORMS = {
    "INSERT": {"insert": 4, "many_rows": 2, "batch": 1, "insert_set": 1, "insert_select": 2, "replace": 1, "upsert": 3},
    "UPDATE": {"update": 7, "save": 2, "case_list": 2, "joined_update": 2},
    "DELETE": {"delete": 3, "joined_delete": 1.5},
}
_NUMBERS = ("org", "author_id", "folder_id", "live", "tiny", "big", "huge", "price", "user_id", "post_id", "comment_id")
_JOINS = {"comments": ("posts", "post_id"), "votes": ("comments", "comment_id"), "posts": ("folders", "folder_id")}
_BATCH = 34  # rows, which is enough for the proxy to read them as one literal


class Writes:
    FORMS = {form: weight for forms in _FORMS.values() for form, weight in forms.items()}  # noqa: RUF012

    def __init__(self, rng: Random, world: World) -> None:
        self._rng, self._world = rng, world

    def shape(self, form: str = "") -> Shape:
        rng, world = self._rng, self._world
        form = form or rng.choices([*self.FORMS], [*self.FORMS.values()])[0]
        (privilege,) = (name for name, forms in _FORMS.items() if form in forms)
        grants = [grant for table in world.tables for grant in world.grants_of(table)]
        grant = rng.choice([g for g in grants if privilege in g.privileges or rng.random() < 0.02] or grants)
        write = getattr(_Write(rng, world, grant), form)()
        writes = [write.replace("#", str(turn)) for turn in range(1 if form == "batch" else rng.randint(1, 3))]
        if rng.random() < 0.15:
            writes.insert(rng.randrange(len(writes)), self._change_of_grounds(grant))
        reads = self._reads(grant, " ".join(writes)) if not world.has_probes or form == "save" else []
        models = {grant.table: grant.condition, f"{grant.table} new": grant.check or grant.condition}
        return in_some_session(rng, Shape(form, ["BEGIN", *reads, *writes, "ROLLBACK"], models), other_modes=0.4)

    def _reads(self, grant: Grant, writes: str) -> list[str]:
        """What a page would have read before it writes."""
        table, conditions = grant.table, self._world.unfolded(f"{grant.condition} {grant.check}")
        rows = dict.fromkeys(re.findall(rf"\{{{table}\.\w+ ((?:new)?\d+)}}", writes))

        def by_id(name: str, column: str, rows: list[str]) -> list[str]:
            gaps = ", ".join(f"{{{table}.{column} {row}}}" for row in rows)
            return [f"SELECT * FROM {name} WHERE id IN ({gaps})"] * bool(rows)

        reads = ["SELECT * FROM users WHERE id = {_MY_UID}"] * ("~users" in conditions)
        reads += ["SELECT * FROM members WHERE user_id = {_MY_UID}"] * ("~members" in conditions)
        if table in _JOINS and f"~{_JOINS[table][0]}" in conditions:
            reads += by_id(*_JOINS[table], [*rows])
        return reads + by_id(table, "id", [row for row in rows if row.isdigit()])

    def _change_of_grounds(self, grant: Grant) -> str:
        """A write that may take away what the next one rests on."""
        conditions = self._world.unfolded(f"{grant.condition} {grant.check}")
        changes = {
            "~members": "DELETE FROM members WHERE user_id = {_MY_UID}",
            "~blocks": "INSERT INTO blocks (user_id, author_id, secret) VALUES ({_MY_UID}, {blocks.author_id any}, '')",
            "~users": "UPDATE users SET role = 'guest' WHERE id = {_MY_UID}",
        }
        own = _Write(self._rng, self._world, grant).update().replace("#", "0")
        return self._rng.choice([own, *(change for name, change in changes.items() if name in conditions)])


class _Write:
    """`#` numbers the model row, so that a request can repeat a write on other rows."""

    def __init__(self, rng: Random, world: World, grant: Grant) -> None:
        self._rng, self._world, self._grant = rng, world, grant
        self._name, self._columns = grant.table, world.tables[grant.table].columns
        self._tested = tested_by(grant.condition, grant.check)

    def _chance(self, probability: float) -> bool:
        return self._rng.random() < probability

    def _ignore(self, probability: float = 0.2) -> str:
        return "IGNORE " * self._chance(probability)

    def _old(self, column: str, row: str = "#") -> str:
        return f"{{{self._name}.{column} {row}}}"

    def _new(self, column: str, row: str = "#") -> str:
        kind = "new" if column in self._tested else "fresh" if column in ("id", "slug") else "any"
        return self._old(column, f"{kind}{row}")

    # INSERT

    def _given(self) -> list[str]:
        """Some columns are left to their defaults."""
        required = [c for c, text in self._columns.items() if "NOT NULL" in text and "DEFAULT" not in text]
        chances = {c: 1 if c in required else 0.85 if c in self._tested else 0.3 for c in ("id", *self._columns)}
        given = [c for c, chance in chances.items() if c in ("slug", "secret") or self._chance(chance)]
        return self._rng.sample(given, len(given))

    def _cell(self, column: str, row: str, odd: float) -> str:
        value = self._new(column, row)
        return self._rng.choice(("DEFAULT", "NULL", f"({value})", f"{value} + 0")) if self._chance(odd) else value

    def _values(self, count: int, meets: bool = False) -> str:
        """If it `meets` old rows, it has their keys."""
        given = self._given()
        keys = self._rng.choice((["id"], ["id"], ["slug"], ["id", "slug"])) if meets else []
        given += [key for key in keys if key == "id" and key not in given]
        odd = 0.04 if count < _BATCH else 0.0005
        rows = (
            ", ".join(self._old(c, row) if c in keys else self._cell(c, row, odd) for c in given)
            for row in (f"{number or ''}#" for number in range(count))
        )
        return f"INTO {self._name} ({', '.join(given)}) VALUES ({'), ('.join(rows)})"

    def insert(self) -> str:
        return f"INSERT {self._ignore()}{self._values(1)}"

    def many_rows(self) -> str:
        return f"INSERT {self._ignore()}{self._values(self._rng.randint(2, 4))}"

    def batch(self) -> str:
        verb = self._rng.choice(("INSERT", "INSERT", "INSERT IGNORE", "REPLACE"))
        return f"{verb} {self._values(_BATCH, meets=verb == 'REPLACE')}"

    def insert_set(self) -> str:
        cells = [f"{column} = {self._cell(column, '#', 0.04)}" for column in self._given()]
        return f"INSERT {self._ignore()}INTO {self._name} SET {', '.join(cells)}"

    def insert_select(self) -> str:
        given = [column for column in self._given() if column != "id"]
        cells = [self._new(c) if c == "slug" or self._chance(0.3) else self._copy(c, 0.08) for c in given]
        select = f"SELECT {'DISTINCT ' * self._chance(0.1)}{', '.join(cells)} FROM {self._name} WHERE {self._rows()}"
        return f"INSERT {self._ignore()}INTO {self._name} ({', '.join(given)}) {select}"

    def replace(self) -> str:
        return f"REPLACE {self._values(self._rng.choice((1, 1, 2)), meets=True)}"

    def upsert(self) -> str:
        values = self._values(self._rng.choice((1, 1, 2)), meets=self._chance(0.8))
        offered = [f"{column} = VALUES({self._copy(column, 0.1)})" for column in self._assigned()]
        assignments = self._rng.choice(
            (", ".join(offered), self._assignments(), f"{self._assignments()}, {offered[0]}")
        )
        return f"INSERT {self._ignore()}{values} ON DUPLICATE KEY UPDATE {assignments}"

    # UPDATE and DELETE

    def _rows(self, alias: str = "") -> str:
        rng, row = self._rng, alias or self._name
        key, keys = f"{row}.id = {self._old('id')}", f"{row}.id IN ({self._old('id')}, {self._old('id', '1#')})"
        condition = plain(self._world.unfolded(self._grant.condition), row).replace("_NOW", "NOW()")
        condition = condition.replace("_MY_UID", "{_MY_UID}").replace("_TOKEN", "{_TOKEN}")
        pinned = " AND ".join(f"{row}.{column} = {self._old(column)}" for column in self._tested or ["id"])
        forms = {
            key: 6,
            keys: 3,
            f"{condition} AND {row}.id > {self._old('id', 'any#')}": 1.5,
            f"{key} AND {pinned}": 1,
        }
        forms |= {
            key.replace(".id =", "._rowid ="): 0.3,
            f"{row}.id = {row}.id": 0.2,
            pinned: 1,
            f"{row}.slug = {self._old('slug')}": 1 if "slug" in self._columns else 0,
        }
        return rng.choices([*forms], [*forms.values()])[0]

    def _assigned(self) -> list[str]:
        allowed = [*(self._grant.columns if self._grant.columns and self._chance(0.9) else self._columns)]
        tested = [column for column in self._tested if column in allowed and self._chance(0.6)]
        return [*dict.fromkeys([*tested, self._rng.choice(allowed), *["id"] * self._chance(0.03)])]

    def _copy(self, column: str, other: float) -> str:
        """This column, or by chance one whose values it might take."""
        alike = [c for c in self._columns if (c in _NUMBERS) == (column in _NUMBERS)]
        return self._rng.choice(alike) if self._chance(other) else column

    def _assignments(self, prefix: str = "") -> str:
        rng, items = self._rng, []
        for column in self._assigned():
            target, new, other = prefix + column, self._new(column), prefix + self._copy(column, 1)
            spoilt = self._old(column, "any9#")
            forms = {
                f"{target} = {new}": 14,
                f"{target} = {rng.choice(('DEFAULT', 'NULL', target, other, f'{target} + 1'))}": 3,
                f"{target} = {spoilt}, {target} = {new}": 1,
                f"{target} = {new}, {target} = {rng.choice((target, spoilt))}": 0.5,
                f"{other} = {new}, {target} = {other}": 1,
                f"{other} = {new}, {target} = (SELECT {other})": 0.4,
                f"{target} = {other}, {other} = {target}": 0.5,
            }
            items.append(rng.choices([*forms], [*forms.values()])[0])
        return ", ".join(items)

    def _limit(self) -> str:
        return " ORDER BY id DESC LIMIT 1" * self._chance(0.1)

    def update(self) -> str:
        return f"UPDATE {self._ignore(0.03)}{self._name} SET {self._assignments()} WHERE {self._rows()}{self._limit()}"

    def save(self) -> str:
        """Django assigns every column, most of them what it has read."""
        changed = self._assigned()
        cells = (f"{c} = {self._new(c) if c in changed else self._old(c)}" for c in self._columns)
        return f"UPDATE {self._name} SET {', '.join(cells)} WHERE id = {self._old('id')}"

    def case_list(self) -> str:
        rows, items = ("#", "1#", "2#")[: self._rng.randint(2, 3)], []
        for column in self._assigned():
            listed = rows[self._chance(0.1) :]
            branches = " ".join(f"WHEN (id = {self._old('id', row)}) THEN {self._new(column, row)}" for row in listed)
            items.append(f"{column} = CASE {branches}{self._rng.choice((' ELSE NULL', '', f' ELSE {column}'))} END")
        keys = ", ".join(self._old("id", row) for row in rows)
        return f"UPDATE {self._name} SET {', '.join(items)} WHERE id IN ({keys})"

    def _join(self) -> str:
        """The table as `a`, with its parent or itself as `b`."""
        kind = self._rng.choice(("JOIN", "JOIN", "LEFT JOIN", "RIGHT JOIN"))
        if self._name in _JOINS and self._chance(0.5):
            return "{} a {} {} b ON b.id = a.{}".format(self._name, kind, *_JOINS[self._name])
        return f"{self._name} a {kind} {self._name} b ON b.id = {self._rng.choice(('a.id', self._old('id', '5#')))}"

    def joined_update(self) -> str:
        join, assignments = self._join(), self._assignments("a.")
        if f"{self._name} b" in join:
            column = self._assigned()[0]
            more = (self._assignments("b."), f"a.{column} = b.{column}", f"b.{column} = a.{column}")
            assignments = self._rng.choice((assignments, *(f"{assignments}, {extra}" for extra in more)))
        elif self._chance(0.3):
            assignments += ", b.secret = 'x'"
        return f"UPDATE {self._ignore(0.03)}{join} SET {assignments} WHERE {self._rows('a')}"

    def delete(self) -> str:
        return f"DELETE {self._ignore(0.03)}FROM {self._name} WHERE {self._rows()}{self._limit()}"

    def joined_delete(self) -> str:
        targets, join = self._rng.choice(("a", "a", "a", "a, b", "b")), self._join()
        start = self._rng.choice((f"DELETE {targets} FROM {join}", f"DELETE FROM {targets} USING {join}"))
        return f"{start} WHERE {self._rows('a')}"
