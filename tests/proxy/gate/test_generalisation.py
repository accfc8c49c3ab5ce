"""A template is proved before it is cached, whatever proposed it, and a query waits for one only so long."""

import asyncio
from dataclasses import replace

import pytest

from blockaid.cache.core.index import MAX_PER_QUERY, TemplateIndex
from blockaid.cache.core.template import Template
from blockaid.config.settings.model import CacheSettings, Settings, Upstream
from blockaid.proxy.gate.checker import Checker
from blockaid.proxy.gate.server_state import ServerState
from blockaid.proxy.gate.session import Session
from blockaid.proxy.wire.guard import Action, Command
from blockaid.query.logic.formula import Atom, Const, Op, Var
from blockaid.solverfarm import messages as farm
from blockaid.solverfarm.generalise import marco
from blockaid.solverfarm.generalise.provenance import Generaliser
from tests.proxy.gate.conftest import CALENDAR, embedded
from tests.solverfarm.offers import messages

BOUND = Var("num", 0)
ONLY_50 = (Atom(Op.EQUAL, (BOUND, Const("num", 50))),)


def conditions(**options):
    """Of the template for offers under 50, where the views show those under 100."""
    ruling, template = messages(50, generalise=True, **options)
    assert (ruling.outcome, ruling.template_follows, template.premises) == ("proved", True, ())
    return template.conditions


@pytest.mark.parametrize("chase", [True, False])
def test_a_template_covers_more_than_its_query(chase):
    assert conditions(chase=chase) != ONLY_50


def test_too_general_a_template_from_the_chase_gives_way_to_the_concrete_one(monkeypatch):
    monkeypatch.setattr(Generaliser, "run", lambda self: replace(self.proof, conditions=()))
    assert conditions() == ONLY_50


@pytest.mark.parametrize("unsound_below", [2, 9])
def test_too_general_a_template_from_bounded_tables_is_tried_again_on_larger_ones(monkeypatch, unsound_below):
    propose, bounds = marco.propose, []

    def misled(*arguments):
        bounds.append(spare := arguments[5])
        found = propose(*arguments)
        return found.assuming(()) if spare < unsound_below else found

    monkeypatch.setattr(marco, "propose", misled)
    found = conditions(chase=False, template_budget=60)
    assert found
    assert (bounds, found == ONLY_50) == (([1, 2], False) if unsound_below == 2 else ([1, 2, 3], True))


def test_with_no_time_to_generalise_the_concrete_template_is_cached():
    assert conditions(chase=False, template_budget=0) == ONLY_50


def test_one_query_has_only_so_many_templates():
    index = TemplateIndex(10 * MAX_PER_QUERY)
    for number in range(MAX_PER_QUERY + 1):
        assert index.add(Template(b"query", (), (1,), (Atom(Op.EQUAL, (BOUND, Const("num", number))),), ()))
    assert (len(index), index.evictions) == (MAX_PER_QUERY, 1)


def test_a_query_stops_waiting_for_a_template_that_does_not_come(server, calendar):
    class NeverGeneralises:
        def ask(self, message, on_template, is_suspect):
            ruling = asyncio.get_running_loop().create_future()
            ruling.set_result(farm.Ruling(farm.Outcome.PROVED, template_follows=True))
            return ruling

    policy = embedded(server, calendar, lambda _: None)[1].policy
    checker = Checker(policy, NeverGeneralises(), CacheSettings(wait=0.05))
    decisions = []
    session = Session(checker, Settings(CALENDAR, Upstream()), lambda: (0, 0, 0), [decisions.append])
    session.connection.state = ServerState(calendar)

    async def solve_twice():
        for _ in range(2):
            await asyncio.wait_for(session.decide(Command(Action.QUERY, b"SELECT * FROM offers WHERE price < 50")), 30)
        return [(decision.has_waited, decision.rulings) for decision in decisions]

    assert asyncio.run(solve_twice()) == [(False, 1), (True, 1)]
