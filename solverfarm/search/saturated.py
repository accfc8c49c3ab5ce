"""What a chase that found no proof leaves behind: two small databases, to be read but not changed.

Rows and values are opaque numbers. Two cells hold the same value exactly if their numbers are equal:

    row = found.query_rows()[0]
    found.constant(found.cell(row, "id"))  # Const("num", 5), or None if the value is not known
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from blockaid.query.logic.formula import Atom, Const, Predicate, Term
from blockaid.solverfarm.certify.problem import Side
from blockaid.solverfarm.search.instance import NULL, Binding, Instance, Truth

__all__ = ["NULL", "Binding", "Ordering", "Saturated", "Side", "Truth"]


class Ordering(NamedTuple):
    lower: int
    upper: int
    is_strict: bool


class Saturated:
    """The chase has nothing left to do, and D2 lacks the query's row."""

    def __init__(self, instance: Instance, query_rows: Binding) -> None:
        self._instance, self._query_rows = instance, query_rows

    # Rows

    def tables(self, side: Side) -> list[str]:
        """Those that have rows."""
        return [table for table, rows in self._instance.tables[side].items() if rows]

    def rows(self, side: Side, table: str) -> Sequence[int]:
        return self._instance.tables[side].get(table, ())

    def rows_with(self, side: Side, table: str, name: str, value: int) -> Sequence[int]:
        return self._instance.index(side, table, name).get(value, ())

    def query_rows(self) -> Binding:
        """The rows of D1 from which the query's row comes, by alias. One under an OR is left out."""
        return {alias: self._instance.live(row) for alias, row in self._query_rows.items()}

    def own_rows(self) -> dict[int, str]:
        """All those rows, with their tables."""
        return self._instance.own_rows()

    def is_derived(self, row: int) -> bool:
        """Whether only a constraint, such as a foreign key, says that the row exists."""
        return self._instance.row_depth[row] > 0

    def attributes(self, row: int) -> list[str]:
        """Those that have been looked at. Nothing is known of the others."""
        return list(self._instance.cells[row])

    # Values

    def cell(self, row: int, name: str) -> int:
        return self._instance.identity[self._instance.cell(row, name)]

    def value(self, term: Term, binding: Binding) -> int:
        return self._instance.identity[self._instance.node(term, binding)]

    def constant(self, value: int) -> Const | None:
        """The constant that a value is known to be, other than text that we cannot compare."""
        return self._instance.constants.get(value)

    def constants(self) -> dict[Const, int]:
        """The value of every constant that the chase has met."""
        named = self._instance.named.items()
        return {Const(*key): self._instance.identity[node] for key, node in named if isinstance(key, tuple)}

    def is_present(self, value: int) -> bool:
        """Whether it is certainly not NULL."""
        return self._instance.present[value] if value >= 0 else value != NULL

    def truth(self, atom: Atom, binding: Binding) -> Truth:
        return self._instance.test(atom.op, self._instance.nodes(atom, binding))[0]

    def orderings(self) -> list[Ordering]:
        identity = self._instance.identity
        found = (Ordering(identity[lower], identity[upper], strict) for lower, upper, strict, _ in self._instance.order)
        return [ordering for ordering in found if ordering.lower != ordering.upper]

    def differences(self) -> list[tuple[int, int]]:
        """The pairs of values that were said to differ."""
        identity = self._instance.identity
        return [(identity[one], identity[other]) for one, other, _ in self._instance.different]

    def predicates(self) -> set[tuple[Predicate, tuple[int, ...]]]:
        """Where each test that we do not model, such as LIKE, is known to hold."""
        identity = self._instance.identity
        return {(name, tuple(identity[node] for node in nodes)) for name, nodes, _ in self._instance.predicates}
