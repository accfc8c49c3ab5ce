"""A draft as SQL, with a name and what a reviewer should be warned of."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

from sqlglot.dialects.mysql import MySQL

from blockaid.authoring.phrases import MIRRORED, alias_names
from blockaid.authoring.sql_text import identifier
from blockaid.authoring.suggest.origins import CONTEXT, LOOKUP, Draft, parameters
from blockaid.query.logic.formula import (
    ROW_ID,
    And,
    Atom,
    Attr,
    Const,
    Formula,
    Op,
    Or,
    Param,
    Row,
    Term,
    atoms,
    attrs,
    conjuncts,
    tables,
)
from blockaid.query.logic.readings import INTEGER_TYPES
from blockaid.query.logic.schema import Schema

_WIDTH = 116
_KEYWORDS = {word.lower() for word in (*MySQL.Generator.RESERVED_KEYWORDS, *MySQL.Tokenizer.KEYWORDS)}


def plain_name(name: str) -> str:
    is_plain = re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name) and name.lower() not in _KEYWORDS
    return name if is_plain else identifier(name)


class _Writer:
    """The tables that the query read go in FROM, and the earlier rows that led to them go in an EXISTS."""

    def __init__(self, draft: Draft, schema: Schema) -> None:
        self._draft, self._schema, self._tables = draft, schema, tables(draft.where)
        own_first = sorted(self._tables, key=lambda alias: alias not in draft.own)
        self._aliases = alias_names({alias: self._tables[alias] for alias in own_first}, "_")

    def sql(self) -> str:
        own = self._draft.own
        conditions = [part for part in conjuncts(self._draft.where) if not isinstance(part, Row)]
        outer = [part for part in conditions if all(attr.alias in own for attr in attrs(part))]
        source, tests = self._joined(sorted(own), outer)
        if earlier := sorted(self._tables.keys() - own):
            inner_source, inner = self._joined(earlier, [part for part in conditions if part not in outer])
            lines = "\n".join([f"SELECT 1 {inner_source}", *_where(inner)])
            tests.append("EXISTS (\n" + textwrap.indent(lines, "    ") + ")")
        return "\n".join([self._select(), source, *_where(tests)])

    def _select(self) -> str:
        items: list[str] = []
        for alias in sorted(self._draft.own):
            shown = {attr.name for attr in self._draft.head if attr.alias == alias}
            columns = self._schema.tables[self._tables[alias]].columns
            names = [column.name for column in columns if column.name in shown or ROW_ID in shown]
            if len(names) == len(columns) and not any(column.invisible for column in columns):
                items.append(f"{plain_name(self._aliases[alias])}.*")
            else:
                items += (self._term(Attr(alias, name)) for name in names)
        lines = ["SELECT"]
        for item in items or ["1"]:
            if len(lines[-1]) + len(item) > _WIDTH:
                lines.append(" " * len("SELECT"))
            lines[-1] += f" {item},"
        return "\n".join(lines).removesuffix(",")

    def _joined(self, aliases: list[int], conditions: Sequence[Formula]) -> tuple[str, list[str]]:
        """The FROM clause, and the conditions that join nothing in it."""
        lines, rest = [f"FROM {self._table(aliases[0])}"], conditions
        for count, alias in enumerate(aliases[1:], 2):
            used = [(part, {attr.alias for attr in attrs(part)}) for part in rest]
            on = [part for part, joins in used if len(joins) > 1 and joins <= set(aliases[:count])]
            rest = [part for part in rest if part not in on]
            test = " AND ".join(map(self._condition, on))
            lines.append(f"JOIN {self._table(alias)} ON {test}" if on else f"CROSS JOIN {self._table(alias)}")
        return "\n".join(lines), [self._condition(part) for part in rest]

    def _table(self, alias: int) -> str:
        table, name = self._tables[alias], self._aliases[alias]
        return plain_name(table) if table == name else f"{plain_name(table)} AS {plain_name(name)}"

    def _condition(self, part: Formula) -> str:
        if isinstance(part, And | Or):
            return "(" + (" AND " if isinstance(part, And) else " OR ").join(map(self._condition, part.parts)) + ")"
        assert isinstance(part, Atom)
        if part.op in (Op.NULL, Op.NOT_NULL):
            return f"{self._term(part.args[0])} IS {part.op.upper()}"
        (left, right), op = part.args, "<=>" if part.op == Op.SAME else str(part.op)
        if not isinstance(left, Attr):
            left, right, op = right, left, MIRRORED.get(part.op, op)
        return f"{self._term(left)} {op} {self._term(right)}"

    def _term(self, term: Term) -> str:
        if isinstance(term, Attr):
            return f"{plain_name(self._aliases[term.alias])}.{plain_name(term.name)}"
        assert isinstance(term, Param | Const)
        return term.name if isinstance(term, Param) else str(term.value)


def _where(tests: list[str]) -> list[str]:
    return [f"{'  AND' if index else 'WHERE'} {test}" for index, test in enumerate(tests)]


def view_sql(draft: Draft, schema: Schema) -> str:
    return _Writer(draft, schema).sql()


def view_name(draft: Draft) -> str:
    """Such as comments_via_posts or contacts_by_user_id. It may be taken already."""
    table_of = tables(draft.where)
    words = [*dict.fromkeys(table_of[alias] for alias in sorted(draft.own))][:2]
    tested = [atom for atom in atoms(draft.where) if len(attrs(atom)) == 1]
    tested.sort(key=lambda atom: not any(isinstance(term, Param) for term in atom.args))
    if earlier := sorted(table_of.keys() - draft.own):
        words += ("via", table_of[earlier[0]])
    else:
        words += ("by", min(attrs(tested[0])).name) if tested else ("all",)
    return re.sub(r"[^a-z0-9]+", "_", "_".join(words).lower())[:60].strip("_")


def lookups(draft: Draft, schema: Schema) -> dict[str, str]:
    """The type of each lookup parameter."""
    found, table_of = {}, tables(draft.where)
    for atom in atoms(draft.where):
        match atom.args:
            case (Attr(alias, name), Param(parameter, reading)) if reading == LOOKUP:
                column = schema.tables[table_of[alias]].column(name)
                found[parameter] = "int" if column and column.type in INTEGER_TYPES else "string"
    return found


def exposure(draft: Draft, schema: Schema) -> tuple[str, str]:
    """How widely the view grants, as a word and as a warning."""
    if parameters(draft.where, CONTEXT):
        return "context", ""
    keys = lookups(draft, schema)
    if "string" in keys.values():
        return "lookup", f"LOOKUP: open to whoever presents {', '.join(keys)}. Safe only if that cannot be guessed."
    if any(len(attrs(atom)) == 1 and not parameters(atom, LOOKUP) for atom in atoms(draft.where)):
        return "public", "PUBLIC: everyone may read the rows that match, even with no context."
    if keys:
        return "unconditional", f"UNCONDITIONAL in effect: anyone can count through the values of {', '.join(keys)}."
    return "unconditional", "UNCONDITIONAL: everyone may read these columns of every row, even with no context."
