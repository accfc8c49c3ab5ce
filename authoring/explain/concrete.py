"""From the chase's two databases, with their unknowns, to rows of values that the columns can hold.

This only proposes rows: whatever is claimed of them is checked afterwards, by running SQL.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from datetime import datetime, timedelta
from decimal import Decimal
from graphlib import CycleError, TopologicalSorter
from typing import Any, TypeAlias

from blockaid.authoring.explain.sample_values import TIME_TYPES, NoValue, Stored, fits, is_flag, members, nth
from blockaid.authoring.sql_text import Spellings
from blockaid.query.logic.formula import Const, atoms
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.schema import Column
from blockaid.query.logic.values import microseconds
from blockaid.solverfarm.search.saturated import NULL, Saturated, Side

Values: TypeAlias = dict[str, Stored]  # one row
Database: TypeAlias = dict[str, list[Values]]
_EPOCH = datetime(1970, 1, 1)
_SECOND, _DAY = 1_000_000, 86_400_000_000


class Valuer:
    def __init__(
        self, policy: Policy, found: Saturated, spellings: Spellings, flag: int | None, filled: Iterable[int]
    ) -> None:
        """Unknown booleans get `flag`, or if that is None, neither 0 nor 1. What may be NULL is, unless `filled`."""
        self._policy, self._found, self._spellings, self._flag = policy, found, spellings, flag
        self._rows = [
            {t: found.rows(side, t) for t in found.tables(side) if t in policy.schema.tables} for side in Side
        ]
        self._columns: dict[int, list[tuple[str, Column]]] = {}
        for table, rows in (item for side in self._rows for item in side.items()):
            for row in rows:
                for column in policy.schema.tables[table].columns:
                    self._columns.setdefault(found.cell(row, column.name), []).append((table, column))
        self._filled = set(filled)
        self._compared = {value for pair in found.differences() for value in pair}
        constants = found.constants()
        # Text that the chase cannot compare. Of several that it holds to be equal, the first serves.
        self._texts = {value: c.value for c, value in reversed(constants.items()) if isinstance(c.value, bytes)}
        rules = (*policy.theory.views, *policy.theory.constraints)
        literals = (term for rule in rules for atom in atoms(rule.body) for term in atom.args)
        self._taken = {constant.value for constant in constants}
        self._taken |= {term.value for term in literals if isinstance(term, Const)}
        self._counts: Counter[object] = Counter()
        self._ordered = self._place_ordered()
        self._values: dict[int, Stored] = {NULL: None}
        self.rows: dict[int, Values] = {}

    def database(self, side: Side) -> Database:
        """Raises `NoValue`."""
        for table, rows in self._rows[side].items():
            for row in rows:
                self.rows[row] = {c.name: self._cell(row, c) for c in self._policy.schema.tables[table].columns}
        database = {table: [self.rows[row] for row in rows] for table, rows in self._rows[side].items()}
        self._close_cycles(database)
        return database

    def _close_cycles(self, database: Database) -> None:
        """The chase follows cyclic foreign keys only so far. The last row of such a chain gets an existing parent."""
        for reference in self._policy.theory.references:
            known = [[row[name] for name in reference.parent_columns] for row in database.get(reference.parent, ())]
            for row in database.get(reference.table, ()) if known else ():
                if None not in (own := [row[name] for name in reference.columns]) and own not in known:
                    row.update(zip(reference.columns, known[-1], strict=True))

    def _cell(self, row: int, column: Column) -> Stored:
        identity = self._found.cell(row, column.name)
        if identity not in self._values:
            self._values[identity] = self._choose(identity, column)
        if not fits(column, self._values[identity]):
            raise NoValue
        return self._values[identity]

    def _choose(self, identity: int, column: Column) -> Stored:
        if known := self._found.constant(identity):
            return self._stored(known.value, column)
        if identity in self._ordered:
            return self._stored(self._ordered[identity], column)
        if identity in self._texts:
            return self._texts[identity].decode(errors="replace")
        places = self._columns[identity]
        is_present = identity in self._filled or self._found.is_present(identity)
        if not is_present and all(other.nullable for _, other in places):
            return None
        if is_flag(column) and self._flag is not None and identity not in self._compared:
            return self._flag
        # Values that the policy compares must differ across tables too; the rest need only tell rows apart.
        is_tested = any(other.name in self._policy.theory.tested.get(table, ()) for table, other in places)
        series = column.type in TIME_TYPES if is_tested and column.type != "tinyint" else places[0]
        for _ in range(len(self._taken) + 1):
            self._counts[series] += 1
            value = nth(column, self._counts[series])
            if not is_tested or (value.lower() if isinstance(value, str) else value) not in self._taken:
                break
        return value

    def _stored(self, value: Any, column: Column) -> Stored:
        if column.type in TIME_TYPES and isinstance(value, int):
            try:
                return _EPOCH + timedelta(microseconds=value)
            except OverflowError:
                raise NoValue from None
        if isinstance(value, str):
            if column.collation is None:
                return bytes.fromhex(value)
            return next((name for name in members(column) if name.lower() == value), self._spellings.of(value))
        assert isinstance(value, int | Decimal)
        return value

    def _place_ordered(self) -> dict[int, int | Decimal]:
        """A number or time for each unknown that must lie above or below something."""
        below: dict[int, dict[int, bool]] = {}  # with whether it is strictly so
        for lower, upper, strictly in self._found.orderings():
            below.setdefault(upper, {})[lower] = strictly or below.get(upper, {}).get(lower, False)
        try:
            order = list(TopologicalSorter(below).static_order())
        except CycleError:
            raise NoValue from None
        placed: dict[int, Any] = {value: known.value for value in order if (known := self._found.constant(value))}
        ceilings = dict(placed)
        for identity in reversed(order):
            for lower in below.get(identity, ()) if identity in ceilings else ():
                ceilings[lower] = min(ceilings[identity], ceilings.get(lower, ceilings[identity]))
        for identity in (identity for identity in order if identity not in placed):
            columns = [column for _, column in self._columns.get(identity, ())]
            is_time = any(column.type in TIME_TYPES for column in columns)
            floor = max((placed[lower] for lower in below.get(identity, ())), default=None)
            ceiling = ceilings.get(identity)
            steps: tuple[int | Decimal, ...] = (_DAY, _SECOND) if is_time else (1, Decimal("0.01"))
            if floor is None:  # leave room for the unknowns above it
                start = microseconds(datetime(2020, 1, 1)) if is_time else 0
                floor = start if ceiling is None else min(start, ceiling - steps[0] * (len(order) + 1))
                floor = ceiling - 2 if ceiling is not None and not is_time and floor < 0 < ceiling else floor
            options = [(floor // step + 1) * step for step in steps]
            placed[identity] = next((value for value in options if ceiling is None or value < ceiling), floor)
        for upper, lowers in below.items():
            if any(placed[one] > placed[upper] or (placed[one] == placed[upper] and lowers[one]) for one in lowers):
                raise NoValue
        return placed
