"""GRANT statements, which writes.sql is made of, and which policies.sql may have too.

GRANT privileges ON table [WHERE condition] [WITH CHECK (condition)]
GRANT privileges ON table, table, ... [WHERE condition that mentions no row]
GRANT privileges ON * [EXCEPT (table, ...)] [WHERE condition that mentions no row]
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from blockaid.config.policy.passages import Passage, without_quotes
from blockaid.config.policy.schema_names import find_columns, find_table
from blockaid.query.logic.policy import Grant, Privilege
from blockaid.query.logic.schema import Schema, Table
from blockaid.query.plan.probes import NEW_ROWS
from blockaid.query.text.rendering import quote_name

_FORM = "GRANT privileges ON table [WHERE condition] [WITH CHECK (condition)]"
_GRANT = re.compile(
    r"GRANT\s+(?P<privileges>.*?)\s*\bON\s*(?P<table>\*|(?:`+x+`|[\w$]+)(?:\s*,\s*(?:`+x+`|[\w$]+))*)\s*"
    r"(?:EXCEPT\s*\((?P<exceptions>[^)]*)\)\s*)?"
    r"(?:WHERE\b\s*(?P<where>\S.*?)\s*)??(?:\bWITH\s+CHECK\s*\((?P<check>.*\S.*)\))?",
    re.IGNORECASE | re.DOTALL,
)
_PRIVILEGE = re.compile(r"\s*(ALL(?:\s+PRIVILEGES)?|\w+)\s*(?:\(([^)]*)\)\s*)?(?:,|\Z)", re.IGNORECASE)
Standalone = Callable[[str], str]  # puts the named views that a SELECT uses in front of it


@dataclass(frozen=True)
class GrantStatement:
    passage: Passage
    privileges: list[tuple[str, str | None]]  # in capitals, each with its list of columns
    tables: list[Table]
    is_for_several_tables: bool
    where: str
    check: str

    def name_for(self, table: Table, place: str) -> str:
        return f"{place} ({table.name})" if self.is_for_several_tables else place


def is_grant(passage: Passage) -> bool:
    return bool(re.match(r"GRANT\b", passage.text, re.IGNORECASE))


def read_grant(passage: Passage, schema: Schema) -> GrantStatement:
    bare = without_quotes(passage.text)
    if second := re.compile(r"\s*\bGRANT\b", re.IGNORECASE).search(bare, 1):
        line = passage.line + passage.text.count("\n", 0, second.start())
        raise passage.error(f"expected one grant; is a semicolon missing at the end of line {line}?")
    found = _GRANT.fullmatch(bare)
    if found is None:
        hint = "; a grant is for whoever meets its condition, so it has no TO" * bool(
            re.search(r"(?i)\bTO\b", passage.text)
        )
        raise passage.error(f"expected {_FORM}{hint}")
    part = {name: passage.text[slice(*found.span(name))] for name, text in found.groupdict().items() if text}
    listed = part.get("privileges", "")
    if not listed or _PRIVILEGE.sub("", listed):
        raise passage.error("expected privileges such as INSERT, UPDATE (column, column), DELETE before ON")
    privileges = [(one[1].split()[0].upper(), one[2]) for one in _PRIVILEGE.finditer(listed)]
    is_several = part["table"] == "*" or "," in found["table"]
    if is_several and ("check" in part or any(columns is not None for _, columns in privileges)):
        raise passage.error("a grant on several tables can have neither WITH CHECK nor a list of columns; name one")
    if part["table"] != "*":
        if "exceptions" in part:
            raise passage.error("EXCEPT goes only with ON *")
        names = part["table"].split(",") if is_several else [part["table"]]
        tables = list(dict.fromkeys(find_table(passage, schema, name) for name in names))
    else:
        excepted = [find_table(passage, schema, name) for name in part.get("exceptions", "").split(",") if name]
        tables = [table for table in schema.tables.values() if table not in excepted and not table.is_view]
    return GrantStatement(passage, privileges, tables, is_several, part.get("where", ""), part.get("check", ""))


def select_from(table: Table, condition: str, source: str = "", columns: str = "") -> str:
    listed = columns or ", ".join(quote_name(column.name) for column in table.columns)  # * would omit invisible ones
    return f"SELECT {listed} FROM {source}{quote_name(table.name)}" + (f" WHERE ({condition})" if condition else "")


def write_grants(statement: GrantStatement, place: str, standalone: Standalone) -> Iterator[Grant]:
    passage, where, check = statement.passage, statement.where, statement.check
    for word, names in statement.privileges:
        if word != "ALL" and word not in tuple(Privilege):
            hint = "SELECT belongs in policies.sql" if word == "SELECT" else "use INSERT, UPDATE, DELETE or ALL"
            raise passage.error(f"{word} is no privilege of writes.sql; {hint}")
        if names is not None and word != Privilege.UPDATE:
            raise passage.error(f"only UPDATE takes a list of columns, not {word}")
        if check and all(word == Privilege.DELETE for word, _ in statement.privileges):
            raise passage.error("WITH CHECK tests a new row, and DELETE makes none; use WHERE")
        for table in statement.tables:
            columns = None if names is None else frozenset(c.name for c in find_columns(passage, table, names))
            for privilege in Privilege if word == "ALL" else [Privilege(word)]:
                old = [] if privilege is Privilege.INSERT else [where]
                fresh = [] if privilege is Privilege.DELETE else [check or where]
                yield Grant(
                    statement.name_for(table, place),
                    privilege,
                    table.name,
                    columns,
                    conditions=tuple(dict.fromkeys(" ".join(text.split()) for text in (*old, *fresh) if text)),
                    old_rows=standalone(select_from(table, where)),
                    new_rows=standalone(select_from(table, check or where)),
                    unstored_rows=standalone(select_from(table, check or where, f"{NEW_ROWS} AS ", "*")),
                )
