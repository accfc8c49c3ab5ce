"""Long lists have one shape, and lists under OR cost their sum."""

from itertools import product
from random import Random

import pytest

from blockaid.query.logic.formula import And, Atom, Attr, Op, Or, Var
from blockaid.query.plan.choices import advancing_together
from blockaid.query.text.lexer import Mode, readable, splitter
from blockaid.query.text.lists import fold_lists
from blockaid.query.translate.inputs import EACH, Input


def folded(condition):
    shape, literals = fold_lists(*splitter(Mode()).split(f"SELECT 0 FROM t WHERE {condition}".encode()))
    return readable(shape).removeprefix("SELECT ? FROM t WHERE "), literals[1:]


def repeat(item, separator, count=5):
    return separator.join(item.format(n, n + 1) for n in range(count))


@pytest.mark.parametrize(
    ("frame", "item", "separator", "shape"),
    [
        ("{}", "t.a = {}", " OR ", "t.a IN (?, ...)"),
        ("NOT ({}) LIMIT 1", "(`a`='{}')", "\nor ", "NOT (`a` IN (?, ...)) LIMIT ?"),
        ("{} ORDER BY a", "a = {} AND b = '{}'", " OR ", "(a, b) IN ((((?, ...), (?, ...)))) ORDER BY a"),
        ("(a, b) NOT IN ({})", "({}, {})", ", ", "(a, b) NOT IN (((?, ...), (?, ...)))"),
        # AND binds tighter, so the ends of these chains are no part of the list.
        ("c AND {} AND d", "a = {}", " OR ", "c AND a = ? OR a IN (?, ...) OR a = ? AND d"),
        ("NOT {} + c", "a = {}", " OR ", "NOT a = ? OR a IN (?, ...) OR a = ? + c"),
    ],
)
def test_the_shape_does_not_grow_with_the_list(frame, item, separator, shape):
    assert {folded(frame.format(repeat(item, separator, count)))[0] for count in (7, 8, 5000)} == {shape}


def test_each_column_keeps_its_members_and_other_literals_their_places():
    rows, chain = repeat("({}, '{}')", ","), repeat("c = {}", " OR ")
    numbers, strings = [b"%d" % n for n in range(5)], [b"'%d'" % n for n in range(1, 6)]
    expected = [b"9", numbers, strings, [b"7", b"8"], numbers, b"6"]
    assert folded(f"d = 9 AND (a, b) IN ({rows}) AND e IN (7, 8) AND ({chain}) LIMIT 6")[1] == expected


@pytest.mark.parametrize(
    "condition",
    [repeat("a = {}", " OR ", 4), repeat("a = {}", " XOR "), repeat("a{0} = {1}", " OR "), repeat("a <= {}", " OR ")],
)
def test_other_conditions_stay_as_they_are(condition):
    assert " IN " not in folded(condition)[0]


def test_lists_that_advance_together_miss_no_row():
    random, merged = Random(1), 0

    def formula(depth):
        if not depth or random.random() < 0.2:
            index = random.randrange(4)
            return Atom(Op.EQUAL, (Attr(0, str(index)), Var("num", index)))
        return random.choice((And, Or))(tuple(formula(depth - 1) for _ in range(2)))

    def holds(where, row, values):
        if isinstance(where, Atom):
            return row[where.args[1].index] == values[where.args[1].index]
        return (all if isinstance(where, And) else any)(holds(part, row, values) for part in where.parts)

    for _ in range(200):
        where = formula(3)
        groups = advancing_together(where, [Input(slot, int, EACH) for slot in range(4)])
        merged += len(groups) < 4
        choices = [
            {variable: member for group, member in zip(groups, members, strict=True) for variable in group}
            for members in product((0, 1), repeat=len(groups))
        ]
        for row in product((0, 1, 2), repeat=4):
            is_selected = any(holds(where, row, values) for values in product((0, 1), repeat=4))
            assert is_selected == any(holds(where, row, values) for values in choices)
    assert merged > 50
