import shutil
import sys
from pathlib import Path

import pytest

from harness.servers import load_folder
from tests.support import calendar

collect_ignore_glob = [] if sys.platform == "linux" else ["test_*.py"]  # they read /proc


@pytest.fixture
def policy(server, database, tmp_path) -> Path:
    """A copy of the calendar's policy, whose tables and rows are in `database`."""
    load_folder(server, database, calendar.FOLDER)
    return shutil.copytree(calendar.POLICY, tmp_path / "policy")


@pytest.fixture(scope="module")
def shared_calendar(server):
    """The name of a database with the calendar, for the tests of one module."""
    with server.scratch_database() as name:
        load_folder(server, name, calendar.FOLDER)
        yield name


@pytest.fixture(scope="module")
def migrator(server):
    """The name of an account that may do anything. The clients' tests leave a `migrator` that would match first."""
    server.execute(None, "CREATE USER changer", "GRANT ALL ON *.* TO changer")
    anonymous = server.execute(None, "SELECT host FROM mysql.user WHERE user = ''")
    server.execute(None, *(f"DROP USER ''@'{host}'" for (host,) in anonymous))  # they would match first
    yield "changer"
    server.execute(None, "DROP USER changer")
