"""Holding that an application does the same under enforcement as it does straight on the server.

Take one tour twice from the same data, with a `Browser` each time, and compare the two histories.
"""

import contextlib
import difflib
import json
import re
import uuid
from collections.abc import Iterator
from itertools import islice, zip_longest
from typing import Any

import pymysql

from harness.crawler import Browser, Page
from harness.proxies import Proxy
from tests.apps.waiting import wait_until

LOG = ("--log", "log.jsonl")  # the flags of a proxy whose decisions are to be read
PATIENT = {"BLOCKAID_SOLVER_TIMEOUT": "120", "BLOCKAID_SOLVER_TEMPLATE_BUDGET": "120"}  # for a busy machine
_HOST = r"127\.0\.0\.1(?::|%3A)\d+"


def _lines(page: Page | None, varying: str) -> list[str]:
    if page is None:
        return []
    text = f"{page.method} {page.path}\n{page.status} {page.location}\n{page.text}"
    return re.sub(varying, "", re.sub(_HOST, "", text)).splitlines()


def differences(direct: Browser, enforced: Browser, varying: str) -> list[str]:
    """A short diff for each reply that differs, once tokens and times, which match `varying`, are left out."""
    found = []
    for ours, theirs in zip_longest(direct.history, enforced.history):
        expected, got = _lines(ours, varying), _lines(theirs, varying)
        if expected != got:
            diff = difflib.unified_diff(expected, got, "direct", "enforced", n=0, lineterm="")
            found.append("\n".join([(expected or got)[0], *(line[:300] for line in islice(diff, 12))]))
    return found


def _settle(proxy: Proxy, start: int = 0) -> bytes:
    """The log from this byte on. It is written in order, so it is complete once it shows what we have just sent."""
    marker = f"marker_{uuid.uuid4().hex}"
    with proxy.connect() as connection, connection.cursor() as cursor, contextlib.suppress(pymysql.Error):
        cursor.execute(f"SELECT 1 FROM {marker}")
    text = bytearray()
    with (proxy.folder / LOG[1]).open("rb") as log:
        log.seek(start)

        def has_marker() -> bool:
            text.extend(log.read())
            return marker.encode() in text and text.endswith(b"\n")

        wait_until(has_marker)
    return bytes(text)


def decisions(proxy: Proxy, start: int = 0) -> list[dict[str, Any]]:
    return [json.loads(line) for line in _settle(proxy, start).splitlines() if b"FROM marker_" not in line]


@contextlib.contextmanager
def watching(proxy: Proxy) -> Iterator[list[dict[str, Any]]]:
    """Yields a list that holds the block's decisions once it has ended."""
    start, made = len(_settle(proxy)), []
    yield made
    made += decisions(proxy, start)


def refusals(made: list[dict[str, Any]]) -> list[str]:
    """Each different one, with its route. The log has those that the application swallowed too."""
    refused = [one for one in made if one["verdict"] != "allow"]
    return [*{f"{one.get('tags', {}).get('route')}: {one['reason']}: {one['shape']}": None for one in refused}]


@contextlib.contextmanager
def no_refusal(proxy: Proxy) -> Iterator[list[dict[str, Any]]]:
    with watching(proxy) as made:
        yield made
    assert made, "nothing went through the proxy"
    assert not refusals(made), "\n".join(refusals(made))
