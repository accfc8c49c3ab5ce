import pytest

from harness.servers import load_folder
from tests.support.calendar import FOLDER


@pytest.fixture(scope="module")
def calendar(server):
    """The name of a database that holds the demo's calendar."""
    with server.scratch_database() as name:
        load_folder(server, name, FOLDER)
        yield name
