"""The connection's state on the server, as far as it decides what a statement means.

It is read back rather than computed, since `init_connect`, the login and expressions in SET can all change it.
"""

from __future__ import annotations

import re
import time
from datetime import datetime, tzinfo
from typing import Final, NamedTuple

from blockaid.proxy.gate.steps import Steps
from blockaid.proxy.wire.guard import Ask, Fail, Told
from blockaid.proxy.wire.rows import split_rows, text_fields
from blockaid.query.errors import Unsupported
from blockaid.query.logic.policy import Policy
from blockaid.query.text.controls import CHARSETS
from blockaid.query.text.lexer import Mode
from blockaid.query.text.words import word_set

# Two zones that agree at these instants, a third of a year apart, are taken to be the same.
_INSTANTS: Final = [int(time.time()) + days * 86400 for days in (0, 120, 240)]


def _select(*items: str) -> str:
    return ", ".join(f"CAST({item} AS BINARY)" for item in items)


# Real servers run what is in the comments, and only MariaDB the second. The demo's server skips both.
_READ_STATE: Final = "SELECT {} /*! , {} */ /*M! , {} */ LIMIT 1".format(
    _select("DATABASE()", "@@sql_mode", *(f"@@character_set_{end}" for end in ("client", "connection", "results")))
    + ", "
    + _select("@@time_zone", "@@sql_auto_is_null"),
    _select(
        *(f"@@{scope}{name}" for name in ("collation_connection", "lc_time_names") for scope in ("", "global.")),
        "@@global.sql_mode",
        f"CONCAT_WS(',', {', '.join(f'FROM_UNIXTIME({instant})' for instant in _INSTANTS)})",
    ),
    _select("@@query_cache_type"),
).encode()
USE_DEFAULTS: Final = (
    b"SET sql_mode = REPLACE(@@global.sql_mode, 'NO_BACKSLASH_ESCAPES', ''), collation_connection = DEFAULT,"
    b" lc_time_names = DEFAULT"
)
# Statements that read the same in every mode and character set, and so can go ahead before the state is known. Among
# them are those that ask about the last statement, which our own would replace.
needs_no_state = re.compile(
    rb"\s*(SET\s[\w\s=,'@.()+:-]*+|COMMIT|ROLLBACK|SHOW\s+BLOCKAID\s+STATUS|SHOW\s[\w\s(*)]*(WARNINGS|ERRORS)[\w\s,]*+"
    rb"|SELECT([\s,]*+((ROW_COUNT|FOUND_ROWS)\(\)|@@(session\.)?(warning|error)_count)(\s+AS\s+\w+)?)+)[\s;]*",
    re.IGNORECASE,
).fullmatch
_mentions_row_count = re.compile(rb"ROW_COUNT", re.IGNORECASE).search

# The modes under which a function or an operator gives other results.
_EVALUATION_MODES: Final = word_set("""
    ALLOW_INVALID_DATES NO_UNSIGNED_SUBTRACTION NO_ZERO_DATE NO_ZERO_IN_DATE REAL_AS_FLOAT TIME_ROUND_FRACTIONAL
    TIME_TRUNCATE_FRACTIONAL
""")
_FOLLOWED_MODES: Final = _EVALUATION_MODES | word_set("""
    ANSI ANSI_QUOTES ERROR_FOR_DIVISION_BY_ZERO IGNORE_BAD_TABLE_OPTIONS IGNORE_SPACE NO_AUTO_CREATE_USER
    NO_AUTO_VALUE_ON_ZERO NO_BACKSLASH_ESCAPES NO_DIR_IN_CREATE NO_ENGINE_SUBSTITUTION NO_FIELD_OPTIONS NO_KEY_OPTIONS
    NO_TABLE_OPTIONS ONLY_FULL_GROUP_BY PIPES_AS_CONCAT SIMULTANEOUS_ASSIGNMENT STRICT_ALL_TABLES STRICT_TRANS_TABLES
    TRADITIONAL
""")


class ServerState(NamedTuple):
    """The fields of `_READ_STATE`'s row. The defaults describe a plain session, for those who have no server."""

    database: str
    sql_mode: str = ""
    client_charset: str = "utf8mb4"
    connection_charset: str = "utf8mb4"
    results_charset: str = "utf8mb4"
    time_zone: str = "+00:00"
    auto_is_null: str = "0"
    collation: str = ""
    default_collation: str = ""
    locale: str = ""
    default_locale: str = ""
    default_sql_mode: str = ""
    local_times: str = ""  # at `_INSTANTS`
    query_cache: str = "OFF"

    def mode(self, policy: Policy, clock_zone: tzinfo, in_database: bool) -> Mode:
        """Raises `Unsupported` for a state in which we would misread statements."""
        charsets = (self.client_charset, self.connection_charset, self.results_charset)
        client, connection, results = ("utf8mb3" if name == "utf8" else name for name in charsets)
        modes, default_modes = (set(filter(None, m.upper().split(","))) for m in (self.sql_mode, self.default_sql_mode))
        if unknown := modes - _FOLLOWED_MODES:
            raise Unsupported(f"the session's sql_mode {min(unknown)}")
        if client not in CHARSETS or connection != client or results not in CHARSETS | {"", "binary"}:
            raise Unsupported("the session's character set; use SET NAMES utf8mb4")
        if self.auto_is_null not in ("0", "OFF"):
            raise Unsupported("sql_auto_is_null other than 0")
        clock_times = ",".join(f"{datetime.fromtimestamp(instant, clock_zone):%F %T}" for instant in _INSTANTS)
        in_clock_zone = self.local_times in ("", clock_times)
        if policy.depends_on_time_zone and not in_clock_zone:
            raise Unsupported(
                f"the session's time zone, {self.time_zone}, which is not clock.time_zone, although the policy"
                " compares a TIMESTAMP column with a time; set one of them to the other"
            )
        return Mode(
            ansi_quotes="ANSI_QUOTES" in modes,
            pipes_as_concat="PIPES_AS_CONCAT" in modes,
            backslash_escapes="NO_BACKSLASH_ESCAPES" not in modes,
            charset=client,
            results_charset=results,
            in_database=in_database,
            has_default_evaluation=_EVALUATION_MODES.isdisjoint(modes ^ default_modes)
            and (self.collation, self.locale) == (self.default_collation, self.default_locale),
            assigns_in_order="SIMULTANEOUS_ASSIGNMENT" not in modes,
            in_clock_zone=in_clock_zone,
        )

    def restoration(self) -> bytes:
        """What undoes `USE_DEFAULTS`."""
        settings = f"sql_mode = '{self.sql_mode}', collation_connection = '{self.collation}'"
        return f"SET {settings}, lc_time_names = '{self.locale}'".encode()

    def as_reply(self) -> Told:
        row = b"".join(b"\xfc%s%s" % (len(data).to_bytes(2, "little"), data) for data in map(str.encode, self))
        return Told(len(row).to_bytes(4, "little") + row)


def read_state(before_sql: bytes) -> Steps[ServerState]:
    """Ask the server, leaving no mark that the statement which follows could see."""
    told: Told = yield Ask(_READ_STATE, ServerState)
    if told.error:  # such as an expired password, which the client must hear of
        yield Fail(told.error)
    if _mentions_row_count(before_sql):
        yield Ask(b"DO 0")  # ROW_COUNT() is 0 again, as it was after the SET that made us ask
    (row,) = split_rows(told.packets)
    return ServerState(*[(field or b"").decode(errors="replace") for field in text_fields(row)])
