"""The calendar example: where its files are, and the requests that the demo plays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

from blockaid.config.ddl.script import read_ddl
from blockaid.query.logic.schema import Schema

FOLDER = Path(__file__).with_name("calendar")
POLICY = FOLDER / "policy"
GRANTS = FOLDER / "writes.sql"  # kept apart, since POLICY also serves as the example of a policy for reads alone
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
    Request(
        "Ada opens an event. The page checks that she attends, and that row justifies the read.", 2, _event_page(2, 5)
    ),
    Request("Bob opens another event. The proofs made for Ada now serve from the cache.", 3, _event_page(3, 6)),
    Request(
        "Another page fetches by id, with no check. A probe asks the server whether a view shows Ada that event.",
        2,
        ("SELECT Title FROM Events WHERE EId = 7",),
    ),
    Request(
        "Ada tries Bob's event on that page. The probe finds no row.", 2, ("SELECT Title FROM Events WHERE EId = 6",)
    ),
    Request(
        "Writes need a grant. Ada may leave an event, but may not remove Bob from one.",
        2,
        ("DELETE FROM Attendances WHERE UId = 2 AND EId = 7", "DELETE FROM Attendances WHERE UId = 3 AND EId = 5"),
    ),
)
