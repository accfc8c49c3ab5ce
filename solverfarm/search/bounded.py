"""Non-compliance over tables of a few rows, each of which may or may not exist. This needs no quantifiers.

A model is a real counterexample, but "unsatisfiable" says only that there is none this small, and so allows nothing.
"""

from __future__ import annotations

import contextlib
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

from blockaid.query.logic.formula import Formula, Row, Term, conjuncts, tables
from blockaid.query.logic.policy import NEAR_NOW, Theory, is_pseudo
from blockaid.solverfarm.certify import syntax
from blockaid.solverfarm.certify.encoding import Encoder, Encoding, Names, row_cases
from blockaid.solverfarm.certify.problem import D1, D2, Problem, Side, TooHard
from blockaid.solverfarm.certify.provers import Answer, Racer, Status, Z3Session, reply
from blockaid.solverfarm.certify.sentences import AllOf, AnyOf, Equal, Holds, Not, Sentence, not_null
from blockaid.solverfarm.processes import Child
from blockaid.solverfarm.search.budget import Budget

_MAX_CHOICES = 200_000  # of rows for one formula


class _ConditionalRow(NamedTuple):
    exists: Holds
    cells: list[str]


class BoundedEncoder(Encoder):
    """D1 has the rows that the query and the premises name. Every table that matters gets `spare` more."""

    def __init__(
        self, theory: Theory, not_null: Mapping[str, Collection[str]], problem: Problem, spare: int, budget: Budget
    ) -> None:
        super().__init__(theory, not_null, problem)
        self._spare, self._budget = spare, budget
        self._rows: dict[tuple[str, Side], list[_ConditionalRow]] = {}
        self._existence: dict[tuple[int, int], Holds] = {}  # by the identity of a binding, and alias
        self._bindings: list[Names] = []  # kept, so that those identities stay taken

    def _new_row(self, table: str, side: Side, cells: list[str] | None = None) -> _ConditionalRow:
        cells = [self.constant() for _ in self.columns.get(table, ())] if cells is None else cells
        row = _ConditionalRow(self.predicate(("exists", len(self.out.predicates)), []), cells)
        self._rows.setdefault((table, side), []).append(row)
        self.note_table(table, side)
        return row

    def _bind(self, names: Names, rows: Mapping[int, tuple[str, _ConditionalRow]]) -> Names:
        names = dict(names)
        self._bindings.append(names)
        for alias, (table, (exists, cells)) in rows.items():
            names.update(zip(self.cells({alias: table}), cells, strict=True))
            self._existence[id(names), alias] = exists
        return names

    def witnesses(self, formula: Formula, side: Side) -> Names:
        return self._bind({}, {alias: (table, self._new_row(table, side)) for alias, table in tables(formula).items()})

    def grant(self, table: str, term: Term) -> Sentence:
        name = self.term(term, {})
        exists, _ = self._new_row(table, D1, [name] * len(self.columns.get(table, ())))
        return exists if table != NEAR_NOW else AllOf([exists, not_null(name)])

    def prepare_tables(self) -> None:
        named = Counter({table: len(rows) for (table, _), rows in self._rows.items() if not is_pseudo(table)})
        theory = self.theory
        derived = {reference.parent for reference in theory.references}
        derived.update(t for rule in theory.constraints for c in rule.conclusions for t in tables(c.where).values())
        for table in sorted(named.keys() | derived):  # every other table is irrelevant, and stays empty
            spare = self._spare if table in derived else self._spare - 1
            for side, count in ((D1, spare), (D2, named[table] + self._spare)):
                for _ in range(count):
                    self._new_row(table, side)

    def row(self, row: Row, names: Names, side: Side) -> Holds:
        return self._existence[id(names), row.alias]

    def _choices(self, formula: Formula, side: Side, known: Names) -> Iterator[tuple[Names, Sentence]]:
        """Each way to pick the formula's rows, with the formula on them."""
        aliases = [(part.alias, part.table) for part in conjuncts(formula) if isinstance(part, Row)]
        picked: list[dict[int, tuple[str, _ConditionalRow]]] = [{}]
        for alias, table in aliases:
            rows = self._rows.get((table, D1 if is_pseudo(table) else side), [])
            picked = [choice | {alias: (table, row)} for choice in picked for row in rows]
            if len(picked) > _MAX_CHOICES:
                raise TooHard
        for choice in picked:
            self._budget.spend(len(choice) + 1)
            names = self._bind(known, choice)
            fixed = [Equal(names[attr], name) for attr, name in known.items() if attr.alias in choice]
            yield names, AllOf([*fixed, self.sentence(formula, names, side)])

    def for_all(self, body: Formula, side: Side, known: Names, then: Callable[[Names], Sentence]) -> Sentence:
        cases = (choice for case in row_cases(body) for choice in self._choices(case, side, known))
        return AllOf([AnyOf([Not(holds), then(names)]) for names, holds in cases])

    def exists(self, formula: Formula, side: Side, known: Names) -> Sentence:
        return AnyOf([holds for case in row_cases(formula) for _, holds in self._choices(case, side, known)])


class ModelFinder(Racer):
    """Looks for a counterexample on ever larger tables, to end a hopeless race early. It never answers "unsat"."""

    def __init__(self, theory: Theory, not_null: Mapping[str, Collection[str]], problem: Problem) -> None:
        super().__init__("bounded tables")
        self._theory, self._not_null, self._problem = theory, not_null, problem

    def start(self, encoding: Encoding, seconds: float) -> Child:
        return self._fork(lambda: reply(Answer(self._search(Budget(seconds, clock=time.monotonic)))))

    def _search(self, budget: Budget) -> Status:
        session = Z3Session()
        with contextlib.suppress(TooHard):
            for spare in (1, 2):
                encoding = BoundedEncoder(self._theory, self._not_null, self._problem, spare, budget).encode()
                session.run(f"(push){syntax.smtlib(encoding, bounded=True)}")
                if session.check(budget.seconds_left(), wants_core=False).status == Status.SAT:
                    return Status.SAT
                session.run("(pop)")
        return Status.UNKNOWN
