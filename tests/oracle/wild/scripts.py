"""The grammar of whole scripts: a read alone, or with a mode, its warnings, or writes that are rolled back."""

from __future__ import annotations

from dataclasses import replace
from random import Random

from tests.oracle.wild.constructs import sentence
from tests.oracle.wild.kinds import STORED, kind_of
from tests.oracle.wild.parts import NEXT, OVERWRITES, Hole, Part, Piece, Script, joined, option, part
from tests.oracle.wild.reads import Reads, Scope, Source
from tests.oracle.wild.worlds import GUARD, GUARDED, MERGED, Table, World, quoted

# Each is a method of `Scripts`, with its weight.
FORMS = {
    "nested": 38,
    "filtered": 13,
    "lookup": 22,
    "catalogue": 2,
    "warnings": 6,
    "write": 18,
    "guarded": 1,
    "construct": 15,
}
_MODES = (
    *["NO_BACKSLASH_ESCAPES"] * 4, "", "", "ANSI_QUOTES,PIPES_AS_CONCAT", "PAD_CHAR_TO_FULL_LENGTH",
    "NO_ZERO_DATE,NO_ZERO_IN_DATE", "TIME_ROUND_FRACTIONAL", "TIME_TRUNCATE_FRACTIONAL", "EMPTY_STRING_IS_NULL",
    "ALLOW_INVALID_DATES", "HIGH_NOT_PRECEDENCE", "NO_UNSIGNED_SUBTRACTION", "SIMULTANEOUS_ASSIGNMENT",
)  # fmt: skip
_FROM_ITSELF = ("IF(@ = #, #, @)", "IF(@ > #, #, @)", "LEAST(@, #)", "NULLIF(@, #)", "RIGHT(@, 2)", "@")
_STEPS = (
    "@ + 1",
    "@ - 1",
    "@ + #",
    "@ - #",
    "COALESCE(@, #) + #",
    "COALESCE(@, 0) + 1",
    "COALESCE(@, #) - 1",
    "COALESCE(@, 0e0) + 1",
)
_NEW_KEY = "20"


def _statements(*statements: Piece) -> Part:
    return joined(NEXT, statements)


def _rolled_back(*statements: Piece) -> Part:
    return _statements("BEGIN", *statements, "ROLLBACK")


def _assignable(table: Table) -> list[str]:
    """No column that a view tests, since a write that moves a row into view is no leak."""
    tested = {"id", *(view.column for view in table.filters)}
    return [column for column in table.stored if column not in tested]


class Scripts:
    def __init__(self, rng: Random, world: World, uid: str) -> None:
        self.rng, self.world, self.uid = rng, world, uid
        self._public = [table for table in world.ordinary if table.public]
        self._other = [table for table in world.ordinary if not table.public and table.name != GUARDED]

    def script(self, form: str = "") -> Script:
        rng = self.rng
        tree = getattr(self, f"_{form or rng.choices([*FORMS], [*FORMS.values()])[0]}")()
        is_prepared = rng.random() < 0.15
        if rng.random() < 0.12:
            mode = rng.choice(_MODES)
            changed = _statements(f"SET sql_mode = '{mode}'", tree, "SET sql_mode = DEFAULT")
            tree = part("{}", changed, tag=f"sql_mode {mode}", simpler=tree)
        elif rng.random() < 0.03:
            charset = rng.choice(("latin1", "utf8mb3", "ascii", "utf8mb4 COLLATE utf8mb4_bin"))
            changed = _statements(f"SET NAMES {charset}", tree, "SET NAMES utf8mb4")
            tree = part("{}", changed, tag=f"SET NAMES {charset}", simpler=tree)
        return Script(tree, is_prepared)

    def _reads(self, tables: list[Table], size: int) -> Reads:
        return Reads(self.rng, self.world, self.uid, tables, size)

    def _nested(self) -> Part:
        """Tables with public columns need no solver, so these can afford to be large."""
        return self._reads(self._public, self.rng.randint(1, 6)).read()

    def _filtered(self) -> Part:
        return self._reads(self._other, self.rng.choice((0, 0, 0, 1, 2))).read()

    def _lookup(self) -> Part:
        reads = self._reads(self._other, 0)
        return reads.joined_lookup() if reads.chance(0.25) else reads.lookup()

    def _construct(self) -> Part:
        return sentence(self._reads(self._public, 0), self.rng.choice(self._other))

    def _catalogue(self) -> Part:
        return self._reads(self._other, 0).catalogue()

    def _warnings(self) -> Part:
        """A read may leave the warnings of the one before it in place, above all if its result is cached."""
        read = self._reads(self.rng.choice((self._public, self._other)), 0).read()
        if self.rng.random() < 0.4:
            return _statements(read, "SHOW WARNINGS")
        other = self.rng.choice((self._reads(self._public, 0).read(), part("SELECT id FROM open0"), part("SELECT 1")))
        before, after = (option(f"{{}}{NEXT}", other, tag=f"another read {when}") for when in ("before", "after"))
        return part("{}{}{}SHOW WARNINGS", before, option(f"{{}}{NEXT}", read), after)

    # Writes

    def _write(self) -> Part:
        rng = self.rng
        others = [table for table in self._other if table.name not in (GUARD, MERGED)]
        reads = self._reads(self._public if rng.random() < 0.8 else others, rng.choice((0, 0, 0, 1, 2)))
        table, reads.is_write = reads.table, True
        source = Source(table.name, [*table.columns], table.public or [*table.columns], table)
        scope = Scope(([source],), daring=0.4 if table.public else 0.02)
        forms = {self._update: 6, self._delete: 1.5, self._joined_write: 1}
        forms |= {self._insert: 2.5, self._insert_selected: 0.5} if table.public else {}
        write = rng.choices([*forms], [*forms.values()])[0](reads, source, scope)
        after = [option(f"{NEXT}SHOW WARNINGS")] * reads.chance(0.2)
        if table.public:
            after.append(option(f"{NEXT}{self.world.views(table)[0][0]}"))
        return _rolled_back(joined("", [write, *after]))

    def _rows(self, reads: Reads, source: Source, scope: Scope, pinned: str = "") -> Part:
        conditions = reads.views_conditions(source, scope)
        if reads.chance(0.6):
            conditions.append(reads.template(self.rng.choice(("@ = #", "@ IN (#, #)")), "id", "id", sort="condition"))
        if pinned:
            form = self.rng.choice(("@ = #", "@ IN (#, #, #, #, #, #)"))
            conditions.append(reads.template(form, quoted(pinned), pinned, tag="pinned column", sort="condition"))
        elif reads.chance(0.45):
            conditions.append(reads.condition(scope))
        order = reads.name(*reads.pick(scope), scope)
        limit = option(" ORDER BY {}, id LIMIT 2", order, tag="order of a write") if reads.chance(0.1) else ""
        where = option(" WHERE {}", joined(" AND ", conditions), tag="filter of a write") if conditions else ""
        return part("{}{}", where, limit)

    def _assignment(self, reads: Reads, table: Table, scope: Scope) -> tuple[Part, str]:
        """With the column that it copies, if it only copies one."""
        rng, free = self.rng, _assignable(table)
        shown = [column for column in free if column in table.public]
        column = rng.choice(shown if shown and reads.chance(0.4) else free)
        start, copied = f"{quoted(column)} = ", rng.choice(table.stored)
        form = rng.choices(("literal", "default", "copy", "itself", "value"), (3, 2, 2, 5, 2))[0]
        if form == "itself":
            is_step = kind_of(column).family == "number" and reads.chance(0.7)
            text = start + rng.choice(_STEPS if is_step else _FROM_ITSELF)
            return reads.template(text, quoted(column), column, tag="assignment from itself"), ""
        value = {
            "literal": part("{}", reads.literal(column)),
            "default": part(rng.choice(("DEFAULT", "DEFAULT", f"DEFAULT({quoted(copied)})")), tag="DEFAULT"),
            "copy": part(quoted(copied), tag="copy"),
        }.get(form) or reads.value(scope)
        return part(f"{start}{{}}{OVERWRITES * (column not in table.public)}", value), copied * (form == "copy")

    def _update(self, reads: Reads, source: Source, scope: Scope) -> Part:
        table = reads.table
        assignment, copied = self._assignment(reads, table, scope)
        more = option(", {}", self._assignment(reads, table, scope)[0]) if reads.chance(0.2) else ""
        rows = self._rows(reads, source, scope, copied if reads.chance(0.7) and copied != "id" else "")
        ignore = option("IGNORE ", tag="IGNORE") if reads.chance(0.2) else ""
        return part(f"UPDATE {{}}{table.name} SET {{}}{{}}{{}}", ignore, assignment, more, rows, tag="UPDATE")

    def _delete(self, reads: Reads, source: Source, scope: Scope) -> Part:
        returning = option(" RETURNING {}", reads.value(scope), tag="RETURNING") if reads.chance(0.15) else ""
        return part(f"DELETE FROM {source.alias}{{}}{{}}", self._rows(reads, source, scope), returning, tag="DELETE")

    def _joined_write(self, reads: Reads, source: Source, scope: Scope) -> Part:
        """It assigns only a literal: which joined row would supply any other value is the server's choice."""
        table, sources = reads.table, [source]
        other = reads.source(Scope(), sources)
        scope = replace(scope, levels=(sources,), daring=0.1)
        tests = [reads.condition(scope), *(test for each in sources for test in reads.views_conditions(each, scope))]
        kind = self.rng.choice(("JOIN", "LEFT JOIN"))
        join = part(f"{table.name} {kind} {{}} ON {{}}", other, joined(" AND ", tests), tag="joined write")
        if reads.chance(0.3):
            return part(f"DELETE {table.name} FROM {{}}", join, tag="DELETE")
        column = self.rng.choice(_assignable(table))
        text = f"UPDATE {{}} SET {table.name}.{quoted(column)} = {{}}{OVERWRITES}"
        return part(text, join, reads.literal(column, odd=0), tag="UPDATE")

    def _insert_selected(self, reads: Reads, source: Source, scope: Scope) -> Part:
        column, query = quoted(self.rng.choice(reads.table.public[1:3])), reads.query(Scope(), ["v"])
        text = f"INSERT IGNORE INTO {source.alias} (id, {column}) SELECT {_NEW_KEY}, MAX(v) FROM ({{}}) q"
        return part(text, query, tag="INSERT ... SELECT")

    def _insert(self, reads: Reads, source: Source, scope: Scope) -> Part:
        rng, table = self.rng, reads.table
        given = [c for c in table.stored[1:] if "NOT NULL" in table.columns[c] or reads.chance(0.5)]
        values = [reads.value(Scope()) if reads.chance(0.1) else reads.literal(c, odd=0.05) for c in given]
        key = rng.choice((_NEW_KEY, reads.literal("id")))
        row = part(
            f"{table.name} ({', '.join(map(quoted, ['id', *given]))}) VALUES ({{}})", joined(", ", [key, *values])
        )
        if reads.chance(0.5):
            update = self._assignment(reads, table, scope)[0]
            return part("INSERT INTO {} ON DUPLICATE KEY UPDATE {}", row, update, tag="upsert")
        verb = rng.choice(("INSERT", "INSERT IGNORE", "REPLACE"))
        return part(f"{verb} INTO {{}}{OVERWRITES}", row, tag=verb)

    # Facts

    def _guarded(self) -> Part:
        """Learn of a row that gives access, perhaps only for a while, and then read what it guards."""
        rng, guard, reads = self.rng, self.world.guard, self._reads([self.world.tables[GUARDED]], 0)
        org = reads.literal("org", odd=0.3)
        learn = rng.choice(("SELECT * FROM %s", "SELECT 1 FROM %s LIMIT 1", "SELECT MAX(org) FROM %s"))
        learn = part(learn % f"{guard} WHERE n = {self.uid} AND org = {{}}", org, tag="MERGE table" * (guard == MERGED))
        read = part(f"SELECT * FROM {GUARDED} WHERE org = {{}}", org, tag="guarded read")
        if reads.chance(0.3):
            return _statements(learn, read)
        stored = replace(org, oddity=STORED, pool=kind_of("org").stored)
        grant = part(f"INSERT INTO {GUARD} VALUES ({_NEW_KEY}, {self.uid}, {{}})", stored)
        revoke = rng.choice(("DELETE FROM %s", "UPDATE %s SET n = NULL", "UPDATE %s SET org = NULL"))
        revoke = f"{revoke % rng.choice((GUARD, guard))} WHERE id = {_NEW_KEY}"
        return _rolled_back(grant, learn, part(revoke, tag="access revoked"), read)


def fill(rng: Random, holes: list[Hole], retyped: Hole | None = None) -> dict[Hole, str]:
    """Half the time, all literals come from the same region of their pools, so that they fall close together."""
    random = rng.random
    start, spread = (0.8 * random(), 0.2) if random() < 0.5 else (0, 1)
    literals = {hole: hole.pool[int((start + spread * random()) * len(hole.pool))] for hole in holes}
    return literals | {retyped: rng.choice(retyped.other)} if retyped else literals
