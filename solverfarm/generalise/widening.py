"""Stems to try for a template: the query without the tests that its proof ignores, returning all that its views show.

    SELECT COUNT(*) FROM posts WHERE author = ?0 AND day > ?1    ->    SELECT * FROM posts WHERE author = ?0

Applications put one permission filter into many statements. One proof of the stem then serves them all.
"""

from __future__ import annotations

from collections.abc import Iterator

from blockaid.query.logic.formula import (
    Attr,
    BasicQuery,
    Formula,
    Row,
    Var,
    attrs,
    conjoin,
    conjuncts,
    tables,
    variables,
)
from blockaid.solverfarm.search.chase import Proof
from blockaid.solverfarm.search.rulebook import Rulebook


def stems_of(query: BasicQuery, proof: Proof, book: Rulebook) -> Iterator[BasicQuery]:
    """The widest first."""
    theory, table_of = book.slice(proof.axioms), tables(query.where)
    views = [book.prepared[id(view)] for view in theory.views]
    conditional = [view for view in views if not isinstance(view.rule.body, Row)]
    tested = {(view.tables[attr.alias], attr.name) for view in conditional for attr in attrs(view.rule.body)}
    relevant = {table for view in conditional for table in view.needs}
    used = {term for condition in proof.conditions for term in condition.args if isinstance(term, Var)}
    pinned = {attr.alias for part in conjuncts(query.where) if used & {*variables(part)} for attr in attrs(part)}
    rows = [part for part in conjuncts(query.where) if isinstance(part, Row)]
    idle = {row.alias for row in rows if row.table in theory.public and row.table not in relevant} - pinned

    def matters(part: Formula) -> bool:
        if isinstance(part, Row):
            return part.alias not in idle
        if any(attr.alias in idle for attr in attrs(part)):
            return False
        if tables(part) or used.intersection(variables(part)):
            return True
        is_join = len({attr.alias for attr in attrs(part)}) > 1
        return not variables(part) and (is_join or any((table_of[a.alias], a.name) in tested for a in attrs(part)))

    kept = [part for part in conjuncts(query.where) if matters(part)]
    dropped = conjoin(*(part for part in conjuncts(query.where) if part not in kept))
    own = {row.alias for row in rows} - idle
    needed = {attr for attr in (*query.head, *attrs(dropped)) if attr.alias in own}
    by_any, by_narrowest = set(needed), set(needed)
    for row in (row for row in rows if row.alias in own):
        shown = [{Attr(row.alias, name) for table, name in view.shown if table == row.table} for view in views]
        by_any.update(*shown)
        by_narrowest.update(*sorted(filter(None, shown), key=len)[:1])
    for head in dict.fromkeys(tuple(sorted(head)) for head in (by_any, by_narrowest, needed)):
        yield BasicQuery(head, conjoin(*kept))
