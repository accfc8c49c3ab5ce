"""Probes: questions of our own to the server, whose answers the request is entitled to.

    view visible_posts, by id
    ->  WITH probed (c0, ...) AS (the view) SELECT DISTINCT c0 FROM probed WHERE c0 IN (5, 6)

A probe reads one view, is filtered by columns that the view shows, and returns only such columns. So it tells nothing
that the view does not. Each row of its answer is a fact like any other: that the view's condition holds of such a row.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Final

from blockaid.query.logic.formula import (
    NOW,
    Atom,
    Attr,
    Const,
    Formula,
    Op,
    Param,
    Predicate,
    Row,
    Term,
    atoms,
    attrs,
    column_name,
    conjoin,
    conjuncts,
    disjoin,
    substitute,
    tables,
)
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.readings import Reading, field_reader, literal_reader, reading_of
from blockaid.query.logic.schema import Column
from blockaid.query.logic.values import AS_WRITTEN, BYTES, NUMBERS, TIMES, UNKNOWN, Value, collation_of, show
from blockaid.query.plan.facts import FactBuilder
from blockaid.query.plan.records import Fact, ResultColumn
from blockaid.query.plan.views import Branch, instantiated_parameters, translate_rule
from blockaid.query.text.lexer import Kind, Mode
from blockaid.query.text.rendering import Hole, quote_name, render, string_literal
from blockaid.query.translate.inputs import Input
from blockaid.query.translate.relation import Output
from blockaid.query.translate.translation import Translation

Given = tuple[str, bytes]  # a context parameter's value as (kind, text): an integer, a UTF-8 string or binary
NEW_ROWS: Final = "_NEW_ROWS"  # in the SQL of a probe about rows that are still to be written, where those go
_ROWS_PER_KEY: Final = 32
_PLAIN: Final = Mode()


@dataclass(frozen=True)
class Target:
    """What to ask: which of these values does this view show in these columns?"""

    view: str
    sql: str
    table: str = ""  # none for a condition that mentions no row
    by: tuple[str, ...] = ()
    also: frozenset[str] = frozenset()  # other columns to return, where the view shows them
    new_rows_sql: str = ""  # the same SELECT with NEW_ROWS in the table's place, to ask about rows that are not stored


@dataclass(eq=False)
class Probe:
    target: Target
    fact: Fact
    columns: list[Column]  # of its answer, the filtered ones first
    needs_default_evaluation: bool
    pieces: list[str | Hole]  # its SQL up to the filter
    filtered: list[str]  # the columns of `Target.by`, as the SQL names them
    readings: dict[str, set[Reading]]  # in which the view compares each parameter
    bare_texts: set[str]  # the strings that the view compares a parameter with directly
    required: set[str]  # without one of these parameters it finds nothing, or else what the view does not grant
    types: dict[str, str]  # of the parameters
    is_by_key: bool  # all the view's rows for one value of `Target.by` give the same answer

    def sql(
        self, keys: Sequence[Sequence[Value]], context: Mapping[str, Given], now: int, seconds: float
    ) -> str | None:
        """None if the view grants nothing in this context."""
        values = {name: self._parameter(name, context.get(name), now) for name in self.readings}
        if any(values[name] == "NULL" for name in self.required):
            return None
        rows = [[*map(_value, self.columns, key)] for key in keys]
        if self.target.new_rows_sql:
            values[NEW_ROWS] = self._new_rows(rows)
        is_one_row = self.is_by_key and len(keys) == 1  # which spares the server a temporary table
        values["milliseconds"], values["distinct"] = str(round(seconds * 1000)), "" if is_one_row else "DISTINCT"
        text = "".join([piece if isinstance(piece, str) else values[piece.name] for piece in self.pieces])
        if len(self.filtered) == 1:
            text += f" WHERE {self.filtered[0]} IN ({', '.join([row[0] for row in rows])})"
        elif self.filtered:  # the servers misread some comparisons of row values
            tests = (" AND ".join(map("{} = {}".format, self.filtered, row)) for row in rows)
            text += f" WHERE {' OR '.join(tests)}"
        if is_one_row:
            text += " LIMIT 1"
        else:  # with an order, which rows the limit keeps does not depend on hidden data
            order = ", ".join(map(str, range(1, len(self.columns) + 1)))
            text += f" ORDER BY {order} LIMIT {_ROWS_PER_KEY * len(keys)}"
        return f"/*M! SET STATEMENT max_statement_time = {seconds:f} FOR */ {text}"

    def _new_rows(self, rows: list[list[str]]) -> str:
        """The table's own columns give the values their types and collations. The LIMIT keeps tests from moving in."""
        names = ", ".join([quote_name(column.name) for column in self.columns])
        selects = [f"SELECT {names} FROM {quote_name(self.target.table)} WHERE FALSE"]
        selects += [f"SELECT {', '.join(map(_as_stored, self.columns, row))}" for row in rows]
        return f"({' UNION ALL '.join(selects)} LIMIT {len(rows)})"

    def _parameter(self, name: str, given: Given | None, now: int) -> str:
        """NULL, which grants nothing, for a value that the server might fit to a column or compare in its own way."""
        kind, text = (Kind.BOUND_STRING, time_text(now)) if name == NOW else given or (Kind.NULL, b"")
        readers = [literal_reader(kind, reading, _PLAIN) for reading in self.readings[name]]
        values = [read(text) if read else UNKNOWN for read in readers]
        if UNKNOWN in values or kind == Kind.NULL:
            return "NULL"
        if kind == Kind.INTEGER:
            return f"({int(text)})"
        if kind == Kind.BOUND_BINARY:
            return f"x'{text.hex()}'"
        if self.types.get(name, "timestamp") == "timestamp":
            moment = field_reader(Reading(TIMES), "utf8mb4")(text)
            return "NULL" if moment is UNKNOWN else f"TIMESTAMP{show(moment, TIMES)}"
        # We compare two strings letter for letter, and the server by a collation. They must agree on this value.
        value = text.decode()
        for other in self.bare_texts:
            is_plain = (value + other).isascii() and (value + other).isprintable()
            if value != other and (not is_plain or value.lower().rstrip() == other.lower().rstrip()):
                return "NULL"
        return string_literal(text)


def time_text(moment: int) -> bytes:
    """The value of _NOW in a probe. Whole seconds fit every column."""
    return show(moment - moment % 1_000_000, TIMES).strip("'").encode()


def _value(column: Column, value: Value) -> str:
    reading = reading_of(column)
    if value is None:
        return "NULL"
    if reading is not None and reading.domain in (NUMBERS, BYTES, TIMES):
        return "TIMESTAMP" * (reading.domain == TIMES) + show(value, reading.domain)
    return string_literal(value if isinstance(value, bytes) else str(value).encode())


def _as_stored(column: Column, value: str) -> str:
    is_time = column.type in ("date", "datetime", "timestamp")
    return f"CAST({value} AS {column.declaration.replace('timestamp', 'datetime')})" if is_time else value


def _keeps_meaning(output: Output, branches: list[Branch]) -> bool:
    """Whether the condition will take a new value as it takes the stored one, which for an ENUM is also a number."""
    column, attr = output.field.column, output.field.attr
    assert column is not None
    uses = [atom for branch in branches for atom in atoms(branch.where) if attr in attrs(atom)]
    is_modelled = all(isinstance(atom.op, Op) and atom.op != Op.SAME for atom in uses)
    return is_modelled or (column.type != "enum" and "zerofill" not in column.declaration)


def plan_probe(target: Target, policy: Policy) -> Probe | None:
    """None if the view cannot be asked this."""
    branches, translation = translate_rule(target.sql, policy)
    if not translation.column_order_is_certain or any(_is_unfit(branch, policy) for branch in branches):
        return None
    positions = _positions(branches, translation, target)
    if positions is None:
        return None
    if target.new_rows_sql and not all(_keeps_meaning(branches[0].outputs[at], branches) for at in positions):
        return None
    fields = [branches[0].outputs[position].field for position in positions]
    columns = [field.column for field in fields if field.column is not None]
    builder = FactBuilder(translation, f"probe of {target.view} at \0s ".encode())
    formula = disjoin(*(_proved(builder, branch, positions, bool(target.new_rows_sql)) for branch in branches))
    now = builder.variable(TIMES, Input(0, field_reader(Reading(TIMES), "utf8mb4")))
    formula = substitute(formula, lambda term: now if term == Param(NOW, TIMES) else term)
    if not tables(formula) and not any(isinstance(atom.op, Predicate) for atom in atoms(formula)):
        return None  # the provers can work it out themselves
    fact = builder.fact(formula, [Output(column.name, field) for column, field in zip(columns, fields, strict=True)])

    names = [f"c{position}" for position in range(len(branches[0].outputs))]
    items = [
        f"CAST(CONVERT(c{position} USING utf8mb4) AS BINARY)" if column.collation else f"c{position}"
        for position, column in zip(positions, columns, strict=True)
    ]
    view = render(target.new_rows_sql or target.sql, {*policy.parameters, NOW, NEW_ROWS})
    if target.new_rows_sql:  # its own select list is just these columns
        names = [f"c{position}" for position in positions]
    opening = f"WITH `probed view` ({', '.join(names)}) AS ("
    middle = ") SELECT /*+ MAX_EXECUTION_TIME(", Hole("milliseconds"), ") */ ", Hole("distinct")
    holes = [piece.name for piece in view if isinstance(piece, Hole) and piece.name != NEW_ROWS]
    readings = {name: translation.parameter_readings.get(name, set()) for name in holes}
    bare = [atom for branch in branches for atom in atoms(branch.where) if _is_bare_text_test(atom)]
    return Probe(
        target,
        replace(fact, is_from_probe=True),
        columns,
        translation.needs_default_evaluation or bool(bare),
        [opening, *view, *middle, f" {', '.join(items) or '1'} FROM `probed view`"],
        [] if target.new_rows_sql else [f"c{position}" for position in positions[: len(target.by)]],
        readings,
        {_text(term.value) for atom in bare for term in atom.args if isinstance(term, Const)},
        {name for name in readings if _is_required(name, branches, translation)},
        {name: parameter.type for name, parameter in policy.parameters.items()},
        not target.table or any(set(key) <= set(target.by) for key in policy.keys.get(target.table, ())),
    )


def _is_required(name: str, branches: list[Branch], translation: Translation) -> bool:
    if translation.has_server_condition or Reading(AS_WRITTEN) in translation.parameter_readings.get(name, ()):
        return True  # such a test can be true of NULL
    certain = ([part for part in conjuncts(branch.where) if isinstance(part, Atom)] for branch in branches)
    return all(any(isinstance(t, Param) and t.name == name for atom in own for t in atom.args) for own in certain)


def _text(value: Value) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _is_bare_text_test(atom: Atom) -> bool:
    terms = [term for term in atom.args if not isinstance(term, Attr)]
    return isinstance(atom.op, Op) and len(terms) == 2 and bool(collation_of(terms[0].domain))


def _is_unfit(branch: Branch, policy: Policy) -> bool:
    """Only a client can present a lookup's value, and two strings of the context have no collation to go by."""
    has_lookup = any(param.name != NOW for param in instantiated_parameters(branch.where, policy))
    bare = filter(_is_bare_text_test, atoms(branch.where))
    return has_lookup or any(all(isinstance(term, Param) for term in atom.args) for atom in bare)


def _positions(branches: list[Branch], translation: Translation, target: Target) -> list[int] | None:
    """Of the filtered columns among the view's, and then of the others to return. All are of one row of the table."""

    def place(output: Output) -> tuple[str, str] | None:
        attr = output.field.attr
        table = translation.aliases[attr.alias] if attr else None
        return (table.name, attr.name) if table and attr else None

    first = branches[0].outputs
    by_alias: dict[int, dict[str, int]] = {}
    for position, output in enumerate(first):
        attr, column = output.field.attr, output.field.column
        is_alike = all(place(branch.outputs[position]) == place(output) for branch in branches)
        if attr and column and reading_of(column) and is_alike and place(output) == (target.table, attr.name):
            by_alias.setdefault(attr.alias, {}).setdefault(attr.name, position)
    for shown in by_alias.values():
        if shown.keys() >= set(target.by):
            return [shown[name] for name in (*target.by, *sorted((target.also & shown.keys()) - set(target.by)))]
    return None if target.table else []


def _proved(builder: FactBuilder, branch: Branch, positions: list[int], is_new: bool) -> Formula:
    """What a row of the answer proves."""
    fields = [branch.outputs[position].field for position in positions]
    if not is_new:
        return conjoin(branch.where, *(builder.holds(at, field) for at, field in enumerate(fields)))
    # The row is not in the table. The rest of the condition holds of its values.
    (own,), values = branch.counted, dict[Term, Term]()
    for attr in (attr for attr in attrs(branch.where) if attr.alias == own):
        at = [field.attr for field in fields].index(Attr(own, column_name(attr.name)))
        column = fields[at].column
        reading = reading_of(column) if column and attr.name == column.name else Reading(AS_WRITTEN)
        assert reading is not None
        values[attr] = builder.variable(reading.domain, ResultColumn(at, field_reader(reading, "utf8mb4")))
    tests = [part for part in conjuncts(branch.where) if not (isinstance(part, Row) and part.alias == own)]
    return substitute(conjoin(*tests), lambda term: values.get(term, term))
