"""When a query is compliant because a wider one, its *stem*, is.

    stem    SELECT id, title, day, kind FROM posts WHERE author = ?0
    query   SELECT p.title FROM posts p JOIN kinds k ON k.id = p.kind WHERE p.day > ?0 AND p.author = ?1

The query has each of the stem's conjuncts. Its other conjuncts and its head use only what the stem returns, and tables
that a view shows whole. So take a row of the query in D1. Its posts row is a row of the stem, of which D2 has a copy
that agrees in the stem's head. D2 also has a copy of its kinds row. Those copies give the same row of the query in D2.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from blockaid.query.logic.formula import (
    NOW,
    Attr,
    BasicQuery,
    Param,
    Row,
    Term,
    Var,
    atoms,
    attrs,
    conjoin,
    conjuncts,
    substitute,
    tables,
    variables,
)
from blockaid.query.logic.policy import Rule, Theory


class Placement(NamedTuple):
    """Which of a query's aliases and variables stand for its stem's."""

    aliases: Mapping[int, int]
    variables: Mapping[int, int]

    def term(self, term: Term) -> Term:
        if isinstance(term, Attr):
            return Attr(self.aliases[term.alias], term.name)
        return Var(term.domain, self.variables[term.index]) if isinstance(term, Var) else term


def in_place(stem: BasicQuery) -> Placement:
    """For the query that the stem was cut from."""
    return Placement({alias: alias for alias in tables(stem.where)}, {v.index: v.index for v in variables(stem.where)})


def views_beside(stem: BasicQuery, query: BasicQuery, placement: Placement, theory: Theory) -> list[Rule] | None:
    """The views that show the query's other tables. None unless, with those, the stem makes the query compliant."""
    own = tables(stem.where).keys()
    placed = set(placement.aliases.values())
    if placement.aliases.keys() != own or len(placed) < len(own):
        return None
    # The clock means one thing to a cache key's query, and another to a statement.
    if any(isinstance(term, Param) and term.name == NOW for atom in atoms(stem.where) for term in atom.args):
        return None
    try:
        shared = {substitute(part, placement.term, placement.aliases.__getitem__) for part in conjuncts(stem.where)}
        certain = {part.alias for part in conjuncts(stem.where) if isinstance(part, Row)}
        returned = {placement.term(attr) for attr in stem.head if attr.alias in certain}
    except KeyError:
        return None
    if not shared.issubset(conjuncts(query.where)):
        return None
    rest = conjoin(*(part for part in conjuncts(query.where) if part not in shared))
    others, used = tables(rest), attrs(rest) | set(query.head)
    if not placed.isdisjoint(others) or any(attr.alias not in others and attr not in returned for attr in used):
        return None
    return theory.showing_everyone(others, used)
