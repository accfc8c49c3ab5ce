"""INSERT, REPLACE and upserts: what they read, what they may change, and what a plain INSERT is certain to store.

INSERT INTO members (user_id, org) VALUES (2, 9)   ->   on success, members has a row with user_id ?0 and org ?1
"""

from __future__ import annotations

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import TRUE, Atom, Attr, Const, Formula, Op, conjoin
from blockaid.query.logic.readings import INTEGER_TYPES, literal_reader, reading_of
from blockaid.query.logic.values import NUMBERS, UNKNOWN, Value
from blockaid.query.plan.changes import Write, check_no_staging, read_assignment
from blockaid.query.plan.effects import effect_of
from blockaid.query.plan.facts import FactBuilder
from blockaid.query.plan.records import INSERT_ID, Fact
from blockaid.query.text.lexer import Kind
from blockaid.query.text.parser import expect_only, function_name, slot_of, unwrap
from blockaid.query.translate import expressions, selects
from blockaid.query.translate.inputs import Input
from blockaid.query.translate.names import Columns, Namespace, Scope
from blockaid.query.translate.relation import Field, Group, Output, Select, combine
from blockaid.query.translate.translation import Translation

MAX_LEARNED_ROWS = 32


def read_insert(translation: Translation, node: exp.Insert, replaces: bool, shape: bytes) -> Write:
    expect_only(node, "this", "expression", "conflict", "returning", "ignore")
    schema, values = translation.policy.schema, node.expression
    target = node.this.this if isinstance(node.this, exp.Schema) else node.this
    if not isinstance(target, exp.Table) or target.alias or values is None:
        raise Unsupported("this form of INSERT")
    table = selects.find_table(translation, target)
    group, columns = selects.base_table(translation, table)
    scope = Scope(schema, names=Namespace({schema.fold(table.name): columns}, columns))
    write = Write(effect_of(schema, [table.name] * replaces, (), [table.name]), touches_stored_rows=replaces)
    if isinstance(values, exp.Values):
        expect_only(values, "expressions", "alias")
        found = combine(expressions.read(translation, row, Scope(schema)) for row in values.expressions)
        write.touches_stored_rows |= bool(found.subqueries)
    else:
        write.reads.append(selects.read_query(translation, values, Scope(schema)))
    if conflict := node.args.get("conflict"):
        _read_upsert(translation, conflict, values, group, scope, write)
    outputs = None
    if returning := node.args.get("returning"):
        expect_only(returning, "expressions")
        outputs = write.returned = selects.read_outputs(translation, returning.expressions, scope)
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
        targets.append(read_assignment(translation, item, scope, copied))
    shown = combine(copied)
    if shown.reads:  # of whichever row is in the way
        write.reads.append(Select(group, [], shown))
    write.effect = effect_of(scope.schema, write.effect.deletes, targets, [table.name])
    check_no_staging(translation, copied, write.effect)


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
            if column.auto_increment and column.type in INTEGER_TYPES:
                generated = builder.variable(NUMBERS, Input(INSERT_ID, _not_zero))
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
    if isinstance(node, exp.Boolean) and column.type in INTEGER_TYPES:
        return Atom(Op.EQUAL, (target.attr, Const(NUMBERS, int(bool(node.this)))))
    if slot is None or reading is None or (read := literal_reader(kind, reading, translation.mode)) is None:
        return TRUE

    def stored(literal: bytes) -> Value:
        value = read(literal)
        return UNKNOWN if isinstance(value, bytes) else value  # such text may lose its trailing spaces

    return Atom(Op.SAME, (builder.variable(reading.domain, Input(slot, stored)), target.attr))
