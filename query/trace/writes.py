"""Which rows of a trace one write may change, and in which columns. Every doubt counts as a change.

    UPDATE orders SET user_id = 1, status = 'x' WHERE id IN (5, 6)

reaches only the rows that may have id 5 or 6, and leaves the user_id of those that are known to have 1 already.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final

from blockaid.query.logic.formula import column_name
from blockaid.query.logic.values import UNKNOWN, Value, certainly_distinct
from blockaid.query.plan.records import Effect, Fact, KnownRow, TableColumn
from blockaid.query.text.lexer import Literal
from blockaid.query.trace.index import FactRows
from blockaid.query.trace.rows import TraceRow
from blockaid.query.translate.inputs import EACH, Input

_WORTH_AN_INDEX: Final = 64  # rows


def masks_of(fact: Fact, changed: frozenset[TableColumn]) -> int:
    """A bit for each variable that holds one of these columns, or its spelling."""
    masks = 0
    for variable, columns in enumerate(fact.columns):
        if any((table, column_name(name)) in changed for table, name in columns):
            masks |= 1 << variable
    return masks


def _certain_values(source: Input, literals: Sequence[Literal]) -> dict[Value, None]:
    """Empty unless each is certainly distinct from whatever it does not equal."""
    if source.member == EACH and isinstance(literals[source.slot], list):
        return source.certain_members(literals)
    value = source.sole_value(literals)
    return {value: None} if certainly_distinct(value, None) else {}


class Write:
    """An effect, with one statement's values."""

    def __init__(self, effect: Effect, literals: Sequence[Literal]) -> None:
        self.effect, self._literals = effect, literals
        pins = [(name, _certain_values(source, literals)) for name, source in effect.pins]
        self._pins = [pin for pin in pins if pin[1]]

    def targets(self, fact: Fact) -> list[KnownRow] | None:
        """The fact's table rows that may be written. None if it speaks of others too, which nothing can spare."""
        effect = self.effect
        touched = [name for name in fact.tables if name in effect.deletes or any(name == t for t, _ in effect.updates)]
        known = [row for row in fact.known_rows if row.table == effect.target]
        return known if len(known) == len(touched) else None

    def candidates(self, rows: FactRows, targets: list[KnownRow]) -> list[TraceRow] | None:
        """All the living rows that it `may_reach`, and perhaps others. None if its filter rules none out."""
        found: list[TraceRow] = []
        for known in targets:
            pins = [(name, values) for name, values in self._pins if name in known.variables]
            if not pins:
                return None
            indexed = [(name, values) for name, values in pins if not rows.masked >> known.variables[name] & 1]
            if not indexed or rows.count < _WORTH_AN_INDEX:
                return list(rows.rows())
            name, values = next((pin for pin in indexed if (pin[0],) in known.keys), indexed[0])
            found += rows.perhaps_with(known.variables[name], values)
        return found

    def may_reach(self, row: TraceRow, known: KnownRow) -> bool:
        for name, values in self._pins:
            value = row.value(known.variables[name]) if name in known.variables else UNKNOWN
            if value not in values and (value is None or certainly_distinct(value, None)):
                return False
        return True

    def changed(
        self, row: TraceRow, reached: list[KnownRow], updated: frozenset[TableColumn]
    ) -> frozenset[TableColumn]:
        """The updated columns, less those that are given the value which they have, as far as the fact tells."""
        return frozenset(
            [
                (table, column_name(name))
                for table, name in row.entry.fact.attributes
                if (table, column_name(name)) in updated and not all(self._keeps(row, one, name) for one in reached)
            ]
        )

    def _keeps(self, row: TraceRow, known: KnownRow, attribute: str) -> bool:
        old = row.value(known.variables[attribute]) if attribute in known.variables else UNKNOWN
        if attribute in known.constants:
            old = known.constants[attribute]
        new = self.effect.assigns.get(attribute)
        return old is not UNKNOWN and new is not None and new(self._literals) == old
