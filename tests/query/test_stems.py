"""Whatever `views_beside` accepts is true: tried on small databases, with stems and placements made at random."""

from itertools import permutations, product
from random import Random

from blockaid.query.advice.placing import Pattern
from blockaid.query.logic.formula import (
    NOW,
    And,
    Atom,
    Attr,
    BasicQuery,
    Op,
    Or,
    Param,
    Row,
    Var,
    conjoin,
    conjuncts,
    substitute,
    tables,
)
from blockaid.query.logic.policy import Conclusion, Rule, Theory
from blockaid.query.logic.stems import Placement, in_place, views_beside

COLUMNS = ("a", "b")
OUTLINE = Rule("outline", Row(0, "u"), (Conclusion(Row(1, "u"), ((Attr(1, "a"), Attr(0, "a")),)),))
THEORY = Theory(views=(OUTLINE,))
ROWS = [dict(zip(COLUMNS, cells, strict=True)) for cells in product((0, 1), repeat=2)]


def result(query, database, values):
    def holds(formula, rows):
        if isinstance(formula, And | Or):
            return (all if isinstance(formula, And) else any)(holds(part, rows) for part in formula.parts)
        if isinstance(formula, Row):
            return rows[formula.alias] in database[formula.table]
        one, other = (rows[t.alias][t.name] if isinstance(t, Attr) else values[t.index] for t in formula.args)
        return (one == other) == (formula.op == Op.EQUAL)

    choices = (dict(enumerate(rows)) for rows in product(ROWS, repeat=3))
    return {tuple(rows[a.alias][a.name] for a in query.head) for rows in choices if holds(query.where, rows)}


def some_query(rng):
    rows = [Row(alias, rng.choice("ttu")) for alias in range(rng.randint(1, 3))]
    cells = [Attr(row.alias, name) for row in rows for name in COLUMNS]

    def test():
        other = rng.choice([*cells, Var("num", 0), Var("num", 1)])
        return Atom(rng.choice((Op.EQUAL, Op.UNEQUAL)), (rng.choice(cells), other))

    parts = [*rows, *(test() for _ in range(rng.randint(0, 3)))]
    if rng.random() < 0.3:
        parts[len(rows) - 1] = Or((test(), rows[-1]))
    return BasicQuery(tuple(rng.sample(cells, rng.randint(0, 2))), conjoin(*parts)), cells


def test_a_query_is_compliant_wherever_its_accepted_stem_is():
    rng, accepted, telling = Random(0), 0, 0
    for _ in range(1500):
        query, cells = some_query(rng)
        where = conjoin(*(part for part in conjuncts(query.where) if rng.random() < 0.8))
        stem = BasicQuery(tuple(a for a in cells if a.alias in tables(where) and rng.random() < 0.8), where)
        placement = in_place(stem)
        if rng.random() < 0.3:
            aliases = {alias: rng.choice(cells).alias for alias in placement.aliases}
            placement = Placement(aliases, {index: rng.randrange(2) for index in placement.variables})
        if views_beside(stem, query, placement, THEORY) is None:
            continue
        accepted += 1
        for _ in range(6):
            one, other = ({table: rng.sample(ROWS, rng.randint(0, 3)) for table in "tu"} for _ in range(2))
            values = [rng.randrange(2), rng.randrange(2)]
            stems_values = {index: values[there] for index, there in placement.variables.items()}
            is_shown = {row["a"] for row in one["u"]} <= {row["a"] for row in other["u"]}
            if is_shown and result(stem, one, stems_values) <= result(stem, other, stems_values):
                telling += bool(found := result(query, one, values))
                assert found <= result(query, other, values), (stem, query, placement)
    assert (accepted > 300, telling > 150) == (True, True), (accepted, telling)


def test_two_rows_of_a_stem_cannot_be_one_row_of_a_query():
    stem = BasicQuery((Attr(0, "a"), Attr(1, "b")), And((Row(0, "t"), Row(1, "t"))))
    query = BasicQuery((Attr(0, "a"), Attr(0, "b")), Row(0, "t"))
    assert views_beside(stem, query, Placement({0: 0, 1: 0}, {}), THEORY) is None


def test_no_stem_names_the_clock():
    query = BasicQuery((), And((Row(0, "t"), Atom(Op.LESS, (Attr(0, "a"), Param(NOW, "time"))))))
    assert views_beside(query, query, in_place(query), THEORY) is None
    stem = BasicQuery((Attr(0, "a"),), Row(0, "t"))
    assert views_beside(stem, query, in_place(stem), THEORY) == []


def test_a_stem_is_found_however_the_query_is_numbered():
    rng = Random(1)
    for _ in range(300):
        stem, _ = some_query(rng)
        order = rng.choice([*permutations(range(3))])
        moved = Placement(dict(enumerate(order)), {0: 5, 1: 4})
        parts = [*conjuncts(substitute(stem.where, moved.term, order.__getitem__)), Row(7, "u")]
        query = BasicQuery((Attr(7, "a"),), conjoin(*rng.sample(parts, len(parts))))
        found = Pattern(stem).placements_in(Pattern(query))
        assert any(views_beside(stem, query, placement, THEORY) == [OUTLINE] for placement in found), stem
