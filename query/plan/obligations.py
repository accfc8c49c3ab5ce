"""What must be proved of a write: that some grant covers each change that it can make.

    UPDATE tasks SET state = 'sent' WHERE id = 1
    ->  the changes to tasks whose old id is ?0, whose new state is ?1, and whose other values stay as they are

This basic query is checked like any other (`grants` says why that is enough). It may describe more changes than the
statement makes, and never fewer: what we do not model of a filter or a value is left open.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from blockaid.query.logic.formula import (
    FALSE,
    TRUE,
    Atom,
    Attr,
    Formula,
    Leaf,
    Op,
    Row,
    Term,
    attrs,
    conjoin,
    rewrite,
    spelling,
    tables,
)
from blockaid.query.logic.policy import Grant, Privilege, assigned, attributes, changes, new
from blockaid.query.logic.readings import Reading, reading_of
from blockaid.query.logic.schema import Column, Table
from blockaid.query.logic.values import AS_WRITTEN
from blockaid.query.plan.new_values import DEFAULT, NULL, Aspect, Copied, Source, Written, exact_reading
from blockaid.query.text.lexer import Kind
from blockaid.query.translate.translation import Translation

_INEXHAUSTIBLE = 2**31 - 1  # we take it that a counter with so many ids has one left


@dataclass
class Change:
    """Rows that a statement may insert, update or delete."""

    privilege: Privilege
    table: Table
    alias: int  # of the old row, and of the change
    rows: Formula  # holds of the old row and of the rows that the new values are copied from
    values: Mapping[str, Source] = field(default_factory=dict)  # by column; an INSERT's others take their defaults


def obligation(translation: Translation, change: Change) -> tuple[Formula, str] | None:
    """The basic query, and what to say if it is not compliant. None if there is nothing to prove."""
    policy, relation = translation.policy, changes(change.privilege, change.table.name)
    grants = [g for g in policy.grants or () if (g.privilege, g.table) == (change.privilege, change.table.name)]
    if any(not grant.conditions and not _uncovered(grant, change) for grant in grants):
        return None
    tested = policy.shown.get(relation, set())

    def about_change(leaf: Leaf) -> Formula:
        if isinstance(leaf, Row):
            return TRUE if leaf.alias == change.alias else leaf
        return TRUE if any(attr.alias == change.alias and attr.name not in tested for attr in attrs(leaf)) else leaf

    values = [] if change.privilege is Privilege.DELETE else _new_values(translation, change, tested)
    where = rewrite(conjoin(change.rows, *values), about_change)
    return None if where == FALSE else (conjoin(Row(change.alias, relation), where), _denial(change, grants))


def _new_values(translation: Translation, change: Change, tested: set[str]) -> list[Formula]:
    """For `SET title = 'Hi'`, up to three atoms, as far as grants test them: the stored title equals 'hi' under its
    collation, it is spelt 'Hi', and 'Hi' is what was assigned. The last tells whether a column is left as it was.
    """
    found: list[Formula] = []
    present = {change.alias, *tables(change.rows)}
    for column in change.table.columns:
        kept = Copied(Attr(change.alias, column.name), column)
        source = change.values.get(column.name, DEFAULT if change.privilege is Privilege.INSERT else kept)
        is_rewritten = column.generated or (column.auto_updated and source == kept)  # by the server itself
        exact = attributes(column)[-1]
        wanted = [(new(column.name), column.name, reading_of(column), True)]
        wanted += [(new(spelling(column.name)), spelling(column.name), Reading(AS_WRITTEN), True)]
        wanted += [(assigned(exact), exact, exact_reading(column), False)]
        for name, part, reading, is_stored in wanted:
            if name not in tested or (is_rewritten and is_stored):
                continue
            term: Term | None = None
            if isinstance(source, Copied) and source.attr.alias in present and _fits(source.column, column):
                term = Attr(source.attr.alias, source.attr.name + part.removeprefix(column.name))
            elif reading is not None:
                term = Aspect(column, reading, is_stored).term(translation, source)
            attr = Attr(change.alias, name)
            found.append(
                TRUE if term is None else Atom(Op.NULL, (attr,)) if term == NULL else Atom(Op.SAME, (attr, term))
            )
    return found


def _fits(source: Column, target: Column) -> bool:
    """Whether each value of one column is stored unchanged in the other."""
    one, other = reading_of(source), reading_of(target)
    is_alike = (source.declaration, source.collation) == (target.declaration, target.collation)
    if one is not None and other is not None and one.is_integer and other.is_integer:
        is_alike = other.least <= one.least and one.most <= other.most
    return source is target or (is_alike and (target.nullable or not source.nullable) and not target.auto_increment)


def colliding_rows(translation: Translation, insert: Change, alias: int, key: tuple[str, ...]) -> Formula:
    """The old rows that an inserted one may collide with in this unique key."""
    parts: list[Formula] = []
    for column in (column for column in insert.table.columns if column.name in key and not column.generated):
        source, reading = insert.values.get(column.name, DEFAULT), reading_of(column)
        is_left_out = source == DEFAULT or (isinstance(source, Written) and source.kind == Kind.NULL)
        if column.auto_increment and is_left_out:
            if reading is None or reading.most >= _INEXHAUSTIBLE:
                return FALSE
            source = Written(Kind.INTEGER, text=b"%d" % reading.most)  # which MySQL gives again once it has no other
        term = Aspect(column, reading).term(translation, source) if reading else None
        if isinstance(source, Copied) and source.attr.alias in tables(insert.rows) and _fits(source.column, column):
            term = source.attr
        if term is not None:
            attr = Attr(alias, column.name)  # Op.EQUAL would count as presenting the value to a lookup view
            parts += [FALSE] if term == NULL else [Atom(Op.SAME, (attr, term)), Atom(Op.NOT_NULL, (attr,))]
    return conjoin(insert.rows, *parts)


def _uncovered(grant: Grant, change: Change) -> list[str]:
    return [] if grant.columns is None else [name for name in change.values if name not in grant.columns]


def _denial(change: Change, grants: list[Grant]) -> str:
    what = f"{change.privilege} on {change.table.name}"
    if not grants:
        return f"no grant in writes.sql allows {what}"
    lacks = []
    for grant in grants:
        needs = [f"no change of {', '.join(columns)}"] if (columns := _uncovered(grant, change)) else []
        lacks.append(f"{grant.name} needs {' and '.join([*needs, *grant.conditions])}")
    return f"nothing in this request shows that a grant covers this {what}: {'; '.join(lacks)}"
