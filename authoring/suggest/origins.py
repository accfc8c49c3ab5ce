"""Where each literal of a request came from, and so what takes its place in a view.

A literal that equals a context parameter becomes the parameter. One that an earlier result showed becomes a join to
that earlier query, itself generalised. Of the rest, those that the code seems to fix stay, and the user's go.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Final

from blockaid.authoring.replay.log_reader import Record
from blockaid.authoring.sql_text import quoted
from blockaid.authoring.suggest.columns import Columns
from blockaid.authoring.suggest.statements import Evidence, LoggedStatement
from blockaid.config.settings.model import ClockSettings
from blockaid.proxy.gate.request import clock_of
from blockaid.query.errors import Unsupported
from blockaid.query.logic import formula as f
from blockaid.query.logic.formula import (
    NOW,
    TRUE,
    Atom,
    Attr,
    Const,
    Formula,
    Leaf,
    Op,
    Param,
    Predicate,
    Row,
    Term,
    Var,
)
from blockaid.query.logic.readings import Reading, field_reader, literal_reader, reading_of
from blockaid.query.logic.values import NUMBERS, ORDERED_DOMAINS, TIMES, UNKNOWN, Value, collation_of
from blockaid.query.plan.records import Check
from blockaid.query.text.lexer import Kind, Mode
from blockaid.query.translate.inputs import Input

# The readings of the parameters in a draft, whose constants hold SQL text.
CONTEXT: Final = "context"
LOOKUP: Final = "lookup"
_MAX_CONSTANTS = 3  # a literal that takes more values than this is the user's, not the code's
_MAX_CHAIN = 8  # tables
_MAX_CHOICES = 512  # of members from a statement's IN lists
_MAX_KNOWN = 20_000  # values in one request
_MAX_CASES = 32
_ALIASES = 1000  # set aside for each row of the trace
Context = Mapping[str, int | str | bytes]


@dataclass(frozen=True)
class Draft:
    """`where` speaks of the `own` rows, which the query read, and of earlier rows that led to them."""

    where: Formula
    own: frozenset[int]
    head: frozenset[Attr]
    # Keys by which earlier rows were found. A lookup parameter sees only the query in hand, so they narrow nothing.
    found_by: frozenset[str] = field(default=frozenset(), compare=False)


def _compared(atom: Atom) -> tuple[Attr, Var] | None:
    match atom.args:
        case (Attr() as attr, Var() as variable) | (Var() as variable, Attr() as attr):
            return attr, variable
    return None


def equal_parameters(context: Context, reading: Reading, value: Value) -> Iterator[str]:
    for name, given in context.items():
        kind = (
            Kind.INTEGER
            if isinstance(given, int)
            else Kind.BOUND_STRING
            if isinstance(given, str)
            else Kind.BOUND_BINARY
        )
        read = literal_reader(kind, reading, Mode())
        if read and read(given if isinstance(given, bytes) else str(given).encode()) == value:
            yield name


class Census:
    """What the whole log says that one request cannot: which literals vary, and what each parameter names."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._values: dict[tuple[bytes, int], set[int]] = defaultdict(set)
        self._entities: dict[str, Counter[str]] = defaultdict(Counter)

    def add(self, statement: LoggedStatement, context: Context) -> None:
        for check in statement.plan.checks:
            for source, places in zip(check.inputs, check.columns, strict=True):
                seen, members = self._values[statement.shape.text, source.slot], statement.members(source)
                if len(seen) <= _MAX_CONSTANTS:
                    seen.add(hash(frozenset(members)))
                for entity in filter(None, (self._columns.entity(*place) for place in sorted(places))):
                    for name in equal_parameters(
                        context, Reading(NUMBERS, scale=0, takes_strings=True), source.read(members[0])
                    ):
                        self._entities[name][entity] += 1

    def varies(self, statement: LoggedStatement, source: Input) -> bool:
        return len(self._values.get((statement.shape.text, source.slot), ())) > _MAX_CONSTANTS

    def may_name(self, parameter: str, entity: str) -> bool:
        votes = self._entities.get(parameter)
        return not entity or not votes or votes.most_common(1)[0][0] == entity


@dataclass(eq=False)
class _Source:
    """A row of the trace."""

    statement: LoggedStatement
    evidence: Evidence
    row: Sequence[bytes | None]
    moment: _Moment
    offset: int  # of its aliases
    general: Formula | None = None
    found_by: frozenset[str] = frozenset()


@dataclass(frozen=True)
class _Moment:
    """When in its request a statement was sent."""

    position: int
    context: Context
    near_now: tuple[int, int, int]


@dataclass
class _General:
    """A formula while its literals are being replaced."""

    statement: LoggedStatement
    moment: _Moment
    inputs: Sequence[Input]
    chosen: Mapping[int, bytes | None]  # the member in hand of each IN list of ids
    table_of: dict[int, str]
    earlier: list[Formula] = field(default_factory=list)
    selected: set[Attr] = field(default_factory=set)  # by these the query picks its rows out of the view
    probes: list[Attr] = field(default_factory=list)  # keys that the user presented
    found_by: set[str] = field(default_factory=set)
    is_personal: bool = False  # it is tied to the context, so rows that anyone can reach need not narrow it


class History:
    """One request's results so far."""

    def __init__(self, columns: Columns, census: Census, clock: ClockSettings) -> None:
        self._columns, self._census, self._clock = columns, census, clock
        self._known: dict[tuple[str, Value], dict[tuple[str, str], tuple[_Source, Attr]]] = {}
        self._tests: list[_Source] = []  # results that say only that something exists
        self._rows = 0
        self._moment = _Moment(0, {}, (0, 0, 0))

    def advance(self, record: Record) -> None:
        sent_at = round(record.time.timestamp() * 1e9)
        self._moment = _Moment(self._moment.position + 1, record.context, clock_of(self._clock, lambda: sent_at)())

    def learn(
        self, statement: LoggedStatement, every_evidence: Sequence[Evidence], rows: Sequence[list[bytes | None]]
    ) -> None:
        for row in rows:
            if len(self._known) > _MAX_KNOWN:
                return
            self._rows += 1
            for evidence in every_evidence:
                if max(*evidence.fields.values(), evidence.flag or 0, 0) >= len(row):
                    raise Unsupported("its rows do not fit this schema")
                if evidence.flag is not None and row[evidence.flag] in (None, b"0"):
                    continue
                if evidence.is_optional and all(row[position] is None for position in evidence.fields.values()):
                    continue
                source = _Source(statement, evidence, row, self._moment, self._rows * _ALIASES)
                if not evidence.fields and row is rows[0]:
                    self._tests.append(source)
                for attr, domain, value in self._values(source):
                    places = self._known.setdefault((domain, value), {})
                    places.setdefault((evidence.tables[attr.alias], attr.name), (source, attr))

    def _values(self, source: _Source) -> Iterator[tuple[Attr, str, Value]]:
        evidence = source.evidence
        for attr in evidence.fields:
            table = evidence.tables[attr.alias]
            reading = reading_of(self._columns.column(table, attr.name))
            may_link = reading and (collation_of(reading.domain) or self._columns.identifies(table, attr.name))
            if reading and may_link and (value := self._field(source, attr)) is not UNKNOWN:
                yield attr, reading.domain, value
        for part in f.conjuncts(evidence.formula):
            if isinstance(part, Atom) and part.op == Op.EQUAL and (pair := _compared(part)):
                value = evidence.inputs[pair[1].index].sole_value(source.statement.literals)
                if value is not UNKNOWN:
                    yield pair[0], pair[1].domain, value

    def _field(self, source: _Source, attr: Attr) -> Value:
        data = source.row[source.evidence.fields[attr]] if attr in source.evidence.fields else None
        if data is None or len(data) > 255:
            return UNKNOWN
        reading = reading_of(self._columns.column(source.evidence.tables[attr.alias], attr.name))
        try:
            return field_reader(reading, source.statement.shape.mode.results_charset)(data) if reading else UNKNOWN
        except (ValueError, ArithmeticError):
            raise Unsupported("its rows do not fit this schema") from None

    # Drafting

    def drafts(self, statement: LoggedStatement, check: Check) -> list[Draft]:
        """The views that would have answered one of the statement's basic queries."""
        lists = [i for i in check.listed if any(self._columns.identifies(*place) for place in check.columns[i])]
        members = [statement.members(check.inputs[index]) for index in lists]
        choices = itertools.islice(itertools.product(*members), _MAX_CHOICES)
        found = []
        for choice, case in itertools.product(choices, _cases(check.query.where)):
            own = f.tables(case)
            general = _General(statement, self._moment, check.inputs, dict(zip(lists, choice, strict=True)), own)
            where = self._generalise(case, general)
            if key := self._probed_key(where, general):
                where = f.conjoin(where, Atom(Op.EQUAL, (key, Param(lookup_name(own[key.alias], key.name), LOOKUP))))
            head = {
                Attr(attr.alias, attr.name if attr.name == f.ROW_ID else f.column_name(attr.name))
                for attr in check.query.head
            }
            shown = frozenset(attr for attr in head | general.selected if attr.alias in own)
            for whole in _cases(where) if own else ():
                draft = Draft(self._merged(whole, own), frozenset(own), shown, frozenset(general.found_by))
                found.append(_numbered(draft))
        return list(dict.fromkeys(found))

    def _merged(self, where: Formula, own: Collection[int]) -> Formula:
        """An earlier row that shares a key with another row is that row."""
        table_of = f.tables(where)
        for part in f.conjuncts(where):
            if isinstance(part, Atom) and part.op == Op.EQUAL and len(pair := sorted(f.attrs(part))) == 2:
                (kept, name), (gone, other) = pair
                is_same = (table_of[kept], name) == (table_of[gone], other)
                if is_same and gone not in own and self._columns.is_key(table_of[kept], name):
                    rest = (_renamed(one, {gone: kept}) for one in f.conjuncts(where) if one != part)
                    return self._merged(f.conjoin(*rest), own)
        return where

    def _generalise(self, formula: Formula, general: _General) -> Formula:
        parts = []
        for part in f.conjuncts(formula):
            probes = len(general.probes)
            parts.append(f.rewrite(part, lambda leaf: self._leaf(leaf, general)))
            if isinstance(part, f.Or):
                del general.probes[probes:]
                if not general.selected.isdisjoint(f.attrs(part)):
                    general.selected |= f.attrs(part)
        where = f.conjoin(*parts, *general.earlier)
        if parameters(where, CONTEXT) and not all(parameters(chain, CONTEXT) for chain in general.earlier):
            general.is_personal, general.earlier = True, []
            return self._generalise(formula, general)
        if general.earlier or parameters(where, CONTEXT):
            return where
        # Nothing ties it to the user, so perhaps an earlier test did, such as whether they are an administrator.
        for test in reversed(self._tests):
            if test.moment.position < general.moment.position and parameters(passed := self._of(test), CONTEXT):
                return f.conjoin(where, passed)
        return where

    def _probed_key(self, where: Formula, general: _General) -> Attr | None:
        """The key that the user presented, if nothing better keeps the other rows from them."""
        if general.earlier or parameters(where, CONTEXT):
            return None
        has_constant = any(isinstance(term, Const) for atom in f.atoms(where) for term in atom.args)
        for attr in general.probes:
            reading = reading_of(self._columns.column(general.table_of[attr.alias], attr.name))
            if reading and (reading.domain not in ORDERED_DOMAINS or (reading.is_integer and not has_constant)):
                return attr
        return None

    def _leaf(self, leaf: Leaf, general: _General) -> Formula:
        if not isinstance(leaf, Atom) or not any(isinstance(term, Var | Const) for term in leaf.args):
            return leaf
        if all(isinstance(term, Attr) or (isinstance(term, Const) and term.domain == "num") for term in leaf.args):
            return Atom(leaf.op, tuple(Const("", str(t.value)) if isinstance(t, Const) else t for t in leaf.args))
        pair = _compared(leaf)
        terms = self._origins(leaf.op, *pair, general) if pair else []
        if pair is None or not terms or isinstance(terms[0], Attr) or len(terms) > 1:
            general.selected |= f.attrs(leaf)
        if pair is None or not terms:
            return TRUE
        return f.disjoin(*(Atom(leaf.op, tuple(term if t == pair[1] else t for t in leaf.args)) for term in terms))

    def _origins(self, op: Op | Predicate, attr: Attr, variable: Var, general: _General) -> list[Term]:
        """What may stand for the literal; nothing if the user could have chosen any."""
        statement, source, moment = general.statement, general.inputs[variable.index], general.moment
        place = general.table_of[attr.alias], attr.name
        reading, identifies = reading_of(self._columns.column(*place)), self._columns.identifies(*place)
        members = [general.chosen[variable.index]] if variable.index in general.chosen else statement.members(source)
        values = [UNKNOWN if member is None else source.read(member) for member in members]
        if UNKNOWN in values or reading is None:
            return []
        if reading.domain == TIMES:
            is_now = isinstance(values[0], int) and moment.near_now[0] <= values[0] <= moment.near_now[2]
            return [Param(NOW, "")] if is_now and op in (Op.LESS, Op.AT_MOST) else []
        if len(values) == 1 and op in (Op.EQUAL, Op.SAME):
            for name in equal_parameters(moment.context, reading, values[0]):
                if variable.domain != "num" or (
                    identifies and self._census.may_name(name, self._columns.entity(*place))
                ):
                    return [Param(name, CONTEXT)]
            if link := self._link(place, variable.domain, values[0], general):
                return [link]
        if identifies or self._census.varies(statement, source):
            if op == Op.EQUAL and self._columns.is_key(*place):
                general.probes.append(attr)
            return []
        return [
            Const("", statement.written(source, m or b"", v, reading.domain))
            for m, v in zip(members, values, strict=True)
        ]

    def _link(self, place: tuple[str, str], domain: str, value: Value, general: _General) -> Attr | None:
        """The attribute in which the request first met the value, among the user's own rows if it is in any."""
        met = [
            (theirs, source, attr)
            for theirs, (source, attr) in self._known.get((domain, value), {}).items()
            if source.moment.position < general.moment.position and self._columns.may_link(place, theirs, domain)
        ]
        for theirs, source, attr in sorted(met, key=lambda one: not parameters(self._of(one[1]), CONTEXT)):
            chain = self._of(source)
            if general.is_personal and not parameters(chain, CONTEXT):
                break
            general.found_by |= source.found_by
            is_any_row = isinstance(chain, Row) and self._columns.is_key(*theirs)
            if not is_any_row and len(f.tables(chain)) <= _MAX_CHAIN:
                general.earlier.append(f.conjoin(chain, self._type_of(source, attr)))
                return Attr(attr.alias + source.offset, attr.name)
        return None

    def _type_of(self, source: _Source, attr: Attr) -> Formula:
        """A polymorphic reference, such as target_id, means nothing without its target_type."""
        sibling = Attr(attr.alias, attr.name.removesuffix("_id") + "_type")
        if not attr.name.endswith("_id") or not isinstance(self._field(source, sibling), str):
            return TRUE
        text = (source.row[source.evidence.fields[sibling]] or b"").decode(errors="replace")
        return Atom(Op.EQUAL, (Attr(sibling.alias + source.offset, sibling.name), Const("", quoted(text))))

    def _of(self, source: _Source) -> Formula:
        if source.general is None:
            evidence, offset = source.evidence, source.offset
            chosen: dict[int, bytes | None] = {}
            for attr, variable in filter(None, map(_compared, f.atoms(evidence.formula))):
                given = evidence.inputs[variable.index]
                members = source.statement.members(given)
                if len(members) > 1 and self._columns.identifies(evidence.tables[attr.alias], attr.name):
                    value = self._field(source, attr)
                    chosen[variable.index] = next((member for member in members if given.read(member) == value), None)
            moved = _renamed(evidence.formula, {alias: alias + offset for alias in evidence.tables})
            general = _General(source.statement, source.moment, evidence.inputs, chosen, f.tables(moved))
            source.general = self._generalise(moved, general)
            if not general.found_by and (key := self._probed_key(source.general, general)):
                general.found_by.add(f"{general.table_of[key.alias]}.{key.name}")
            source.found_by = frozenset(general.found_by)
        return source.general


def lookup_name(table: str, column: str) -> str:
    return "_" + "".join(c if c.isascii() and c.isalnum() else "_" for c in f"{table}_{column}").upper()


def parameters(where: Formula, reading: str) -> list[str]:
    terms = (term for atom in f.atoms(where) for term in atom.args)
    return list(dict.fromkeys(term.name for term in terms if isinstance(term, Param) and term.domain == reading))


def _renamed(formula: Formula, aliases: Mapping[int, int]) -> Formula:
    def term(old: Term) -> Term:
        return Attr(aliases.get(old.alias, old.alias), old.name) if isinstance(old, Attr) else old

    return f.substitute(formula, term, lambda alias: aliases.get(alias, alias))


def _cases(where: Formula) -> list[Formula]:
    found = f.cases(where, lambda leaf: isinstance(leaf, Row), _MAX_CASES)
    if found is None:
        raise Unsupported("it has too many alternatives")
    return found


def _numbered(draft: Draft) -> Draft:
    """With its aliases in order of appearance, so that like drafts are equal."""
    number = {alias: index for index, alias in enumerate(f.tables(draft.where))}
    head = frozenset(Attr(number[attr.alias], attr.name) for attr in draft.head)
    own = frozenset(number[alias] for alias in draft.own)
    return Draft(f.renumber((), draft.where)[0].where, own, head, draft.found_by)
