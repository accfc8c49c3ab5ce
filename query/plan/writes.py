"""INSERT, UPDATE and DELETE: what they read, what they may change, and what a plain INSERT is certain to store."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import TRUE, Atom, Attr, Const, Formula, Op, Var, attrs, conjoin, conjuncts
from blockaid.query.logic.schema import Column, Schema, Table
from blockaid.query.logic.values import UNKNOWN, Value, domain_of, literal_reader, reading_of
from blockaid.query.plan.facts import FactBuilder
from blockaid.query.plan.records import INSERT_ID, Effect, Fact, TableColumn
from blockaid.query.text.lexer import Kind
from blockaid.query.text.parser import expect_only, function_name, slot_of, unwrap
from blockaid.query.translate import expressions, selects
from blockaid.query.translate.inputs import Input
from blockaid.query.translate.names import Columns, Namespace, Scope
from blockaid.query.translate.relation import Field, Group, Output, Query, Select, combine
from blockaid.query.translate.translation import Translation

MAX_LEARNED_ROWS = 32


@dataclass
class Write:
    effect: Effect
    reads: list[Query] = field(default_factory=list)
    facts: list[Fact] = field(default_factory=list)
    touches_stored_rows: bool = True


def effect_of(schema: Schema, deletes: Iterable[str], updates: Iterable[TableColumn], inserts: str = "") -> Effect:
    """Follow foreign keys' actions, and columns that the server rewrites by itself."""
    deleted, updated = set(deletes), set(updates)
    while True:
        size = len(deleted) + len(updated)
        for name in {name for name, _ in updated}:
            updated |= {(name, c.name) for c in schema.tables[name].columns if c.generated or c.auto_updated}
        for child in schema.tables.values():
            for key in child.foreign_keys:
                moved = any((key.parent, column) in updated for column in key.parent_columns)
                if key.parent in deleted and key.on_delete == "cascade":
                    deleted.add(child.name)
                if (key.parent in deleted and key.on_delete == "set null") or (moved and key.on_update != "restrict"):
                    updated |= {(child.name, column) for column in key.columns}
        if size == len(deleted) + len(updated):
            break
    touched = deleted | {name for name, _ in updated} | ({inserts} - {""})
    return Effect(frozenset(deleted), frozenset(updated), any(schema.tables[name].has_triggers for name in touched))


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
        targets = [_assignment(translation, item, scope, copied) for item in node.expressions]
        effect = effect_of(schema, (), targets)
        _check_no_staging(translation, copied, effect)
        # Where the filter fixes a column, a value made from it is made from the client's own literal.
        fixed = {attr for attr, _ in _pins(translation, source)} if len(joined) == 1 else set()
        fixed = {attr for attr in fixed if (joined[0], attr.name) not in effect.updates}
        copied = [value if value.subqueries else Field(value.reads - fixed) for value in copied]
    else:
        effect = effect_of(schema, joined, ())  # all of a multi-table DELETE's tables, named as targets or not
    ordering = expressions.read(translation, order, scope) if (order := node.args.get("order")) else Field()
    if limit := node.args.get("limit"):
        expressions.read(translation, limit.expression, scope)
    if returning := node.args.get("returning"):
        expect_only(returning, "expressions")
        copied += (output.field for output in selects.read_outputs(translation, returning.expressions, scope))

    shown = combine(copied)
    # Read as a value, the filter gives up even the subqueries that became joins.
    tested = expressions.read(translation, where.this, scope) if (where := node.args.get("where")) else Field()
    reads = [translation.subqueries[index] for index in combine((shown, ordering, tested)).subqueries]
    if len(joined) > 1 or shown.reads or any(query.escapes for query in reads):
        reads = [Select(source, [], combine((shown, ordering)))]
    return Write(_pinned(translation, effect, source) if len(joined) == 1 else effect, reads)


def _from_items(first: exp.Expr) -> list[exp.Expr]:
    joins = first.args.get("joins") or []
    return [first, *(item for join in joins for item in _from_items(join.this))]


def _joined_tables(group: Group) -> list[Table]:
    return [*group.counted.values(), *(table for optional in group.optionals for table in _joined_tables(optional))]


def _assignment(translation: Translation, item: exp.Expr, scope: Scope, copied: list[Field]) -> TableColumn:
    """The assigned column. What the new value is made from, but for the column itself, goes to `copied`."""
    if not isinstance(item, exp.EQ) or not isinstance(item.this, exp.Column):
        raise Unsupported("this form of assignment")
    target = scope.resolve(item.this)
    table = translation.aliases[target.attr.alias] if target.attr else None
    if target.attr is None or table is None:
        raise Unsupported("an assignment to something other than a table's column")
    value = expressions.read(translation, item.expression, scope)
    copied.append(value if value.subqueries else Field(value.reads - target.reads))
    return table.name, target.attr.name


def _check_no_staging(translation: Translation, values: list[Field], effect: Effect) -> None:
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


def read_insert(translation: Translation, node: exp.Insert, replaces: bool, shape: bytes) -> Write:
    expect_only(node, "this", "expression", "conflict", "returning", "ignore")
    schema, values = translation.policy.schema, node.expression
    target = node.this.this if isinstance(node.this, exp.Schema) else node.this
    if not isinstance(target, exp.Table) or target.alias or values is None:
        raise Unsupported("this form of INSERT")
    table = selects.find_table(translation, target)
    group, columns = selects.base_table(translation, table)
    scope = Scope(schema, names=Namespace({schema.fold(table.name): columns}, columns))
    write = Write(effect_of(schema, [table.name] * replaces, (), table.name), touches_stored_rows=replaces)
    if isinstance(values, exp.Values):
        expect_only(values, "expressions", "alias")
        found = combine(expressions.read(translation, row, Scope(schema)) for row in values.expressions)
        write.reads += (translation.subqueries[index] for index in found.subqueries)
    else:
        write.reads.append(selects.read_query(translation, values, Scope(schema)))
    if conflict := node.args.get("conflict"):
        _read_upsert(translation, conflict, values, group, scope, write)
    outputs = None
    if returning := node.args.get("returning"):
        expect_only(returning, "expressions")
        outputs = selects.read_outputs(translation, returning.expressions, scope)
        if conflict or any(output.field.subqueries for output in outputs):
            raise Unsupported("RETURNING with a subquery or with ON DUPLICATE KEY UPDATE")
        if table.has_triggers and not all(o.field.column and o.field.column.auto_increment for o in outputs):
            raise Unsupported("RETURNING of more than the generated id, from a table that may have a trigger")
    write.touches_stored_rows |= bool(write.reads or conflict or table.has_triggers)
    if isinstance(values, exp.Values) and not (conflict or table.has_triggers or replaces or node.args.get("ignore")):
        named = [name.name for name in node.this.expressions] if isinstance(node.this, exp.Schema) else []
        write.facts = _stored(translation, shape, group, columns, named, values.expressions, outputs)
    return write


def _read_upsert(
    translation: Translation, conflict: exp.Expr, values: exp.Expr, group: Group, scope: Scope, write: Write
) -> None:
    expect_only(conflict, "duplicate", "expressions", "action")
    (table,) = group.counted.values()
    offered = Columns([Output(column.name, Field()) for column in table.columns])
    if isinstance(values, exp.Values) and values.alias:
        if values.alias_column_names:
            raise Unsupported("column aliases for inserted rows")
        scope.names = Namespace(scope.names.tables | {scope.schema.fold(values.alias): offered}, scope.names.columns)
    copied: list[Field] = []
    targets = []
    for item in conflict.expressions:
        item = item.copy()
        for call in [call for call in item.find_all(exp.Anonymous) if function_name(call) == "VALUES"]:
            if [type(argument) for argument in call.expressions] != [exp.Column] or call.find_ancestor(exp.Select):
                raise Unsupported("this use of VALUES()")
            call.replace(exp.Null())  # the client's own value
        targets.append(_assignment(translation, item, scope, copied))
    shown = combine(copied)
    if shown.reads:  # of whichever row is in the way
        write.reads.append(Select(group, [], shown))
    else:
        write.reads += (translation.subqueries[index] for index in shown.subqueries)
    write.effect = effect_of(scope.schema, write.effect.deletes, targets, table.name)
    _check_no_staging(translation, copied, write.effect)


def _stored(
    translation: Translation,
    shape: bytes,
    group: Group,
    columns: Columns,
    named: list[str],
    rows: list[exp.Expr],
    outputs: list[Output] | None,
) -> list[Fact]:
    """The facts that hold if the INSERT succeeds without a warning."""
    targets = [found.field if (found := columns.find(name)) else Field() for name in named]
    targets = targets or [output.field for output in columns.listed]
    builder = FactBuilder(translation, shape)
    returned = conjoin(*(builder.holds(position, output.field) for position, output in enumerate(outputs or ())))
    known = [
        conjoin(group.where, *(_stored_value(builder, *pair) for pair in zip(targets, row.expressions, strict=True)))
        for row in rows[:MAX_LEARNED_ROWS]
        if isinstance(row, exp.Tuple) and len(row.expressions) == len(targets)
    ]
    if len(rows) > 1 or not known:
        facts = [fact for row in known for fact in builder.build(row, None)]
        return facts + (builder.build(conjoin(group.where, returned), outputs) if outputs else [])
    if outputs is None:
        ((alias, table),) = group.counted.items()
        for column in table.columns:
            if column.auto_increment and reading_of(column) == "num/integer":
                generated = builder.variable("num", Input(INSERT_ID, _not_zero))
                returned = Atom(Op.SAME, (generated, Attr(alias, column.name)))
    return builder.build(conjoin(known[0], returned), outputs)


def _not_zero(digits: bytes) -> Value:
    return int(digits) if 0 < int(digits) < 2**63 else UNKNOWN


def _stored_value(builder: FactBuilder, target: Field, node: exp.Expr) -> Formula:
    column, node, translation = target.column, unwrap(node), builder.translation
    if target.attr is None or column is None or column.generated or column.auto_increment:
        return TRUE
    slot, reading = slot_of(node), reading_of(column)
    kind = "" if slot is None else translation.parsed.kinds[slot]
    if isinstance(node, exp.Null) or kind == Kind.NULL:
        return Atom(Op.NULL, (target.attr,)) if column.nullable else TRUE
    if isinstance(node, exp.Boolean) and reading == "num/integer":
        return Atom(Op.EQUAL, (target.attr, Const("num", int(bool(node.this)))))
    # Fractions and times are rounded without a warning.
    if slot is None or reading is None or kind == Kind.DECIMAL or reading.startswith(("time", "num/short", "num/long")):
        return TRUE
    if (read := literal_reader(kind, reading, translation.mode)) is None:
        return TRUE

    def stored(literal: bytes) -> Value:
        value = read(literal)
        return value if isinstance(value, int) or (isinstance(value, str) and _fits(column, value)) else UNKNOWN

    return Atom(Op.SAME, (builder.variable(domain_of(reading), Input(slot, stored)), target.attr))


def _fits(column: Column, value: str) -> bool:
    """BINARY(n) pads a shorter value."""
    width = re.fullmatch(r"binary\((\d+)\)", column.declaration)
    return column.type != "binary" or (width is not None and len(value) == 2 * int(width[1]))
