"""The rows that a logged write touched, and what its request shows of whose they are.

earlier, with _ME = 7:  SELECT * FROM members WHERE user_id = 7    ->  (7, 10)
written:                INSERT INTO tasks (space, author_id) VALUES (10, 7)
ties:                   author_id = _ME,  space IN (SELECT space FROM members WHERE user_id = _ME)
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, product
from typing import NamedTuple, TypeAlias

from blockaid.authoring.replay.log_reader import Record
from blockaid.authoring.suggest.columns import Columns
from blockaid.authoring.suggest.origins import Census, Context, equal_parameters
from blockaid.authoring.suggest.statements import Evidence, LoggedStatement
from blockaid.query.logic.formula import Atom, Attr, Const, Formula, Op, Term, Var, attrs, conjuncts
from blockaid.query.logic.policy import Privilege
from blockaid.query.logic.readings import field_reader, reading_of
from blockaid.query.logic.values import NUMBERS, UNKNOWN, Value
from blockaid.query.plan.new_values import Aspect, Copied
from blockaid.query.plan.obligations import Change
from blockaid.query.translate.inputs import Input
from blockaid.query.translate.translation import Translation

Values: TypeAlias = dict[str, Value]  # of one row, by column. One that is left out is unknown
_MAX_ROWS = 200  # of one write
_MAX_KNOWN = 2000  # rows of one request


class Tie(NamedTuple):
    """`column = parameter`, or with a table, `column IN (SELECT key FROM table WHERE owner = parameter)`."""

    column: str
    parameter: str
    table: str = ""
    key: str = ""
    owner: str = ""


@dataclass(frozen=True)
class WrittenRow:
    privilege: Privilege
    table: str
    ties: frozenset[Tie]  # those that hold both before and after
    changed: frozenset[str]  # by an UPDATE


class KnownRows:
    """What one request has read or written so far."""

    def __init__(self, columns: Columns, census: Census) -> None:
        self._columns, self._census = columns, census
        self._rows: dict[tuple[str, str, Value], list[Values]] = {}  # by table, and by each column that identifies
        self._owned: dict[Value, dict[tuple[str, str, str, str], None]] = {}  # table, column, owner and parameter
        self._count = 0

    def learn_result(self, record: Record, statement: LoggedStatement, every_evidence: Sequence[Evidence]) -> None:
        charset = statement.shape.mode.results_charset
        for row, evidence in product(record.rows[:_MAX_KNOWN], every_evidence):
            if evidence.flag is not None and row[evidence.flag] in (None, b"0"):
                continue
            for alias, table in evidence.tables.items():
                cells = {attr.name: row[at] for attr, at in evidence.fields.items() if attr.alias == alias}
                pinned = {} if evidence.is_optional else _pinned(evidence.formula, alias, evidence.inputs, statement)
                sole = {name: values[0] for name, values in pinned.items() if len(values) == 1}
                self._add(table, sole | self._read(table, cells, charset), record.context)

    def learn_probes(self, record: Record) -> None:
        for probe, row in record.probed:
            if probe.table in self._columns.policy.schema.tables:
                self._add(probe.table, self._read(probe.table, row, "utf8mb4"), record.context)

    def _read(self, table: str, cells: Mapping[str, bytes | None], charset: str) -> Values:
        values: Values = {}
        for name, cell in cells.items():
            column = self._columns.policy.schema.tables[table].column(name)
            if column and (reading := reading_of(column)):
                with suppress(ValueError, ArithmeticError):  # from another schema
                    values[column.name] = None if cell is None else field_reader(reading, charset)(cell)
        return values

    def _add(self, table: str, values: Values, context: Context) -> None:
        self._count += 1
        if self._count > _MAX_KNOWN:
            return
        owners = list(self._owners(table, values, context))
        for name, value in self._identifiers(table, values):
            self._rows.setdefault((table, name, value), []).append(values)
            for owner, parameter in (found for found in owners if found[0] != name):
                self._owned.setdefault(value, {})[table, name, owner, parameter] = None

    def _identifiers(self, table: str, values: Values) -> list[tuple[str, Value]]:
        known = ((name, value) for name, value in values.items() if value is not None and value is not UNKNOWN)
        return [(name, value) for name, value in known if self._columns.identifies(table, name)]

    def _owners(self, table: str, values: Values, context: Context) -> Iterator[tuple[str, str]]:
        """Each column that holds a context parameter, with the parameter."""
        for name, value in self._identifiers(table, values):
            reading, entity = reading_of(self._columns.column(table, name)), self._columns.entity(table, name)
            for parameter in equal_parameters(context, reading, value) if reading else ():
                if self._census.may_name(parameter, entity):
                    yield name, parameter

    def _ties(self, table: str, values: Values, context: Context) -> set[Tie]:
        ties = {Tie(*found) for found in self._owners(table, values, context)}
        for name, value in values.items():
            domain = NUMBERS if isinstance(value, int) else ""
            for other, key, owner, parameter in self._owned.get(value, ()):
                is_itself = (other, key) == (table, name) and self._columns.is_key(table, name)
                is_namesake = name == key and not self._columns.identifies(table, name)
                if is_namesake or (not is_itself and self._columns.may_link((table, name), (other, key), domain)):
                    ties.add(Tie(name, parameter, other, key, owner))
        return ties

    def _completed(self, table: str, pins: Values) -> Values:
        """With all else that is known of the row, if these values hold a key."""
        values: Values = {}
        for key in self._columns.policy.keys.get(table, ()):
            if pins.keys() >= set(key):
                for row in self._rows.get((table, key[0], pins[key[0]]), ()):
                    values |= row if all(row.get(name) == pins[name] for name in key) else {}
        return values | pins

    def written(
        self, record: Record, statement: LoggedStatement, translation: Translation, change: Change
    ) -> list[WrittenRow]:
        """It also learns the rows as they are afterwards."""
        table, context, found = change.table.name, record.context, []
        given = {name: _new_values(translation, change, name, statement) for name in change.values}
        if change.privilege is Privilege.INSERT:
            olds: list[Values] = [{}] * min(_MAX_ROWS, max(map(len, given.values()), default=1))
        else:
            pins = _pinned(change.rows, change.alias, translation.inputs, statement)
            choices = islice(product(*pins.values()), _MAX_ROWS)
            olds = [self._completed(table, dict(zip(pins, choice, strict=True))) for choice in choices]
        for number, old in enumerate(olds):
            stored = {name: values[number if len(values) > number else 0] for name, values in given.items()}
            changed = {name for name, value in stored.items() if value is UNKNOWN or old.get(name, UNKNOWN) != value}
            sides = {Privilege.INSERT: [stored], Privilege.DELETE: [old]}.get(change.privilege, [old, old | stored])
            ties = set.intersection(*(self._ties(table, side, context) for side in sides))
            found.append((WrittenRow(change.privilege, table, frozenset(ties), frozenset(changed)), old | stored))
        generated = [column.name for column in change.table.columns if column.auto_increment]
        for _, values in found if change.privilege is not Privilege.DELETE else ():
            has_id = change.privilege is Privilege.INSERT and len(found) == 1 and record.fields.insert_id
            self._add(table, values | dict.fromkeys(generated if has_id else (), record.fields.insert_id), context)
        return [row for row, _ in found]


def _values_of(term: Term | None, inputs: Sequence[Input], statement: LoggedStatement) -> list[Value]:
    if not isinstance(term, Var):
        return [term.value if isinstance(term, Const) else UNKNOWN]
    source = inputs[term.index]
    return source.gather(statement.literals) if source.gather else [*map(source.read, statement.members(source))]


def _pinned(rows: Formula, alias: int, inputs: Sequence[Input], statement: LoggedStatement) -> dict[str, list[Value]]:
    """The values that a filter allows in each column that it fixes."""
    found = {}
    for part in conjuncts(rows):
        if isinstance(part, Atom) and part.op in (Op.EQUAL, Op.SAME):
            for attr, term in product(attrs(part), part.args):
                if attr.alias == alias and not isinstance(term, Attr) and "\0" not in attr.name:
                    found[attr.name] = _values_of(term, inputs, statement)
    return found


def _new_values(translation: Translation, change: Change, name: str, statement: LoggedStatement) -> list[Value]:
    """One for all rows, or one for each."""
    column, source = change.table.column(name), change.values[name]
    reading = reading_of(column) if column else None
    if column is None or reading is None or isinstance(source, Copied):
        return [UNKNOWN]
    return _values_of(Aspect(column, reading).term(translation, source), translation.inputs, statement)
