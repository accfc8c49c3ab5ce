"""Lists of row values and chains of OR, respelt as IN lists.

    id = 1 OR id = 2 OR ...                    ->   id IN <1, 2, ...>
    (a, b) IN ((1, 2), (3, 4), ...)            ->   (a, b) IN ((<1, 3, ...>, <2, 4, ...>))
    a = 1 AND b = 2 OR a = 3 AND b = 4 OR ...  ->   the same, with one more pair of parentheses to tell it by

So a statement has one shape and one plan however long its list is. Only our reading changes: the server gets the
client's text. An IN is modelled only where each of its comparisons would be, so the respelling never allows more.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Final

from blockaid.query.text.lexer import Literal

MIN_ITEMS: Final = 5  # a shorter list is checked as it is written
_LITERAL: Final = rb"\0[idsSDT] "
_SPACE: Final = rb"[ \t\r\n]*+"
_NAME: Final = rb'(?:[A-Za-z_]\w*+|`\w++`|"\w++")'
_TEST: Final = rb"%s(?:\.%s){0,2} ?= ?%s" % (_NAME, _NAME, _LITERAL)
_TESTS: Final = rb"%s(?: (?i:AND) %s){0,15}" % (_TEST, _TEST)
# What stands on either side of a chain must bind no tighter than OR does.
_CHAIN: Final = (
    rb"(?:(?<=\()|(?<=(?i:\sWHERE ))|(?<=(?i:\sOR )))(?P<link>%s|\(%s\))(?:%s(?i:OR)%s(?P=link)){%d,}"
    rb"(?=%s(?:[);]|\Z|(?i:OR|ORDER|GROUP|LIMIT|FOR)\b))"
) % (_TESTS, _TESTS, _SPACE + rb"(?<=\s)", rb"\s" + _SPACE, MIN_ITEMS - 1, _SPACE)
_ROWS: Final = rb"(?<=(?i:\sIN)) ?\((?P<row>\(%s(?:, ?%s){1,15}\))(?:,%s(?P=row)){%d,}\)" % (
    _LITERAL, _LITERAL, _SPACE, MIN_ITEMS - 1,
)  # fmt: skip
_lists: Final = re.compile(_CHAIN + b"|" + _ROWS).finditer
_may_have_list: Final = re.compile(rb"\0[idsSDT] (?:\),|\)?\s+[Oo][Rr]\s)").search
_tested_columns: Final = re.compile(rb"([^ (=]+) ?= ?\0").findall
_kinds: Final = re.compile(rb"\0.").findall


def fold_lists(shape: bytes, literals: Sequence[Literal]) -> tuple[bytes, Sequence[Literal]]:
    """Each column of a list becomes one literal."""
    if not _may_have_list(shape):
        return shape, literals
    pieces: list[bytes] = []
    folded: list[Literal] = []
    position = slot = 0
    for found in _lists(shape):
        before, item = shape[position : found.start()], found["link"] or found["row"]
        first = slot + before.count(b"\0")
        end = first + found[0].count(b"\0")
        members = [literal for literal in literals[first:end] if isinstance(literal, bytes)]
        marks = [kind + b"L" for kind in _kinds(item)]
        folded += literals[slot:first]
        folded += (members[column :: len(marks)] for column in range(len(marks)))
        subject = b", ".join(_tested_columns(item))
        if len(marks) == 1:
            pieces += (before, subject + b" IN " + marks[0])
        elif subject:
            pieces += (before, b"(%s) IN (((%s)))" % (subject, b", ".join(marks)))
        else:
            pieces += (before, b" ((%s))" % b", ".join(marks))
        position, slot = found.end(), end
    return b"".join(pieces) + shape[position:], [*folded, *literals[slot:]]
