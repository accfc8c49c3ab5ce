"""Which tests each make target runs, and the fixtures that all of them share."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from blockaid.proxy.gate.session import IS_COMPILED
from harness.servers import Server, scratch_server

TESTS = Path(__file__).parent
# `make test` leaves these out, and any test marked `slow`. They start in this order, so that no long one runs last.
SLOW = ("apps", "test_install.py", "test_conformance.py", "test_cases.py", "oracle", "clients", "proxy/lifecycle")
# `make test-mysql` runs these again, on MySQL and on the compiled build.
BOTH_SERVERS = (
    *("config", "query", "proxy/gate", "proxy/shadow", "proxy/wire"),
    *("oracle", "test_cases.py", "test_conformance.py"),
)


@pytest.hookimpl(tryfirst=True)  # before -m selects by marker
def pytest_collection_modifyitems(items):
    def position(item, places):
        """Of the first place that holds the test, or else one past the last."""
        return next((at for at, place in enumerate(places) if item.path.is_relative_to(TESTS / place)), len(places))

    for item in items:
        for marker, places in (("slow", SLOW), ("both_servers", BOTH_SERVERS)):
            if position(item, places) < len(places) and item.path.name != "test_mutations.py":  # it needs no server
                item.add_marker(marker)
    items.sort(key=lambda item: position(item, SLOW))


def pytest_report_header():
    return f"hit path: {'compiled' if IS_COMPILED else 'plain'}"


@pytest.fixture(scope="session")
def server() -> Iterator[Server]:
    """A scratch MariaDB, or MySQL when BLOCKAID_TEST_SERVER=mysql."""
    with scratch_server() as started:
        yield started


@pytest.fixture
def database(server: Server) -> Iterator[str]:
    """The name of a fresh, empty database on that server."""
    with server.scratch_database() as name:
        yield name
