"""What the oracle and the fuzzer have found in the analysis, each for its whole kind."""

from decimal import Decimal

import pytest

from blockaid.query.errors import Unsupported
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.schema import Column, Schema, Table
from blockaid.query.plan.analysis import analyse, recognise
from blockaid.query.text.lexer import Mode, splitter
from blockaid.query.translate.translation import Variant
from tests.oracle.filters import model, verdict

COLUMNS = (
    Column("n", "int", declaration="int(11)"),
    Column("m", "int", declaration="int"),
    Column("huge", "bigint", declaration="bigint unsigned"),
    Column("price", "decimal", precision=6, declaration="decimal(6,2)"),
    Column("due", "datetime", declaration="datetime"),
    Column("stamp", "datetime", declaration="datetime(3)"),
    Column("latin", "varchar", collation="latin1_swedish_ci", declaration="varchar(8)"),
)
POLICY = Policy(Schema("db", {"t": Table("t", COLUMNS)}))
ROW = {"n": 2, "m": None, "huge": 1, "price": Decimal("1.50"), "due": 0, "stamp": 500_000, "latin": "a"}


def judged(condition):
    return verdict(model(f"SELECT 1 FROM t WHERE {condition}", Mode(), POLICY), ROW)


def plan(sql):
    shape, _ = splitter(Mode()).split(sql.encode())
    return analyse(recognise(shape, Mode()), shape, Mode(), POLICY, Variant())


@pytest.mark.parametrize(
    "condition",
    [
        "n = 1.5",
        "n > 1.5",
        "n IN (1.5, 7)",
        "n <=> 1.5",
        "NOT (price <> '1.499')",
        "due = '1970-01-01 00:00:00.4'",
        "stamp = '1970-01-01 00:00:00.5004'",
    ],
)
def test_a_literal_that_an_index_lookup_would_round_is_not_modelled(condition):
    assert judged(condition) is None


@pytest.mark.parametrize(
    "condition", ["n = 2.0", "price = 1.500", "price = '1.5'", "stamp = '1970-01-01 00:00:00.500000'"]
)
def test_a_literal_that_fits_its_column_is_modelled(condition):
    assert judged(condition) is True


@pytest.mark.parametrize(
    "condition",
    ["(latin, n) IN (('b', 2), ('c', 2))", "(huge, n) IN ((-1, 2))", "(n, price) IN ((18446744073709551615, 1.5))"],
)
def test_rows_that_a_server_compares_in_its_own_way_are_not_modelled(condition):
    assert judged(condition) is None


@pytest.mark.parametrize(
    "condition", ["n NOT BETWEEN 3 AND 4 LIKE m", "n NOT BETWEEN 3 AND 4 IN (SELECT 1 FROM t x WHERE FALSE)"]
)
def test_nothing_is_concluded_from_a_chain_of_tests(condition):
    assert judged(condition) is None


def test_counting_the_rows_of_an_impossible_filter_ends():
    assert plan("SELECT n FROM t WHERE n = NULL").checks == []


@pytest.mark.parametrize("sql", ["DELETE t"])
def test_malformed_statements_are_refused(sql):
    with pytest.raises(Unsupported):
        plan(sql)
