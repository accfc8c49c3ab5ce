"""The demo's calendar, with two more users: one who attends ten events, and one who attends ten thousand."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass

from bench.drivers import Rows, TextClient
from bench.run import BenchError, Run, expect
from blockaid.demo.example import FOLDER, POLICY

__all__ = ["BUSY", "POLICY", "QUIET", "User", "database", "event", "warm"]
FIRST_EVENT = 100_000
EVENT = "SELECT Title FROM Events WHERE EId = ?"  # compliant only once the trace shows that the user attends


@dataclass(frozen=True)
class User:
    id: int
    events: int

    @property
    def begin(self) -> str:
        return f"SET @TRACE = NULL, @_MY_UID = {self.id}"

    @property
    def attendances(self) -> str:
        return f"SELECT * FROM Attendances WHERE UId = {self.id}"

    def open_request(self, client: TextClient) -> None:
        client.query(self.begin)
        expect(len(client.query(self.attendances)), self.events, "attendances")

    def open_request_row_by_row(self, client: TextClient) -> None:
        client.query(self.begin)
        for index in range(self.events):
            expect(len(client.query(f"{self.attendances} AND EId = {FIRST_EVENT + index}")), 1, "attendances")


QUIET, BUSY = User(1001, 10), User(1002, 10_000)


def event(index: int) -> tuple[str, Rows]:
    """A point query and its answer."""
    return EVENT.replace("?", str(FIRST_EVENT + index)), ((f"Event {index}".encode(),),)


@contextlib.contextmanager
def database(run: Run) -> Iterator[str]:
    with run.database(FOLDER) as name, run.server.connect(name) as link, link.cursor() as cursor:
        events = [(FIRST_EVENT + index, f"Event {index}", 30) for index in range(BUSY.events)]
        cursor.executemany("INSERT INTO Events VALUES (%s, %s, %s)", events)
        for user in (QUIET, BUSY):
            cursor.execute("INSERT INTO Users VALUES (%s, %s)", (user.id, f"User {user.id}"))
            rows = [(user.id, FIRST_EVENT + index, "2022-05-04 13:00:00") for index in range(user.events)]
            cursor.executemany("INSERT INTO Attendances VALUES (%s, %s, %s)", rows)
        yield name


def warm(port: int, name: str) -> None:
    """Repeat a request until the proxy answers it from its cache."""
    for _ in range(50):
        with TextClient(port, name) as client:
            for open_request in (QUIET.open_request, QUIET.open_request_row_by_row):
                open_request(client)
                client.query(event(0)[0])
            time.sleep(0.1)  # in shadow mode the checks come after the replies
            if not client.farm_waits():
                return
    raise BenchError("the calendar's queries never became cache hits")
