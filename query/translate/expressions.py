"""Expressions that we do not model: the allow-list of their nodes, and what each one reads.

    CONCAT(u.name, (SELECT MAX(n) FROM t WHERE t.id = u.id))   ->   reads u.name and u.id, and one subquery

Whatever an expression computes, it tells no more than the things that it reads.
"""

from __future__ import annotations

from itertools import takewhile

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.text import words
from blockaid.query.text.parser import expect_only, function_name, in_sql_words, unwrap
from blockaid.query.translate.access import read_search
from blockaid.query.translate.names import Clause, Scope
from blockaid.query.translate.relation import Field, Query, combine
from blockaid.query.translate.translation import Translation

_TWO = ("this", "expression")
PREDICATES: dict[type[exp.Expr], tuple[str, ...]] = {
    **dict.fromkeys((exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.NullSafeEQ, exp.RegexpLike), _TWO),
    **dict.fromkeys((exp.And, exp.Or, exp.Xor), _TWO),
    exp.Is: (*_TWO, "negate"),
    exp.Like: (*_TWO, "negate"),
    exp.Not: ("this",),
    exp.In: ("this", "expressions", "query"),
    exp.Between: ("this", "low", "high"),
}
OPERATORS: dict[type[exp.Expr], tuple[str, ...]] = {
    **dict.fromkeys((exp.Add, exp.Sub, exp.Mul, exp.IntDiv, exp.Escape), _TWO),
    **dict.fromkeys((exp.BitwiseAnd, exp.BitwiseOr, exp.BitwiseXor, exp.BitwiseLeftShift, exp.BitwiseRightShift), _TWO),
    **dict.fromkeys((exp.Neg, exp.BitwiseNot, exp.Paren), ("this",)),
    **dict.fromkeys((exp.Div, exp.Mod), (*_TWO, "safe")),
    exp.Cast: ("this", "to"),  # only the BINARY operator parses to this
    exp.DataType: ("this",),
    exp.Case: ("this", "ifs", "default"),
    exp.If: ("this", "true"),
    exp.Tuple: ("expressions",),
    exp.Boolean: ("this",),
    exp.Null: (),
}
_CLAUSES: dict[type[exp.Expr], tuple[str, ...]] = {
    exp.Distinct: ("expressions",),
    exp.Order: ("this", "expressions"),
    exp.Ordered: ("this", "desc", "nulls_first"),
    exp.WindowSpec: ("kind", "start", "start_side", "end", "end_side"),
    exp.Placeholder: ("this",),
}
_NODES = PREDICATES | OPERATORS | _CLAUSES


def is_query(node: exp.Expr) -> bool:
    return isinstance(node, exp.Select | exp.SetOperation | exp.Subquery)


def subquery(translation: Translation, node: exp.Expr, scope: Scope, as_set: bool) -> Query:
    query = translation.read_query(translation, node, Scope(scope.schema, scope, scope.common_tables))
    query.as_set = as_set
    return query


def _read_subquery(translation: Translation, node: exp.Expr, scope: Scope, as_set: bool) -> Field:
    query = subquery(translation, node, scope, as_set)
    index = translation.add_subquery(query)
    if not query.escapes:
        translation.constant_subqueries.append(index)
    return Field(query.escapes, (index,))


def read(translation: Translation, node: exp.Expr, scope: Scope) -> Field:
    """What an expression is a function of. Any node that is not known to be just such a function is refused."""
    node = unwrap(node)
    if isinstance(node, exp.Column):
        return Field() if translation.parameter(node) else scope.resolve(node)
    if isinstance(node, exp.Exists | exp.Any | exp.All):
        expect_only(node, "this")
        return _read_subquery(translation, node.this, scope, as_set=True)
    if is_query(node):
        return _read_subquery(translation, node, scope, as_set=False)
    if isinstance(node, exp.Window):
        return read_window(translation, node, scope)
    if isinstance(node, exp.Anonymous):
        return _read_call(translation, node, scope, over_window=False)
    if isinstance(node, exp.Dot) and isinstance(node.expression, exp.Func):
        raise Unsupported(f"a stored function of the database {node.this.name}, which may read any table")
    if isinstance(node, exp.Limit):
        raise Unsupported("LIMIT inside an aggregate; aggregate a derived table that has the LIMIT")
    if type(node) not in _NODES:
        raise Unsupported(f"{in_sql_words(node.key)} as a value")
    expect_only(node, *_NODES[type(node)])
    if type(node) not in _CLAUSES and not isinstance(node, exp.Null | exp.Boolean):
        translation.may_warn = True
    return combine(
        _read_subquery(translation, child, scope, as_set=True)
        if child.arg_key == "query"
        else read(translation, child, scope)
        for child in node.iter_expressions()
    )


def read_window(translation: Translation, node: exp.Window, scope: Scope) -> Field:
    expect_only(node, "this", "partition_by", "order", "spec", "alias", "over")
    if scope.clause not in (Clause.SELECT, Clause.ORDER_BY):
        raise Unsupported(f"a window in a {scope.clause} clause")
    scope.counts = scope.has_window = True
    return combine(
        _read_call(translation, child, scope, over_window=True)
        if child.arg_key == "this" and isinstance(child, exp.Anonymous)
        else read(translation, child, scope)
        for child in node.iter_expressions()
        if not isinstance(child, exp.Identifier)  # the name of a window
    )


def _has_own_column(call: exp.Expr, scope: Scope) -> bool:
    """Errs towards no: only a column that is qualified by a stored table counts, and none in a subquery."""
    columns = (node for node in call.walk(prune=is_query) if isinstance(node, exp.Column) and node.table)
    return any((table := scope.table(column)) and table.is_table for column in columns)


def _read_call(translation: Translation, node: exp.Anonymous, scope: Scope, over_window: bool) -> Field:
    name, arguments = function_name(node), node.expressions
    expect_only(node, "this", "expressions")
    if name not in words.FUNCTIONS:
        if node.name.upper() == "FOUND_ROWS":
            raise Unsupported("FOUND_ROWS() in a larger statement; send SELECT FOUND_ROWS() by itself")
        raise Unsupported(f"the function {name or node.name}, which is not known to read only its arguments")
    if name == "LAST_INSERT_ID" and arguments:
        raise Unsupported("LAST_INSERT_ID with an argument, which carries a value past the check")
    translation.may_warn |= name not in ("COUNT", "MIN", "MAX")
    if name == "COUNT" and len(arguments) == 1 and isinstance(arguments[0], exp.Star):
        expect_only(arguments[0])
        arguments = []
    lookups, clause, was_in_aggregate = scope.outward_lookups, scope.clause, scope.in_aggregate
    is_aggregate = name in words.AGGREGATES and not over_window
    # In a filter it would aggregate an enclosing query. In ORDER BY alone, the servers differ.
    if (
        is_aggregate
        and clause not in (Clause.SELECT, Clause.HAVING)
        and not (clause == Clause.ORDER_BY and scope.is_grouped)
    ):
        raise Unsupported(f"an aggregate in this {clause} clause; select it in a subquery, or use HAVING")
    scope.in_aggregate |= is_aggregate
    found = combine(read(translation, argument, scope) for argument in arguments)
    if name == "MATCH":
        named = takewhile(lambda argument: not isinstance(argument, exp.Placeholder), arguments)
        found = combine((found, read_search(translation, node, [read(translation, c, scope) for c in named])))
    scope.in_aggregate = was_in_aggregate
    if is_aggregate:
        # With none of its own query's columns, it would make the enclosing query the aggregated one.
        if scope.outward_lookups != lookups and not _has_own_column(node, scope):
            raise Unsupported("an aggregate over only an enclosing query's columns; compute it in that query")
        scope.aggregated = scope.is_grouped = True
        ignores_duplicates = len(arguments) == 1 and isinstance(arguments[0], exp.Distinct)
        scope.counts |= not ignores_duplicates and name not in words.AGGREGATES_OF_SETS
    return found
