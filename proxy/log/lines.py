"""The decision log: one JSON object a line. docs/shadow-mode.md describes the fields."""

from __future__ import annotations

import json
import logging
import re
import time
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any, Final, TypeAlias
from urllib.parse import unquote

from blockaid.config.files import os_cause
from blockaid.proxy.log.writer import LineWriter, LogFile
from blockaid.query.errors import SetupError

_logger = logging.getLogger(__name__)
FORMAT: Final = 1
LINE_START: Final = b'{"format":'
Fields: TypeAlias = dict[str, Any]

# Other tags, such as trace ids and user names, differ by request and may be data.
_KEPT_TAGS = frozenset({"application", "app_name", "controller", "namespaced_controller", "action", "route", "job"})
_TAG = re.compile(r"(?:^|,)\s*(\w+)(?:='((?:[^'\\]|\\.)*)'|:([^,]*))")
_DROPPED = re.compile(rb',"dropped":(\d+)}\n')
_MAX_TAG_LENGTH = 200
_encode = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def query_tags(comments: Iterable[bytes]) -> dict[str, str]:
    """What /*controller:posts,action:show*/ or /*controller='posts'*/ says of the code that sent a statement."""
    return {
        name: (unquote(quoted.replace("\\'", "'")) or plain.strip())[:_MAX_TAG_LENGTH]
        for comment in comments
        for name, quoted, plain in _TAG.findall(comment[2:-2].decode(errors="replace"))
        if name in _KEPT_TAGS
    }


def spell(data: bytes | None) -> str | dict[str, str] | None:
    """Bytes as JSON: a string if they are UTF-8, else {"hex": ...}."""
    try:
        return None if data is None else data.decode()
    except UnicodeDecodeError as problem:
        return {"hex": problem.object.hex()}


@lru_cache(maxsize=4)
def _second(seconds: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(seconds))


def timestamp(nanoseconds: int) -> str:
    seconds, micros = divmod(nanoseconds // 1000, 1_000_000)
    return f"{_second(seconds)}.{micros:06d}Z"


class DecisionLog:
    def __init__(self, path: Path, with_values: bool = False) -> None:
        """Raises `SetupError`."""
        try:
            self._file = LogFile(path)
        except OSError as problem:
            raise SetupError(f"{path}: the log cannot be written: {os_cause(problem)}") from None
        self.with_values = with_values
        self.unchecked = 0  # statements that shadow mode had no room for
        self._writer = LineWriter(self._file.write, str(path))
        self._path = path
        self._reported = 0
        self._reported_in_vain = 0  # by lines that were lost in their turn
        self._writer.on_unwritten = self._recount

    def _recount(self, lines: bytes) -> None:
        self._reported_in_vain += sum(map(int, _DROPPED.findall(lines)))

    @property
    def lost(self) -> int:
        """How many decisions could not be written."""
        return self._writer.lost

    def write(self, fields: Fields) -> None:
        missing = self.unchecked + self._writer.lost + self._reported_in_vain
        if missing > self._reported:
            fields["dropped"] = missing - self._reported
        if self._writer.add(f"{_encode(fields)}\n".encode()):
            self._reported = missing

    def close(self) -> None:
        if self._writer.close():
            self._file.close()
        else:
            _logger.warning("%s: gave up waiting for the last decisions to be written", self._path)
        if self.lost:
            _logger.warning("%s: %d decisions could not be written", self._path, self.lost)
