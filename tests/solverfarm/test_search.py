"""The short cuts of the search and of generalisation: each must save work, and change no result."""

import os
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import pytest

from blockaid.query.logic import codec
from blockaid.query.logic.formula import And, Atom, Attr, BasicQuery, Const, Op, Or, Predicate, Row
from blockaid.query.logic.policy import Conclusion, Key, Rule, Theory
from blockaid.solverfarm.generalise.reach import Reach
from blockaid.solverfarm.messages import Generalisation, Options, Outcome, Question, Ready, Ruling, Setup
from blockaid.solverfarm.pool.judge import Judge
from blockaid.solverfarm.search import budget, chase, proposer
from tests.solverfarm import offers, projects
from tests.solverfarm.offers import judged
from tests.solverfarm.projects import ME, equal, row, var

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
OPTIONS = Options((("z3", ""),), timeout=30)


def counting(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(arguments) or original(*arguments))
    return calls


def memberships(count):
    return [(number, 100 + number, 7) for number in range(count)]


def test_a_refusal_inverts_no_view_on_rows_that_the_query_does_not_touch(monkeypatch):
    inversions = counting(monkeypatch, chase, "_conclude")
    (ruling,) = judged(projects.THEORY, projects.question(5, *memberships(192)))
    assert (ruling.outcome, ruling.prover, inversions) == (Outcome.REFUTED, "chase", [])
    assert "projects" in ruling.reason


def shows(name, table, *columns):
    return Rule(name, Row(0, table), (Conclusion(Row(9, table), tuple((Attr(9, c), Attr(0, c)) for c in columns)),))


def test_a_long_trace_hides_no_proof_that_needs_a_view_of_other_rows():
    """One view gives each member's project by name, and only another, of projects, turns that into an id."""

    def joined(member, project):
        return And((Row(member, "members"), *row(project, "projects", id=Attr(member, "project")).parts))

    links = ((Attr(8, "id"), Attr(0, "id")), (Attr(9, "name"), Attr(1, "name")))
    theory = replace(
        projects.THEORY,
        views=(
            Rule("by name", joined(0, 1), (Conclusion(joined(8, 9), links),)),
            shows("all", "projects", "id", "name"),
        ),
        keys=(*projects.THEORY.keys, Key("projects", ("name",))),
        not_null=(*projects.THEORY.not_null, ("projects", "name"), ("members", "project")),
    )
    question = projects.question(
        999, *memberships(20), query=BasicQuery((Attr(0, "project"),), row(0, "members", id=var(0)))
    )
    assert judged(theory, question)[0].views == ("by name", "all")


@pytest.mark.parametrize("project", [5, 103])
def test_the_short_cut_for_long_traces_gives_the_whole_chases_ruling(monkeypatch, project):
    question = projects.question(project, *memberships(20), (50, 5, 8))
    quick, *template = judged(projects.THEORY, question)
    monkeypatch.setattr(proposer, "_SHORT_TRACE", 1000)
    whole, *same = judged(projects.THEORY, question)
    assert (whole.outcome, whole.prover, same) == (quick.outcome, quick.prover, template)


LIKE = Predicate("like")


def readable(alias):
    """Posts that are not archived, are tagged as news, and are public or mine."""
    mine_or_public = Or((equal(Attr(alias, "author"), ME), equal(Attr(alias, "public"), Const("num", 1))))
    tests = Atom(Op.UNEQUAL, (Attr(alias, "state"), Const("num", 9))), Atom(LIKE, (Attr(alias, "tag"), Const("num", 3)))
    return And((Row(alias, "posts"), *tests, mine_or_public))


@pytest.mark.parametrize(("author", "public"), [(7, 0), (8, 1), (7, 1)])
@pytest.mark.parametrize("state_test", [(Op.UNEQUAL, 9), (Op.EQUAL, 1), (Op.LESS, 4)])
def test_skipping_hopeless_chases_leaves_the_template_as_it_was(monkeypatch, author, public, state_test):
    links = tuple((Attr(9, name), Attr(0, name)) for name in ("author", "public", "state", "tag"))
    theory = Theory(views=(Rule("readable", readable(0), (Conclusion(readable(9), links),)),))
    tests = Atom(state_test[0], (Attr(0, "state"), var(2))), Atom(LIKE, (Attr(0, "tag"), var(3)))
    query = BasicQuery((Attr(0, "tag"),), And((*row(0, "posts", author=var(0), public=var(1)).parts, *tests)))
    question = Question(codec.pack(query), (author, public, state_test[1], 3), (), (), ((ME, 7),), (0, 0), True, True)
    chases = counting(monkeypatch, chase.Chase, "run")
    found, with_test = judged(theory, question), len(chases)
    monkeypatch.setattr(Reach, "may_fire", lambda *_: True)
    assert found[0].outcome == Outcome.PROVED
    assert judged(theory, question) == found
    assert with_test < len(chases) - with_test


def test_a_question_answered_in_the_midst_of_a_template_disturbs_neither(monkeypatch):
    monkeypatch.setattr(budget, "_STEPS_PER_READING", 0)
    question, other = projects.question(5, (1, 5, 7)), projects.question(6, (1, 6, 7), (2, 5, 8))
    with closing(Judge(projects.THEORY, OPTIONS)) as judge:
        rulings = []
        template = judge.rule(question)[1](lambda: rulings.append(judge.rule(other)[0]))
        assert template == judge.rule(question)[1](lambda: None)
        assert len(rulings) > 5
        assert set(rulings) == {judge.rule(other)[0]}


def test_a_worker_rules_on_every_waiting_question_before_it_sends_a_template():
    command = [sys.executable, "-P", "-m", "blockaid.solverfarm.pool.worker", str(os.getpid())]
    sent = [Setup(projects.THEORY, OPTIONS), *(projects.question(n, (1, n, 7)) for n in range(3))]
    stream, received = codec.unpacker(), []
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as worker:
        worker.stdin.write(b"".join(map(codec.pack, sent)))
        while len(received) < 7 and (data := worker.stdout.read(1 << 16)):
            stream.feed(data)
            received += stream
    assert list(map(type, received)) == [Ready, *[Ruling] * 3, *[Generalisation] * 3]
    assert worker.returncode == 0


def test_a_template_that_would_relate_many_bounds_is_given_up_within_its_budget():
    """Each bound would be compared with each other one. Walking those comparisons must be charged to the budget."""
    price, bounds = Attr(0, "price"), [var(number) for number in range(150)]
    ranges = [
        And((Atom(Op.LESS, (low, price)), Atom(Op.LESS, (price, high))))
        for low, high in zip(bounds[::2], bounds[1::2], strict=True)
    ]
    query = BasicQuery((Attr(0, "label"),), And((Row(0, "offers"), Or(tuple(ranges)))))
    question = Question(codec.pack(query), tuple(range(-150, 0)), (), (), (), (0, 0), generalise=True)
    ruling, template = judged(offers.THEORY, question, template_budget=0.5)
    assert ruling.outcome == Outcome.PROVED and template.premises == ()
