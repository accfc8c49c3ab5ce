from tests.proxy.lifecycle.soak import soak


def test_a_short_soak_with_every_fault():
    trial = soak(connections=30, statements=5000, rounds=1)
    assert trial.problems == []
    for event in ("rightly refused", "acknowledged writes", "crash database", "connections lost or turned away"):
        assert trial.tally[event] > 0
