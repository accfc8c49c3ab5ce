"""The limits that keep a report's memory from growing with its log."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from typing import Final

MAX_GROUPS: Final = 2000
MAX_NAMES: Final = 2000
MAX_NAME_LENGTH: Final = 300
OTHERS: Final = "(others)"


def cut(text: str, length: int = MAX_NAME_LENGTH) -> str:
    return text if len(text) <= length else f"{text[:length]}…"


def admitted(name: str, known: Collection[str], limit: int = MAX_NAMES) -> str:
    """What to count it under: itself, unless it is new and there is no room."""
    name = cut(name)
    return name if name in known or len(known) < limit else OTHERS


def count(counts: Counter[str], name: str, limit: int = MAX_NAMES) -> None:
    counts[admitted(name, counts, limit)] += 1
