"""A policy as its author sees it: the rules together with the text that they came from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from blockaid.config.policy.folder import constraint_sources, load_policy
from blockaid.config.policy.views import ViewSource, view_sources
from blockaid.query.logic.policy import Policy, Rule
from blockaid.query.logic.schema import Schema
from blockaid.solverfarm.search.rulebook import Rulebook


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
    def policy_texts(self) -> list[str]:
        """The SQL of every view and constraint."""
        constraints = (passage.text for pair in constraint_sources(self.folder) for passage in pair)
        return [*(source.sql for source in self.views.values()), *constraints]

    def text_of(self, view: str) -> str:
        return " ".join(self.views[view].passage.text.split())
