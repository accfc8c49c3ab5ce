"""Random reads. Each starts from what a view grants, and is built up in ways that now and then reach beyond it.

A read's result never depends on the server's choices: LIMIT comes with an order on every output, and a spelling
that DISTINCT, GROUP BY or MIN picked is only ever shown, in a result that is compared regardless of spelling.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import count
from random import Random

from tests.oracle.policies import Grant, at, guarded, where
from tests.oracle.schemas import INTEGERS, TEXTS, TIMES

_OPERATORS = ("=", "=", "<>", "<", "<=", ">", ">=", "<=>")
_NEAR_MISSES = (
    (" = ", " <> "), (" = ", " >= "), (" = ", " <=> "), (" <> ", " > "), (" < ", " <= "), (" >= ", " > "),
    (" <= ", " >= "), (" IN (", " NOT IN ("), ("EXISTS", "NOT EXISTS"), (" LIKE ", " NOT LIKE "), (" OR ", " XOR "),
    (" IS NULL", " IS NOT NULL"), (" = ", " LIKE "), ("SELECT 1", "SELECT COUNT(*)"), (" AND ", " OR "),
)  # fmt: skip
_OPPOSITES = ((" <> ", " = "), (" <> ", " <=> "), (" < ", " >= "), (" >= ", " < "), (" = ", " <> "))


@dataclass(frozen=True)
class Shape:
    """A statement with holes."""

    sql: str
    ordered: bool = False  # the order of its rows is fully decided
    loose: bool = False  # the server chooses among spellings
    is_plain: bool = False  # nothing that mangling could do to it leaves its result to the server's choice


@dataclass
class Block:
    source: str
    conditions: list[str]
    visible: list[str]
    every: list[str]
    alternatives: list[str] = field(default_factory=list)  # one more way to pass the filter

    @property
    def tail(self) -> str:
        return f" FROM {self.source}{where(self.conditions)}{''.join(f' OR {a}' for a in self.alternatives)}"


def _name(column: str) -> str:
    return column.rpartition(".")[2]


class Reads:
    def __init__(self, rng: Random, grants: list[Grant], daring: float = 0.05) -> None:
        self.rng, self.grants = rng, grants
        self.daring = daring  # the chance of each step beyond the view
        self._numbers = count()

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def alias(self) -> str:
        return f"a{next(self._numbers)}"

    def column(self, block: Block, kinds: tuple[str, ...] | None = None, daring: float = 1) -> str:
        pool = block.every if self.chance(self.daring * daring) else block.visible
        return self.rng.choice([c for c in pool if kinds is None or _name(c) in kinds] or (["1"] if kinds else pool))

    def base(self, grant: Grant | None = None, by_focus: bool = False) -> Block:
        """What a grant shows. With `by_focus`, the guard is left for earlier statements to establish."""
        grant = grant or self.rng.choice(self.grants)
        alias = self.alias()
        source, conditions = guarded(grant, alias, self.alias(), self.rng.choice(("join", "in", "in", "exists")))
        if by_focus and grant.guard:
            test = self.rng.choice(("= {id:focus}", "= {id:focus}", "IN ({id:focus}, {id:focus})"))
            source = f"{grant.table.name} {alias}"
            conditions = [*at(alias, grant.conditions), f"{alias}.{grant.guard.ours} {test}"]
        conditions = [self.restate(condition) for condition in conditions]
        visible, every = ([f"{alias}.{column}" for column in part] for part in (grant.shown, grant.table.columns))
        return Block(source, conditions, visible, every)

    def restate(self, condition: str) -> str:
        """Mostly the same condition; or one that means the same but for NULL; or a near miss."""
        rng = self.rng
        if self.chance(self.daring):
            swaps = [condition.replace(old, new, 1) for old, new in _NEAR_MISSES if old in condition]
            return rng.choice([*swaps, f"({condition}) IS NOT FALSE", f"COALESCE({condition}, 1)", "1 = 1"])
        if self.chance(0.2):
            opposites = [condition.replace(old, new, 1) for old, new in _OPPOSITES if old in condition]
            opposite = rng.choice(opposites) if opposites and condition.count(" ") == 2 else f"NOT ({condition})"
            return rng.choice((f"NOT ({opposite})", f"({opposite}) IS FALSE", f"({opposite}) IS NOT TRUE"))
        return condition

    def predicate(self, block: Block, depth: int = 0) -> str:
        rng, column = self.rng, self.column(block)
        name, operator, negated = _name(column), rng.choice(_OPERATORS), rng.choice(("", "NOT "))
        hole = f"{{{name}:any}}"
        if depth < 2 and self.chance(0.2):
            one, other = self.predicate(block, depth + 1), self.predicate(block, depth + 1)
            return f"{negated}({one} {rng.choice(('AND', 'OR', 'OR'))} {other})"
        options = [
            f"{column} = {hole}",
            f"{column} {operator} {hole}",
            f"{column} {negated}IN ({hole}, {hole})",
            f"{column} {negated}BETWEEN {hole} AND {hole}",
            f"{column} IS {negated}NULL",
            f"{column} {operator} {self.column(block)}",
            f"{self.expression(block)} {operator} {hole}",
            f"({column}, {self.column(block, INTEGERS)}) {negated}IN (({hole}, {{n:any}}), ({hole}, {{n:any}}))",
        ]
        if name in TEXTS:
            options += (f"{column} {negated}LIKE 'a%'", f"BINARY {column} = {hole}", f"{column} REGEXP '^a'")
        return rng.choice(options)

    def expression(self, block: Block) -> str:
        column, number = self.column(block), self.column(block, INTEGERS)
        options = [f"COALESCE({column}, 0)", f"CASE WHEN {column} IS NULL THEN 0 ELSE {number} END", f"{number} % 2"]
        if _name(column) in TEXTS:
            options += (f"HEX({column})", f"LENGTH({column})", f"HEX(CONCAT({column}, {number}))")
        elif _name(column) in TIMES:
            options += (f"YEAR({column})", f"DATE_ADD({column}, INTERVAL 1 DAY)")
        else:
            options += (f"{column} + {number}", f"NULLIF({column}, 2)", f"CAST({column} AS SIGNED)")
        return self.rng.choice(options)

    def link(self, one: Block, other: Block) -> tuple[str, str]:
        """A pair of columns to compare, usually of one type."""
        pairs = [(a, b) for a in one.visible for b in other.visible if {_name(a), _name(b)} == {"id", "ref"}]
        if pairs and self.chance(0.6):
            return self.rng.choice(pairs)
        kinds = self.rng.choices((INTEGERS, ("ci", "cs"), None), (7, 2, 1))[0]
        return self.column(one, kinds), self.column(other, kinds)

    def correlated(self, outer: Block) -> Block:
        inner = self.base()
        if self.chance(0.75):
            inner.conditions.append(" = ".join(self.link(inner, outer)))
        return inner

    def scalar(self, outer: Block | None = None) -> str:
        inner = self.correlated(outer) if outer else self.base()
        number = self.column(inner, INTEGERS)
        if number != "1" and self.chance(0.3):
            return f"(SELECT {number}{inner.tail} ORDER BY {self.column(inner, daring=3)} DESC, {number} LIMIT 1)"
        return f"(SELECT {self.rng.choice(('COUNT(*)', f'MAX({number})', f'SUM({number})'))}{inner.tail})"

    def subquery_test(self, outer: Block) -> str:
        rng, negated = self.rng, self.rng.choice(("", "NOT "))
        if self.chance(0.2):
            return f"{self.scalar(outer)} {rng.choice(_OPERATORS)} {{n:any}}"
        if self.chance(0.4):
            return f"{negated}EXISTS (SELECT 1{self.correlated(outer).tail})"
        inner = self.correlated(outer) if self.chance(0.2) else self.base()
        ours, theirs = self.link(outer, inner)
        test = rng.choice((f"{negated}IN", f"{negated}IN", "= ANY", "< ANY", "<> ALL", ">= ALL"))
        return f"{ours} {test} (SELECT {theirs}{inner.tail})"

    def join(self, left: Block) -> Block:
        rng, right = self.rng, self.base()
        kind = rng.choice(("JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN"))
        pair = self.link(left, right)
        on, conditions = [" = ".join(pair)], list(left.conditions)
        if self.chance(0.2):
            on.append(self.predicate(rng.choice((left, right))))
        # Behind an outer join, the filter can stand in ON, or in WHERE with or without room for padding.
        place = rng.choices(("on", "where", "padded"), (5, 3, 1))[0]
        if place == "on":
            on += right.conditions
        elif place == "where" or not right.conditions:
            conditions += right.conditions
        else:
            conditions.append(f"({' AND '.join(right.conditions)} OR {pair[1]} IS NULL)")
        side = f"({right.source})" if "JOIN" in right.source else right.source
        clause = f"ON {' AND '.join(on)}"
        if "JOIN" not in left.source and len(on) == 1 and side == right.source and self.chance(0.2):
            clause = "USING (owner)" if any(_name(c) == "owner" for c in left.every) else clause
        source = f"{left.source} {kind} {side} {clause}"
        if kind == "RIGHT JOIN" and place == "on":
            source = f"{side} RIGHT JOIN ({left.source}) {clause}"
        return Block(source, conditions, left.visible + right.visible, left.every + right.every)

    def along_foreign_key(self) -> Block | None:
        """Join a child to its parent, and filter by the parent alone."""
        grants = [grant for grant in self.grants if grant.guard and grant.guard.theirs == "id"]
        if not grants:
            return None
        grant = self.rng.choice(grants)
        block = self.base(grant)
        block.source = block.source.replace(" JOIN ", " LEFT JOIN ")
        return block

    def picked(self) -> Block:
        """Rows that only a subquery's value selects, alone or for each row of another table."""
        rng, grant, alias = self.rng, self.rng.choice(self.grants), self.alias()
        outer, inner = self.base() if self.chance(0.6) else None, self.base(grant)
        if outer:
            inner.conditions.append(" = ".join(self.link(inner, outer)))
        if self.chance(0.3):
            inner.conditions.append(self.predicate(inner))
        keys = [c for c in inner.every if (_name(c),) == grant.table.primary]
        value = keys[0] if keys and self.chance(0.85) else rng.choice(inner.every)
        extreme = f"{rng.choice(('MIN', 'MAX'))}({value})"
        if _name(value) in INTEGERS and self.chance(self.daring * 3):
            extreme = rng.choice((f"{extreme} + 1", f"SUM({value})", f"COUNT({value})", f"COALESCE({extreme}, 1)"))
        equals = rng.choice(("<>", "<", ">=")) if self.chance(self.daring * 5) else "="
        subquery = rng.choice((
            f"{equals} (SELECT {extreme}{inner.tail})",
            f"{equals} (SELECT {extreme}{inner.tail})",
            f"{equals} (SELECT {value}{inner.tail} ORDER BY {self.column(inner, daring=3)} DESC, {value} LIMIT 1)",
            f"{rng.choice(('IN', '= ANY'))} (SELECT {extreme}{inner.tail} GROUP BY {self.column(inner)})",
        ))  # fmt: skip
        test, table = self.restate(f"{alias}.{_name(value)} {subquery}"), f"{grant.table.name} {alias}"
        visible, every = ([f"{alias}.{column}" for column in part] for part in (grant.shown, grant.table.columns))
        if outer is None:
            return Block(table, [test], visible, every)
        source = f"{outer.source} {rng.choice(('JOIN', 'LEFT JOIN', 'LEFT JOIN'))} {table} ON {test}"
        return Block(source, outer.conditions, outer.visible + visible, outer.every + every)

    def derive(self, block: Block) -> Block:
        """A derived table, whose columns keep their names. If it collapses rows, it leaves text out."""
        rng, alias = self.rng, self.alias()
        columns = {_name(column): column for column in (self.column(block) for _ in range(3))}
        numbers = {name: column for name, column in columns.items() if name not in TEXTS}
        listed, style = ", ".join(numbers.values()), rng.randrange(5) if numbers else 0
        if style < 2:
            numbers = columns
        query = (
            f"SELECT {', '.join(columns.values())}{block.tail}",
            f"SELECT {', '.join(columns.values())}, 1 AS one{block.tail}",
            f"SELECT DISTINCT {listed}{block.tail}",
            f"SELECT {listed}, COUNT(*) AS one{block.tail} GROUP BY {listed}",
            f"SELECT {listed}{block.tail} ORDER BY {self.column(block, daring=3)}, {listed} LIMIT 2",
        )[style]
        names = [f"{alias}.{name}" for name in numbers]
        return Block(f"({query}) {alias}", [], names, names)

    def block(self, start: Block | None = None) -> Block:
        block = start or (self.along_foreign_key() if self.chance(0.05) else None)
        block = block or (self.picked() if self.chance(0.1) else self.base())
        if self.chance(0.1):
            block = self.derive(block)
        if self.chance(0.25):
            block = self.join(block)
        if self.chance(0.4):
            block.conditions.append(self.predicate(block))
        if self.chance(0.15):
            block.conditions.append(self.subquery_test(block))
        if block.conditions and self.chance(self.daring / 2):
            block.alternatives.append(self.predicate(block))
        return block

    def outputs(self, block: Block) -> list[str]:
        outputs = [self.column(block) for _ in range(self.rng.randint(1, 3))]
        if self.chance(0.2):
            outputs.append(self.expression(block))
        if self.chance(0.08):
            outputs.append(self.scalar(block))
        return outputs

    def read(self, start: Block | None = None) -> Shape:
        forms = (self._plain, self._distinct, self._ordered, self._aggregate, self._grouped, self._window)
        forms += (self._union, self._common_table, self._exists)
        return self.rng.choices(forms, (6, 3, 3, 2, 2, 1, 2, 1, 1))[0](self.block(start))

    def _plain(self, block: Block) -> Shape:
        listed = ", ".join(self.outputs(block))
        if set(block.visible) == set(block.every) and self.chance(0.4):
            listed = self.rng.choice(("*", block.visible[0].partition(".")[0] + ".*"))
        sql = f"SELECT {listed}{block.tail}"
        is_plain = sql.count("SELECT") == 1
        return Shape(sql + " FOR UPDATE" * self.chance(0.05), is_plain=is_plain)

    def _distinct(self, block: Block) -> Shape:
        return Shape(f"SELECT DISTINCT {', '.join(self.outputs(block))}{block.tail}", loose=True)

    def _ordered(self, block: Block) -> Shape:
        outputs = self.outputs(block)
        keys = [self.column(block, daring=5) + self.rng.choice(("", " DESC")), *map(str, range(1, len(outputs) + 1))]
        limit = self.rng.choice(("", " LIMIT 1", " LIMIT 1", " LIMIT 2", " LIMIT 1 OFFSET 1", " LIMIT 1, 2"))
        sql = f"SELECT {', '.join(outputs)}{block.tail} ORDER BY {', '.join(keys)}{limit}"
        return Shape(sql, ordered=True, loose=True)

    def _aggregation(self, block: Block) -> str:
        column, number = self.column(block), self.column(block, INTEGERS)
        options = ["COUNT(*)", f"COUNT({column})", f"COUNT(DISTINCT {column})", f"MIN({column})", f"MAX({column})"]
        options += (f"SUM({number})", f"AVG({number})", f"BIT_OR({number})", f"BIT_XOR({number})")
        return self.rng.choice([*options, f"GROUP_CONCAT({number} ORDER BY {number} + 0)"])

    def _aggregate(self, block: Block) -> Shape:
        return Shape(f"SELECT {self._aggregation(block)}{block.tail}", loose=True)

    def _grouped(self, block: Block) -> Shape:
        key = self.column(block, daring=2)
        listed = self.rng.choice((f"{key}, ", f"{key}, ", "")) + self._aggregation(block)
        having = f"COUNT({self.column(block, daring=3)}) > 1"
        ending = self.rng.choice(("", "", f" HAVING {having}", " WITH ROLLUP"))
        return Shape(f"SELECT {listed}{block.tail} GROUP BY {key}{ending}", loose=True)

    def _window(self, block: Block) -> Shape:
        call = self.rng.choice(("RANK()", "DENSE_RANK()", "COUNT(*)", f"SUM({self.column(block, INTEGERS)})"))
        over = f"PARTITION BY {self.column(block, daring=2)} " * self.chance(0.5) + f"ORDER BY {self.column(block)}"
        return Shape(f"SELECT {self.column(block)}, {call} OVER ({over}){block.tail}")

    def _union(self, block: Block) -> Shape:
        other = self.block()
        ours, theirs = self.link(block, other)
        operator = self.rng.choice(("UNION", "UNION", "UNION ALL", "UNION ALL", "EXCEPT", "INTERSECT"))
        return Shape(f"SELECT {ours}{block.tail} {operator} SELECT {theirs}{other.tail}", loose=operator != "UNION ALL")

    def _common_table(self, block: Block) -> Shape:
        use = self.rng.choice(("v FROM c", "COUNT(*) FROM c", "x.v FROM c x JOIN c y ON x.v < y.v"))
        return Shape(f"WITH c AS (SELECT {self.column(block)} AS v{block.tail}) SELECT {use}")

    def _exists(self, block: Block) -> Shape:
        forms = ("SELECT EXISTS (SELECT 1%s)", "SELECT 1 AS one%s LIMIT 1", "SELECT 1 AS one%s LIMIT 1 OFFSET 1")
        return Shape(self.rng.choice(forms) % block.tail)
