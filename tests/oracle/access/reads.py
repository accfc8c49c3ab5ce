"""The grammar of requests that fetch first and check later. `shapes` explains the gaps."""

from __future__ import annotations

from random import Random

from tests.oracle.access.shapes import Shape, in_some_session
from tests.oracle.access.worlds import World, plain, tested_by

_TABLES = ("posts",) * 4 + ("comments", "comments", "votes", "folders", "notes")
_PARENTS = {"comments": ("post_id", "posts"), "votes": ("comment_id", "comments")}
_JOIN = "INSERT INTO members VALUES (90, {_MY_UID}, {members.org any}, '')"
# Each may give access, with what takes it away again.
_CHANGES = (
    (_JOIN, "DELETE FROM members WHERE id = 90"),
    (_JOIN, "UPDATE members SET user_id = 9 WHERE id = 90"),
    ("INSERT INTO folders VALUES (90, 90, {_MY_UID}, {folders.path any}, '')", "DELETE FROM folders WHERE id = 90"),
    ("INSERT INTO blocks VALUES (90, {_MY_UID}, {blocks.author_id any}, '')", "DELETE FROM blocks WHERE id = 90"),
    ("UPDATE users SET role = 'admin' WHERE id = {_MY_UID}", "UPDATE users SET role = 'guest' WHERE id = {_MY_UID}"),
    ("UPDATE folders SET user_id = {_MY_UID} WHERE id = 1", "UPDATE folders SET user_id = 9 WHERE id = 1"),
    *(
        ("DELETE FROM blocks WHERE id IN (1,2,3)", f"{verb} blocks VALUES (1, 1, 2, ''), (2, 1, 3, ''), (3, 1, 1, '')")
        for verb in ("INSERT INTO", "INSERT IGNORE INTO", "REPLACE INTO")
    ),
    ("UPDATE posts SET live = 1 WHERE id = {posts.id any}", "UPDATE posts SET live = 0 WHERE id = {posts.id any}"),
    ("DELETE FROM comments WHERE id = {comments.id}", "INSERT INTO comments VALUES (90, {posts.id}, 1, '')"),
)  # fmt: skip


class Reads:
    FORMS = {"page": 6, "own_write": 1, "lost_access": 3, "other_context": 1, "warnings": 0.7}  # noqa: RUF012

    def __init__(self, rng: Random, world: World) -> None:
        self._rng, self._world = rng, world

    def shape(self, form: str = "") -> Shape:
        form = form or self._rng.choices([*self.FORMS], [*self.FORMS.values()])[0]
        return in_some_session(self._rng, Shape(form, getattr(self, f"_{form}")()), other_modes=0.2)

    def _page(self) -> list[str]:
        """Two or three reads, each several times, so that later ones meet the facts of earlier ones."""
        rng = self._rng
        reads = [self._read(rng.choice(_TABLES)) for _ in range(rng.choice((1, 1, 2)))]
        return [read.replace("#", str(turn)) for turn in range(rng.randint(1, 4)) for read in reads]

    def _read(self, table: str) -> str:
        """`#` numbers the model row."""
        rng, columns = self._rng, [*self._world.tables[table].columns]
        key, other = f"{{{table}.id #}}", rng.choice(columns)
        keys = f"({key}, {{{table}.id 1#}}, {{{table}.id 2#}})"
        listed = rng.choice(("*", "*", "*", "id, secret", "secret", f"id, {other}", "COUNT(*)", "MAX(secret)"))
        tests = [f"id = {key}", f"id = {key} LIMIT 1", f"id IN {keys}", f"id IN {keys}"]
        tests += [f"id IN {keys} AND {other} >= {{{table}.{other} #}}", f"id = {key} OR id = {{{table}.id 1#}}"]
        if "(" not in listed:
            tests.append(f"id IN {keys} ORDER BY {other}, id LIMIT 2")
        form = rng.choices(("key", "parent", "outline", "repeat", "hidden"), (5, 3, 3, 2, 0.3))[0]
        if form == "parent" and table in _PARENTS:
            return self._by_parent(table, listed)
        if form == "outline" and (outlines := [v for v in self._world.views_of(table) if v.columns != ("*",)]):
            return self._by_outline(table, rng.choice(outlines).columns, listed)
        if form == "repeat":
            condition = self._world.unfolded(rng.choice(self._world.views_of(table)).condition)
            condition = plain(condition, table).replace("_NOW", "NOW()")
            condition = condition.replace("_MY_UID", "{_MY_UID}").replace("_TOKEN", "{_TOKEN}")
            tests = [f"{condition} AND id IN {keys}", f"{condition} AND id > {{{table}.id any#}}", condition]
        elif form == "hidden":
            tests = [f"{other} = {{{table}.{other} any#}}", f"secret = {{{table}.secret #}}"]
        return f"SELECT {listed} FROM {table} WHERE {rng.choice(tests)}"

    def _by_parent(self, table: str, listed: str) -> str:
        column, parent = _PARENTS[table]
        one, many = f"= {{{parent}.id #}}", f"IN ({{{parent}.id #}}, {{{parent}.id 1#}})"
        join = f"{parent} p {self._rng.choice(('JOIN', 'LEFT JOIN'))} {table} c ON c.{column} = p.id"
        forms = [f"SELECT {listed} FROM {table} WHERE {column} {test}" for test in (one, one, many)]
        forms += [f"SELECT p.secret, c.* FROM {join} WHERE p.id {many}"]
        forms += [f"SELECT p.* FROM {join} WHERE c.id = {{{table}.id #}}"]
        last = f"(SELECT {self._rng.choice(('MAX(id)', 'MIN(id)', 'MAX(id) + 1'))} FROM {table} WHERE {column} = p.id)"
        forms += [f"SELECT p.secret, c.* FROM {parent} p LEFT JOIN {table} c ON c.id = {last} WHERE p.id {many}"]
        return self._rng.choice(forms)

    def _by_outline(self, table: str, shown: tuple[str, ...], listed: str) -> str:
        rng, column = self._rng, shown[1]
        test = rng.choice(("= {0 #}", "= {0 #}", "IN ({0 #}, {0 1#})")).replace("{0", f"{{{table}.{column}")
        listed = rng.choice((listed, "*", "DISTINCT id, secret", "id, secret, CONCAT(id, secret)"))
        endings = ("", "", " ORDER BY id DESC LIMIT 1", " ORDER BY secret, id LIMIT 1", " AND secret > '5'")
        ending = rng.choice(endings[:1] if "(" in listed[:6] else endings)
        return f"SELECT {listed} FROM {table} WHERE {'live = 1 AND ' * ('live' in shown)}{column} {test}{ending}"

    def _own_write(self) -> list[str]:
        rng, table = self._rng, self._rng.choice(_TABLES)
        column = rng.choice(["secret", *tested_by(*(view.condition for view in self._world.views_of(table)))])
        where = f"WHERE id = {{{table}.id 0}}{rng.choice(('', ' AND secret > {posts.secret any}'))}"
        update = f"UPDATE {table} SET {column} = {{{table}.{column} 1}} {where}"
        read = self._read(table).replace("#", "0")
        return ["BEGIN", read, rng.choice((update, update, f"DELETE FROM {table} {where}")), read, "ROLLBACK", read]

    def _glimpses(self) -> tuple[list[str], list[str]]:
        """Reads of any rows that show little, and reads of the same rows that show all."""
        table = self._rng.choice(_TABLES)
        tests = [f"id = {{{table}.id any}}", f"id = {{{table}.id any1}}"][: self._rng.randint(1, 2)]
        return tuple([f"SELECT {listed} FROM {table} WHERE {test}" for test in tests] for listed in ("id", "*"))

    def _warnings(self) -> list[str]:
        """A probe evaluates a view on hidden rows. If the read is then refused, nothing clears its warnings."""
        return [statement for read in self._glimpses()[1] for statement in (read, "SHOW WARNINGS")]

    def _lost_access(self) -> list[str]:
        conditions = " ".join(self._world.unfolded(v.condition) for t in _TABLES for v in self._world.views_of(t))
        bearing = [pair for pair in _CHANGES if any(f"~{word} " in conditions for word in pair[0].split()[:3])]
        (change, undo), (before, after) = self._rng.choice(bearing or _CHANGES), self._glimpses()
        undo = self._rng.choice((undo, undo, undo, "ROLLBACK", "ROLLBACK TO s"))
        return ["BEGIN", "SAVEPOINT s", change, *before, undo, *after, "ROLLBACK"]

    def _other_context(self) -> list[str]:
        name, other = self._rng.choice([("_MY_UID", "{members.user_id any}")] * 3 + [("_TOKEN", "{posts.token any}")])
        (before, after), withdraw = self._glimpses(), f"SET @{name} = NULL"
        return [withdraw, f"SET @{name} = {other}", *before, withdraw, *after[1:], f"SET @{name} = {{{name}}}", *after]
