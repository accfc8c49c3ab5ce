"""Non-compliance as a first-order formula: it is unsatisfiable only if the query is strongly compliant.

Each table is a predicate in each database. For the view `SELECT * FROM offers WHERE price < 100` and the query
`SELECT label FROM offers WHERE price < ?0`, the formula says, leaving NULL aside:

    offers1(label, price) and price < ?0                           the query returns a row from D1,
    for all P: not (offers2(label, P) and P < ?0)                  but not from D2,
    for all L, P: offers1(L, P) and P < 100 implies offers2(L, P)  though the view shows as much there

All values are of one sort, with one constant for NULL. Columns that nothing looks at are left out, which only weakens
what is assumed. Columns that only the query's head uses, and that the same views project, are represented by one of
them, which can be read as the tuple of all.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from blockaid.query.logic.formula import (
    And,
    Atom,
    Attr,
    Const,
    Formula,
    Op,
    Or,
    Predicate,
    Row,
    Term,
    Var,
    atoms,
    attrs,
    cases,
    conjuncts,
    tables,
)
from blockaid.query.logic.policy import (
    GRANTED,
    NEAR_NOW,
    Conclusion,
    Key,
    Reference,
    Rule,
    Theory,
    is_pseudo,
    presented,
)
from blockaid.query.logic.values import ORDERED_DOMAINS
from blockaid.solverfarm.certify.problem import (
    CLOCK,
    D1,
    D2,
    Axiom,
    Premise,
    Problem,
    Side,
    TooHard,
    presented_variables,
)
from blockaid.solverfarm.certify.sentences import (
    NULL,
    AllOf,
    AnyOf,
    Equal,
    Exists,
    ForAll,
    Holds,
    Less,
    Not,
    Sentence,
    not_null,
)

Names: TypeAlias = dict[Attr, str]  # the term in each cell
_MAX_CASES = 1024
_EQUALITIES = (Op.EQUAL, Op.SAME)


@dataclass
class Encoding:
    sentences: list[tuple[str, Sentence]] = field(default_factory=list)  # each with its label, or ""
    constants: list[str] = field(default_factory=lambda: [NULL])
    predicates: dict[str, int] = field(default_factory=dict)
    distinct: list[list[str]] = field(default_factory=list)  # within each list, all differ, and none is NULL
    ascending: list[list[str]] = field(default_factory=list)
    uses_order: bool = False
    labelled: dict[str, Premise | Atom | Axiom] = field(default_factory=dict)
    not_null: set[tuple[str, str]] = field(default_factory=set)  # the tables' columns that it assumes are never NULL


def row_cases(formula: Formula) -> list[Formula]:
    """Formulas whose union is this one, with no row left under an OR. Raises `TooHard` if there are too many."""
    if not any(isinstance(part, Or | And) and tables(part) for part in conjuncts(formula)):
        return [formula]
    found = cases(formula, lambda leaf: isinstance(leaf, Row), _MAX_CASES)
    if found is None:
        raise TooHard
    return found


def _as_rule(axiom: Key | Reference, columns: Mapping[str, Sequence[str]]) -> Rule:
    if isinstance(axiom, Key):
        body: list[Formula] = [
            Row(0, axiom.table),
            Row(1, axiom.table),
            *(Atom(Op.EQUAL, (Attr(0, c), Attr(1, c))) for c in axiom.columns),
        ]
        same = [
            Atom(Op.SAME, (Attr(0, name), Attr(1, name))) for name in columns[axiom.table] if name not in axiom.columns
        ]
        return Rule("", And(tuple(body)), (Conclusion(And(tuple(same))),))
    present = [Atom(Op.NOT_NULL, (Attr(0, column),)) for column in axiom.columns]
    links = tuple((Attr(1, p), Attr(0, c)) for c, p in zip(axiom.columns, axiom.parent_columns, strict=True))
    return Rule("", And((Row(0, axiom.table), *present)), (Conclusion(Row(1, axiom.parent), links),))


def _columns(theory: Theory, problem: Problem) -> dict[str, list[str]]:
    """The attributes of each table that the formula needs."""
    query, query_tables = problem.query, tables(problem.query.where)
    kept = {table: set(names) for table, names in theory.tested.items()}
    for attr in attrs(query.where):
        kept.setdefault(query_tables[attr.alias], set()).add(attr.name)
    shown = {(query_tables[attr.alias], attr.name) for attr in query.head}
    for premise in problem.premises:
        table_of = tables(premise.formula)
        # A column that one atom alone speaks of cannot pass anything on.
        spoken = [[term for term in atom.args if isinstance(term, Attr)] for atom in atoms(premise.formula)]
        mentions = Counter([attr for own in spoken for attr in own])
        joined = {attr for own in spoken if len(own) > 1 for attr in own}
        for attr, count in mentions.items():
            # Nor may one that a premise constrains stand for others.
            if count > 1 or attr in joined or (table_of[attr.alias], attr.name) in shown:
                kept.setdefault(table_of[attr.alias], set()).add(attr.name)
    uses: dict[tuple[str, str], list[object]] = {}
    for attr in query.head:
        if attr.name not in kept.get(query_tables[attr.alias], ()):
            uses.setdefault((query_tables[attr.alias], attr.name), []).append(attr.alias)
    for number, view in enumerate(theory.views):
        for branch, conclusion in enumerate(view.conclusions):
            table_of = tables(conclusion.where)
            for attr, term in conclusion.links:
                if (found := uses.get((table_of[attr.alias], attr.name))) is not None:
                    found.append((number, branch, attr.alias, getattr(term, "alias", None)))
    for (table, _), name in {(table, tuple(used)): name for (table, name), used in uses.items()}.items():
        kept.setdefault(table, set()).add(name)
    return {table: sorted(names) for table, names in kept.items()}


class Encoder:
    """Builds the unbounded formula. `bounded.BoundedEncoder` replaces its quantifiers."""

    def __init__(self, theory: Theory, not_null: Mapping[str, Collection[str]], problem: Problem) -> None:
        self.theory, self.not_null, self.problem = theory, not_null, problem
        self.columns = _columns(theory, problem)
        self.out = Encoding()
        self._names: dict[object, str] = {}
        self._values: dict[str, dict[Any, str]] = {}
        self._variables = 0
        self._cells: dict[tuple[int, str], list[Attr]] = {}
        self._used_tables: dict[tuple[str, Side], None] = {}

    def encode(self, labels: bool = False) -> Encoding:
        """With `labels`, a prover's core names the premises, conditions and axioms that it used."""

        def add(sentence: Sentence, source: Premise | Atom | Axiom | None = None) -> None:
            label = ""
            if labels and source is not None:
                label = f"l{len(self.out.labelled)}"
                self.out.labelled[label] = source
            self.out.sentences.append((label, sentence))

        query, theory = self.problem.query, self.theory
        rows = self.witnesses(query.where, D1)
        add(self.sentence(query.where, rows, D1))
        for premise in self.problem.premises:
            add(self.sentence(premise.formula, self.witnesses(premise.formula, D1), D1, premise.offset), premise)
        for condition in self.problem.conditions:
            near = condition.op == Op.NEAR
            add(self.grant(NEAR_NOW, condition.args[0]) if near else self.sentence(condition, {}, D1), condition)
        add(self.grant(NEAR_NOW, CLOCK))
        for variable in presented_variables(query):
            if presented(variable.domain) in self.columns:
                add(self.grant(presented(variable.domain), variable))
        self.prepare_tables()
        head = [(attr, rows[attr]) for attr in query.head if attr in rows]
        add(self.for_all(query.where, D2, dict(head), lambda _: AnyOf(())))
        for view in theory.views:
            add(self.rule(view, D1, D2), view)
        axioms: list[Axiom] = [*theory.constraints, *theory.keys, *theory.references]
        for axiom in axioms:
            rule = axiom if isinstance(axiom, Rule) else _as_rule(axiom, self.columns)
            add(AllOf([self.rule(rule, D1, D1), self.rule(rule, D2, D2)]), axiom)
        for table, side in list(self._used_tables):
            if required := [name for name in self.columns.get(table, ()) if name in self.not_null.get(table, ())]:
                self.out.not_null.update((table, name) for name in required)
                add(self._never_null(table, required, side))
        for domain, names in self._values.items():
            certain = [value for value in names if not isinstance(value, bytes)]
            self.out.distinct += [[names[value]] for value in names if isinstance(value, bytes)]
            self.out.distinct.append([names[value] for value in certain])
            if domain in ORDERED_DOMAINS:
                self.out.ascending.append([names[value] for value in sorted(certain)])
        return self.out

    # Names

    def constant(self) -> str:
        self.out.constants.append(f"c{len(self.out.constants)}")
        return self.out.constants[-1]

    def term(self, term: Term, names: Names, offset: int = 0) -> str:
        if isinstance(term, Attr):
            return names[term]
        known, key = (
            (self._values.setdefault(term.domain, {}), term.value) if isinstance(term, Const) else (self._names, term)
        )
        if isinstance(term, Var):
            key = term.index + offset
        if key not in known:
            known[key] = self.constant()
        return known[key]

    def predicate(self, key: object, arguments: Sequence[str]) -> Holds:
        if key not in self._names:
            self._names[key] = f"p{len(self.out.predicates)}"
            self.out.predicates[self._names[key]] = len(arguments)
        return Holds(self._names[key], arguments)

    def cells(self, table_of: Mapping[int, str]) -> list[Attr]:
        return [attr for alias, table in table_of.items() for attr in self._cells_of(alias, table)]

    def _cells_of(self, alias: int, table: str) -> list[Attr]:
        if (alias, table) not in self._cells:
            self._cells[alias, table] = [Attr(alias, name) for name in self.columns.get(table, ())]
        return self._cells[alias, table]

    # Formulas

    def witnesses(self, formula: Formula, side: Side) -> Names:
        """Constants for the rows that a formula at the top level says exist."""
        return {attr: self.constant() for attr in self.cells(tables(formula))}

    def prepare_tables(self) -> None:
        """Called once all top-level rows are known."""

    def note_table(self, table: str, side: Side) -> None:
        self._used_tables[table, side] = None

    def row(self, row: Row, names: Names, side: Side) -> Holds:
        side = D1 if is_pseudo(row.table) else side
        self.note_table(row.table, side)
        return self.predicate((row.table, side), [names[attr] for attr in self._cells_of(row.alias, row.table)])

    def grant(self, table: str, term: Term) -> Sentence:
        name = self.term(term, {})
        member = self.row(Row(0, table), {Attr(0, GRANTED): name}, D1)
        return member if table != NEAR_NOW else AllOf([member, not_null(name)])

    def sentence(self, formula: Formula, names: Names, side: Side, offset: int = 0) -> Sentence:
        if isinstance(formula, Row):
            return self.row(formula, names, side)
        if isinstance(formula, (And, Or)):
            parts = [self.sentence(part, names, side, offset) for part in formula.parts]
            return AllOf(parts) if isinstance(formula, And) else AnyOf(parts)
        if not isinstance(formula, Atom):
            raise TypeError("an unmodelled condition must not reach the provers")
        for term in formula.args:
            if isinstance(term, Attr) and term not in names:
                return AllOf(())  # only a premise can speak of a column that was left out, and assuming less is sound
        op, terms = formula.op, [self.term(term, names, offset) for term in formula.args]
        if isinstance(op, Predicate):
            return self.predicate(op, terms)
        if op in (Op.NULL, Op.SAME):
            return Equal(terms[0], terms[1] if op == Op.SAME else NULL)
        if op == Op.NOT_NULL or (op == Op.EQUAL and terms[0] == terms[1]):  # the latter is a join, on one shared name
            return not_null(terms[0])
        # `distinct` says that no constant is NULL, and of two equal terms either both are or neither is.
        unknown = [name for name, term in zip(terms, formula.args, strict=True) if not isinstance(term, Const)]
        present = [not_null(name) for name in (unknown[1:] if op == Op.EQUAL else unknown)]
        self.out.uses_order |= op in (Op.LESS, Op.AT_MOST)
        equal, less = Equal(*terms), Less(*terms)
        meanings: dict[Op, Sentence] = {
            Op.EQUAL: equal,
            Op.UNEQUAL: Not(equal),
            Op.LESS: less,
            Op.AT_MOST: AnyOf([less, equal]),
        }
        return AllOf([*present, meanings[op]])

    def _quantify(self, formula: Formula, known: Names) -> tuple[Names, list[str]]:
        """Names for the formula's cells. Cells that it equates share one, which lets triggers do the join."""
        names, fresh = dict(known), list[str]()
        equal_to: dict[Term, list[Attr]] = {}
        for part in conjuncts(formula):
            if isinstance(part, Atom) and part.op in _EQUALITIES:
                for one, other in (part.args, part.args[::-1]):
                    if isinstance(other, Attr):
                        equal_to.setdefault(one, []).append(other)

        def spread(term: Term) -> None:
            for attr in equal_to.get(term, ()):
                if attr not in names:
                    names[attr] = self.term(term, names)
                    spread(attr)

        for term in equal_to:
            if term in names or not isinstance(term, Attr):
                spread(term)
        for attr in self.cells(tables(formula)):
            if attr not in names:
                self._variables += 1
                fresh.append(names.setdefault(attr, f"X{self._variables}"))
                spread(attr)
        return names, fresh

    def for_all(self, body: Formula, side: Side, known: Names, then: Callable[[Names], Sentence]) -> Sentence:
        sentences: list[Sentence] = []
        for case in row_cases(body):
            names, fresh = self._quantify(case, known)
            triggers = [self.row(part, names, side) for part in conjuncts(case) if isinstance(part, Row)]
            implication = AnyOf([Not(self.sentence(case, names, side)), then(names)])
            sentences.append(ForAll(fresh, triggers, implication) if fresh else implication)
        return AllOf(sentences)

    def _never_null(self, table: str, columns: list[str], side: Side) -> Sentence:
        return self.for_all(
            Row(0, table), side, {}, lambda names: AllOf([not_null(names[Attr(0, c)]) for c in columns])
        )

    def exists(self, formula: Formula, side: Side, known: Names) -> Sentence:
        names, fresh = self._quantify(formula, known)
        body = self.sentence(formula, names, side)
        return Exists(fresh, body) if fresh else body

    def rule(self, rule: Rule, side: Side, conclusion_side: Side) -> Sentence:
        def conclude(conclusion: Conclusion, names: Names) -> Sentence:
            kept = set(self.cells(tables(conclusion.where)))
            links = [Atom(Op.SAME, link) for link in conclusion.links if link[0] in kept and link[1] in names]
            return self.exists(And((*links, *conjuncts(conclusion.where))), conclusion_side, names)

        return self.for_all(rule.body, side, {}, lambda names: AnyOf([conclude(c, names) for c in rule.conclusions]))
