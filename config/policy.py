"""Loading a policy folder against a schema."""

from __future__ import annotations

import hashlib
import logging
import re
from dataclasses import replace
from pathlib import Path

from blockaid.config.cache_keys import read_cache_keys
from blockaid.config.files import read_text
from blockaid.config.policy_files import Passage, declarations, optional_text, sql_statements
from blockaid.query import codec
from blockaid.query.errors import SetupError
from blockaid.query.formula import NOW
from blockaid.query.policy import Key, Parameter, Policy, Reference, Rule, Theory
from blockaid.query.rules import constraint_rules, never_null, view_rules
from blockaid.query.schema import Column, Schema, Table
from blockaid.query.values import domain_of, reading_of

_logger = logging.getLogger(__name__)
_TYPES = {"int": "int", "integer": "int", "string": "string", "timestamp": "timestamp", "datetime": "timestamp"}
_NAMED_VIEW = re.compile(r"CREATE\s+(?:OR\s+REPLACE\s+)?VIEW\s+`?([\w$]+)`?\s+AS\b\s*", re.IGNORECASE)


def load_policy(folder: Path, schema: Schema) -> Policy:
    """Raises `SetupError`, with the file and line, for any mistake."""
    if not folder.is_dir():
        raise SetupError(f"{folder}: there is no such policy folder")
    policy = Policy(schema, _declared_theory(folder, schema), _read_parameters(folder / "const-decls.txt"))
    constraints = _read_constraints(folder / "deps.sql", policy)
    theory = replace(
        policy.theory,
        constraints=tuple(rule for rule in constraints if not never_null(rule)),
        not_null=(*policy.theory.not_null, *filter(None, map(never_null, constraints))),
    )
    policy = replace(policy, theory=theory)
    theory = replace(theory, views=_read_views(folder / "policies.sql", policy))
    digest = hashlib.sha256(codec.pack(theory) + optional_text(folder / "cache.txt").encode()).hexdigest()[:16]
    policy = replace(policy, theory=theory, digest=digest)
    return replace(policy, cache_keys=read_cache_keys(folder / "cache.txt", policy))


def _read_parameters(path: Path) -> dict[str, Parameter]:
    parameters: dict[str, Parameter] = {}
    for entry in declarations(path):
        found = re.fullmatch(r"(_\w+)\s*:\s*(\w+)(\s+lookup)?", entry.text, re.IGNORECASE | re.ASCII)
        if found is None:
            raise entry.error("expected _NAME:type, such as _MY_UID:int or _KEY:string lookup")
        name, kind = found[1].upper(), _TYPES.get(found[2].lower())
        if kind is None:
            raise entry.error(f"unknown type {found[2]}; use int, string or timestamp")
        if name in parameters or name == NOW:
            raise entry.error(f"{name} is {'built in' if name == NOW else 'declared twice'}")
        parameters[name] = Parameter(kind, is_lookup=bool(found[3]))
    return parameters


def _read_views(path: Path, policy: Policy) -> tuple[Rule, ...]:
    rules: list[Rule] = []
    definitions: dict[str, str] = {}
    for statement in sql_statements(path, read_text(path)):
        named = _NAMED_VIEW.match(statement.text)
        if named and named[1] in definitions:
            raise statement.error(f"there is already a view named {named[1]}")
        sql = _with_earlier_views(statement.text[named.end() if named else 0 :], definitions, policy.schema)
        with statement.blamed():
            rules += view_rules(named[1] if named else statement.place, sql, policy)
        if named:
            definitions[named[1]] = sql
    return tuple(rules)


def _with_earlier_views(sql: str, definitions: dict[str, str], schema: Schema) -> str:
    """Let a view use earlier named views as tables. A table's name always means the table."""
    words = set(re.findall(r"[\w$]+", sql))
    used = [f"`{name}` AS ({text})" for name, text in definitions.items() if name in words and not schema.table(name)]
    return f"WITH {', '.join(used)} ({sql})" if used else sql


def _read_constraints(path: Path, policy: Policy) -> list[Rule]:
    statements = sql_statements(path, optional_text(path))
    if len(statements) % 2:
        raise statements[-1].error("a constraint needs two queries: `subset; superset;`")
    rules: list[Rule] = []
    for subset, superset in zip(statements[::2], statements[1::2], strict=True):
        with subset.blamed():
            rules += constraint_rules(subset.place, subset.text, superset.text, policy)
    return rules


def _columns(entry: Passage, schema: Schema, table_name: str, names: str) -> tuple[Table, list[Column]]:
    table = schema.table(table_name.strip("` \t"))
    if table is None:
        raise entry.error(f"unknown table {table_name.strip()}")
    columns = []
    for name in names.split(","):
        column = table.column(name.strip("` \t"))
        if column is None:
            raise entry.error(f"{table.name} has no column {name.strip()}")
        columns.append(column)
    return table, columns


def _comparable(children: list[Column | None], parents: list[Column | None]) -> bool:
    kinds = [
        [c and domain_of(reading_of(c) or f"{c.declaration} {c.collation}") for c in side]
        for side in (children, parents)
    ]
    return kinds[0] == kinds[1] and None not in kinds[0]


def _declared_theory(folder: Path, schema: Schema) -> Theory:
    """The schema's keys, foreign keys and NOT NULL columns, with those of pk.txt and fk.txt."""
    tables = [table for table in schema.tables.values() if not table.is_view]
    keys = [Key(table.name, key) for table in tables for key in table.keys]
    references = [
        Reference(table.name, key.columns, parent.name, key.parent_columns)
        for table in tables
        for key in table.foreign_keys
        if (parent := schema.table(key.parent))
        and _comparable([*map(table.column, key.columns)], [*map(parent.column, key.parent_columns)])
    ]
    for entry in declarations(folder / "pk.txt"):
        name, colon, names = entry.text.partition(":")
        if not colon:
            raise entry.error("expected table:column,column")
        table, columns = _columns(entry, schema, name, names)
        keys.append(Key(table.name, tuple(column.name for column in columns)))
    for entry in declarations(folder / "fk.txt"):
        found = re.fullmatch(r"([^.:]+)\.([^.:]+):([^.:]+)\.([^.:]+)", entry.text)
        if found is None:
            raise entry.error("expected table.column:parent.column")
        (table, columns), (parent, targets) = (_columns(entry, schema, found[i], found[i + 1]) for i in (1, 3))
        if _comparable([*columns], [*targets]):
            references.append(
                Reference(table.name, tuple(c.name for c in columns), parent.name, tuple(c.name for c in targets))
            )
        else:
            _logger.warning("%s", entry.error("ignored, since the columns differ in type or collation"))
    not_null = [(table.name, column.name) for table in tables for column in table.columns if not column.nullable]
    return Theory(
        keys=tuple(dict.fromkeys(keys)), references=tuple(dict.fromkeys(references)), not_null=tuple(not_null)
    )
