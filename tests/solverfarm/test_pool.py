"""A solver worker's limits on time and memory."""

import asyncio
import os
import resource
import signal

import pytest
import uvloop

from blockaid.config.policy.folder import load_policy
from blockaid.config.settings.model import MIB, SolverSettings
from blockaid.demo import example
from blockaid.proxy.gate.shapes import ShapeCache
from blockaid.query.errors import SetupError
from blockaid.query.logic.formula import Atom, Const, Op
from blockaid.query.text.lexer import Mode
from blockaid.solverfarm.messages import Claim
from blockaid.solverfarm.pool.farm import Farm
from tests.proxy.lifecycle.rig import children

POLICY = load_policy(example.POLICY, example.calendar_schema())
EVERY_TITLE = Claim(ShapeCache(POLICY, 2).get(b"SELECT Title FROM Events", Mode()).plan([]).checks[0].key, (), ())


def with_farm(trial, **settings):
    async def run():
        farm = Farm(POLICY.theory, SolverSettings(workers=1, provers=("z3",), **settings))
        await farm.start()
        try:
            await asyncio.wait_for(trial(farm), 120)
        finally:
            await farm.close()

    uvloop.run(run())


def test_a_worker_that_hangs_is_replaced_and_its_check_refused():
    async def trial(farm):
        (worker,) = farm.workers
        os.kill(worker.pid, signal.SIGSTOP)
        assert (await farm.ask(EVERY_TITLE)).outcome == "error"
        assert farm.counters == {"worker_hangs": 1, "worker_deaths": 1}
        while (await farm.ask(EVERY_TITLE)).outcome != "unknown":
            pass
        assert worker not in farm.workers

    with_farm(trial, timeout=0.05, chase_budget=0.01, template_budget=0.01)


def test_a_worker_that_runs_out_of_memory_is_replaced_and_its_check_tried_again():
    async def trial(farm):
        (worker,) = farm.workers
        for pid in (worker.pid, *children(worker.pid, "")):
            assert resource.prlimit(pid, resource.RLIMIT_AS) == (900 * MIB, 900 * MIB)
        assert (await farm.ask(EVERY_TITLE)).outcome == "unknown"
        assert not farm.counters
        resource.prlimit(worker.pid, resource.RLIMIT_AS, (MIB, MIB))
        bulky = Claim(EVERY_TITLE.query, (), (Atom(Op.NOT_NULL, (Const("text", "x" * 20 * MIB),)),))
        assert (await farm.ask(bulky)).outcome == "unknown"
        assert farm.counters == {"worker_deaths": 1}

    with_farm(trial, memory=900 * MIB)


def test_too_little_memory_stops_the_start():
    with pytest.raises(SetupError, match=r"solver\.memory"):
        with_farm(None, memory=MIB)
