"""Keeps stored values out of the server's error texts."""

from __future__ import annotations

import re
from collections.abc import Sequence

from blockaid.proxy.wire.guard import Bound

# Errors that quote at most schema names and the statement itself, on both MariaDB and MySQL.
_SAFE_CODES = frozenset().union(
    (1064, 1065, 1149, 1221, 1235, 1295, 1390, 1582, 1630),  # syntax
    (1046, 1049, 1050, 1051, 1052, 1054, 1060, 1066, 1096, 1109, 1110, 1146, 1193, 1247, 1248, 1305),  # names
    (1055, 1056, 1093, 1111, 1136, 1140, 1175, 1222, 1241, 1242, 1288, 1365, 3065),  # the statement's structure
    (1115, 1253, 1267, 1270, 1271, 1273),  # character sets and collations
    (1044, 1045, 1142, 1143, 1226, 1227, 1290, 1370, 1792, 1820, 1836),  # access
    (1020, 1099, 1100, 1192, 1205, 1206, 1213, 1412, 1568, 3058, 3101, 3572),  # locks and transactions
    (1022, 1216, 1217, 1451, 1452, 1701, 3819, 4025),  # constraints
    (1048, 1263, 1264, 1265, 1364, 1406, 3105),  # a value does not suit a column, which alone is named
    (1210, 1243, 1421, 1461, 1615),  # prepared statements
    (1038, 1040, 1047, 1053, 1114, 1153, 1317, 1927, 1969, 3024, 4031),  # limits and interruptions
)
_DUPLICATE_CODES = frozenset({1062, 1586})
# Greedy, so that a value which imitates the end of the message stays within the value.
_DUPLICATE = re.compile(rb"Duplicate entry '(.*)' for key '([^']+)'", re.DOTALL)
_WITHHELD = b"The text of this error is withheld by the proxy, as it may quote stored data"
_MAX_OCCURRENCES = 1000


def redact(payload: bytes, sql: bytes, parameters: Sequence[Bound]) -> bytes:
    """An error's payload as the client that sent `sql` and `parameters` may see it."""
    code = int.from_bytes(payload[1:3], "little")
    if code in _SAFE_CODES:
        return payload
    head = payload[: 9 if payload[3:4] == b"#" else 3]
    if code in _DUPLICATE_CODES and (match := _DUPLICATE.fullmatch(payload, len(head))):
        value, key = match.groups()
        if _occurs(value, sql) or any(text == value and kind not in ("null", "other") for kind, text in parameters):
            return payload
        return b"%sDuplicate entry '(withheld)' for key '%s'" % (head, key)
    return head + _WITHHELD


def _occurs(value: bytes, sql: bytes) -> bool:
    """Whether the value stands in the text on its own, and not by chance within a longer word or number."""
    value = value or b"''"
    at = -1
    for _ in range(_MAX_OCCURRENCES):
        at = sql.find(value, at + 1)
        if at < 0:
            break
        end = at + len(value)
        if not (_in_word(sql[at - 1 : at]) or _in_word(sql[end : end + 1])):
            return True
    return False


def _in_word(byte: bytes) -> bool:
    return byte.isalnum() or byte in (b"_", b"$", b".") or byte >= b"\x80"
