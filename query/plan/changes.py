"""UPDATE and DELETE: what they read, and what they may change.

    UPDATE users SET score = salary WHERE name = 'ann'   ->   SELECT id, salary FROM users WHERE name = 'ann'

The count of affected rows shows which rows pass the filter, and a new value shows what it was made from.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import permutations
from typing import TypeAlias

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import TRUE, Atom, Attr, Formula, Op, Or, Row, Var, attrs, conjoin, conjuncts, tables
from blockaid.query.logic.policy import Privilege, attributes
from blockaid.query.logic.readings import reading_of
from blockaid.query.logic.schema import Table
from blockaid.query.logic.values import UNKNOWN, Reader, Value
from blockaid.query.plan.assignments import assigned_values, check_no_staging, read_assignment
from blockaid.query.plan.effects import effect_of
from blockaid.query.plan.new_values import Aspect, Source, Written, exact_reading
from blockaid.query.plan.obligations import Change
from blockaid.query.plan.records import Effect, Fact
from blockaid.query.text.lexer import Literal
from blockaid.query.text.parser import expect_only
from blockaid.query.translate import expressions, selects, sources
from blockaid.query.translate.inputs import Input
from blockaid.query.translate.names import Scope
from blockaid.query.translate.relation import Field, Group, Output, Query, Select, combine, upper_bound
from blockaid.query.translate.translation import Translation

_Assigned: TypeAlias = Callable[[Sequence[Literal]], Value]


@dataclass
class Write:
    effect: Effect
    reads: list[Query] = field(default_factory=list)
    facts: list[Fact] = field(default_factory=list)
    touches_stored_rows: bool = True
    returned: list[Output] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)


def read_change(translation: Translation, node: exp.Update | exp.Delete) -> Write:
    schema = translation.policy.schema
    scope = Scope(schema)
    if isinstance(node, exp.Update):
        expect_only(node, "this", "expressions", "where", "order", "limit")
        first = node.this
    else:
        expect_only(node, "this", "tables", "using", "where", "order", "limit", "returning")
        first, *more = node.args.get("using") or [node.this]
        if more:
            raise Unsupported("this form of DELETE ... USING")
    if not isinstance(first, exp.Expr):
        raise Unsupported("a write that names no table")
    items = _from_items(first)
    if not all(isinstance(item, exp.Table) for item in items):
        raise Unsupported("a derived table in UPDATE or DELETE; use a subquery in WHERE")
    source = sources.read_sources(translation, first, [], scope)
    if translation.reads_catalogue:
        raise Unsupported("information_schema in a write")
    joined = [table.name for table in _joined_tables(source)]
    selects.read_filter(translation, node, source, scope)
    copied: list[Field] = []
    if isinstance(node, exp.Update):
        targets = [read_assignment(translation, item, scope, copied) for item in node.expressions]
        effect = effect_of(translation.policy, (), targets)
        check_no_staging(translation, copied, effect)
    else:
        effect = effect_of(
            translation.policy, joined, ()
        )  # all of a multi-table DELETE's tables, named as targets or not
    if order := node.args.get("order"):
        copied.append(expressions.read(translation, order, scope))
    if len(joined) == 1:
        # Where the filter fixes a column, a value made from it is made from the client's own literal.
        fixed = {attr for attr, literal in _pins(translation, source) if literal.member is None}
        fixed = {attr for attr in fixed if (joined[0], attr.name) not in effect.updates}
        copied = [value if value.subqueries else Field(value.reads - fixed) for value in copied]
    if limit := node.args.get("limit"):
        expressions.read(translation, limit.expression, scope)
    returned: list[Output] = []
    if returning := node.args.get("returning"):
        expect_only(returning, "expressions")
        returned = selects.read_outputs(translation, returning.expressions, scope)
        copied += (output.field for output in returned)

    shown = combine(copied)
    tells_nothing_new = len(joined) == 1 and not shown.reads and _names_rows_by_key(source)
    reads: list[Query] = [] if tells_nothing_new else [Select(source, [], shown)]
    effect = _pinned(translation, node, effect, source) if len(joined) == 1 else effect
    made = [] if translation.policy.grants is None else _changes(translation, node, source, scope)
    return Write(effect, reads, returned=returned, changes=made)


def _changes(translation: Translation, node: exp.Update | exp.Delete, source: Group, scope: Scope) -> list[Change]:
    rows = upper_bound(source.where)
    table_of = {alias: table for alias in sorted(source.aliases()) if (table := translation.aliases[alias])}
    privilege, values = Privilege.DELETE, dict[int, dict[str, Source]]()
    if isinstance(node, exp.Update):
        privilege, is_alone = Privilege.UPDATE, len(_joined_tables(source)) == 1
        # The server may turn a subquery into a join, and a multi-table UPDATE assigns in no fixed order.
        is_in_order = is_alone and node.find(exp.Select) is None
        values = assigned_values(translation, node.expressions, is_in_order, _pins(translation, source) * is_alone)
        for alias, other in permutations(values, 2):
            if table_of[alias] is table_of[other]:  # the two may be one row
                values[alias] |= dict.fromkeys(values[other])
    else:
        named = node.args.get("tables") or ([node.this] if node.args.get("using") else _from_items(node.this))
        for target in (item for first in named for item in _from_items(first)):
            columns = scope.names.tables.get(scope.schema.fold(target.alias_or_name))
            if columns is None or not columns.listed or columns.listed[0].field.attr is None:
                raise Unsupported(f"a DELETE from {target.name}, which is none of its tables")
            values[columns.listed[0].field.attr.alias] = {}
    # The optional side of an outer join is not described at all.
    return [
        Change(privilege, table_of[alias], alias, rows if alias in tables(rows) else TRUE, assigned)
        for alias, assigned in values.items()
    ]


def _names_rows_by_key(source: Group) -> bool:
    """Whether the filter only equates a whole unique key with literals. A duplicate-key error would tell as much."""
    ((alias, table),) = source.counted.items()
    tests = conjoin(*(part for part in conjuncts(source.where) if part != Row(alias, table.name)))
    alternatives = tests.parts if isinstance(tests, Or) else (tests,)

    def is_key(alternative: Formula) -> bool:
        is_plain = all(map(_equates_with_literal, conjuncts(alternative)))
        return is_plain and any({Attr(alias, name) for name in key} == attrs(alternative) for key in table.keys)

    return all(map(is_key, alternatives))


def _equates_with_literal(test: Formula) -> bool:
    return isinstance(test, Atom) and test.op == Op.EQUAL and sum(isinstance(term, Attr) for term in test.args) == 1


def _from_items(first: exp.Expr) -> list[exp.Expr]:
    joins = first.args.get("joins") or []
    return [first, *(item for join in joins for item in _from_items(join.this))]


def _joined_tables(group: Group) -> list[Table]:
    return [*group.counted.values(), *(table for optional in group.optionals for table in _joined_tables(optional))]


def _pins(translation: Translation, source: Group) -> list[tuple[Attr, Input]]:
    """The columns that the filter equates with a literal, or with a member of a list."""
    equalities = [part for part in conjuncts(source.where) if isinstance(part, Atom) and part.op == Op.EQUAL]
    return [
        (attr, translation.inputs[term.index])
        for atom in equalities
        for attr in attrs(atom)
        for term in atom.args
        if attr.alias in source.counted and isinstance(term, Var)
    ]


def _pinned(translation: Translation, node: exp.Update | exp.Delete, effect: Effect, source: Group) -> Effect:
    """Note the values that a row must have to be changed, unless a cascade can come back to the table."""
    (table,) = source.counted.values()
    touched = effect.deletes | {name for name, _ in effect.updates}
    if any(key.parent in touched and (key.on_delete, key.on_update) != ("restrict",) * 2 for key in table.foreign_keys):
        return effect
    pins = tuple((attr.name, literal) for attr, literal in _pins(translation, source))
    assigns = _assigns(translation, node, table) if isinstance(node, exp.Update) else {}
    return replace(effect, target=table.name, pins=pins, assigns=assigns)


def _assigns(translation: Translation, node: exp.Update, table: Table) -> dict[str, _Assigned]:
    """The attributes that are given a literal. A spelling need not fit: it counts only if it equals a stored one."""
    found: dict[str, _Assigned] = {}
    for values in assigned_values(translation, node.expressions, True).values():
        for name, source in values.items():
            column = table.column(name)
            if isinstance(source, Written) and column and not (column.generated or column.auto_updated):
                readings = dict(zip(attributes(column), (reading_of(column), exact_reading(column)), strict=False))
                for attribute, reading in readings.items():
                    if reading is not None:
                        read = Aspect(column, reading, is_stored=attribute == name).reader(source, translation.mode)
                        found[attribute] = partial(_assigned, source, read)
    return found


def _assigned(source: Written, read: Reader, literals: Sequence[Literal]) -> Value:
    literal = source.text if source.slot is None else literals[source.slot]
    return read(literal) if isinstance(literal, bytes) else UNKNOWN
