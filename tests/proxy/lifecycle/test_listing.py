from blockaid.cache.core.template import Template
from blockaid.config.policy.folder import load_policy
from blockaid.config.settings.model import CacheSettings
from blockaid.demo import example
from blockaid.proxy.daemon.listing import listed
from blockaid.proxy.gate.checker import Checker
from blockaid.query.logic.formula import Atom, Const, Op, Var


def test_values_are_withheld_unless_asked_for():
    checker = Checker(load_policy(example.POLICY, example.calendar_schema()), None, CacheSettings())
    text = "SELECT a1 FROM `t 2` WHERE a = ?0 AND b = 'o''neil 3' AND c = -4.5 AND d = x'6f' AND e = ?_MY_UID"
    condition = Atom(Op.EQUAL, (Var("text", 1), Const("text", "o'neil 3")))
    checker.templates.add(Template(b"query", (), (2,), (condition,), (), text))
    assert [found[1] for found in listed(checker, shows_values=True)] == [text]
    assert [found[1] for found in listed(checker, shows_values=False)] == [
        "SELECT a1 FROM `t 2` WHERE a = ?0 AND b = <value> AND c = <value> AND d = <value> AND e = ?_MY_UID"
    ]
