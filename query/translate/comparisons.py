"""Comparisons of two simple operands, as atoms.

n > 5          ->  ?0 < n
n = NULL       ->  FALSE
title = 5      ->  not modelled: the server would turn each title into a number
title < 'm'    ->  not modelled: we do not know the collation's order
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from sqlglot import exp

from blockaid.query.logic.formula import FALSE, NOW, Atom, Const, Formula, Op, Param, Term, Unmodelled, Var, conjoin
from blockaid.query.logic.policy import Parameter
from blockaid.query.logic.readings import Reading, literal_reader, reading_of, storable_time
from blockaid.query.logic.values import (
    BYTES,
    NUMBERS,
    ORDERED_DOMAINS,
    TIMES,
    UNKNOWN,
    UUIDS,
    Value,
    collation_of,
    text_domain,
)
from blockaid.query.text.lexer import Kind
from blockaid.query.text.parser import function_name, slot_of, unwrap
from blockaid.query.translate.inputs import Input
from blockaid.query.translate.names import Scope
from blockaid.query.translate.relation import Field
from blockaid.query.translate.translation import Translation

NUMBER_KINDS = (Kind.INTEGER, Kind.DECIMAL)
ROUNDED_BOUND = "a time that its column cannot hold"
_PARAMETER_DOMAINS = {"int": NUMBERS, "string": text_domain("utf8mb4_nopad_bin"), "timestamp": TIMES}
_CLOCKS = ("NOW", "CURRENT_TIMESTAMP", "LOCALTIME", "LOCALTIMESTAMP")
_SECOND = 1_000_000
_OPPOSITES = {Op.EQUAL: Op.UNEQUAL, Op.UNEQUAL: Op.EQUAL, Op.LESS: Op.AT_MOST, Op.AT_MOST: Op.LESS}


class Comparison(NamedTuple):
    op: Op
    is_mirrored: bool = False  # a > b is b < a

    @property
    def is_order(self) -> bool:
        return self.op in (Op.LESS, Op.AT_MOST)

    def when(self, positive: bool) -> Comparison:
        """This comparison, or if not `positive`, the one that is TRUE where it is FALSE."""
        return self if positive else Comparison(_OPPOSITES[self.op], self.is_order and not self.is_mirrored)


EQUAL = Comparison(Op.EQUAL)
COMPARISONS: dict[type[exp.Expr], Comparison] = {
    exp.EQ: EQUAL,
    exp.NEQ: Comparison(Op.UNEQUAL),
    exp.LT: Comparison(Op.LESS),
    exp.LTE: Comparison(Op.AT_MOST),
    exp.GT: Comparison(Op.LESS, is_mirrored=True),
    exp.GTE: Comparison(Op.AT_MOST, is_mirrored=True),
}


@dataclass(frozen=True)
class LiteralOperand:
    slot: int
    member: int | None = None
    negated: bool = False
    is_binary: bool = False  # under the BINARY operator


@dataclass(frozen=True)
class ParameterOperand:
    name: str
    parameter: Parameter


@dataclass(frozen=True)
class ClockOperand:
    """NOW(), which is the same throughout a statement."""

    digits: str  # of its fraction of a second


# A column, a literal, a context parameter, NOW(), TRUE or FALSE, or NULL.
Operand: TypeAlias = Field | LiteralOperand | ParameterOperand | ClockOperand | exp.Boolean | exp.Null


def operand_of(translation: Translation, node: exp.Expr, scope: Scope) -> Operand | None:
    node = unwrap(node)
    if parameter := translation.parameter(node):
        return ParameterOperand(node.name.upper(), parameter)
    if isinstance(node, exp.Column):
        found = scope.resolve(node)
        return found if found.attr is not None else None
    if isinstance(node, exp.Boolean | exp.Null):
        return node
    if function_name(node) in _CLOCKS:
        digits = "".join(argument.name or "?" for argument in node.expressions) or "k_digits_0"
        # For MIN and MAX an index may round it: see `extremes`.
        is_usable = translation.mode.in_clock_zone and not translation.is_policy and not scope.seeks_extremes
        return ClockOperand(digits) if is_usable and re.fullmatch(r"k_digits_\d", digits) else None
    slot = slot_of(node.this if isinstance(node, exp.Neg | exp.Cast) else node)
    if slot is None:
        return None
    kind = translation.parsed.kinds[slot]
    if isinstance(node, exp.Neg):
        return LiteralOperand(slot, negated=True) if kind in NUMBER_KINDS else None
    if isinstance(node, exp.Cast):
        return LiteralOperand(slot, is_binary=True) if kind in (Kind.STRING, Kind.BOUND_STRING) else None
    return exp.Null() if kind == Kind.NULL else LiteralOperand(slot)


def compare(
    translation: Translation, comparison: Comparison, left: Operand | None, right: Operand | None
) -> Formula | None:
    """When the comparison is TRUE. None unless it is certainly a plain one within one domain."""
    if left is None or right is None:
        return None
    if isinstance(left, exp.Null) or isinstance(right, exp.Null):
        return FALSE
    if comparison.is_mirrored:
        left, right = right, left
    if isinstance(left, ClockOperand) or isinstance(right, ClockOperand):
        return _against_clock(translation, comparison, left, right)
    reading = _shared_reading(left, right, comparison)
    if reading is None or (comparison.is_order and reading.domain not in ORDERED_DOMAINS):
        return None
    if any(isinstance(operand, LiteralOperand) and operand.is_binary for operand in (left, right)):
        # Equal bytes are equal under the collation too. Beyond ASCII, the bytes depend on the column's encoding.
        if comparison != EQUAL or not collation_of(reading.domain) or reading.members is not None:
            return None
        reading = replace(reading, is_ascii=True)
    may_be_looked_up = (
        comparison == EQUAL and not translation.is_policy and reading.domain in translation.policy.lookup_domains
    )
    strict = replace(reading, needs_substance=may_be_looked_up)
    stamps = [isinstance(o, Field) and o.column is not None and o.column.type == "timestamp" for o in (left, right)]
    translation.depends_on_time_zone |= any(stamps)  # MySQL compares even two of them by their local times
    one, other = (_term(translation, operand, strict, comparison.is_order) for operand in (left, right))
    if one is not None and other is not None:
        return Atom(comparison.op, (one, other))
    column, literal = (left, right) if isinstance(left, Field) else (right, left)
    if not isinstance(column, Field) or not isinstance(literal, LiteralOperand) or translation.is_policy:
        return None
    if may_be_looked_up and reading.domain not in ORDERED_DOMAINS:
        return _equals_blank(translation, column, literal, reading)
    if comparison.is_order and reading.domain == TIMES:
        return _time_bound(translation, column, literal, reading, is_upper=column is left)
    return None


def is_set(translation: Translation, operand: ParameterOperand) -> Formula | None:
    """`_MY_UID IS NOT NULL`. Only a parameter of the context can be unset."""
    if operand.parameter.is_lookup or operand.name == NOW:
        return None
    reading = Reading(_PARAMETER_DOMAINS[operand.parameter.type])
    return Atom(Op.NOT_NULL, (translation.parameter_term(operand.name, reading),))


def _against_clock(translation: Translation, comparison: Comparison, left: Operand, right: Operand) -> Formula | None:
    """`ends > NOW()` is `ends > _NOW`. It is proved for any value of _NOW, since the server's is not ours to know."""
    clock, column = (left, right) if isinstance(left, ClockOperand) else (right, left)
    if not isinstance(clock, ClockOperand) or not isinstance(column, Field) or not comparison.is_order:
        return None
    if column.attr is None or column.column is None or column.column.type not in ("datetime", "timestamp"):
        return None
    translation.clock_digits = translation.clock_digits or clock.digits
    if clock.digits != translation.clock_digits:  # NOW() and NOW(6) are two values
        return None
    now = Param(NOW, TIMES)
    return Atom(comparison.op, (now, column.attr) if clock is left else (column.attr, now))


def _equals_blank(translation: Translation, column: Field, literal: LiteralOperand, reading: Reading) -> Formula | None:
    """`token = ''` finds every row that has no token, so it is no credential. Only Op.EQUAL presents one."""
    read = literal_reader(translation.parsed.kinds[literal.slot], reading, translation.mode)
    blank = read and translation.variable(reading.domain, Input(literal.slot, read, literal.member, is_fallback=True))
    if blank is None or column.attr is None:
        return None
    return conjoin(Atom(Op.SAME, (column.attr, blank)), Atom(Op.NOT_NULL, (column.attr,)))


def _time_bound(
    translation: Translation, column: Field, literal: LiteralOperand, reading: Reading, is_upper: bool
) -> Formula | None:
    """MAX with `due <= '12:00:00.5'` on whole seconds: however the server rounds that, no row is later than 12:00:01.

    The bound lets more rows pass than the test does, so the column must be visible on all of them.
    """
    read = literal_reader(translation.parsed.kinds[literal.slot], Reading(TIMES), translation.mode)
    if read is None or column.attr is None:
        return None

    def rounded_outward(text: bytes) -> Value:
        moment = read(text)
        if not isinstance(moment, int):
            return UNKNOWN
        whole = storable_time(moment + (-moment % reading.tick if is_upper else -(moment % reading.tick)), reading)
        return whole + (1 if is_upper else -1) if isinstance(whole, int) else UNKNOWN

    bound = translation.variable(TIMES, Input(literal.slot, rounded_outward, is_fallback=True))
    if bound is None:
        return None
    wider = Atom(Op.LESS, (column.attr, bound) if is_upper else (bound, column.attr))
    return conjoin(wider, Unmodelled(column.reads, what=ROUNDED_BOUND))


def _shared_reading(left: Operand, right: Operand, comparison: Comparison) -> Reading | None:
    readings = [reading_of(o.column) for o in (left, right) if isinstance(o, Field) and o.column is not None]
    if len(readings) == 2:
        one, other = readings
        if one is None or other is None or one.domain != other.domain or (one.members, other.members) != (None, None):
            return None
        # A join by an index would round one column's values to fit the other.
        if not comparison.is_order and (one.scale, one.tick) != (other.scale, other.tick):
            return None
    if readings:
        return readings[0]
    types = [operand.parameter.type for operand in (left, right) if isinstance(operand, ParameterOperand)]
    return Reading(_PARAMETER_DOMAINS[types[0]] if types else NUMBERS)


def _term(translation: Translation, operand: Operand, reading: Reading, is_order: bool) -> Term | None:
    if isinstance(operand, Field):
        return operand.attr
    if isinstance(operand, LiteralOperand):
        # A scan of a range tests each row again, with the fraction as written. But see `extremes`.
        is_tolerant = is_order and 1 < reading.tick <= _SECOND and operand.slot not in translation.fixed_literals
        term = translation.literal(
            operand.slot, replace(reading, tick=1) if is_tolerant else reading, operand.member, operand.negated
        )
        exact = literal_reader(translation.parsed.kinds[operand.slot], reading, translation.mode)
        if is_tolerant and isinstance(term, Var) and exact is not None:
            translation.exact_readers[term.index] = exact
        return term
    if isinstance(operand, ParameterOperand):
        if operand.parameter.type == "string":
            fits = reading.domain in (BYTES, UUIDS) or bool(collation_of(reading.domain))
        else:
            fits = reading.domain == _PARAMETER_DOMAINS[operand.parameter.type]
        # An index lookup may fit a value to the column. A scan of a range tests each row again.
        return (
            translation.parameter_term(operand.name, Reading(reading.domain) if is_order else reading) if fits else None
        )
    assert isinstance(operand, exp.Boolean)
    read = literal_reader(Kind.INTEGER, reading, translation.mode)
    value = read(b"1" if operand.this else b"0") if read else UNKNOWN
    return None if value is UNKNOWN else Const(NUMBERS, value)
