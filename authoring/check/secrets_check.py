"""Views that give credentials to anybody, and lookups whose key is no secret. Both go by names and types alone."""

from __future__ import annotations

import re
from collections.abc import Iterator

from blockaid.authoring.check.findings import Finding
from blockaid.authoring.check.review import public_rules, shown_by
from blockaid.authoring.phrases import listed
from blockaid.authoring.secrets import is_credential
from blockaid.authoring.workspace import Workspace, statement_of
from blockaid.query.logic.formula import Atom, Attr, Const, Op, Param, atoms, attrs, conjuncts, tables
from blockaid.query.logic.policy import NEAR_NOW, Policy, Rule, is_pseudo
from blockaid.query.logic.readings import INTEGER_TYPES
from blockaid.query.logic.schema import Column, Table

_MAX_SHORT_TEXT, _MAX_SHORT_DIGITS = 8, 12
_FEW_VALUES = (INTEGER_TYPES - {"bigint"}) | {"bit", "enum", "set", "year", "date", "time", "datetime", "timestamp"}
_IS_NUMBERED = re.compile(r"(^|_)(number|no|nr|serial)$", re.IGNORECASE).search
_IS_RANDOM = re.compile(r"(^|_)(uuid|guid|key|nonce|hash|digest)$", re.IGNORECASE).search

_Stored = tuple[Table, Column]


def exposed_secrets(workspace: Workspace) -> list[Finding]:
    policy, secrets = workspace.policy, dict[str, list[str]]()
    first_rule: dict[str, Rule] = {}  # of each statement, since a GRANT on many tables is one
    for rule in public_rules(workspace):
        if names := _secrets_shown(rule, policy):
            secrets.setdefault(statement_of(rule.name), []).extend(names)
            first_rule.setdefault(statement_of(rule.name), rule)
    found = []
    for statement, rule in first_rule.items():
        keys = _names(rule, policy, _presented(rule))
        reader = f"anybody who knows {listed(keys)}" if keys else "a request with no context"
        text = f"shows {listed(secrets[statement])} to {reader}"
        found.append(Finding.about(workspace, rule.name, "public-secret", text))
    return found


def _secrets_shown(rule: Rule, policy: Policy) -> list[str]:
    keys = _presented(rule)
    if any(_is_unguessable(policy, *stored) for stored in _stored(rule, policy, keys)):
        return []
    known = {attr for atom in _equalities(rule) if any(isinstance(t, Const) for t in atom.args) for attr in attrs(atom)}
    shown = [attr for attr in shown_by(rule) if attr not in known and attr not in keys]
    return [_name(*stored) for stored in _stored(rule, policy, shown) if is_credential(*stored)]


def countable_keys(workspace: Workspace) -> list[Finding]:
    found = []
    for name, rules in workspace.rules.items():
        if text := next(filter(None, (_counting(rule, workspace.policy) for rule in rules)), ""):
            found.append(Finding.about(workspace, name, "countable-key", text))
    return found


def _counting(rule: Rule, policy: Policy) -> str:
    if any(attrs(atom) and any(isinstance(term, Param) for term in atom.args) for atom in atoms(rule.body)):
        return ""  # the context picks the rows, and the key only narrows them
    keys = list(_stored(rule, policy, _presented(rule)))
    reasons = [_why_countable(policy, *key) for key in keys]
    if not keys or not all(reasons):
        return ""
    shown = _stored(rule, policy, shown_by(rule))
    if all((table, c) in keys and (c.auto_increment or _IS_NUMBERED(c.name)) for table, c in shown):
        return ""  # it only tells which numbers are taken
    counted = listed(f"{_name(*key)} ({reason})" for key, reason in zip(keys, reasons, strict=True))
    return f"shows all its rows to anybody who counts through {counted}"


def _why_countable(policy: Policy, table: Table, column: Column) -> str:
    """Empty if it may have too many values to try."""
    references = (one for one in policy.theory.references if (one.table, one.columns) == (table.name, (column.name,)))
    parents = (policy.schema.tables[one.parent].column(one.parent_columns[0]) for one in references)
    if column.auto_increment or any(parent and parent.auto_increment for parent in parents):
        return "an auto-increment id"
    if column.type in _FEW_VALUES or (column.precision and column.precision <= _MAX_SHORT_DIGITS):
        return "a short number" if column.type in (*INTEGER_TYPES, "decimal") else f"of type {column.type}"
    length = re.fullmatch(r"(?:var)?char\((\d+)\)", column.declaration)
    if length and int(length[1]) <= _MAX_SHORT_TEXT:
        return f"at most {length[1]} characters"
    return "a number, by its name" if _IS_NUMBERED(column.name) else ""


def _is_unguessable(policy: Policy, table: Table, column: Column) -> bool:
    is_random = is_credential(table, column) or column.type == "uuid" or bool(_IS_RANDOM(column.name))
    return is_random and not _why_countable(policy, table, column)


def _equalities(rule: Rule) -> list[Atom]:
    return [part for part in conjuncts(rule.body) if isinstance(part, Atom) and part.op == Op.EQUAL]


def _presented(rule: Rule) -> list[Attr]:
    """The columns that are equated with a lookup parameter."""
    lookups = {alias for alias, table in tables(rule.body).items() if is_pseudo(table) and table != NEAR_NOW}
    sides = (attrs(atom) for atom in _equalities(rule) if any(attr.alias in lookups for attr in attrs(atom)))
    return [attr for own in sides for attr in own if attr.alias not in lookups]


def _stored(rule: Rule, policy: Policy, wanted: list[Attr]) -> Iterator[_Stored]:
    table_of = tables(rule.body)
    for attr in wanted:
        if (table := policy.schema.tables.get(table_of[attr.alias])) and (column := table.column(attr.name)):
            yield table, column


def _name(table: Table, column: Column) -> str:
    return f"{table.name}.{column.name}"


def _names(rule: Rule, policy: Policy, wanted: list[Attr]) -> list[str]:
    return [_name(*stored) for stored in _stored(rule, policy, wanted)]
