"""Rows picked by an outline.

    SELECT * FROM pages WHERE slug = 'about'
    ->  before it runs:           SELECT id FROM pages WHERE slug = 'about'
        before it is released:    SELECT * FROM pages WHERE id = ?      for each id that came back

The first shows that the views determine which rows are returned. The second shows that they determine what those rows
hold. A refusal then tells only that some row of the outline is not wholly visible, which the views tell too.
"""

from __future__ import annotations

from dataclasses import replace

from blockaid.query.logic.formula import Atom, Attr, Op, Row, Var, conjoin
from blockaid.query.logic.readings import Reading, field_reader, literal_reader, reading_of
from blockaid.query.logic.values import ORDERED_DOMAINS, UNKNOWN, Reader
from blockaid.query.plan.facts import make_check
from blockaid.query.plan.records import Release
from blockaid.query.text.lexer import Kind, Mode
from blockaid.query.translate.inputs import EACH, Input
from blockaid.query.translate.relation import Field, Query, Select, combine
from blockaid.query.translate.translation import Translation


def outline_of(query: Query, translation: Translation, shape: bytes) -> tuple[Select, list[Release]] | None:
    """The query with keys in place of its plain columns, and what to check of the rows that come back."""
    if not isinstance(query, Select) or not translation.column_order_is_certain:
        return None
    if query.aggregated or query.grouped_by is not None or query.filters_groups or query.counts:
        return None
    fields = [output.field for output in query.outputs]
    columns = {field.attr: at for at, field in enumerate(fields) if field.attr and not field.indirect}
    releases, keys, deferred = [], set[Attr](), set[Attr]()
    for alias in dict.fromkeys(attr.alias for attr in columns):
        table = translation.aliases[alias]
        key = [Attr(alias, name) for name in translation.policy.identity(table)] if table else []
        positions = [columns[attr] for attr in key if attr in columns]
        readings = [reading for at in positions if (c := fields[at].column) and (reading := reading_of(c))]
        head = {attr for field in fields if field.attr in columns for attr in field.reads if attr.alias == alias}
        if table is None or len(readings) < len(key) or head <= set(key):
            continue
        inputs = [Input(at, _key_reader(r, translation), EACH, is_in_row=True) for at, r in enumerate(readings)]
        tests = [Atom(Op.EQUAL, (attr, Var(readings[at].domain, at))) for at, attr in enumerate(key)]
        releases.append(Release(positions, make_check(head, conjoin(Row(alias, table.name), *tests), inputs, shape)))
        keys.update(key)
        deferred |= head
    # DISTINCT merges rows by their values, unless each has the keys of all the rows that it is made of.
    if not releases or (query.distinct and not all(attr in deferred for attr in columns)):
        return None
    computed = [field for field in fields if field.attr not in deferred or field.indirect]
    return replace(query, shown=combine([query.picked_by, Field(frozenset(keys)), *computed])), releases


def _key_reader(reading: Reading, translation: Translation) -> Reader:
    charset = translation.mode.results_charset
    read = field_reader(reading, charset)
    if reading.domain in ORDERED_DOMAINS or reading.domain not in translation.policy.lookup_domains:
        return read
    presentable = literal_reader(Kind.BOUND_STRING, replace(reading, needs_substance=True), Mode(charset=charset))
    return lambda field: read(field) if presentable and presentable(field) is not UNKNOWN else UNKNOWN
