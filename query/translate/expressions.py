"""Expressions that we do not model: the allow-list of their nodes, what they read, and when two are the same."""

from __future__ import annotations

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import NOW, Attr, Param, Term
from blockaid.query.logic.policy import attributes
from blockaid.query.logic.schema import Column
from blockaid.query.text import words
from blockaid.query.text.lexer import Kind
from blockaid.query.text.parser import expect_only, function_name, slot_of, unwrap
from blockaid.query.translate.names import Scope
from blockaid.query.translate.relation import Field, Query, combine
from blockaid.query.translate.translation import Translation

_TWO = ("this", "expression")
_PREDICATES: dict[type[exp.Expr], tuple[str, ...]] = {
    **dict.fromkeys((exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.NullSafeEQ, exp.RegexpLike), _TWO),
    **dict.fromkeys((exp.And, exp.Or, exp.Xor), _TWO),
    exp.Is: (*_TWO, "negate"),
    exp.Like: (*_TWO, "negate"),
    exp.Not: ("this",),
    exp.In: ("this", "expressions", "query"),
    exp.Between: ("this", "low", "high"),
}
_OPERATORS: dict[type[exp.Expr], tuple[str, ...]] = {
    **dict.fromkeys((exp.Add, exp.Sub, exp.Mul, exp.IntDiv, exp.Mod, exp.Escape), _TWO),
    **dict.fromkeys((exp.BitwiseAnd, exp.BitwiseOr, exp.BitwiseXor, exp.BitwiseLeftShift, exp.BitwiseRightShift), _TWO),
    **dict.fromkeys((exp.Neg, exp.BitwiseNot, exp.Paren), ("this",)),
    exp.Div: (*_TWO, "safe"),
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
_NODES = _PREDICATES | _OPERATORS | _CLAUSES
_PLAIN_KINDS = {Kind.BOUND_STRING: Kind.STRING}


def is_query(node: exp.Expr) -> bool:
    return isinstance(node, exp.Select | exp.SetOperation | exp.Subquery)


def subquery(translation: Translation, node: exp.Expr, scope: Scope, as_set: bool) -> Query:
    query = translation.read_query(translation, node, Scope(scope.schema, scope, scope.common_tables))
    query.as_set = as_set
    return query


def result_of(translation: Translation, query: Query) -> Field:
    return Field(query.escapes, (translation.add_subquery(query),))


def read(translation: Translation, node: exp.Expr, scope: Scope) -> Field:
    """What an expression is a function of. Any node that is not known to be just such a function is refused."""
    node = unwrap(node)
    if isinstance(node, exp.Column):
        return Field() if translation.parameter(node) else scope.resolve(node)
    if isinstance(node, exp.Exists | exp.Any | exp.All):
        expect_only(node, "this")
        return result_of(translation, subquery(translation, node.this, scope, as_set=True))
    if is_query(node):
        return result_of(translation, subquery(translation, node, scope, as_set=False))
    if isinstance(node, exp.Window):
        return read_window(translation, node, scope)
    if isinstance(node, exp.Anonymous):
        return _read_call(translation, node, scope, over_window=False)
    if type(node) not in _NODES:
        raise Unsupported(f"the construct {node.key.upper()}")
    expect_only(node, *_NODES[type(node)])
    if type(node) not in _CLAUSES and not isinstance(node, exp.Null | exp.Boolean):
        translation.converts = True
    return combine(
        result_of(translation, subquery(translation, child, scope, as_set=True))
        if child.arg_key == "query"
        else read(translation, child, scope)
        for child in node.iter_expressions()
    )


def read_window(translation: Translation, node: exp.Window, scope: Scope) -> Field:
    expect_only(node, "this", "partition_by", "order", "spec", "alias", "over")
    if scope.clause not in ("SELECT", "ORDER BY"):
        raise Unsupported(f"a window in a {scope.clause} clause")
    scope.counts = scope.has_window = True
    return combine(
        _read_call(translation, child, scope, over_window=True)
        if child.arg_key == "this" and isinstance(child, exp.Anonymous)
        else read(translation, child, scope)
        for child in node.iter_expressions()
        if not isinstance(child, exp.Identifier)  # the name of a window
    )


def _read_call(translation: Translation, node: exp.Anonymous, scope: Scope, over_window: bool) -> Field:
    name, arguments = function_name(node), node.expressions
    expect_only(node, "this", "expressions")
    if name not in words.FUNCTIONS:
        raise Unsupported(f"the function {name or node.name}")
    if name == "LAST_INSERT_ID" and arguments:
        raise Unsupported("LAST_INSERT_ID with an argument")
    translation.converts |= name not in ("COUNT", "MIN", "MAX")
    if name == "COUNT" and len(arguments) == 1 and isinstance(arguments[0], exp.Star):
        expect_only(arguments[0])
        arguments = []
    lookups, clause, was_in_aggregate = scope.outward_lookups, scope.clause, scope.in_aggregate
    is_aggregate = name in words.AGGREGATES and not over_window
    # In a filter it would aggregate an enclosing query. In ORDER BY alone, the servers differ.
    if is_aggregate and clause not in ("SELECT", "HAVING") and not (clause == "ORDER BY" and scope.is_grouped):
        raise Unsupported(f"an aggregate in this {clause} clause")
    scope.in_aggregate |= is_aggregate
    found = combine(read(translation, argument, scope) for argument in arguments)
    scope.in_aggregate = was_in_aggregate
    if is_aggregate:
        if scope.outward_lookups != lookups:  # it would make the enclosing query the aggregated one
            raise Unsupported("an aggregate over a column of an enclosing query")
        scope.aggregated = scope.is_grouped = True
        ignores_duplicates = len(arguments) == 1 and isinstance(arguments[0], exp.Distinct)
        scope.counts |= not ignores_duplicates and name not in words.AGGREGATES_OF_SETS
    return found


def column_hole(column: Column) -> str:
    return f"<{column.collation or column.declaration or column.type} {column.type}>"


def fingerprint(translation: Translation, node: exp.Expr, scope: Scope) -> tuple[str, list[Term]] | None:
    """A predicate as a name and arguments, such that equal names mean the same function of equal arguments."""
    arguments: list[Term] = []

    def describe(part: exp.Expr, enclosed: bool) -> str | None:
        term: Term | None = None
        if parameter := translation.parameter(part):
            if parameter.is_lookup or part.name.upper() == NOW:
                return None
            term, hole = Param(part.name.upper(), "raw"), Kind.INTEGER if parameter.type == "int" else Kind.STRING
        elif isinstance(part, exp.Column):
            found = scope.resolve(part)
            if found.attr is None or found.column is None or found.indirect:
                return None
            term, hole = Attr(found.attr.alias, attributes(found.column)[-1]), column_hole(found.column)
        elif (slot := slot_of(part)) is not None:
            kind = translation.parsed.kinds[slot]
            term = None if slot in translation.parsed.lists else translation.literal(slot, "raw")
            hole = _PLAIN_KINDS.get(kind, kind)
        else:
            return describe_operator(part, enclosed)
        if term is None:
            return None
        arguments.append(term)
        return hole

    def describe_operator(part: exp.Expr, enclosed: bool) -> str | None:
        if isinstance(part, exp.Placeholder):
            return None if part.name in ("k_variable", "k_default") else part.name
        name = function_name(part)
        # sqlglot and the servers may group a chain of predicates differently.
        if not (name in words.PURE_FUNCTIONS or type(part) in _OPERATORS or (enclosed and type(part) in _PREDICATES)):
            return None
        encloses = bool(name) or isinstance(part, exp.Paren | exp.Case | exp.If | exp.Escape)
        described = [(child.arg_key, describe(child, encloses)) for child in part.iter_expressions()]
        if any(text is None for _, text in described):
            return None
        flags = [f"{key}={value}" for key, value in sorted(part.args.items()) if value is True]
        operands = [f"{key}={text}" if isinstance(part, exp.Case) else str(text) for key, text in described]
        return f"{name or part.key}({', '.join(operands + flags)})"

    text = describe(node, enclosed=True)
    return None if text is None else (text, arguments)
