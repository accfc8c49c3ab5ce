"""Guessing, from names and types, which columns hold credentials: what would let a reader act as somebody else."""

from __future__ import annotations

import re

from blockaid.query.logic.readings import INTEGER_TYPES
from blockaid.query.logic.schema import Column, Table

_SECRET = re.compile(
    r"(^|_)(password|passwd|passphrase|pwd?|user_pass|salt|secret|credentials?|otp|totp|session_data|security_answer"
    r"|(api|access|auth|refresh)?tokens?|(api|access|auth|private|session|encryption|signing|totp)_?key"
    r"|(backup|recovery|reset|activation|confirmation|verification|remember)_(codes?|key|digest))"
    r"(_?(hash|digest|salt|key|crypt|ciphertext|encrypted))?$"
)
# In such a table, a column with one of these plain names is the credential itself.
_TABLE_OF_SECRETS = re.compile(
    r"(token|session|secret|credential|api_?key|backup_code|otp_?device|authenticator|confirmation|oauth.*grant)s?$"
)
_PLAIN_NAMES = {"value", "key", "data", "digest", "code", "session_id"}
_NOT_TEXT = INTEGER_TYPES | {"bit", "date", "datetime", "timestamp", "time", "enum"}


def _words(name: str) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).lower()


def names_credential(name: str) -> bool:
    return bool(_SECRET.search(_words(name)))


def is_credential(table: Table, column: Column) -> bool:
    if column.type in _NOT_TEXT:  # such as must_change_password
        return False
    is_plain = _words(column.name) in _PLAIN_NAMES
    return names_credential(column.name) or bool(is_plain and _TABLE_OF_SECRETS.search(_words(table.name)))


def credentials(table: Table) -> list[str]:
    return [column.name for column in table.columns if is_credential(table, column)]
