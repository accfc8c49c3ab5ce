"""Checking parsed JSON or TOML against a record type, with errors that a user can act on."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TypeVar

import msgspec

_Record = TypeVar("_Record", bound=msgspec.Struct)


def checked(data: object, record_type: type[_Record], wanted: Mapping[str, str] | None = None) -> _Record:
    """Raises ValueError, with the field and the cause. `wanted` says in plain words what some of the fields must be."""
    try:
        return msgspec.convert(data, record_type)
    except msgspec.ValidationError as problem:
        cause, _, path = str(problem).replace("`", "").partition(" - at $.")
        cause = cause[0].lower() + cause[1:]
        field = re.split(r"\W", path)[0]
        if wanted and field in wanted:
            raise ValueError(f'"{field}" must be {wanted[field]}') from None
        raise ValueError(f"{path}: {cause}" if path else cause) from None
