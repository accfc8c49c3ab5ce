"""Loading a policy folder against a schema."""

from __future__ import annotations

import hashlib
import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from blockaid.config.policy.cache_keys import read_cache_keys
from blockaid.config.policy.passages import Passage, declarations, optional_text, sql_statements
from blockaid.config.policy.schema_names import find_columns, find_table
from blockaid.config.policy.views import with_views_and_grants
from blockaid.query.errors import SetupError
from blockaid.query.logic import codec
from blockaid.query.logic.formula import NOW
from blockaid.query.logic.policy import Key, Parameter, Policy, Reference, Rule, Theory
from blockaid.query.logic.readings import comparable
from blockaid.query.logic.schema import Column, Schema, Table
from blockaid.query.plan.views import constraint_rules, never_null

_logger = logging.getLogger(__name__)
_TYPES = {"int": "int", "integer": "int", "string": "string", "timestamp": "timestamp", "datetime": "timestamp"}
FILES = ("policies.sql", "writes.sql", "const-decls.txt", "pk.txt", "fk.txt", "deps.sql", "cache.txt")
IGNORED_REFERENCE = "ignored, since the columns differ in type or collation"


def load_policy(folder: Path, schema: Schema, probes: bool = False) -> Policy:
    """Raises `SetupError`, with the file and line, for any mistake."""
    if not folder.is_dir():
        raise SetupError(f"{folder}: there is no such policy folder")
    parameters = _read_parameters(folder / "const-decls.txt")
    policy = Policy(schema, _declared_theory(folder, schema), parameters, allows_probes=probes)
    constraints = _read_constraints(folder, policy)
    theory = replace(
        policy.theory,
        constraints=tuple(rule for rule in constraints if not never_null(rule)),
        not_null=(*policy.theory.not_null, *filter(None, map(never_null, constraints))),
    )
    policy = with_views_and_grants(folder, replace(policy, theory=theory))
    # Whether writes need grants at all shows in no rule.
    texts = optional_text(folder / "cache.txt") + "writes" * (policy.grants is not None)
    policy = replace(policy, digest=hashlib.sha256(codec.pack(policy.theory) + texts.encode()).hexdigest()[:16])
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


def constraint_sources(folder: Path) -> list[tuple[Passage, Passage]]:
    """The pairs of deps.sql: each row of the first query is a row of the second."""
    statements = sql_statements(folder / "deps.sql", optional_text(folder / "deps.sql"))
    if len(statements) % 2:
        raise statements[-1].error("a constraint needs two queries: `subset; superset;`")
    return list(zip(statements[::2], statements[1::2], strict=True))


def _read_constraints(folder: Path, policy: Policy) -> list[Rule]:
    rules: list[Rule] = []
    for subset, superset in constraint_sources(folder):
        with superset.blamed():  # alone first, so that its own mistakes get its own line
            constraint_rules(superset.place, superset.text, superset.text, policy)
        with subset.blamed():
            rules += constraint_rules(subset.place, subset.text, superset.text, policy)
    return rules


def _columns(entry: Passage, schema: Schema, table_name: str, names: str) -> tuple[Table, list[Column]]:
    table = find_table(entry, schema, table_name)
    return table, find_columns(entry, table, names)


def _comparable(children: list[Column | None], parents: list[Column | None]) -> bool:
    return all(one and other and comparable(one, other) for one, other in zip(children, parents, strict=True))


def declared_keys(folder: Path, schema: Schema) -> Iterator[tuple[Passage, Key]]:
    for entry in declarations(folder / "pk.txt"):
        name, colon, names = entry.text.partition(":")
        if not colon or not names.strip():
            raise entry.error("expected table:column,column")
        table, columns = _columns(entry, schema, name, names)
        yield entry, Key(table.name, tuple(column.name for column in columns))


def declared_references(folder: Path, schema: Schema) -> Iterator[tuple[Passage, Reference | None]]:
    """The entries of fk.txt, with None for one that proofs cannot use."""
    for entry in declarations(folder / "fk.txt"):
        found = re.fullmatch(r"([^.:]+)\.([^.:]+):([^.:]+)\.([^.:]+)", entry.text)
        if found is None:
            raise entry.error("expected table.column:parent.column")
        (table, columns), (parent, targets) = (_columns(entry, schema, found[i], found[i + 1]) for i in (1, 3))
        if len(columns) != len(targets):
            raise entry.error("the two sides have different numbers of columns")
        reference = Reference(table.name, tuple(c.name for c in columns), parent.name, tuple(c.name for c in targets))
        yield entry, reference if _comparable([*columns], [*targets]) else None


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
    keys += (key for _, key in declared_keys(folder, schema))
    for entry, reference in declared_references(folder, schema):
        if reference is None:
            _logger.warning("%s", entry.error(IGNORED_REFERENCE))
        else:
            references.append(reference)
    not_null = [(table.name, column.name) for table in tables for column in table.columns if not column.nullable]
    return Theory(
        keys=tuple(dict.fromkeys(keys)), references=tuple(dict.fromkeys(references)), not_null=tuple(not_null)
    )
