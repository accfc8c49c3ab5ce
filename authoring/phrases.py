"""Formulas and lists in words that a policy's author would use."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable

from blockaid.authoring.sql_text import Spellings
from blockaid.query.logic.formula import (
    NOW,
    And,
    Atom,
    Attr,
    Const,
    Formula,
    Op,
    Or,
    Param,
    Predicate,
    Row,
    Term,
    attrs,
    column_name,
)
from blockaid.query.logic.policy import NEAR_NOW, Privilege, assigned, changes, is_pseudo, is_server_condition, new
from blockaid.query.logic.values import Value, show

# For writing a comparison with its sides swapped.
MIRRORED: dict[Op | Predicate, str] = {Op.LESS: ">", Op.AT_MOST: ">="}
SERVER_TEST = "a test that only the server can evaluate"


def change_of(relation: str) -> tuple[Privilege, str] | None:
    """The privilege and the table, if this is the made-up relation of a write's changes."""
    table = relation.partition(" on ")[2][:-1]
    return next(((privilege, table) for privilege in Privilege if changes(privilege, table) == relation), None)


def written_column(attribute: str) -> str:
    """The column that an attribute of a change is about."""
    return column_name(re.sub(f"^({new('')}|{assigned('')})", "", attribute))


def listed(names: Iterable[str], limit: int = 8) -> str:
    """Such as "a, b and c", or "a, b and 7 more"."""
    *most, last = list(dict.fromkeys(names)) or ["nothing"]
    if len(most) >= limit + 1:
        return f"{', '.join(most[:limit])} and {len(most) + 1 - limit} more"
    return f"{', '.join(most)} and {last}" if most else last


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def constant(value: Value, domain: str, spellings: Spellings) -> str:
    return show(spellings.of(value) if isinstance(value, str) and domain.startswith("text") else value, domain)


def alias_names(table_of: dict[int, str], separator: str) -> dict[int, str]:
    """A table's first alias takes the table's name. Later ones add `separator` and a number, from 2."""
    seen: Counter[str] = Counter()
    names = {}
    for alias, table in table_of.items():
        seen[table] += 1
        names[alias] = table if seen[table] == 1 else f"{table}{separator}{seen[table]}"
    return names


class Phrases:
    """Writes one rule's terms and formulas as SQL-like text, in which a table's second alias is `table#2`.

    A row that is written is `old` and `new`, as in a trigger.
    """

    def __init__(self, table_of: dict[int, str], spellings: Spellings) -> None:
        self._spellings, self._tables = spellings, table_of
        self.aliases = alias_names(table_of, "#")

    def term(self, term: Term) -> str:
        if isinstance(term, Attr):
            if is_pseudo(table := self._tables[term.alias]):
                return NOW if table == NEAR_NOW else "the key presented"
            if change_of(table):
                return f"{'new' if term.name.startswith(new('')) else 'old'}.{written_column(term.name)}"
            return f"{self.aliases[term.alias]}.{column_name(term.name)}"
        if isinstance(term, Const):
            return constant(term.value, term.domain, self._spellings)
        return term.name if isinstance(term, Param) else "?"

    def formula(self, formula: Formula, term: Callable[[Term], str] | None = None) -> str:
        term = term or self.term
        if isinstance(formula, And):
            return " AND ".join(filter(None, (self.formula(part, term) for part in formula.parts)))
        if isinstance(formula, Or):
            return f"({' OR '.join(self.formula(part, term) or 'TRUE' for part in formula.parts)})"
        if isinstance(formula, Row) and is_server_condition(formula.table):
            return SERVER_TEST
        if not isinstance(formula, Atom) or any(is_server_condition(self._tables[a.alias]) for a in attrs(formula)):
            return ""
        op, args = formula.op, formula.args
        if op in (Op.NULL, Op.NOT_NULL):
            return f"{term(args[0])} IS {op.upper()}"
        if isinstance(op, Predicate):
            name = "NOT " * op.is_negated + op.text.partition("(")[0].upper()
            if name.endswith(("LIKE", "REGEXPLIKE")) and len(args) == 2:
                return f"{term(args[0])} {name.replace('REGEXPLIKE', 'REGEXP')} {term(args[1])}"
            return f"the view's {name} test on {', '.join(map(term, args))}"
        # A column reads better on the left: `price > 5`, not `5 < price`.
        is_left_column, is_right_column = (self._is_column(arg) and term(arg) == self.term(arg) for arg in args)
        sign = "<=>" if op == Op.SAME else str(op)
        if is_right_column and not is_left_column:
            sign, args = MIRRORED.get(op, sign), args[::-1]
        return f"{term(args[0])} {sign} {term(args[1])}"

    def _is_column(self, term: Term) -> bool:
        return isinstance(term, Attr) and not is_pseudo(self._tables[term.alias])
