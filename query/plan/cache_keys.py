"""Reads of the application's own cache, as the queries that the policy gives for each key.

CHECK CACHE READ events/5/card   ->   SELECT * FROM Events WHERE EId = 5
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.logic.policy import KeyQuery, Policy
from blockaid.query.logic.values import decode_text
from blockaid.query.plan.analysis import analyse, recognise
from blockaid.query.text.lexer import Literal, Mode, bind, parameter_count, splitter
from blockaid.query.text.parser import Parsed
from blockaid.query.translate.translation import Variant

POLICY_MODE = Mode()


def read_key_query(sql: str, groups: Sequence[str], policy: Policy) -> KeyQuery:
    """Raises `Unsupported` unless the text is a read that we understand."""
    shape, literals = splitter(POLICY_MODE).split(sql.encode())
    if parameter_count(shape, literals) != len(groups):
        raise Unsupported("a ? that names no group")
    parsed = recognise(shape, POLICY_MODE)
    for column in parsed.tree.find_all(exp.Column) if isinstance(parsed, Parsed) else ():
        if not column.table and column.name.upper() in policy.parameters:
            raise Unsupported(
                f"{column.name} in cache.txt, where it would let each user read a value that was computed for another;"
                " take the user from the key, with a group such as (?<user_id>\\d+) and ?user_id"
            )
    if not isinstance(parsed, Parsed) or not analyse(parsed, shape, POLICY_MODE, policy, Variant(), True).is_read:
        raise Unsupported("a statement other than SELECT")
    return KeyQuery(shape, literals, groups)


def queries_of_key(policy: Policy, key: bytes, mode: Mode) -> list[tuple[bytes, list[Literal]]]:
    """As shapes and literals. A key that several patterns match must pass the queries of all."""
    name = decode_text(key, mode.charset) or ""
    matches = [(entry, found) for entry in policy.cache_keys if (found := entry.pattern.fullmatch(name))]
    if not matches or not name:
        raise Unsupported("a cache key that no pattern in cache.txt matches")
    return [_bound(query, found) for entry, found in matches for query in entry.queries]


def _bound(query: KeyQuery, key: re.Match[str]) -> tuple[bytes, list[Literal]]:
    parameters = []
    for group in query.groups:
        text = key[group]
        if text is None:  # an optional group says nothing of which rows the value came from
            raise Unsupported(f"a cache key with no {group}")
        if not group.startswith("str") and not re.fullmatch(r"-?[0-9]{1,20}", text):
            raise Unsupported(f"a cache key whose {group} is not an integer")
        parameters.append(("string" if group.startswith("str") else "int", text.encode()))
    return bind(query.shape, query.literals, parameters)
