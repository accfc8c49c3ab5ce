"""A cheap test that spares most of the chases which could only fail.

Say that a proof cannot do without a view that needs `roles.builtin = 1`. If no chain of equalities leads from that
column to the constant 1, the view cannot fire, and there is no need to chase.

The test errs towards "it may fire": it takes all rows of a table as one, all sides of an OR as true, and any chain of
comparisons as enough for `<` or `<>`. So it gives up no template that the chase would have found.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping

from blockaid.query.logic.formula import And, Atom, Attr, Const, Formula, Op, Or, Predicate, Term, Var, atoms, tables
from blockaid.query.logic.policy import Theory, is_pseudo
from blockaid.solverfarm.certify.problem import Problem

_EQUATING = (Op.EQUAL, Op.SAME, Op.AT_MOST)  # the last, if it holds both ways
_COMPARING = (Op.LESS, Op.AT_MOST, Op.UNEQUAL)


class _Groups:
    def __init__(self, parents: Mapping[Hashable, Hashable]) -> None:
        self.parents = dict(parents)

    def root(self, member: Hashable) -> Hashable:
        while (parent := self.parents.get(member)) is not None:
            member = parent
        return member

    def join(self, one: Hashable, other: Hashable) -> None:
        if (one := self.root(one)) != (other := self.root(other)):
            self.parents[one] = other


class _Chains:
    """Columns, variables and constants, grouped by the chains of assumptions between them."""

    def __init__(self, start: _Chains | None = None) -> None:
        self._equal: _Groups = _Groups(start._equal.parents if start else {})
        self._compared: _Groups = _Groups(start._compared.parents if start else {})

    def assume(self, facts: Iterable[Atom], table_of: Mapping[int, str], offset: int = 0) -> None:
        for atom in facts:
            members = [_member(term, table_of, offset) for term in atom.args]
            if isinstance(atom.op, Predicate):
                for position, member in enumerate(members):
                    self._equal.join(member, (atom.op, position))
            elif len(members) == 2:
                self._compared.join(*map(_comparable, members))
                if atom.op in _EQUATING:
                    self._equal.join(*members)

    def allows(self, formula: Formula, table_of: Mapping[int, str]) -> bool:
        if isinstance(formula, And | Or):
            return (all if isinstance(formula, And) else any)(self.allows(part, table_of) for part in formula.parts)
        if not isinstance(formula, Atom):
            return True
        members, root = [_member(term, table_of) for term in formula.args], self._equal.root
        if any(isinstance(term, Attr) and is_pseudo(table_of[term.alias]) for term in formula.args):
            return True
        if isinstance(formula.op, Predicate):
            return all(root(member) == root((formula.op, position)) for position, member in enumerate(members))
        if formula.op in _COMPARING:
            return len({self._compared.root(_comparable(member)) for member in members}) == 1
        return formula.op != Op.EQUAL or root(members[0]) == root(members[1])


class Reach:
    """For a problem's query and premises, and a theory of which the proof needs every view."""

    def __init__(self, theory: Theory, problem: Problem) -> None:
        self._views = [(view.body, tables(view.body)) for view in theory.views]
        self._given = given = _Chains()
        given.assume(atoms(problem.query.where), tables(problem.query.where))
        for premise in problem.premises:
            given.assume(atoms(premise.formula), tables(premise.formula), premise.offset)
        for reference in theory.references:
            pairs = zip(reference.columns, reference.parent_columns, strict=True)
            links = [Atom(Op.SAME, (Attr(0, own), Attr(1, parents))) for own, parents in pairs]
            given.assume(links, {0: reference.table, 1: reference.parent})
        for rule in theory.constraints:
            for conclusion in rule.conclusions:
                links = [Atom(Op.SAME, link) for link in conclusion.links]
                given.assume([*atoms(conclusion.where), *links], tables(rule.body) | tables(conclusion.where))

    def may_fire(self, conditions: Iterable[Atom]) -> bool:
        """False if, under these conditions, one of the views certainly cannot fire."""
        chains = _Chains(self._given)
        chains.assume(conditions, {})
        return all(chains.allows(body, table_of) for body, table_of in self._views)


def _member(term: Term, table_of: Mapping[int, str], offset: int = 0) -> Hashable:
    if isinstance(term, Attr):
        return table_of[term.alias], term.name
    return term.index + offset if isinstance(term, Var) else term


def _comparable(member: Hashable) -> Hashable:
    """Any two constants can be compared, so they count as one."""
    return Const if isinstance(member, Const) else member
