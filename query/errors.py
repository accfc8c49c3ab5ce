"""The two ways in which Blockaid says no. Code tells errors apart by their `code`, never by their message."""

from __future__ import annotations

from enum import StrEnum


class Code(StrEnum):
    OTHER = "other"
    SYNTAX = "syntax"
    TOO_DEEP = "too deep"
    UNDECLARED_PARAMETER = "undeclared parameter"
    NO_UPSTREAM = "no upstream"


class CodedError(Exception):
    def __init__(self, message: str, code: Code = Code.OTHER) -> None:
        super().__init__(message)
        self.code = code


class Unsupported(CodedError):
    """A statement that we cannot read with certainty. The message names the construct and holds no data."""


class SetupError(CodedError):
    """A mistake in a file, a flag or the environment. The message is one line for the user: where, and why."""
