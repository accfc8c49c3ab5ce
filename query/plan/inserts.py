"""INSERT, REPLACE and upserts: what they read, what they may change, and what a plain INSERT is certain to store.

INSERT INTO members (user_id, org) VALUES (2, 9)   ->   on success, members has a row with user_id ?0 and org ?1
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import FALSE, TRUE, Atom, Attr, Const, Formula, Op, Unmodelled, attrs, conjoin
from blockaid.query.logic.policy import Privilege
from blockaid.query.logic.readings import INTEGER_TYPES, literal_reader, reading_of
from blockaid.query.logic.values import NUMBERS, UNKNOWN, Value
from blockaid.query.plan.assignments import assigned_values, check_no_staging, passed_on, read_assignment
from blockaid.query.plan.changes import Write
from blockaid.query.plan.effects import effect_of
from blockaid.query.plan.facts import FactBuilder
from blockaid.query.plan.new_values import DEFAULT, Copied, InBatch, Source, written
from blockaid.query.plan.obligations import Change, colliding_rows
from blockaid.query.plan.records import INSERT_ID, Fact
from blockaid.query.text.batches import MIN_ROWS
from blockaid.query.text.lexer import Kind
from blockaid.query.text.parser import expect_only, function_name, slot_of, unwrap
from blockaid.query.translate import expressions, selects, sources
from blockaid.query.translate.access import column_attrs
from blockaid.query.translate.inputs import Input
from blockaid.query.translate.names import FIELD, Columns, Namespace, Scope
from blockaid.query.translate.relation import Field, Group, Output, Query, Select, combine, upper_bound
from blockaid.query.translate.translation import Translation

MAX_LEARNED_ROWS = MIN_ROWS - 1
_OFFERED = "offered"


def read_insert(translation: Translation, node: exp.Insert, replaces: bool, shape: bytes) -> Write:
    expect_only(node, "this", "expression", "conflict", "returning", "ignore")
    schema, values = translation.policy.schema, node.expression
    target = node.this.this if isinstance(node.this, exp.Schema) else node.this
    if not isinstance(target, exp.Table) or target.alias or values is None:
        raise Unsupported("this form of INSERT")
    table = sources.find_table(translation, target)
    group, columns = sources.base_table(translation, table)
    scope = Scope(schema, names=Namespace({schema.fold(table.name): columns}, columns))
    write = Write(
        effect_of(translation.policy, [table.name] * replaces, (), [table.name]), touches_stored_rows=replaces
    )
    if isinstance(values, exp.Values):
        expect_only(values, "expressions", "alias")
        found = combine(expressions.read(translation, row, Scope(schema)) for row in values.expressions)
        write.touches_stored_rows |= bool(found.subqueries)
    else:
        write.reads.append(selects.read_query(translation, values, Scope(schema)))
    named = [name.name for name in node.this.expressions] if isinstance(node.this, exp.Schema) else []
    targets = [output.field if (output := columns.find(name)) else Field() for name in named]
    targets = targets or [output.field for output in columns.listed]
    conflict = node.args.get("conflict")
    assignments, copied = (
        _read_upsert(translation, conflict, values, group, scope, write) if conflict else ([], Field())
    )
    if copied.reads:
        write.reads += (Select(rows, [], copied) for rows in _rows_in_the_way(translation, group, targets, values))
    if translation.policy.grants is not None:
        for insert in _inserts(translation, group, targets, values, write.reads):
            write.changes += [insert, *_collisions(translation, insert, assignments, replaces)]
    outputs = None
    if returning := node.args.get("returning"):
        expect_only(returning, "expressions")
        outputs = write.returned = selects.read_outputs(translation, returning.expressions, scope)
        if any(output.field.subqueries for output in outputs):
            raise Unsupported("a subquery in the RETURNING of an INSERT; send it as a SELECT of its own")
        # The reply to an upsert holds the generated id of the row that it met, with or without RETURNING.
        shown = combine(o.field for o in outputs if not (o.field.column and o.field.column.auto_increment))
        if conflict and shown.reads:
            met = _rows_in_the_way(translation, group, targets, values)
            write.reads += (Select(rows, [], shown, distinct=True) for rows in met)
        if table.has_triggers and not all(o.field.column and o.field.column.auto_increment for o in outputs):
            raise Unsupported("RETURNING of more than the generated id, from a table that may have a trigger")
    write.touches_stored_rows |= bool(write.reads or conflict or table.has_triggers)
    if isinstance(values, exp.Values) and not (conflict or table.has_triggers or replaces or node.args.get("ignore")):
        write.facts = _stored(translation, shape, group, targets, values.expressions, outputs)
    return write


def _inserts(
    translation: Translation, group: Group, targets: list[Field], values: exp.Expr, reads: list[Query]
) -> list[Change]:
    ((alias, table),) = group.counted.items()
    names = [target.column.name for target in targets if target.column]
    if len(names) < len(targets):  # such as _rowid, or a name that the server folds in its own way
        raise Unsupported(f"an INSERT into a column that {table.name} does not have under that very name")
    rows: Formula = TRUE
    every: list[Sequence[Source]] = []
    if isinstance(values, exp.Values):
        for row in values.expressions:
            slot = slot_of(row.expressions[0]) if row.expressions else None
            if slot is not None and translation.parsed.kinds[slot] == Kind.ROWS:
                every.append([InBatch(slot, position, len(names)) for position in range(len(names))])
            else:
                every.append([written(translation, cell) for cell in row.expressions])
    elif isinstance(select := reads[0], Select) and select.is_plain and translation.column_order_is_certain:
        copies = [output.field for output in select.outputs]
        items = (
            values.expressions if isinstance(values, exp.Select) and not values.is_star else [exp.Star()] * len(copies)
        )
        cells = [
            Copied(f.attr, f.column) if f.attr and f.column else written(translation, item.unalias())
            for f, item in zip(copies, items, strict=True)
        ]
        rows, every = upper_bound(select.source.where), [cells]
    else:
        every = [[None] * len(names)]
    if any(row and len(row) != len(names) for row in every):
        raise Unsupported("an INSERT with more or fewer values than columns")
    return [Change(Privilege.INSERT, table, alias, rows, dict(zip(names, row, strict=False))) for row in every]


def _rows_in_the_way(translation: Translation, group: Group, targets: list[Field], values: exp.Expr) -> list[Group]:
    """The row that an upsert meets through each unique key. A part of the key that we cannot follow is read."""
    ((alias, table),) = group.counted.items()
    is_listed = isinstance(values, exp.Values)
    inserts = _inserts(translation, group, targets, values, []) if is_listed else [None]
    found = []
    for insert, key in product(inserts, table.colliding_keys):
        rows = colliding_rows(translation, insert, alias, key) if insert else TRUE
        is_whole = key in table.keys  # else it has a prefix or an expression, of any column
        unknown = [name for name in key if Attr(alias, name) not in attrs(rows)] if is_whole else None
        if rows != FALSE:
            unmodelled = [Unmodelled(column_attrs(alias, table, unknown))] * (unknown != [])
            found.append(replace(group, conditions=[group.where, rows, *unmodelled]))
    return found


def _collisions(translation: Translation, insert: Change, assignments: list[exp.Expr], replaces: bool) -> list[Change]:
    """REPLACE deletes, and an upsert updates, whichever row it meets through any unique key."""
    if not assignments and not replaces:
        return []
    offered: dict[int, Source] = {}
    for number, item in enumerate(assignments):
        value, target = unwrap(item.expression), item.this.meta[FIELD].column
        is_offered = isinstance(value, exp.Column) and value.meta[FIELD].attr is None  # by the alias of the new row
        column = insert.table.column(value.meta.get(_OFFERED, value.name if is_offered else ""))
        if _OFFERED in value.meta or is_offered:
            offered[number] = passed_on(insert.values.get(column.name, DEFAULT), column, target) if column else None
    values = assigned_values(translation, assignments, True, offered=offered).get(insert.alias, {})
    kept = {column.name: Copied(Attr(insert.alias, column.name), column) for column in insert.table.columns}
    if not replaces and all(source == kept[name] for name, source in values.items()):  # Rails' way to skip duplicates
        return []
    privilege = Privilege.DELETE if replaces else Privilege.UPDATE
    return [
        Change(privilege, insert.table, insert.alias, colliding_rows(translation, insert, insert.alias, key), values)
        for key in insert.table.colliding_keys
    ]


def _read_upsert(
    translation: Translation, conflict: exp.Expr, values: exp.Expr, group: Group, scope: Scope, write: Write
) -> tuple[list[exp.Expr], Field]:
    """The assignments, with each VALUES() replaced by a NULL that remembers its column; and what they read."""
    expect_only(conflict, "duplicate", "expressions", "action")
    (table,) = group.counted.values()
    offered = Columns([Output(column.name, Field()) for column in table.columns])
    if isinstance(values, exp.Values) and values.alias:
        if values.alias_column_names:
            raise Unsupported("column aliases for inserted rows")
        scope.names = Namespace(scope.names.tables | {scope.schema.fold(values.alias): offered}, scope.names.columns)
    copied: list[Field] = []
    targets, items = [], [item.copy() for item in conflict.expressions]
    for item in items:
        for call in [call for call in item.find_all(exp.Anonymous) if function_name(call) == "VALUES"]:
            if [type(argument) for argument in call.expressions] != [exp.Column] or call.find_ancestor(exp.Select):
                raise Unsupported("this use of VALUES()")
            call.replace(exp.Null()).meta[_OFFERED] = call.expressions[0].name  # the client's own value
        targets.append(read_assignment(translation, item, scope, copied))
    write.effect = effect_of(translation.policy, (), targets, [table.name])
    check_no_staging(translation, copied, write.effect)
    return items, combine(copied)


def _stored(
    translation: Translation,
    shape: bytes,
    group: Group,
    targets: list[Field],
    rows: list[exp.Expr],
    outputs: list[Output] | None,
) -> list[Fact]:
    """The facts that hold if the INSERT succeeds without a warning."""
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
