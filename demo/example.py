"""The calendar example: where its files are, and the requests that the demo plays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

from blockaid.config.ddl.script import read_ddl
from blockaid.query.logic.schema import Schema

FOLDER = Path(__file__).with_name("calendar")
POLICY = FOLDER / "policy"
DATA = FOLDER / "data.sql"
DATABASE = "calendar"


def calendar_schema() -> Schema:
    return replace(read_ddl(FOLDER / "schema.sql"), database=DATABASE)


@dataclass(frozen=True)
class Request:
    story: str
    user: int
    queries: tuple[str, ...]

    @property
    def opening(self) -> str:
        return f"SET @TRACE = NULL, @_MY_UID = {self.user}"


def _event_page(user: int, event: int) -> tuple[str, str]:
    return (
        f"SELECT * FROM Attendances WHERE UId = {user} AND EId = {event}",
        f"SELECT Title FROM Events WHERE EId = {event}",
    )


REQUESTS = (
    Request("Ada looks up a colleague. Everyone may see every user.", 2, ("SELECT Name FROM Users WHERE UId = 3",)),
    Request(
        "A buggy page fetches an event for Ada without checking that she attends it.",
        2,
        ("SELECT Title FROM Events WHERE EId = 5",),
    ),
    Request("The fixed page checks first, and the row that it finds justifies the same query.", 2, _event_page(2, 5)),
    Request("Bob opens another event. The proofs made for Ada now serve from the cache.", 3, _event_page(3, 6)),
    Request("Ada tries Bob's event. Her check finds no row, so the cached proof does not apply.", 2, _event_page(2, 6)),
)
