"""What a result adds to the trace.

    SELECT org FROM members WHERE user_id = 2 AND note LIKE 'a%'
    ->  each row proves:  members has a row whose user_id is ?0, and whose org is that row's first field

Every step here errs towards knowing less.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from blockaid.query.logic import codec
from blockaid.query.logic.formula import (
    FALSE,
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
    Var,
    atoms,
    attrs,
    column_name,
    conjoin,
    conjuncts,
    disjoin,
    leaves,
    renumber,
    rewrite,
    spelling,
    tables,
    variables,
)
from blockaid.query.logic.policy import GRANTED, attributes, presented
from blockaid.query.logic.readings import Reading, field_reader, like_reader, reading_of
from blockaid.query.logic.values import NUMBERS, Value
from blockaid.query.plan.choices import advancing_together
from blockaid.query.plan.new_values import exact_reading
from blockaid.query.plan.records import Check, Fact, KnownRow, ResultColumn, TableColumn
from blockaid.query.translate.inputs import EACH, Input
from blockaid.query.translate.relation import (
    Compound,
    Field,
    Group,
    Output,
    Proves,
    Query,
    Select,
    carried,
    upper_bound,
    witness,
)
from blockaid.query.translate.sameness import column_hole
from blockaid.query.translate.translation import Translation

_MAX_LEAVES = 1000  # a larger fact would only slow proofs down
_ONE = Const(NUMBERS, 1)
_COUNT = Reading(NUMBERS, scale=0)


def equated_columns(formula: Formula, count: int) -> tuple[frozenset[TableColumn], ...]:
    table_of = tables(formula)
    found: list[set[TableColumn]] = [set() for _ in range(count)]
    for atom in atoms(formula):
        for variable in atom.args if atom.op in (Op.EQUAL, Op.SAME) else ():
            if isinstance(variable, Var):
                found[variable.index] |= {(table_of[attr.alias], column_name(attr.name)) for attr in attrs(atom)}
    return tuple(map(frozenset, found))


def make_check(
    head: Iterable[Attr], where: Formula, every_input: Sequence[Input], shape: bytes, denial: str = ""
) -> Check:
    query, indexes = renumber(head, where)
    inputs = tuple(every_input[index] for index in indexes)
    columns = equated_columns(query.where, len(inputs))
    return Check(query, codec.pack(query), inputs, advancing_together(query.where, inputs), columns, shape, denial)


@dataclass
class FactBuilder:
    translation: Translation
    shape: bytes
    extra_sources: list[Input | ResultColumn] = field(default_factory=list)
    _fields: dict[tuple[int, Reading], Var] = field(default_factory=dict)

    def variable(self, domain: str, source: Input | ResultColumn) -> Var:
        self.extra_sources.append(source)
        return Var(domain, len(self.translation.inputs) + len(self.extra_sources) - 1)

    def matters(self, attr: Attr) -> bool:
        table = self.translation.aliases[attr.alias]
        return table is not None and attr.name in self.translation.policy.theory.tested.get(table.name, ())

    def _field(self, position: int, reading: Reading) -> Var:
        if (position, reading) not in self._fields:
            source = ResultColumn(position, field_reader(reading, self.translation.mode.results_charset))
            self._fields[position, reading] = self.variable(reading.domain, source)
        return self._fields[position, reading]

    def _value(self, position: int, value: Field) -> Var | None:
        reading = value.column and reading_of(value.column)
        return self._field(position, reading) if reading and self.translation.column_order_is_certain else None

    def holds(self, position: int, value: Field) -> Formula:
        """That a field of the result row is this column of its table row."""
        if value.attr is None or value.column is None or not self.translation.column_order_is_certain:
            return TRUE
        parts: list[Formula] = []
        if self.matters(value.attr) and (variable := self._value(position, value)):
            parts.append(Atom(Op.SAME, (variable, value.attr)))
        table, exact = self.translation.aliases[value.attr.alias], exact_reading(value.column)
        if table and exact and (table.name, value.column.name) in self.translation.policy.compared_exactly:
            exactly = Attr(value.attr.alias, attributes(value.column)[-1])
            parts.append(Atom(Op.SAME, (self._field(position, exact), exactly)))
        name, spelt = (
            Predicate(f"like({column_hole(value.column)}, s)"),
            Attr(value.attr.alias, spelling(value.attr.name)),
        )
        uses = self.translation.policy.predicates.get(name, ()) if self.matters(spelt) else ()
        for pattern in dict.fromkeys(
            atom.args[1] for atom, _ in uses if getattr(atom.args[0], "name", "") == spelt.name
        ):
            charset = self.translation.mode.results_charset
            if isinstance(pattern, Const) and (read := like_reader(str(pattern.value), charset)):
                matched = self.variable(NUMBERS, ResultColumn(position, read))
                is_like = conjoin(Atom(Op.NOT_NULL, (value.attr,)), Atom(name, (spelt, pattern)))
                parts.append(self._unless_one(matched, is_like))
        return conjoin(*parts)

    @staticmethod
    def _unless_one(flag: Var, formula: Formula) -> Formula:
        return disjoin(Atom(Op.LESS, (flag, _ONE)), Atom(Op.NULL, (flag,)), formula)

    def of_query(self, query: Query) -> Formula:
        if isinstance(query, Select):
            return self._of_select(query)
        branches = _branches(query)
        if branches is None:
            return TRUE
        # A UNION converts its columns to a common type, so only those of one type throughout keep their values.
        kinds = [
            [o.field.column and (o.field.column.type, o.field.column.collation) for o in b.outputs] for b in branches
        ]
        if len({len(row) for row in kinds}) > 1:
            return TRUE
        kept = [
            position for position, kind in enumerate(kinds[0]) if kind and all(row[position] == kind for row in kinds)
        ]
        return disjoin(*(conjoin(witness(branch), *self._carried(branch, kept)) for branch in branches))

    def _carried(self, select: Select, positions: Iterable[int]) -> list[Formula]:
        fields = [(position, select.outputs[position].field) for position in positions]
        return [
            self.holds(position, value) for position, value in fields if carried(select, value, self.translation.policy)
        ]

    def _of_select(self, select: Select) -> Formula:
        rows = witness(select)
        parts = [rows, *self._carried(select, range(len(select.outputs)))]
        mandatory = {part.alias for part in conjuncts(rows) if isinstance(part, Row)}
        if not self.translation.column_order_is_certain:
            return rows
        if select.pads:
            parts += self._of_aggregates(select)
        elif select.grouped_by is None:
            parts += (self._of_optional(optional, select.outputs, mandatory) for optional in select.source.optionals)
        for position, output in enumerate(select.outputs):
            if output.proves is Proves.EXISTS and (select.is_plain or not output.field.reads):
                inner = witness(self.translation.subqueries[output.field.subqueries[0]], mandatory)
                parts.append(self._unless_one(self._field(position, _COUNT), inner))
        return conjoin(*parts)

    def _of_aggregates(self, select: Select) -> list[Formula]:
        """A count above zero, or a MIN or MAX that is not NULL, proves a row. One is taken: they share aliases."""
        rows = upper_bound(select.source.where)
        for position, output in enumerate(select.outputs):
            argument = output.argument
            if output.proves is Proves.EXTREME and argument.attr and argument.attr.alias in tables(rows):
                if argument.column and argument.column.type != "enum" and (value := self._value(position, argument)):
                    return [disjoin(Atom(Op.NULL, (value,)), conjoin(rows, self.holds(position, argument)))]
            elif output.proves is Proves.COUNT:
                return [self._unless_one(self._field(position, _COUNT), rows)]
        return []

    def _of_optional(self, optional: Group, outputs: Sequence[Output], mandatory: set[int]) -> Formula:
        """A value that is not NULL proves that the outer join found a match."""
        rows = upper_bound(optional.where, mandatory)
        own = {part.alias for part in conjuncts(rows) if isinstance(part, Row)}
        fields = [(i, o.field) for i, o in enumerate(outputs) if o.field.attr and o.field.attr.alias in own]
        for position, value in sorted(fields, key=lambda pair: pair[1].column is None or pair[1].column.nullable):
            if (proof := self._value(position, value)) is not None:
                return disjoin(Atom(Op.NULL, (proof,)), conjoin(rows, *(self.holds(*pair) for pair in fields)))
        return TRUE

    def build(self, formula: Formula, outputs: Sequence[Output] | None) -> list[Fact]:
        """The fact, unless it could never justify anything. It comes from result rows if there are `outputs`."""
        policy = self.translation.policy

        returned = {part.args[1] for part in conjuncts(formula) if isinstance(part, Atom) and part.op == Op.SAME}
        listed = {index for index, source in enumerate(self.translation.inputs) if source.member == EACH}

        def pruned(leaf: Leaf) -> Formula:
            if isinstance(leaf, Atom) and any(isinstance(term, Param) for term in leaf.args):
                return TRUE  # NOW() will have moved on
            columns = attrs(leaf)
            terms = leaf.args if isinstance(leaf, Atom) and columns <= returned and leaf in conjuncts(formula) else ()
            if len(columns) == 1 and any(isinstance(term, Var) and term.index in listed for term in terms):
                return Atom(Op.NOT_NULL, tuple(columns))  # so that no template depends on the list's length
            return TRUE if len(columns) == 1 and not self.matters(min(columns, key=str)) else leaf

        formula = rewrite(conjoin(*(p for p in conjuncts(formula) if len([*leaves(p)]) <= _MAX_LEAVES)), pruned)
        formula = conjoin(*(part for part in conjuncts(formula) if attrs(part) or tables(part)))
        if formula == FALSE or policy.informative.isdisjoint(tables(formula).values()):
            return []
        return [self.fact(conjoin(formula, *self._presented(formula, listed)), outputs)]

    def _presented(self, formula: Formula, listed: set[int]) -> Iterator[Formula]:
        """That the client has presented the key by which it found a row, so a later read may go on from that row.

        This gives it nothing new: it could present the key again, in a query of the whole view. As in a check, only
        `Op.EQUAL` presents a literal, so a blank one does not, nor does a value of the result. IN lists are left out.
        """
        table_of, looked_up = tables(formula), self.translation.policy.joined_lookups
        equalities = [part for part in conjuncts(formula) if isinstance(part, Atom) and part.op == Op.EQUAL]
        for alias, atom in enumerate(equalities, max(table_of) + 1):
            if any((table_of[attr.alias], attr.name) in looked_up for attr in attrs(atom)):
                for key in (key for key in variables(atom) if key.index not in listed):
                    yield conjoin(Row(alias, presented(key.domain)), Atom(Op.EQUAL, (Attr(alias, GRANTED), key)))

    def fact(self, formula: Formula, outputs: Sequence[Output] | None) -> Fact:
        query, indexes = renumber((), formula)
        formula, table_of = query.where, tables(query.where)
        every_source = [*self.translation.inputs, *self.extra_sources]
        sources = _with_subjects(formula, [every_source[index] for index in indexes])
        # After `SELECT name ... WHERE org = 9`, a write to org falsifies the fact. One to name only hides that value.
        tests = (a for a in atoms(formula) if a.op != Op.SAME or not any(isinstance(term, Var) for term in a.args))
        tested = {attr for atom in tests for attr in attrs(atom)}
        return Fact(
            formula=formula,
            key=codec.pack(formula),
            sources=sources,
            columns=equated_columns(formula, len(sources)),
            tables=tuple(table_of.values()),
            tested=frozenset((table_of[attr.alias], column_name(attr.name)) for attr in tested),
            known_rows=self._known_rows(formula),
            shape=self.shape,
            result_names=tuple(output.name or "?" for output in outputs or ()),
            from_rows=outputs is not None,
            width=max((source.position + 1 for source in sources if isinstance(source, ResultColumn)), default=0),
        )

    def _known_rows(self, formula: Formula) -> tuple[KnownRow, ...]:
        policy = self.translation.policy
        certain = [part for part in conjuncts(formula) if isinstance(part, Atom) and part.op in (Op.EQUAL, Op.SAME)]
        known: dict[Attr, int] = {}
        for atom in sorted(certain, key=lambda atom: atom.op == Op.SAME):  # a result's field beats an IN list's member
            known |= {attr: term.index for attr in attrs(atom) for term in atom.args if isinstance(term, Var)}
        for atom in certain:
            if joined := [known[attr] for attr in attrs(atom) if attr in known]:
                known = dict.fromkeys(attrs(atom), joined[0]) | known
        fixed: dict[Attr, Value] = {}
        for atom in certain:
            for term in atom.args:
                if isinstance(term, Const) and term.domain == NUMBERS:
                    fixed |= dict.fromkeys(attrs(atom), term.value)
        for part in conjuncts(formula):
            if isinstance(part, Atom) and part.op == Op.NULL:
                fixed |= dict.fromkeys(attrs(part))
        rows = []
        for row in conjuncts(formula):
            if isinstance(row, Row):
                own = {attr.name: index for attr, index in known.items() if attr.alias == row.alias}
                keys = tuple(key for key in policy.keys.get(row.table, ()) if own.keys() >= set(key))
                constants = {a.name: value for a, value in fixed.items() if a.alias == row.alias and a not in known}
                rows.append(KnownRow(row.table, own, constants, keys))
        return tuple(rows)


def _with_subjects(formula: Formula, sources: list[Input | ResultColumn]) -> tuple[Input | ResultColumn, ...]:
    """Let an IN list under OR turn out false, where the row shows the value that was looked for in it."""
    listed = {index for index, source in enumerate(sources) if isinstance(source, Input) and source.member == EACH}

    def ties(parts: Iterable[Formula]) -> list[tuple[Attr, int]]:
        equalities = [part for part in parts if isinstance(part, Atom) and part.op in (Op.EQUAL, Op.SAME)]
        return [(attr, t.index) for atom in equalities for attr in attrs(atom) for t in atom.args if isinstance(t, Var)]

    known = {attr: index for attr, index in ties(conjuncts(formula)) if index not in listed}
    for attr, index in ties(atoms(formula)):
        if index in listed and attr in known and isinstance(source := sources[index], Input):
            sources[index] = replace(source, subject=known[attr])
    return tuple(sources)


def _branches(query: Query) -> list[Select] | None:
    if not isinstance(query, Compound):
        return [query]
    nested = [_branches(branch) for branch in query.branches]
    if not query.is_union or None in nested:
        return None
    return [select for branch in nested for select in branch or ()]
