"""Planning statements before they come, so that the first request after a start or a reload need not wait for that.

A *recipe* only says which shape to plan. The plan is made afresh, so a wrong recipe costs nothing but time.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Iterable
from typing import Any, TypeAlias

from blockaid.proxy.gate.checker import Checker
from blockaid.proxy.gate.shapes import Origin, Shape, ShapeCache
from blockaid.proxy.gate.steps import Steps
from blockaid.query.plan.records import Check, Plan
from blockaid.query.text.layouts import layouts
from blockaid.query.text.lexer import Mode
from blockaid.query.translate.translation import Approach

Recipe: TypeAlias = tuple[Any, ...]
_MAX_RECIPES = 4000
_MAX_BYTES = 1 << 21  # of their texts


def recipes_of(cache: ShapeCache) -> tuple[Recipe, ...]:
    found: list[Recipe] = []
    room = _MAX_BYTES
    for shape in cache.shapes():
        room -= len(shape.text) * len(shape.variants)
        if room < 0 or len(found) >= _MAX_RECIPES:
            break
        found += [(shape.text, tuple(shape.mode), shape.origin.value, *variant) for variant in shape.variants]
    return tuple(found)


async def rehearse(checker: Checker, recipes: Iterable[Recipe]) -> None:
    """The shapes, and then the probes that their templates may call for. One to a turn of the event loop."""
    checks: list[Check] = []
    for recipe in list(dict.fromkeys(recipes))[:_MAX_RECIPES]:
        await _play(_plan(checker, recipe, checks))
    for check in checks:
        await _play(_plan_probes(checker, check))


async def _play(steps: Any) -> None:
    # A recipe may be for tables that are gone, or from a version that spelt recipes otherwise.
    with contextlib.suppress(Exception):
        answer = None
        while True:  # until StopIteration
            answer = await steps.send(answer)
    await asyncio.sleep(0)


def _plan(checker: Checker, recipe: Recipe, checks: list[Check]) -> Steps[None]:
    text, mode, origin, counts, unreadable, lengths, approach = recipe
    for used in (Mode(), Mode(*mode)):  # a connection starts in the first. Each lexer takes some milliseconds to build
        layouts(used)
    shape = yield from checker.shapes.get(text, Mode(*mode), Origin(origin))
    if isinstance(shape, Shape):
        plan = yield from shape.plan(counts, frozenset(unreadable), lengths, Approach[approach])
        if isinstance(plan, Plan):
            checks += [*plan.checks, *(release.check for release in plan.releases or ())]
            if plan.releases and all(checker.matchers(release.check) for release in plan.releases):
                shape.needed_approaches.add(Approach.OUTLINE)


def _plan_probes(checker: Checker, check: Check) -> Steps[None]:
    if checker.probes is not None and (premises := checker.premises(check)):
        for probe, _ in (yield from checker.probes.for_check(check)):
            if probe.fact.key in premises:
                yield from checker.probes.after(probe)
