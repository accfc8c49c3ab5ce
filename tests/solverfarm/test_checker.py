"""Whatever the search and the generalisers propose, only what the certificate checker accepts is proved."""

import ast
from dataclasses import replace
from pathlib import Path

import pytest

from blockaid import solverfarm
from blockaid.query.logic import codec
from blockaid.query.logic.formula import And, Atom, Attr, BasicQuery, Const, Op, Param, Predicate, Row, Var
from blockaid.query.logic.policy import Conclusion, Key, Rule, Theory, presented
from blockaid.query.logic.values import UNKNOWN
from blockaid.solverfarm.certify.checker import Certificate
from blockaid.solverfarm.certify.example import Example, shows_consistent
from blockaid.solverfarm.certify.problem import Valuation, not_null_columns, of_question
from blockaid.solverfarm.generalise import marco
from blockaid.solverfarm.generalise.proposer import TemplateProposer
from blockaid.solverfarm.grounds import grounds_of
from blockaid.solverfarm.messages import Outcome
from blockaid.solverfarm.search.chase import Chase, Effort, Proof
from blockaid.solverfarm.search.proposer import Proposal, Proposer
from tests.solverfarm import offers, projects
from tests.solverfarm.offers import judged
from tests.solverfarm.projects import ME, equal, row, var

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
BOTH_METHODS = pytest.mark.parametrize("chase", [True, False])


def num(value):
    return Const("num", value)


def pins(question):
    return of_question(question)[0].conditions


def propose_only(monkeypatch, certificate):
    monkeypatch.setattr(Proposer, "findings", lambda _, problem, *__: [Proposal(certificate, problem, None)])


def example_of(*members):
    """A database with these members, in which each number is its own point."""
    rows = [dict(zip(("id", "project", "user"), member, strict=True)) for member in members]
    parents = [{"id": project} for project in {member[1] for member in members}]
    return Example({"members": rows, "projects": parents}, {num(value): value for value in range(10)})


# A search that lies


@pytest.mark.parametrize(
    "conditions",
    [
        pytest.param([equal(var(0), num(50))], id="a false value"),
        pytest.param([equal(var(0), num(101)), equal(num(1), num(2))], id="a contradiction"),
        pytest.param([Atom(Op.NULL, (var(0),))], id="a false NULL"),
        pytest.param([equal(Var("time", 0), Const("time", 101))], id="another domain"),
        pytest.param([equal(var(0), var(1)), equal(var(1), num(50))], id="a variable of its own"),
        pytest.param([], id="none"),
    ],
)
def test_a_chase_that_lies_about_conditions_proves_nothing(monkeypatch, conditions):
    lie = Proof(frozenset(), tuple(conditions), offers.THEORY.views, Effort.NEARBY)
    monkeypatch.setattr(Chase, "run", lambda _: lie)
    (ruling,) = offers.messages(101, generalise=True)
    assert ruling.outcome in (Outcome.DISPUTED, Outcome.REFUTED)


def test_a_view_that_the_policy_lacks_proves_nothing(monkeypatch):
    generous, question = offers.offers_view("cheap", 200), offers.question(101)
    propose_only(monkeypatch, Certificate(frozenset(), pins(question), (generous,)))
    assert judged(Theory(views=(generous,)), question)[0].outcome == Outcome.PROVED
    assert judged(offers.THEORY, question)[0].outcome == Outcome.DISPUTED


@pytest.mark.parametrize(
    ("premises", "outcome"), [({0}, Outcome.PROVED), ({0, 1}, Outcome.DISPUTED), (set(), Outcome.DISPUTED)]
)
def test_premises_are_rows_of_the_question_and_conditions_speak_of_no_others(monkeypatch, premises, outcome):
    question = replace(projects.question(5, (1, 5, 7)), generalise=False)
    axioms = (projects.VIEW, *projects.THEORY.keys)
    propose_only(monkeypatch, Certificate(frozenset(premises), pins(question), axioms, example_of((1, 5, 7))))
    assert judged(projects.THEORY, question)[0].outcome == outcome


CONFLICTING = [(1, 2, 7), (1, 3, 7)]  # one member, in two projects


@pytest.mark.parametrize(
    "example",
    [
        pytest.param(Example(), id="no rows"),
        pytest.param(example_of(*CONFLICTING), id="against the key"),
        pytest.param(example_of(CONFLICTING[0]), id="one row of the two"),
        pytest.param(
            replace(example_of(CONFLICTING[0]), points={num(1): 1, num(2): 2, num(3): 2, num(7): 7}), id="2 equals 3"
        ),
    ],
)
def test_a_proof_from_rows_that_contradict_each_other_is_rejected(monkeypatch, example):
    question = projects.question(5, *CONFLICTING)
    propose_only(monkeypatch, Certificate(frozenset({0, 1}), pins(question), (projects.KEY,), example))
    (ruling,) = judged(projects.THEORY, question)
    assert (ruling.outcome, "contradict" in ruling.reason) == (Outcome.UNKNOWN, True)


@BOTH_METHODS
def test_an_honest_search_sets_the_older_of_two_conflicting_rows_aside(chase):
    ruling = judged(projects.THEORY, projects.question(5, *CONFLICTING), chase=chase)[0]
    assert (ruling.outcome, ruling.contradicted) == (Outcome.REFUTED, (0,))


# Generalisers that lie

HONEST = projects.question(5, (1, 5, 7))
LIES = [
    pytest.param([equal(var(0), var(2))], id="for any user"),
    pytest.param([equal(var(0), num(6)), equal(var(2), num(6)), equal(var(3), ME)], id="for another question"),
    pytest.param([Atom(Op.NULL, (var(3),))], id="for rows that cannot be"),
    pytest.param([Atom(Op.SAME, (var(0), var(2))), equal(var(3), ME)], id="that the matcher cannot test"),
]


def is_the_verdicts_own(template):
    """Which pins values, and compares no two variables."""
    return template.premises == (0,) and len(template.conditions) >= 4 and set(template.conditions) <= set(pins(HONEST))


@pytest.mark.parametrize("conditions", LIES)
def test_a_template_that_lies_gives_way_to_the_verdicts_own(monkeypatch, conditions):
    def lie(_, proved, *__):
        yield None, replace(proved.certificate, conditions=tuple(conditions)), 30

    monkeypatch.setattr(TemplateProposer, "proposals", lie)
    assert is_the_verdicts_own(judged(projects.THEORY, HONEST)[1])


@pytest.mark.parametrize("conditions", LIES)
def test_so_does_one_from_bounded_tables(monkeypatch, conditions):
    monkeypatch.setattr(marco, "propose", lambda *arguments: arguments[3].assuming(conditions))
    assert is_the_verdicts_own(judged(projects.THEORY, HONEST, chase=False)[1])


@BOTH_METHODS
def test_an_honest_template_pins_no_value(chase):
    template = judged(projects.THEORY, HONEST, chase=chase)[1]
    assert {frozenset(c.args) for c in template.conditions} == {frozenset((var(0), var(2))), frozenset((var(3), ME))}


# The checks, one by one

TEXT, TIME = Var("text", 3), Var("time", 4)
VALUES = Valuation({var(0): 1, var(1): None, var(2): UNKNOWN, TEXT: b"\xc3\xa4", TIME: 50}, (40, 60))


@pytest.mark.parametrize(
    ("op", "terms", "holds"),
    [
        (Op.EQUAL, (var(0), num(1)), True),
        (Op.EQUAL, (var(0), Const("time", 1)), False),
        (Op.EQUAL, (var(1), var(1)), False),
        (Op.EQUAL, (var(2), var(2)), False),
        (Op.EQUAL, (var(0),), False),
        (Op.EQUAL, (Attr(0, "a"), Attr(0, "a")), False),
        (Op.UNEQUAL, (var(0), num(2)), True),
        (Op.UNEQUAL, (TEXT, Const("text", "a")), False),
        (Op.LESS, (var(0), num(1)), False),
        (Op.AT_MOST, (var(0), num(1)), True),
        (Op.LESS, (Const("text", "a"), Const("text", "b")), False),
        (Op.NULL, (var(1),), True),
        (Op.NULL, (Param("_UNDECLARED", "num"),), False),
        (Op.NULL, (num(None),), False),
        (Op.NOT_NULL, (var(0),), True),
        (Op.NOT_NULL, (var(2),), False),
        (Op.NEAR, (TIME,), True),
        (Op.NEAR, (var(0),), False),
        (Predicate("like"), (var(0), num(1)), False),
    ],
)
def test_a_condition_must_be_certainly_true(op, terms, holds):
    assert VALUES.satisfies(Atom(op, terms)) == holds


GOOD = example_of((1, 5, 7))
HAS_A_LEADER = Rule("", Row(0, "projects"), (Conclusion(Row(1, "leaders"), ((Attr(1, "project"), Attr(0, "id")),)),))


@pytest.mark.parametrize(
    ("tables", "points", "holds"),
    [
        pytest.param({}, {}, True, id="good"),
        pytest.param({"projects": []}, {}, False, id="no parent"),
        pytest.param({"leaders": [{"project": 6}]}, {}, False, id="against a declared constraint"),
        pytest.param(
            {"members": [*GOOD.tables["members"], {"id": 2, "project": 5, "user": None}]}, {}, False, id="NULL"
        ),
        pytest.param({"members": [{"id": 8, "project": 5, "user": 7}]}, {num(1): 8}, False, id="numbers out of order"),
    ],
)
def test_an_example_must_meet_every_kind_of_constraint(tables, points, holds):
    problem, valuation = of_question(HONEST)
    example = Example({**GOOD.tables, "leaders": [{"project": 5}], **tables}, {**GOOD.points, **points})
    theory = replace(projects.THEORY, constraints=(HAS_A_LEADER,))
    assert shows_consistent(example, problem.premises, valuation, theory, not_null_columns(theory)) == holds


@pytest.mark.parametrize("value", [UNKNOWN, None])
def test_a_row_with_a_value_that_is_missing_can_still_be_a_premise(value):
    fact = And((*projects.MEMBER.parts, Atom(Op.SAME, (Attr(0, "note"), var(3)))))
    question = replace(HONEST, facts=((codec.pack(fact), (1, 5, 7, value)),))
    assert judged(projects.THEORY, question)[0].outcome == Outcome.PROVED


def test_only_the_checker_says_proved():
    def says_proved(node):
        makes = isinstance(node, ast.Call) and ast.unparse(node.func)
        return (makes == "Generalisation" and ast.unparse(node) != "Generalisation(None)") or (
            makes in ("Ruling", "replace") and "PROVED" in ast.unparse(node).upper()
        )

    root = Path(solverfarm.__file__).parent
    trees = {path.relative_to(root).as_posix(): ast.parse(path.read_text()) for path in root.rglob("*.py")}
    assert [name for name, tree in trees.items() if any(map(says_proved, ast.walk(tree)))] == ["certify/checker.py"]
    for name, tree in trees.items():
        imports = " ".join(
            ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)
        )
        if name.startswith(("search/", "generalise/")):
            assert not any(word in imports for word in ("Ruling", "Generalisation", "Outcome", "CertificateChecker"))
        elif name != "pool/judge.py":
            assert not any(word in imports for word in ("search", "generalise")), name


# What a template rests on


def test_a_template_names_its_grounds_and_holds_on_those_alone():
    crowded = replace(
        projects.THEORY,
        views=(*offers.THEORY.views, projects.VIEW),
        keys=(Key("offers", ("id",)), *projects.THEORY.keys),
    )
    template = judged(crowded, HONEST)[1]
    grounds = [grounds_of(projects.THEORY)[digest] for digest in template.grounds]
    assert projects.VIEW in grounds
    assert ("members", "user") in grounds
    only = Theory(
        **{
            name: tuple(part for part in parts if part in grounds)
            for name, parts in vars(projects.THEORY).items()
            if name != "tested"
        }
    )
    assert judged(only, HONEST)[1] == template


def test_a_digest_follows_a_views_meaning_and_not_its_name():
    def digests(**parts):
        return grounds_of(Theory(**parts)).keys()

    view = offers.offers_view("cheap", 100)
    assert digests(views=(view,)) == digests(views=(offers.offers_view("renamed", 100),))
    assert digests(views=(view,)) != digests(views=(offers.offers_view("cheap", 99),))
    assert digests(views=(view,)) != digests(constraints=(view,))


# SAME in a query's filter


def filtered_by(op):
    tests = (Atom(op, (Attr(0, "id"), var(0))), Atom(Op.NOT_NULL, (Attr(0, "id"),)))
    return BasicQuery((Attr(0, "name"),), And((Row(0, "projects"), *tests)))


@BOTH_METHODS
@pytest.mark.parametrize(("project", "outcome"), [(5, Outcome.PROVED), (6, Outcome.REFUTED)])
def test_same_compares_as_equal_does(chase, project, outcome):
    question = projects.question(project, (1, 5, 7), query=filtered_by(Op.SAME))
    ruling, *templates = judged(projects.THEORY, question, chase=chase)
    assert ruling.outcome == outcome
    assert ruling.prover == ("z3" if templates else "chase" if chase else "bounded tables")
    assert all(equal(var(0), var(2)) in template.conditions for template in templates)


@BOTH_METHODS
@pytest.mark.parametrize(("op", "outcome"), [(Op.EQUAL, Outcome.PROVED), (Op.SAME, Outcome.REFUTED)])
def test_same_instantiates_no_lookup_view(chase, op, outcome):
    body = And((Row(1, presented("num")), *row(0, "projects", id=Attr(1, "value")).parts))
    lookup = Rule("by key", body, (Conclusion(Row(8, "projects"), projects.VIEW.conclusions[0].links),))
    question = projects.question(5, query=filtered_by(op))
    assert judged(Theory(views=(lookup,)), question, chase=chase)[0].outcome == outcome
