from collections.abc import Iterator

import pytest

from blockaid.proxy.gate.session import IS_COMPILED
from harness.servers import Server, scratch_server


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
