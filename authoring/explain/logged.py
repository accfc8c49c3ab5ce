"""Explaining a decision from the log, by playing its request again."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from blockaid.authoring.explain.explanation import Explanation, explain, view_text
from blockaid.authoring.explain.probe_advice import ProbeText
from blockaid.authoring.replay.log_reader import LogReader, Record, request_of
from blockaid.authoring.replay.logged_requests import script_of
from blockaid.authoring.replay.player import Player
from blockaid.authoring.workspace import Workspace
from blockaid.config.settings.model import ClockSettings
from blockaid.query.errors import SetupError

_UNDETERMINED = "it depends on a probe that shadow mode could not send in time"


def last_refusal(path: Path) -> str:
    """Its decision id."""
    found = None
    for record in LogReader(path):
        found = record.id if record.is_block else found
    if found is None:
        raise SetupError(f"{path}: holds no refusal; name a decision by its id")
    return found


def explain_logged(workspace: Workspace, clock: ClockSettings, path: Path, decision_id: str) -> Explanation:
    records = request_of(path, decision_id)
    if not records:
        raise SetupError(f"{path}: holds no decision {decision_id}; it may be in a log that has been rotated")
    return explain_last(workspace, clock, records)


def explain_last(workspace: Workspace, clock: ClockSettings, records: Sequence[Record]) -> Explanation:
    """Explain the last of `records`, which are one request's decisions from its start."""
    last = records[-1]
    if last.has_values and last.sql:
        script = script_of(workspace, clock, records)
        explanation = explain(workspace, last.request, Player(workspace, clock).play(script, afresh=True))
    else:
        explanation = _as_logged(workspace, records)
    if last.fields.policy not in ("", workspace.policy.digest):
        explanation.notes.append("The decision was made under another policy or schema than this one.")
        if last.has_values and any(probe.found == 0 for probe in explanation.probes):
            explanation.notes.append("A probe whose answer is not in the log is taken to return no row.")
    if explanation.verdict != last.fields.verdict:
        was = f"refused ({last.reason})" if last.is_block else "undetermined" if last.is_undetermined else "allowed"
        explanation.notes.append(f"The log has it as {was}. What follows is the verdict on playing the request again.")
    if not workspace.policy.allows_probes and any(record.fields.probes for record in records):
        explanation.notes.append("The proxy had probes on, and here they are off; add --probes.")
    if any(record.fields.rows_cut or record.fields.dropped for record in records):
        explanation.notes.append("The log may lack some of this request's statements or rows.")
    return explanation


def _as_logged(workspace: Workspace, records: Sequence[Record]) -> Explanation:
    last = records[-1]
    return Explanation(
        *(last.request, len(records), last.shape, last.fields.verdict, last.fields.decided_by, last.reason),
        notes=[]
        if last.has_values
        else [
            "The log has no values, so this is only what it says. For the full explanation, serve with --log-values."
        ],
        views=[view_text(workspace, name) for name in last.fields.views if name in workspace.passages],
        probes=[ProbeText(probe.view, probe.table, probe.by, "", probe.found) for probe in last.fields.probes],
        causes=[last.reason] if last.is_block else [_UNDETERMINED] if last.is_undetermined else [],
    )
