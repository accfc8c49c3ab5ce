import pytest

from tests.authoring.suggest.tracker import Tracker


@pytest.fixture
def tracker(server, database, tmp_path):
    return Tracker(server, database, tmp_path)
