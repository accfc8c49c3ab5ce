"""Two small databases that the views cannot tell apart and the statement can: proof that allowing it would leak."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import islice, product
from typing import Any

from blockaid.authoring.explain.concrete import Database, Valuer, Values
from blockaid.authoring.explain.sample_values import NoValue, Stored, fits, is_flag, nth
from blockaid.authoring.explain.sandbox import Answer, Query, Sandbox, Unsure
from blockaid.authoring.explain.what_if import chase, without_contradicted
from blockaid.authoring.replay.player import Inquiry, Played
from blockaid.authoring.sql_text import Spellings, quoted, statement
from blockaid.authoring.workspace import Workspace
from blockaid.config.policy.folder import constraint_sources
from blockaid.proxy.gate.shapes import Origin, Shape
from blockaid.query.logic.formula import NOW, attrs, column_name, tables
from blockaid.query.logic.policy import Policy, Reference
from blockaid.query.logic.schema import Column
from blockaid.query.text.lexer import Kind, Mode
from blockaid.solverfarm.certify.problem import CLOCK, of_question
from blockaid.solverfarm.messages import Question
from blockaid.solverfarm.search.chase import Effort
from blockaid.solverfarm.search.saturated import Saturated, Side

_ROWS_PER_STEP = 2
_MAX_CHANGES = 60
_MAX_INSTANTIATIONS = 200  # of one view
_Seen = dict[tuple[str, int], Counter[tuple[Any, ...]]]  # by view and instantiation


@dataclass(frozen=True)
class Witness:
    query: str
    first: Database
    second: Database
    views_are_equal: bool  # if not, each view shows on the second all that it shows on the first
    answers: tuple[Answer, Answer]


def find_witness(workspace: Workspace, played: Played, inquiry: Inquiry, spellings: Spellings) -> Witness | None:
    """Only one that has been checked by running the constraints, the views and the statement on both databases."""
    if inquiry.shape.mode != Mode():  # the same text would mean something else in a fresh session
        return None
    with closing(Sandbox(workspace.policy.schema)) as sandbox, suppress(Unsure):
        return _Search(workspace, played, inquiry, spellings, sandbox).run()
    return None


def references_of(policy: Policy) -> list[Reference]:
    """Those that proofs assume, and those that only the server knows how to compare."""
    tables = policy.schema.tables.values()
    own = (Reference(t.name, key.columns, key.parent, key.parent_columns) for t in tables for key in t.foreign_keys)
    return list(dict.fromkeys((*policy.theory.references, *own)))


def _with_few_rows(question: Question) -> Question:
    """The rows nearest to the query come first, so the first few of each earlier result are the ones to keep."""
    taken: Counter[int] = Counter()
    facts = []
    for fact, age in zip(question.facts, question.ages, strict=True):
        taken[age] += 1
        if taken[age] <= _ROWS_PER_STEP:
            facts.append(fact)
    return replace(question, facts=tuple(facts))


def _moment(microseconds: object) -> datetime:
    assert isinstance(microseconds, int)
    return datetime(1970, 1, 1) + timedelta(microseconds=microseconds)


def _folded(values: Sequence[object]) -> tuple[object, ...]:
    return tuple(value.lower().rstrip(" ") if isinstance(value, str) else value for value in values)


class _Search:
    def __init__(
        self, workspace: Workspace, played: Played, inquiry: Inquiry, spellings: Spellings, sandbox: Sandbox
    ) -> None:
        self._workspace, self._inquiry, self._spellings, self._sandbox = workspace, inquiry, spellings, sandbox
        self._policy = policy = workspace.policy
        self._references = references_of(policy)
        # A statement that names the clock is checked for every time, and one of them is enough for a witness.
        context = tuple((dict(inquiry.question.context) | {CLOCK: played.now}).items())
        self._question = replace(without_contradicted(inquiry), context=context)
        self._context: dict[str, Stored] = {
            name: int(text) if kind == Kind.INTEGER else text.decode() if kind == Kind.BOUND_STRING else text
            for name, (kind, text) in played.context.items()
        }
        if any(isinstance(value, bytes) or not str(value).isascii() for value in self._context.values()):
            raise Unsure
        valuation = of_question(self._question)[1]
        near = {value for term, value in valuation.values.items() if valuation.is_near(term) and isinstance(value, int)}
        self._choices: dict[str, list[Stored]] = {NOW: [_moment(time) for time in sorted(near)]}
        self._context[NOW] = _moment(played.now)
        self._sql = statement(self._without_parameters(inquiry.shape), inquiry.literals)
        if not re.match(r"[\s(]*(SELECT|WITH)\b", self._sql, re.IGNORECASE):
            raise Unsure
        self._query = Query(self._sql, policy.schema)
        self._queries: dict[str, Query] = {}
        self._constraints = constraint_sources(workspace.folder)

    def _without_parameters(self, shape: Shape) -> bytes:
        """A cache key's queries may name parameters, which no server would know."""

        def value(found: re.Match[bytes]) -> bytes:
            name = found[0].decode().upper()
            is_parameter = name == NOW or name in self._policy.parameters
            return quoted(self._context.get(name)).encode() if is_parameter else found[0]

        return re.sub(rb"(?<![\w.`])_\w+", value, shape.text) if shape.origin is Origin.POLICY else shape.text

    def run(self) -> Witness | None:
        question = _with_few_rows(self._question)
        witness = self._search(question)
        if witness is None:  # an ORDER BY shows only among several rows, so let other members of the IN lists match too
            values = question.values
            twins = [
                (question.query, (*values[:index], member, *values[index + 1 :]))
                for index in self._inquiry.check.listed
                for member in self._inquiry.members(index)[:2]
                if member != values[index]
            ]
            witness = self._search(replace(question, facts=(*question.facts, *twins))) if twins else None
        return witness

    def _search(self, question: Question) -> Witness | None:
        """A single change to the first database reads best. Failing that, the second is the chase's own."""
        found = chase(self._workspace, question, Effort.EXHAUSTIVE)
        if not isinstance(found, Saturated):
            return None
        query, query_rows = self._inquiry.check.query, found.query_rows()
        table_of = tables(query.where)
        query_rows = {alias: row for alias, row in query_rows.items() if table_of[alias] in self._policy.schema.tables}
        used = [attr for attr in sorted({*query.head, *attrs(query.where)}, key=str) if attr.alias in query_rows]
        cells = [(query_rows[attr.alias], attr) for attr in used]
        alike = ((row, a.name) for a in used for side in Side for row in found.rows(side, table_of[a.alias]))
        filled = [found.cell(row, name) for row, name in alike]
        fallback = None
        for flag, fill in ((0, False), (1, False), (0, True), (1, True), (None, False), (None, True)):
            with suppress(NoValue):
                valuer = Valuer(self._policy, found, self._spellings, flag, filled if fill else ())
                first = valuer.database(Side.D1)
                read = [(table_of[attr.alias], valuer.rows[row], column_name(attr.name)) for row, attr in cells]
                if fill:
                    self._match_patterns(read)
                if not self._is_legal(first):
                    continue
                seen, answers = self._views(first, set(first)), self._answers(first)
                for second in islice(self._changes(first, read), _MAX_CHANGES):
                    if (witness := self._checked(first, second, seen, answers)) and witness.views_are_equal:
                        return witness
                witness = self._checked(first, valuer.database(Side.D2), seen, answers)
                if witness and (fallback is None or witness.views_are_equal > fallback.views_are_equal):
                    fallback = witness
        return fallback

    # Proposing

    def _match_patterns(self, read: list[tuple[str, Values, str]]) -> None:
        """The chase knows nothing of LIKE, so the rows that the statement reads are made to match here."""
        for table, row, name in read:
            column, pattern = self._policy.schema.tables[table].column(name), self._query.patterns.get(name.lower())
            if column and pattern and fits(column, text := pattern.replace("%", "")):
                row[name] = text

    def _changes(self, database: Database, read: list[tuple[str, Values, str]]) -> Iterator[Database]:
        """The database without one of the rows that the statement reads, or with another value in one of them."""
        rows = {id(row): (table, row) for table, row, _ in read}
        for table, row in rows.values():
            yield self._without(database, [(table, row)])
        yield self._without(database, list(rows.values()))
        never_shown_first = sorted(read, key=lambda cell: cell[2] in self._policy.shown.get(cell[0], ()))
        untested_first = sorted(never_shown_first, key=lambda c: c[2] in self._policy.theory.tested.get(c[0], ()))
        for table, row, name in {(id(cell[1]), cell[2]): cell for cell in untested_first}.values():
            column = self._policy.schema.tables[table].column(name)
            for value in _other_values(column, row[name]) if column else ():
                yield database | {
                    table: [other | {name: value} if other is row else other for other in database[table]]
                }

    def _without(self, database: Database, gone: list[tuple[str, Values]]) -> Database:
        for table, row in gone:  # which grows, by the rows that refer to them
            for reference in (reference for reference in self._references if reference.parent == table):
                key = [row[name] for name in reference.parent_columns]
                for child in database.get(reference.table, ()) if None not in key else ():
                    if [child[name] for name in reference.columns] == key and all(child is not r for _, r in gone):
                        gone.append((reference.table, child))
        return {table: [row for row in rows if all(row is not r for _, r in gone)] for table, rows in database.items()}

    # Checking

    def _compiled(self, sql: str) -> Query:
        if sql not in self._queries:
            self._queries[sql] = Query(sql, self._policy.schema, [NOW, *self._policy.parameters])
        return self._queries[sql]

    def _is_legal(self, database: Database) -> bool:
        def values(table: str, names: Sequence[str]) -> list[tuple[Stored, ...]]:
            found = (tuple(row[name] for name in names) for row in database.get(table, ()))
            return [tuple_ for tuple_ in found if None not in tuple_]

        for name, rows in database.items():
            table = self._policy.schema.tables[name]
            if rows and (table.is_view or table.has_triggers or any(column.generated for column in table.columns)):
                raise Unsure  # the server would store something other than what we insert
            if any(
                len(found := values(name, k)) > len(set(map(_folded, found))) for k in self._policy.keys.get(name, ())
            ):
                return False
        if any(len(values(t, [c])) < len(database[t]) for t, c in self._policy.not_null if database.get(t)):
            return False
        if any(
            not set(values(r.table, r.columns)) <= set(values(r.parent, r.parent_columns)) for r in self._references
        ):
            return False
        self._sandbox.load(database)
        for subset, superset in self._constraints:
            inner = set(self._sandbox.rows(self._compiled(subset.text), {}))
            if inner and not inner <= set(self._sandbox.rows(self._compiled(superset.text), {})):
                return False
        return True

    def _instantiations(self, query: Query) -> list[dict[str, Stored]]:
        """_NOW is each time near the clock, and a lookup parameter each of the statement's values of its type."""
        names = sorted(n for n in query.parameters if n == NOW or self._policy.parameters[n].is_lookup)
        for name in set(names) - self._choices.keys():
            kind = {"int": int, "string": str}.get(self._policy.parameters[name].type)
            if kind is None:
                raise Unsure
            given = [self._spellings.of(v) if isinstance(v, str) else v for v in self._question.values]
            self._choices[name] = [value for value in given if isinstance(value, int | str) and type(value) is kind]
        every = list(islice(product(*(self._choices[name] for name in names)), _MAX_INSTANTIATIONS + 1))
        if len(every) > _MAX_INSTANTIATIONS:
            raise Unsure
        return [self._context | dict(zip(names, values, strict=True)) for values in every]

    def _views(self, database: Database, changed: set[str]) -> _Seen:
        """Of the views that use a changed table. A view that needs an empty table is left out, being empty."""
        self._sandbox.load(database)
        seen: _Seen = {}
        for name, rules in self._workspace.rules.items():
            needs = [{t for t in tables(rule.body).values() if t in self._policy.schema.tables} for rule in rules]
            is_touched = any(self._workspace.tables_read(rule) & changed for rule in rules)
            if is_touched and any(all(map(database.get, used)) for used in needs):
                query = self._compiled(self._workspace.views[name].sql)
                for number, parameters in enumerate(self._instantiations(query)):
                    seen[name, number] = self._sandbox.bag(query, parameters)
        return seen

    def _answers(self, database: Database) -> list[Answer]:
        self._sandbox.load(database)
        return [self._sandbox.rows(self._query, self._context, backwards) for backwards in (False, True)]

    def _checked(self, first: Database, second: Database, seen: _Seen, answers: list[Answer]) -> Witness | None:
        if not self._is_legal(second):
            return None
        others = self._answers(second)
        gathered = set if self._inquiry.shape.origin is Origin.POLICY else Counter
        if any(gathered(one) != gathered(other) for one, other in (answers, others)):
            return None  # a server may pick other rows than we did
        if gathered(answers[0]) == gathered(others[0]):
            return None
        changed = {table for table in first.keys() | second.keys() if first.get(table, []) != second.get(table, [])}
        rules = self._workspace.rules
        touched = {name for name in rules if any(changed & self._workspace.tables_read(rule) for rule in rules[name])}
        before = {key: rows for key, rows in seen.items() if key[0] in touched and rows}
        after = {key: rows for key, rows in self._views(second, changed).items() if rows}
        witness = Witness(self._sql, first, second, True, (answers[0], others[0]))
        if before == after:
            return witness
        # With more in the views, only a row that the second answer lacks says anything.
        if all(rows.keys() <= after.get(key, {}).keys() for key, rows in before.items()):
            return replace(witness, views_are_equal=False) if set(answers[0]) - set(others[0]) else None
        return None


def _other_values(column: Column, value: Stored) -> list[Stored]:
    try:
        options = [1, 0] if is_flag(column) else [nth(column, number) for number in (99, 98, 8)]
    except NoValue:
        return []
    return [option for option in options if option != value and fits(column, option)][:1]
