"""Logged statements as formulas: what each one reads or changes, and what its result shows to exist."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from sqlglot import exp

from blockaid.authoring.replay.log_reader import Record
from blockaid.authoring.suggest.exclusions import Sighting, sightings
from blockaid.proxy.gate.shapes import Planned, Shape, ShapeCache
from blockaid.proxy.gate.steps import at_once
from blockaid.query.logic.formula import Attr, Formula, Row, conjoin, conjuncts, tables
from blockaid.query.logic.policy import Policy
from blockaid.query.plan.analysis import recognise
from blockaid.query.plan.changes import read_change
from blockaid.query.plan.inserts import read_insert
from blockaid.query.plan.obligations import Change
from blockaid.query.text.lexer import Mode
from blockaid.query.text.parser import Parsed
from blockaid.query.translate.inputs import Input
from blockaid.query.translate.names import Scope
from blockaid.query.translate.relation import MANY, Select, carried, upper_bound, witness
from blockaid.query.translate.selects import read_query
from blockaid.query.translate.translation import Approach, Translation, Variant

_MAX_SHAPES = 10_000


@dataclass(frozen=True)
class Evidence:
    """Each row of a result shows that `formula` holds, with these fields as these attributes."""

    formula: Formula
    inputs: Sequence[Input]
    fields: dict[Attr, int]
    is_optional: bool = False  # the side of an outer join, which only a field that is not NULL shows to exist
    flag: int | None = None  # the position of a count or EXISTS, without which it shows nothing


class Statements:
    def __init__(self, policy: Policy) -> None:
        # With neither views nor grants, every read has checks, and only reads do.
        self._policy = replace(policy, theory=replace(policy.theory, views=()), grants=None)
        self._shapes = ShapeCache(self._policy, _MAX_SHAPES)
        self.evidence = lru_cache(_MAX_SHAPES)(self._evidence)
        self.sightings = lru_cache(_MAX_SHAPES)(self._sightings)
        self.changes = lru_cache(_MAX_SHAPES)(self._changes)

    def read(self, record: Record) -> Planned | None:
        """By its outline, if probes can release its rows. None unless it touches data. Raises `Unsupported`."""
        text, literals = record.statement()
        shape = at_once(self._shapes.get(text, record.mode))
        return at_once(shape.fit(literals, Approach.OUTLINE)) if isinstance(shape, Shape) else None

    def _translation(self, text: bytes, mode: Mode, policy: Policy) -> Translation:
        parsed = recognise(text, mode)
        assert isinstance(parsed, Parsed)
        return Translation(policy, parsed, mode, read_query, Variant(dict.fromkeys(parsed.counts, MANY)))

    def _evidence(self, text: bytes, mode: Mode) -> list[Evidence]:
        """Of a SELECT."""
        translation = self._translation(text, mode, self._policy)
        query = read_query(translation, translation.parsed.tree, Scope(self._policy.schema))
        found = self._of_select(query, translation) if isinstance(query, Select) else ()
        real = {alias for alias, table in enumerate(translation.aliases) if table is not None}
        return [one for one in found if set() < tables(one.formula).keys() <= real]

    def _sightings(self, text: bytes, mode: Mode) -> tuple[Sighting, ...]:
        """Of a SELECT."""
        if b"NOT" not in text.upper():
            return ()
        translation = self._translation(text, mode, self._policy)
        read_query(translation, translation.parsed.tree, Scope(self._policy.schema))
        return tuple(sightings(translation))

    def _changes(self, text: bytes, mode: Mode) -> tuple[Translation, list[Change]]:
        """Of a write."""
        translation = self._translation(text, mode, replace(self._policy, grants=()))
        if isinstance(tree := translation.parsed.tree, exp.Insert):
            return translation, read_insert(translation, tree, translation.parsed.replaces, text).changes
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
