"""Basic queries as positive existential formulas, the one language that analysis, the chase and the provers share.

A formula has no negation and no explicit quantifier. Each `Row` says that its alias stands for some row of a table,
and atoms speak of that row's attributes. An atom is true only when SQL would call it TRUE, so every comparison but
`same` implies that its arguments are not NULL.

A text column is two attributes: its name stands for the value's class under the collation, which is what comparisons
see, and `spelling(name)` for the stored characters, which only a projection shows.

The parts are made, hashed and compared all the time, which a `Struct` does in C.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Final, NamedTuple, TypeAlias

from msgspec import Struct

from blockaid.query.logic.values import Value

NOW: Final = "_NOW"
# The identity of a row in a table with no key. Column names cannot hold a NUL.
ROW_ID: Final = "\0row"


class Op(StrEnum):
    """What an atom says of its terms. `a > b` is written `b < a`."""

    EQUAL = "="
    UNEQUAL = "<>"
    LESS = "<"
    AT_MOST = "<="
    SAME = "same"  # equal, or both NULL
    NULL = "null"
    NOT_NULL = "not null"
    NEAR = "near"  # in a template: this time is close enough to the clock to stand for _NOW


class Predicate(Struct, frozen=True, gc=False):
    """A test such as LIKE, of which we know only that equal arguments give equal results."""

    text: str  # the test with holes for its arguments, such as "like(<varchar(40) ...>, s)"
    is_negated: bool = False  # the atom holds where the test is FALSE, not where it is TRUE


class Attr(NamedTuple):
    alias: int
    name: str


class Const(Struct, frozen=True, gc=False):
    domain: str
    value: Value


class Var(Struct, frozen=True, gc=False):
    """A literal of a query, or a value in a trace row."""

    domain: str
    index: int


class Param(Struct, frozen=True, gc=False):
    """A context parameter, as it compares with the columns of one domain."""

    name: str
    domain: str


Term: TypeAlias = Attr | Const | Var | Param


class Row(Struct, frozen=True, gc=False):
    alias: int
    table: str


class Atom(Struct, frozen=True, gc=False):
    op: Op | Predicate
    args: tuple[Term, ...]


@dataclass(frozen=True, slots=True)
class Unmodelled:
    """A condition of which we know only what it reads. It occurs during analysis, never in a basic query."""

    reads: frozenset[Attr]
    subqueries: tuple[int, ...] = ()
    what: str = ""


class _Junction(Struct, frozen=True, dict=True, cache_hash=True):
    parts: tuple[Formula, ...]

    @cached_property
    def leaves(self) -> tuple[Leaf, ...]:
        found: list[Leaf] = []
        for part in self.parts:
            if isinstance(part, _Junction):
                found += part.leaves
            else:
                found.append(part)
        return tuple(found)

    @cached_property
    def tables(self) -> dict[int, str]:
        return {leaf.alias: leaf.table for leaf in self.leaves if isinstance(leaf, Row)}


class And(_Junction, frozen=True):
    pass


class Or(_Junction, frozen=True):
    pass


Leaf: TypeAlias = Row | Atom | Unmodelled
Formula: TypeAlias = Row | Atom | Unmodelled | And | Or
TRUE: Final = And(())
FALSE: Final = Or(())


@dataclass(frozen=True, slots=True)
class BasicQuery:
    """The set of `head` tuples for which `where` holds. Its variables are numbered from 0."""

    head: tuple[Attr, ...]
    where: Formula


def spelling(column: str) -> str:
    return column + "\0"


def column_name(attribute: str) -> str:
    return "(row identity)" if attribute == ROW_ID else attribute.rstrip("\0").lstrip("\0")


def conjoin(*parts: Formula) -> Formula:
    flat: dict[Formula, None] = {}
    for part in parts:
        if isinstance(part, And):
            flat.update(dict.fromkeys(part.parts))
        elif isinstance(part, Or) and not part.parts:
            return FALSE
        else:
            flat[part] = None
    return next(iter(flat)) if len(flat) == 1 else And(tuple(flat))


def disjoin(*parts: Formula) -> Formula:
    flat: dict[Formula, None] = {}
    for part in parts:
        if isinstance(part, And) and not part.parts:
            return TRUE
        flat.update(dict.fromkeys(part.parts if isinstance(part, Or) else (part,)))
    return next(iter(flat)) if len(flat) == 1 else Or(tuple(flat))


def conjuncts(formula: Formula) -> tuple[Formula, ...]:
    return formula.parts if isinstance(formula, And) else (formula,)


def leaves(formula: Formula) -> Sequence[Leaf]:
    return formula.leaves if isinstance(formula, _Junction) else (formula,)


def atoms(formula: Formula) -> list[Atom]:
    return [leaf for leaf in leaves(formula) if isinstance(leaf, Atom)]


def tables(formula: Formula) -> dict[int, str]:
    """The table of each alias."""
    if isinstance(formula, _Junction):
        return formula.tables.copy()
    return {formula.alias: formula.table} if isinstance(formula, Row) else {}


def attrs(formula: Formula) -> set[Attr]:
    found: set[Attr] = set()
    for leaf in leaves(formula):
        if isinstance(leaf, Atom):
            for term in leaf.args:
                if isinstance(term, Attr):
                    found.add(term)
        elif isinstance(leaf, Unmodelled):
            found.update(leaf.reads)
    return found


def rewrite(formula: Formula, replace: Callable[[Leaf], Formula]) -> Formula:
    if isinstance(formula, And):
        return conjoin(*(rewrite(part, replace) for part in formula.parts))
    if isinstance(formula, Or):
        return disjoin(*(rewrite(part, replace) for part in formula.parts))
    return replace(formula)


def substitute(formula: Formula, term: Callable[[Term], Term], alias: Callable[[int], int] = int) -> Formula:
    """Map each term, and the alias of each `Row`."""
    if isinstance(formula, Atom):
        return Atom(formula.op, tuple(map(term, formula.args)))
    if isinstance(formula, Row):
        return Row(alias(formula.alias), formula.table)
    if isinstance(formula, Unmodelled):
        return formula
    return type(formula)(tuple([substitute(part, term, alias) for part in formula.parts]))


def cases(formula: Formula, splits: Callable[[Leaf], bool], limit: int) -> list[Formula] | None:
    """Formulas whose union is this one, with no leaf that `splits` left under an OR. None if there are too many."""
    if not isinstance(formula, And | Or) or not any(map(splits, leaves(formula))):
        return [formula]
    found: list[Formula] = [TRUE] if isinstance(formula, And) else []
    whole: list[Formula] = []
    for part in formula.parts:
        if isinstance(formula, Or) and not any(map(splits, leaves(part))):
            whole.append(part)
            continue
        options = cases(part, splits, limit)
        if options is None:
            return None
        found = [conjoin(a, b) for a in found for b in options] if isinstance(formula, And) else found + options
        if len(found) > limit:
            return None
    return [*found, disjoin(*whole)] if whole else found


def renumber(head: Iterable[Attr], where: Formula) -> tuple[BasicQuery, list[int]]:
    """Number aliases and variables in order of appearance, so that like queries are equal.

    Also returns the former index of each variable.
    """
    aliases = {alias: number for number, alias in enumerate(tables(where))}
    indexes: dict[int, int] = {}

    def term(old: Term) -> Term:
        if isinstance(old, Attr):
            return Attr(aliases[old.alias], old.name)
        return Var(old.domain, indexes.setdefault(old.index, len(indexes))) if isinstance(old, Var) else old

    columns = sorted({(aliases[attr.alias], attr.name) for attr in head})
    query = BasicQuery(tuple(Attr(*column) for column in columns), substitute(where, term, aliases.__getitem__))
    return query, list(indexes)


def variables(formula: Formula) -> list[Var]:
    found = {term for atom in atoms(formula) for term in atom.args if isinstance(term, Var)}
    return sorted(found, key=lambda variable: variable.index)
