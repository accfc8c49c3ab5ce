"""The second property: wherever our model of a filter gives a verdict on a row, the server gives the same.

This needs no policy and no solver, so it can try far more text than the search for leaks can.
"""

from __future__ import annotations

import operator
from collections import Counter
from contextlib import closing
from dataclasses import dataclass
from random import Random

from blockaid.config.schema.live import read_schema
from blockaid.config.settings.upstream import Upstream
from blockaid.query.errors import Unsupported
from blockaid.query.logic import formula
from blockaid.query.logic.formula import Op, Predicate
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.readings import field_reader, reading_of
from blockaid.query.logic.values import UNKNOWN, Value, certainly_distinct
from blockaid.query.plan.analysis import recognise
from blockaid.query.text.lexer import Mode, splitter
from blockaid.query.text.parser import Parsed
from blockaid.query.translate.names import Scope
from blockaid.query.translate.relation import Select
from blockaid.query.translate.selects import read_query
from blockaid.query.translate.translation import Translation, Variant
from harness.servers import Server
from tests.oracle.link import Link
from tests.oracle.mangling import MODES, mangle
from tests.oracle.schemas import CASE_INSENSITIVE, VALUES, column_type, odd_values, pool

_STRINGS = [
    *VALUES["ci"],
    *pool(r"""''|' '|' a'|'a\t'|'a\0'|'a\n'|'a\\'|'a\b'|'\a'|'a\%'|'a%'|'a\_'|'a\Z'|'a''b'|'a\'b'|'a"b'"""),
    *pool(r"""'ß'|"a""b"|"a''b"|'ss'|'s'|'é'|'e'|'😀'|'😁'|'a?'|'['|'{'|'^'|'~'|'I'|'i'|'ch'|'a-b'|'a b'"""),
]
_NUMBERS = [
    *pool("0|1|2|-1|-0|001|1.|.5|1.50|1.499|1.505|-1.50|127|128|255|256|2147483648|9007199254740992|9007199254740993"),
    *pool("9223372036854775807|9223372036854775808|18446744073709551615|18446744073709551616|-9223372036854775808"),
    *pool("1.00000000000000000001|9007199254740992.5|'1'|'01'|'-1'|'1.5'|'1.50'|'1.499'|'128'|'9007199254740993'"),
]
_TIMES = [
    *VALUES["due"], *VALUES["born"], "'0000-00-00'", "'2001-02-30'", "'2001-01-01 00:00:00.4'", "'1000-01-01'",
    "'2001-01-01 11:59:59.5'", "'2001-01-01 23:59:59.999999'", "'1969-12-31 23:59:59'", "'9999-12-31 23:59:59'",
]  # fmt: skip
_BYTES = [
    "'a'",
    "'A'",
    "'a '",
    r"'a\0'",
    "x'61'",
    "0x6100",
    "x''",
    "_binary'a'",
    "X'C3A4'",
    "'ä'",
    "0x061",
    "b'1100001'",
]
_OPERATORS = ("=", "=", "<>", "!=", "<", "<=", ">", ">=", "<=>")
_CONNECTIVES = ("AND", "OR", "AND", "OR", "XOR", "&&", "||", "AND NOT", "OR NOT", "=", "<", "+", "|", "LIKE")
_ENDINGS = (
    "IS NULL",
    "IS NOT NULL",
    "IS TRUE",
    "IS NOT TRUE",
    "IS FALSE",
    "IS NOT FALSE",
    "IS UNKNOWN",
    "IN (0)",
    "= 0",
)
_ROWS = 40
_ORDERS = {Op.LESS: operator.lt, Op.AT_MOST: operator.le}


def _columns(flavour: str) -> dict[str, tuple[str, list[str]]]:
    """The declaration of each column, and literals for it."""
    general, unicode, unpadded = CASE_INSENSITIVE[flavour]
    columns = {name: (column_type(name, general), _NUMBERS) for name in ("n", "flag", "big", "price")}
    columns |= {name: (column_type(name, general), _STRINGS) for name in ("ci", "cs", "kind")}
    columns |= {name: (column_type(name, general), _TIMES) for name in ("born", "due")}
    return columns | {
        "huge": ("BIGINT UNSIGNED", _NUMBERS),
        "wide": ("DECIMAL(40,20)", _NUMBERS),
        "uca": (f"VARCHAR(8) COLLATE {unicode}", _STRINGS),
        "unpadded": (f"VARCHAR(8) COLLATE {unpadded}", _STRINGS),
        "fixed": (f"CHAR(3) COLLATE {unpadded}", _STRINGS),
        "latin": ("VARCHAR(8) COLLATE latin1_swedish_ci", _STRINGS),
        "narrow": ("VARCHAR(8) COLLATE utf8mb3_general_ci", _STRINGS),
        "czech": ("VARCHAR(8) COLLATE utf8mb4_czech_ci", _STRINGS),
        "raw": ("VARBINARY(8)", _BYTES),
        "padded": ("BINARY(2)", _BYTES),
        "stamp": ("TIMESTAMP(6)", _TIMES),
    }


def _atom(atom: formula.Atom, row: dict[str, Value]) -> bool | None:
    values = [row[term.name] if isinstance(term, formula.Attr) else term.value for term in atom.args]
    if atom.op in (Op.NULL, Op.NOT_NULL):
        return (values[0] is None) == (atom.op == Op.NULL)
    if None in values:
        return False
    if UNKNOWN in values:
        return None
    if atom.op in _ORDERS:
        return _ORDERS[atom.op](*values)
    if values[0] == values[1] or certainly_distinct(*values):
        return (values[0] == values[1]) == (atom.op == Op.EQUAL)
    return None


def verdict(condition: formula.Formula, row: dict[str, Value]) -> bool | None:
    """Whether the row passes, or None if the model leaves that open."""
    if isinstance(condition, formula.And | formula.Or):
        decisive = isinstance(condition, formula.Or)
        verdicts = {verdict(part, row) for part in condition.parts}
        return decisive if decisive in verdicts else None if None in verdicts else not decisive
    if isinstance(condition, formula.Atom):
        return None if isinstance(condition.op, Predicate) else _atom(condition, row)
    return True if isinstance(condition, formula.Row) else None


def model(sql: str, mode: Mode, policy: Policy) -> formula.Formula:
    shape, literals = splitter(mode).split(sql.encode())
    parsed = recognise(shape, mode)
    assert isinstance(parsed, Parsed)
    variant = Variant(lengths={slot: len(literals[slot]) for slot in parsed.lists})
    query = read_query(
        Translation(policy, parsed, mode, read_query, variant, literals), parsed.tree, Scope(policy.schema)
    )
    assert isinstance(query, Select)
    return query.source.where


@dataclass
class FilterText:
    rng: Random
    columns: dict[str, tuple[str, list[str]]]

    def literal(self, column: str) -> str:
        rng = self.rng
        return rng.choice(self.columns[column][1] if rng.random() < 0.9 else odd_values(rng.choice(("n", "ci", "due"))))

    def test(self) -> str:
        rng, column = self.rng, self.rng.choice([*self.columns])
        one, two, negated = self.literal(column), self.literal(column), rng.choice(("", "NOT "))
        alike = rng.choice([name for name, (_, values) in self.columns.items() if values is self.columns[column][1]])
        options = [f"{column} {rng.choice(_OPERATORS)} {one}"] * 5 + [
            f"{one} {rng.choice(_OPERATORS)} {column}",
            f"{one} {rng.choice(_OPERATORS)} {two}",
            f"{column} {rng.choice(_OPERATORS)} {alike}",
            f"{column} {negated}IN ({one}, {two})",
            f"{column} {negated}IN ({one}, {alike})",
            f"{column} {negated}BETWEEN {one} AND {two}",
            f"{column} {negated}BETWEEN {alike} AND {two}",
            f"({column}, n) {negated}IN (({one}, 1), ({two}, {self.literal('n')}))",
            f"({column}, n) {rng.choice(_OPERATORS)} ({one}, 1)",
            f"{column} = BINARY {one}",
            f"{column} {rng.choice(_ENDINGS)}",
            column,
        ]
        return rng.choice(options)

    def condition(self, depth: int = 0) -> str:
        rng = self.rng
        if depth > 1 or rng.random() < 0.5:
            text = self.test()
        else:
            text = f"{self.condition(depth + 1)} {rng.choice(_CONNECTIVES)} {self.condition(depth + 1)}"
        for form in ("(%s)", "NOT %s", f"%s {rng.choice(_ENDINGS)}"):
            text = form % text if rng.random() < 0.15 else text
        return text


def compare_filters(server: Server, seed: int, count: int) -> tuple[Counter[str], list[str]]:
    """Try `count` filters. Returns a tally, and the filters that we misread."""
    rng, columns = Random(seed), _columns(server.flavour)
    texts, tally, misread = FilterText(rng, columns), Counter[str](), []
    declared = ", ".join(f"{name} {declaration} NULL" for name, (declaration, _) in columns.items())
    # A server may convert a literal in one way to look it up in an index, and in another to compare it.
    indexes = {"scanned": "", "indexed": "".join(f", KEY ({name})" for name in columns)}
    ddl = [f"CREATE TABLE {name} (id INT PRIMARY KEY, {declared}{keys})" for name, keys in indexes.items()]
    with server.scratch_database() as database, closing(Link(server.host, server.port, database)) as link:
        link.must(*ddl, *(f"INSERT INTO scanned (id) VALUES ({row})" for row in range(_ROWS)))
        for name, (_, values) in columns.items():  # a value that does not fit leaves a NULL
            link.run_all([f"UPDATE scanned SET {name} = {rng.choice(values)} WHERE id = {i}" for i in range(1, _ROWS)])
        link.must("INSERT INTO indexed SELECT * FROM scanned")
        policy = Policy(read_schema(Upstream(host=server.host, port=server.port, user="root", database=database)))
        readers = {c.name: field_reader(reading_of(c), "utf8mb4") for c in policy.schema.tables["scanned"].columns}
        stored = {row[0]: dict(zip(readers, row, strict=True)) for row in link.must("SELECT * FROM scanned")[0].rows}
        rows = {key: {c: v if v is None else readers[c](v) for c, v in row.items()} for key, row in stored.items()}
        for flags in MODES:
            link.must("SET sql_mode = DEFAULT", f"SET sql_mode = CONCAT(@@sql_mode, '{flags and ','}{flags}')")
            mode = Mode("ANSI" in flags, "PIPES" in flags, "BACKSLASH" not in flags)
            for _ in range(count // len(MODES)):
                text = mangle(rng, texts.condition()) if rng.random() < 0.3 else texts.condition()
                sql = f"SELECT id FROM {rng.choice([*indexes])} WHERE {text}"
                tally["filters"] += 1
                try:
                    condition = model(sql, mode, policy)
                except Unsupported:
                    continue
                if (result := link.run(sql)).error:
                    continue
                passed = {row[0] for row in result.rows}
                verdicts = {key: found for key, row in rows.items() if (found := verdict(condition, row)) is not None}
                tally.update({"accepted": 1, "decided": bool(verdicts), "verdicts": len(verdicts)})
                if wrong := [key for key, found in verdicts.items() if found != (key in passed)]:
                    row = {name: value for name, value in stored[wrong[0]].items() if name in text}
                    misread.append(f"{sql!r} [{flags}] {'passes' if wrong[0] in passed else 'rejects'} {row}")
    return tally, sorted(misread, key=len)
