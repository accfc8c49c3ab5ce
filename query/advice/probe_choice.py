"""Which probes might help a check. The statement's own values choose them.

    SELECT * FROM comments WHERE id = 7         ->  the views of comments, by id
    SELECT * FROM comments WHERE post_id = 5    ->  the views of posts, by id, since a view of comments joins on that

Any choice is sound: a probe returns only what its view shows, and a proof must still follow.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from blockaid.query.logic.formula import (
    NOW,
    Atom,
    Attr,
    Const,
    Formula,
    Op,
    Param,
    Row,
    Var,
    atoms,
    attrs,
    column_name,
    conjuncts,
    spelling,
    tables,
    variables,
)
from blockaid.query.logic.policy import Grant, Policy, Privilege, Rule, changes, is_server_condition, new
from blockaid.query.plan.new_values import NULL
from blockaid.query.plan.probes import Probe, Target
from blockaid.query.plan.records import Check, TableColumn

MAX_CANDIDATES = 24  # for one check, not counting the same target with other values
Source = int | Param | Const  # of a probe's value: one of the check's variables, the context, or a word such as TRUE
_Condition = tuple[str, frozenset[tuple[str, Const]]]  # a server condition's relation, and its constant arguments


class Candidate(NamedTuple):
    target: Target
    sources: tuple[Source, ...]


class ProbeChoice:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._showing: dict[str, list[tuple[Rule, int, set[str]]]] = {}  # by table: a rule, its alias and what it shows
        self._tested: dict[str, set[str]] = {}  # the columns that conditions speak of
        self._flags: dict[str, set[str]] = {}  # those that they compare with constants, which take few values
        self._grants: dict[str, list[Grant]] = {}
        self._known_parents: dict[TableColumn, list[TableColumn]] = {}
        self._known_targets: dict[tuple[str, tuple[str, ...]], list[Target]] = {}
        self._conditions_of_view: dict[str, set[_Condition]] = {}
        self._conditions_for_table: dict[str, set[_Condition]] = {}  # of the rules that show it
        for grant in policy.grants or ():
            self._grants.setdefault(changes(grant.privilege, grant.table), []).append(grant)
        for rule in policy.theory.views:
            table_of = tables(rule.body)
            shown: dict[int, set[str]] = {alias: set() for alias, name in table_of.items() if name in self._grants}
            for term in (term for conclusion in rule.conclusions for _, term in conclusion.links):
                if isinstance(term, Attr):
                    shown.setdefault(term.alias, set()).add(term.name)
            conditions = _server_conditions(rule.body)
            self._conditions_of_view.setdefault(rule.name, set()).update(conditions)
            for alias, names in shown.items():
                self._showing.setdefault(table_of[alias], []).append((rule, alias, names))
                self._conditions_for_table.setdefault(table_of[alias], set()).update(conditions)
            for atom in (atom for atom in atoms(rule.body) if atom.op != Op.SAME):
                is_flag = atom.op in (Op.EQUAL, Op.UNEQUAL) and any(isinstance(term, Const) for term in atom.args)
                for attr in attrs(atom):
                    table = self._stored(table_of[attr.alias])
                    self._tested.setdefault(table, set()).add(column_name(attr.name))
                    self._flags.setdefault(table, set()).update([attr.name] * is_flag)

    def _stored(self, relation: str) -> str:
        return self._grants[relation][0].table if relation in self._grants else relation

    def for_check(self, check: Check) -> list[Candidate]:
        """The likeliest first."""
        table_of, bound = tables(check.query.where), _bound_attributes(check.query.where)
        kinds = (self._by_key, self._of_parents, self._rowless, self._of_new_rows, self._by_context, self._by_reference)
        found = dict.fromkeys(
            one
            for kind in kinds
            for alias, table in table_of.items()
            for values in bound.get(alias, [{}])
            for one in kind(table, values)
            if one.target.new_rows_sql or NULL not in one.sources
        )
        targets = dict.fromkeys(one.target for one in found)
        chosen = sorted(targets, key=lambda target: not self._underlies(target, set(table_of.values())))
        # A condition with no row, such as being an administrator, is asked once a request and may settle everything.
        chosen[MAX_CANDIDATES:] = [target for target in chosen[MAX_CANDIDATES:] if not target.table]
        return [one for target in chosen for one in found if one.target == target]

    def _underlies(self, target: Target, read: set[str]) -> bool:
        """Whether the views of another table that is read build on its server conditions."""
        own = self._conditions_of_view.get(target.view)
        return any(own and own <= self._conditions_for_table.get(table, set()) for table in read - {target.table})

    def is_settled_by(self, probe: Probe, check: Check, sent: Iterable[Probe]) -> bool:
        """Whether the check is of a row by its key alone, and each view that could show that row was asked for it.

        Then the parents in this probe's answer have nothing to add.
        """
        (row, *tests), table, by = conjuncts(check.query.where), probe.target.table, probe.target.by
        pinned = [attrs(test) for test in tests if isinstance(test, Atom) and test.op == Op.EQUAL and variables(test)]
        is_by_key = len(pinned) == len(tests) and {attr.name for one in pinned for attr in one} == set(by)
        if not (is_by_key and probe.is_by_key and row == Row(0, table)):
            return False
        asked = {one.target.view for one in sent if (one.target.table, one.target.by) in ((table, by), ("", ()))}
        return all(
            rule.name in asked or isinstance(rule.body, Row) or not any(map(shown.issuperset, self._policy.keys[table]))
            for rule, _, shown in self._showing[table]
        )

    def after(self, probe: Probe) -> list[Candidate]:
        """Where the other columns of its answer lead. The sources are positions in that answer."""
        bound: dict[str, Source] = {
            column.name: at for at, column in enumerate(probe.columns) if at >= len(probe.target.by)
        }
        relations = [name for name, grants in self._grants.items() if grants[0].table == probe.target.table]
        found = (one for table in (probe.target.table, *relations) for one in self._of_parents(table, bound))
        return list(dict.fromkeys(found))

    # The kinds of candidate. Each takes a table of the query, and the variable that each of its attributes equals.

    def _by_key(self, relation: str, bound: dict[str, Source]) -> Iterator[Candidate]:
        table = self._stored(relation)
        for key in (key for key in self._policy.keys.get(table, ()) if bound.keys() >= set(key)):
            sources = tuple(bound[name] for name in key)
            for grant in self._grants.get(relation, ()):
                if grant.conditions and not grant.rowless_sql:
                    yield Candidate(Target(grant.name, grant.old_rows, table, key), sources)
            yield from self._of_views(table, key, sources)

    def _of_parents(self, relation: str, bound: dict[str, Source]) -> Iterator[Candidate]:
        for name, variable in bound.items():
            is_key = (name,) in self._policy.keys.get(self._stored(relation), ())
            for table, column in self._parents(relation, name):
                # The rows that refer to a key are its children, which its own views have been asked about.
                if not is_key or (column,) in self._policy.keys.get(table, ()):
                    yield from self._of_views(table, (column,), (variable,))

    def _rowless(self, relation: str, bound: dict[str, Source]) -> Iterator[Candidate]:
        views = [self._policy.views.get(rule.name) for rule, _, _ in self._showing.get(relation, ())]
        for source in (*self._grants.get(relation, ()), *views):
            if source is not None and source.rowless_sql:
                yield Candidate(Target(source.name, source.rowless_sql), ())

    def _of_new_rows(self, relation: str, bound: dict[str, Source]) -> Iterator[Candidate]:
        for grant in (grant for grant in self._grants.get(relation, ()) if grant.privilege is not Privilege.DELETE):
            rules = [(rule, alias) for rule, alias, _ in self._showing.get(relation, ()) if rule.name == grant.name]
            tested = {attr.name for rule, alias in rules for attr in attrs(rule.body) if attr.alias == alias}
            names = [column.name for column in self._policy.schema.tables[grant.table].columns]
            wanted = {n: part for n in names for part in (new(n), new(spelling(n))) if part in tested}
            if wanted and bound.keys() >= set(wanted.values()):
                target = Target(
                    grant.name, grant.new_rows, grant.table, tuple(wanted), new_rows_sql=grant.unstored_rows
                )
                yield Candidate(target, tuple(bound[part] for part in wanted.values()))

    def _by_context(self, relation: str, bound: dict[str, Source]) -> Iterator[Candidate]:
        """The user's own rows, such as the one that makes them an administrator."""
        for rule, alias, _ in self._showing.get(relation, ()):
            for attr, param in _context_pins(rule.body):
                table = tables(rule.body)[attr.alias]
                is_key = (attr.name,) in self._policy.keys.get(table, ())
                if attr.alias != alias and (is_key or (table != relation and self._flags.get(table))):
                    yield from self._of_views(table, (attr.name,), (param,))

    def _by_reference(self, relation: str, bound: dict[str, Source]) -> Iterator[Candidate]:
        """One visible comment of a post shows that the post meets the view's condition, even if no view shows it."""
        for name, variable in bound.items():
            if self._parents(relation, name):
                yield from self._of_views(relation, (name,), (variable,))

    def _parents(self, relation: str, name: str) -> list[TableColumn]:
        """The columns of other rows that a view of this table, or a foreign key, equates with this one."""
        if (relation, name) not in self._known_parents:
            self._known_parents[relation, name] = self._find_parents(relation, name)
        return self._known_parents[relation, name]

    def _find_parents(self, relation: str, name: str) -> list[TableColumn]:
        references = self._policy.theory.references
        found = [(r.parent, r.parent_columns[0]) for r in references if (r.table, r.columns) == (relation, (name,))]
        for rule, alias, _ in self._showing.get(relation, ()):
            equal = _equal_to(Attr(alias, name), [atom for atom in atoms(rule.body) if atom.op == Op.EQUAL])
            found += sorted((tables(rule.body)[attr.alias], attr.name) for attr in equal if attr.alias != alias)
        return list(dict.fromkeys(found))

    def _of_views(self, table: str, by: tuple[str, ...], sources: tuple[Source, ...]) -> Iterator[Candidate]:
        if (table, by) not in self._known_targets:
            self._known_targets[table, by] = list(dict.fromkeys(self._targets(table, by)))
        return (Candidate(target, sources) for target in self._known_targets[table, by])

    def _targets(self, table: str, by: tuple[str, ...]) -> Iterator[Target]:
        for rule, alias, shown in self._showing.get(table, ()):
            view = self._policy.views.get(rule.name)
            if view is None or (view.is_for_all_rows and view.rowless_sql) or not shown >= set(by):
                continue
            known = {*by, *(attr.name for attr, _ in _context_pins(rule.body) if attr.alias == alias)}
            is_one_row = any(known >= set(key) for key in self._policy.keys.get(table, ()))
            also = ((self._tested if is_one_row else self._flags).get(table, set()) & shown) - set(by)
            if also or not isinstance(rule.body, Row):
                yield Target(view.name, view.sql, table, by, frozenset(also))


def _server_conditions(body: Formula) -> set[_Condition]:
    fixed = [(a, term) for atom in atoms(body) for a in attrs(atom) for term in atom.args if isinstance(term, Const)]
    return {
        (table, frozenset((attr.name, term) for attr, term in fixed if attr.alias == alias))
        for alias, table in tables(body).items()
        if is_server_condition(table)
    }


def _context_pins(body: Formula) -> list[tuple[Attr, Param]]:
    equalities = [atom for atom in atoms(body) if atom.op == Op.EQUAL]
    pairs = ((attr, term) for atom in equalities for attr in attrs(atom) for term in atom.args)
    return [(attr, term) for attr, term in pairs if isinstance(term, Param) and term.name != NOW]


def _equal_to(attr: Attr, equalities: list[Atom]) -> set[Attr]:
    found = {attr}
    while more := {other for atom in equalities if found & attrs(atom) for other in attrs(atom)} - found:
        found |= more
    return found


def _bound_attributes(where: Formula) -> dict[int, list[dict[str, Source]]]:
    """For each alias, the variable that each attribute is equated with, directly or through a join.

    Under OR an attribute may be equated with several. Each further one makes an entry of its own.
    """
    joins = [part for part in conjuncts(where) if isinstance(part, Atom) and part.op in (Op.EQUAL, Op.SAME)]
    found: dict[int, list[dict[str, Source]]] = {}
    for atom in (atom for atom in atoms(where) if atom.op in (Op.EQUAL, Op.SAME)):
        for variable in (term for term in atom.args if isinstance(term, Var)):
            for attr in sorted({one for start in attrs(atom) for one in _equal_to(start, joins)}):
                entries = found.setdefault(attr.alias, [{}])
                if entries[0].setdefault(attr.name, variable.index) != variable.index:
                    entries.append({attr.name: variable.index})
    for part in conjuncts(where):  # the new values of a write
        if isinstance(part, Atom) and part.op in (Op.SAME, Op.NULL):
            column, value = (*part.args, NULL)[:2]
            if isinstance(column, Attr) and isinstance(value, Const):
                found.setdefault(column.alias, [{}])[0].setdefault(column.name, value)
    return found
