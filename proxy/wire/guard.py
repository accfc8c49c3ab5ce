"""What the relay asks of the checker, and the verdicts that it carries out.

The relay handles one command of a connection at a time, and asks about the next only when the reply has ended.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from mypy_extensions import mypyc_attr

# A bound parameter as (kind, text). The kinds are "null", "int", "decimal", "float", "string", "binary" (the BLOB
# types), "datetime" (DATE, DATETIME and TIMESTAMP, as b"YYYY-MM-DD HH:MM:SS.ffffff") and "other" (the rest, and any
# parameter sent as long data). Numbers are in decimal digits; strings are the bytes as sent; the rest may be empty.
Bound: TypeAlias = tuple[str, bytes]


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
        """The reply ended with an error, perhaps after some rows."""


@mypyc_attr(free_list_len=1)
class Forward:
    """Send the command to the server as it is."""

    __slots__ = ("observer", "statement", "wants_rows")

    # Written out, as a dataclass's would not be compiled.
    def __init__(
        self, observer: Observer | None = None, wants_rows: bool = False, statement: Prepared | None = None
    ) -> None:
        self.observer = observer
        self.wants_rows = wants_rows
        self.statement = statement  # in answer to `Guard.prepare`


@dataclass(slots=True)
class Refuse:
    """Answer with error 1142, SQLSTATE 42000 and this message; the server sees nothing."""

    message: str


@dataclass(slots=True)
class Answer:
    """Answer in the server's place: with OK if there are no columns, else with these text rows."""

    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()


@dataclass(slots=True)
class Probe:
    """Run a one-row text query of our own, unseen by the client, then ask about the same command again.

    If the query fails, the client gets the server's error as the reply to its command.
    """

    sql: bytes
    deliver: Callable[[list[bytes | None]], None]


Verdict: TypeAlias = Forward | Refuse | Answer | Probe


class Prepared(Protocol):
    parameter_count: int  # the relay refuses the statement if the server counts otherwise


class Guard(Protocol):
    """One per logged-in connection. No method raises, nor does an awaitable that it returns."""

    def query(self, sql: bytes) -> Verdict | Awaitable[Verdict]: ...

    def prepare(self, sql: bytes) -> Verdict | Awaitable[Verdict]: ...

    def execute(self, statement: Prepared, parameters: Sequence[Bound]) -> Verdict | Awaitable[Verdict]: ...

    def fetch(self, statement: Prepared) -> Verdict:
        """COM_STMT_FETCH, from the cursor that the statement's last execution opened."""

    def use(self, database: bytes) -> Verdict:
        """COM_INIT_DB."""

    def unsupported(self, what: str) -> Verdict:
        """A command that the relay does not know or cannot parse, named for the user."""

    def reset(self) -> None:
        """COM_RESET_CONNECTION was sent. After COM_CHANGE_USER the relay closes this guard and gets a new one."""

    def close(self) -> None: ...

    # False in shadow mode, where the relay neither rewrites error texts nor withholds anything.
    enforcing: bool


class Watch(Protocol):
    """Sees the commands of an exempt account that get a reply, and may delay them."""

    def command(self, message: bytes) -> Verdict | Awaitable[Verdict]: ...

    def close(self) -> None: ...


# Called with the account's name once the server has accepted the login. None means an exempt account, whose
# commands and replies pass untouched until it changes user.
GuardFactory: TypeAlias = Callable[[str], Guard | None]
