"""A policy as its author sees it: the rules together with the text that they came from."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from blockaid.config.policy.folder import constraint_sources, load_policy
from blockaid.config.policy.passages import Passage, optional_text, sql_statements
from blockaid.config.policy.views import ViewSource, view_sources
from blockaid.query.logic.formula import tables
from blockaid.query.logic.policy import Policy, Rule, is_server_condition, may_read
from blockaid.query.logic.schema import Schema
from blockaid.solverfarm.search.rulebook import Rulebook


def statement_of(name: str) -> str:
    """The statement that a view or grant comes from. One GRANT ON * makes many, such as "writes.sql:4 (users)"."""
    return name.partition(" (")[0]


@dataclass(frozen=True)
class Workspace:
    folder: Path
    policy: Policy
    views: dict[str, ViewSource]

    @classmethod
    def load(cls, folder: Path, schema: Schema, probes: bool = False) -> Workspace:
        """Raises `SetupError`."""
        policy = load_policy(folder, schema, probes)
        return cls(folder, policy, {source.name: source for source in view_sources(folder, schema)})

    @cached_property
    def book(self) -> Rulebook:
        return Rulebook(self.policy.theory)

    @cached_property
    def rules(self) -> dict[str, list[Rule]]:
        """Each view's rules. A view whose condition is plainly false has none."""
        found: dict[str, list[Rule]] = {name: [] for name in self.views}
        for rule in self.policy.theory.views:
            found.get(rule.name, []).append(rule)  # or it is a grant's
        return found

    @cached_property
    def passages(self) -> dict[str, Passage]:
        """Where each view and each grant is written."""
        path, on_line, grants = self.folder / "writes.sql", Counter[str](), {}
        for passage in sql_statements(path, optional_text(path)):
            on_line[passage.place] += 1
            grants[passage.place + f"#{on_line[passage.place]}" * (on_line[passage.place] > 1)] = passage
        of_grants = {grant.name: grants[statement_of(grant.name)] for grant in self.policy.grants or ()}
        return {name: source.passage for name, source in self.views.items()} | of_grants

    @cached_property
    def policy_texts(self) -> list[str]:
        """The SQL of every view, grant and constraint."""
        constraints = (passage.text for pair in constraint_sources(self.folder) for passage in pair)
        grants = (condition for grant in self.policy.grants or () for condition in grant.conditions)
        return [*(source.sql for source in self.views.values()), *grants, *constraints]

    def text_of(self, name: str) -> str:
        return " ".join(self.passages[name].text.split())

    def place_of(self, name: str) -> str:
        return f"{self.passages[name].path}:{self.passages[name].line}"

    def tables_read(self, rule: Rule) -> set[str]:
        """The stored tables that a rule depends on, those inside a test that only the server can evaluate included."""
        names, stored = set(tables(rule.body).values()), self.policy.schema.tables
        conditions = [name for name in names if is_server_condition(name)]
        return (names & stored.keys()) | {table for name in conditions for table in stored if may_read(name, table)}
