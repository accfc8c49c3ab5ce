"""MIN and MAX, which the servers may take straight from an index without testing the row that they find.

    SELECT MAX(n) FROM t WHERE n > 7 AND n < 5   ->   checked as if the filter were `n < 5` and some test of n

So there a filter that seems contradictory exempts nothing, and a literal must fit its column exactly.
"""

from __future__ import annotations

from dataclasses import replace

from sqlglot import exp

from blockaid.query.logic.formula import Atom, Op, Unmodelled, attrs, conjuncts, tables, variables
from blockaid.query.text.parser import function_name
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


def distrust_shortcuts(group: Group, translation: Translation) -> None:
    parts = conjuncts(group.where)
    tests = [part for part in parts if isinstance(part, Atom) and part.op != Op.NOT_NULL]
    joins = [{attr.alias for attr in attrs(test)} for test in tests if test.op == Op.EQUAL]
    if set().union(*(aliases for aliases in joins if len(aliases) > 1)) >= tables(group.where).keys() > set():
        return  # the rows of a table that is joined to another are really read
    for index in (variable.index for variable in variables(group.where)):
        if index in translation.exact_readers:
            translation.inputs[index] = replace(translation.inputs[index], read=translation.exact_readers[index])
    # With one condition on each column, and an equality if it has one, the filter cannot contradict itself.
    simple = sorted((test for test in tests if len(attrs(test)) == 1), key=lambda test: test.op == Op.EQUAL)
    doubtful = set(simple) - {*{min(attrs(test)): test for test in simple}.values()}
    group.conditions = [Unmodelled(frozenset(attrs(part))) if part in doubtful else part for part in parts]
