"""Rows that are picked by a subquery's value, as the latest row of each group is.

    j.id = (SELECT MAX(n.id) FROM notes n WHERE n.public)
    ->  that test, which is not modelled,  AND  there is a row n of notes with n.public and n.id = j.id

The test implies the added part, so the filter means what it did, and the subquery is still checked on its own. But only
the rows that the subquery can pick need now be visible, and not all of j's table. The added rows must be
visible too, and cost time, so this is tried only where the plain plan fails.
"""

from __future__ import annotations

from sqlglot import exp

from blockaid.query.logic.formula import TRUE, Formula, conjoin, tables, variables
from blockaid.query.logic.readings import reading_of
from blockaid.query.translate import expressions
from blockaid.query.translate.comparisons import EQUAL, Operand, compare
from blockaid.query.translate.inputs import EACH
from blockaid.query.translate.names import Scope
from blockaid.query.translate.relation import Field, Proves, Query, Select, carried, upper_bound
from blockaid.query.translate.translation import Approach, Translation


def picked(translation: Translation, scope: Scope, column: Operand | None, subquery: exp.Expr, index: int) -> Formula:
    """What holds wherever the column equals a value of the subquery, which has been added at this index.

    Errs towards TRUE.
    """
    if translation.is_policy or not isinstance(column, Field) or column.indirect or _is_under_extremes(scope):
        return TRUE
    if (value := _stored_value(translation.subqueries[index], translation)) is None or not _fits(value, column):
        return TRUE
    translation.has_pick = True
    if translation.variant.approach is not Approach.PICKS or translation.is_in_copy:
        return TRUE
    # It is read again, so that these rows have other aliases and variables than those of its own check.
    constant_count = len(translation.constant_subqueries)
    translation.is_in_copy = True
    again = expressions.subquery(translation, subquery, scope, as_set=True)
    translation.is_in_copy = False
    del translation.constant_subqueries[constant_count:]
    link = compare(translation, EQUAL, column, _stored_value(again, translation))
    if link is None or not isinstance(again, Select):
        return TRUE
    rows = upper_bound(again.source.where, {attr.alias for attr in again.escapes})
    if any(translation.inputs[variable.index].member == EACH for variable in variables(rows)):
        translation.listed_copies[index] = frozenset(tables(rows))
    return conjoin(rows, link)


def _is_under_extremes(scope: Scope | None) -> bool:
    """There the link would pass for a join, although the server may take it for a constant: see `extremes`."""
    return scope is not None and (scope.seeks_extremes or _is_under_extremes(scope.parent))


def _stored_value(query: Query, translation: Translation) -> Field | None:
    """The column in which some row that passes the filter has the query's value, unless that is NULL."""
    if not isinstance(query, Select) or len(query.outputs) != 1 or query.rolls_up:
        return None
    (output,) = query.outputs
    if output.proves is not Proves.EXTREME:
        return output.field if carried(query, output.field, translation.policy) else None
    attr = output.argument.attr
    return output.argument if attr is not None and attr.alias in tables(query.source.where) else None


def _fits(value: Field, column: Field) -> bool:
    """To the server the value may be a constant, which an index lookup would clamp or trim to fit the column."""
    one, other = (reading_of(field.column) if field.column else None for field in (value, column))
    # In the hour that a change of the clocks repeats, two TIMESTAMPs may be equal to the server and yet differ.
    if one is None or other is None or (column.column is not None and column.column.type == "timestamp"):
        return False
    is_in_range = other.least <= one.least and one.most <= other.most
    return is_in_range and other.shortest <= one.shortest and one.longest <= other.longest
