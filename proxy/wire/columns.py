"""The packets that open a result: a count, and a definition for each column."""

from __future__ import annotations

from blockaid.proxy.wire.packets import ERROR, LOCAL_FILE, MAX_PAYLOAD, OK, read_header, read_length
from blockaid.query.plan.columns import Described, ExpectedColumns


def has_expected_columns(reply: bytes, expected: ExpectedColumns) -> bool | None:
    """None until enough of the reply has come. One that is no result has no rows to hold back, so it passes."""
    found: list[Described] = []
    at, count = 0, -1
    while len(found) != count:
        if at + 4 >= len(reply) or (end := at + 4 + (read_header(reply, at)[0] & MAX_PAYLOAD)) > len(reply):
            return None
        if reply[at + 4] == ERROR or (not at and reply[4] in (OK, LOCAL_FILE)):
            return True
        if at:
            found.append(_described(reply[at + 4 : end]))
        else:
            count = read_length(reply, 4)[0]
        at = end
    if not expected.accept(found):
        return False
    expected.last_accepted = reply[:at]
    return True


def _described(definition: bytes) -> Described:
    texts, at = [], 0
    for _ in range(5):
        length, at = read_length(definition, at)
        texts.append(definition[at : at + length])
        at += length
    _catalogue, database, _alias, _table, name = texts
    return Described(name, type_code=definition[-6], is_stored=bool(database))
