"""From SQL to footprint and facts, with no server. The statements and what they must come to are in plans.toml."""

import tomllib
from pathlib import Path

import pytest

from blockaid.config.ddl.script import read_ddl
from blockaid.config.policy.folder import load_policy
from blockaid.proxy.gate.shapes import ShapeCache
from blockaid.proxy.gate.steps import at_once
from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import And, Atom, Attr, Const, Op, Or, Param, Row, column_name, tables
from blockaid.query.plan.records import ResultColumn
from blockaid.query.text.lexer import Mode, splitter
from blockaid.query.text.lists import fold_lists
from blockaid.query.translate.translation import Approach

DATA = tomllib.loads(Path(__file__).with_name("plans.toml").read_text(encoding="utf-8"))


def make_shapes(folder):
    for name, text in DATA["files"].items():
        (folder / name).write_text(text, encoding="utf-8")
    return ShapeCache(load_policy(folder, read_ddl(folder / "schema.sql")), 1000)


@pytest.fixture(scope="module")
def shapes(tmp_path_factory):
    return make_shapes(tmp_path_factory.mktemp("policy"))


class Writer:
    """A second row of one table has a prime. A variable is its literal, or `$n` for the result's nth field."""

    def __init__(self, formula, sources, literals):
        self._sources, self._literals, self._names = sources, literals, {}
        for alias, table in tables(formula).items():
            self._names[alias] = table + "'" * sum(name.rstrip("'") == table for name in self._names.values())

    def term(self, term):
        if isinstance(term, Attr):
            return f"{self._names[term.alias]}.{column_name(term.name)}"
        if isinstance(term, Const | Param):
            return str(term.value) if isinstance(term, Const) else term.name
        source = self._sources[term.index]
        if isinstance(source, ResultColumn):
            return f"${source.position + 1}"
        literal = self._literals[source.slot] if source.slot >= 0 else b"(new id)"
        return literal.decode() if isinstance(literal, bytes) else f"each of ({b', '.join(literal).decode()})"

    def formula(self, formula):
        if isinstance(formula, Row):
            return self._names[formula.alias]
        if isinstance(formula, Atom):
            op, (first, *rest) = formula.op if isinstance(formula.op, Op) else "like", map(self.term, formula.args)
            return f"{first} {op} {rest[0]}" if rest else f"{first} is {op}"
        assert isinstance(formula, And | Or)
        parts = [*map(self.formula, formula.parts)]
        return ", ".join(parts) if isinstance(formula, And) else f"({' | '.join(parts)})"


def outcome(shapes, sql, approach="PLAIN"):
    try:
        text, literals = fold_lists(*splitter(Mode()).split(sql.encode()))
        plan = at_once(at_once(shapes.get(text, Mode())).fit(literals, Approach[approach])).plan
    except Unsupported as problem:
        return {"refused": str(problem)}
    footprint = []
    for check in plan.checks:
        writer = Writer(check.query.where, check.inputs, literals)
        head = ", ".join(dict.fromkeys(map(writer.term, check.query.head)))
        footprint.append(f"{head or 'nothing'} of {writer.formula(check.query.where)}{check.advice}")
    facts = [Writer(fact.formula, fact.sources, literals).formula(fact.formula) for fact in plan.facts]
    return {"footprint": footprint, "facts": facts}


@pytest.mark.parametrize("name", DATA["cases"])
def test_a_statement_comes_to_what_is_listed(shapes, name):
    expected = dict(DATA["cases"][name])
    assert outcome(shapes, expected.pop("sql"), expected.pop("approach", "PLAIN")) == expected
