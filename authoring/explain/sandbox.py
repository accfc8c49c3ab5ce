"""Runs MySQL queries over a few rows in an in-memory SQLite, as a check that shares nothing with the chase.

It declines whatever SQLite and MySQL might evaluate differently, so an answer here is also the server's.
"""

from __future__ import annotations

import re
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable
from datetime import datetime
from decimal import Decimal
from typing import Any, TypeAlias

import sqlglot
from sqlglot import exp

from blockaid.authoring.explain.concrete import Database
from blockaid.authoring.explain.sample_values import TIME_TYPES, Stored
from blockaid.authoring.sql_text import identifier
from blockaid.query.logic.readings import INTEGER_TYPES
from blockaid.query.logic.schema import Column, Schema

Answer: TypeAlias = list[tuple[Any, ...]]
_PORTABLE_NODES = {
    exp.Add, exp.Alias, exp.And, exp.Between, exp.Boolean, exp.Case, exp.Coalesce, exp.Column, exp.Count, exp.CTE,
    exp.Distinct, exp.EQ, exp.Except, exp.Exists, exp.From, exp.Group, exp.GT, exp.GTE, exp.Having, exp.Identifier,
    exp.If, exp.In, exp.Intersect, exp.Is, exp.Join, exp.Like, exp.Limit, exp.Literal, exp.LT, exp.LTE, exp.Max,
    exp.Min, exp.Mul, exp.Neg, exp.NEQ, exp.Not, exp.Null, exp.NullSafeEQ, exp.Offset, exp.Or, exp.Order, exp.Ordered,
    exp.Paren, exp.Placeholder, exp.Select, exp.Star, exp.Sub, exp.Subquery, exp.Sum, exp.Table, exp.TableAlias,
    exp.Tuple, exp.Union, exp.Where, exp.With,
}  # fmt: skip
_COMPARISONS = (exp.EQ, exp.NEQ, exp.GT, exp.GTE, exp.LT, exp.LTE, exp.NullSafeEQ, exp.Between, exp.In, exp.Like)
_TIME = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d{1,6})?)?")
_MAX_THOUSANDS_OF_STEPS = 20_000  # for one query


class Unsure(Exception):
    """SQLite cannot run the query, or might not answer as a server would."""


def _kind(column: Column) -> str:
    """How the column's values compare: "number", "other" or a key of _SORT_KEYS."""
    if column.type in INTEGER_TYPES or column.type in ("decimal", "float", "double", "year"):
        return "number"
    if column.type in TIME_TYPES:
        return "time"
    if column.collation is None:
        return "other"
    pads = "nopad" not in column.collation and "0900" not in column.collation
    return ("folded" if column.collation.endswith("_ci") else "exact") + ("_padded" if pads else "")


_SORT_KEYS: dict[str, Callable[[str], str]] = {
    "time": lambda text: text + "0000-00-00 00:00:00.000000"[len(text) :],
    "folded": str.upper,
    "folded_padded": lambda text: text.upper().rstrip(" "),
    "exact": str,
    "exact_padded": lambda text: text.rstrip(" "),
}


def _collation(key: Callable[[str], str]) -> Callable[[str, str], int]:
    return lambda one, other: (key(one) > key(other)) - (key(one) < key(other))


def _for_sqlite(value: Stored, column: Column | None = None) -> object:
    if isinstance(value, datetime):
        return str(value.date() if column and column.type == "date" else value)
    return float(value) if isinstance(value, Decimal) else value


class Query:
    """A MySQL query translated for SQLite. Bare names that are in `parameters` become placeholders."""

    def __init__(self, sql: str, schema: Schema, parameters: Iterable[str] = ()) -> None:
        """Raises `Unsure`."""
        self._schema, names = schema, set(parameters)
        self.parameters: set[str] = set()
        try:
            tree = sqlglot.parse_one(sql, read="mysql")
            tables = [schema.table(node.name) for node in tree.find_all(exp.Table)]
            self.tables = {table.name for table in tables if table}
            for node in list(tree.find_all(exp.Column)):
                if not node.table and node.name.upper() in names:
                    self.parameters.add(node.name.upper())
                    node.replace(exp.Placeholder(this=node.name.upper()))
            tree = _without_parentheses(tree)
            for part in list(tree.walk()):
                self._check(part)
            likes = (like for like in tree.find_all(exp.Like) if like.expression.is_string)
            self.patterns = {like.this.name.lower(): like.expression.name for like in likes}  # by column
            self.sql = tree.sql("sqlite", comments=False)
        except (sqlglot.errors.SqlglotError, RecursionError):
            raise Unsure from None

    def _columns(self, node: exp.Expr) -> list[Column]:
        """Every column that the name could mean."""
        named = (self._schema.tables[table].column(node.name) for table in self.tables)
        own = self._schema.table(node.table) if isinstance(node, exp.Column) and node.table else None
        return [c for c in ([own.column(node.name)] if own else named) if c] if isinstance(node, exp.Column) else []

    def _check(self, node: exp.Expr) -> None:
        if isinstance(node, exp.Select):
            node.set("locks", None)
        if type(node) not in _PORTABLE_NODES and not isinstance(node, exp.Lock):
            raise Unsure
        if isinstance(node, exp.Literal) and not (node.name.isascii() and node.name.isprintable()):
            raise Unsure
        operands = [part.unnest() for part in node.iter_expressions()]
        kinds = {_kind(column) for operand in operands for column in self._columns(operand)}
        if isinstance(node, exp.Add | exp.Sub | exp.Mul | exp.Neg | exp.Sum | exp.And | exp.Or | exp.Not | exp.Where):
            if kinds - {"number"} or any(operand.is_string for operand in operands):
                raise Unsure
        elif isinstance(node, _COMPARISONS):
            if len(kinds) > 1 or "other" in kinds:
                raise Unsure
            literals = [operand for operand in operands if isinstance(operand, exp.Literal | exp.Boolean | exp.Neg)]
            if not all(_compares_alike(node, literal, min(kinds, default="")) for literal in literals):
                raise Unsure


def _compares_alike(test: exp.Expr, literal: exp.Expr, kind: str) -> bool:
    """A server converts between text, numbers and times where SQLite does not, and SQLite's LIKE ignores case."""
    if isinstance(test, exp.Like):
        return literal.is_string and kind.startswith("folded") and "\\" not in literal.name
    if not literal.is_string:
        return kind in ("number", "")
    if kind == "time":
        return bool(_TIME.fullmatch(literal.name)) and not literal.name.startswith("0000")
    return bool(re.fullmatch(r"-?\d{1,15}", literal.name)) if kind == "number" else bool(kind)


def _without_parentheses(tree: exp.Expr) -> exp.Expr:
    """SQLite allows no parentheses around a whole query or a branch of a UNION."""
    for node in reversed(list(tree.find_all(exp.Subquery))):
        if node is tree or isinstance(node.parent, exp.SetOperation | exp.CTE):
            outer = exp.select("*").from_(exp.Subquery(this=node.this))
            for name in ("with_", "order", "limit", "offset"):
                outer.set(name, node.args.get(name))
            tree = outer if node is tree else tree
            node.replace(outer)
    return tree


class Sandbox:
    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._connection = sqlite3.connect(":memory:", cached_statements=512)
        self._created: set[str] = set()
        self._loaded: Database = {}
        self._steps = 0
        self._connection.set_progress_handler(self._is_over_budget, 1000)
        for name, key in _SORT_KEYS.items():
            self._connection.create_collation(f"as_{name}", _collation(key))

    def close(self) -> None:
        self._connection.close()

    def _is_over_budget(self) -> bool:
        self._steps += 1
        return self._steps > _MAX_THOUSANDS_OF_STEPS

    def _execute(self, sql: str, values: Any = ()) -> Answer:
        self._steps = 0
        try:
            return self._connection.execute(sql, values).fetchall()
        except (sqlite3.Error, OverflowError):
            raise Unsure from None

    def _create(self, name: str) -> None:
        if name in self._created:
            return
        table = self._schema.tables[name]
        if table.is_view or any(column.invisible for column in table.columns):
            raise Unsure
        kinds = {"number": "NUMERIC", "other": "BLOB"}
        columns = (f"{identifier(c.name)} {kinds.get(_kind(c), f'TEXT COLLATE as_{_kind(c)}')}" for c in table.columns)
        self._execute(f"CREATE TABLE {identifier(name)} ({', '.join(columns)})")
        self._created.add(name)

    def load(self, database: Database) -> None:
        for name in self._loaded.keys() | database.keys():
            if self._loaded.get(name) == database.get(name):
                continue
            self._create(name)
            columns = self._schema.tables[name].columns
            self._execute(f"DELETE FROM {identifier(name)}")
            self._loaded[name] = []
            for row in database.get(name, ()):
                marks = ", ".join("?" * len(columns))
                self._execute(
                    f"INSERT INTO {identifier(name)} VALUES ({marks})", [_for_sqlite(row[c.name], c) for c in columns]
                )
                self._loaded[name].append(dict(row))

    def rows(self, query: Query, parameters: dict[str, Stored], backwards: bool = False) -> Answer:
        """`backwards` scans tables the other way, which shows whether the answer depends on the order of rows."""
        for name in query.tables:
            self._create(name)
        if backwards:
            self._execute("PRAGMA reverse_unordered_selects = ON")
        try:
            return self._execute(query.sql, {name: _for_sqlite(parameters.get(name)) for name in query.parameters})
        finally:
            if backwards:
                self._execute("PRAGMA reverse_unordered_selects = OFF")

    def bag(self, query: Query, parameters: dict[str, Stored]) -> Counter[tuple[Any, ...]]:
        return Counter(self.rows(query, parameters))
