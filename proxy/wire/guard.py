"""What the relay asks of the gate, and the verdicts that it carries out.

The relay handles one command of a connection at a time, and asks about the next only when the reply has ended.
"""

from __future__ import annotations

import enum
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from mypy_extensions import mypyc_attr

from blockaid.query.plan.columns import ExpectedColumns

# A bound parameter as (kind, text). The kinds are "null", "int", "decimal", "float", "string", "binary" (the BLOB
# types), "datetime" (DATE, DATETIME and TIMESTAMP, as b"YYYY-MM-DD HH:MM:SS.ffffff"), "digits" (a string that the
# server may take as an integer) and "other" (the rest, and any parameter sent as long data). Numbers are in decimal
# digits; strings are the bytes as sent; the rest may be empty.
Bound: TypeAlias = tuple[str, bytes]


class Prepared(Protocol):
    parameter_count: int  # the relay refuses the statement if the server counts otherwise


class Action(enum.Enum):
    QUERY = "query"
    PREPARE = "prepare"
    EXECUTE = "execute"
    FETCH = "fetch"  # from the cursor that the statement's last execution opened
    USE = "use"  # COM_INIT_DB, written as a USE statement
    RESET = "reset"  # COM_RESET_CONNECTION, which is sent whatever the verdict
    UNKNOWN = "unknown"  # the relay does not know it, or cannot parse it
    MISFIT = "misfit"  # the statement has run, and its result does not have the columns that were expected


@mypyc_attr(free_list_len=1)
class Command:
    __slots__ = ("action", "opens_cursor", "parameters", "problem", "sql", "statement")

    # Written out here and in `Forward`, as a dataclass's would not be compiled.
    def __init__(
        self,
        action: Action,
        sql: bytes = b"",
        statement: Prepared | None = None,
        parameters: Sequence[Bound] = (),
        opens_cursor: bool = False,
        problem: str = "",
    ) -> None:
        self.action = action
        self.sql = sql
        self.statement = statement  # for EXECUTE and FETCH: what the verdict on PREPARE gave
        self.parameters = parameters
        self.opens_cursor = opens_cursor
        self.problem = problem  # for UNKNOWN: what to call it


class Observer(Protocol):
    """Hears the reply to one forwarded statement, before the client's next command is looked at."""

    def rows(self, packets: bytes, column_types: Sequence[tuple[int, int]] | None) -> None:
        """Some whole row packets, headers included. Rows of 16 MiB and more are left out.

        `column_types` holds each column's (type code, flags) for binary rows, and is None for text rows. Rows
        fetched from a cursor come here too, after `succeeded`.
        """

    def succeeded(self, status: int, insert_id: int, warnings: int) -> None:
        """The reply ended well; `status` holds the server's status flags."""

    def failed(self, code: int) -> None:
        """The reply ended with an error, perhaps after some rows, or the connection was lost."""


@mypyc_attr(free_list_len=1)
class Forward:
    """Send the command to the server as it is. In answer to a `Hold`: release the reply."""

    __slots__ = ("columns", "observer", "statement", "wants_rows")

    def __init__(
        self,
        observer: Observer | None = None,
        wants_rows: bool = False,
        statement: Prepared | None = None,
        columns: ExpectedColumns | None = None,
    ) -> None:
        self.observer = observer
        self.wants_rows = wants_rows
        self.statement = statement  # in answer to PREPARE
        self.columns = columns  # a result with other columns is dropped, and put to the guard as MISFIT

    def heard_by(self, observer: Observer) -> Forward:
        """The same verdict, with one more observer, which hears the rows too."""
        return Forward(_Both(self, observer), True, self.statement, self.columns)


class _Both:
    def __init__(self, verdict: Forward, second: Observer) -> None:
        self._all = [second] if verdict.observer is None else [verdict.observer, second]
        self._of_rows = self._all if verdict.wants_rows else [second]

    def rows(self, packets: bytes, column_types: Sequence[tuple[int, int]] | None) -> None:
        for observer in self._of_rows:
            observer.rows(packets, column_types)

    def succeeded(self, status: int, insert_id: int, warnings: int) -> None:
        for observer in self._all:
            observer.succeeded(status, insert_id, warnings)

    def failed(self, code: int) -> None:
        for observer in self._all:
            observer.failed(code)


@dataclass(slots=True)
class Refuse:
    """Answer with error 1142, SQLSTATE 42000 and this message."""

    message: str


@dataclass(slots=True)
class Fail:
    """Answer with the error that the server gave to an `Ask`."""

    error: bytes


@dataclass(slots=True)
class Answer:
    """Answer in the server's place: with OK if there are no columns, else with these text rows."""

    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    statements: int = 1  # each gets an OK


class Told:
    """The server's reply to an `Ask`: text row packets, or else an error's payload, without any stored data."""

    __slots__ = ("error", "packets", "was_not_asked")

    def __init__(self, packets: bytes = b"", error: bytes = b"", was_not_asked: bool = False) -> None:
        self.packets, self.error = packets, error
        self.was_not_asked = was_not_asked  # from those who answer after the fact, as shadow mode does


class Ask:
    """Run a statement of our own on the client's connection, unseen by the client, and decide with its reply."""

    __slots__ = ("about", "sql", "then")

    def __init__(self, sql: bytes, about: object = None) -> None:
        self.sql = sql
        self.about = about  # for those who answer without a server
        self.then: Callable[[Told], Pending]


class Hold:
    """Send the command, keep the reply back, and decide then. `then` is told whether all of it could be kept."""

    __slots__ = ("forward", "max_bytes", "then")

    def __init__(self, forward: Forward, max_bytes: int) -> None:
        self.forward, self.max_bytes = forward, max_bytes
        self.then: Callable[[bool], Pending]


Verdict: TypeAlias = Forward | Refuse | Fail | Answer | Ask | Hold
Pending: TypeAlias = Verdict | Awaitable[Verdict]


class Guard(Protocol):
    """One for each login. No method raises, nor does an awaitable that it returns."""

    enforcing: bool  # False in shadow mode, where the relay neither rewrites error texts nor withholds anything

    def decide(self, command: Command) -> Pending: ...

    def close(self) -> None: ...


class Watch(Protocol):
    """Sees the commands of an exempt account that get a reply, and may delay them."""

    def command(self, message: bytes) -> Pending: ...

    def close(self) -> None: ...


# Called with the account's name once the server has accepted the login. None means an exempt account, whose
# commands and replies pass untouched until it changes user.
GuardFactory: TypeAlias = Callable[[str], Guard | None]
