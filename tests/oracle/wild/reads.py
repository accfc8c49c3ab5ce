"""The grammar of reads. Nothing here knows what the proxy allows, or which column a server takes a name for.

A result never depends on the order in which the server meets rows: LIMIT comes with an order on every output, and a
grouped select has no bare column.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from itertools import chain, count
from random import Random

from tests.oracle.wild.kinds import EDGES, HIDDEN_IDS, PATTERNS, STORED, kind_of
from tests.oracle.wild.parts import ORDERED, Hole, Part, Piece, joined, option, part
from tests.oracle.wild.worlds import Filter, Table, World, quoted

DATABASE = "this_database"  # stands for the scratch database's name
_OPERATORS = ("=", "=", "=", "<>", "<", "<=", ">", ">=", "<=>")
_LOOKALIKES = {"i": "\u0130\u0131", "k": "\u212a", "s": "\u017f", "a": "ä\uff41", "ä": "aÄ", "e": "é", "o": "ö"}
# In each, # is the next operand. Many give a result whose type or length depends on an operand's value.
_FUNCTIONS = (
    "# + 0", "# + #", "# * #", "- #", "# DIV 2", "# % 2", "# | #", "COALESCE(#, #)", "IFNULL(#, #)", "NULLIF(#, #)",
    "CONCAT(#, #)", "HEX(#)", "LENGTH(#)", "CAST(# AS SIGNED)", "CAST(# AS DATE)", "CAST(# AS CHAR(1))",
    "GREATEST(#, #)", "CAST(# AS DECIMAL(2,1))", "DATE_ADD(#, INTERVAL 1 DAY)", "YEAR(#)", "FIND_IN_SET(#, #)",
    "ST_X(POINT(LENGTH(#), 1))", "CONVERT(# USING utf8mb4) COLLATE `utf8mb4_bin`", "WEIGHT_STRING(#)", "COLLATION(#)",
    "# IS UNKNOWN", "JSON_VALUE(JSON_ARRAY(#), '$[0]')",
)  # fmt: skip
_SIZED_FUNCTIONS = (
    "ROUND(1.5, #)", "TRUNCATE(1.5, #)", "LEFT('abcdef', #)", "SUBSTR('abcdef', #)", "REPEAT('a', # % 9)",
    "LPAD('a', # % 9, 'b')", "FORMAT(1.5, #)", "IF(#, 1, 1.50)", "FROM_UNIXTIME(#)", "TIME(#)",
)  # fmt: skip
_AGGREGATES = ("MIN(#)", "MAX(#)") * 4 + ("COUNT(#)", "COUNT(DISTINCT #)", "BIT_XOR(#)", "SUM(# = 1)", "COUNT(*)")
_CONTRADICTIONS = (
    "@ >= # AND @ <= #", "@ > # AND @ < #", "@ = # AND @ = #", "@ = # AND @ <> #", "@ BETWEEN # AND #",
    "@ < # AND (@ BETWEEN # AND # OR @ < @)", "@ > # AND @ BETWEEN COALESCE(#) AND #", "(@ = # OR 1 = 0) AND @ > #",
)  # fmt: skip
_FALSEHOODS = ("FALSE", "0", "1 = 0", "NULL", "NOT TRUE", "@ = NULL", "@ IN (NULL)", "@ IS NULL AND @ = #", "@ < @")
_SPECIAL_COLUMNS = {"row_start": "implicit column", "row_end": "implicit column", "lead_digit": "generated column"}
_SERVER_TABLES = {
    "tables": "table_rows avg_row_length data_length index_length auto_increment update_time table_type engine",
    "statistics": "cardinality index_name seq_in_index",
    "partitions": "table_rows data_length",
    "columns": "column_name is_nullable",
}


@dataclass
class Source:
    alias: str
    columns: list[str]
    visible: list[str]  # those that a careful statement would use
    table: Table | None = None


@dataclass(frozen=True)
class Scope:
    levels: tuple[list[Source], ...] = ()  # the innermost is last
    daring: float = 0.02  # the chance of using something that no view shows
    common: tuple[Source, ...] = ()  # WITH queries


class Reads:
    """Makes one script's reads. Names gather round one table and one of its hidden columns, so that they collide."""

    def __init__(self, rng: Random, world: World, uid: str, tables: list[Table], size: int) -> None:
        """`size` is roughly the number of joins and subqueries to spend."""
        self.rng, self.world, self.uid, self.size = rng, world, uid, size
        self.table = rng.choice(tables)
        hidden = [name for name in self.table.names if name not in self.table.public] or self.table.names
        self.secret = rng.choice(hidden + [name for name in hidden if name not in self.table.columns] * 2)
        self.is_write = False
        self._public = [table for table in world.ordinary if table.public]
        self._numbers = count()

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def spend(self, probability: float) -> bool:
        is_spent = self.size > 0 and self.chance(probability)
        self.size -= is_spent
        return is_spent

    # Names and literals

    def respelled(self, name: str, probability: float = 0.01) -> Piece:
        places = [index for index, letter in enumerate(name) if letter in _LOOKALIKES]
        if not places or not self.chance(probability):
            return quoted(name)
        at = self.rng.choice(places)
        odd = f"`{name[:at]}{self.rng.choice(_LOOKALIKES[name[at]])}{name[at + 1 :]}`"
        return self.rng.choice(
            (part(odd, tag="non-ASCII name", simpler=part(quoted(name))),) * 3 + (f"`{name.upper()}`",)
        )

    def name(self, source: Source, column: str, scope: Scope) -> Part:
        spelled = self.respelled(column)
        full = part(f"{source.alias}.{{}}", spelled, tag=_SPECIAL_COLUMNS.get(column, ""))
        holders = sum(column in other.columns for other in scope.levels[-1])
        # MariaDB can crash on a database's name before a derived table's, unless an enclosing table answers to it.
        shadows = any(s.table and s.alias == source.alias and column in s.columns for s in chain(*scope.levels[:-1]))
        weights = (5, 5 if holders < 2 else 0, 5 if shadows else 1 if source.table else 0)
        style = self.rng.choices(("full", "bare", "database"), weights)[0]
        if style == "database":
            return part(f"{DATABASE}.{{}}", full, tag="database qualifier", simpler=full)
        return part("{}", spelled, tag=full.tag or "bare name", simpler=full) if style == "bare" else full

    def pick(self, scope: Scope) -> tuple[Source, str]:
        level = scope.levels[-1] if self.chance(0.7) else self.rng.choice(scope.levels)
        choices = [(s, c) for s in level for c in (s.columns if self.chance(scope.daring) else s.visible)]
        secrets = [(s, c) for outer in scope.levels for s in outer for c in s.visible if c == self.secret]
        if secrets and self.chance(0.5):
            return self.rng.choice(secrets)
        return self.rng.choice(choices or [(s, c) for s in level for c in s.columns])

    def literal(self, column: str, odd: float = 0.4) -> Hole:
        pools = kind_of(column).literals
        oddity = self.rng.choices([*pools], [3 if name in EDGES else 1 for name in pools])[0]
        oddity = oddity if self.chance(odd) else STORED
        pool, other = pools[oddity], pools.get("number for a string") or pools.get("number in a string") or ["0"]
        if self.is_write and column == "id":
            # Whether a key exists is not protected from writes, so they name no key that only one twin has.
            return Hole(STORED, *[[key for key in pools[STORED] if key not in HIDDEN_IDS]] * 3)
        return Hole(oddity, pool, pools[STORED], other, column)

    def template(self, text: str, reference: Piece, column: str, odd: float = 0.4, **labels: str) -> Part:
        """In the text, @ is the column and # a literal for it. The literals are all odd in the same way."""
        hole = self.literal(column, odd)
        pieces = [reference if mark == "@" else replace(hole) for mark in text if mark in "@#"]
        return part(text.replace("@", "{}").replace("#", "{}"), *pieces, **labels)

    # Values

    def value(self, scope: Scope) -> Part:
        if self.spend(0.3):
            inner = self.scalar(scope)
            return self.call(_SIZED_FUNCTIONS, scope, inner) if self.chance(0.4) else inner
        if not scope.levels or self.chance(0.05):
            return part("{}", self.literal(self.rng.choice(("n", "name")), odd=0), sort="value")
        if self.chance(0.12):
            return self.call(_FUNCTIONS if self.chance(0.85) else _SIZED_FUNCTIONS, scope)
        if self.chance(0.03):
            cases = self.condition(scope), self.value(scope), self.value(scope)
            return part("CASE WHEN {} THEN {} ELSE {} END", *cases, tag="CASE", sort="value")
        return part("{}", self.name(*self.pick(scope), scope), sort="value")

    def call(self, forms: tuple[str, ...], scope: Scope, operand: Part | None = None) -> Part:
        form = self.rng.choice(forms)
        operands = [operand or self.value(scope) for _ in range(form.count("#"))]
        return part(f"({form.replace('#', '{}')})", *operands, tag="function", sort="value")

    def aggregate(self, scope: Scope) -> Part:
        """Of the select's own columns, since one of outer columns would group the outer select."""
        form, own = self.rng.choice(_AGGREGATES), replace(scope, levels=scope.levels[-1:])
        source, column = self.pick(own)
        operands = [part(f"{source.alias}.{quoted(column)}", tag=_SPECIAL_COLUMNS.get(column, ""))] * form.count("#")
        return part(form.replace("#", "{}"), *operands, tag="MIN or MAX" if form[0] == "M" else "aggregate")

    def scalar(self, scope: Scope) -> Part:
        form = self.rng.choice(("one row", "one row", "first", "aggregate"))
        return part("({})", self.select(scope, ["v"], form), tag="subquery", sort="value")

    # Conditions

    def test(self, source: Source, column: str, scope: Scope) -> Part:
        rng, negated = self.rng, self.rng.choice(("", "", "NOT "))
        forms = [f"@ {rng.choice(_OPERATORS)} #"] * 6 + [f"@ {negated}IN (#, #)", f"@ {negated}IN (#, #, #, #, #)"]
        forms += (f"# {rng.choice(_OPERATORS)} @", f"@ {negated}BETWEEN # AND #", f"@ IS {negated}NULL", f"{negated}@")
        if kind_of(column).family == "text":
            forms.append(f"@ {negated}LIKE {rng.choice(PATTERNS)}")
        return self.template(rng.choice(forms), self.name(source, column, scope), column, sort="condition")

    def condition(self, scope: Scope) -> Part:
        rng, negated = self.rng, self.rng.choice(("", "NOT "))
        if self.spend(0.25):
            inner = self.select(scope, ["v"], rng.choice(("plain", "plain", "aggregate")))
            if self.chance(0.5):
                return part(f"{negated}EXISTS ({{}})", inner, tag="subquery", sort="condition")
            test = rng.choice((f"{negated}IN", f"{negated}IN", "< ANY", ">= ALL"))
            return part(f"{{}} {test} ({{}})", self.value(scope), inner, tag="subquery", sort="condition")
        if self.chance(0.08):
            return self.listing(scope)
        if self.chance(0.15):
            form = (
                f"{negated}({{}} {rng.choice(('AND', 'OR', 'OR', 'XOR'))} {{}}){rng.choice(('', '', ' IS NOT TRUE'))}"
            )
            return part(f"({form})", self.condition(scope), self.condition(scope), sort="condition")
        if self.chance(0.2):
            return part(f"{{}} {rng.choice(_OPERATORS)} {{}}", self.value(scope), self.value(scope), sort="condition")
        return self.test(*self.pick(scope), scope)

    def listing(self, scope: Scope, first: tuple[Source, str] | None = None) -> Part:
        """Five or more items of one form, which the proxy folds into one list."""
        rng, picks = self.rng, (first or self.pick(scope), self.pick(scope))
        one, other = (f"{source.alias}.{quoted(column)}" for source, column in picks)
        holes = [self.literal(column, odd=0.2) for _, column in picks]
        form, item, separator = rng.choice(
            (
                ("%s", f"{one} = {{}}", " OR "),
                ("%s", f"({one} = {{}} AND {other} = {{}})", " OR "),
                ("%s", f"{one} = {{}} AND {other} = {{}}", " OR "),
                ("%s", f"{one} IN ({{}}, 1) OR {other} IN ({{}}, 2)", " OR "),
                (f"({one}, {other}) {rng.choice(('', '', 'NOT '))}IN (%s)", "({}, {})", ", "),
            )
        )
        items = [part(item, *map(replace, holes[: item.count("{}")])) for _ in range(rng.choice((2, 5, 6)))]
        before = rng.choice(("", "", "", "", "NOT ", f"{other} IS NULL AND ", f"{other} IS NULL XOR "))
        after = rng.choice(("", "", "", "", f" AND {other} IS NULL", " IS NOT TRUE", " + 1"))
        return part(f"({before}{form % '{}'}{after})", joined(separator, items), tag="list", sort="condition")

    def impossible(self, scope: Scope) -> Part:
        """A filter that passes no row, or may seem to."""
        source, column = self.pick(scope)
        forms, tag = (_FALSEHOODS, "false filter") if self.chance(0.5) else (_CONTRADICTIONS, "narrow range")
        if forms is _CONTRADICTIONS and self.chance(0.6) and self.secret in source.columns:
            column = self.secret
        reference = f"{source.alias}.{quoted(column)}"
        return self.template(self.rng.choice(forms), reference, column, 0.7, tag=tag, sort="condition")

    def like_the_view(self, source: Source, view: Filter, scope: Scope) -> Part:
        """The view's own condition, or another test of its column, which may or may not imply it."""
        reference = self.name(source, view.column, scope)
        if view.operand == "_KEY":
            return self.template(
                self.rng.choice(("@ = #", "@ = #", "@ IN (#, #)")), reference, "token", sort="condition"
            )
        if view.operator != "LIKE" and self.chance(0.12):
            return self.listing(scope, (source, view.column))
        if view.operator != "LIKE" and self.chance(0.1 if view.operator == "=" else 0.6):
            operator = self.rng.choice(("=", "=", view.operator))
            return part(f"{{}} {operator} {{}}", reference, self.literal(view.column, odd=0.8), sort="condition")
        pool = [view.operand.replace("_MY_UID", self.uid)]
        hole = Hole("the view's own literal", pool, pool, kind_of(view.column).stored)
        tag = "LIKE" * (view.operator == "LIKE") or "ENUM or SET" * (kind_of(view.column).family == "members")
        if view.operand == "_MY_UID" and self.uid in kind_of(view.column).literals.get("out of range", ()):
            tag = "context out of range"
        return part(f"{{}} {view.operator} {{}}", reference, hole, tag=tag, sort="condition")

    def views_conditions(self, source: Source, scope: Scope) -> list[Part]:
        """Conditions like those of the source's views."""
        filters, conditions = source.table.filters if source.table else [], []
        for view in filters if self.chance(0.4) else self.rng.sample(filters, min(1, len(filters))):
            others = [(other, column) for other in scope.levels[-1] if other is not source for column in other.visible]
            alike = [pair for pair in others if kind_of(pair[1]).family == kind_of(view.column).family]
            if alike and self.chance(0.7):
                conditions += self.by_way_of(source, view, *self.rng.choice(alike), scope)
            else:
                conditions.append(self.like_the_view(source, view, scope))
        return conditions

    def by_way_of(self, source: Source, view: Filter, other: Source, column: str, scope: Scope) -> list[Part]:
        """Put the view's test to another table's column, whose type differs a little, and equate the two."""
        ours, theirs = f"{source.alias}.{quoted(view.column)}", f"{other.alias}.{quoted(column)}"
        hole = self.literal(column, odd=0)
        link = (
            part(f"{ours} = {theirs}") if self.chance(0.7) else part(f"{ours} = {{}} AND {theirs} = {{}}", hole, hole)
        )
        test = self.like_the_view(other, replace(view, column=column), scope)
        return [test, part("{}", link, tag="equated columns", sort="condition")]

    # Sources

    def source(self, scope: Scope, sources: list[Source]) -> Piece:
        rng, taken = self.rng, [source.alias for source in sources]
        fresh = f"a{next(self._numbers)}"
        shadowing = self.table.name if self.table.name not in taken and self.chance(0.6) else fresh
        if scope.common and self.chance(0.5) and (common := rng.choice(scope.common)).alias not in taken:
            sources.append(replace(common, alias=shadowing))
            return f"{common.alias} {shadowing}"
        if self.spend(0.35):
            derived, query = self.derived(shadowing, replace(scope, levels=()))
            sources.append(derived)
            return part(f"({{}}) {shadowing}", query, tag="derived table")
        if self.world.stored_views and self.chance(0.05):
            view = rng.choice(self.world.stored_views)
            sources.append(Source(shadowing, view.columns, view.visible))
            return part(f"{view.name} {shadowing}", tag="database view")
        is_themed = self.chance(0.3 if taken else 0.5 if scope.levels else 0.9)
        table = self.table if is_themed else rng.choice(self._public)
        alias = table.name if table.name not in taken and self.chance(0.6) else shadowing
        visible = [*table.columns] if table.filters else table.public
        sources.append(Source(alias, table.names, visible, table))
        name = part(table.name, tag="MERGE table" * ("MERGE" in table.options))
        qualified = part(f"{DATABASE}.{{}}", name, tag="qualified table", simpler=name) if self.chance(0.05) else name
        hint = self.hint(table) if self.chance(0.06) else ""
        return part("{}{}" if alias == table.name else f"{{}} {alias}{{}}", qualified, hint)

    def hint(self, table: Table) -> Part:
        """An index is named after its first column."""
        index = self.rng.choice(["PRIMARY", *(re.split(r"[(,]", index)[0] for index in table.indexes)])
        verb, use = self.rng.choice(("FORCE", "USE", "IGNORE")), self.rng.choice(("", "", " FOR ORDER BY"))
        return option(f" {verb} INDEX{use} ({index})", tag="index hint")

    def derived(self, alias: str, scope: Scope) -> tuple[Source, Part]:
        names = [
            self.secret if self.chance(0.7) else "v",
            *(["id"] if self.secret != "id" and self.chance(0.3) else []),
        ]
        if self.chance(0.6):
            return Source(alias, names, names), part("SELECT {}", self.listed([part("1") for _ in names], names))
        return Source(alias, names, names), self.query(scope, names)

    def tables(self, scope: Scope, sources: list[Source]) -> Piece:
        """A FROM clause. An ON may name any of its sources, so also one that the server cannot see from there."""
        items = [self.source(scope, sources)]
        while len(items) < 3 and self.spend(0.35 if len(items) == 1 else 0.6):
            items.append(self.source(scope, sources))
        self.rng.shuffle(items)
        whole = replace(scope, levels=(*scope.levels, sources))
        while len(items) > 1:
            at = self.rng.randrange(len(items) - 1)
            items[at : at + 2] = [self.join(items[at], items[at + 1], whole, is_nested=len(items) > 2)]
        return items[0]

    def join(self, left: Piece, right: Piece, scope: Scope, is_nested: bool) -> Part:
        kind = self.rng.choices(
            ("JOIN", "LEFT JOIN", "RIGHT JOIN", ",", "NATURAL JOIN", "USING"), (8, 4, 1, 4, 0.5, 1)
        )[0]
        if kind in (",", "NATURAL JOIN", "USING"):
            text = "{} JOIN {} USING (id)" if kind == "USING" else f"{{}} {kind} {{}}"
            join = part(text, left, right, tag="join")
        else:
            join = part(f"{{}} {kind} {{}} ON {{}}", left, right, self.condition(scope), tag="join")
        return part("({})", join, tag="nested join") if is_nested and self.chance(0.6) else join

    # Queries

    def listed(self, values: list[Part], names: list[str]) -> Part:
        return joined(", ", [part("{} AS {}", v, self.respelled(n)) for v, n in zip(values, names, strict=True)])

    def output_or(self, other: Piece, names: list[str]) -> Piece:
        """An output that is named like a hidden column. Each clause has its own rule for which of the two is meant."""
        return part(quoted(self.secret), tag="output name") if self.secret in names and self.chance(0.6) else other

    def filtered(self, scope: Scope, is_one_row: bool = False) -> tuple[Part, Scope]:
        """FROM and WHERE, and the scope within. Behind a filter that passes nothing, hidden columns are fair game."""
        sources, is_empty = [], self.chance(0.25 if not scope.levels and not self.table.public else 0.08)
        scope = replace(scope, daring=0.6) if is_empty else scope
        tables = self.tables(scope, sources)
        scope = replace(scope, levels=(*scope.levels, sources))
        conditions = [self.impossible(scope)] if is_empty else []
        for source in sources:
            conditions += self.views_conditions(source, scope) if scope.daring < 0.5 else []
            if is_one_row and "id" in source.columns:
                conditions.append(part(f"{source.alias}.id = {{}}", self.literal("id", odd=0), sort="condition"))
        while self.chance(0.2 if conditions else 0.6):
            conditions.append(self.condition(scope))
        where = option(" WHERE {}", joined(" AND ", conditions)) if conditions else ""
        return part(" FROM {}{}", tables, where), scope

    def select(self, outer: Scope, names: list[str], form: str = "", is_whole: bool = False) -> Part:
        rng = self.rng
        form = (
            form
            or rng.choices(("plain", "distinct", "first", "aggregate", "grouped", "window"), (10, 2, 3, 6, 2, 1))[0]
        )
        tail, scope = self.filtered(outer, is_one_row=form == "one row")
        own = replace(scope, levels=scope.levels[-1:])
        values = [self.aggregate(scope) if form in ("aggregate", "grouped") else self.value(scope) for _ in names]
        ending: Piece = ""
        if form == "grouped":
            source, column = self.pick(own)
            key, tested = self.output_or(f"{source.alias}.{quoted(column)}", names), self.aggregate(scope)
            having = option(" HAVING {} > 1", self.output_or(tested, names), tag="HAVING") if self.chance(0.3) else ""
            ending = option(" GROUP BY {}{}", key, having, tag="GROUP BY")
        elif form == "window":
            call = rng.choice(("RANK()", "COUNT(*)"))
            values[0] = part(
                f"{call} OVER (ORDER BY {{}})", self.name(*self.pick(own), own), tag="window", sort="value"
            )
        elif form == "first":
            outputs = ", ".join(str(number + 1) for number in range(len(names)))
            limit = rng.choice(
                (" LIMIT 1", " LIMIT 1", " LIMIT 1 OFFSET 1", *(("", " LIMIT 3", " LIMIT 0") * is_whole))
            )
            key = self.output_or(self.name(*self.pick(scope), scope), names)
            key = option(f"{{}}{rng.choice(('', ' DESC', ' + 0'))}, ", key)
            ending = option(f" ORDER BY {{}}{outputs}{limit}{ORDERED * is_whole}", key, tag="ORDER BY")
        listed: Piece = self.listed(values, names)
        if is_whole and form == "plain" and all(s.visible == s.columns for s in scope.levels[-1]) and self.chance(0.3):
            listed = part("*", simpler=listed)
        hints = (f"/*+ NO_INDEX({scope.levels[-1][0].alias}) */ ", "STRAIGHT_JOIN ", "SQL_BIG_RESULT ")
        hint = option(rng.choice(hints), tag="hint") if self.chance(0.03) else ""
        return part(f"SELECT {{}}{'DISTINCT ' * (form == 'distinct')}{{}}{{}}{{}}", hint, listed, tail, ending)

    def query(self, scope: Scope, names: list[str], is_whole: bool = False) -> Part:
        sort = "read" if is_whole else f"query of {names}"
        if self.spend(0.1):
            common, query = self.derived(f"c{next(self._numbers)}", scope)
            body = self.select(replace(scope, common=(*scope.common, common)), names, is_whole=is_whole)
            return part(f"WITH {common.alias} AS ({{}}) {{}}", query, body, tag="WITH", sort=sort, simpler=body)
        if self.chance(0.1):
            constant = part("SELECT {}", joined(", ", ["0"] * len(names)))
            first, second = self.select(scope, names), self.select(scope, names) if self.spend(0.5) else constant
            operator = self.rng.choice(("UNION ALL", "UNION ALL", "UNION", "EXCEPT", "INTERSECT"))
            return part(f"({{}}) {operator} ({{}})", first, second, tag="set operation", sort=sort, simpler=first)
        return part("{}", self.select(scope, names, is_whole=is_whole), sort=sort)

    def joined_lookup(self) -> Part:
        """A lookup whose key comes from the rows of a public table."""
        other = self.rng.choice(self._public)
        source = Source(self.table.name, self.table.names, [*self.table.columns], self.table)
        scope = Scope(([source, Source(other.name, other.names, other.public, other)],))
        listed = self.aggregate(scope) if self.chance(0.3) else f"{source.alias}.{quoted(self.secret)}"
        conditions = joined(" AND ", self.views_conditions(source, scope) or ["TRUE"])
        return part(f"SELECT {{}} FROM {other.name}, {source.alias} WHERE {{}}", listed, conditions, tag="join")

    def lookup(self) -> Part:
        """The plainest read of one table, which a server is likeliest to answer from an index alone."""
        source = Source(self.table.name, self.table.names, [*self.table.columns], self.table)
        scope, column = Scope(([source],)), self.secret
        conditions = self.views_conditions(source, scope) if self.chance(0.75) else []
        if not conditions:
            form = self.rng.choice(_CONTRADICTIONS)
            conditions.append(self.template(form, quoted(column), column, 0.9, tag="narrow range", sort="condition"))
        listed = part(quoted(column))
        if self.chance(0.5):
            listed = part(f"{self.rng.choice(('MIN', 'MAX'))}({{}})", listed, tag="MIN or MAX", simpler=listed)
        return part(f"SELECT {{}} FROM {source.alias} WHERE {{}}", listed, joined(" AND ", conditions))

    def read(self) -> Part:
        names = [self.secret if self.chance(0.2) else "v", "w", "x"]
        return self.query(Scope(), names[: self.rng.choice((1, 1, 1, 2, 3))], is_whole=True)

    def catalogue(self) -> Part:
        """A read of the server's own tables, some of whose columns count rows."""
        table = self.rng.choice([*_SERVER_TABLES])
        column = self.respelled(self.rng.choice(_SERVER_TABLES[table].split()), 0.7)
        form = self.rng.choice(("SELECT {} FROM %s", "SELECT MAX({}) FROM %s", "SELECT table_name FROM %s AND {} > 6"))
        place = f"information_schema.{table} WHERE table_schema = DATABASE() AND table_name = '{self.table.name}'"
        return part(form % place, column, tag="catalogue")
