"""cache.txt: for each pattern of application cache keys, the queries from which the cached value derives."""

from __future__ import annotations

import re
from pathlib import Path

from blockaid.config.policy.passages import Passage, optional_text, plain_spaces
from blockaid.query.logic.policy import CacheKey, KeyQuery, Policy
from blockaid.query.plan.cache_keys import read_key_query

_GAP = re.compile(r"(?:\s+|--[^\n]*|;)*")
# A pattern ends at the "!" that ends its line, or that a query or the entry's end follows.
_PATTERN = re.compile(r"([^\n]*?)\s*!(?=[ \t]*(?:$|;|--|\(?\s*SELECT\b))", re.IGNORECASE | re.MULTILINE)
_QUERY = re.compile(r"""((?:'(?:[^'\\]|\\.)*'|`[^`]*`|--(?=\s)[^\n]*|!=|[^!;])*)([!;]|\Z)""", re.DOTALL)
_NAMED = re.compile(r"""'(?:[^'\\]|\\.)*'|`[^`]*`|--(?=\s)[^\n]*|\?(\w+)""")


def read_cache_keys(path: Path, policy: Policy) -> tuple[CacheKey, ...]:
    text, position, keys = optional_text(path), 0, []

    def skip_gap() -> Passage:
        nonlocal position
        position = gap.end() if (gap := _GAP.match(text, position)) else position
        return Passage(path, text.count("\n", 0, position) + 1, "")

    while (place := skip_gap()) and position < len(text):
        found = _PATTERN.match(text, position)
        if found is None:
            raise place.error("expected a key pattern followed by !")
        try:
            pattern = re.compile(re.sub(r"\(\?<(?=[A-Za-z])", "(?P<", found[1]), re.ASCII)
        except re.error as problem:
            raise place.error(f"the key pattern is not a regular expression: {problem}") from None
        position, queries, ending = found.end(), [], "!"
        while ending == "!" and (query := _QUERY.match(text, position)):
            line = text.count("\n", 0, query.end(1) - len(query[1].lstrip())) + 1
            if re.sub(r"--[^\n]*", "", query[1]).strip():
                queries.append(_read_query(Passage(path, line, plain_spaces(query[1]).strip()), pattern, policy))
            position, ending = query.end(), query[2]
        keys.append(CacheKey(pattern, tuple(queries)))
    return tuple(keys)


def _read_query(passage: Passage, pattern: re.Pattern[str], policy: Policy) -> KeyQuery:
    groups = [found[1] for found in _NAMED.finditer(passage.text) if found[1]]
    if unknown := [name for name in groups if name not in pattern.groupindex]:
        raise passage.error(f"?{unknown[0]} is not a named group of the key pattern")
    with passage.blamed():
        return read_key_query(_NAMED.sub(lambda found: " ? " if found[1] else found[0], passage.text), groups, policy)
