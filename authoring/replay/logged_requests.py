"""A request from the decision log, as a script that can be played again."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from blockaid.authoring.replay.log_reader import Record
from blockaid.authoring.replay.request_files import Circumstances, NamedRow, Script, Step
from blockaid.authoring.sql_text import statement
from blockaid.authoring.workspace import Workspace
from blockaid.config.settings.model import ClockSettings
from blockaid.query.errors import Unsupported


def script_of(workspace: Workspace, clock: ClockSettings, records: Sequence[Record]) -> Script:
    last = records[-1]
    now = last.time.astimezone(clock.tzinfo).replace(tzinfo=None)
    return Script(last.request, f"{last.path}:{last.line}", [_step(workspace, record) for record in records], now)


def _step(workspace: Workspace, record: Record) -> Step:
    mode, declared = record.mode, workspace.policy.parameters
    sql = record.sql.decode("cp1252" if mode.charset == "latin1" else "utf-8", errors="replace")
    if record.parameters is not None:
        with suppress(Unsupported):  # the text as it stands is then refused again
            sql = statement(*record.statement(), backslash_escapes=mode.backslash_escapes)
    modes = {
        "ANSI_QUOTES": mode.ansi_quotes,
        "PIPES_AS_CONCAT": mode.pipes_as_concat,
        "NO_BACKSLASH_ESCAPES": not mode.backslash_escapes,
    }
    circumstances = Circumstances(
        # Shadow mode keeps the parameters that the policy does not declare.
        context={name: value for name, value in record.context.items() if name in declared},
        sql_mode=tuple(name for name, is_on in modes.items() if is_on),
        error=record.fields.error,
        warnings=record.fields.warnings,
        held=record.held,
    )
    probes: dict[str, list[NamedRow]] = {}
    for probe, row in record.probed:
        probes.setdefault(probe.view, []).append(row)
    return Step(sql, rows=record.rows, insert_id=record.fields.insert_id, logged=circumstances, probes=probes)
