"""The two ways in which Blockaid says no. Code tells errors apart by their `code`, never by their message."""

from __future__ import annotations

from enum import StrEnum


class Code(StrEnum):
    OTHER = "other"
    SYNTAX = "syntax"
    UNDECLARED_PARAMETER = "undeclared parameter"
    NO_UPSTREAM = "no upstream"
    PROBE_FAILED = "probe failed"
    # Each of these has a counter of its name.
    TOO_DEEP = "nesting_limit"
    SHAPE_LIMIT = "shape_limit"
    IN_LIST_LIMIT = "in_list_limit"
    HELD_LIMIT = "held_limit"
    SCHEMA_WAIT_LIMIT = "schema_wait_limit"


LIMITS = frozenset(code for code in Code if code.endswith("_limit"))


class CodedError(Exception):
    def __init__(self, message: str, code: Code = Code.OTHER) -> None:
        super().__init__(message)
        self.code = code


class Unsupported(CodedError):
    """A statement that we cannot read with certainty. The message names the construct and holds no data."""


class SetupError(CodedError):
    """A mistake in a file, a flag or the environment. The message is one line for the user: where, and why."""
