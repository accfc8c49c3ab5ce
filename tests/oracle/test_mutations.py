"""`make mutants` is slow and seldom run, so this says at once when an edit has left one of its patches behind."""

import pytest

from tests.oracle.mutations import MUTANTS


@pytest.mark.parametrize("name", MUTANTS)
def test_mutant_still_applies(name):
    for patch in filter(None, (MUTANTS[name].patch, MUTANTS[name].lie)):
        assert compile(patch.applied(), patch.file, "exec")
