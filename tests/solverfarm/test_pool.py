"""The pool: its queue, and a worker's limits on time and memory."""

import asyncio
import os
import resource
import signal
from dataclasses import replace

import pytest
import uvloop

from blockaid.config.settings.model import MIB, SolverSettings
from blockaid.query.errors import SetupError
from blockaid.query.logic import codec
from blockaid.query.logic.formula import Param
from blockaid.solverfarm.messages import NO_TEMPLATE, Outcome, Ruling
from blockaid.solverfarm.pool.farm import Farm
from tests.proxy.lifecycle.rig import children
from tests.solverfarm import projects

HIDDEN = projects.question(5)
VISIBLE = projects.question(5, (1, 5, 7))


def with_farm(trial, max_queue=1000, **settings):
    async def run():
        farm = Farm(projects.THEORY, SolverSettings(workers=1, provers=("z3",), **settings), max_queue)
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
        assert (await farm.ask(HIDDEN)).outcome == "error"
        assert farm.counters == {"worker_hangs": 1, "worker_deaths": 1}
        while (await farm.ask(HIDDEN)).outcome == "error":
            pass
        assert worker not in farm.workers

    with_farm(trial, timeout=0.05, chase_budget=0.01, template_budget=0.01)


def test_a_worker_that_runs_out_of_memory_is_replaced_and_its_check_tried_again():
    async def trial(farm):
        (worker,) = farm.workers
        for pid in (worker.pid, *children(worker.pid, "")):
            assert resource.prlimit(pid, resource.RLIMIT_AS) == (900 * MIB, 900 * MIB)
        assert (await farm.ask(HIDDEN)).outcome == "refuted"
        assert not farm.counters
        resource.prlimit(worker.pid, resource.RLIMIT_AS, (MIB, MIB))
        bulky = replace(HIDDEN, context=(*HIDDEN.context, (Param("_BULK", "text"), "x" * 20 * MIB)))
        assert (await farm.ask(bulky)).outcome == "refuted"
        assert farm.counters == {"worker_deaths": 1}

    with_farm(trial, memory=900 * MIB)


def test_too_little_memory_stops_the_start():
    with pytest.raises(SetupError, match=r"solver\.memory"):
        with_farm(None, memory=MIB)


def test_a_cancelled_check_leaves_the_queue_and_is_never_solved():
    async def trial(farm):
        solved = []
        farm.on_ruling = [lambda *seconds: solved.append(seconds)]
        first, cancelled, last = (farm.ask(question) for question in (HIDDEN, VISIBLE, HIDDEN))
        cancelled.cancel()
        await asyncio.sleep(0)
        assert farm.queued <= 1
        await asyncio.gather(first, last)
        assert (len(solved), farm.busy) == (2, 0)

    with_farm(trial)


def test_suspects_give_up_their_places_in_a_full_queue():
    async def trial(farm):
        flood = [farm.ask(HIDDEN, is_suspect=True) for _ in range(5)]
        compliant = farm.ask(VISIBLE)
        assert (await compliant).outcome == "proved"
        assert not flood[1].done()
        assert [ruling.outcome for ruling in await asyncio.gather(*flood)] == ["refuted"] * 3 + ["error"] * 2
        assert farm.counters == {"queue_limit": 2}

    with_farm(trial, max_queue=3)


def test_each_template_reaches_the_check_that_it_belongs_to():
    async def trial(farm):
        questions = [VISIBLE, projects.question(5, (1, 6, 7), (2, 5, 7))] * 20
        templates = [asyncio.get_running_loop().create_future() for _ in questions]
        for question, template in zip(questions, templates, strict=True):
            farm.ask(question, template.set_result)
        assert [template.premises for template in await asyncio.gather(*templates)] == [(0,), (1,)] * 20

    with_farm(trial)


def test_a_worker_that_dies_settles_the_templates_that_it_owed():
    async def trial(farm):
        (worker,) = farm.workers
        os.kill(worker.pid, signal.SIGSTOP)
        template = asyncio.get_running_loop().create_future()
        ruling = farm.ask(VISIBLE, template.set_result)
        worker.pipe_data_received(1, codec.pack(Ruling(Outcome.PROVED, template_follows=True)))
        worker.kill()
        assert ((await ruling).outcome, await template) == ("proved", NO_TEMPLATE)

    with_farm(trial)
