"""The footprint of a statement: basic queries of whose results its own result is a function.

    SELECT p.title, (SELECT MAX(c.day) FROM comments c WHERE c.post = p.id) FROM posts p
    WHERE p.team = 5 AND p.body LIKE '%a%'
    ->  the id, title and body of the posts of team 5;  and the day and post of the comments on those posts

If each of them is compliant, so is the statement. Every step here errs towards revealing more.

Each group of tables yields one basic query for each way of passing its filter. The query selects the rows that can
matter, and shows every attribute used outside the modelled part of the filter, and keys where duplicates count.
A subquery or an outer join's optional side is a further query, joined to the rows of its context.

Where that would make too many queries, the footprint is *coarse*: one query for each group, in which an OR that was
in the way counts only for the columns that it reads.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from blockaid.query.logic.formula import (
    FALSE,
    TRUE,
    And,
    Atom,
    Attr,
    Formula,
    Leaf,
    Op,
    Or,
    Row,
    Unmodelled,
    Var,
    atoms,
    attrs,
    cases,
    conjoin,
    conjuncts,
    disjoin,
    leaves,
    rewrite,
    tables,
    variables,
)
from blockaid.query.logic.policy import is_server_condition
from blockaid.query.logic.schema import Table
from blockaid.query.translate.inputs import EACH
from blockaid.query.translate.relation import MANY, Compound, Field, Group, Query, combine, demote, pad, upper_bound
from blockaid.query.translate.translation import Approach, Translation

# Past these, the footprint is coarse.
MAX_CASES = 32  # of one filter
MAX_LEAVES = 600  # of one filter
MAX_VARIABLES = 64  # of one filter, at the first try
MAX_QUERIES = 512
_LONG_OR_PARTS, _LONG_OR_LEAVES = 16, 150
_MAX_KEYS_COMPARED = 16
_EXACT = (Approach.FINE, Approach.WHOLE_LISTS)
_STRICT = (Op.EQUAL, Op.UNEQUAL, Op.LESS, Op.AT_MOST, Op.NOT_NULL)


@dataclass(frozen=True)
class _Context:
    """A superset of the enclosing queries' rows for which a subquery is evaluated."""

    where: Formula = TRUE
    available: frozenset[int] = frozenset()  # the aliases that stand for real rows there, never for padding

    def joined(self, formula: Formula) -> _Context:
        bound = upper_bound(formula, self.available)
        rows = {part.alias for part in conjuncts(bound) if isinstance(part, Row)}
        return _Context(conjoin(self.where, bound), self.available | rows)

    def without(self, aliases: frozenset[int]) -> _Context:
        """A wider one, which says nothing of these rows."""

        def kept(leaf: Leaf) -> Formula:
            return leaf if aliases.isdisjoint([*tables(leaf), *(attr.alias for attr in attrs(leaf))]) else TRUE

        return _Context(rewrite(self.where, kept), self.available - aliases) if aliases else self


class Needed(NamedTuple):
    """A basic query that must be compliant, before its aliases and variables are numbered."""

    head: set[Attr]
    where: Formula
    denial: str = ""  # see `Check`
    advice: str = ""


@dataclass
class Footprint:
    translation: Translation
    queries: list[Needed] = field(default_factory=list)
    is_coarse: bool = False
    has_long_or: bool = False  # which the provers may not get through, so that a coarse footprint is worth a try
    has_many_literals: bool = False  # so it is coarse, and a fine one is worth a try

    def add(self, query: Query, as_set: bool = False, context: _Context = _Context(), is_loose: bool = False) -> None:
        """With `as_set`, whoever reads the rows ignores duplicates. With `is_loose`, DISTINCT cannot be relied on.

        Where duplicates show, the footprint has a key of each table. They do, or do not, in:

            SELECT a FROM t                                    yes
            SELECT a FROM t LIMIT 1,  x IN (SELECT a FROM t)   no: read as a set
            SELECT DISTINCT a FROM t,  SELECT MAX(a) FROM t    no: the query merges them
            SELECT COUNT(*) FROM t                             yes: the query counts them
            SELECT DISTINCT a FROM t LIMIT 1 OFFSET 4          yes: the servers sometimes skip DISTINCT and GROUP BY
                                                               under OFFSET, and under EXISTS, IN and ANY
        """
        may_skip_own_distinct = is_loose or query.as_set
        is_loose = may_skip_own_distinct or bool(query.offset)
        # OFFSET, and a LIMIT above 1, count duplicates as they pick rows.
        as_set = not query.offset and query.limit != MANY and (as_set or query.as_set or query.limit is not None)
        if isinstance(query, Compound):
            branches_are_sets = query.is_union and (as_set or (query.distinct and not may_skip_own_distinct))
            for branch in query.branches:
                self.add(branch, branches_are_sets, context, is_loose)
            return
        has_one_row = query.pads and not query.rolls_up
        merges = has_one_row or (not is_loose and (query.distinct or query.aggregated or query.grouped_by is not None))
        self._add_group(query.source, query.shown, query.counts or not (merges or as_set), context, query.pads)

    def _add_subqueries(self, indexes: tuple[int, ...], context: _Context) -> None:
        for index in indexes:
            if index not in self.translation.constant_subqueries:  # those are added with no context
                # Beside a copy of its own IN list, it would be checked for each pair of members.
                copies = self.translation.listed_copies.get(index, frozenset())
                self.add(self.translation.subqueries[index], context=context.without(copies))

    def _add_group(self, group: Group, shown: Field, counts: bool, context: _Context, pads: bool = False) -> None:
        self.is_coarse |= len(self.queries) > MAX_QUERIES
        group, where, ways = self._ways_to_pass(group, shown, counts, context)
        inner = context.joined(where)
        for query in (self.translation.subqueries[index] for index in group.derived):
            self.add(query, not counts, inner if query.escapes else context)  # only LATERAL sees the rows beside it
        # An aggregate over no rows still evaluates the subqueries in its select list.
        self._add_subqueries(shown.subqueries, context if pads else inner)
        if where == FALSE:
            return
        branches = [self._separate(branch) for branch in ways]
        needed = set(shown.reads)
        for optional in group.optionals:
            aliases = optional.aliases()
            needed |= {attr for attr in optional.mentions() if attr.alias not in aliases}
        tested = needed.union(*(rest.reads for _, rest in branches))
        self._add_optionals(group, tested, counts, inner)

        own = tables(where).keys()
        head = {attr for attr in needed if attr.alias in own}
        head |= {attr for atom in atoms(where) for attr in attrs(atom) if attr.alias in context.available}
        used = head | tested
        if counts:
            head |= self._keys(group, head, upper_bound(where, context.available))
        advice = self._advice_on_duplicates(used, head - used)
        for exact, rest in branches:
            self._add_subqueries(rest.subqueries, context.joined(exact))
            present = tables(exact).keys()
            if present - group.stand_ins and (whole := conjoin(context.where, exact)) != FALSE:
                columns = {attr for attr in head | rest.reads if attr.alias in present}
                self.queries.append(Needed(columns | {a for a in head if a.alias not in own}, whole, advice=advice))

    def _advice_on_duplicates(self, used: set[Attr], keys: set[Attr]) -> str:
        """For a refusal, if views show all the columns that the statement uses, but not a key that it needs."""
        shown, aliases = self.translation.policy.shown, self.translation.aliases

        def tables_hiding(wanted: set[Attr]) -> list[str]:
            return [t.name for a in wanted if (t := aliases[a.alias]) and a.name not in shown.get(t.name, ())]

        keyless = [name for name in tables_hiding(keys) if name in shown]
        if not keyless or tables_hiding(used):
            return ""
        return f"; no view shows a key of {min(keyless)}, so hide its duplicates: use DISTINCT, and no COUNT or OFFSET"

    def _ways_to_pass(
        self, group: Group, shown: Field, counts: bool, context: _Context
    ) -> tuple[Group, Formula, list[Formula]]:
        """The group simplified, its filter, and that filter split at each OR that hides something unmodelled."""

        def simplified(may_rewrite: bool) -> tuple[Group, Formula]:
            less = _without_idle_optionals(
                group, shown, lambda side: not counts or self._matches_once(side), may_rewrite
            )
            return less, demote(less.where, context.available | tables(less.where).keys())

        less, where = simplified(may_rewrite=not self.is_coarse)
        is_small = not self.is_coarse and _size(where) <= MAX_LEAVES
        if is_small and len(variables(where)) > MAX_VARIABLES and self.translation.variant.approach not in _EXACT:
            is_small, self.has_many_literals = False, True
        self.has_long_or |= is_small and any(map(_is_long_or, conjuncts(where)))
        ways = (cases(where, _is_opaque, MAX_CASES) or cases(where, _is_unmodelled, MAX_CASES)) if is_small else None
        if ways is not None:
            return less, where, ways

        def is_in_the_way(part: Formula) -> bool:
            is_bulk = _is_long_or(part) or (isinstance(part, Atom) and part.op == Op.UNEQUAL)
            return (is_bulk and not is_small) or (isinstance(part, Or) and any(map(_is_unmodelled, leaves(part))))

        if any(is_in_the_way(part) and tables(part) for part in conjuncts(where)):
            less, where = simplified(may_rewrite=False)
        plain = conjoin(*(part for part in conjuncts(where) if not is_in_the_way(part)))
        # What a derived table's rows imply can be left out, as that table is checked on its own.
        rest = [p for p in conjuncts(where) if is_in_the_way(p) and not set() < tables(p).keys() <= less.stand_ins]
        around = context.joined(plain)
        where = conjoin(plain, *(self._coarsened(part, around) for part in rest))
        return less, where, [where]

    def _coarsened(self, alternatives: Formula, context: _Context) -> Formula:
        """An OR, or a `<>`, as one unmodelled test. Each EXISTS in it that had become a join is a subquery again."""
        subqueries: list[int] = []
        pending = [alternatives]
        while pending:
            part = pending.pop()
            if any(isinstance(conjunct, Row) for conjunct in conjuncts(part)):
                self._add_group(Group(conditions=[part]), Field(), False, context)
            elif isinstance(part, And | Or):
                pending += part.parts
            elif isinstance(part, Unmodelled):
                subqueries += part.subqueries
        own = tables(alternatives)
        reads = frozenset(attr for attr in attrs(alternatives) if attr.alias not in own)
        may_narrow = isinstance(alternatives, Or) and not own and not _is_long_or(alternatives)
        bound = upper_bound(alternatives, {attr.alias for attr in reads}) if may_narrow else TRUE
        return conjoin(bound, Unmodelled(reads, tuple(subqueries)))

    def _matches_once(self, optional: Group) -> bool:
        """Whether an optional side is joined on its keys, and so never repeats a row."""
        aliases = optional.aliases()
        outer = {attr for attr in optional.mentions() if attr.alias not in aliases}
        fixed = self.determined(outer, upper_bound(optional.where, {attr.alias for attr in outer}))
        return not optional.optionals and not optional.derived and fixed >= optional.counted.keys()

    def _add_optionals(self, group: Group, tested: set[Attr], counts: bool, context: _Context) -> None:
        required: list[set[int]] = []  # for each optional side, the earlier ones without which it cannot match
        for optional in group.optionals:
            direct = [i for i in range(len(required)) if pad(optional.where, group.optionals[i].aliases()) == FALSE]
            required.append(set(direct).union(*(required[index] for index in direct)))
            joined = context
            for index in sorted(required[-1]):
                joined = joined.joined(group.optionals[index].where)
            aliases = optional.aliases()
            reads = frozenset(attr for attr in tested if attr.alias in aliases)
            self._add_group(optional, Field(reads), counts, joined)

    @staticmethod
    def _separate(branch: Formula) -> tuple[Formula, Field]:
        parts = conjuncts(branch)
        rest = combine(Field(part.reads, part.subqueries) for part in parts if isinstance(part, Unmodelled))
        return conjoin(*(part for part in parts if not isinstance(part, Unmodelled))), rest

    def _keys(self, group: Group, head: set[Attr], where: Formula) -> set[Attr]:
        """Attributes to add to the head so that no two rows of the join look the same."""
        added: set[Attr] = set()
        keys = {alias: self._key(alias, table, where) for alias, table in group.counted.items()}
        while True:
            # A filter that is certainly false has no rows, so nothing is ever determined there.
            missing = keys.keys() - self.determined(head | added, where)
            if not (options := [keys[alias] for alias in sorted(missing) if not keys[alias] <= head | added]):
                return added
            if len(options) > _MAX_KEYS_COMPARED:
                return added.union(*options)
            added |= max(options, key=lambda key: len(self.determined(head | added | key, where)))

    def _key(self, alias: int, table: Table, where: Formula) -> set[Attr]:
        """One that tells the rows apart, if possible one that some view shows."""
        policy, present = self.translation.policy, _never_null(where)
        keys = [policy.identity(table), *self._unique_keys(alias, table.name, present)]
        shown = policy.shown.get(table.name, set())
        return {Attr(alias, name) for name in next((key for key in keys if shown.issuperset(key)), keys[0])}

    def _unique_keys(self, alias: int, table: str, present: set[Attr]) -> list[tuple[str, ...]]:
        """Rows may share a unique key if part of it is NULL."""
        policy = self.translation.policy
        return [
            key
            for key in policy.keys.get(table, ())
            if all((table, column) in policy.not_null or Attr(alias, column) in present for column in key)
        ]

    def determined(self, head: set[Attr], where: Formula) -> set[int]:
        """The aliases whose row is the same in any two solutions that agree on the head."""
        policy, inputs = self.translation.policy, self.translation.inputs
        certain = [part for part in conjuncts(where) if isinstance(part, Atom)]
        present = _never_null(where)
        rows = {
            row.alias: row.table
            for row in conjuncts(where)
            if isinstance(row, Row) and row.table in policy.schema.tables
        }
        known: set[Attr] = set(head)
        fixed: set[int] = set()

        def is_known(term: object) -> bool:
            if isinstance(term, Attr):
                return term in known or term.alias in fixed
            return not (isinstance(term, Var) and inputs[term.index].member == EACH)

        while True:
            size = len(known) + len(fixed)
            for atom in certain:
                if atom.op == Op.EQUAL and any(map(is_known, atom.args)):
                    known |= attrs(atom)
            for alias, name in rows.items():
                keys = [*self._unique_keys(alias, name, present), policy.identity(policy.schema.tables[name])]
                if any(all(Attr(alias, column) in known for column in key) for key in keys):
                    fixed.add(alias)
            if size == len(known) + len(fixed):
                return fixed


def _never_null(where: Formula) -> set[Attr]:
    """The attributes that are not NULL wherever the formula holds."""
    if isinstance(where, And):
        return set[Attr]().union(*map(_never_null, where.parts))
    if isinstance(where, Or) and where.parts:
        return set.intersection(*map(_never_null, where.parts))
    return attrs(where) if isinstance(where, Atom) and where.op in _STRICT else set()


def _size(formula: Formula) -> int:
    return sum(1 for _ in leaves(formula))


def _is_long_or(part: Formula) -> bool:
    return isinstance(part, Or) and (len(part.parts) > _LONG_OR_PARTS or _size(part) > _LONG_OR_LEAVES)


def _is_unmodelled(leaf: Formula) -> bool:
    return isinstance(leaf, Unmodelled)


def _is_opaque(leaf: Formula) -> bool:
    """A branch that repeats a server condition is split off too. Alone it is quicker to prove, and recurs."""
    return _is_unmodelled(leaf) or (isinstance(leaf, Row) and is_server_condition(leaf.table))


def _without_idle_optionals(
    group: Group, shown: Field, repeats_nothing: Callable[[Group], bool], may_rewrite: bool
) -> Group:
    """Drop each optional side that nothing uses. If `may_rewrite`, move into the filter those that only it uses.

        posts p LEFT JOIN shares s ON s.post = p.id WHERE p.public OR s.user = 2
        ->  posts p WHERE p.public OR EXISTS (a row s of shares with s.post = p.id, and p.public OR s.user = 2)

    Where the join adds no duplicates that show, a row passes if it does with some match, or would when padded.
    That is exact only if padding cannot make a test true, as it does `IS NULL`.
    """
    group = replace(group, optionals=list(group.optionals), derived=list(group.derived))
    for optional in reversed(group.optionals[:]):
        aliases, where = optional.aliases(), group.where
        others = [other for other in group.optionals if other is not optional]
        elsewhere = set(shown.reads).union(*(other.mentions() for other in others))
        if any(attr.alias in aliases for attr in elsewhere) or not repeats_nothing(optional):
            continue
        if any(attr.alias in aliases for attr in attrs(where)):
            padded = pad(where, aliases)
            null_tests = (attr for atom in atoms(where) if atom.op in (Op.NULL, Op.SAME) for attr in attrs(atom))
            if optional.optionals or optional.derived or any(a.alias in aliases for a in (*null_tests, *attrs(padded))):
                continue
            if not may_rewrite or _size(where) > MAX_LEAVES:
                continue
            untouched = [part for part in conjuncts(where) if all(a.alias not in aliases for a in attrs(part))]
            touched = conjoin(*(part for part in conjuncts(where) if part not in untouched))
            group.conditions = [*untouched, disjoin(conjoin(optional.where, touched), pad(touched, aliases))]
        group.optionals = others
    return group
