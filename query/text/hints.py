"""Hints that steer the server's plan, and so the order of a result's rows.

    FROM notes FORCE INDEX (by_title)   and   /*+ INDEX(notes by_title) */   ->   notes is read by the index by_title

An index orders rows by its columns, so a hint that picks one reads them.
"""

from __future__ import annotations

import re
from enum import Enum, auto
from typing import NamedTuple

from blockaid.query.errors import Unsupported
from blockaid.query.text.words import word_set

_HINT = re.compile(r"\s*(\w+)\s*\(((?:[\w$@,\s]|`[\w$]+`(?!`))*)\)[\s,]*")
_NAME = re.compile(r"(@?)(?:`([^`]+)`|([\w$]+))")
_OF_INDEXES = word_set("GROUP_INDEX ICP INDEX INDEX_MERGE JOIN_INDEX MRR ORDER_INDEX RANGE_OPTIMIZATION SKIP_SCAN")
# These say how tables are joined and subqueries are run, but pick no index. Each may also start with NO_.
_OF_JOINS = word_set("""
    BKA BNL DERIVED_CONDITION_PUSHDOWN HASH_JOIN JOIN_FIXED_ORDER JOIN_ORDER JOIN_PREFIX JOIN_SUFFIX MAX_EXECUTION_TIME
    MERGE QB_NAME SEMIJOIN SUBQUERY
""")


class Steering(Enum):
    USE = auto()
    IGNORE = auto()
    PARTITION = auto()


class Hint(NamedTuple):
    table: str  # a name or an alias, in lower case; the hint is taken to be about every table that has it
    steering: Steering
    indexes: frozenset[str] = frozenset()  # in lower case


def optimizer_hints(comment: str) -> list[Hint]:
    hints, body, position = [], comment[3:-2].strip(), 0
    while position < len(body):
        if (found := _HINT.match(body, position)) is None:
            raise Unsupported("a malformed optimizer hint")
        position, name = found.end(), found[1].upper()
        names = [(quoted or bare).lower() for of_block, quoted, bare in _NAME.findall(found[2]) if not of_block]
        if name.removeprefix("NO_") in _OF_INDEXES and names:
            # Any other hint may leave the server free to pick from all the indexes.
            picks = name.endswith("INDEX") and not name.startswith("NO_") and len(names) > 1
            left_out = frozenset(names[1:] if name == "NO_INDEX" else ())
            hints.append(
                Hint(names[0], Steering.USE, frozenset(names[1:]))
                if picks
                else Hint(names[0], Steering.IGNORE, left_out)
            )
        elif name.removeprefix("NO_") not in _OF_JOINS:
            raise Unsupported(f"the optimizer hint {name}")
    return hints
