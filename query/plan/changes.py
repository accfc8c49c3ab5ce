"""UPDATE and DELETE: what they read, and what they may change.

    UPDATE users SET score = salary WHERE name = 'ann'   ->   SELECT id, salary FROM users WHERE name = 'ann'

The count of affected rows shows which rows pass the filter, and a new value shows what it was made from.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import Atom, Attr, Formula, Op, Or, Row, Var, attrs, conjoin, conjuncts
from blockaid.query.logic.policy import attributes
from blockaid.query.logic.readings import reading_of
from blockaid.query.logic.schema import DefaultKind, Table
from blockaid.query.logic.values import NUMBERS
from blockaid.query.plan.effects import effect_of
from blockaid.query.plan.records import Effect, Fact, TableColumn
from blockaid.query.text.parser import expect_only, function_name, unwrap
from blockaid.query.translate import expressions, selects
from blockaid.query.translate.inputs import Input
from blockaid.query.translate.names import Scope
from blockaid.query.translate.relation import Field, Group, Output, Query, Select, combine
from blockaid.query.translate.translation import Translation


@dataclass
class Write:
    effect: Effect
    reads: list[Query] = field(default_factory=list)
    facts: list[Fact] = field(default_factory=list)
    touches_stored_rows: bool = True
    returned: list[Output] = field(default_factory=list)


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
    source = selects.read_sources(translation, first, [], scope)
    if translation.reads_catalogue:
        raise Unsupported("information_schema in a write")
    joined = [table.name for table in _joined_tables(source)]
    selects.read_filter(translation, node, source, scope)
    copied: list[Field] = []
    if isinstance(node, exp.Update):
        targets = [read_assignment(translation, item, scope, copied) for item in node.expressions]
        effect = effect_of(schema, (), targets)
        check_no_staging(translation, copied, effect)
    else:
        effect = effect_of(schema, joined, ())  # all of a multi-table DELETE's tables, named as targets or not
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
    return Write(_pinned(translation, effect, source) if len(joined) == 1 else effect, reads, returned=returned)


def _names_rows_by_key(source: Group) -> bool:
    """Whether the filter only equates a whole unique key with literals. A duplicate-key error would tell as much."""
    ((alias, table),) = source.counted.items()
    tests = conjoin(*(part for part in conjuncts(source.where) if part != Row(alias, table.name)))
    alternatives = tests.parts if isinstance(tests, Or) else (tests,)

    def is_key(alternative: Formula) -> bool:
        parts = conjuncts(alternative)
        is_plain = all(isinstance(part, Atom) and part.op == Op.EQUAL and len(attrs(part)) == 1 for part in parts)
        return is_plain and any({Attr(alias, name) for name in key} == attrs(alternative) for key in table.keys)

    return all(map(is_key, alternatives))


def _from_items(first: exp.Expr) -> list[exp.Expr]:
    joins = first.args.get("joins") or []
    return [first, *(item for join in joins for item in _from_items(join.this))]


def _joined_tables(group: Group) -> list[Table]:
    return [*group.counted.values(), *(table for optional in group.optionals for table in _joined_tables(optional))]


def read_assignment(translation: Translation, item: exp.Expr, scope: Scope, copied: list[Field]) -> TableColumn:
    """The assigned column. What the new value is made from goes to `copied`."""
    if not isinstance(item, exp.EQ) or not isinstance(item.this, exp.Column):
        raise Unsupported("this form of assignment")
    target = scope.resolve(item.this)
    table = translation.aliases[target.attr.alias] if target.attr else None
    if target.attr is None or table is None:
        raise Unsupported("an assignment to something other than a table's column")
    assert target.column is not None
    new = unwrap(item.expression)
    value = expressions.read(translation, new, scope)
    if isinstance(new, exp.Placeholder) and new.name == "k_default":
        if target.column.default_kind is DefaultKind.EXPRESSION:
            value = Field(frozenset(Attr(target.attr.alias, name) for c in table.columns for name in attributes(c)))
    elif value.attr == target.attr or (not value.subqueries and _is_step(new, target, scope)):
        value = Field(value.reads - target.reads)
    copied.append(value)
    return table.name, target.attr.name


def _is_step(value: exp.Expr, target: Field, scope: Scope) -> bool:
    """Whether this is `n + x`, `n - x` or `COALESCE(n, 0) + x`, for the assigned number n and an x without it.

    Whether that changes the row does not depend on n. With `n = LEAST(n, 50)`, the count of changed rows shows n > 50.
    """
    reading = reading_of(target.column) if target.column else None
    if not isinstance(value, exp.Add | exp.Sub) or reading is None or reading.domain != NUMBERS:
        return False
    start = unwrap(value.this)
    if function_name(start) in ("COALESCE", "IFNULL") and start.expressions:
        start = start.expressions[0]
    uses = [column for column in value.find_all(exp.Column) if scope.resolve(column).attr == target.attr]
    return all(column is start for column in uses)


def check_no_staging(translation: Translation, values: list[Field], effect: Effect) -> None:
    """Assignments run from left to right, so a subquery may see a value that the row never had before."""
    for attr in (
        attr for value in values for index in value.subqueries for attr in translation.subqueries[index].escapes
    ):
        if (table := translation.aliases[attr.alias]) and (table.name, attr.name) in effect.updates:
            raise Unsupported(f"a subquery that reads {attr.name}, which the same statement assigns")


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


def _pinned(translation: Translation, effect: Effect, source: Group) -> Effect:
    """Note the values that a row must have to be changed, unless a cascade can come back to the table."""
    (table,) = source.counted.values()
    touched = effect.deletes | {name for name, _ in effect.updates}
    if any(key.parent in touched and (key.on_delete, key.on_update) != ("restrict",) * 2 for key in table.foreign_keys):
        return effect
    pins = tuple((attr.name, literal) for attr, literal in _pins(translation, source))
    return replace(effect, target=table.name, pins=pins)
