"""The caches hold no more memory than they are given, and their estimates are of the right order."""

import gc
import tracemalloc

from blockaid.cache.core.index import TemplateIndex
from blockaid.cache.core.template import Template
from blockaid.config.policy.folder import load_policy
from blockaid.demo import example
from blockaid.proxy.gate.shapes import ShapeCache
from blockaid.proxy.gate.steps import at_once
from blockaid.query.logic.formula import Atom, Const, Op, Var
from blockaid.query.text.lexer import Mode, splitter

MAX_BYTES = 300_000


def memory_held(fill):
    fill(0)  # whatever is set up once
    tracemalloc.start()
    try:
        for number in range(1, 80):
            fill(number)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()


def test_shapes():
    shapes = ShapeCache(load_policy(example.POLICY, example.calendar_schema()), 10_000, MAX_BYTES)

    def fill(number):
        tests = " AND ".join(["EId > 3"] * 20)
        text, literals = splitter(Mode()).split(f"SELECT * FROM Attendances a{number} WHERE {tests}".encode())
        at_once(at_once(shapes.get(text, Mode())).fit(literals))

    assert MAX_BYTES / 4 < memory_held(fill) < MAX_BYTES * 1.2
    assert shapes.evictions


def test_templates():
    templates = TemplateIndex(10_000, MAX_BYTES)

    def fill(number):
        conditions = tuple(Atom(Op.EQUAL, (Var("num", at), Const("num", at))) for at in range(10))
        assert templates.add(Template(b"%5000d" % number, (), (10,), conditions, ()))

    assert MAX_BYTES / 4 < memory_held(fill) < MAX_BYTES * 1.2
    assert templates.evictions
