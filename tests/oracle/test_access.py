"""Short seeded runs of the searches for probes and grants, and their directed cases."""

import contextlib

import pytest

from tests.oracle.access.directed import DIRECTED, directed_cases
from tests.oracle.access.search import SEARCHES, Effort
from tests.oracle.rig import Build

QUICK = Effort(rounds=1, shapes=12, runs=16, slips=1)


@pytest.mark.parametrize(("suite", "seed"), [("probes", 0), ("grants", 0), ("grants", 7)])
def test_random_requests_show_no_fault(server, suite, seed):
    search = SEARCHES[suite](QUICK, Build())
    search.explore(server, seed)
    counts = search.tally.counts
    assert not search.tally.reports, "\n\n".join(search.tally.reports)
    # Refusing everything, or nothing, would prove nothing.
    assert counts["checked"] > 30, str(search)
    assert counts["refused"] + counts["refused outside"] > 0, str(search)
    assert bool(counts["probes"]) == search.world(seed).has_probes


@pytest.mark.parametrize(("suite", "form", "shapes"), [("probes", "other_context", 1), ("grants", "update", 3)])
def test_a_search_finds_and_shrinks_what_shadow_mode_lets_through(server, suite, form, shapes):
    effort = Effort(rounds=1, shapes=shapes, runs=16, only=form)
    search = SEARCHES[suite](effort, Build(env={"BLOCKAID_MODE": "shadow"}))
    search.explore(server, seed=1)
    assert search.tally.counts["findings"], str(search)
    assert max(report.count("), (") for report in search.tally.reports) < 20


@pytest.mark.parametrize("restarts", [0, 1])
@pytest.mark.parametrize("mode", ["enforce", "shadow"])
def test_rows_that_an_edit_hides_are_refused_after_a_reload_or_a_restart(server, mode, restarts):
    effort = Effort(rounds=8, shapes=0, edits=True, restarts=restarts)
    search = SEARCHES["probes"](effort, Build(env={"BLOCKAID_MODE": mode}))
    search.explore(server, seed=0, is_over=lambda: bool(search.tally.counts["newly hidden"]))
    assert search.tally.counts["newly hidden"], str(search)
    assert search.tally.counts["restarts"] == restarts * search.tally.counts["edits"]
    assert bool(search.tally.reports) == (mode == "shadow"), "\n\n".join(search.tally.reports)


@pytest.fixture(scope="module")
def replays(server):
    with contextlib.ExitStack() as stack:
        yield {suite: stack.enter_context(directed_cases(server, suite, Build())) for suite in DIRECTED}


@pytest.mark.parametrize(("suite", "name"), [(suite, name) for suite in DIRECTED for name in DIRECTED[suite]])
def test_directed_case_shows_its_fault_only_without_the_proxy(replays, suite, name):
    guarded, unguarded = replays[suite]
    assert guarded(name) is None
    assert unguarded(name)
