"""Non-compliance over small conditional tables, with no quantifiers.

A model is a real counterexample, but "unsatisfiable" says only that there is none this small, and so allows nothing.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping

from blockaid.query.logic.formula import Formula, Row, Term, conjuncts, tables
from blockaid.query.logic.policy import NEAR_NOW, Theory, is_pseudo
from blockaid.solverfarm.certify.encoding import NULL, Encoder, Names, Sentence
from blockaid.solverfarm.certify.problem import Problem
from blockaid.solverfarm.search.joins import TooHard, row_cases

_ConditionalRow = tuple[Sentence, list[str]]  # whether it exists, and its cells


class BoundedEncoder(Encoder):
    """D1 has the rows that the query and the premises name. Every table that matters gets `spare` more."""

    def __init__(
        self, theory: Theory, not_null: Mapping[str, Collection[str]], problem: Problem, spare: int, deadline: float
    ) -> None:
        super().__init__(theory, not_null, problem)
        self._spare, self._deadline = spare, deadline
        self._rows: dict[tuple[str, int], list[_ConditionalRow]] = {}
        self._existence: dict[tuple[int, int], Sentence] = {}  # by the identity of a binding, and alias
        self._bindings: list[Names] = []  # kept, so that those identities stay taken

    def _new_row(self, table: str, side: int, cells: list[str] | None = None) -> _ConditionalRow:
        cells = [self.constant() for _ in self.columns.get(table, ())] if cells is None else cells
        row = (self.predicate(("exists", len(self.out.predicates)), []), cells)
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

    def witnesses(self, formula: Formula, side: int) -> Names:
        return self._bind({}, {alias: (table, self._new_row(table, side)) for alias, table in tables(formula).items()})

    def grant(self, table: str, term: Term) -> Sentence:
        name = self.term(term, {})
        exists, _ = self._new_row(table, 1, [name] * len(self.columns.get(table, ())))
        return exists if table != NEAR_NOW else ("and", exists, ("not", ("=", name, NULL)))

    def prepare_tables(self) -> None:
        named = Counter({table: len(rows) for (table, _), rows in self._rows.items() if not is_pseudo(table)})
        theory = self.theory
        derived = {reference.parent for reference in theory.references}
        derived.update(t for rule in theory.constraints for c in rule.conclusions for t in tables(c.where).values())
        for table in sorted(named.keys() | derived):  # every other table is irrelevant, and stays empty
            spare = self._spare if table in derived else self._spare - 1
            for side, count in ((1, spare), (2, named[table] + self._spare)):
                for _ in range(count):
                    self._new_row(table, side)

    def row(self, row: Row, names: Names, side: int) -> Sentence:
        return self._existence[id(names), row.alias]

    def _choices(self, formula: Formula, side: int, known: Names) -> Iterator[tuple[Names, Sentence]]:
        """Each way to pick the formula's rows, with the formula on them."""
        aliases = [(part.alias, part.table) for part in conjuncts(formula) if isinstance(part, Row)]
        picked: list[dict[int, tuple[str, _ConditionalRow]]] = [{}]
        for alias, table in aliases:
            rows = self._rows.get((table, 1 if is_pseudo(table) else side), [])
            picked = [choice | {alias: (table, row)} for choice in picked for row in rows]
            if len(picked) > 200_000:
                raise TooHard
        for choice in picked:
            if time.monotonic() > self._deadline:
                raise TooHard
            names = self._bind(known, choice)
            fixed = [("=", names[attr], name) for attr, name in known.items() if attr.alias in choice]
            yield names, ("and", *fixed, self.sentence(formula, names, side))

    def for_all(self, body: Formula, side: int, known: Names, then: Callable[[Names], Sentence]) -> Sentence:
        cases = (choice for case in row_cases(body) for choice in self._choices(case, side, known))
        return ("and", *(("or", ("not", holds), then(names)) for names, holds in cases))

    def exists(self, formula: Formula, side: int, known: Names) -> Sentence:
        return ("or", *(holds for case in row_cases(formula) for _, holds in self._choices(case, side, known)))
