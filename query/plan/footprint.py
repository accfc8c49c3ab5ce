"""The footprint of a statement: basic queries of whose results its own result is a function.

If each of them is compliant, so is the statement. Every step here errs towards revealing more.

Each group of tables yields one basic query for each way of passing its filter. The query selects the rows that can
matter, and shows every attribute used outside the modelled part of the filter, and keys where duplicates count.
A subquery or an outer join's optional side is a further query, joined to the rows of its context.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import (
    FALSE,
    TRUE,
    Atom,
    Attr,
    Formula,
    Op,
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
    tables,
)
from blockaid.query.translate.inputs import EACH
from blockaid.query.translate.relation import MANY, Compound, Field, Group, Query, combine, demote, pad, upper_bound
from blockaid.query.translate.translation import Translation

MAX_CASES = 32
MAX_QUERIES = 512
MAX_LEAVES = 2000


@dataclass(frozen=True)
class _Context:
    """A superset of the enclosing queries' rows for which a subquery is evaluated."""

    where: Formula = TRUE
    available: frozenset[int] = frozenset()  # the aliases that stand for real rows there, never for padding

    def joined(self, formula: Formula) -> _Context:
        bound = upper_bound(formula, self.available)
        rows = {part.alias for part in conjuncts(bound) if isinstance(part, Row)}
        return _Context(conjoin(self.where, bound), self.available | rows)


@dataclass
class Footprint:
    translation: Translation
    queries: list[tuple[set[Attr], Formula]] = field(default_factory=list)

    def add(self, query: Query, as_set: bool = False, context: _Context = _Context(), is_loose: bool = False) -> None:
        # Under EXISTS, IN and ANY, and under OFFSET, the servers sometimes skip DISTINCT and GROUP BY.
        is_quantified = is_loose or query.as_set
        is_loose = is_quantified or bool(query.offset)
        as_set = not query.offset and query.limit != MANY and (as_set or query.as_set or query.limit is not None)
        if isinstance(query, Compound):
            for branch in query.branches:
                self.add(
                    branch, query.is_union and (as_set or (query.distinct and not is_quantified)), context, is_loose
                )
            return
        collapses = (query.pads and not query.rolls_up) or (
            not is_loose and (query.distinct or query.aggregated or query.grouped_by is not None)
        )
        self._add_group(query.source, query.shown, query.counts or not (collapses or as_set), context, query.pads)

    def _add_subqueries(self, indexes: tuple[int, ...], context: _Context) -> None:
        for index in indexes:
            if index not in self.translation.constant_subqueries:  # those are added with no context
                self.add(self.translation.subqueries[index], context=context)

    def _add_group(self, group: Group, shown: Field, counts: bool, context: _Context, pads: bool = False) -> None:
        group = _without_idle_optionals(group, shown, lambda optional: not counts or self._matches_once(optional))
        for index in group.derived:
            self.add(self.translation.subqueries[index], not counts, context)
        where = demote(group.where, context.available | tables(group.where).keys())
        inner = context.joined(where)
        # An aggregate over no rows still evaluates the subqueries in its select list.
        self._add_subqueries(shown.subqueries, context if pads else inner)
        if where == FALSE:
            return
        branches = [self._separate(branch) for branch in self._branches(where)]
        needed = set(shown.reads)
        for optional in group.optionals:
            aliases = optional.aliases()
            needed |= {attr for attr in optional.mentions() if attr.alias not in aliases}
        tested = needed.union(*(rest.reads for _, rest in branches))
        self._add_optionals(group, tested, counts, inner)

        own = tables(where).keys()
        head = {attr for attr in needed if attr.alias in own}
        head |= {attr for atom in atoms(where) for attr in attrs(atom) if attr.alias in context.available}
        if counts:
            head |= self._keys(group, head, upper_bound(where, context.available))
        for exact, rest in branches:
            self._add_subqueries(rest.subqueries, context.joined(exact))
            present = tables(exact).keys()
            if present - group.stand_ins and (whole := conjoin(context.where, exact)) != FALSE:
                columns = {attr for attr in head | rest.reads if attr.alias in present}
                self.queries.append((columns | {attr for attr in head if attr.alias not in own}, whole))
        if len(self.queries) > MAX_QUERIES:
            raise Unsupported(f"a statement that comes to more than {MAX_QUERIES} basic queries")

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
    def _branches(where: Formula) -> list[Formula]:
        """Split the ORs that hide something unmodelled. If that makes too many, stop modelling them instead."""
        found = cases(where, lambda leaf: isinstance(leaf, Unmodelled), MAX_CASES)
        if found is not None:
            return found
        parts: list[Formula] = []
        for part in conjuncts(where):
            unmodelled = [leaf for leaf in leaves(part) if isinstance(leaf, Unmodelled)]
            if unmodelled and tables(part):
                raise Unsupported("a filter with too many alternatives around its subqueries")
            if unmodelled:
                subqueries = tuple(index for leaf in unmodelled for index in leaf.subqueries)
                parts += (
                    upper_bound(part, {a.alias for a in attrs(part)}),
                    Unmodelled(frozenset(attrs(part)), subqueries),
                )
            else:
                parts.append(part)
        return [conjoin(*parts)]

    @staticmethod
    def _separate(branch: Formula) -> tuple[Formula, Field]:
        parts = conjuncts(branch)
        rest = combine(Field(part.reads, part.subqueries) for part in parts if isinstance(part, Unmodelled))
        return conjoin(*(part for part in parts if not isinstance(part, Unmodelled))), rest

    def _keys(self, group: Group, head: set[Attr], where: Formula) -> set[Attr]:
        """Attributes to add to the head so that no two rows of the join look the same."""
        added: set[Attr] = set()
        identity = self.translation.policy.identity
        keys = {alias: {Attr(alias, name) for name in identity(table)} for alias, table in group.counted.items()}
        while True:
            # A filter that is certainly false has no rows, so nothing is ever determined there.
            missing = keys.keys() - self.determined(head | added, where)
            if not (options := [keys[alias] for alias in sorted(missing) if not keys[alias] <= head | added]):
                return added
            added |= max(options, key=lambda key: len(self.determined(head | added | key, where)))

    def determined(self, head: set[Attr], where: Formula) -> set[int]:
        """The aliases whose row is the same in any two solutions that agree on the head."""
        policy, inputs = self.translation.policy, self.translation.inputs
        certain = [part for part in conjuncts(where) if isinstance(part, Atom)]
        compared = {
            term
            for atom in certain
            if atom.op in (Op.EQUAL, Op.UNEQUAL, Op.LESS, Op.AT_MOST, Op.NOT_NULL)
            for term in atom.args
        }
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
                usable = [
                    key
                    for key in policy.keys.get(name, ())
                    if all((name, column) in policy.not_null or Attr(alias, column) in compared for column in key)
                ]
                keys = [*usable, policy.identity(policy.schema.tables[name])]
                if any(all(Attr(alias, column) in known for column in key) for key in keys):
                    fixed.add(alias)
            if size == len(known) + len(fixed):
                return fixed


def _without_idle_optionals(group: Group, shown: Field, repeats_nothing: Callable[[Group], bool]) -> Group:
    """The paper's UNION rewriting, for an outer join whose optional side is only ever required to match.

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
            if sum(1 for _ in leaves(where)) > MAX_LEAVES:
                continue
            untouched = [part for part in conjuncts(where) if all(a.alias not in aliases for a in attrs(part))]
            touched = conjoin(*(part for part in conjuncts(where) if part not in untouched))
            group.conditions = [*untouched, disjoin(conjoin(optional.where, touched), pad(touched, aliases))]
        group.optionals = others
    return group
