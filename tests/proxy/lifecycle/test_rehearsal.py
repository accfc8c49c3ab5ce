"""A recipe can save time, and never changes a verdict."""

import asyncio

from blockaid.authoring.workspace import Workspace
from blockaid.config.ddl.script import read_ddl
from blockaid.config.settings.model import CacheSettings
from blockaid.proxy.gate.checker import Checker
from blockaid.proxy.gate.steps import at_once
from blockaid.proxy.lifecycle.rehearsal import recipes_of, rehearse
from blockaid.query.text.lexer import Mode, splitter
from tests.support import calendar

TEXT, LITERALS = splitter(Mode()).split(b"SELECT * FROM Events WHERE EId IN (5, 6)")


def new_checker():
    workspace = Workspace.load(calendar.POLICY, read_ddl(calendar.FOLDER / "schema.sql"), False)
    return Checker(workspace.policy, None, CacheSettings())


def checks(checker):
    shape = at_once(checker.shapes.get(TEXT, Mode()))
    return [(check.key, check.lists) for check in at_once(shape.fit(LITERALS)).plan.checks]


def test_a_rehearsed_shape_is_planned_before_it_comes():
    first, second = new_checker(), new_checker()
    wanted = checks(first)
    asyncio.run(rehearse(second, [("of another version",), *recipes_of(first.shapes)]))
    assert second.shapes.recent(TEXT, Mode()).usual_plan(LITERALS) is not None
    assert checks(second) == wanted


def test_a_wrong_recipe_does_not_take_the_place_of_the_usual_plan():
    checker = new_checker()
    asyncio.run(rehearse(checker, [(TEXT, tuple(Mode()), "client", (), (), (1,), "PLAIN")]))
    assert checker.shapes.recent(TEXT, Mode()).variants
    assert checks(checker) == checks(new_checker())
