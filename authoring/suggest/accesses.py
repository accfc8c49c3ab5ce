"""Reading a log into accesses: which rows and columns of which table each context asked to read or write."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from math import prod
from typing import NamedTuple, TypeAlias

from blockaid.authoring.replay.log_reader import Record
from blockaid.authoring.secrets import credentials
from blockaid.authoring.suggest.columns import Columns, Place
from blockaid.authoring.suggest.conditions import Case, Condition, Is, Join, Operand, Test, cases
from blockaid.authoring.suggest.exclusions import Exclusion, Sighting
from blockaid.authoring.suggest.statements import Evidence, Statements
from blockaid.authoring.suggest.tokens import Tokens
from blockaid.authoring.suggest.world import Context, Values, World, read_cell
from blockaid.config.settings.model import ClockSettings
from blockaid.proxy.gate.request import clock_of
from blockaid.proxy.gate.shapes import Planned
from blockaid.query.errors import Code, Unsupported
from blockaid.query.logic import formula as f
from blockaid.query.logic.formula import NOW, ROW_ID, Const, Formula, Param, Term, Var
from blockaid.query.logic.policy import Policy, Privilege
from blockaid.query.logic.readings import TEXT_TYPES, reading_of
from blockaid.query.logic.values import TIMES, UNKNOWN, Value
from blockaid.query.plan.new_values import DEFAULT, NULL, Aspect, Copied
from blockaid.query.plan.obligations import Change
from blockaid.query.plan.records import Check
from blockaid.query.translate.inputs import EACH, Input
from blockaid.query.translate.translation import Translation

READ = "SELECT"
_WORD = re.compile(rb"'([A-Za-z][A-Za-z: _-]{0,40})'")
_MAX_CHOICES = 64  # of members from a statement's IN lists, beyond which each member is taken only once
_MAX_ROWS = 200  # of one result or one write
_MAX_NOTED = 20  # shapes, and routes, of one access

# A table of a basic query: which rows, which columns, and whether it is filtered by more than flags.
_Read: TypeAlias = tuple[str, Condition, frozenset[str], bool]


class Access(NamedTuple):
    privilege: str  # READ, or a write's
    table: str
    context: Context
    rows: Condition
    columns: frozenset[str]  # those that it reads, or that an UPDATE changes
    # Those that only the rows in the result need to show, if an outline shows the other columns.
    deferred: frozenset[str] = frozenset()
    becomes: Condition | None = None  # the new row of a write


@dataclass
class Usage:
    """Where in the log something was seen."""

    shapes: Counter[str] = field(default_factory=Counter)
    routes: Counter[str] = field(default_factory=Counter)
    returned: set[Condition] = field(default_factory=set)  # the keys of the rows whose columns were deferred
    is_violation: bool = False
    is_in_request: bool = False  # it had a route or a context
    is_filtered: bool = False  # its statement says more of the rows than their flags

    def absorb(self, other: Usage) -> None:
        self.shapes.update(other.shapes)
        self.routes.update(other.routes)


def pinned(values: Values) -> Condition:
    return frozenset(
        Test(name, Is.NULL if v is None else Is.EQUAL, v) for name, v in values.items() if v is not UNKNOWN
    )


def pins(condition: Condition) -> Values:
    return {p.column: p.value for p in condition if isinstance(p, Test) and p.op in (Is.EQUAL, Is.NULL)}


def is_search(columns: Columns, table: str, rows: Condition) -> bool:
    tests = (part for part in rows if isinstance(part, Test) and part.op is not Is.NULL)
    return any(columns.is_content(table, test.column) for test in tests)


def is_anchored(columns: Columns, table: str, rows: Condition) -> bool:
    """Whether a statement names its rows, or their parent, rather than list all of a kind."""
    joins = ((part.table, one) for part in rows if isinstance(part, Join) for one in part.options)
    ids = (name for name, value in pins(rows).items() if value is not None)
    is_named = is_search(columns, table, rows) or any(columns.identifies(table, name) for name in ids)
    return is_named or any(is_anchored(columns, *join) for join in joins)


def _members(source: Input, planned: Planned) -> list[Value]:
    if source.gather:
        return source.gather(planned.literals)
    literal = planned.literals[source.slot]
    if isinstance(literal, bytes) or source.member != EACH:
        return [source.sole_value(planned.literals)]
    return [source.read(member) for member in literal]


def _choices(members: Mapping[int, list[Value]]) -> Iterator[dict[int, Value]]:
    lists = [list(dict.fromkeys(values)) for values in members.values()]
    if prod(map(len, lists)) <= _MAX_CHOICES:
        yield from (dict(zip(members, choice, strict=True)) for choice in product(*lists))
    else:
        for turn in range(min(_MAX_ROWS, max(map(len, lists)))):
            yield {index: values[turn % len(values)] for index, values in zip(members, lists, strict=True)}


class Survey:
    """All that a log says. Statements that were allowed count too, for what they show of the application."""

    def __init__(self, policy: Policy, clock: ClockSettings, world: World) -> None:
        self.accesses: dict[Access, Usage] = {}
        self.contexts: set[Context] = set()
        self.joined: set[tuple[Place, Place]] = set()
        self.kinds: dict[Place, set[str]] = defaultdict(set)  # the values of columns such as `type` and `owner_type`
        self.texts: set[str] = set()  # the short strings of the statements, for their spelling
        self.undrafted: Counter[tuple[str, str]] = Counter()
        self.at_start: set[str] = set()  # the parameters that some request had from its first statement
        self.blocked = self.undetermined = 0
        self.has_routes = False
        self._policy, self._clock, self._world, self._columns = policy, clock, world, Columns(policy)
        self._statements = Statements(policy)
        self._read: dict[object, list[_Read]] = {}
        self._ways: dict[bytes, list[tuple[Formula, list[int]]]] = {}  # a basic query's cases, with their variables
        self._columns_read: dict[bytes, dict[int, tuple[frozenset[str], bool]]] = {}
        self._repeats: dict[int, list[Access]] = {}
        self._requests: set[int] = set()
        self._tokens = Tokens(self._columns)
        self._near_now = (0, 0, 0)

    def add(self, record: Record) -> None:
        sent_at = round(record.time.timestamp() * 1e9)
        self._near_now = clock_of(self._clock, lambda: sent_at)()
        self._world.now = self._near_now[1]
        # An undeclared parameter is mended by a declaration, not by a view.
        is_violation = record.is_block and record.fields.code != Code.UNDECLARED_PARAMETER
        self.blocked += is_violation
        self.undetermined += record.is_undetermined
        if not all(re.fullmatch(r"_\w+", name, re.ASCII) for name in record.context):
            raise record.error("context has a name that is not a parameter's")
        self.contexts.add(frozenset(record.context.items()))
        if hash(record.request) not in self._requests:
            self._requests.add(hash(record.request))
            self.at_start.update(record.context)
        self.has_routes |= "route" in record.fields.tags
        try:
            if not record.has_values:
                raise Unsupported("it was logged without --log-values")
            if record.shape.upper().startswith("CHECK"):
                raise Unsupported("a cache key needs a pattern in cache.txt, and views that answer its queries")
            # Most reads in a log are repeats, which show nothing new.
            fields = record.fields
            held = self._tokens.held(record.request)
            key = hash((repr((fields.sql, fields.parameters, fields.context, fields.mode, fields.rows)), held))
            if key in self._repeats:
                for access in self._repeats[key]:
                    self._note(access, record, is_violation)
            elif (planned := self._statements.read(record)) is None:
                raise Unsupported(record.reason.removeprefix("unsupported: "))
            else:
                reads = self._add(record, planned, is_violation)
                if reads and planned.plan.is_read and self._tokens.held(record.request) == held:
                    self._repeats[key] = reads
        except Unsupported as problem:
            self.undrafted.update([(record.shape, str(problem))] * is_violation)

    def _add(self, record: Record, planned: Planned, is_violation: bool) -> list[Access]:
        """Returns what it reads."""
        context, shape, rows = frozenset(record.context.items()), planned.shape, record.rows[:_MAX_ROWS]
        reads = []
        self.texts.update(word.decode() for word in _WORD.findall(record.sql))
        for probe, cells in record.probed:
            if table := self._policy.schema.tables.get(probe.table):
                known = ((table.column(name), cell) for name, cell in cells.items())
                self._learn(table.name, {c.name: read_cell(c, cell) for c, cell in known if c}, context)
        deferred, returned = self._released(planned, rows)
        seen = self._statements.sightings(shape.text, shape.mode) if planned.plan.is_read else ()
        for one in seen:
            exclusion = self._world.exclusions.setdefault(one.test.value, Exclusion(one, self._columns))
            exclusion.note(one.slots, planned.literals, record.context)
        for check in planned.plan.checks:
            for name, asked, columns, is_filtered in self._reads(check, planned, seen):
                asked = self._tokens.joined(record.request, name, asked)
                has_key = columns >= set(self._policy.identity(self._policy.schema.tables[name]))
                later = deferred.get(name, frozenset()) - columns if has_key else frozenset()
                reads.append(Access(READ, name, context, asked, columns, later))
                usage = self._note(reads[-1], record, is_violation)
                usage.is_filtered |= is_filtered
                usage.returned.update(returned[name] if later else ())
        if planned.plan.is_read:
            for evidence in self._statements.evidence(shape.text, shape.mode) if rows else ():
                for name, row in self._shown_rows(evidence, planned, rows):
                    self._learn(name, row, context)
                    self._tokens.note(record.request, name, row, (one.rows for one in reads if one.table == name))
        elif self._policy.grants is not None:
            translation, changes = self._statements.changes(shape.text, shape.mode)
            for change in changes:
                # A write may have passed only because the log is older than writes.sql.
                has_grant = any(
                    (g.privilege, g.table) == (change.privilege, change.table.name) for g in self._policy.grants
                )
                for access in self._writes(change, translation, planned, record):
                    self._note(access, record, is_violation or not has_grant)
        return reads

    def _note(self, access: Access, record: Record, is_violation: bool) -> Usage:
        usage = self.accesses.get(access) or self.accesses.setdefault(access, Usage())
        usage.is_violation |= is_violation
        usage.is_in_request |= bool(record.route or access.context)
        for counts, text in ((usage.shapes, record.shape), (usage.routes, record.route)):
            if text and (text in counts or len(counts) < _MAX_NOTED):
                counts[text] += 1
        return usage

    def _cases(self, where: Formula, values: Mapping[int, Value]) -> list[Case]:
        def operand(term: Term) -> Operand | None:
            if isinstance(term, Var | Const):
                value = values[term.index] if isinstance(term, Var) else term.value
                is_now = (
                    term.domain == TIMES and isinstance(value, int) and self._near_now[0] <= value <= self._near_now[2]
                )
                return (Is.PAST, None) if is_now else (Is.EQUAL, value)
            return (Is.PAST, None) if isinstance(term, Param) and term.name == NOW else None

        found = (Case(one, operand) for one in cases(where))
        return [case for case in found if not case.is_empty and self._policy.not_null.isdisjoint(case.nulls())]

    # Reads

    def _reads(self, check: Check, planned: Planned, seen: Sequence[Sighting]) -> list[_Read]:
        excluded = frozenset((one.table, one.test, one.is_certain) for one in seen)
        members = {index: _members(source, planned) for index, source in enumerate(check.inputs)}
        if check.key not in self._ways:
            self._ways[check.key] = [(way, [v.index for v in f.variables(way)]) for way in cases(check.query.where)]
        found: dict[_Read, None] = {}
        for number, (way, used) in enumerate(self._ways[check.key]):
            for values in _choices({index: members[index] for index in used}):
                if (key := (check.key, number, excluded, *values.values())) not in self._read:
                    found_cases = self._cases(way, values)
                    for case, exclusion in product(found_cases, excluded):
                        case.exclude(*exclusion)
                    self._read[key] = [read for case in found_cases for read in self._of_case(check, case)]
                found.update(dict.fromkeys(self._read[key]))
        return list(found)

    def _of_case(self, check: Check, case: Case) -> Iterator[_Read]:
        self.joined |= case.joined()
        if check.key not in self._columns_read:
            tested, needs = f.attrs(check.query.where), self._columns_read.setdefault(check.key, {})
            for alias, table in f.tables(check.query.where).items():
                names = {attr.name for attr in (*check.query.head, *tested) if attr.alias == alias}
                filters = (f.column_name(attr.name) for attr in tested if attr.alias == alias)
                columns = frozenset(self._columns.names(table) if ROW_ID in names else map(f.column_name, names))
                needs[alias] = columns, not all(self._columns.is_flag(table, name) for name in filters)
        for alias, table in case.tables.items():
            self._note_kinds(table, pins(asked := case.asked(alias, self._columns.is_key)))
            yield table, asked, *self._columns_read[check.key][alias]

    def _released(
        self, planned: Planned, rows: Sequence[Sequence[bytes | None]]
    ) -> tuple[dict[str, frozenset[str]], dict[str, set[Condition]]]:
        """For each table of an outline, the columns that are checked afterwards, and the keys that came back."""
        deferred: dict[str, frozenset[str]] = {}
        returned: dict[str, set[Condition]] = defaultdict(set)
        for release in planned.plan.releases or ():
            (name,) = f.tables(release.check.query.where).values()
            columns = frozenset(f.column_name(attr.name) for attr in release.check.query.head)
            deferred[name] = deferred.get(name, columns) | columns
            key = self._policy.identity(self._policy.schema.tables[name])
            for row in rows:
                values = self._cells(name, dict(zip(key, release.positions, strict=True)), row, planned)
                returned[name].update([pinned(values)] * (None not in values.values()))
        return deferred, returned

    def _cells(self, table: str, positions: Mapping[str, int], row: Sequence[bytes | None], planned: Planned) -> Values:
        if max(positions.values(), default=-1) >= len(row):
            raise Unsupported("its rows do not fit this schema")
        columns = ((self._policy.schema.tables[table].column(name), row[at]) for name, at in positions.items())
        return {c.name: read_cell(c, cell, planned.shape.mode.results_charset) for c, cell in columns if c}

    def _shown_rows(
        self, evidence: Evidence, planned: Planned, rows: list[list[bytes | None]]
    ) -> Iterator[tuple[str, Values]]:
        used = (variable.index for variable in f.variables(evidence.formula))
        values = {index: evidence.inputs[index].sole_value(planned.literals) for index in used}
        certain = f.conjoin(*(part for part in f.conjuncts(evidence.formula) if not isinstance(part, f.Or)))
        for case, row in product(self._cases(certain, values), rows):
            if evidence.flag is not None and row[evidence.flag : evidence.flag + 1] in ([None], [b"0"]):
                continue
            fields = {
                f.Attr(alias, name): value
                for alias, table in case.tables.items()
                for name, value in self._cells(
                    table, {attr.name: at for attr, at in evidence.fields.items() if attr.alias == alias}, row, planned
                ).items()
            }
            if not evidence.is_optional or any(value is not None for value in fields.values()):
                yield from case.rows(fields)

    def _learn(self, table: str, values: Values, reader: Context | None) -> None:
        self._world.add(table, values, reader)
        self._note_kinds(table, values)

    def _note_kinds(self, table: str, values: Values) -> None:
        for name, value in values.items():
            if isinstance(value, str) and name.endswith("type") and len(self.kinds[table, name]) < _MAX_ROWS:
                self.kinds[table, name].add(value)

    # Writes

    def _writes(self, change: Change, translation: Translation, planned: Planned, record: Record) -> Iterator[Access]:
        """It also learns the rows as they are afterwards."""
        table, context = change.table.name, frozenset(record.context.items())
        is_insert = change.privilege is Privilege.INSERT
        names = [column.name for column in change.table.columns] if is_insert else change.values
        given = {name: _new_values(translation, change, name, planned) for name in names}
        if is_insert:
            olds = [Condition()] * min(_MAX_ROWS, max(map(len, given.values()), default=1))
        else:
            members = {v.index: _members(translation.inputs[v.index], planned) for v in f.variables(change.rows)}
            olds = [
                c.asked(change.alias, self._columns.is_key)
                for values in _choices(members)
                for c in self._cases(change.rows, values)
            ]
        for number, old in enumerate(olds):
            stored = {name: values[number if len(values) > number else 0] for name, values in given.items()}
            before = self._world.latest(table, pins(old))
            changed = {name for name, value in stored.items() if value is UNKNOWN or before.get(name, UNKNOWN) != value}
            old |= pinned({name: value for name, value in before.items() if not self._columns.is_content(table, name)})
            if change.privilege is Privilege.DELETE:
                yield Access(change.privilege, table, context, old, frozenset())
                continue
            # Whoever edits one text of a row will edit the others. One that changes nothing still needs a grant.
            texts = {name for name in stored if self._columns.column(table, name).type in TEXT_TYPES}
            texts = {name for name in texts if self._columns.is_content(table, name)} - {*credentials(change.table)}
            idle = sorted(stored, key=lambda name: self._columns.identifies(table, name))[:1]
            columns = frozenset(() if is_insert else changed | texts if changed & texts else changed or idle)
            becomes = frozenset(Test(name, Is.UNREAD) for name in changed) | pinned({n: stored[n] for n in changed})
            yield Access(change.privilege, table, context, old, columns, becomes=becomes)
            if is_insert and len(olds) == 1 and (made := record.fields.insert_id or _returned_id(record)):
                stored |= {column.name: made for column in change.table.columns if column.auto_increment}
            self._learn(table, {name: v for name, v in (pins(old) | stored).items() if v is not UNKNOWN}, None)


def _returned_id(record: Record) -> int:
    """Of INSERT ... RETURNING id."""
    cell = record.rows[0][0] if record.rows and record.rows[0] else None
    return int(cell) if cell and cell.isdigit() and len(cell) < 20 else 0


def _new_values(translation: Translation, change: Change, name: str, planned: Planned) -> list[Value]:
    """One for all rows, or one for each."""
    column, source = change.table.column(name), change.values.get(name, DEFAULT)
    reading = reading_of(column) if column else None
    if column is None or reading is None or isinstance(source, Copied):
        return [UNKNOWN]
    term = Aspect(column, reading).term(translation, source)
    if isinstance(term, Var):
        return _members(translation.inputs[term.index], planned)
    return [None if term == NULL else term.value if isinstance(term, Const) else UNKNOWN]
