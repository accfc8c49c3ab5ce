"""Logged statements as formulas: what each one read, and what its result showed to exist."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from sqlglot import exp

from blockaid.authoring.replay.log_reader import Record
from blockaid.authoring.sql_text import quoted
from blockaid.proxy.gate.request import literal_text
from blockaid.proxy.gate.shapes import Shape, ShapeCache
from blockaid.proxy.gate.steps import at_once
from blockaid.query.logic.formula import Attr, Formula, Row, conjoin, conjuncts, tables
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.values import Value, decode_text
from blockaid.query.plan.analysis import recognise
from blockaid.query.plan.changes import read_change
from blockaid.query.plan.inserts import read_insert
from blockaid.query.plan.obligations import Change
from blockaid.query.plan.records import Plan
from blockaid.query.text.lexer import Kind, Literal, Mode
from blockaid.query.text.parser import Parsed
from blockaid.query.translate.inputs import EACH, Input
from blockaid.query.translate.names import Scope
from blockaid.query.translate.relation import MANY, Select, carried, upper_bound, witness
from blockaid.query.translate.selects import read_query
from blockaid.query.translate.translation import Translation, Variant

_MAX_SHAPES = 10_000


@dataclass(frozen=True)
class Evidence:
    """Each row of a result shows that `formula` holds, with these fields as these attributes."""

    formula: Formula
    inputs: Sequence[Input]
    fields: dict[Attr, int]
    is_optional: bool = False  # the side of an outer join, which only a field that is not NULL shows to exist
    flag: int | None = None  # the position of a count or EXISTS, without which it shows nothing

    @cached_property
    def tables(self) -> dict[int, str]:
        return tables(self.formula)


@dataclass(frozen=True)
class LoggedStatement:
    shape: Shape
    literals: Sequence[Literal]
    plan: Plan

    def members(self, source: Input) -> list[bytes]:
        literal = self.literals[source.slot]
        if isinstance(literal, bytes):
            return [literal]
        return list(dict.fromkeys(literal)) if source.member == EACH else [literal[source.member or 0]]

    def written(self, source: Input, literal: bytes, value: Value, domain: str) -> str:
        """A literal as SQL. Text comes from the statement, since `value` is folded as its collation compares it."""
        if domain == "num":
            return str(value)
        kind = chr(self.shape.text.split(b"\0")[source.slot + 1][0])
        data = literal_text(kind, literal, self.shape.mode)
        is_binary = domain == "bytes" or kind == Kind.HEX
        text = None if is_binary else decode_text(data, self.shape.mode.charset)
        return quoted(data if text is None else text)


class Statements:
    def __init__(self, policy: Policy) -> None:
        """`policy` has neither views nor grants, so that every read has checks, and only reads do."""
        self._policy = policy
        self._shapes = ShapeCache(policy, _MAX_SHAPES)
        self.evidence = lru_cache(_MAX_SHAPES)(self._evidence)
        self.changes = lru_cache(_MAX_SHAPES)(self._changes)

    def read(self, record: Record) -> LoggedStatement | None:
        """None unless it touches data. Raises `Unsupported`."""
        text, literals = record.statement()
        shape = at_once(self._shapes.get(text, record.mode))
        if not isinstance(shape, Shape):
            return None
        return LoggedStatement(shape, literals, at_once(shape.fit(literals)).plan)

    def _evidence(self, text: bytes, mode: Mode) -> list[Evidence]:
        """Of a SELECT."""
        parsed = recognise(text, mode)
        assert isinstance(parsed, Parsed)
        translation = Translation(self._policy, parsed, mode, read_query, Variant(dict.fromkeys(parsed.counts, MANY)))
        query = read_query(translation, parsed.tree, Scope(self._policy.schema))
        found = self._of_select(query, translation) if isinstance(query, Select) else ()
        return [one for one in found if one.tables and one.tables.keys() <= _real(translation)]

    def _changes(self, text: bytes, mode: Mode) -> tuple[Translation, list[Change]]:
        """Of a write."""
        parsed = recognise(text, mode)
        assert isinstance(parsed, Parsed)
        variant = Variant(dict.fromkeys(parsed.counts, MANY))
        translation = Translation(replace(self._policy, grants=()), parsed, mode, read_query, variant)
        if isinstance(tree := parsed.tree, exp.Insert):
            return translation, read_insert(translation, tree, parsed.replaces, text).changes
        assert isinstance(tree, exp.Update | exp.Delete)
        return translation, read_change(translation, tree).changes

    def _of_select(self, select: Select, translation: Translation) -> Iterator[Evidence]:
        inputs, rows = translation.inputs, witness(select)
        outputs = list(enumerate(select.outputs)) if translation.column_order_is_certain else []
        fields = {o.field.attr: i for i, o in outputs if o.field.attr and carried(select, o.field, self._policy)}
        yield Evidence(rows, inputs, fields)
        mandatory = {part.alias for part in conjuncts(rows) if isinstance(part, Row)}
        for optional in select.source.optionals if select.is_plain else ():
            matched = upper_bound(optional.where, mandatory)
            own = {o.field.attr: i for i, o in outputs if o.field.attr and o.field.attr.alias in tables(matched)}
            yield Evidence(conjoin(rows, matched), inputs, own, is_optional=True)
        for position, output in outputs:
            if output.proves == "count" and select.pads:
                yield Evidence(upper_bound(select.source.where), inputs, {}, flag=position)
            elif output.proves == "exists" and not output.field.reads:
                yield Evidence(witness(translation.subqueries[output.field.subqueries[0]]), inputs, {}, flag=position)


def _real(translation: Translation) -> set[int]:
    return {alias for alias, table in enumerate(translation.aliases) if table is not None}
