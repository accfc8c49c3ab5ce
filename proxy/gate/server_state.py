"""The session's state on the server, as far as it decides how text is read and what time it is.

It is read back rather than computed, since `init_connect`, the login and expressions in SET can all change it.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Final

from blockaid.query.errors import Unsupported
from blockaid.query.logic.schema import Schema
from blockaid.query.text.controls import CHARSETS
from blockaid.query.text.lexer import Mode

_ITEMS = (
    "@@sql_mode",
    "@@character_set_client",
    "@@character_set_connection",
    "@@character_set_results",
    "@@time_zone",
    "@@sql_auto_is_null",
    "DATABASE()",
)
PROBE: Final = f"SELECT {', '.join(f'CAST({item} AS BINARY)' for item in _ITEMS)} LIMIT 1".encode()
# Statements that read the same in every mode and character set, and so can go ahead before the state is known.
needs_no_state = re.compile(
    rb"\s*(SET\s[\w\s=,'@.()+:-]*+|SHOW\s+BLOCKAID\s+STATUS|COMMIT|ROLLBACK)[\s;]*", re.IGNORECASE
).fullmatch

_FOLLOWED_MODES = frozenset(
    """ALLOW_INVALID_DATES ANSI ANSI_QUOTES ERROR_FOR_DIVISION_BY_ZERO IGNORE_BAD_TABLE_OPTIONS IGNORE_SPACE
    NO_AUTO_CREATE_USER NO_AUTO_VALUE_ON_ZERO NO_BACKSLASH_ESCAPES NO_DIR_IN_CREATE NO_ENGINE_SUBSTITUTION
    NO_FIELD_OPTIONS NO_KEY_OPTIONS NO_TABLE_OPTIONS NO_UNSIGNED_SUBTRACTION NO_ZERO_DATE NO_ZERO_IN_DATE
    ONLY_FULL_GROUP_BY PIPES_AS_CONCAT REAL_AS_FLOAT SIMULTANEOUS_ASSIGNMENT STRICT_ALL_TABLES STRICT_TRANS_TABLES
    TIME_ROUND_FRACTIONAL TIME_TRUNCATE_FRACTIONAL TRADITIONAL""".split()  # noqa: SIM905
)
_UTC_NAMES = frozenset({"UTC", "+00:00"})


def read_state(fields: Sequence[bytes | None], schema: Schema, clock_zone: str) -> tuple[Mode, str]:
    """The mode and the time zone. Raises `Unsupported` for a state in which we would misread statements."""
    sql_mode, *charsets, zone, auto_is_null, database = ((field or b"").decode(errors="replace") for field in fields)
    client, connection, results = ("utf8mb3" if name == "utf8" else name for name in charsets)
    modes = set(filter(None, sql_mode.upper().split(",")))
    if unknown := modes - _FOLLOWED_MODES:
        raise Unsupported(f"the session's sql_mode {min(unknown)}")
    if client not in CHARSETS or connection != client or results not in CHARSETS | {"", "binary"}:
        raise Unsupported("the session's character set; use SET NAMES utf8mb4")
    if zone not in (schema.time_zone, clock_zone) and not {zone, clock_zone} <= _UTC_NAMES:
        raise Unsupported("a session time zone other than the server's default and clock.time_zone")
    if auto_is_null not in ("0", "OFF"):
        raise Unsupported("sql_auto_is_null other than 0")
    mode = Mode(
        ansi_quotes="ANSI_QUOTES" in modes,
        pipes_as_concat="PIPES_AS_CONCAT" in modes,
        backslash_escapes="NO_BACKSLASH_ESCAPES" not in modes,
        charset=client,
        results_charset=results,
        in_database=schema.fold(database) == schema.fold(schema.database),
    )
    return mode, zone
