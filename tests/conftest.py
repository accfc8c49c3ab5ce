from collections.abc import Iterator

import pytest

from tests.support.servers import Server, scratch_server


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
