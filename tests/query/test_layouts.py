"""The short cut past the lexer gives what the lexer gives."""

from random import Random

import pytest

from blockaid.query.errors import Unsupported
from blockaid.query.text.layouts import MAX_LAYOUTS, Layouts
from blockaid.query.text.lexer import Mode, splitter

PIECES = [
    *(bytes([byte]) for byte in b"xXbBefa_$\xe9.-+#/*!'\"`\\?(),\0\n"),
    *(b"--", b"-- ", b"/*", b"*/", b" IN (", b"t1", b"\0i ", *[b" ", b"0", b"1", b"25"] * 5),
]


def outcome(lexer, sql):
    try:
        return lexer.split(sql)
    except Unsupported as problem:
        return str(problem)


@pytest.mark.parametrize("mode", [Mode(), Mode(ansi_quotes=True, backslash_escapes=False)])
def test_other_digits_are_read_as_the_lexer_reads_them(mode):
    random, layouts, short_cuts = Random(1), Layouts(mode), 0
    for _ in range(20_000):
        text = b"".join(random.choices(PIECES, k=random.randint(1, 7)))
        first = outcome(layouts, text)
        for _ in range(3):
            sql = bytes(random.choice(b"0129") if 48 <= byte <= 57 and random.random() < 0.5 else byte for byte in text)
            found = outcome(layouts, sql)
            assert found == outcome(splitter(mode), sql), (text, sql)
            short_cuts += sql != text and not isinstance(found, str) and found[0] is first[0]
    assert short_cuts > 1000


@pytest.mark.parametrize("mode", [Mode(), Mode(ansi_quotes=True, backslash_escapes=False)])
def test_what_follows_a_long_select_list_is_read_as_the_lexer_reads_it(mode):
    random, layouts = Random(2), Layouts(mode)
    pieces = [*PIECES, b"/*+ ", b"NOW(", b" FROM ", *[b"`", b"'", b'"'] * 3]
    for _ in range(5_000):
        start = b"SELECT " + b"`a`, " * 20 + b"".join(random.choices(pieces, k=random.randint(0, 3)))
        for _ in range(4):
            sql = start + b" FROM " + b"".join(random.choices(pieces, k=random.randint(0, 4)))
            assert outcome(layouts, sql) == outcome(splitter(mode), sql), sql
    assert len(layouts._plain_starts) > 100


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (b"SELECT a1 FROM t WHERE id = 5", b"SELECT a2 FROM t WHERE id = 5"),
        (b"SELECT a FROM t WHERE id = 5 AND `b 1`", b"SELECT a FROM t WHERE id = 5 AND `b 2`"),
        (b"SELECT 2b1", b"SELECT 0b1"),
        (b"SELECT 0x1", b"SELECT 1x1"),
    ],
)
def test_digits_outside_integers_make_another_statement(first, second):
    layouts = Layouts(Mode())
    assert outcome(layouts, first) != outcome(layouts, second) == outcome(splitter(Mode()), second)


def test_layouts_are_bounded_and_keep_no_strings_or_comments():
    layouts = Layouts(Mode())
    for sql in (b"SELECT 'token'", b'SELECT "token"', b"SELECT 1 /* token */", b"SELECT 1#", b"SELECT " + b"1," * 99):
        layouts.split(sql)
    assert len(layouts) == 0
    for spaces in range(2 * MAX_LAYOUTS):
        layouts.split(b"SELECT 1" + b" " * spaces)
        assert 0 < len(layouts) <= MAX_LAYOUTS
