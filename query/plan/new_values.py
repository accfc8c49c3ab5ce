"""The values that a write will store, as far as we can be sure of them.

    INSERT INTO tasks (space) VALUES (10)     ->  space is ?0, and state its default
    UPDATE tasks SET space = space + 10       ->  nothing is known of the new space

A value that we cannot describe is left open. No grant that tests it can then be proved to hold, so this errs towards
refusing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from sqlglot import exp

from blockaid.query.logic.formula import Attr, Const, Term
from blockaid.query.logic.readings import Reading, literal_reader, reading_of
from blockaid.query.logic.schema import Column, DefaultKind
from blockaid.query.logic.values import AS_WRITTEN, UNKNOWN, Reader, Value, certainly_distinct
from blockaid.query.text.batches import column_of, kind_of
from blockaid.query.text.lexer import Kind, Literal, Mode
from blockaid.query.text.parser import slot_of, unwrap
from blockaid.query.translate.inputs import EACH, Input
from blockaid.query.translate.translation import Translation

_STRINGS = (Kind.STRING, Kind.BOUND_STRING)
# Unmodelled types whose text, assigned again, is the same value. That of a FLOAT is rounded.
_ROUND_TRIPPING = frozenset({"json", "set", "inet4", "inet6"})
_DEFAULT = "default"


@dataclass(frozen=True)
class Written:
    """A literal of the statement, or with no slot, a word such as NULL."""

    kind: str
    slot: int | None = None
    text: bytes = b""
    negated: bool = False


@dataclass(frozen=True)
class Copied:
    """A column of a row that the statement reads."""

    attr: Attr
    column: Column


@dataclass(frozen=True)
class InBatch:
    """One column of a many-row INSERT."""

    slot: int
    position: int
    width: int


@dataclass(frozen=True)
class ByKey:
    """`CASE WHEN id = 1 THEN 'a' WHEN id = 2 THEN 'b' ELSE NULL END`, for the rows of `WHERE id IN (1, 2)`."""

    keys: Input
    branches: tuple[tuple[Input, Written], ...]
    otherwise: Written


Source: TypeAlias = Written | Copied | InBatch | ByKey | None  # None if we cannot tell
DEFAULT = Written(_DEFAULT)
NULL = Const("", None)


def written(translation: Translation, node: exp.Expr) -> Written | None:
    node = unwrap(node)
    if isinstance(node, exp.Null):
        return Written(Kind.NULL)
    if isinstance(node, exp.Boolean):
        return Written(Kind.INTEGER, text=b"1" if node.this else b"0")
    if isinstance(node, exp.Placeholder) and node.name == "k_default":
        return DEFAULT
    slot = slot_of(node.this if isinstance(node, exp.Neg) else node)
    if slot is None:
        return None
    kind = translation.parsed.kinds[slot]
    if isinstance(node, exp.Neg):
        return Written(kind, slot, negated=True) if kind in (Kind.INTEGER, Kind.DECIMAL, Kind.OTHER) else None
    return Written(kind, slot)


def exact_reading(column: Column) -> Reading | None:
    """For telling whether an assignment changes the column's bytes."""
    reading = reading_of(column)
    if column.type == "time" or (column.type == "double" and "(" not in column.declaration):
        return Reading(AS_WRITTEN, normal_form=column.type)
    is_spelt = column.type in _ROUND_TRIPPING or (column.collation is not None and column.type != "enum")
    return Reading(AS_WRITTEN) if is_spelt and (reading is not None or column.type in _ROUND_TRIPPING) else reading


@dataclass(frozen=True)
class Aspect:
    """What is wanted of a column's new value: its class under the collation, or its very spelling."""

    column: Column
    reading: Reading
    is_stored: bool = True  # else it is only compared with what was read, and need not fit the column

    def reader(self, source: Written, mode: Mode) -> Reader:
        column, kind = self.column, source.kind
        if kind == _DEFAULT and column.default is not None:
            default = self.reader(Written(Kind.BOUND_STRING), Mode())(column.default.encode())
            return lambda _: default
        if kind in (Kind.NULL, _DEFAULT):  # the server makes a value up for a column that takes no NULL
            is_null = column.nullable and (kind == Kind.NULL or column.default_kind is DefaultKind.GIVEN)
            return lambda _: None if is_null and not column.auto_increment else UNKNOWN
        if self.reading.normal_form:
            return literal_reader(kind, self.reading, mode, source.negated) or _unknown
        stored = reading_of(column)
        if stored is not None and column.type == "decimal":  # only a comparison takes the string for a double
            stored = replace(stored, takes_strings=True)
        if stored is not None and column.auto_increment and self.is_stored:
            stored = replace(stored, least=1)  # 0 asks for a new id
        storable = literal_reader(kind, stored, mode, source.negated) if stored else None
        if self.reading.domain != AS_WRITTEN:
            return storable or _unknown
        spelt = literal_reader(kind, self.reading, mode) if kind in _STRINGS else None
        if spelt is None or not self.is_stored:
            return spelt or _unknown

        def spelling(literal: bytes) -> Value:
            text = spelt(literal)  # trailing spaces may be cut off
            return text if storable and storable(literal) is not UNKNOWN and not str(text).endswith(" ") else UNKNOWN

        return spelling

    def term(self, translation: Translation, source: Source) -> Term | None:
        """`NULL` for NULL, and None if it is unknown. A `Copied` value is the caller's affair."""
        mode, domain = translation.mode, self.reading.domain
        if isinstance(source, Written) and source.slot is not None and source.kind != Kind.NULL:
            read = self.reader(source, mode)
            return None if read is _unknown else translation.variable(domain, Input(source.slot, read))
        if isinstance(source, Written):
            value = self.reader(source, mode)(source.text)
            return None if value is UNKNOWN else NULL if value is None else Const(domain, value)
        if isinstance(source, InBatch):
            return self._gathered(translation, source.slot, lambda literals: self._of_batch(source, literals, mode))
        if isinstance(source, ByKey):
            return self._gathered(translation, source.keys.slot, lambda literals: self._by_key(source, literals, mode))
        return None

    def _gathered(
        self, translation: Translation, slot: int, gather: Callable[[Sequence[Literal]], list[Value]]
    ) -> Term | None:
        return translation.variable(self.reading.domain, Input(slot, _unknown, EACH, is_in_row=True, gather=gather))

    def _of_batch(self, source: InBatch, literals: Sequence[Literal], mode: Mode) -> list[Value]:
        rows = literals[source.slot]
        assert isinstance(rows, bytes)
        cells, readers, values = column_of(rows, source.position, source.width, mode), dict[str, Reader](), {}
        for cell in set(cells):
            kind, text = kind_of(cell)
            if kind not in readers:
                readers[kind] = self.reader(Written(kind), mode)
            values[cell] = readers[kind](text)
        return [values[cell] for cell in cells]

    def _by_key(self, source: ByKey, literals: Sequence[Literal], mode: Mode) -> list[Value]:
        def value_of(result: Written) -> Value:
            literal = result.text if result.slot is None else literals[result.slot]
            return self.reader(result, mode)(literal) if isinstance(literal, bytes) else UNKNOWN

        # The first branch for a key is the one that counts.
        chosen = {key.sole_value(literals): value_of(result) for key, result in reversed(source.branches)}
        listed = literals[source.keys.slot]
        keys = [*map(source.keys.read, listed if isinstance(listed, list) else [listed])]
        if not all(certainly_distinct(key, None) for key in (*chosen, *keys)):
            return [UNKNOWN] * len(keys)
        otherwise = value_of(source.otherwise)
        return [chosen.get(key, otherwise) for key in keys]


def _unknown(_: bytes) -> Value:
    return UNKNOWN
