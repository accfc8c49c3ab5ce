"""A warning, what to do about it, and how a policy says that it is meant."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import takewhile
from typing import Final

from blockaid.authoring.workspace import Workspace
from blockaid.config.files import read_text

ADVICE: Final = {
    "subsumed": "Delete the view, or narrow the one that shows more than you meant.",
    "never-matches": "Correct the condition, or delete the view.",
    "missing-join": "Add the condition. Without it, one matching row on one side opens every row on the other.",
    "public-secret": "List the other columns in place of *. For logging in, show the secret in a view of its own, "
    "under a context parameter that is set only while the password is checked.",
    "countable-key": "Look the row up by a long random token, or tie it to the user with a context parameter. If the "
    "rows are public, drop the lookup parameter.",
    "escalation": "Name the columns that may change, or add a condition on whose standing the row is written.",
    "needs-probes": "Turn probes on, with probes = true.",
    "unindexed-probe": "Add the index, or each load by key scans the table.",
    "unused-parameter": "Delete the declaration, unless the application still sets it.",
    "ignored-key": "Give the two columns one type and collation, or delete the entry.",
    "unchecked": "Review it yourself. For a probe, run check with the application's account.",
}
_ACCEPTS = re.compile(r"(?:--|#)\s*accept\s+([\w, -]+)", re.IGNORECASE).match


@dataclass(frozen=True)
class Finding:
    kind: str
    place: str  # file and line
    message: str
    view: str = ""

    @classmethod
    def about(cls, workspace: Workspace, name: str, kind: str, text: str) -> Finding:
        """`text` is the rest of a sentence about a view or a grant."""
        noun = "view" if name in workspace.views else "grant"
        subject = f"this {noun}" if name.startswith(workspace.passages[name].place) else f"{noun} {name}"
        return cls(kind, workspace.place_of(name), f"{subject} {text}", name)


def is_accepted(workspace: Workspace, finding: Finding) -> bool:
    """Whether the comments just above its statement hold a line such as `-- accept subsumed: it documents a rule`."""
    if (passage := workspace.passages.get(finding.view)) is None:
        return False
    above = (line.strip() for line in reversed(read_text(passage.path).split("\n")[: passage.line - 1]))
    comments = takewhile(lambda line: line.startswith(("--", "#")), above)
    return any(finding.kind in re.split(r"[, ]+", found[1].lower()) for found in map(_ACCEPTS, comments) if found)
