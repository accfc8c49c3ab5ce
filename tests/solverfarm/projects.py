"""A small theory whose proofs need the trace: a project is visible to its members."""

from blockaid.query.logic import codec
from blockaid.query.logic.formula import And, Atom, Attr, BasicQuery, Op, Param, Row, Var
from blockaid.query.logic.policy import Conclusion, Key, Reference, Rule, Theory
from blockaid.solverfarm.messages import Question

ME = Param("_MY_UID", "num")


def var(index):
    return Var("num", index)


def equal(one, other):
    return Atom(Op.EQUAL, (one, other))


def row(alias, table, **cells):
    return And((Row(alias, table), *(equal(Attr(alias, name), term) for name, term in cells.items())))


def _mine(project, member):
    return And((Row(project, "projects"), *row(member, "members", project=Attr(project, "id"), user=ME).parts))


VIEW = Rule("mine", _mine(0, 1), (Conclusion(_mine(8, 9), tuple((Attr(8, c), Attr(0, c)) for c in ("id", "name"))),))
KEY = Key("members", ("id",))
THEORY = Theory(
    views=(VIEW,),
    keys=(KEY, Key("projects", ("id",))),
    references=(Reference("members", ("project",), "projects", ("id",)),),
    not_null=(("members", "id"), ("members", "user"), ("projects", "id")),
)
QUERY = BasicQuery((Attr(0, "name"),), row(0, "projects", id=var(0)))
MEMBER = row(0, "members", id=var(0), project=var(1), user=var(2))


def question(project, *members, query=QUERY):
    """User 7 asks for a project's name, having read these rows of members(id, project, user), oldest first."""
    facts = tuple((codec.pack(MEMBER), member) for member in members)
    return Question(codec.pack(query), (project,), facts, tuple(range(len(facts))), ((ME, 7),), (0, 0), generalise=True)
