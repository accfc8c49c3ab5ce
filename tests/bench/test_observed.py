"""The side channel on which the cold-cache figures and the check for refusals rest."""

import pytest

from bench.observed import observed
from bench.run import BenchError
from bench.site import Site
from harness.servers import connect, load_folder
from tests.support.calendar import FOLDER, POLICY, assert_enforced


def test_misses_and_refusals_are_seen_and_forgetting_makes_the_cache_cold(server):
    with server.scratch_database() as database:
        load_folder(server, database, FOLDER)
        with (
            observed(POLICY, server.url(database), watch_decisions=True) as proxy,
            connect(server.host, proxy.port, database) as connection,
        ):
            passes = []
            for forget in (False, True, False):
                assert_enforced(connection)
                passes.append(proxy.settle(forget))
    assert [len(activity.winners) for activity in passes] == [2, 0, 2]
    assert [len(activity.template_delays) for activity in passes] == [2, 0, 2]
    assert [len(activity.refusals) for activity in passes] == [1, 1, 1]
    assert [activity.misses for activity in passes] == [3, 1, 3]
    assert set(passes[0].winners) <= set(proxy.provers)


def test_a_proxy_that_cannot_start_says_why(server, tmp_path):
    with (
        server.scratch_database() as database,
        pytest.raises(BenchError, match="no such policy folder"),
        observed(tmp_path / "absent", server.url(database)),
    ):
        pass


def test_a_forbidden_page_may_end_in_one_refusal_and_no_more():
    Site([], {}, None, logged_refusals=lambda: ["hidden"]).settle("cached", "forbidden", denials=1)
    with pytest.raises(BenchError, match="was refused: hidden"):
        Site([], {}, None, logged_refusals=lambda: ["hidden", "another"]).settle("cached", "forbidden", denials=1)
