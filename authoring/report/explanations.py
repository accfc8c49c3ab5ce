"""Explanations for a report's most frequent violations, from playing one request of each again."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from blockaid.authoring.explain.explanation import ViewText
from blockaid.authoring.explain.logged import explain_last
from blockaid.authoring.replay.log_reader import Record
from blockaid.authoring.report.summary import Group
from blockaid.authoring.workspace import Workspace
from blockaid.config.settings.model import ClockSettings
from blockaid.query.errors import SetupError

_MAX_CHARACTERS = 8 << 20  # bounds the memory that the requests to explain take together


def add_explanations(
    violations: Sequence[Group],
    records: Iterable[Record],
    workspace: Workspace,
    clock: ClockSettings,
    advance: Callable[[int], None],
) -> None:
    requests: dict[str, list[Record]] = {violation.request: [] for violation in violations}
    room = _MAX_CHARACTERS
    for record in records:
        if record.request in requests:
            room -= len(str(record.fields))
            requests[record.request].append(record)
            if room < 0:
                room += sum(len(str(held.fields)) for held in requests.pop(record.request))
    for violation in violations:
        request = requests.get(violation.request, [])
        ids = [record.id for record in request]
        if violation.decision in ids:
            violation.explanation = _lines(workspace, clock, request[: ids.index(violation.decision) + 1])
        advance(1)


def _lines(workspace: Workspace, clock: ClockSettings, request: Sequence[Record]) -> list[str]:
    try:
        found = explain_last(workspace, clock, request)
    except SetupError as problem:
        return [f"It could not be played again: {problem}"]
    if found.verdict == "allow":
        return ["The policy that this report was given allows it."]
    nearest = ("; ".join([f"Nearest {_kind(view)}: {view.name}", *view.lacks]) for view in found.nearest[:1])
    off = "" if workspace.policy.allows_probes else ", but probes are off"
    probes = (
        f"A row from this probe would justify it{off}: {one[0]}" for one in found.helpful_probes[:1] if not one[1:]
    )
    return [*found.notes, *(cause for cause in found.causes if cause != request[-1].reason), *nearest, *probes]


def _kind(view: ViewText) -> str:
    return "grant" if view.is_grant else "view"
