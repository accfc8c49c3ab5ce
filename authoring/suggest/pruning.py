"""Dropping the drafts whose queries other drafts answer.

    wide:    SELECT * FROM orders WHERE user_id = _ME
    narrow:  SELECT id FROM orders WHERE user_id = _ME AND state = 'paid'

The narrow draft can go: the wide one shows all its rows, and also `state`, which picks them out.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

from blockaid.authoring.suggest.origins import Draft
from blockaid.query.logic.formula import Atom, Attr, Formula, Op, Row, attrs, conjuncts, substitute, tables


def _renamed(part: Formula, aliases: Mapping[int, int]) -> Formula:
    """With other aliases, and in a form in which `a = b` and `b = a` are equal."""
    renamed = substitute(part, lambda term: Attr(aliases[term.alias], term.name) if isinstance(term, Attr) else term)
    if isinstance(renamed, Atom) and renamed.op in (Op.EQUAL, Op.SAME, Op.UNEQUAL):
        return Atom(renamed.op, tuple(sorted(renamed.args, key=repr)))
    return renamed


def _conditions(draft: Draft) -> list[Formula]:
    return [part for part in conjuncts(draft.where) if not isinstance(part, Row)]


def _embeddings(wide: Draft, narrow: Draft, narrow_tests: set[Formula]) -> Iterator[dict[int, int]]:
    """Each way to map the aliases of `wide` to those of `narrow` so that `narrow` has all its conditions."""
    wide_tables, narrow_tables = list(tables(wide.where).items()), tables(narrow.where)
    conditions = [(part, {attr.alias for attr in attrs(part)}) for part in _conditions(wide)]

    def extend(aliases: dict[int, int]) -> Iterator[dict[int, int]]:
        if len(aliases) == len(wide_tables):
            yield aliases
            return
        alias, table = wide_tables[len(aliases)]
        taken = {aliases[other] for other in aliases.keys() & wide.own}
        for target, narrow_table in narrow_tables.items():
            if narrow_table == table and (alias not in wide.own or target in narrow.own - taken):
                more = aliases | {alias: target}
                if all(
                    _renamed(part, more) in narrow_tests
                    for part, used in conditions
                    if alias in used and used <= more.keys()
                ):
                    yield from extend(more)

    return extend({})


def answered_by(narrow: Draft, others: Iterable[Draft]) -> list[Draft]:
    """Drafts that together show every row that `narrow` reads, with the columns that it returns or tests; or []."""
    same = {alias: alias for alias in tables(narrow.where)}
    narrow_tests = {_renamed(part, same) for part in _conditions(narrow)}
    missing, used = set(narrow.own), []
    for wide in others:
        for aliases in _embeddings(wide, narrow, narrow_tests):
            covered = {aliases[alias] for alias in wide.own}
            shown = {Attr(aliases[attr.alias], attr.name) for attr in wide.head}
            applied = {_renamed(part, aliases) for part in _conditions(wide)}
            needed = set(narrow.head)
            for part in narrow_tests:
                if part not in applied or any(attr.alias in narrow.own - covered for attr in attrs(part)):
                    needed |= attrs(part)
            if covered <= missing and all(attr in shown for attr in needed if attr.alias in covered):
                missing -= covered
                used.append(wide)
        if not missing:
            return used
    return []
