"""The kinds of value that a setting can take."""

from __future__ import annotations

import math
import re
import zoneinfo
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from blockaid.config.settings.upstream import Upstream


@dataclass(frozen=True)
class Given:
    """A value as the user wrote it."""

    value: object
    source: str  # for messages: "blockaid.toml:3: solver.timeout", "BLOCKAID_MODE" or "--listen"
    folder: Path | None = None  # of the file that it came from; None for variables and flags, which are all text

    @property
    def untyped(self) -> str | None:
        """The text of a variable or a flag, still to be parsed. None for a file's value, which TOML has typed."""
        return self.value.strip() if self.folder is None and isinstance(self.value, str) else None


# Parses one value. Its ValueError, such as "must be true or false", is shown after the setting's name.
Kind: TypeAlias = Callable[[Given], object]

_TRUTH = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)
_UNITS = {"": 1, "b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9, "kib": 2**10, "mib": 2**20, "gib": 2**30}


def _mismatch(wanted: str, given: Given) -> ValueError:
    value = given.value
    if isinstance(value, str):
        found = repr(value) if given.folder is None else f"the string {value!r}"
    elif isinstance(value, list | dict):
        found = "this list" if isinstance(value, list) else "a table"
    else:
        found = str(value).lower()
    return ValueError(f"must be {wanted}, not {found}")


def secret(given: Given) -> str:
    if not isinstance(given.value, str):
        raise ValueError("must be a string in quotes")
    return given.value


def text(given: Given) -> str:
    if not isinstance(given.value, str) or not given.value.strip() or "\0" in given.value:
        raise _mismatch("a string that is not empty", given)
    return given.value


def boolean(given: Given) -> bool:
    value = given.value if given.untyped is None else _TRUTH.get(given.untyped.lower())
    if not isinstance(value, bool):
        raise _mismatch("true or false", given)
    return value


def integer(minimum: int) -> Kind:
    def read(given: Given) -> int:
        value = int(given.untyped) if given.untyped and given.untyped.isdecimal() else given.value
        if type(value) is not int or value < minimum:
            raise _mismatch(f"a whole number of at least {minimum}", given)
        return value

    return read


def seconds(given: Given) -> float:
    value = given.value
    if given.untyped and re.fullmatch(r"\d+\.?\d*|\.\d+", given.untyped):
        value = float(given.untyped)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < math.inf:
        raise _mismatch("a number of seconds, such as 0.5", given)
    return float(value)


def positive_seconds(given: Given) -> float:
    if not (value := seconds(given)):
        raise ValueError("must be more than 0 seconds")
    return value


def size(given: Given) -> int:
    value = given.value
    if isinstance(value, str) and (match := re.fullmatch(r"\s*(\d+)\s*([a-z]*)\s*", value.lower())):
        value = int(match[1]) * _UNITS.get(match[2], 0)
    if type(value) is not int or value < 1:
        raise _mismatch('a number of bytes, or a size such as "64 MiB"', given)
    return value


def path(given: Given) -> Path:
    try:
        return (given.folder or Path()) / Path(text(given)).expanduser()
    except RuntimeError:
        raise ValueError("starts with the home folder of an unknown user") from None


def choice(*options: str) -> Kind:
    def read(given: Given) -> str:
        value = given.value.strip().lower() if isinstance(given.value, str) else None
        if value is None or value not in options:
            raise _mismatch(f"one of {', '.join(options)}", given)
        return value

    return read


def list_of(kind: Kind) -> Kind:
    def read(given: Given) -> tuple[object, ...]:
        items = given.value
        if given.untyped is not None:
            items = [item.strip() for item in given.untyped.split(",") if item.strip()]
        if not isinstance(items, list | tuple):
            raise _mismatch('a list, such as ["a", "b"]', given)
        try:
            return tuple(dict.fromkeys(kind(Given(item, given.source, given.folder)) for item in items))
        except ValueError as error:
            raise ValueError(f"has an item that {error}") from None

    return read


def address(given: Given) -> tuple[str, int] | str:
    """A host and port, or the path of a Unix socket."""
    value = str(given.value).strip() if type(given.value) in (str, int) else ""
    if "/" in value and "://" not in value:
        return str(path(given))
    match = re.fullmatch(r"(?:(?:\[([\w:.%]+)\]|([\w.-]*)):)?([0-9]{1,5})", value)
    if not match or int(match[3]) > 65535:
        raise _mismatch("HOST:PORT, a port, or a socket's path with a / in it", given)
    return match[1] or match[2] or "127.0.0.1", int(match[3])


def tcp_address(given: Given) -> tuple[str, int]:
    if isinstance(found := address(given), str):
        raise _mismatch("HOST:PORT or a port", given)
    return found


def store_location(given: Given) -> str | Path:
    """A Redis URL, or the path of a SQLite file. The message quotes nothing, since a URL may hold a password."""
    value = secret(given).strip()
    if "://" not in value:
        return path(given)
    if not value.startswith(("redis://", "rediss://", "unix://")):
        raise ValueError("must be a file's path, or a URL that starts with redis://, rediss:// or unix://")
    return value


def time_zone(given: Given) -> str:
    name = text(given).strip()
    if name.upper() == "UTC":
        return "UTC"
    if not re.fullmatch(r"[+-](0\d|1[0-4]):[0-5]\d", name):
        try:
            zoneinfo.ZoneInfo(name)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            raise _mismatch("UTC, an offset such as +02:00, or a zone such as Europe/Paris", given) from None
    return name


def url(given: Given) -> Upstream:
    return Upstream.from_url(secret(given))
