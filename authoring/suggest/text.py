"""Rules as SQL. Each join goes to a named view where it can, since a probe can ask only about a view."""

from __future__ import annotations

import itertools
import re
import textwrap
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from sqlglot.dialects.mysql import MySQL

from blockaid.authoring.sql_text import Spellings, identifier, quoted
from blockaid.authoring.suggest.accesses import READ, Usage
from blockaid.authoring.suggest.candidates import Candidates
from blockaid.authoring.suggest.choice import Rule
from blockaid.authoring.suggest.conditions import (
    WINDOWS,
    Condition,
    Is,
    Join,
    Options,
    Part,
    has_lookup,
    is_open,
    is_rowless,
    joins_within,
    needs_server,
    order_of,
)
from blockaid.authoring.suggest.meanings import ranks_within
from blockaid.query.logic.policy import Privilege

_WIDTH = 116
_KEYWORDS = {word.lower() for word in (*MySQL.Generator.RESERVED_KEYWORDS, *MySQL.Tokenizer.KEYWORDS)}


@dataclass
class Draft:
    """One statement of the policy."""

    name: str  # empty for a grant
    table: str  # or * for all
    sql: str
    exposure: str  # "public", "lookup", "users" for all who are logged in, or else "context"
    unsafe: str = ""  # why it is commented out
    shapes: list[str] = field(default_factory=list)  # of the statements that it is for, the most frequent first
    routes: list[str] = field(default_factory=list)


def plain_name(name: str) -> str:
    is_plain = re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name) and name.lower() not in _KEYWORDS
    return name if is_plain else identifier(name)


def _listed(start: str, names: Iterable[str]) -> str:
    lines = [start]
    for name in map(plain_name, names):
        if len(lines[-1]) + len(name) > _WIDTH:
            lines.append(" " * 6)
        lines[-1] += f"{' ' * (not lines[-1].endswith('('))}{name},"
    return "\n".join(lines).removesuffix(",")


class Writer:
    def __init__(self, candidates: Candidates, spellings: Spellings, named: Mapping[str, list[Rule]]) -> None:
        """`named` are the policy's own views."""
        self.views: list[Draft] = []
        self.lookups: set[str] = set()  # the parameters that they need
        self._columns, self._user, self._anonymous = candidates.columns, candidates.user, candidates.anonymous
        self._spellings, self._exclusions = spellings, candidates.exclusions
        self._taken = {name.lower() for name in (*named, *self._columns.policy.schema.tables)}
        self._written = [(rule, name) for name, rules in named.items() if len(rules) == 1 for rule in rules]
        self._waiting: list[Rule] = []

    def add_views(self, rules: list[Rule]) -> None:
        """Each comes after those that it builds on."""
        inner = [join for rule in rules if not rule.withheld for one in rule.options for join in joins_within(one)]
        self._joined = {
            (join.table, join.options): {j.other for j in inner if (j.table, j.options) == (join.table, join.options)}
            for join in inner
        }
        self._waiting = sorted(rules, key=lambda rule: bool(rule.withheld))
        while self._waiting:
            self._view(self._waiting.pop(0))

    def _view(self, rule: Rule) -> str:
        where = self._where(rule.table, rule.options, may_add=not rule.withheld)
        stored = self._columns.policy.schema.tables[rule.table].columns
        is_whole = all(column.name in rule.columns and not column.invisible for column in stored)
        select = "SELECT *" if is_whole else _listed("SELECT", (c.name for c in stored if c.name in rule.columns))
        stem = re.sub(r"[^a-z0-9]+", "_", self._name(rule).lower())[:60]
        names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        self._taken.add(name := next(name for name in names if name not in self._taken))
        lines = [f"CREATE VIEW {name} AS", select, f"FROM {plain_name(rule.table)}", where]
        self.views.append(self._draft(name, rule, _fitted(lines)))
        self._written += [(rule, name)] * (not rule.withheld)
        return name

    def _name(self, rule: Rule) -> str:
        parts = [part for option in rule.options for part in option]
        rank = ""
        for test in min(map(ranks_within, rule.options), key=repr)[:1]:
            word = test.column.removeprefix("is_")
            rank = word.replace("_id", f"_{test.value!s}") if isinstance(test.value, int) else str(test.value)
        if lookups := [part.column for part in parts if part[1] is Is.LOOKUP]:
            return f"{rule.table}_by_{lookups[0]}"
        if tokens := [part.table for part in parts if isinstance(part, Join) and has_lookup(frozenset([part]))]:
            return f"{rule.table}_by_{tokens[0]}"
        if all(map(is_rowless, rule.options)) and any(isinstance(part, Join) for part in parts):
            return f"{rule.table}_for_{rank or 'role'}"
        if all(any(part[1] is Is.PARAMETER for part in option) for option in rule.options):
            return f"my_{rule.table}" + f"_as_{rank}" * bool(rank)
        names = self._columns.names(rule.table)
        if not any(self._columns.is_content(rule.table, name) for name in rule.columns) and rule.columns != set(names):
            return f"{rule.table}_outline"
        return f"all_{rule.table}" if any(map(is_rowless, rule.options)) else f"visible_{rule.table}"

    def _draft(self, name: str, rule: Rule, sql: str) -> Draft:
        def is_for_all(condition: Condition, given: Collection[str]) -> bool:
            return is_open(frozenset(part for part in condition if part[1] is not Is.GIVEN or part[2] not in given))

        kinds = {
            "lookup": any(map(has_lookup, rule.options)),
            "public": any(map(is_open, rule.options)),
            "users": any(is_for_all(one, [self._user]) and not [*joins_within(one)] for one in rule.options),
            "context": True,
        }
        shapes, routes = ([text for text, _ in seen.most_common()] for seen in (rule.usage.shapes, rule.usage.routes))
        return Draft(name, rule.table, sql, next(filter(kinds.get, kinds)), rule.withheld, shapes, routes)

    def grants(self, rules: list[Rule]) -> list[Draft]:
        """Privileges with one condition and one verdict share a statement."""
        alike: dict[tuple[str, Options, str], list[Rule]] = {}
        for rule in rules:
            alike.setdefault((rule.table, rule.options, rule.withheld), []).append(rule)
        found = []
        for (table, options, _), shared in alike.items():
            usage, privileges = Usage(), []
            for rule in sorted(shared, key=lambda rule: list(Privilege).index(Privilege(rule.privilege))):
                usage.absorb(rule.usage)
                names = [name for name in self._columns.names(table) if name in rule.columns]
                privileges.append(_listed("UPDATE (", names) + ")" if names else str(rule.privilege))
            lines = [f"GRANT {', '.join(privileges)} ON {plain_name(table)}", self._where(table, options, False)]
            found.append(
                self._draft("", Rule("", table, options, frozenset(), shared[0].withheld, usage), _fitted(lines))
            )
        return found

    def for_all_tables(self, rule: Rule, but: list[str]) -> Draft:
        start = f"GRANT {READ if rule.privilege == READ else 'ALL'} ON *"
        lines = [_listed(f"{start} EXCEPT (", but) + ")" if but else start, self._where("", rule.options, False)]
        return self._draft("", rule, _fitted(lines))

    def _where(self, table: str, options: Options, may_add: bool) -> str:
        ordered = (
            sorted(option, key=order_of) for option in sorted(options, key=order_of)
        )  # since a part may add a view
        texts = [sorted((self._part(table, part, may_add) for part in parts), key=_plain_first) for parts in ordered]
        return "WHERE " + "\n   OR ".join(_factored(texts)) if all(texts) else ""

    def _part(self, table: str, part: Part, may_add: bool) -> str:
        column = plain_name(part.column)
        if isinstance(part, Join):
            no, other = "NOT " * part.is_negated, plain_name(part.other)
            if part.is_prefix:
                (tests,) = _factored([[self._part(table, one, False) for one in option] for option in part.options])
                below = f"{plain_name(table)}.{column} LIKE CONCAT(above.{other}, '%')"
                return f"{no}EXISTS (SELECT 1 FROM {plain_name(table)} above WHERE {below} AND {tests})"
            source = self._source(part, may_add and not part.is_negated)  # the server evaluates that whole
            return (
                f"{column} {no}IN (SELECT {other} FROM {source})" if part.column else f"EXISTS (SELECT 1 FROM {source})"
            )
        if part.op is Is.LOOKUP:
            self.lookups.add(name := re.sub(r"[^A-Z0-9]", "_", f"_{table}_{part.column}".upper()))
            return f"{column} = {name}"
        if part.op is Is.OUTSIDE:
            return f"{column} NOT IN ({self._exclusions[part.value].sql})"
        if part.op is Is.PARAMETER:
            return f"{column} = {part.value!s}"
        if part.op is Is.GIVEN:
            others = (f"{name} <> {quoted(value)}" for name, value in sorted(self._anonymous) if name == part.value)
            return " AND ".join(others) or f"{part.value!s} IS NOT NULL"
        if part.op in (Is.EQUAL, Is.UNEQUAL):
            assert isinstance(part.value, int | str)
            value = self._spellings.of(part.value) if isinstance(part.value, str) else part.value
            return f"{column} {part.op} {quoted(value)}"
        return f"({column} IS NULL OR {column} {WINDOWS[part.op]})" if part.op in WINDOWS else f"{column} {part.op}"

    def _source(self, join: Join, may_add: bool) -> str:
        def fits(rule: Rule) -> bool:
            return (
                (rule.table, rule.options) == (join.table, join.options)
                and join.other in rule.columns
                and not rule.withheld
            )

        if name := next((name for rule, name in self._written if fits(rule)), ""):
            return plain_name(name)
        if rule := next(filter(fits, self._waiting), None):
            self._waiting.remove(rule)
            return self._view(rule)
        if may_add and join.column and any(needs_server(one) or not is_open(one) for one in join.options):
            shown = (self._joined[join.table, join.options] | {self._columns.key(join.table)}) - {""}
            return self._view(Rule(READ, join.table, join.options, frozenset(shown)))
        where = self._where(join.table, join.options, may_add and bool(join.column))
        return f"{plain_name(join.table)} {' '.join(map(str.strip, where.splitlines()))}".rstrip()


def _plain_first(text: str) -> tuple[bool, bool, str]:
    return text.startswith("_"), "(SELECT" not in text, text


def _factored(options: list[list[str]]) -> list[str]:
    """Alternatives, in which a test that several of them share is said once."""
    options = sorted(options, key=lambda tests: (len(tests), tests))
    shared, count = Counter(test for tests in options for test in tests).most_common(1)[0]
    if count == 1:
        return [" AND ".join(tests) for tests in options]
    inner = [[test for test in tests if test != shared] for tests in options if shared in tests]
    rest = [tests for tests in options if shared not in tests]
    return [
        *(_factored(rest) if rest else ()),
        f"{shared} AND ({' OR '.join(_factored(inner))})" if all(inner) else shared,
    ]


def _fitted(lines: list[str]) -> str:
    """On as few lines as fit."""
    found = lines[:1]
    for line in filter(None, lines[1:]):
        is_short = "\n" not in line and len(found[-1].rpartition("\n")[2]) + len(line) < _WIDTH
        found[-1:] = [f"{found[-1]} {line}"] if is_short else [found[-1], line]
    return "\n".join(found)


def comment(text: str) -> str:
    """One line, whatever the text holds. A long one keeps its end, where a statement has its FROM and WHERE."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return "-- " + (text if len(text) <= 237 else f"{text[:100]} ... {text[-132:]}").rstrip()


def wrapped(text: str) -> list[str]:
    return [*map(comment, textwrap.wrap(text, _WIDTH))]
