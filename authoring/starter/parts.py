"""What a framework's starter is made of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from blockaid.query.logic.readings import INTEGER_TYPES
from blockaid.query.logic.schema import Table


@dataclass(frozen=True)
class Part:
    """One need of a framework. It is written only if the schema has all of `tables`.

    Statements and declarations go into the files as they are, so one that starts with `--` is left to the user.
    """

    comment: str
    tables: Sequence[str]  # those that it settles, which then get no guesses
    views: Sequence[str] = ()
    grants: Sequence[str] = ()
    parameters: Sequence[str] = ()  # lines of const-decls.txt, apart from _MY_UID


@dataclass(frozen=True)
class Starter:
    framework: str
    users: Table | None  # whose primary key is _MY_UID
    parts: Sequence[Part]
    advice: Sequence[str] = ()  # what `init` tells the user to change in the application


def has_columns(table: Table | None, names: str) -> bool:
    return table is not None and all(map(table.column, names.split()))


def parameter_type(table: Table) -> str:
    """The type to declare for a parameter that holds the table's primary key."""
    key = table.column(table.keys[0][0])
    return "int" if key is None or key.type in INTEGER_TYPES else "string"
