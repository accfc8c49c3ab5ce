"""Folding statements so that their FROM and WHERE show."""

import pytest

from blockaid.authoring.report.clauses import clauses, first_table

WIDE = ", ".join(f"`users`.`c{n}` AS t0_r{n}" for n in range(500))


@pytest.mark.parametrize(
    ("sql", "lines"),
    [
        (
            f"SELECT {WIDE} FROM `users` WHERE `users`.`id` IN (SELECT a FROM b WHERE c) ORDER BY 1",
            "SELECT users.c0 AS t0_r0, [499 more]|FROM users|WHERE users.id IN (SELECT a FROM b WHERE c)|ORDER BY 1",
        ),
        ("select a, b, c from t", "select a, b, c|from t"),
        ("SELECT a, b, c, d, COUNT(*) FROM t", "SELECT a, [3 more], COUNT(*)|FROM t"),
        ("SELECT * FROM a, b, c, d", "SELECT *|FROM a, b, c, d"),
        ("SELECT `from`, t.`where`, `a b` FROM t", "SELECT from, t.where, `a b`|FROM t"),
        ("UPDATE t SET a = ?, b = NULL, c = ?, d = ? WHERE id = ?", "UPDATE t|SET a = ?, [3 more]|WHERE id = ?"),
        ("INSERT INTO t (a, b, c, d) VALUES (1, 2, 3, 4)", "INSERT INTO t (a, [3 more])|VALUES (1, 2, 3, 4)"),
        ("SELECT 'a, b, c, d FROM `e`' FROM t", "SELECT 'a, b, c, d FROM `e`'|FROM t"),
        ("SELECT ) ' ` (", "SELECT ) ' ` ("),
        ("", ""),
    ],
)
def test_clauses(sql, lines):
    assert clauses(sql) == lines.split("|")


@pytest.mark.parametrize(
    ("sql", "table"),
    [
        ("SELECT `valid_from`, `from` FROM `shop`.`offers` o JOIN b", "offers"),
        ('SELECT COUNT(*) FROM (SELECT 1 FROM "Events") x', "Events"),
        ("insert ignore into t values (?)", "t"),
        ("UPDATE t SET a = (SELECT b FROM c)", "t"),
        ("SET @_UID = ?", ""),
    ],
)
def test_the_first_table(sql, table):
    assert first_table(sql) == table
