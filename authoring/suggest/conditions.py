"""Conditions on one row. They say both which rows a statement asked for, and which rows a view shows.

SELECT c.* FROM comments c JOIN posts p ON p.id = c.post_id WHERE p.live = 1 AND c.author_id = _ME
->  of comments:  Test(author_id is the parameter _ME),  Join(post_id is the id of posts where Test(live = 1))
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from enum import StrEnum
from functools import lru_cache
from hashlib import blake2b
from math import prod
from typing import NamedTuple, TypeAlias

from blockaid.query.logic import formula as f
from blockaid.query.logic.formula import NOW, Atom, Attr, Const, Formula, Op, Param, Row, Term
from blockaid.query.logic.policy import NEAR_NOW, Rule, is_pseudo, is_server_condition
from blockaid.query.logic.values import UNKNOWN, Value

MADE_UP = b"\0made up "
_MAX_CASES = 256
_MAX_DEPTH = 3  # of joins


class Is(StrEnum):
    EQUAL = "="
    UNEQUAL = "<>"
    NULL = "IS NULL"
    NOT_NULL = "IS NOT NULL"
    PAST = "<= _NOW"
    FUTURE = ">= _NOW"
    BEGUN = "begun"  # NULL or PAST
    UNENDED = "unended"  # NULL or FUTURE
    # The value of these is a parameter's name.
    PARAMETER = "parameter"
    LOOKUP = "lookup"
    GIVEN = "given"  # the parameter is set; there is no column
    OUTSIDE = "outside"  # NOT IN a subquery, whose text the value is: see `exclusions`
    # Whatever else a view tests; or of a new row, that the column has changed.
    UNREAD = "unread"


WINDOWS = {Is.BEGUN: Is.PAST, Is.UNENDED: Is.FUTURE}


class Test(NamedTuple):
    column: str
    op: Is
    value: Value = None


class Join(NamedTuple):
    """`column IN (SELECT other FROM table WHERE one of the options)`. With no column, EXISTS."""

    column: str
    table: str
    other: str
    options: frozenset[Condition]
    is_prefix: bool = False  # the column only starts with the other, as a path in a tree does with its ancestors'
    is_negated: bool = False


Part: TypeAlias = Test | Join
Condition: TypeAlias = frozenset[Part]  # all of them hold
Options: TypeAlias = frozenset[Condition]  # one of them holds
ALWAYS: Condition = frozenset()
Operand: TypeAlias = tuple[Is, Value]  # what a term stands for: EQUAL and a value, PAST for the clock, or a parameter


def only(*parts: Part) -> Options:
    return frozenset([frozenset(parts)])


@lru_cache(1 << 16)
def tests_within(condition: Condition) -> frozenset[Test]:
    inner = (tests_within(one) for part in condition if isinstance(part, Join) for one in part.options)
    return frozenset(part for part in condition if isinstance(part, Test)).union(*inner)


@lru_cache(1 << 18)
def _shared(condition: Condition) -> Condition:
    """One object for equal conditions, which saves memory and makes them quick to compare."""
    return condition


@lru_cache(1 << 16)
def order_of(part: Part | Condition) -> str:
    """A key to sort by that is the same in every run, which the order within a set is not."""
    if isinstance(part, frozenset):
        return repr(sorted(map(order_of, part)))
    return repr(part) if isinstance(part, Test) else f"{(*part[:3], *part[4:])} {sorted(map(order_of, part.options))}"


def joins_within(condition: Condition) -> Iterator[Join]:
    for part in condition:
        if isinstance(part, Join):
            yield part
            yield from (join for option in part.options for join in joins_within(option))


def is_open(condition: Condition) -> bool:
    """Whether it can hold for a request with no context."""
    return all(
        any(map(is_open, part.options)) if isinstance(part, Join) else part.op not in (Is.PARAMETER, Is.GIVEN)
        for part in condition
    )


def has_lookup(condition: Condition) -> bool:
    return any(test.op is Is.LOOKUP for test in tests_within(condition))


def needs_server(condition: Condition) -> bool:
    """Whether only the server can evaluate it."""
    has_exclusion = any(test.op is Is.OUTSIDE for test in tests_within(condition))
    return has_exclusion or any(join.is_prefix or join.is_negated for join in joins_within(condition))


def is_rowless(condition: Condition) -> bool:
    return not any(part.column for part in condition)


def ways(condition: Condition) -> int:
    """Into how many rules the proxy splits it, at most."""
    return prod(sum(map(ways, part.options)) for part in condition if isinstance(part, Join) and not part.is_negated)


def cases(where: Formula) -> list[Formula]:
    """With no OR left, unless that makes too many. An OR that stays is passed over, which widens the case."""
    found = f.cases(where, lambda _: True, _MAX_CASES)
    return found if found is not None else f.cases(where, lambda leaf: isinstance(leaf, Row), _MAX_CASES) or [where]


class Case:
    """A formula with no OR, as a condition on each of its rows."""

    def __init__(self, where: Formula, operand: Callable[[Term], Operand | None]) -> None:
        """`operand` gives None for an attribute."""
        self.tables = {alias: table for alias, table in f.tables(where).items() if not is_pseudo(table)}
        self.is_exact, self.is_empty = not any(map(is_server_condition, self.tables.values())), False
        self._equal: dict[Attr, set[Attr]] = {}
        self._given: set[Test] = set()
        self._tests: dict[Attr, set[tuple[Is, Value]]] = {}
        for part in f.conjuncts(where):
            if not isinstance(part, Row):
                self.is_exact &= isinstance(part, Atom) and self._take(part, [*map(operand, part.args)])
        for attr, equal in self._equal.items():
            pins = {test for one in equal for test in self._tests.get(one, ()) if test[0] in (Is.EQUAL, Is.PARAMETER)}
            self._tests.setdefault(attr, set()).update(pins)
            self.is_empty |= (Is.NULL, None) in self._tests[attr]
        for tests in self._tests.values():
            values = {value for op, value in tests if op is Is.EQUAL}
            self.is_empty |= len(values) + ((Is.NULL, None) in tests) > 1 or any(
                (Is.UNEQUAL, value) in tests for value in values
            )

        self._own: dict[int, list[Test]] = defaultdict(list)
        self._next: dict[int, list[tuple[Attr, Attr]]] = defaultdict(list)
        for attr, tests in self._tests.items():
            self._own[attr.alias] += [Test(attr.name, *test) for test in tests]
        for attr in sorted(self._equal):
            self._next[attr.alias] += [
                (attr, other) for other in sorted(self._equal[attr]) if other.alias != attr.alias
            ]

    def _take(self, atom: Atom, operands: list[Operand | None]) -> bool:
        """False if the atom is left out."""
        attrs = [term for term, one in zip(atom.args, operands, strict=True) if isinstance(term, Attr) and not one]
        op, value = next(filter(None, operands), (None, None))
        is_equality = atom.op in (Op.EQUAL, Op.SAME)
        if value is UNKNOWN or any("\0" in attr.name for attr in attrs):
            return False
        if not attrs:
            values = {one[1] for one in operands if one and one[0] is Is.EQUAL}
            self.is_empty |= is_equality and len(values) > 1  # Rails says 1=0 for what the user may not see
            self._given.update([Test("", Is.GIVEN, value)] * (op is Is.PARAMETER))
            return op is Is.PARAMETER
        if is_equality and len(attrs) == 2:
            merged = set[Attr]().union(*(self._equal.get(attr, {attr}) for attr in attrs))
            self._equal.update(dict.fromkeys(merged, merged))
            return True
        if atom.op in (Op.NULL, Op.NOT_NULL):
            op = Is.NULL if atom.op == Op.NULL else Is.NOT_NULL
        elif op is Is.PAST and atom.op in (Op.LESS, Op.AT_MOST):
            op = Is.FUTURE if operands[0] else Is.PAST
        elif op is Is.EQUAL and atom.op == Op.UNEQUAL:
            op = Is.UNEQUAL
        elif op is None or op is Is.PAST or not is_equality:
            return False
        self._tests.setdefault(attrs[0], set()).add((op, value))
        return True

    def exclude(self, table: str, test: Test, is_certain: bool) -> None:
        """Add a test that the formula leaves out. One under OR is taken to belong to the cases that name no row."""
        for alias in (alias for alias, name in self.tables.items() if name == table):
            if is_certain or not any(own[:2] == (test.column, Is.EQUAL) for own in self._own[alias]):
                self._own[alias].append(test)

    def nulls(self) -> list[tuple[str, str]]:
        return [(self.tables[a.alias], a.name) for a, tests in self._tests.items() if (Is.NULL, None) in tests]

    def joined(self) -> set[tuple[tuple[str, str], tuple[str, str]]]:
        places = ([(self.tables[attr.alias], attr.name) for attr in equal] for equal in self._equal.values())
        return {(one, other) for equal in places for one in equal for other in equal if one != other}

    def asked(
        self, alias: int, is_key: Callable[[str, str], bool], above: frozenset[int] = frozenset(), by: str = ""
    ) -> Condition:
        """All that the formula says of one row. It does not go from sibling to sibling, as each is joined already."""
        parts: set[Part] = {*self._own[alias]}
        for attr, other in self._next[alias] if len(above) < _MAX_DEPTH else ():
            if other.alias not in above and (attr.name != by or is_key(self.tables[alias], by)):
                inner = frozenset([self.asked(other.alias, is_key, above | {alias}, other.name)])
                parts.add(Join(attr.name, self.tables[other.alias], other.name, inner))
        return _shared(frozenset(parts))

    def shown(self, alias: int) -> Condition:
        """The formula as a tree, in which each row occurs once."""
        left = set(self.tables) - {alias}

        def tree(root: int) -> set[Part]:
            parts: set[Part] = {*self._own[root]}
            for attr, other in self._next[root]:
                if other.alias in left:
                    left.remove(other.alias)
                    parts.add(Join(attr.name, self.tables[other.alias], other.name, only(*tree(other.alias))))
            return parts

        parts = tree(alias) | self._given
        while left:
            left.remove(root := min(left))
            parts.add(Join("", self.tables[root], "", only(*tree(root))))
        return frozenset(parts)

    def rows(self, fields: dict[Attr, Value]) -> Iterator[tuple[str, dict[str, Value]]]:
        """The rows behind one result row. A column that only joins two of them gets a made-up value."""
        known = {attr: value for attr, tests in self._tests.items() for op, value in tests if op in (Is.EQUAL, Is.NULL)}
        known |= {attr: value for attr, value in fields.items() if value is not UNKNOWN}
        mark = repr(sorted(known.items())).encode() if self._equal else b""
        for attr, equal in self._equal.items():
            made_up = MADE_UP + blake2b(mark + repr(min(equal)).encode(), digest_size=8).digest()
            known[attr] = next((known[one] for one in equal if one in known), made_up)
        for alias, table in self.tables.items():
            yield table, {attr.name: value for attr, value in known.items() if attr.alias == alias}


def shown_by(rules: list[Rule]) -> dict[tuple[str, frozenset[str]], Options]:
    """For each table of a view, with the columns that it shows: the conditions on its rows."""
    found: dict[tuple[str, frozenset[str]], set[Condition]] = {}
    for rule in rules:
        table_of = f.tables(rule.body)

        def operand(term: Term, table_of: dict[int, str] = table_of) -> Operand | None:
            if isinstance(term, Param):
                return (Is.PAST, None) if term.name == NOW else (Is.PARAMETER, term.name)
            if isinstance(term, Attr) and is_pseudo(table := table_of[term.alias]):
                return Is.PAST if table == NEAR_NOW else Is.LOOKUP, None
            return (Is.EQUAL, term.value) if isinstance(term, Const) else None

        terms = (term for atom in f.atoms(rule.body) for term in atom.args)
        given = [Test("", Is.GIVEN, term.name) for term in terms if isinstance(term, Param) and term.name != NOW]
        unread = frozenset([Test("", Is.UNREAD), *given])
        head = {term for one in rule.conclusions for _, term in one.links if isinstance(term, Attr)}
        for case in (Case(where, operand) for where in cases(rule.body)):
            for alias in {attr.alias for attr in head} & case.tables.keys():
                columns = frozenset(f.column_name(attr.name) for attr in head if attr.alias == alias)
                condition = case.shown(alias) if case.is_exact else unread
                found.setdefault((case.tables[alias], columns), set()).add(condition)
    return {place: frozenset(options) for place, options in found.items()}
