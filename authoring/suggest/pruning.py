"""Dropping the drafts whose queries other drafts answer."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

from blockaid.authoring.suggest.origins import Draft
from blockaid.query.logic.formula import Atom, Attr, Formula, Op, Row, attrs, conjuncts, substitute, tables


def _moved(part: Formula, aliases: Mapping[int, int]) -> Formula:
    moved = substitute(part, lambda term: Attr(aliases[term.alias], term.name) if isinstance(term, Attr) else term)
    if isinstance(moved, Atom) and moved.op in (Op.EQUAL, Op.SAME, Op.UNEQUAL):
        return Atom(moved.op, tuple(sorted(moved.args, key=repr)))
    return moved


def _conditions(draft: Draft) -> list[Formula]:
    return [part for part in conjuncts(draft.where) if not isinstance(part, Row)]


def _embeddings(wide: Draft, narrow: Draft, held: set[Formula]) -> Iterator[dict[int, int]]:
    """Maps of aliases under which each condition of `wide` is one of those `held` by `narrow`."""
    mine, theirs = list(tables(wide.where).items()), tables(narrow.where)
    conditions = [(part, {attr.alias for attr in attrs(part)}) for part in _conditions(wide)]

    def extend(aliases: dict[int, int]) -> Iterator[dict[int, int]]:
        if len(aliases) == len(mine):
            yield aliases
            return
        alias, table = mine[len(aliases)]
        taken = {aliases[other] for other in aliases.keys() & wide.own}
        for target, their_table in theirs.items():
            if their_table == table and (alias not in wide.own or target in narrow.own - taken):
                more = aliases | {alias: target}
                if all(
                    _moved(part, more) in held for part, used in conditions if alias in used and used <= more.keys()
                ):
                    yield from extend(more)

    return extend({})


def answered_by(narrow: Draft, others: Iterable[Draft]) -> list[Draft]:
    """Drafts that between them show each of this one's own rows, and enough of it to filter and join. Else none."""
    same = {alias: alias for alias in tables(narrow.where)}
    held = {_moved(part, same) for part in _conditions(narrow)}
    missing, used = set(narrow.own), []
    for wide in others:
        for aliases in _embeddings(wide, narrow, held):
            covered = {aliases[alias] for alias in wide.own}
            shown = {Attr(aliases[attr.alias], attr.name) for attr in wide.head}
            applied = {_moved(part, aliases) for part in _conditions(wide)}
            needed = set(narrow.head)
            for part in held:
                if part not in applied or any(attr.alias in narrow.own - covered for attr in attrs(part)):
                    needed |= attrs(part)
            if covered <= missing and all(attr in shown for attr in needed if attr.alias in covered):
                missing -= covered
                used.append(wide)
        if not missing:
            return used
    return []
