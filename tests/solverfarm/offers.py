"""A small theory for the farm's tests: the views show the offers that cost less than 100."""

from contextlib import closing
from dataclasses import replace

from blockaid.query.logic import codec
from blockaid.query.logic.formula import And, Atom, Attr, BasicQuery, Const, Op, Row, Var
from blockaid.query.logic.policy import Conclusion, Rule, Theory
from blockaid.solverfarm.messages import Options, Question
from blockaid.solverfarm.pool.judge import Judge


def cheap(alias, bound):
    return And((Row(alias, "offers"), Atom(Op.LESS, (Attr(alias, "price"), bound))))


def offers_view(name, bound):
    links = tuple((Attr(9, column), Attr(0, column)) for column in ("price", "label"))
    return Rule(name, cheap(0, Const("num", bound)), (Conclusion(cheap(9, Const("num", bound)), links),))


THEORY = Theory(views=(offers_view("tiny", 1), offers_view("cheap", 100)))
QUERY = BasicQuery((Attr(0, "label"),), cheap(0, Var("num", 0)))


def question(bound):
    """SELECT label FROM offers WHERE price < bound"""
    return Question(codec.pack(QUERY), (bound,), (), (), (), (0, 0))


def judged(theory, asked, **options):
    """The ruling, followed by the template if there is one."""
    sent = []
    with closing(Judge(theory, Options((("z3", ""),), timeout=30, **options))) as judge:
        judge.decide(asked, sent.append)
    return sent


def messages(bound, generalise=False, **options):
    return judged(THEORY, replace(question(bound), generalise=generalise), **options)


def decide(bound, **options):
    return messages(bound, **options)[0]
