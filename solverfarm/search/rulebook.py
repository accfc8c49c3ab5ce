"""A theory, indexed by table so that the chase looks only at the rules that can fire.

A view of `issues JOIN projects` is not tried until D1 has a row of both. Its join order is worked out once, and shared
by every chase and by every rulebook cut from this one with `only`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import cached_property

from blockaid.query.logic.formula import (
    And,
    Atom,
    Attr,
    BasicQuery,
    Op,
    Param,
    Row,
    Term,
    atoms,
    attrs,
    conjoin,
    conjuncts,
    substitute,
    tables,
)
from blockaid.query.logic.policy import Conclusion, Key, Reference, Rule, Theory, is_pseudo
from blockaid.solverfarm.certify.problem import Axiom, not_null_columns
from blockaid.solverfarm.search.joins import Join, joins

_GOAL_COPY = 1000  # added to each of the query's aliases, to name its row in D2
_MAX_GOALS = 1024


class PreparedRule:
    """A rule with its join orders, worked out when first needed."""

    def __init__(self, rule: Rule, is_view: bool) -> None:
        self.rule = rule
        self.is_view = is_view
        self.tables = tables(rule.body)
        self.needs = frozenset(self.tables.values())
        links = [link for conclusion in rule.conclusions for link in conclusion.links]
        self.projected = list(dict.fromkeys(term.alias for _, term in links if isinstance(term, Attr)))
        self._joins: dict[tuple[int, ...], Join] = {}

    @cached_property
    def uses_context(self) -> bool:
        return any(isinstance(term, Param) for atom in atoms(self.rule.body) for term in atom.args)

    def prepare(self) -> list[object]:
        """Work out now what the chase will ask for."""
        needed = (
            [self.linked, *(self.body_from([alias]) for alias in self.projected)] if self.is_view else [self.satisfied]
        )
        return [self.body, *needed]

    @cached_property
    def body(self) -> Join:
        return self.body_from(())

    def body_from(self, aliases: Collection[int]) -> Join:
        """For when these aliases have their rows already."""
        if (key := tuple(aliases)) not in self._joins:
            wanted = {*self.projected, *(attr.alias for attr in self.instantiated)} if self.is_view else self.tables
            self._joins[key] = joins(self.rule.body, aliases, wanted)[0]
        return self._joins[key]

    @cached_property
    def linked(self) -> list[list[tuple[str, Attr, Term]]]:
        """Each conclusion's links, with the table of the linked row."""
        conclusions = self.rule.conclusions
        return [
            [(table_of[a.alias], a, term) for a, term in c.links] for c in conclusions for table_of in [tables(c.where)]
        ]

    @cached_property
    def concluded(self) -> set[str]:
        return _concluded([self.rule])

    @cached_property
    def shown(self) -> set[tuple[str, str]]:
        """Each table and attribute that it gives a value."""
        return {(table, attr.name) for links in self.linked for table, attr, _ in links}

    @cached_property
    def instantiated(self) -> list[Attr]:
        """What stands in a view for _NOW and for lookup parameters."""
        return [attr for attr in attrs(self.rule.body) if is_pseudo(self.tables[attr.alias])]

    @cached_property
    def satisfied(self) -> list[Join]:
        """The joins that find a constraint's conclusion already true."""
        whole = [conjoin(c.where, *(Atom(Op.SAME, link) for link in c.links)) for c in self.rule.conclusions]
        return [join for formula in whole for join in joins(formula, self.tables)]


class Rulebook:
    def __init__(self, theory: Theory, parent: Rulebook | None = None, axioms: Iterable[Axiom] | None = None) -> None:
        self.theory = theory
        if parent is None:
            self.prepared = {id(rule): PreparedRule(rule, True) for rule in theory.views}
            self.prepared |= {id(rule): PreparedRule(rule, False) for rule in theory.constraints}
            self.not_null = not_null_columns(theory)
            self._goals: dict[int, Goal] = {}
        else:
            self.prepared, self.not_null = parent.prepared, parent.not_null
            self._goals = parent._goals
        self.keys: dict[str, list[Key]] = {}
        self.references: dict[str, list[Reference]] = {}
        # Each rule is listed under one table of its body; a view also under each table that it projects.
        self.views: dict[str, list[PreparedRule]] = {}
        self.constraints: dict[str, list[PreparedRule]] = {}
        self.showing: dict[str, list[tuple[PreparedRule, int]]] = {}
        every: tuple[Axiom, ...] = (*theory.keys, *theory.references, *theory.constraints, *theory.views)
        for axiom in every if axioms is None else axioms:
            self._add(axiom)

    def _add(self, axiom: Axiom) -> None:
        if isinstance(axiom, Key):
            self.keys.setdefault(axiom.table, []).append(axiom)
        elif isinstance(axiom, Reference):
            self.references.setdefault(axiom.table, []).append(axiom)
        else:
            rule = self.prepared[id(axiom)]
            first = min(rule.tables.values(), key=is_pseudo, default="")
            (self.views if rule.is_view else self.constraints).setdefault(first, []).append(rule)
            for alias in rule.projected if rule.is_view else ():
                self.showing.setdefault(rule.tables[alias], []).append((rule, alias))

    def is_view(self, axiom: Axiom) -> bool:
        return isinstance(axiom, Rule) and self.prepared[id(axiom)].is_view

    def goal(self, query: BasicQuery) -> Goal:
        """Kept by the query's identity, since hashing a query takes as long as chasing a small one."""
        if id(query) not in self._goals:
            if len(self._goals) >= _MAX_GOALS:
                self._goals.clear()
            self._goals[id(query)] = Goal(query)
        return self._goals[id(query)]

    @cached_property
    def without_context(self) -> Rulebook:
        theory = self.theory
        views = [view for view in theory.views if not self.prepared[id(view)].uses_context]
        return self.only([*theory.keys, *theory.references, *theory.constraints, *views])

    def could_show(self, query: BasicQuery) -> bool:
        """False if no chase could put the query's row into D2: it needs a table, or a column, that nothing gives."""
        views = [rule for rules in self.views.values() for rule in rules]
        constraints = [rule.rule for rules in self.constraints.values() for rule in rules]
        given = {table for view in views for table in view.concluded}
        given |= _concluded([*constraints, *(reference for group in self.references.values() for reference in group)])
        goal, tested = self.goal(query), self.theory.tested
        # A column that no rule tests can reach D2 only by being projected.
        columns = {(table, name) for table, name in goal.returned if name not in tested.get(table, ())}
        return given >= goal.tables and not columns.difference(*(view.shown for view in views))

    def only(self, axioms: Iterable[Axiom]) -> Rulebook:
        return Rulebook(self.theory, self, axioms)

    def slice(self, axioms: Iterable[Axiom]) -> Theory:
        """The theory of just these axioms."""
        chosen = list(axioms)
        rules = [self.prepared[id(axiom)] for axiom in chosen if isinstance(axiom, Rule)]
        return Theory(
            views=tuple(rule.rule for rule in rules if rule.is_view),
            constraints=tuple(rule.rule for rule in rules if not rule.is_view),
            keys=tuple(axiom for axiom in chosen if isinstance(axiom, Key)),
            references=tuple(axiom for axiom in chosen if isinstance(axiom, Reference)),
        )

    def relevant(self, query_tables: set[str], fact_tables: set[str]) -> list[Axiom]:
        """The axioms that can matter: those that the known rows can set off, less views that lead nowhere useful."""
        reached, found = set[str](), dict[int, Axiom]()
        while fresh := (query_tables | fact_tables | _concluded(found.values())) - reached:
            reached |= fresh
            for table in sorted(reached):
                rules = [rule.rule for rule in self.constraints.get(table, ()) if rule.needs <= reached]
                found |= {id(a): a for a in (*self.keys.get(table, ()), *self.references.get(table, ()), *rules)}
        useful = set(query_tables)
        while (
            more := {t for axiom in found.values() if _concluded([axiom]) & useful for t in _premised(axiom)} - useful
        ):
            useful |= more
        views = [rule for table in sorted(reached) for rule in self.views.get(table, ())]
        firing = [view.rule for view in views if all(table in reached or is_pseudo(table) for table in view.needs)]
        return [*found.values(), *(view for view in firing if _concluded([view]) & useful)]


def _concluded(axioms: Iterable[Axiom]) -> set[str]:
    found: set[str] = set()
    for axiom in axioms:
        if isinstance(axiom, Reference):
            found.add(axiom.parent)
        elif isinstance(axiom, Rule):
            found.update(table for conclusion in axiom.conclusions for table in tables(conclusion.where).values())
    return found


def _premised(axiom: Axiom) -> Iterable[str]:
    return tables(axiom.body).values() if isinstance(axiom, Rule) else [axiom.table]


class Goal:
    """That the row which the query returns from D1 is among its rows from D2."""

    def __init__(self, query: BasicQuery) -> None:
        self.query = query  # so that its identity stays taken

        def moved(term: Term) -> Term:
            return Attr(term.alias + _GOAL_COPY, term.name) if isinstance(term, Attr) else term

        table_of = tables(query.where)
        self.tables = {part.table for part in conjuncts(query.where) if isinstance(part, Row)}  # those under no OR
        self.returned = {(table_of[attr.alias], attr.name) for attr in query.head}
        self.used: dict[str, set[str]] = {}
        for attr in {*query.head, *attrs(query.where)}:
            self.used.setdefault(table_of[attr.alias], set()).add(attr.name)
        copy = substitute(query.where, moved, lambda alias: alias + _GOAL_COPY)
        self.joins = joins(And((*conjuncts(copy), *(Atom(Op.SAME, (moved(a), a)) for a in query.head))), table_of)
        self.conclusions: dict[int, list[Conclusion]] = {}  # of each view, cut down for this query
