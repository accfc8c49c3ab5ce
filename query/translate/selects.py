"""SELECT statements and set operations, from sqlglot's tree to the records of `relation`.

SELECT p.title FROM posts p LEFT JOIN users u ON u.id = p.author WHERE p.id = 5
->  source: posts p with p.id = ?0, and the optional side users u with u.id = p.author;  shown: p.title
"""

from __future__ import annotations

from dataclasses import replace

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.logic.schema import fold_case
from blockaid.query.text import words
from blockaid.query.text.lexer import Kind
from blockaid.query.text.parser import expect_only, function_name, in_sql_words, slot_of, unwrap
from blockaid.query.translate import expressions
from blockaid.query.translate.conditions import Conditions
from blockaid.query.translate.extremes import distrust_shortcuts, seeks_extremes
from blockaid.query.translate.names import Clause, Columns, CommonTable, Namespace, Scope, is_ordinary
from blockaid.query.translate.relation import (
    MANY,
    NO_COUNT,
    Compound,
    Field,
    Group,
    Output,
    Proves,
    Query,
    Select,
    combine,
    make_joins_inner,
)
from blockaid.query.translate.sources import read_sources
from blockaid.query.translate.translation import Translation

_COUNT_KINDS = (Kind.INTEGER, Kind.BOUND_STRING, Kind.BOUND_DIGITS)
_ENDINGS = ("with_", "order", "limit", "offset")


def read_query(translation: Translation, node: exp.Expr, scope: Scope) -> Query:
    _define_common_tables(translation, node, scope)
    if isinstance(node, exp.Select):
        return _read_select(translation, node, scope)
    if isinstance(node, exp.Subquery):
        expect_only(node, "this", *_ENDINGS)
        operands = [node.this]
    elif isinstance(node, exp.SetOperation):
        expect_only(node, "this", "expression", "distinct", *_ENDINGS)
        operands = _operands(node)
    else:
        raise Unsupported(f"{in_sql_words(node.key)} in place of a query")
    branches = [read_query(translation, part, scope.beside(scope.parent, scope.common_tables)) for part in operands]
    limit, offset = _read_limit(translation, node)
    order = node.args.get("order")
    if len(branches) == 1:
        if order is None and limit is None:
            return branches[0]
        if branches[0].limit is not None:  # some servers let the outer clause replace the inner one
            raise Unsupported("ORDER BY or LIMIT around a parenthesised query that has a LIMIT")
    result = Compound(
        branches, isinstance(node, exp.Union | exp.Subquery), bool(node.args.get("distinct")), limit, offset
    )
    for item in order.expressions if order else ():
        # Around a lone SELECT, a server may read an expression's names as the columns of its tables.
        is_plain = slot_of(item.this) is not None or isinstance(item.this, exp.Column)
        of_result = Scope(scope.schema, names=Namespace({}, Columns(result.outputs)))
        if not (is_plain or isinstance(node.unnest(), exp.SetOperation)) or item.find(exp.Select):
            raise Unsupported(
                "this ORDER BY after a UNION or parentheses; select the expression, and order by its alias"
            )
        expressions.read(translation, item, of_result)
    return result


def _operands(node: exp.SetOperation) -> list[exp.Expr]:
    """A chain of like UNIONs is one operation, however long."""
    operands, first = [node.expression], node.this
    while isinstance(node, exp.Union) and isinstance(first, exp.Union):
        if first.args.get("distinct") != node.args.get("distinct") or any(map(first.args.get, _ENDINGS)):
            break
        expect_only(first, "this", "expression", "distinct")
        operands.append(first.expression)
        first = first.this
    return [first, *reversed(operands)]


def _define_common_tables(translation: Translation, node: exp.Expr, scope: Scope) -> None:
    if (clause := node.args.get("with_")) is None:
        return
    expect_only(clause, "expressions", "recursive")
    for definition in clause.expressions:
        expect_only(definition, "this", "alias")
        if not translation.is_policy:
            _check_unique(translation, definition)
        common = CommonTable(definition, scope.common_tables, bool(clause.args.get("recursive")))
        scope.common_tables = scope.common_tables | {definition.alias: common}


def _check_unique(translation: Translation, definition: exp.CTE) -> None:
    """The servers differ on where a WITH name is visible, so it must be one that can mean nothing else."""
    name = definition.alias.lower()
    is_table = name in map(str.lower, translation.policy.schema.tables) or not translation.mode.in_database
    is_repeated = translation.common_names.setdefault(name, id(definition)) != id(definition)
    if is_table or is_repeated or not is_ordinary(definition.alias):
        raise Unsupported(
            f"the WITH name {definition.alias}, which could also mean a table or another WITH query; rename it"
        )


def _read_limit(translation: Translation, node: exp.Expr) -> tuple[int | None, int]:
    def count(name: str) -> int | None:
        if (clause := node.args.get(name)) is None:
            return None
        expect_only(clause, "expression")
        slot = slot_of(clause.expression)
        is_number = slot is not None and translation.parsed.kinds[slot] in _COUNT_KINDS
        if slot is None or not is_number or (found := translation.variant.counts.get(slot, MANY)) <= NO_COUNT:
            raise Unsupported(f"{name.upper()} with something other than a whole number")
        return found

    limit = count("limit")
    if limit is not None and translation.parsed.counts_found_rows and node.find_ancestor(exp.Select) is None:
        limit = MANY  # the rows beyond it are counted
    return limit, count("offset") or 0


def _read_select(translation: Translation, node: exp.Select, scope: Scope) -> Select:
    expect_only(node, "expressions", "distinct", "from_", "joins", "where", "group", "having", "windows", *_ENDINGS)
    if distinct := node.args.get("distinct"):
        expect_only(distinct)
    scope.aliases = {
        fold_case(item.alias)
        for item in node.expressions
        if isinstance(item, exp.Alias) and not (isinstance(item.this, exp.Column) and item.this.name == item.alias)
    }
    scope.item_names = {name for item in node.expressions if (name := _item_name(item)) is not None}
    scope.seeks_extremes |= seeks_extremes(node) and not translation.is_policy
    source = Group()
    if clause := node.args.get("from_"):
        source = read_sources(translation, clause.this, node.args.get("joins") or [], scope)
    elif node.args.get("joins"):
        raise Unsupported("JOIN without FROM")
    read_filter(translation, node, source, scope)
    scope.clause = Clause.SELECT
    outputs = read_outputs(translation, node.expressions, scope)
    used: list[Field] = []
    scope.kept = _selected_by_name(node.expressions, scope)
    used += [expressions.read_window(translation, window, scope) for window in node.args.get("windows") or ()]
    select = Select(source, outputs, Field(), distinct=bool(distinct))
    if group := node.args.get("group"):
        scope.clause, scope.is_grouped = Clause.GROUP_BY, True
        expect_only(group, "expressions", "rollup")
        for rollup in group.args.get("rollup") or ():
            expect_only(rollup)
        keys = [expressions.read(translation, key, scope) for key in group.expressions]
        select.grouped_by = frozenset(key.attr for key in keys if key.attr is not None)
        select.rolls_up = bool(group.args.get("rollup"))
        used += keys
        scope.kept += keys
    if having := node.args.get("having"):
        scope.clause, select.filters_groups = Clause.HAVING, True
        used.append(expressions.read(translation, having.this, scope))
    if order := node.args.get("order"):
        scope.clause, select.ordered = Clause.ORDER_BY, True
        expect_only(order, "expressions")
        for item in order.expressions:
            key = item.this
            name = fold_case(key.name) if isinstance(key, exp.Column) and not key.table else None
            named = [output.field for output in outputs if is_ordinary(name) and fold_case(output.name or "") == name]
            used += named or [expressions.read(translation, key if isinstance(key, exp.Column) else item, scope)]
            is_plain = bool(named) or (isinstance(key, exp.Column) and used[-1].attr is not None)
            used += () if is_plain else (output.field for output in outputs)  # it may mean one, by position or alias
    select.limit, select.offset = _read_limit(translation, node)
    select.picked_by, select.escapes = combine(used), frozenset(scope.escapes)
    select.shown = combine([*(output.field for output in outputs), *used])
    select.aggregated, select.counts = scope.aggregated, scope.counts or translation.is_volatile
    # MariaDB can fill an aggregate's only row from a table row that the filter rejected.
    if select.pads and (scope.has_window or (scope.has_bare_column and select.grouped_by is None)):
        raise Unsupported(
            "a window with ROLLUP; apply it to a derived table"
            if select.rolls_up
            else "a window or a plain column beside an aggregate that has no GROUP BY; add GROUP BY, or use MIN()"
        )
    return select


def _item_name(item: exp.Expr) -> str | None:
    """The name by which a select item could hide another column: "" for a constant, which is named after its text."""
    value = unwrap(item)
    if isinstance(item, exp.Alias) or (isinstance(value, exp.Column) and value.table and not value.is_star):
        return fold_case(item.alias or value.name)
    is_constant = isinstance(value, exp.Placeholder | exp.Null | exp.Boolean)
    return "" if is_constant or function_name(value) in words.BARE_FUNCTIONS else None


def _selected_by_name(items: list[exp.Expr], scope: Scope) -> list[Field]:
    found: list[Field] = []
    for item in items:
        value = item.this if isinstance(item, exp.Alias) and item.alias == item.this.name else item
        columns = scope.table(value) if isinstance(value, exp.Column) and value.table else scope.names.columns
        if columns is not None and value.is_star and isinstance(value, exp.Column | exp.Star):
            found += (output.field for output in columns.listed)
        elif columns is not None and isinstance(value, exp.Column) and (output := columns.find(value.name)):
            found.append(output.field)
    return found


def read_filter(translation: Translation, node: exp.Expr, source: Group, scope: Scope) -> None:
    if where := node.args.get("where"):
        source.conditions.append(Conditions(translation, scope).formula(where.this))
    make_joins_inner(source, translation.policy)
    if scope.seeks_extremes:
        distrust_shortcuts(source, translation)


def read_outputs(translation: Translation, items: list[exp.Expr], scope: Scope) -> list[Output]:
    outputs: list[Output] = []
    for item in items:
        if isinstance(item, exp.Star) or (isinstance(item, exp.Column) and isinstance(item.this, exp.Star)):
            columns = scope.table(item) if isinstance(item, exp.Column) else scope.names.columns
            if columns is None:
                raise Unsupported("* of an unknown table")
            if columns.is_catalogue:
                raise Unsupported("* of a table in information_schema; name the columns")
            expect_only(item.this if isinstance(item, exp.Column) else item)
            outputs += (
                replace(output, is_from_star=is_ordinary(output.name) or output.field.column is not None)
                for output in columns.listed
            )
            scope.has_bare_column = True
            continue
        value = unwrap(item.this if isinstance(item, exp.Alias) else item)
        name = item.alias if isinstance(item, exp.Alias) else value.name if isinstance(value, exp.Column) else None
        output = Output(name, expressions.read(translation, value, scope))
        if isinstance(value, exp.Exists):
            output = replace(output, proves=Proves.EXISTS)
        elif function_name(value) in ("MIN", "MAX") and [type(part) for part in value.expressions] == [exp.Column]:
            scope.in_aggregate = True
            argument = expressions.read(translation, value.expressions[0], scope)
            scope.in_aggregate = False
            output = replace(output, proves=Proves.EXTREME, argument=argument)
        elif function_name(value) == "COUNT" or (
            isinstance(value, exp.GT) and _is_count_above_number(translation, value)
        ):
            output = replace(output, proves=Proves.COUNT)
        outputs.append(output)
    return outputs


def _is_count_above_number(translation: Translation, test: exp.GT) -> bool:
    slot = slot_of(test.expression)
    return function_name(test.this) == "COUNT" and slot is not None and translation.variant.counts.get(slot) in (0, 1)
