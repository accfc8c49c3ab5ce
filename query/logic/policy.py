"""A policy and the schema's constraints, as rules over formulas.

    SELECT title FROM posts WHERE author = _MY_UID
    ->  for each row of posts in D1 whose author is _MY_UID, D2 has such a row with the same title

D1 is the real database, and D2 any other that shows the user at least as much. A read is allowed if the rules force its
rows into D2. Besides the schema's tables, rules speak of relations that we make up, whose names this module gives.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

from blockaid.query.logic.formula import (
    NOW,
    ROW_ID,
    Atom,
    Attr,
    Formula,
    Param,
    Predicate,
    Row,
    Term,
    atoms,
    attrs,
    conjuncts,
    spelling,
    tables,
)
from blockaid.query.logic.readings import TEXT_TYPES
from blockaid.query.logic.schema import Column, Schema, Table
from blockaid.query.text.lexer import Literal

# A view may be instantiated at each value of these pseudo-tables, whose one attribute is GRANTED. Only D1 has them.
GRANTED = "value"
NEAR_NOW = "\0now"
_CONDITION = "(condition "


def presented(domain: str) -> str:
    """The pseudo-table of the literals that the client has compared for equality, for lookup parameters."""
    return f"\0presented {domain}"


def is_pseudo(table: str) -> bool:
    return table.startswith("\0")


def server_condition(text: str, reads: Iterable[str]) -> str:
    """The relation of the arguments for which a test that only the server can evaluate is true."""
    return f"{_CONDITION}{hashlib.sha256(text.encode()).hexdigest()[:24]} on {', '.join(sorted(reads))})"


def is_server_condition(table: str) -> bool:
    return table.startswith(_CONDITION)


def may_read(condition: str, table: str) -> bool:
    """Whether a server condition depends on a table. Errs towards yes."""
    return f" {table}," in condition or condition.endswith(f" {table})")


class Privilege(StrEnum):
    INSERT = "INSERT"
    UPDATE = "UPDATE"
    DELETE = "DELETE"


def changes(privilege: Privilege, table: str) -> str:
    """The relation of the changes that a write would make. A row's old values keep their names in it."""
    return f"({privilege} on {table})"


def new(attribute: str) -> str:
    """In a change, the value that will be stored."""
    return f"\0new {attribute}"


def assigned(attribute: str) -> str:
    """In a change, the value that the statement gives, or else the old one. The server may still rewrite the column."""
    return f"\0assigned {attribute}"


def attributes(column: Column) -> tuple[str, ...]:
    """What projecting a column shows."""
    return (column.name, spelling(column.name)) if column.type in TEXT_TYPES else (column.name,)


@dataclass(frozen=True)
class Conclusion:
    """Some rows satisfy `where`, and each link's attribute of theirs is the same as its term of the rule's body."""

    where: Formula
    links: tuple[tuple[Attr, Term], ...] = ()


@dataclass(frozen=True)
class Rule:
    """Wherever `body` holds, so does one of the conclusions. Aliases differ between the body and the conclusions.

    A view's rule has its body in D1 and its conclusions in D2; a constraint's holds within each database.
    """

    name: str
    body: Formula
    conclusions: tuple[Conclusion, ...]


@dataclass(frozen=True)
class Key:
    table: str
    columns: tuple[str, ...]


@dataclass(frozen=True)
class Reference:
    """A foreign key: if no part is NULL, the parent has a row with these values."""

    table: str
    columns: tuple[str, ...]
    parent: str
    parent_columns: tuple[str, ...]


@dataclass(frozen=True)
class Theory:
    """All that a compliance check assumes, besides the trace."""

    views: tuple[Rule, ...] = ()
    constraints: tuple[Rule, ...] = ()
    keys: tuple[Key, ...] = ()
    references: tuple[Reference, ...] = ()
    not_null: tuple[tuple[str, str], ...] = ()

    @cached_property
    def tested(self) -> dict[str, set[str]]:
        """For each table, the attributes whose values can matter to some rule."""
        found: dict[str, set[str]] = {}
        for key in self.keys:
            found.setdefault(key.table, set()).update(key.columns)
        for reference in self.references:
            found.setdefault(reference.table, set()).update(reference.columns)
            found.setdefault(reference.parent, set()).update(reference.parent_columns)
        for rules, is_view in ((self.views, True), (self.constraints, False)):
            for rule in rules:
                table_of, used = tables(rule.body), attrs(rule.body)
                for conclusion in rule.conclusions:
                    table_of |= tables(conclusion.where)
                    used |= attrs(conclusion.where)
                    for attr, term in conclusion.links:
                        # A view that copies a column to its own place in D2 does not care what the value is.
                        is_copy = is_view and isinstance(term, Attr) and term.name == attr.name
                        if not (is_copy and isinstance(term, Attr) and table_of[term.alias] == table_of[attr.alias]):
                            used.update(side for side in (attr, term) if isinstance(side, Attr))
                for attr in used:
                    found.setdefault(table_of[attr.alias], set()).add(attr.name)
        return found

    @cached_property
    def public(self) -> dict[str, list[tuple[Rule, set[str]]]]:
        """For each table, each view that shows all its rows to everyone, with its attributes."""
        found: dict[str, list[tuple[Rule, set[str]]]] = {}
        for view in self.views:
            if isinstance(view.body, Row) and len(view.conclusions) == 1:
                shown = {attr.name for attr, _ in view.conclusions[0].links}
                found.setdefault(view.body.table, []).append((view, shown))
        return found

    def showing_everyone(self, table_of: dict[int, str], used: set[Attr]) -> list[Rule] | None:
        """For each alias, a view with no condition that shows all that is used of it. None if one has none."""
        views = []
        for alias, table in table_of.items():
            names = {attr.name for attr in used if attr.alias == alias}
            view = next((view for view, shown in self.public.get(table, ()) if names <= shown), None)
            if view is None:
                return None
            views.append(view)
        return views


@dataclass(frozen=True)
class Parameter:
    type: str  # "int", "string" or "timestamp"
    is_lookup: bool = False


@dataclass(frozen=True)
class KeyQuery:
    shape: bytes
    literals: Sequence[Literal]
    groups: Sequence[str]  # the key pattern's group for each ? mark


@dataclass(frozen=True)
class CacheKey:
    """An entry of cache.txt: the queries from which the values under such keys derive."""

    pattern: re.Pattern[str]
    queries: tuple[KeyQuery, ...]


@dataclass(frozen=True)
class View:
    name: str
    sql: str  # standing alone: the named views that it uses are WITH queries
    rowless_sql: str = ""  # a SELECT of its condition alone, in case that mentions no row
    is_for_all_rows: bool = False  # it certainly mentions none


@dataclass(frozen=True)
class Grant:
    """One privilege on one table, from writes.sql."""

    name: str
    privilege: Privilege
    table: str
    columns: frozenset[str] | None  # the only ones that an UPDATE may change
    conditions: tuple[str, ...]  # as written
    # As SELECTs: the rows that it covers, those that they may become, and the latter among rows still to be stored.
    old_rows: str
    new_rows: str
    unstored_rows: str
    rowless_sql: str = ""  # a SELECT of its condition alone, if that mentions no row


@dataclass(frozen=True)
class Policy:
    schema: Schema
    theory: Theory = Theory()
    parameters: dict[str, Parameter] = field(default_factory=dict)
    cache_keys: tuple[CacheKey, ...] = ()
    digest: str = ""
    views: dict[str, View] = field(default_factory=dict)  # those of policies.sql; the theory has the grants' too
    grants: tuple[Grant, ...] | None = None  # None without writes.sql, when writes need no grant
    allows_probes: bool = False
    # A rule compares a TIMESTAMP, whose value follows the session's time zone.
    depends_on_time_zone: bool = False

    @cached_property
    def server_conditions(self) -> set[str]:
        return {name for view in self.theory.views for name in tables(view.body).values() if is_server_condition(name)}

    @cached_property
    def compared_exactly(self) -> set[tuple[str, str]]:
        """The columns that some grant lets an UPDATE assign only the bytes that they hold already."""
        limited = [(self.schema.tables[g.table], g.columns) for g in self.grants or () if g.columns is not None]
        return {(table.name, c.name) for table, listed in limited for c in table.columns if c.name not in listed}

    @cached_property
    def params(self) -> list[Param]:
        """The context parameters that the views use, in each reading."""
        terms = (term for view in self.theory.views for atom in atoms(view.body) for term in atom.args)
        return list(dict.fromkeys(term for term in terms if isinstance(term, Param) and term.name != NOW))

    @cached_property
    def lookup_domains(self) -> set[str]:
        """Those in which a query's literal may instantiate a lookup view."""
        names = {table for view in self.theory.views for table in tables(view.body).values()}
        return {name.removeprefix(presented("")) for name in names if name.startswith(presented(""))}

    @cached_property
    def joined_lookups(self) -> set[tuple[str, str]]:
        """The columns by which a view looks a row up, in order to show other rows."""
        found: set[tuple[str, str]] = set()
        for view in self.theory.views:
            table_of = tables(view.body)
            keys = {alias for alias, table in table_of.items() if is_pseudo(table) and table != NEAR_NOW}
            if keys and sum(not is_pseudo(table) for table in table_of.values()) > 1:
                tests = (attrs(atom) for atom in atoms(view.body) if any(attr.alias in keys for attr in attrs(atom)))
                found.update((table_of[a.alias], a.name) for test in tests for a in test if a.alias not in keys)
        return found

    @cached_property
    def predicates(self) -> dict[Predicate, list[tuple[Atom, dict[int, str]]]]:
        """Where the rules use each uninterpreted predicate, with the tables of the aliases there."""
        found: dict[Predicate, list[tuple[Atom, dict[int, str]]]] = {}
        for rule in (*self.theory.views, *self.theory.constraints):
            for atom in atoms(rule.body):
                if isinstance(atom.op, Predicate):
                    found.setdefault(atom.op, []).append((atom, tables(rule.body)))
        return found

    @cached_property
    def shown(self) -> dict[str, set[str]]:
        """For each table, the attributes that at least one view projects."""
        found: dict[str, set[str]] = {}
        for view in self.theory.views:
            table_of = tables(view.body)
            for conclusion in view.conclusions:
                for _, term in conclusion.links:
                    if isinstance(term, Attr):
                        found.setdefault(table_of[term.alias], set()).add(term.name)
        return found

    @cached_property
    def informative(self) -> set[str]:
        """The tables whose rows can help to justify a later query."""
        conditional = [view.body for view in self.theory.views if len(conjuncts(view.body)) > 1]
        bodies = [*conditional, *(rule.body for rule in self.theory.constraints)]
        found = {table for body in bodies for table in tables(body).values()}
        found |= {grant.table for grant in self.grants or () if changes(grant.privilege, grant.table) in found}
        while more := {r.table for r in self.theory.references if r.parent in found} - found:
            found |= more
        return found

    @cached_property
    def not_null(self) -> set[tuple[str, str]]:
        return set(self.theory.not_null)

    @cached_property
    def keys(self) -> dict[str, list[tuple[str, ...]]]:
        found: dict[str, list[tuple[str, ...]]] = {}
        for key in self.theory.keys:
            found.setdefault(key.table, []).append(key.columns)
        return found

    def identity(self, table: Table) -> tuple[str, ...]:
        """Attributes that tell the table's rows apart, if possible ones that some view shows."""
        keys = [key for key in self.keys.get(table.name, ()) if all((table.name, c) in self.not_null for c in key)]
        shown = self.shown.get(table.name, set())
        return next((key for key in keys if shown.issuperset(key)), keys[0] if keys else (ROW_ID,))
