"""The application's own NOT IN filters, which no name in the schema gives away.

    logged, with _ME = 7:  ... WHERE author_id NOT IN (SELECT blocker_id FROM blocks WHERE blocked_id = 7)
    learned:               author_id NOT IN (SELECT blocker_id FROM blocks WHERE blocked_id = _ME)

The subquery keeps its spelling, since the proxy serves the statements that repeat it as written.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sqlglot import exp

from blockaid.authoring.suggest.columns import Columns
from blockaid.authoring.suggest.conditions import Is, Join, Test
from blockaid.query.logic.formula import Attr
from blockaid.query.text.lexer import Kind, Literal
from blockaid.query.text.parser import slot_of, unwrap
from blockaid.query.translate.names import FIELD
from blockaid.query.translate.relation import Field
from blockaid.query.translate.translation import Translation

_HOLE = "\0"
_MAX_DIGITS = 20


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


def sightings(translation: Translation) -> list[Sighting]:
    """In a SELECT that has been translated. One counts only if each use of its table in the statement has it."""
    found: dict[Sighting, set[int]] = {}
    for negation in translation.parsed.tree.find_all(exp.Not):
        test = unwrap(negation.this)
        own = _attr(test.this) if isinstance(test, exp.In) and test.args.get("query") else None
        if own and _is_filter(negation, own) and (one := _sighting(translation, test, own)):
            found.setdefault(one, set()).add(own.alias)
    uses = Counter(table.name for table in translation.aliases if table)
    aliases: dict[tuple[str, Test], set[int]] = defaultdict(set)
    for one, own_aliases in found.items():
        aliases[one.table, one.test] |= own_aliases
    return [one for one in found if len(aliases[one.table, one.test]) == uses[one.table]]


def _attr(node: exp.Expr) -> Attr | None:
    field: Field = unwrap(node).meta.get(FIELD, Field())
    return None if field.indirect else field.attr


def _is_filter(node: exp.Expr, column: Attr) -> bool:
    """Whether each row must pass it, but for those whose column another side of an OR lists."""

    def names_rows(branch: exp.Expr) -> bool:
        if isinstance(branch := unwrap(branch), exp.And | exp.Or):
            return (any if isinstance(branch, exp.And) else all)(map(names_rows, branch.flatten()))
        return isinstance(branch, exp.In | exp.EQ) and _attr(branch.this) == column and not branch.find(exp.Select)

    while isinstance(parent := node.parent, exp.And | exp.Or | exp.Paren):
        if isinstance(parent, exp.Or) and not names_rows(parent.right if node is parent.left else parent.left):
            return False
        node = parent
    return isinstance(parent, exp.Where)


def _sighting(translation: Translation, test: exp.Expr, own: Attr) -> Sighting | None:
    select = test.args["query"].this
    clauses = {name for name, value in select.args.items() if value} - {"distinct"}
    if clauses != {"expressions", "from_", "where"} or len(select.expressions) != 1:
        return None
    where = unwrap(select.args["where"].this)
    tests = [*map(unwrap, where.flatten())] if isinstance(where, exp.And | exp.Or) else [where]
    slots = [slot_of(one.expression) if isinstance(one, exp.EQ) else None for one in tests]
    integers = tuple(slot for slot in slots if slot is not None and translation.parsed.kinds[slot] == Kind.INTEGER)
    if len(integers) < len(tests):
        return None
    inner = [*filter(None, map(_attr, (select.expressions[0], *(one.this for one in tests))))]
    if len(inner) <= len(tests) or len({attr.alias for attr in inner}) > 1:
        return None
    table, source = translation.aliases[own.alias], translation.aliases[inner[0].alias]
    if table is None or source is None or select.args["from_"].this.name != source.name:  # as for a WITH query
        return None
    text = select.transform(lambda node: node if slot_of(node) is None else exp.Var(this=_HOLE)).sql("mysql")
    return Sighting(
        table=table.name,
        test=Test(own.name, Is.OUTSIDE, text),
        is_certain=test.find_ancestor(exp.Or) is None,
        source=source.name,
        other=inner[0].name,
        compared=tuple(attr.name for attr in inner[1:]),
        is_either=isinstance(where, exp.Or),
        slots=integers,
    )


class Exclusion:
    """All sightings of one subquery, and what each of its literals stood for in every one of them."""

    def __init__(self, first: Sighting, columns: Columns) -> None:
        self._first = first
        self._names_person = [columns.entity(first.source, name) in columns.people for name in first.compared]
        self._meanings: list[set[str | int]] = []  # for each hole: the names of parameters, or a constant

    def note(self, slots: Sequence[int], literals: Sequence[Literal], context: Mapping[str, object]) -> None:
        def meanings(literal: Literal) -> set[str | int]:
            if not isinstance(literal, bytes) or len(literal) > _MAX_DIGITS:
                return set()
            return {int(literal), *(name for name, value in context.items() if value == int(literal))}

        found = [meanings(literals[slot]) for slot in slots]
        self._meanings = [now & before for now, before in zip(found, self._meanings or found, strict=True)]

    @property
    def _fillings(self) -> list[str | int]:
        """A number that never changed equals a parameter by chance, unless its column names a person."""
        return [
            min(one, key=lambda meaning: (isinstance(meaning, int) == names_person, meaning))
            for one, names_person in zip(self._meanings, self._names_person, strict=True)
            if one
        ]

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
