"""The statements that a framework sends around its reads: SET, SHOW, transactions and our own commands.

    ROLLBACK TO SAVEPOINT s1   ->   Control(ROLLBACK_TO, "s1")

Each form is matched whole, token by token, so nothing can hide in one.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

from blockaid.query.errors import Unsupported
from blockaid.query.text.lexer import Kind, Token, TokenType
from blockaid.query.text.words import word_set


class ControlKind(Enum):
    HARMLESS = auto()
    BEGIN = auto()  # commits any open transaction, and does no more
    COMMIT = auto()
    ROLLBACK = auto()
    SAVEPOINT = auto()
    ROLLBACK_TO = auto()
    RELEASE = auto()
    SET_MODE = auto()
    USE = auto()
    WARNINGS = auto()
    FOUND_ROWS = auto()
    STATUS = auto()
    CACHE_READ = auto()


CHARSETS = frozenset({"utf8mb4", "utf8mb3", "utf8", "latin1", "ascii"})
_OFF = frozenset({"0", "off", "false"})
# After one of these is set, the proxy reads the session's state back before it trusts its lexer again.
_MODE_VARIABLES = word_set("""
    sql_mode character_set_client character_set_connection character_set_results collation_connection time_zone
    lc_time_names sql_auto_is_null
""")
_HARMLESS_VARIABLES = word_set("""
    autocommit default_storage_engine group_concat_max_len information_schema_stats_expiry innodb_lock_wait_timeout
    innodb_strict_mode interactive_timeout lock_wait_timeout max_execution_time max_join_size
    max_statement_time net_read_timeout net_write_timeout session_track_gtids session_track_schema
    session_track_state_change session_track_system_variables session_track_transaction_info sort_buffer_size
    sql_big_selects sql_safe_updates sql_select_limit storage_engine transaction_isolation transaction_read_only
    tx_isolation tx_read_only wait_timeout
""")
_VALUE_FUNCTIONS = frozenset({"CONCAT", "CONCAT_WS", "REPLACE", "IF", "IFNULL", "NULLIF"})

_NAME = r"[\w$]+"
_TABLE = rf"{_NAME}( \. {_NAME})?"
_DATABASE = rf"( (FROM|IN) {_NAME})?"
_ACCESS = "ISOLATION LEVEL (READ COMMITTED|READ UNCOMMITTED|REPEATABLE READ|SERIALIZABLE)|READ (ONLY|WRITE)"
_START = "READ (ONLY|WRITE)|WITH CONSISTENT SNAPSHOT"
_FORMS = [
    (re.compile(pattern), kind)
    for pattern, kind in (
        (r"BEGIN( WORK)?|START TRANSACTION( READ (ONLY|WRITE))?", ControlKind.BEGIN),
        (rf"START TRANSACTION ({_START})( , ({_START}))*", ControlKind.COMMIT),  # no BEGIN: it may take a snapshot
        (r"COMMIT( WORK)?( AND( NO)? CHAIN)?", ControlKind.COMMIT),
        (r"ROLLBACK( WORK)?( AND( NO)? CHAIN)?", ControlKind.ROLLBACK),
        (rf"SAVEPOINT {_NAME}", ControlKind.SAVEPOINT),
        (rf"ROLLBACK( WORK)? TO( SAVEPOINT)? {_NAME}", ControlKind.ROLLBACK_TO),
        (rf"RELEASE SAVEPOINT {_NAME}", ControlKind.RELEASE),
        (rf"SET( SESSION| LOCAL)? TRANSACTION ({_ACCESS})( , ({_ACCESS}))?", ControlKind.HARMLESS),
        (rf"USE {_NAME}", ControlKind.USE),
        (r"KILL( QUERY| CONNECTION)? \?", ControlKind.HARMLESS),
        (rf"(DESCRIBE|DESC|EXPLAIN|SHOW CREATE (TABLE|VIEW)) {_TABLE}", ControlKind.HARMLESS),
        (r"SHOW (WARNINGS|ERRORS)( LIMIT \?( , \?)?)?", ControlKind.WARNINGS),
        (r"SHOW COUNT \( \* \) (WARNINGS|ERRORS)", ControlKind.HARMLESS),
        (r"SHOW BLOCKAID STATUS", ControlKind.STATUS),
    )
]
_LISTING = re.compile(
    rf"SHOW (((FULL|EXTENDED) )*((COLUMNS|FIELDS|KEYS|INDEX|INDEXES) (FROM|IN) {_TABLE}|TABLES){_DATABASE}"
    r"|((SESSION|GLOBAL|LOCAL) )?VARIABLES|DATABASES|SCHEMAS|COLLATION|CHARACTER SET|CHARSET|(STORAGE )?ENGINES)"
    rf"( LIKE \?| WHERE (?P<filter>.*))?"
)
_FOUND_ROWS = re.compile(rf"SELECT FOUND_ROWS \( \)(( AS)? {_NAME}| AS \?)?")
_FOR_EXEMPT_ACCOUNTS = word_set("""
    ALTER ANALYZE CALL CHECKSUM CREATE DROP FLUSH GRANT LOAD LOCK OPTIMIZE RENAME REPAIR REVOKE TRUNCATE UNLOCK
""")
_FILTER_WORDS = frozenset({"IN", "AND", "OR", "NOT", "("})


@dataclass(frozen=True, slots=True)
class Assignment:
    name: str  # in capitals, without the @
    kind: str
    slot: int = -1  # none for NULL, TRUE and FALSE
    text: bytes = b""  # a sign, or the digit of a boolean


@dataclass(frozen=True, slots=True)
class SetContext:
    assignments: tuple[Assignment, ...]


class Restriction(NamedTuple):
    """A literal that must be one of a few values."""

    slot: int
    kind: str
    allowed: frozenset[str]
    refusal: str


@dataclass(frozen=True, slots=True)
class Control:
    """A statement that we know, and that neither touches data nor sets the context."""

    kind: ControlKind
    name: str = ""  # of a savepoint or database; for a cache read, the kind of its key
    restrictions: tuple[Restriction, ...] = ()
    statements: tuple[bytes, ...] = ()  # if the query has several, which the server takes only one by one


def _outline(tokens: list[Token]) -> str:
    return " ".join(
        token.word or {TokenType.QUOTED: "_", TokenType.LITERAL: "?", TokenType.LIST: "(?)"}.get(token.type, "@")
        for token in tokens
    )


def asks_for_found_rows(tokens: list[Token]) -> bool:
    return bool(_FOUND_ROWS.fullmatch(_outline(tokens[:7])))


def read_control(tokens: list[Token]) -> Control | SetContext:
    if asks_for_found_rows(tokens):
        return Control(ControlKind.FOUND_ROWS)
    outline = _outline(tokens)
    if tokens and tokens[0].word in _FOR_EXEMPT_ACCOUNTS:
        raise Unsupported(f"{tokens[0].word}, which no policy covers; use an exempt account")
    if not {"SELECT", "VALUES", "WITH"}.isdisjoint(outline.replace("WITH CONSISTENT", "").split()):
        raise Unsupported(f"SELECT, WITH or VALUES in this {tokens[0].word} statement; send a plain SELECT")
    for form, kind in _FORMS:
        if form.fullmatch(outline):
            return Control(kind, tokens[-1].text)
    if (listing := _LISTING.fullmatch(outline)) and _is_plain_filter(listing["filter"] or ""):
        return Control(ControlKind.HARMLESS)
    if outline in ("CHECK CACHE READ ?", "CHECK CACHE READ X ?") and tokens[-1].text == Kind.STRING:
        return Control(ControlKind.CACHE_READ, Kind.HEX if len(tokens) == 5 else Kind.STRING)
    if outline.startswith("SET BLOCKAID @"):  # a syntax error to any server, so a client learns if no proxy checks it
        return _read_set(tokens[2:], is_ours=True)
    if outline.startswith("SET "):
        return _read_set(tokens[1:])
    named = [token.word for token in tokens[: 2 if outline.startswith("SHOW") else 1] if token.type == TokenType.WORD]
    if not named:
        raise Unsupported("an empty or unknown statement")
    raise Unsupported(f"this {' '.join(named)} statement; use an exempt account")


def _is_plain_filter(outline: str) -> bool:
    """Whether a SHOW's WHERE calls no function and reads no table or variable."""
    parts = ["(", *outline.split()]
    calls = (before for before, part in pairwise(parts) if part.startswith("("))
    return _FILTER_WORDS.issuperset(calls) and {"TABLE", "@", ":=", "FOR"}.isdisjoint(parts)


def _items(tokens: list[Token]) -> list[list[Token]]:
    items: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += {"(": 1, ")": -1}.get(token.word, 0)
        if token.word == "," and depth == 0:
            items.append([])
        else:
            items[-1].append(token)
    if not all(len(item) > 1 for item in items):
        raise Unsupported("this SET statement")
    return items


def _read_set(tokens: list[Token], is_ours: bool = False) -> Control | SetContext:
    items = _items(tokens)
    is_context = [item[0].type == TokenType.VARIABLE and not item[0].text.startswith("@@") for item in items]
    if all(is_context):
        return SetContext(tuple(map(_read_assignment, items)))
    if any(is_context) or is_ours:
        raise Unsupported("context parameters and server variables in one SET")
    names, restrictions = set(), []
    for item in items:
        name, value = _read_setting(item)
        names.add(name)
        allowed = {"names": CHARSETS, "sql_auto_is_null": _OFF}.get(name)
        what = "this character set" if name == "names" else "sql_auto_is_null other than 0"
        if allowed and len(value) == 1 and value[0].type == TokenType.LITERAL:
            restrictions.append(Restriction(value[0].slot, value[0].text, allowed, what))
        elif allowed and not (len(value) == 1 and value[0].text.lower() in allowed | {"default"}):
            raise Unsupported(what)
    return Control(
        ControlKind.HARMLESS if names <= _HARMLESS_VARIABLES else ControlKind.SET_MODE, restrictions=tuple(restrictions)
    )


def _read_setting(item: list[Token]) -> tuple[str, list[Token]]:
    outline = _outline(item)
    if found := re.fullmatch(rf"(NAMES|CHARSET|CHARACTER SET) ({_NAME}|\?)( COLLATE ({_NAME}|\?))?", outline):
        return "names", [item[len(found[1].split())]]
    if item[0].word in ("SESSION", "LOCAL"):
        item = item[1:]
    name = re.sub(r"^@@((session|local)\.)?", "", item[0].text.lower())
    if (
        item[0].type not in (TokenType.WORD, TokenType.QUOTED, TokenType.VARIABLE)
        or name not in _MODE_VARIABLES | _HARMLESS_VARIABLES
    ):
        is_named = item[0].type in (TokenType.WORD, TokenType.VARIABLE)
        raise Unsupported(f"SET {item[0].text}; use an exempt account" if is_named else "this SET statement")
    value = item[2:]
    is_name = len(value) == 1 and value[0].type in (TokenType.WORD, TokenType.QUOTED)
    if not value or item[1].word not in ("=", ":=") or not (is_name or all(map(_is_constant, value))):
        raise Unsupported(f"SET {name} to something other than literals and server variables")
    return name, value


def _is_constant(token: Token) -> bool:
    if token.type == TokenType.VARIABLE:
        return token.text.startswith("@@")
    return token.type == TokenType.LITERAL or token.word in _VALUE_FUNCTIONS or token.word in tuple("(),+-*/=")


def _read_assignment(item: list[Token]) -> Assignment:
    name, outline, last = item[0].text[1:].upper(), _outline(item[1:]).replace(":=", "="), item[-1]
    if outline == "= NULL":
        return Assignment(name, Kind.NULL)
    if outline in ("= TRUE", "= FALSE"):
        return Assignment(name, Kind.INTEGER, text=b"1" if last.word == "TRUE" else b"0")
    if outline in ("= ?", "= _UTF8MB4 ?") or (outline == "= - ?" and last.text == Kind.INTEGER):
        return Assignment(name, last.text, last.slot, b"-" if "-" in outline else b"")
    if outline in ("= X ?", "= _BINARY ?", "= _BINARY X ?") and last.text == Kind.STRING:
        return Assignment(name, Kind.HEX if "X" in outline else Kind.BINARY, last.slot)
    raise Unsupported(f"SET @{name} to something other than a literal")
