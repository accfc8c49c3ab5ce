"""A SELECT with its names resolved: what it joins, what filters the rows, and what it shows of them.

SELECT DISTINCT p.title FROM posts p LEFT JOIN tags t ON t.post = p.id WHERE p.n > 5
->  Select(source=Group(posts p, with p.n > ?0, optionals=[Group(tags t, with t.post = p.id)]), shown=p.title, distinct)
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Final, TypeAlias

from blockaid.query.logic.formula import (
    FALSE,
    TRUE,
    Atom,
    Attr,
    Formula,
    Leaf,
    Op,
    Predicate,
    Unmodelled,
    attrs,
    conjoin,
    conjuncts,
    disjoin,
    rewrite,
    tables,
)
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.schema import Column, Table
from blockaid.query.text.lexer import Literal

MANY: Final = 2  # any LIMIT or OFFSET above 1
NO_COUNT: Final = -1
WEIGHTED: Final = -2  # the terms of a full-text search, if some lower a score


def count_of(literal: Literal) -> int:
    """0, 1 or MANY. What the servers would have to convert is NO_COUNT, or else WEIGHTED."""
    if isinstance(literal, bytes) and (b"<" in literal or b"~" in literal):
        return WEIGHTED
    if not isinstance(literal, bytes) or not literal.isdigit() or len(literal) > 20:
        return NO_COUNT
    count = int(literal)
    return count if count < MANY else MANY if count < 2**64 else NO_COUNT


@dataclass(frozen=True)
class Field:
    """An expression, as the attributes and subqueries of which it is a function.

    `reads` includes what those subqueries read from around them.
    """

    reads: frozenset[Attr] = frozenset()
    subqueries: tuple[int, ...] = ()
    attr: Attr | None = None  # set if the expression is just this column
    column: Column | None = None
    # The value comes out of a derived table that is checked on its own; `attr` is in a row that gave rise to it.
    indirect: bool = False


def combine(fields: Iterable[Field]) -> Field:
    reads: set[Attr] = set()
    subqueries: dict[int, None] = {}
    for part in fields:
        reads |= part.reads
        subqueries.update(dict.fromkeys(part.subqueries))
    return Field(frozenset(reads), tuple(subqueries))


class Proves(StrEnum):
    """The select items whose value can prove that a row exists."""

    COUNT = "count"  # if it is above 0
    EXISTS = "exists"  # if it is 1
    EXTREME = "extreme"  # MIN or MAX of `Output.argument`, if it is not NULL


@dataclass(frozen=True)
class Output:
    name: str | None  # None where the server makes a name up
    field: Field
    proves: Proves | None = None
    argument: Field = Field()
    is_from_star: bool = False


@dataclass
class Group:
    """Tables joined by inner joins, with the optional sides of the outer joins that hang on them."""

    counted: dict[int, Table] = field(default_factory=dict)  # the tables whose duplicates show in the result
    conditions: list[Formula] = field(default_factory=list)  # for an optional side, these include its ON clause
    optionals: list[Group] = field(default_factory=list)
    derived: list[int] = field(default_factory=list)  # subqueries in FROM that are checked on their own
    # Aliases that stand for derived tables or for the rows behind them, rather than for rows that this group reads.
    stand_ins: set[int] = field(default_factory=set)

    @property
    def where(self) -> Formula:
        return conjoin(*self.conditions)

    def aliases(self) -> set[int]:
        return {*self.counted, *tables(self.where), *self.stand_ins}.union(*(o.aliases() for o in self.optionals))

    def mentions(self) -> set[Attr]:
        return attrs(self.where).union(*(optional.mentions() for optional in self.optionals))

    def absorb(self, other: Group, position: int | None = None) -> None:
        """Inner-join another group; its optional sides go in at this position, or last."""
        at = len(self.optionals) if position is None else position
        self.counted |= other.counted
        self.conditions += other.conditions
        self.optionals[at:at] = other.optionals
        self.derived += other.derived
        self.stand_ins |= other.stand_ins


@dataclass
class Select:
    source: Group
    outputs: list[Output]
    shown: Field  # everything used outside the filter: outputs, ORDER BY, GROUP BY, HAVING and windows
    picked_by: Field = Field()  # the part of that which decides the order of the rows, and how they are grouped
    distinct: bool = False
    aggregated: bool = False
    grouped_by: frozenset[Attr] | None = None  # the plain columns of GROUP BY, if there is one
    rolls_up: bool = False
    counts: bool = False  # an aggregate, window or volatile function sees duplicates
    filters_groups: bool = False
    ordered: bool = False
    limit: int | None = None
    offset: int = 0
    as_set: bool = False  # whoever reads the result ignores duplicates
    escapes: frozenset[Attr] = frozenset()  # what it reads from enclosing queries

    @property
    def pads(self) -> bool:
        """Whether it can return a row that stems from no row of its source."""
        return self.rolls_up or (self.aggregated and self.grouped_by is None)

    @property
    def is_plain(self) -> bool:
        """Whether it has a row exactly when its source has."""
        reshaped = self.aggregated or self.grouped_by is not None or self.filters_groups or self.counts
        return not reshaped and not self.offset and self.limit != 0


@dataclass
class Compound:
    """A set operation, or a parenthesised query with an ORDER BY or LIMIT of its own."""

    branches: list[Query]
    is_union: bool
    distinct: bool
    limit: int | None = None
    offset: int = 0
    as_set: bool = False

    @property
    def outputs(self) -> list[Output]:
        return [Output(output.name, Field(), is_from_star=output.is_from_star) for output in self.branches[0].outputs]

    @property
    def escapes(self) -> frozenset[Attr]:
        return frozenset[Attr]().union(*(branch.escapes for branch in self.branches))


Query: TypeAlias = Select | Compound


def pad(formula: Formula, aliases: Collection[int]) -> Formula:
    """The formula on a row in which these aliases are all NULL."""

    def padded(leaf: Leaf) -> Formula:
        if not isinstance(leaf, Atom) or leaf.op == Op.SAME or isinstance(leaf.op, Predicate):
            return leaf
        if any(isinstance(term, Attr) and term.alias in aliases for term in leaf.args):
            return TRUE if leaf.op == Op.NULL else FALSE
        return leaf

    return rewrite(formula, padded)


def demote(formula: Formula, available: Collection[int]) -> Formula:
    """Stop modelling the atoms that speak of other aliases, whose rows may be padding."""

    def demoted(leaf: Leaf) -> Formula:
        if isinstance(leaf, Atom) and any(isinstance(t, Attr) and t.alias not in available for t in leaf.args):
            return Unmodelled(frozenset(attrs(leaf)), what="an outer join")
        return leaf

    return rewrite(formula, demoted)


def upper_bound(formula: Formula, outer: Collection[int] = ()) -> Formula:
    """A modelled formula that holds wherever this one does: what we do not model counts as TRUE."""
    modelled = demote(formula, {*tables(formula), *outer})
    return rewrite(modelled, lambda leaf: TRUE if isinstance(leaf, Unmodelled) else leaf)


def witness(query: Query, outer: Collection[int] = ()) -> Formula:
    """What is true of some rows of the database whenever the query returns a row. Errs towards TRUE."""
    if isinstance(query, Compound):
        return disjoin(*(witness(branch, outer) for branch in query.branches)) if query.is_union else TRUE
    return TRUE if query.pads else upper_bound(query.source.where, outer)


def carried(select: Select, output: Field, policy: Policy) -> bool:
    """Whether this output of a returned row is certainly that attribute of the rows in `witness`."""
    if output.attr is None or select.pads or output.attr.alias not in tables(select.source.where):
        return False
    if select.grouped_by is None or output.attr in select.grouped_by:
        return True
    table = select.source.counted.get(output.attr.alias)
    return table is not None and all(Attr(output.attr.alias, c) in select.grouped_by for c in policy.identity(table))


def make_joins_inner(group: Group, policy: Policy) -> None:
    """Turn into inner joins the outer joins that never pad a row that the filter keeps."""
    position = 0
    while position < len(group.optionals):
        optional = group.optionals[position]
        if pad(group.where, optional.aliases()) == FALSE or _follows_foreign_key(group, optional, policy):
            del group.optionals[position]
            group.absorb(optional, position)
            position = 0
        else:
            position += 1
    for optional in group.optionals:
        make_joins_inner(optional, policy)


def _follows_foreign_key(group: Group, optional: Group, policy: Policy) -> bool:
    """Whether the ON clause is a NOT NULL foreign key of a mandatory table, and nothing else."""
    if len(optional.counted) != 1 or optional.optionals or optional.stand_ins:
        return False
    ((parent_alias, parent),) = optional.counted.items()
    equalities = [part for part in conjuncts(optional.where) if isinstance(part, Atom) and part.op == Op.EQUAL]
    if len(equalities) + 1 != len(conjuncts(optional.where)):
        return False
    pairs = {frozenset(atom.args) for atom in equalities}
    return any(
        all((table.name, column) in policy.not_null for column in reference.columns)
        and pairs
        == {
            frozenset((Attr(alias, column), Attr(parent_alias, parent_column)))
            for column, parent_column in zip(reference.columns, reference.parent_columns, strict=True)
        }
        for reference in policy.theory.references
        if reference.parent == parent.name
        for alias, table in group.counted.items()
        if table.name == reference.table
    )
