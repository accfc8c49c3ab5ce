"""MIN and MAX, which the servers may take straight from an index without testing the row that they find.

    SELECT MAX(n) FROM t WHERE n < 5 AND n BETWEEN 7 AND 10   ->   checked as if the filter were some test of n

MariaDB answers that with the greatest n up to 10. So there a filter that seems contradictory exempts nothing, and a
literal must fit its column exactly.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from sqlglot import exp

from blockaid.query.logic.formula import (
    And,
    Atom,
    Attr,
    Formula,
    Op,
    Or,
    Unmodelled,
    attrs,
    column_name,
    conjoin,
    conjuncts,
    disjoin,
    leaves,
    tables,
    variables,
)
from blockaid.query.text.parser import function_name
from blockaid.query.translate.comparisons import ROUNDED_BOUND
from blockaid.query.translate.relation import Group
from blockaid.query.translate.translation import Translation


def seeks_extremes(node: exp.Select) -> bool:
    above = node.parent
    while isinstance(above, exp.Subquery):
        above = above.parent
    if isinstance(above, exp.Any | exp.All) and isinstance(above.parent, exp.LT | exp.LTE | exp.GT | exp.GTE):
        return True  # the servers rewrite these with MIN and MAX
    calls = node.find_all(exp.Anonymous)
    return any(function_name(call) in ("MIN", "MAX") and call.find_ancestor(exp.Select) is node for call in calls)


def is_spare(node: exp.Expr) -> bool:
    """Whether a test is an alternative to one of a column, as is the `OR (1=0)` that Rails sends for an empty list."""
    above = node.parent
    while isinstance(above, exp.Paren):
        above = above.parent
    return isinstance(above, exp.Or) and above.find(exp.Column) is not None


def distrust_shortcuts(group: Group, translation: Translation) -> None:
    equalities = [part for part in conjuncts(group.where) if isinstance(part, Atom) and part.op == Op.EQUAL]
    own = tables(group.where).keys()  # an enclosing query's column may be a constant to the server
    joins = [{attr.alias for attr in attrs(equality)} & own for equality in equalities]
    if own and set().union(*(aliases for aliases in joins if len(aliases) > 1)) >= own:
        return  # the rows of a table that is joined to another are really read
    for index in (variable.index for variable in variables(group.where)):
        if index in translation.exact_readers:
            translation.inputs[index] = replace(translation.inputs[index], read=translation.exact_readers[index])
    group.conditions = [*conjuncts(_sure_tests(group.where, set()))]


def _tested(formula: Formula) -> set[Attr]:
    """The columns of which it might pick a range in an index."""
    found: set[Attr] = set()
    for leaf in leaves(formula):
        if isinstance(leaf, Atom) and (leaf.op == Op.NOT_NULL or (leaf.op == Op.EQUAL and len(attrs(leaf)) > 1)):
            continue
        if not (isinstance(leaf, Unmodelled) and leaf.what == ROUNDED_BOUND):  # that only goes with an atom
            found.update(Attr(attr.alias, column_name(attr.name)) for attr in attrs(leaf))
    return found


def _sure_tests(formula: Formula, contested: set[Attr]) -> Formula:
    """Of several tests of one column the server may apply any one, so we trust none but an equality.

    That goes for tests under OR too, since it drops the alternatives that it sees to be false.
    """
    if isinstance(formula, Or):
        return disjoin(*(_sure_tests(part, contested) for part in formula.parts))
    if not isinstance(formula, And):
        is_doubtful = isinstance(formula, Atom) and not contested.isdisjoint(_tested(formula))
        return Unmodelled(frozenset(attrs(formula))) if is_doubtful else formula
    tested = {part: _tested(part) for part in formula.parts}
    counts = Counter(attr for own in tested.values() for attr in own)
    shared = contested | {attr for attr in counts if counts[attr] > 1}
    pins = {attr: part for part in tested if isinstance(part, Atom) and part.op == Op.EQUAL for attr in tested[part]}
    trusted = set(pins.values())
    return conjoin(*(_sure_tests(part, contested if part in trusted else shared) for part in formula.parts))
