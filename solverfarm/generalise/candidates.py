"""Candidate atoms: true statements about the variables, from which a template's condition is chosen.

If ?0 and ?2 are both 5, and a view shows `price < 100`, they include `?0 = ?2`, `?0 < 100` and `?0 IS NOT NULL`.

The paper offers every pair of variables. We offer those that some chain of comparisons connects, since no proof can
relate the others, and a coincidence such as user 1 and TRUE would only make the template less general.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import combinations

from blockaid.query.logic.formula import Atom, Attr, Const, Formula, Op, Param, Predicate, Term, Var, atoms, tables
from blockaid.query.logic.policy import GRANTED, NEAR_NOW, Theory, presented
from blockaid.query.logic.values import ORDERED_DOMAINS, UNKNOWN, Value, certainly_distinct
from blockaid.solverfarm.certify.problem import CLOCK, Problem, Valuation, domain, presented_variables


@dataclass
class _Group:
    members: list[Hashable]
    constants: set[Const] = field(default_factory=set)
    is_ordered: bool = False  # some member is tested with <, <= or <>


class Candidates:
    def __init__(self, theory: Theory, problem: Problem, valuation: Valuation) -> None:
        self._valuation = valuation
        self._groups: dict[Hashable, _Group] = {}
        self._connect(problem.query.where, tables(problem.query.where))
        for premise in problem.premises:
            self._connect(premise.formula, tables(premise.formula), premise.offset)
        for rule in (*theory.views, *theory.constraints):
            self._connect(rule.body, tables(rule.body))
            for conclusion in rule.conclusions:
                table_of = tables(rule.body) | tables(conclusion.where)
                self._connect(conclusion.where, table_of)
                for attr, term in conclusion.links:
                    if isinstance(term, Attr) and (table_of[attr.alias], attr.name) != (
                        table_of[term.alias],
                        term.name,
                    ):
                        self._join([(table_of[attr.alias], attr.name), (table_of[term.alias], term.name)])
        for reference in theory.references:
            for column, parent_column in zip(reference.columns, reference.parent_columns, strict=True):
                self._join([(reference.table, column), (reference.parent, parent_column)])
        self._join([CLOCK, (NEAR_NOW, GRANTED)])
        for variable in presented_variables(problem.query):
            if (presented(variable.domain), GRANTED) in self._groups:
                self._join([variable, (presented(variable.domain), GRANTED)])

    def _join(self, members: Iterable[Hashable]) -> _Group:
        first, *others = (self._groups.setdefault(member, _Group([member])) for member in members)
        for other in others:
            if self._groups[other.members[0]] is not first:
                first.members += other.members
                first.constants |= other.constants
                first.is_ordered |= other.is_ordered
                self._groups.update(dict.fromkeys(other.members, first))
        return first

    def _connect(self, formula: Formula, table_of: dict[int, str], offset: int = 0) -> None:
        def member(term: Term) -> Hashable:
            if isinstance(term, Attr):
                return table_of[term.alias], term.name
            return Var(term.domain, term.index + offset) if isinstance(term, Var) else term

        for atom in atoms(formula):
            is_predicate = isinstance(atom.op, Predicate)
            for position, terms in enumerate([[term] for term in atom.args] if is_predicate else [[*atom.args]]):
                members = [member(term) for term in terms if not isinstance(term, Const)]
                group = self._join([*members, (atom.op, position)] if is_predicate or not members else members)
                group.constants.update(term for term in terms if isinstance(term, Const))
                group.is_ordered |= atom.op in (Op.LESS, Op.AT_MOST, Op.UNEQUAL)

    def _group(self, term: Var | Param) -> _Group:
        return self._groups.setdefault(term, _Group([term]))

    def is_expected(self, term: Var | Param) -> bool:
        """Whether the value is NULL or a constant that some rule compares it with, and so likely to matter as such."""
        value = self._valuation.values[term]
        return value is None or Const(domain(term), value) in self._group(term).constants

    def pin(self, term: Var | Param) -> Atom:
        value = self._valuation.values[term]
        return Atom(Op.NULL, (term,)) if value is None else Atom(Op.EQUAL, (term, Const(domain(term), value)))

    def relations(self, terms: Collection[Var | Param], pinned: Collection[Var | Param] = ()) -> list[Atom]:
        """All candidates but pins. Those that the `pinned` variables' pins would imply are left out."""
        values = self._valuation.values
        known = [term for term in terms if values[term] is not None and values[term] is not UNKNOWN]
        free = [term for term in known if term not in pinned]
        found = [Atom(Op.NEAR, (term,)) for term in known if term != CLOCK and self._valuation.is_near(term)]
        pairs: list[tuple[Term, Value, Term, Value, _Group]] = [
            (one, values[one], other, values[other], self._group(one))
            for one, other in combinations(known, 2)
            if self._group(one) is self._group(other)
            and domain(one) == domain(other)
            and (one in free or other in free)
        ]
        for term in free:
            group = self._group(term)
            constants = sorted((c for c in group.constants if c.domain == domain(term)), key=repr)
            pairs += ((term, values[term], c, c.value, group) for c in constants if c.value != values[term])
        found += (Atom(Op.EQUAL, (one, other)) for one, x, other, y, _ in pairs if x == y)
        for one, x, other, y, group in pairs:
            if group.is_ordered and certainly_distinct(x, y):
                if domain(one) in ORDERED_DOMAINS and isinstance(x, int | Decimal) and isinstance(y, int | Decimal):
                    found.append(Atom(Op.LESS, (one, other) if x < y else (other, one)))
                else:
                    found.append(Atom(Op.UNEQUAL, (one, other)))
        return found + [Atom(Op.NOT_NULL, (term,)) for term in free]


def weakenings(atom: Atom) -> list[Atom]:
    """Weaker atoms to try in this one's place, weakest first."""
    present = [Atom(Op.NOT_NULL, (term,)) for term in atom.args if not isinstance(term, Const)]
    if atom.op == Op.LESS:
        return [Atom(Op.UNEQUAL, atom.args), Atom(Op.AT_MOST, atom.args)]
    if atom.op == Op.EQUAL and len(present) == 1:
        return present
    if atom.op == Op.EQUAL and domain(atom.args[0]) == "time":
        return [Atom(Op.AT_MOST, atom.args), Atom(Op.AT_MOST, atom.args[::-1])]
    return []
