"""The requests to warm a store with: those of a decision log, or of a request file."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path

from blockaid.authoring.replay.log_reader import LogReader, Record, size_of
from blockaid.authoring.replay.logged_requests import script_of
from blockaid.authoring.replay.request_files import Script, read_requests
from blockaid.authoring.workspace import Workspace
from blockaid.config.settings.model import ClockSettings
from blockaid.query.errors import SetupError
from blockaid.query.text.lexer import Mode

# A log does not say where a request ends. One that is taken to have ended too soon only yields fewer templates.
_MAX_WAITING_RECORDS = 20_000


def requests_in(
    path: Path, workspace: Workspace, clock: ClockSettings, modes: set[Mode], advance: Callable[[int], None]
) -> Iterator[Script]:
    """A log's session modes go into `modes`. `advance` is told of the file's bytes, as their requests are done with.

    Raises `SetupError`.
    """
    size = size_of(path)
    if not _is_log(path):
        scripts = read_requests(path)
        for script in scripts:
            yield script
            advance(size // len(scripts))
        return
    count = sum(record.has_values for record in LogReader(path))
    if not count:
        raise SetupError(f"{path}: the log has no values; serve with --log-values, or give request files")
    for records in _grouped(record for record in LogReader(path) if record.has_values):
        modes.add(records[-1].mode)
        yield script_of(workspace, clock, records)
        advance(size * len(records) // count)


def _is_log(path: Path) -> bool:
    try:
        return next(iter(LogReader(path)), None) is not None
    except SetupError:
        return False


def _grouped(records: Iterator[Record]) -> Iterator[list[Record]]:
    waiting: dict[str, list[Record]] = {}  # by request, the longest silent first
    count = 0
    for record in records:
        waiting[record.request] = waiting.pop(record.request, [])
        waiting[record.request].append(record)
        count += 1
        if count > _MAX_WAITING_RECORDS:
            ended = waiting.pop(next(iter(waiting)))
            count -= len(ended)
            yield ended
    yield from waiting.values()
