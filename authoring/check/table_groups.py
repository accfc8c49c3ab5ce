"""The tables of a view or grant, in the groups that its conditions tie together, and what each group says."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from blockaid.authoring.phrases import alias_names, change_of, written_column
from blockaid.query.logic import formula as f
from blockaid.query.logic.formula import Atom, Attr, Const, Formula, Op, Param, Row, Term
from blockaid.query.logic.policy import NEAR_NOW, Policy, Rule, is_pseudo

_NAMING_COLUMNS = {"name", "codename", "code", "slug"}


@dataclass(eq=False)
class Group:
    policy: Policy
    table_of: dict[int, str]  # of the whole rule
    aliases: set[int]  # a test that only the server can evaluate has one too
    body: Formula  # of the whole rule
    shown: set[int]  # of its aliases

    @cached_property
    def names(self) -> dict[int, str]:
        """Those of its stored tables."""
        names = alias_names(self.table_of, "#")
        return {alias: names[alias] for alias in sorted(self.aliases) if self._is_stored(alias)}

    @cached_property
    def tests(self) -> list[Atom]:
        return [atom for atom in f.atoms(self.body) if self._aliases_in(atom)]

    @cached_property
    def form(self) -> Hashable:
        """The same wherever this group is written."""

        def placed(term: Term) -> Hashable:
            return (self.table_of[term.alias], term.name) if isinstance(term, Attr) else term

        tests = frozenset((atom.op, frozenset(map(placed, atom.args))) for atom in self.tests)
        return frozenset(self.table_of[alias] for alias in self.aliases), tests

    @property
    def is_shown(self) -> bool:
        return bool(self.shown)

    @cached_property
    def spare_copies(self) -> list[Group]:
        """Each second use of a table that is only compared with the first, column for column, as a row is with itself.

        In `p.path LIKE CONCAT(top.path, '%')`, some other condition must say which rows may be `top`.
        """

        def is_mirrored(atom: Atom) -> bool:
            columns = {(self.table_of[attr.alias], attr.name) for attr in f.attrs(atom)}
            return atom.op == Op.NOT_NULL or (len(columns) == 1 and len(self._aliases_in(atom)) == 2)

        found = []
        for alias in self.names.keys() - self.shown:
            tests = [atom for atom in self.tests if alias in self._aliases_in(atom)]
            if len({other for atom in tests for other in self._aliases_in(atom)}) == 2 and all(map(is_mirrored, tests)):
                found.append(replace(self, aliases={alias}, body=f.TRUE, shown=set()))
        return found

    @property
    def is_about_user(self) -> bool:
        return bool(self._about_user)

    @property
    def is_filtered(self) -> bool:
        has_server_test = len(self.names) < len(self.aliases)
        return has_server_test or any(_has_constant(atom) for atom in self.tests)

    @property
    def is_one_row(self) -> bool:
        return all(self._has_fixed_key(alias, self._fixed) for alias in self.names)

    @cached_property
    def sole_key(self) -> Attr | None:
        """Its table's key, if the group is just one row, of which it asks nothing. Such a row is there to be joined."""
        alias, *others = self.aliases
        if others or self.is_filtered or not self.is_one_row:
            return None
        first, *more = self.policy.keys[self.table_of[alias]][0]
        is_reference = any(
            key.columns == (first,) for key in self.policy.schema.tables[self.table_of[alias]].foreign_keys
        )
        return None if more or is_reference else Attr(alias, first)

    @cached_property
    def open_columns(self) -> list[Attr]:
        """Those that a forgotten condition could be about."""
        tested = {attr for atom in self.tests for attr in f.attrs(atom)}
        known = (tested | self._keys) if self.is_about_user else tested
        settled = (self._fixed & known) | (set() if self.is_shown else self._role_columns())
        every = (attr for alias in self.names for attr in self._columns(alias))
        return [attr for attr in every if attr not in settled or attr == self.sole_key]

    def describes_role(self, attr: Attr) -> bool:
        """Whether it is a detail of one row that is only tested, as the user's own is for is_admin."""
        return self.is_filtered and not self.is_shown and attr in self._fixed and attr not in self._keys

    @cached_property
    def _keys(self) -> set[Attr]:
        keys = ((alias, key) for alias in self.names for key in self.policy.keys.get(self.table_of[alias], ()))
        return {Attr(alias, name) for alias, key in keys for name in key}

    def _is_stored(self, alias: int) -> bool:
        return self.table_of[alias] in self.policy.schema.tables

    def _aliases_in(self, atom: Atom) -> set[int]:
        return {attr.alias for attr in f.attrs(atom)} & self.aliases

    def _columns(self, alias: int) -> list[Attr]:
        return [Attr(alias, column.name) for column in self.policy.schema.tables[self.table_of[alias]].columns]

    def _has_fixed_key(self, alias: int, fixed: set[Attr]) -> bool:
        keys = self.policy.keys.get(self.table_of[alias], ())
        return any(all(Attr(alias, name) in fixed for name in key) for key in keys)

    @cached_property
    def _about_user(self) -> set[int]:
        def is_given(term: Term) -> bool:
            table = self.table_of[term.alias] if isinstance(term, Attr) else ""
            return isinstance(term, Param) or (is_pseudo(table) and table != NEAR_NOW)

        return {alias for atom in self.tests if any(map(is_given, atom.args)) for alias in self._aliases_in(atom)}

    @cached_property
    def _fixed(self) -> set[Attr]:
        """The columns for which the context and the constants leave only one choice."""
        equalities = [atom for atom in self.tests if atom.op == Op.EQUAL and atom in f.conjuncts(self.body)]
        fixed, size = set[Attr](), -1
        while size < len(fixed):
            size = len(fixed)
            for atom in equalities:
                if any(not isinstance(t, Attr) or t in fixed or t.alias not in self.aliases for t in atom.args):
                    fixed |= f.attrs(atom)
            fixed |= {
                attr for alias in self.names if self._has_fixed_key(alias, fixed) for attr in self._columns(alias)
            }
        return fixed

    def _role_columns(self) -> set[Attr]:
        """Those of a row that is picked by name, such as a permission, and of the joins from the user to it."""
        joins = [atom for atom in self.tests if len(self._aliases_in(atom)) > 1]
        joined = {attr for atom in joins for attr in f.attrs(atom)}
        tested = (attr for atom in self.tests if _has_constant(atom) for attr in f.attrs(atom))
        named = {attr.alias for attr in tested if self._is_name(attr) and self._has_fixed_key(attr.alias, joined)}
        if not named or not self.is_about_user:
            return set()
        path, ends = set(self.aliases), named | self._about_user

        def neighbours(alias: int) -> set[int]:
            return {other for atom in joins if alias in (tied := self._aliases_in(atom)) for other in tied & path}

        while branches := {alias for alias in path - ends if len(neighbours(alias) - {alias}) < 2}:
            path -= branches
        on_path = {attr for atom in joins if self._aliases_in(atom) <= path for attr in f.attrs(atom)}
        return on_path | {attr for alias in named for attr in self._columns(alias)}

    def _is_name(self, attr: Attr) -> bool:
        table = self.policy.schema.tables.get(self.table_of[attr.alias])
        if table is None or (column := table.column(attr.name)) is None or not column.collation:
            return False
        return attr.name.lower() in _NAMING_COLUMNS or any(attr.name in key for key in table.keys)


def _has_constant(atom: Atom) -> bool:
    return not isinstance(atom.op, Op) or any(isinstance(term, Const) for term in atom.args)


def groups_of(rules: Sequence[Rule], policy: Policy) -> list[list[Group]]:
    """For each rule of one view or grant. What one side of an OR joins counts as joined for the other sides too."""
    bodies = [stored_form(rule.body) for rule in rules]
    table_of = {alias: table for body in bodies for alias, table in f.tables(body).items()}
    real = {alias for alias, table in table_of.items() if not is_pseudo(table)}
    ties = {frozenset(attr.alias for attr in f.attrs(atom)) & real for body in bodies for atom in f.atoms(body)}
    parts, found = _connected(real, ties), []
    for rule, body in zip(rules, bodies, strict=True):
        shown = {term.alias for one in rule.conclusions for _, term in one.links if isinstance(term, Attr)}
        shown |= {alias for alias, table in f.tables(rule.body).items() if change_of(table)}
        own = f.tables(body)
        groups = (Group(policy, own, part & own.keys(), body, part & shown) for part in parts)
        found.append([group for group in groups if group.names])
    return found


def stored_form(body: Formula) -> Formula:
    """With one attribute for each column, and a grant's old and new row as one row of its table."""
    written = {alias: change[1] for alias, table in f.tables(body).items() if (change := change_of(table))}

    def stored(term: Term) -> Term:
        return Attr(term.alias, written_column(term.name)) if isinstance(term, Attr) else term

    def row(leaf: f.Leaf) -> Formula:
        return Row(leaf.alias, written.get(leaf.alias, leaf.table)) if isinstance(leaf, Row) else leaf

    return f.substitute(f.rewrite(body, row), stored)


def _connected(aliases: set[int], ties: Iterable[frozenset[int]]) -> list[set[int]]:
    parts = [{alias} for alias in aliases]
    for tied in (tied for tied in ties if len(tied) > 1):
        parts = [part for part in parts if not part & tied] + [{a for part in parts if part & tied for a in part}]
    return sorted(parts, key=min)
