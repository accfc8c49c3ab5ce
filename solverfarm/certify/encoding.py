"""Non-compliance as a first-order formula: it is unsatisfiable only if the query is strongly compliant.

All values are of one sort, with one constant for NULL, and each table is a predicate in each database. Columns that
nothing looks at are left out, which only weakens what is assumed. Columns that only the query's head uses, and that
the same views project, are represented by one of them, which can be read as the tuple of all.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Final, TypeAlias

from blockaid.query.logic.formula import (
    And,
    Atom,
    Attr,
    Const,
    Formula,
    Op,
    Predicate,
    Row,
    Term,
    Var,
    atoms,
    attrs,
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
from blockaid.solverfarm.certify.problem import CLOCK, Problem, presented_variables
from blockaid.solverfarm.search.joins import row_cases

# ("and" | "or", *parts), ("not", part), ("=" | "<", term, term), ("holds", predicate, *terms),
# ("exists", variables, body) or ("forall", variables, triggers, body). Terms are names; variables begin with X.
Sentence: TypeAlias = tuple[Any, ...]
Names: TypeAlias = dict[Attr, str]
NULL: Final = "null"


@dataclass
class Encoding:
    sentences: list[tuple[str, Sentence]] = field(default_factory=list)  # each with its label, or ""
    constants: list[str] = field(default_factory=lambda: [NULL])
    predicates: dict[str, int] = field(default_factory=dict)
    distinct: list[list[str]] = field(default_factory=list)  # within each list, all differ, and none is NULL
    ascending: list[list[str]] = field(default_factory=list)
    uses_order: bool = False
    labelled: dict[str, object] = field(default_factory=dict)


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
        mentions = Counter(term for atom in atoms(premise.formula) for term in atom.args if isinstance(term, Attr))
        joined = {attr for atom in atoms(premise.formula) if len(attrs(atom)) > 1 for attr in attrs(atom)}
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
        self._used_tables: dict[tuple[str, int], None] = {}

    def encode(self, labels: bool = False) -> Encoding:
        """With `labels`, a prover's core names the premises, conditions and axioms that it used."""

        def add(sentence: Sentence, source: object = None) -> None:
            label = f"l{len(self.out.labelled)}" if labels and source is not None else ""
            if label:
                self.out.labelled[label] = source
            self.out.sentences.append((label, sentence))

        query, theory = self.problem.query, self.theory
        rows = self.witnesses(query.where, 1)
        add(self.sentence(query.where, rows, 1))
        for premise in self.problem.premises:
            add(self.sentence(premise.formula, self.witnesses(premise.formula, 1), 1, premise.offset), premise)
        for condition in self.problem.conditions:
            near = condition.op == Op.NEAR
            add(self.grant(NEAR_NOW, condition.args[0]) if near else self.sentence(condition, {}, 1), condition)
        add(self.grant(NEAR_NOW, CLOCK))
        for variable in presented_variables(query):
            if presented(variable.domain) in self.columns:
                add(self.grant(presented(variable.domain), variable))
        self.prepare_tables()
        head = [(attr, rows[attr]) for attr in query.head if attr in rows]
        add(self.for_all(query.where, 2, dict(head), lambda _: ("or",)))
        for view in theory.views:
            add(self.rule(view, 1, 2), view)
        axioms: list[Rule | Key | Reference] = [*theory.constraints, *theory.keys, *theory.references]
        for axiom in axioms:
            rule = axiom if isinstance(axiom, Rule) else _as_rule(axiom, self.columns)
            add(("and", self.rule(rule, 1, 1), self.rule(rule, 2, 2)), axiom)
        for table, side in list(self._used_tables):
            if required := [name for name in self.columns.get(table, ()) if name in self.not_null.get(table, ())]:
                present = And(tuple(Atom(Op.NOT_NULL, (Attr(0, name),)) for name in required))
                add(self.rule(Rule("", Row(0, table), (Conclusion(present),)), side, side))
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

    def predicate(self, key: object, arguments: Sequence[str]) -> Sentence:
        if key not in self._names:
            self._names[key] = f"p{len(self.out.predicates)}"
            self.out.predicates[self._names[key]] = len(arguments)
        return ("holds", self._names[key], *arguments)

    def cells(self, table_of: Mapping[int, str]) -> list[Attr]:
        return [Attr(alias, name) for alias, table in table_of.items() for name in self.columns.get(table, ())]

    # Formulas

    def witnesses(self, formula: Formula, side: int) -> Names:
        """Constants for the rows that a formula at the top level says exist."""
        return {attr: self.constant() for attr in self.cells(tables(formula))}

    def prepare_tables(self) -> None:
        """Called once all top-level rows are known."""

    def note_table(self, table: str, side: int) -> None:
        self._used_tables[table, side] = None

    def row(self, row: Row, names: Names, side: int) -> Sentence:
        side = 1 if is_pseudo(row.table) else side
        self.note_table(row.table, side)
        return self.predicate((row.table, side), [names[attr] for attr in self.cells({row.alias: row.table})])

    def grant(self, table: str, term: Term) -> Sentence:
        name = self.term(term, {})
        member = self.row(Row(0, table), {Attr(0, GRANTED): name}, 1)
        return member if table != NEAR_NOW else ("and", member, ("not", ("=", name, NULL)))

    def sentence(self, formula: Formula, names: Names, side: int, offset: int = 0) -> Sentence:
        if isinstance(formula, Row):
            return self.row(formula, names, side)
        if not isinstance(formula, Atom):
            parts = getattr(formula, "parts")  # noqa: B009 - an unmodelled leaf here is a bug, and raises
            return (
                "and" if isinstance(formula, And) else "or",
                *(self.sentence(p, names, side, offset) for p in parts),
            )
        if any(isinstance(term, Attr) and term not in names for term in formula.args):
            return ("and",)  # only a premise can speak of a column that was left out, and assuming less is sound
        op, terms = formula.op, [self.term(term, names, offset) for term in formula.args]
        if isinstance(op, Predicate):
            return self.predicate(op, terms)
        if op in (Op.NULL, Op.SAME):
            return ("=", terms[0], terms[1] if op == Op.SAME else NULL)
        present = [("not", ("=", term, NULL)) for term in dict.fromkeys(terms)]
        if op == Op.NOT_NULL:
            return present[0]
        self.out.uses_order |= op in (Op.LESS, Op.AT_MOST)
        equal, below = ("=", *terms), ("<", *terms)
        return (
            "and",
            *present,
            {Op.EQUAL: equal, Op.UNEQUAL: ("not", equal), Op.LESS: below, Op.AT_MOST: ("or", below, equal)}[op],
        )

    def _quantify(self, formula: Formula, known: Names) -> tuple[Names, list[str]]:
        """Names for the formula's cells. Cells that it equates share one, which lets triggers do the join."""
        cells = [attr for attr in self.cells(tables(formula)) if attr not in known]
        names, fresh = dict(known), list[str]()
        equalities = [
            part.args for part in conjuncts(formula) if isinstance(part, Atom) and part.op in (Op.EQUAL, Op.SAME)
        ]

        def spread() -> None:
            size = -1
            while size != len(names):
                size = len(names)
                for one, other in (pair for args in equalities for pair in (args, args[::-1])):
                    if isinstance(one, Attr) and one not in names and (other in names or not isinstance(other, Attr)):
                        names[one] = self.term(other, names)

        spread()
        for attr in cells:
            if attr not in names:
                self._variables += 1
                fresh.append(names.setdefault(attr, f"X{self._variables}"))
                if any(attr in args for args in equalities):
                    spread()
        return names, fresh

    def for_all(self, body: Formula, side: int, known: Names, then: Callable[[Names], Sentence]) -> Sentence:
        sentences = []
        for case in row_cases(body):
            names, fresh = self._quantify(case, known)
            triggers = [self.row(part, names, side) for part in conjuncts(case) if isinstance(part, Row)]
            implication = ("or", ("not", self.sentence(case, names, side)), then(names))
            sentences.append(("forall", fresh, triggers, implication) if fresh else implication)
        return ("and", *sentences)

    def exists(self, formula: Formula, side: int, known: Names) -> Sentence:
        names, fresh = self._quantify(formula, known)
        body = self.sentence(formula, names, side)
        return ("exists", fresh, body) if fresh else body

    def rule(self, rule: Rule, side: int, conclusion_side: int) -> Sentence:
        def conclude(conclusion: Conclusion, names: Names) -> Sentence:
            kept = set(self.cells(tables(conclusion.where)))
            links = [Atom(Op.SAME, link) for link in conclusion.links if link[0] in kept and link[1] in names]
            return self.exists(And((*links, *conjuncts(conclusion.where))), conclusion_side, names)

        return self.for_all(rule.body, side, {}, lambda names: ("or", *(conclude(c, names) for c in rule.conclusions)))
