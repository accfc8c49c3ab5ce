"""The median time of a cached point query on the calendar."""

from __future__ import annotations

import contextlib
import time

from bench import calendar
from bench.calendar import QUIET, User
from bench.drivers import PreparedClient, TextClient
from bench.run import expect
from bench.stats import median

BATCH = 100


def as_text(client: TextClient, user: User = QUIET, row_by_row: bool = False) -> float:
    """Over events that are spread through the trace."""
    (user.open_request_row_by_row if row_by_row else user.open_request)(client)
    times = []
    for count in range(BATCH):
        sql, wanted = calendar.event(count * 7919 % user.events)
        started = time.perf_counter()
        rows = client.query(sql)
        times.append(time.perf_counter() - started)
        expect(rows, wanted, sql)
    return median(times)


def prepare(port: int, database: str) -> contextlib.closing[PreparedClient]:
    return contextlib.closing(PreparedClient(port, database, (QUIET.begin, QUIET.attendances), calendar.EVENT))


def as_prepared(client: PreparedClient) -> float:
    times = []
    for count in range(BATCH):
        index = count % QUIET.events
        started = time.perf_counter()
        rows = client.execute(calendar.FIRST_EVENT + index)
        times.append(time.perf_counter() - started)
        expect(rows, [(f"Event {index}",)], calendar.EVENT)
    return median(times)
