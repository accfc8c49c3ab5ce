"""The quick, seeded run of the differential oracle. docs/assurance.md has the method."""

from dataclasses import replace

import pytest

from tests.fuzz.targets import TARGETS
from tests.oracle.campaign import Campaign, Effort
from tests.oracle.cases import minimise, replay
from tests.oracle.directed import DIRECTED, directed_cases, unguarded
from tests.oracle.filters import compare_filters
from tests.oracle.rig import Build
from tests.oracle.wild import search as wild


def test_random_requests_do_not_leak(server):
    campaign = Campaign(server, Effort(rounds=4), Build())
    campaign.explore(0)
    tally = campaign.tally
    assert not tally.leaks + tally.faults, "\n\n".join(tally.leaks + tally.faults)
    # Refusing everything, or never reaching the cache or the solvers, would prove nothing.
    assert tally.counts["checked"] > tally.counts["reads"] / 2, str(tally)
    assert min(tally.counts[name] for name in ("cache_hits", "cache_misses", "blocked")) > 20, str(tally)


def test_wild_statements_do_not_leak(server):
    search = wild.Search(wild.Effort(rounds=2, runs=10), Build())
    search.explore(server, seed=0)
    tally = search.tally
    assert not tally.reports, "\n\n".join(tally.reports)
    assert len(tally.shapes) > 150, str(tally)
    assert min(tally.counts[name] for name in ("with rows", "prepared", "writes", "refused")) > 50, str(tally)


def test_filters_are_read_as_the_server_reads_them(server):
    tally, misread = compare_filters(server, seed=1, count=3000)
    assert not misread, "\n".join(misread[:10])
    assert tally["decided"] > 750


@pytest.fixture(scope="module")
def directed(server):
    with directed_cases(server, Build()) as (rig, cases), unguarded(server, rig) as open_rig:
        yield rig, open_rig, cases


@pytest.mark.parametrize("name", DIRECTED)
def test_directed_case_leaks_only_without_the_proxy(directed, server, name):
    rig, open_rig, cases = directed
    assert replay(rig, cases[name]) is None, str(cases[name])
    only_on_mariadb = name == "rounded in a lookup"
    assert replay(open_rig, cases[name]) or (only_on_mariadb and server.flavour == "mysql")


def test_a_leak_is_shrunk(directed):
    _, open_rig, cases = directed
    padded = replace(cases["duplicates"], steps=cases["order by"].steps + cases["duplicates"].steps)
    small = minimise(open_rig, padded)
    assert [step.sql for step in small.steps] == ["SELECT n FROM votes"]
    assert [table for table, _ in small.first + small.second] == ["votes"] * 3
    assert "INSERT INTO votes VALUES ('1', '1'), ('2', '1');" in str(small)


@pytest.mark.parametrize("name", TARGETS)
def test_fuzz_target_takes_its_seeds(name):
    target, seeds = TARGETS[name]
    assert len([target(seed) for seed in seeds()]) > 5
