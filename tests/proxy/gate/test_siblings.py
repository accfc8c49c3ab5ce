"""The order in which the event loop runs a comparison, its callback and those who wait for it."""

import asyncio

from blockaid.proxy.gate.siblings import Siblings


def test_a_comparison_that_has_only_just_ended_confirms_the_database():
    async def compare(database):
        pass

    async def arrive_late():
        siblings = Siblings(3600)
        siblings.compare = compare
        task = siblings._comparison("shop_2")
        await asyncio.sleep(0)
        assert task.done() and not siblings.is_confirmed("shop_2")
        await siblings.confirm("shop_2")
        return siblings.is_confirmed("shop_2")

    assert asyncio.run(arrive_late())
