"""Finding the tables and columns that a policy file names, with a hint if one is misspelt."""

from __future__ import annotations

import difflib
from collections.abc import Iterable

from blockaid.config.policy.passages import Passage
from blockaid.query.logic.schema import Column, Schema, Table

_PADDING = "` \t\n"


def find_table(passage: Passage, schema: Schema, name: str) -> Table:
    table = schema.table(name.strip(_PADDING))
    if table is None:
        raise passage.error(f"unknown table {name.strip()}{_suggestion(name, schema.tables)}")
    return table


def find_columns(passage: Passage, table: Table, names: str) -> list[Column]:
    """`names` are separated by commas."""
    columns = []
    for name in names.split(","):
        column = table.column(name.strip(_PADDING))
        if column is None:
            hint = _suggestion(name, (known.name for known in table.columns))
            raise passage.error(f"{table.name} has no column {name.strip()}{hint}")
        columns.append(column)
    return columns


def _suggestion(name: str, known: Iterable[str]) -> str:
    spelt = {other.lower(): other for other in known}
    close = difflib.get_close_matches(name.strip(_PADDING).lower(), spelt, n=1, cutoff=0.8)
    return f"; did you mean {spelt[close[0]]}?" if close else ""
