"""Guesses at what columns mean: which refer to other rows, which are flags, and which hold content."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from functools import cache, cached_property
from typing import NamedTuple, TypeAlias

from blockaid.query.logic.policy import Policy
from blockaid.query.logic.readings import INTEGER_TYPES, TEXT_TYPES, comparable
from blockaid.query.logic.schema import Column

Place: TypeAlias = tuple[str, str]  # a table and a column
_is_users = re.compile(r"(\w+_)?(user|account|member|customer)s?", re.IGNORECASE).fullmatch
_is_person = re.compile(r"author|owner|creator|sender|recipient|assignee|assigned_to|\w+_by").fullmatch
_is_identifier = re.compile(r"(?i:(^|_)(id|guid|uuid))$|[A-Za-z]I[dD]$").search
_is_state = re.compile(r"(^|_)(status|state|visibility|type|kind|role|sharing|builtin)$", re.IGNORECASE).search
_is_position = re.compile(r"(^|_)(path|slug|identifier)$", re.IGNORECASE).search
_TIMES = ("datetime", "timestamp")
_FIGURES = ("date", "time", "year", "decimal", "float", "double")


class Link(NamedTuple):
    """A foreign key. A polymorphic one holds only where the `kind` column has this value."""

    column: str
    parent: str
    key: str
    kind: tuple[str, str] | None = None


def _squashed(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


class Columns:
    def __init__(
        self,
        policy: Policy,
        joined: Collection[tuple[Place, Place]] = (),
        kinds: Mapping[Place, Collection[str]] | None = None,
    ) -> None:
        """From a log come the columns that statements `joined`, and the values of columns such as `owner_type`."""
        self.policy, self._joined, self._kinds = policy, joined, kinds or {}
        self._tables = {_squashed(name): name for name in policy.schema.tables}
        self.links = cache(self._links)
        self.entity = cache(self._entity)
        self.identifies = cache(self._identifies)
        self.is_flag = cache(self._is_flag)
        self.is_content = cache(self._is_content)

    def column(self, table: str, name: str) -> Column:
        column = self.policy.schema.tables[table].column(name)
        assert column is not None
        return column

    def names(self, table: str) -> list[str]:
        return [column.name for column in self.policy.schema.tables[table].columns]

    def is_key(self, table: str, name: str) -> bool:
        return (name,) in self.policy.keys.get(table, ())

    def key(self, table: str) -> str:
        """The column by which others refer to the table's rows; empty if there is none."""
        keys = self.policy.keys.get(table)
        return keys[0][0] if keys and len(keys[0]) == 1 else ""

    @cached_property
    def users(self) -> str:
        """Among the tables with a likely name, the one that most others refer to; empty if there is none."""
        referred = [reference.parent for reference in self.policy.theory.references]
        named = [name for name in self.policy.schema.tables if _is_users(name) and self.key(name)]
        return max(named, key=lambda name: ("user" in name.lower(), referred.count(name), -len(name)), default="")

    @cached_property
    def people(self) -> set[str]:
        """The table of users, and any that stands for them, as `people` does where some have no account."""
        return {self.users, *(name for name in self.policy.schema.tables if name.lower() in ("people", "persons"))}

    def _links(self, table: str) -> list[Link]:
        declared = [
            Link(reference.columns[0], reference.parent, reference.parent_columns[0])
            for reference in self.policy.theory.references
            if reference.table == table and len(reference.columns) == 1
        ]
        taken = {self.key(table), *(link.column for link in declared)}
        guessed = [
            link
            for name in self.names(table)
            if name not in taken and _is_identifier(name)
            for link in self._guessed(table, name)
            if link.key and comparable(self.column(table, name), self.column(link.parent, link.key))
        ]
        taken |= {link.column for link in guessed}
        # A column with no table of its own, such as `space`, may still be half of a membership's key.
        shared = [
            Link(name, other, name)
            for other, keys in self.policy.keys.items()
            for name in (keys[0] if len(keys[0]) == 2 else ())
            if name in self.names(table) and name not in taken and name not in self.policy.keys.get(table, [()])[0]
            if self.column(table, name).type in INTEGER_TYPES - {"tinyint"} and not _is_identifier(name)
        ]
        return declared + guessed + shared

    def _guessed(self, table: str, name: str) -> Iterator[Link]:
        stem, _, suffix = re.sub(r"(?<![_u])id$", "_id", name.lower()).rpartition("_")
        if kind := self.policy.schema.tables[table].column(f"{stem}_type"):
            for value in sorted(self._kinds.get((table, kind.name), ())):
                if parent := self._table_named(value):
                    yield Link(name, parent, self.key(parent), (kind.name, value))
            return
        words, own = stem.split("_"), table.lower().split("_")[0]
        namesakes = {other for other in self.policy.schema.tables if name.lower() == self.key(other).lower()}
        declared = {one.parent for one in self.policy.theory.references if one.columns == (name,)}
        joined = (
            other for here, (other, key) in sorted(self._joined) if here == (table, name) and key == self.key(other)
        )
        # A subclass that shares its parent's table, as groups may share that of users.
        classes = (
            (other, map(_squashed, values)) for (other, column), values in self._kinds.items() if column == "type"
        )
        guesses = [
            *joined,
            *(min(found) for found in (namesakes, declared) if len(found) == 1 and stem not in ("", "parent")),
            *map(self._table_named, (stem, own + stem, own.removesuffix("s") + stem)),  # as issue_statuses
            table * (stem in ("parent", "root")),
            self.users * bool(_is_person(stem)),
            *(other for other, values in classes if _squashed(stem) in values),
            *map(self._table_named, (words[-1], own + words[-1], words[0])),  # as fixed_version_id, or issue_from_id
        ]
        if stem and (parent := next(filter(None, guesses), "")):
            yield Link(name, parent, suffix if self.is_key(parent, suffix) else self.key(parent))

    def _table_named(self, word: str) -> str:
        word = _squashed(word)
        spellings = (word, f"{word}s", f"{word}es", f"{word[:-1]}ies", re.sub("person$", "people", word))
        return next((self._tables[one] for one in spellings if word and one in self._tables), "")

    def _entity(self, table: str, name: str) -> str:
        """The table whose rows a column names. Empty if in doubt."""
        seen: set[Place] = set()
        while link := next((one for one in self.links(table) if one.column == name and not one.kind), None):
            if (table, name) in seen:
                break
            seen.add((table, name))
            table, name = link.parent, link.key
        return table if seen or name == self.key(table) else ""

    def _identifies(self, table: str, name: str) -> bool:
        """Whether its values name things, as ids do, rather than describe them."""
        is_link = any(link.column == name for link in self.links(table))
        return is_link or self.is_key(table, name) or bool(_is_identifier(name))

    def _is_flag(self, table: str, name: str) -> bool:
        """Whether it takes a few values that the code knows, as `live` and `status` do."""
        kind = self.column(table, name).type
        is_named_so = bool(_is_state(name)) and kind in INTEGER_TYPES | TEXT_TYPES
        return (kind in ("tinyint", "enum") or is_named_so) and not self.identifies(table, name)

    def is_text(self, table: str, name: str) -> bool:
        """Whether it is content, and more than a date or an amount."""
        kind = self.column(table, name).type
        return self.is_content(table, name) and kind not in _FIGURES

    def _is_content(self, table: str, name: str) -> bool:
        """Whether it is more than where a row stands among the others, and its state."""
        is_plain = self.column(table, name).type in (*INTEGER_TYPES, *_TIMES) or self.is_flag(table, name)
        return not (is_plain or _is_identifier(name) or _is_position(name) or self.entity(table, name))
