"""The assignments of an UPDATE or an upsert: what each one reads, and what it stores.

SET score = salary, n = n + 1   ->   reads salary;  stores the old salary in score, and something unknown in n
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import Attr
from blockaid.query.logic.policy import attributes
from blockaid.query.logic.readings import INTEGER_TYPES, literal_reader, reading_of
from blockaid.query.logic.schema import Column, DefaultKind, Table
from blockaid.query.plan.new_values import DEFAULT, ByKey, Copied, Source, Written, written
from blockaid.query.plan.records import Effect, TableColumn
from blockaid.query.text.lexer import Kind
from blockaid.query.text.parser import function_name, slot_of, unwrap
from blockaid.query.translate import expressions
from blockaid.query.translate.inputs import Input
from blockaid.query.translate.names import FIELD, Scope
from blockaid.query.translate.relation import Field
from blockaid.query.translate.translation import Translation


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
    elif value.attr == target.attr or _is_step(translation, new, target, table):
        value = Field(value.reads - target.reads)
    copied.append(value)
    return table.name, target.attr.name


def _is_step(translation: Translation, value: exp.Expr, target: Field, table: Table) -> bool:
    """Whether this is `n + 1`, `n - 1` or `COALESCE(n, 0) + 1`, for the assigned integer n.

    Such a counter may be hidden: a step tells no more than assigning a guess does. With `n + 1000` an overflow, and
    with `LEAST(n, 50)` the count of changed rows, would tell on which side of a bound n lies.
    """
    if not isinstance(value, exp.Add | exp.Sub) or any(column.generated for column in table.columns):
        return False
    start, slot = unwrap(value.this), slot_of(unwrap(value.expression))
    if function_name(start) in ("COALESCE", "IFNULL") and start.expressions:
        start, *fallbacks = start.expressions
        if any((at := slot_of(node)) is None or translation.parsed.kinds[at] != Kind.INTEGER for node in fallbacks):
            return False  # the sum would be a double, and one that rounds back to n tells that n is large
    is_by_one = slot is not None and translation.variant.counts.get(slot) == 1
    is_integer = target.column is not None and target.column.type in INTEGER_TYPES
    is_alone = [*value.find_all(exp.Column, exp.Select)] == [start] and start.meta.get(FIELD) == target
    return is_by_one and is_integer and is_alone


def check_no_staging(translation: Translation, values: list[Field], effect: Effect) -> None:
    """Assignments run from left to right, so a subquery may see a value that the row never had before."""
    for attr in (
        attr for value in values for index in value.subqueries for attr in translation.subqueries[index].escapes
    ):
        if (table := translation.aliases[attr.alias]) and (table.name, attr.name) in effect.updates:
            raise Unsupported(f"a subquery that reads {attr.name}, which the same statement assigns")


def assigned_values(
    translation: Translation,
    items: Sequence[exp.Expr],
    is_in_order: bool,
    pins: Sequence[tuple[Attr, Input]] = (),
    offered: Mapping[int, Source] | None = None,
) -> dict[int, dict[str, Source]]:
    """By alias and column, for assignments that have been read. `offered` has the value of each VALUES() by item."""
    targets = [item.this.meta[FIELD].attr for item in items]
    is_in_order &= translation.mode.assigns_in_order
    values: dict[Attr, Source] = {}
    for number, (target, item) in enumerate(zip(targets, items, strict=True)):
        value = unwrap(item.expression)
        copied: Field = value.meta.get(FIELD, Field())
        source: Source = written(translation, value)
        if offered is not None and number in offered:
            source = offered[number]
        elif copied.attr is not None and copied.column is not None:
            source = Copied(copied.attr, copied.column)
            if copied.attr in values and is_in_order:  # what an earlier assignment left there
                source = passed_on(values[copied.attr], copied.column, item.this.meta[FIELD].column)
            elif copied.attr != target and (copied.column.generated or offered is not None):
                source = None  # which an earlier assignment or row may have changed
            elif not is_in_order and targets.count(copied.attr) > (copied.attr == target):
                source = None
        elif isinstance(value, exp.Case):
            source = _by_key(translation, value, [(attr, literal) for attr, literal in pins if attr not in targets])
        values[target] = source if is_in_order or targets.count(target) == 1 else None
    found: dict[int, dict[str, Source]] = {}
    for target, source in values.items():
        found.setdefault(target.alias, {})[target.name] = source
    return found


def passed_on(source: Source, first: Column, second: Column) -> Source:
    """What a column stores when it is given the value that another has just taken from this source."""
    is_given = isinstance(source, Copied) or (isinstance(source, Written) and source != DEFAULT)
    as_second = replace(first, name=second.name, default=second.default if is_given else first.default)
    return source if as_second == second and not first.generated else None


def _by_key(translation: Translation, case: exp.Case, pins: Sequence[tuple[Attr, Input]]) -> ByKey | None:
    """Django's bulk_update. The filter lists the keys, so each row's branch can be told."""
    if len(pins) != 1 or case.this is not None:
        return None
    (attr, keys), branches = pins[0], []
    for branch in case.args["ifs"]:
        test, result = unwrap(branch.this), written(translation, branch.args["true"])
        tested: Field = unwrap(test.this).meta.get(FIELD, Field()) if isinstance(test, exp.EQ) else Field()
        slot = slot_of(unwrap(test.expression)) if tested.attr == attr else None
        reading = reading_of(tested.column) if tested.column else None
        if slot is None or reading is None or result is None:
            return None
        if (read := literal_reader(translation.parsed.kinds[slot], reading, translation.mode)) is None:
            return None
        branches.append((Input(slot, read), result))
    default = case.args.get("default")
    otherwise = Written(Kind.NULL) if default is None else written(translation, default)
    # CASE converts all its results to one type.
    kinds = {result.kind for _, result in [*branches, (keys, otherwise)] if result} - {Kind.NULL}
    is_of_one_type = len(kinds) <= 1 or kinds <= {Kind.INTEGER, Kind.DECIMAL}
    return ByKey(keys, tuple(branches), otherwise) if otherwise and is_of_one_type else None
