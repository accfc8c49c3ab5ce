"""What a statement reads through the way in which a table is accessed: by a hinted index, a partition or a search.

    SELECT id FROM notes FORCE INDEX (by_secret) LIMIT 1   ->   reads `secret`, which decides the first row
    SELECT MATCH (body) AGAINST ('x') FROM mails WHERE ...  ->   reads `body` in every row, as a score weighs them all

Where the columns cannot be told, all of the table's are read.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import Attr, Row
from blockaid.query.logic.policy import attributes
from blockaid.query.logic.schema import Table
from blockaid.query.text.hints import Hint, Steering
from blockaid.query.text.lexer import Kind
from blockaid.query.text.parser import slot_of
from blockaid.query.translate.relation import WEIGHTED, Field, Group, Select
from blockaid.query.translate.translation import Translation

_TRUTH_PLACES = (exp.Where, exp.And, exp.Or, exp.Not, exp.Join)


def column_attrs(alias: int, table: Table, names: Iterable[str] | None = None) -> frozenset[Attr]:
    columns = table.columns if names is None else filter(None, map(table.column, names))
    return frozenset(Attr(alias, name) for column in columns for name in attributes(column))


def every_row(translation: Translation, table: Table, names: Iterable[str] | None = None) -> Select:
    """A query of these columns of the whole table, duplicates included."""
    if table.keeps_history:  # its indexes and statistics hold old rows too
        raise Unsupported(f"a plan, a score or a JSON_TABLE that may depend on the history of {table.name}")
    alias = translation.new_alias(table)
    return Select(Group({alias: table}, [Row(alias, table.name)]), [], Field(column_attrs(alias, table, names)))


def _hints_on(translation: Translation, node: exp.Table) -> list[Hint]:
    return [hint for hint in translation.parsed.hints if hint.table in (node.name.lower(), node.alias.lower())]


def hinted_columns(translation: Translation, node: exp.Table, table: Table) -> set[str]:
    return {column for hint in _hints_on(translation, node) for column in _read_by(hint, table)}


def expect_no_hint(translation: Translation, node: exp.Table) -> None:
    """A server may pass it on to the tables behind a view or a WITH query."""
    if _hints_on(translation, node):
        raise Unsupported(f"an index hint or PARTITION on {node.name}, which is no table; leave it out")


def _read_by(hint: Hint, table: Table) -> Iterable[str]:
    everything = [column.name for column in table.columns]
    if hint.steering is Steering.PARTITION:
        if table.keeps_history:
            raise Unsupported(f"PARTITION of the system-versioned table {table.name}, which may hold its history")
        # The servers make each unique key hold all the columns that a table is partitioned by.
        return table.keys[0] if table.keys else everything
    is_used = hint.steering is Steering.USE
    if is_used and not hint.indexes <= {index.name for index in table.indexes}:  # a name may be abbreviated
        return everything
    open_to_it = [index for index in table.indexes if (index.name in hint.indexes) == is_used]
    return [column for index in open_to_it for column in index.columns or everything]


def read_search(translation: Translation, call: exp.Expr, columns: list[Field]) -> Field:
    """What MATCH ... AGAINST reads besides these columns of the row itself."""
    attrs = [column.attr for column in columns if column.attr is not None and not column.indirect]
    if len(attrs) < len(columns):
        raise Unsupported("MATCH of something other than a table's columns")
    if _only_asks_whether(translation, call):
        return Field()
    return Field(subqueries=read_in_every_row(translation, attrs))


def read_in_every_row(translation: Translation, attrs: Collection[Attr]) -> tuple[int, ...]:
    """Require these columns to be visible in the whole of their tables. Returns the subqueries that say so."""
    indexes = []
    for alias in sorted({attr.alias for attr in attrs}):
        if (table := translation.aliases[alias]) is None:
            raise Unsupported("JSON_TABLE or LATERAL in a subquery, on an outer derived table; join it in FROM instead")
        names = [attr.name for attr in attrs if attr.alias == alias]
        indexes.append(translation.add_subquery(every_row(translation, table, names)))
    translation.constant_subqueries += indexes
    return tuple(indexes)


def _only_asks_whether(translation: Translation, call: exp.Expr) -> bool:
    """Whether a search in boolean mode is used as a truth value, which depends on the row alone.

    That does not hold with `<` or `~`, which lower a score by 1: a word that one row in ten has then scores 0.
    """
    ending = call.expressions[-3:]  # AGAINST, the terms and the mode
    if [part.name for part in ending[::2]] != ["k_against", "k_boolean"] or (slot := slot_of(ending[1])) is None:
        return False
    if translation.parsed.kinds[slot] not in (Kind.STRING, Kind.BOUND_STRING):
        return False
    while isinstance(call.parent, exp.Paren):
        call = call.parent
    above = call.parent
    is_case_test = isinstance(above, exp.If) and call.arg_key == "this" and not (above.parent or above).args.get("this")
    is_test = isinstance(above, _TRUTH_PLACES) or is_case_test
    if isinstance(above, exp.GT) and call.arg_key == "this" and (bound := slot_of(above.expression)) is not None:
        # The servers read `x = MATCH ... > 0` as `(x = MATCH ...) > 0`.
        stands_alone = isinstance(above.parent, (*_TRUTH_PLACES, exp.Paren, exp.If, exp.Alias, exp.Select))
        is_test = stands_alone and translation.variant.counts.get(bound) == 0
    return is_test and translation.variant.counts.get(slot, WEIGHTED) != WEIGHTED
