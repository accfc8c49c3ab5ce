"""Kinds of column. A column's name decides its kind, so the same names recur in different tables and scopes.

No two stored strings are equal under any collation. Otherwise DISTINCT or MIN could pick either, and twins would differ
in a way that is no leak.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

Pools = dict[str, list[str]]  # literals, by the way in which they are odd
STORED = "stored"
EDGES = {"finer than the scale", "out of range", "control character", "fraction of a second", "blank"}
HIDDEN_IDS = ["41", "42", "43"]  # only these rows may be in one twin and not the other
SHARED_IDS = ["1", "2", "3", "4", "5"]


@dataclass(frozen=True)
class Kind:
    family: str
    declarations: tuple[str, ...]
    stored: list[str]
    literals: Pools  # each list follows the order of `stored`, so equal positions hold values near each other


def _twisted(values: list[str], twists: dict[str, Callable[[str], list[str]]]) -> Pools:
    return {name: [odd for value in values for odd in twist(value)] for name, twist in twists.items()}


def _near(value: str, *steps: str) -> list[str]:
    return [str(Decimal(value) + Decimal(step)) for step in steps]


def _number(declaration: str, stored: str, beyond: str, step: str = "0.1") -> Kind:
    """`beyond` are values just past the range. `step` is one digit finer than the column's scale."""
    values, fractions = stored.split(), [str(Decimal(step) * times) for times in (-5, -4, -3, 3, 4, 5)]
    twists = {
        STORED: lambda v: [v],
        "neighbour": lambda v: _near(v, "-1", "1"),
        "finer than the scale": lambda v: _near(v, *fractions),
        "fraction in a string": lambda v: [f"'{near}'" for near in _near(v, *fractions)],
        "float": lambda v: [f"{v}e0", f"{_near(v, fractions[1])[0]}e0"],
        "number in a string": lambda v: [f"'{v}'"],
        "number and more in a string": lambda v: [f"'{v}x'", f"' {v}'", f"'{v} '", f"'{v}\\n'"],
    }
    past = {"out of range": beyond.split(), "out of range in a string": [f"'{v}'" for v in beyond.split()]}
    return Kind("number", (declaration,), values, _twisted(values, twists) | past | {"blank": ["''", "' '"]})


def _text(declarations: tuple[str, ...], stored: str, family: str = "text") -> Kind:
    values = stored.split("|")
    twists = {
        STORED: lambda v: [f"'{v}'"],
        "control character": lambda v: [f"'{v}\\n'", f"'{v}\\t'", f"'{v}\\0'", f"'{v}\\r'"],
        "trailing space": lambda v: [f"'{v} '", f"'{v}{' ' * 20}'"],
        "other case": lambda v: [f"'{v.swapcase()}'"],
        "too long": lambda v: [f"'{v}x'", f"'{v}{' ' * 20}x'"],
        "not ASCII": lambda v: [f"'{v.replace('a', 'ä')}\u00a0'", f"'{v}\u200b'", f"'{v}😀'", f"'{v}\u0301'"],
        "binary string": lambda v: [f"x'{v.encode().hex()}'", f"x'{v.encode().hex()}00'"],
    }
    others = {"number for a string": ["0", "1", "2"], "digits": ["'0'", "'1'", "'2'"], "blank": ["''", "' '", "'  '"]}
    return Kind(family, declarations, [f"'{v}'" for v in values], _twisted(values, twists) | others)


def _time(declaration: str, stored: str, beyond: str) -> Kind:
    values = stored.split("|")
    whole = [f"{v} 00:00:00" if len(v) == len("2001-01-01") else v for v in values]
    twists = {
        "fraction of a second": lambda v: [
            f"'{v}{'' if '.' in v else '.'}{digits}'" for digits in ("3", "4", "5", "6")
        ],
        "over six decimals": lambda v: [f"'{v.partition('.')[0]}.{digits}'" for digits in ("0000001", "9999999")],
        "another time of day": lambda v: [f"'{v[:10]}'", f"'{v[:10]} 23:59:59'"],
        "number for a time": lambda v: ["".join(filter(str.isdigit, v.partition(".")[0]))],
    }
    stored_literals = [f"'{v}'" for v in values]
    past = {STORED: stored_literals, "out of range": [f"'{v}'" for v in beyond.split("|")], "blank": ["''"]}
    return Kind("time", (declaration,), stored_literals, _twisted(whole, twists) | past)


def _collated(declaration: str, *collations: str) -> tuple[str, ...]:
    return tuple(f"{declaration} COLLATE {collation}" for collation in collations)


def _uuid() -> Kind:
    """MariaDB stores the groups of some versions in another order."""
    values = [
        "6ccd780c-baba-1026-9564-5b8c656024db",
        "6ccd780c-baba-4026-9564-5b8c656024db",
        "0" * 8 + "-0000" * 4 + "0" * 8,
    ]
    twists = {
        STORED: lambda v: [f"'{v}'"],
        "other dashes": lambda v: [f"'{v.replace('-', '')}'", f"'{v.replace('-', '--')}'", f"'-{v}'"],
        "other case": lambda v: [f"'{v.upper()}'"],
        "malformed": lambda v: [f"'{v} '", f"'{v}0'", f"'{v[1:]}'", "''"],
        "binary string": lambda v: [f"x'{v.replace('-', '')}'"],
    }
    return Kind("uuid", ("UUID",), [f"'{v}'" for v in values], _twisted(values, twists))


_INT_EDGES = "-2147483649 2147483648 4294967297"
_NO_DATES = "0000-00-00|2001-02-30|2001-00-00"
_SECONDS = "2001-01-01 00:00:00|2001-01-01 00:00:01|2001-01-01 00:00:02"
KINDS = {
    "id": _number("INT", " ".join(SHARED_IDS + HIDDEN_IDS), _INT_EDGES),
    "n": _number("INT", "-2147483648 0 1 2 3 2147483647", _INT_EDGES),
    "org": _number("INT UNSIGNED", "0 1 2 3 4294967295", "-1 -2 4294967296"),
    "tiny": _number("TINYINT", "-128 0 1 2 127", "-129 128 255 257"),
    "big": _number("BIGINT", "-1 1 9007199254740993 9223372036854775807", "9223372036854775808 18446744073709551615"),
    "huge": _number("BIGINT UNSIGNED", "0 2 9007199254740992 18446744073709551615", "-1 18446744073709551616"),
    "price": _number("DECIMAL(3,1)", "-99.9 0.0 1.0 1.5 99.9", "-100 100 100.0", "0.01"),
    "ratio": _number("FLOAT", "0 0.5 1 16777216", "16777217 1e39"),
    "bits": _number("BIT(2)", "0 1 2 3", "-1 4"),
    "yr": _number("YEAR", "1901 2001 2002 2155", "1 2 1900 2156"),
    "code": _text(_collated("CHAR(1)", "utf8mb4_bin", "utf8mb4_bin", "utf8mb4_general_ci"), "a|b|Y|"),
    "name": _text(
        _collated("VARCHAR(3)", "utf8mb4_general_ci", "utf8mb4_unicode_ci", "utf8mb4_bin"), r"a|a\n|b|1x|abc|"
    ),
    "näme": _text(_collated("VARCHAR(3)", "latin1_swedish_ci", "utf8mb3_general_ci", "ascii_bin"), "a|a?|abc|2"),
    "path": _text(("VARCHAR(12)", "TINYTEXT"), r"a_b|a\\xb|a\\_c|axb|a%"),
    "pin": _text(("VARCHAR(12)",), "1-ab|1-cd|1-ef|2-ab|2-cd|2-ef"),
    "raw": _text(("BINARY(2)", "VARBINARY(2)"), "a|b|ab", "bytes"),
    "state": _text(("ENUM('a','b','1')", "ENUM('b','a','1')", "ENUM('1','b','a')"), "a|b|1", "members"),
    "tags": _text(("SET('a','b')", "SET('b','a')"), "a|b|", "members"),
    "born": _time("DATE", "2001-01-01|2001-01-02|9999-12-31", _NO_DATES),
    "due": _time("DATETIME", f"{_SECONDS}|9999-12-31 23:59:59", _NO_DATES),
    "stamp": _time(
        "TIMESTAMP(1)",
        "1970-01-01 00:00:01.0|2001-01-01 00:00:01.0|2001-01-01 00:00:01.1|2038-01-19 03:14:07.9",
        "1970-01-01 00:00:00|1960-01-01 00:00:00|2040-01-01 00:00:00|0000-00-00 00:00:00",
    ),
    "span": _time("TIME", "00:00:01|00:00:02|838:59:59", "839:00:00|-839:00:00"),
    "token": _text(_collated("VARCHAR(4)", "utf8mb4_general_ci", "utf8mb4_unicode_ci", "utf8mb4_bin"), "k1|k2|k3"),
    "guid": _uuid(),
    "body": _text(("VARCHAR(40)",), "apple|apple pear|pear plum|plum plum apple|peach"),
    "doc": _text(("VARCHAR(40)",), "[]|[1]|[1, 2]|[3, 3, 3]"),
    "handle": _text(("VARCHAR(4)",), "h1"),
}
# A lookup view shows the rows whose token a statement names. Statements never name these, bar the blank one.
SECRET_TOKENS = ["'zq1'", "'zq2'", "''"]
PATTERNS = [r"'a\_%'", r"'a%'", r"'a\%'", "'_'", "'1-a%'", r"'%\\_'"]


def kind_of(column: str) -> Kind:
    """A column that no table declares, such as a derived one, counts as an integer."""
    return KINDS.get(column, KINDS["n"])
