"""The application's own NOT IN filters, which no name in the schema gives away.

    logged, with _ME = 7:  ... WHERE author_id NOT IN (SELECT blocker_id FROM blocks WHERE blocked_id = 7)
    learned:               author_id NOT IN (SELECT blocker_id FROM blocks WHERE blocked_id = _ME)

The subquery keeps its spelling, since the proxy serves the statements that repeat it as written.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from sqlglot import exp

from blockaid.authoring.suggest.conditions import Is, Join, Test
from blockaid.query.text.lexer import Kind, Literal
from blockaid.query.text.parser import slot_of, unwrap
from blockaid.query.translate.names import FIELD
from blockaid.query.translate.translation import Translation

_HOLE = "\0"


class Sighting(NamedTuple):
    """One such filter of a statement's shape. Its subquery only equates columns of one table with integers."""

    table: str
    test: Test  # its value is the subquery, with a hole for each literal
    is_certain: bool  # it is under no OR
    source: str
    other: str
    compared: tuple[str, ...]  # the column that each hole is equated with
    is_either: bool  # one of those is enough
    slots: tuple[int, ...]


def sightings(translation: Translation) -> Iterator[Sighting]:
    """In a SELECT that has been translated."""
    for negation in translation.parsed.tree.find_all(exp.Not):
        test = unwrap(negation.this)
        if isinstance(test, exp.In) and isinstance(query := test.args.get("query"), exp.Subquery):
            yield from filter(None, [_sighting(translation, test, query.this)])


def _sighting(translation: Translation, test: exp.In, select: exp.Expr) -> Sighting | None:
    def place(node: exp.Expr) -> tuple[int, str, str] | None:
        attr = node.meta[FIELD].attr if isinstance(node, exp.Column) and FIELD in node.meta else None
        table = translation.aliases[attr.alias] if attr else None
        return (attr.alias, table.name, attr.name) if attr and table else None

    clauses = {name for name, value in select.args.items() if value} - {"distinct"}
    if clauses != {"expressions", "from_", "where"} or not isinstance(select.args["from_"].this, exp.Table):
        return None
    where = unwrap(select.args["where"].this)
    tests = [*map(unwrap, where.flatten())] if isinstance(where, exp.And | exp.Or) else [where]
    slots = [slot_of(one.expression) if isinstance(one, exp.EQ) else None for one in tests]
    integers = tuple(slot for slot in slots if slot is not None and translation.parsed.kinds[slot] == Kind.INTEGER)
    if len(integers) < len(tests) or len(select.expressions) != 1:
        return None
    places = [place(unwrap(node)) for node in (test.this, select.expressions[0], *(one.this for one in tests))]
    own, other, *compared = (one for one in places if one) if all(places) else (None, None)
    if own is None or other is None or any(one is None or one[0] != other[0] for one in compared):
        return None
    text = select.transform(lambda node: node if slot_of(node) is None else exp.Var(this=_HOLE)).sql("mysql")
    is_certain, names = test.find_ancestor(exp.Or) is None, tuple(one[2] for one in compared if one)
    return Sighting(
        own[1],
        Test(own[2], Is.OUTSIDE, text),
        is_certain,
        other[1],
        other[2],
        names,
        isinstance(where, exp.Or),
        integers,
    )


class Exclusion:
    """All sightings of one subquery, and what each of its literals stood for in every one of them."""

    def __init__(self, first: Sighting) -> None:
        self._first = first
        self._meanings: list[set[str | int]] = []  # for each hole: the names of parameters, or a constant

    def note(self, slots: Sequence[int], literals: Sequence[Literal], context: Mapping[str, object]) -> None:
        values = [int(literal) for slot in slots if isinstance(literal := literals[slot], bytes)]
        meanings: list[set[str | int]] = [{v, *(name for name in context if context[name] == v)} for v in values]
        self._meanings = [now & before for now, before in zip(meanings, self._meanings or meanings, strict=True)]

    @property
    def _fillings(self) -> list[str | int]:
        return [min(one, key=lambda meaning: (isinstance(meaning, int), meaning)) for one in self._meanings if one]

    @property
    def parameters(self) -> set[str]:
        """Empty if it is no rule about the user: it names none, or some literal varies in another way."""
        return {one for one in self._fillings if isinstance(one, str)} if all(self._meanings) else set()

    @property
    def sql(self) -> str:
        first, *pieces = str(self._first.test.value).split(_HOLE)
        return first + "".join(f"{filling}{piece}" for filling, piece in zip(self._fillings, pieces, strict=True))

    @property
    def join(self) -> Join:
        first = self._first
        tests = [
            Test(column, Is.PARAMETER if isinstance(filling, str) else Is.EQUAL, filling)
            for column, filling in zip(first.compared, self._fillings, strict=True)
        ]
        options = [frozenset([test]) for test in tests] if first.is_either else [frozenset(tests)]
        return Join("", first.source, first.other, frozenset(options), is_negated=True)
