"""policies.sql and writes.sql: what may be read, and what may be written."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path

from sqlglot import exp

from blockaid.config.files import read_text
from blockaid.config.policy.grants import GrantStatement, is_grant, read_grant, select_from, write_grants
from blockaid.config.policy.passages import Passage, sql_statements, without_quotes
from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import Formula, tables
from blockaid.query.logic.policy import Grant, Policy, Rule, View, is_server_condition
from blockaid.query.logic.schema import Schema
from blockaid.query.plan.analysis import recognise
from blockaid.query.plan.grants import grant_bodies, with_grants
from blockaid.query.plan.views import translate_rule, view_rules
from blockaid.query.text.lexer import Mode, splitter
from blockaid.query.text.parser import Parsed

_NAMED_VIEW = re.compile(r"CREATE\s+(?:OR\s+REPLACE\s+)?VIEW\s+`?([\w$]+)`?\s+AS\b\s*", re.IGNORECASE)
_NEEDS_PROBES = (
    "only the server can evaluate this condition, which has a negated or scalar subquery, a conversion, or arithmetic"
    " on _NOW; turn probes on, with --probes or probes = true"
)


@dataclass(frozen=True)
class ViewSource:
    name: str  # as its rules have it: its own, or else its place
    passage: Passage  # the SELECT as written
    sql: str  # the same, standing alone: the named views that it uses are common table expressions
    rowless_sql: str = ""
    is_for_all_rows: bool = False  # it comes from a grant on several tables


class _Reader:
    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._definitions: dict[str, str] = {}
        self._on_line: Counter[str] = Counter()

    def place(self, statement: Passage) -> str:
        self._on_line[statement.place] += 1
        count = self._on_line[statement.place]
        return statement.place + (f"#{count}" if count > 1 else "")

    def standalone(self, sql: str) -> str:
        """Let a SELECT use earlier named views as tables. A table's name always means the table."""
        words = set(re.findall(r"[\w$]+", sql)) - {name for name in self._definitions if self._schema.table(name)}
        used = [f"`{name}` AS ({text})" for name, text in self._definitions.items() if name in words]
        return f"WITH {', '.join(used)} ({sql})" if used else sql

    def rowless(self, condition: str) -> str:
        return self.standalone(f"SELECT 1 FROM DUAL WHERE ({condition})") if condition else ""

    def views(self, path: Path) -> Iterator[ViewSource]:
        lines: dict[str, int] = {}
        for statement in sql_statements(path, read_text(path)):
            if is_grant(statement):
                yield from self._granted(read_grant(statement, self._schema))
                continue
            named = _NAMED_VIEW.match(statement.text)
            if named is None and re.match(r"CREATE\b", statement.text, re.IGNORECASE):
                raise statement.error("expected CREATE VIEW name AS SELECT ..., with no options and no list of columns")
            name, text = (named[1], statement.text[named.end() :]) if named else (self.place(statement), statement.text)
            if name in lines:
                raise statement.error(f"there is already a view named {name}, on line {lines[name]}")
            lines[name], sql = statement.line, self.standalone(text)
            yield ViewSource(name, replace(statement, text=text), sql, self.rowless(_outer_filter(text)))
            if named:
                self._definitions[name] = sql

    def _granted(self, grant: GrantStatement) -> Iterator[ViewSource]:
        if grant.privileges != [("SELECT", None)] or grant.check:
            raise grant.passage.error(
                "in policies.sql the only grant is GRANT SELECT ON table [WHERE condition]; write a view to show only"
                " some columns, and put other privileges into writes.sql"
            )
        place, rowless = self.place(grant.passage), self.rowless(grant.where)
        for table in grant.tables:
            sql = self.standalone(select_from(table, grant.where))
            yield ViewSource(grant.name_for(table, place), grant.passage, sql, rowless, grant.is_for_several_tables)


def _outer_filter(select: str) -> str:
    bare = without_quotes(select)
    depths = list(accumulate((character == "(") - (character == ")") for character in bare))
    ends = [found.end() for found in re.finditer(r"\bWHERE\b", bare, re.IGNORECASE) if not depths[found.start()]]
    return select[ends[0] :] if len(ends) == 1 and not re.search(r"(?i)\bUNION\b", bare[: ends[0]]) else ""


def view_sources(folder: Path, schema: Schema) -> list[ViewSource]:
    return list(_Reader(schema).views(folder / "policies.sql"))


def with_views_and_grants(folder: Path, policy: Policy) -> Policy:
    reader, rules, views = _Reader(policy.schema), list[Rule](), {}
    conditions: list[str] = []  # each SELECT that has one
    for source in reader.views(folder / "policies.sql"):
        if source.is_for_all_rows:
            _check_rowless(source.passage, source.rowless_sql, policy)
        with source.passage.blamed():
            own = view_rules(source.name, source.sql, policy)
        _check_probes(source.passage, [rule.body for rule in own], policy)
        rules += own
        views[source.name] = View(source.name, source.sql, source.rowless_sql, source.is_for_all_rows)
        conditions.append(source.sql)
    policy = replace(policy, theory=replace(policy.theory, views=tuple(rules)), views=views)
    if (folder / "writes.sql").exists():
        bodies = list(_read_grants(folder / "writes.sql", reader, policy))
        policy = replace(policy, theory=with_grants(policy, bodies), grants=tuple(grant for grant, _ in bodies))
        conditions += (sql for grant, _ in bodies for sql in (grant.old_rows, grant.new_rows))
    return replace(policy, depends_on_time_zone=_depends_on_time_zone(conditions, policy))


def _read_grants(path: Path, reader: _Reader, policy: Policy) -> Iterator[tuple[Grant, list[Formula]]]:
    for passage in sql_statements(path, read_text(path)):
        statement = read_grant(passage, policy.schema)
        rowless = reader.rowless(statement.where)
        if statement.is_for_several_tables:
            _check_rowless(passage, rowless, policy)
        elif statement.check or not _is_valid(rowless, policy):
            rowless = ""
        for grant in write_grants(statement, reader.place(passage), reader.standalone):
            with passage.blamed():
                bodies = grant_bodies(grant, policy)
            _check_probes(passage, bodies, policy)
            yield replace(grant, rowless_sql=rowless), bodies


def _is_valid(select: str, policy: Policy) -> bool:
    try:
        return bool(translate_rule(select, policy))
    except Unsupported:
        return False


def _check_rowless(passage: Passage, select: str, policy: Policy) -> None:
    try:
        if select:
            translate_rule(select, policy)
    except Unsupported as problem:
        raise passage.error(f"unsupported: {problem}; a grant on several tables can mention no row") from None


def _check_probes(passage: Passage, bodies: list[Formula], policy: Policy) -> None:
    if not policy.allows_probes and any(is_server_condition(name) for b in bodies for name in tables(b).values()):
        raise passage.error(_NEEDS_PROBES)


def rule_naming_database(policy: Policy) -> str:
    """The name of a view or grant that qualifies a table with its database, if there is one."""
    selects = [(view.name, view.sql) for view in policy.views.values()]
    selects += ((grant.name, sql) for grant in policy.grants or () for sql in (grant.old_rows, grant.new_rows))
    word = policy.schema.database.lower().partition("`")[0]
    for name, sql in selects:
        parsed = recognise(splitter(Mode()).split(sql.encode())[0], Mode()) if word in sql.lower() else None
        if isinstance(parsed, Parsed) and any(table.db for table in parsed.tree.find_all(exp.Table)):
            return name
    return ""


def _depends_on_time_zone(selects: list[str], policy: Policy) -> bool:
    stamps = {c.name.lower() for t in policy.schema.tables.values() for c in t.columns if c.type == "timestamp"}
    suspects = [sql for sql in dict.fromkeys(selects) if any(name in sql.lower() for name in (*stamps, "unixtime"))]
    return any(translate_rule(sql, policy)[1].depends_on_time_zone for sql in suspects)
