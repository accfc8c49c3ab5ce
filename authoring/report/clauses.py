"""A statement as a person skims it: a line for each clause, with the long lists of columns folded.

    SELECT `t`.`a`, `t`.`b`, `t`.`c`, `t`.`d` FROM `t` WHERE `t`.`a` = ?    ->    SELECT t.a, [3 more]
                                                                                   FROM t
                                                                                   WHERE t.a = ?

This goes by the text alone, since a log also holds statements that no parser reads.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import pairwise

_STRING = r"'(?:[^'\\]++|\\.)*+'"
_NAME = r'(?:`[^`]*+`|"[^"]*+"|[\w$]++)'
_COLUMN = rf"(?:{_NAME}\.){{0,2}}+{_NAME}"
_ITEM = rf"{_COLUMN}(?:\ AS\ {_NAME}|\ =\ (?:\?|NULL\b))?+(?![\w(.])"
_ITEMS = re.compile(_ITEM, re.IGNORECASE)
# Strings and names are matched too, so that no list is found inside one.
_LISTS = re.compile(
    rf"{_STRING}|(?P<tables>FROM\s+)?(?!\d)(?P<first>{_ITEM})(?P<rest>(?:,\s*{_ITEM}){{3,}}+)|{_NAME}", re.IGNORECASE
)
_NEEDLESS_QUOTES = re.compile(rf"{_STRING}|`(\w+)`|`[^`]*+`")
_TOKENS = re.compile(rf"{_STRING}|[()]|\.?{_NAME}")
_CLAUSE_STARTS = {"FROM", "WHERE", "GROUP", "HAVING", "ORDER", "UNION", "SET", "VALUES"}
_TABLE = re.compile(
    rf"{_STRING}|(?:FROM|INTO|^UPDATE)\s+(?:IGNORE\s+)?(?:{_NAME}\.)?({_NAME})|{_NAME}", flags=re.IGNORECASE
)


def folded(sql: str) -> str:
    """With only the first of each run of four or more columns, and without needless backticks."""

    def fold(found: re.Match[str]) -> str:
        if not found["rest"] or found["tables"]:
            return found[0]
        return f"{found['first']}, [{len(_ITEMS.findall(found['rest']))} more]"

    return _NEEDLESS_QUOTES.sub(lambda found: found[1] or found[0], _LISTS.sub(fold, sql))


def clauses(sql: str) -> list[str]:
    """Those of the outermost statement, folded."""
    return [folded(sql[start:end].strip()) for start, end in pairwise([0, *_clause_starts(sql), len(sql)])]


def _clause_starts(sql: str) -> Iterator[int]:
    depth = 0
    for token in _TOKENS.finditer(sql):
        depth += (token[0] == "(") - (token[0] == ")")
        if not depth and token.start() and token[0].upper() in _CLAUSE_STARTS:
            yield token.start()


def first_table(sql: str) -> str:
    """Empty if the statement names none."""
    return next((found[1].strip('`"') for found in _TABLE.finditer(sql) if found[1]), "")
