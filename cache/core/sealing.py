"""Templates as they rest in a store: encrypted, since they can hold values, and authenticated, since they allow reads.

An entry opens only with the secret that sealed it, and only under the same policy, schema and checker.
"""

from __future__ import annotations

import hashlib
import hmac
import importlib
import os
from functools import cache
from pathlib import Path
from typing import Final

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from blockaid.cache.core.template import Template
from blockaid.query.logic import codec
from blockaid.query.logic.policy import Policy

FORMAT: Final = 1
_HEADER = bytes([FORMAT])
_NONCE_END = 1 + 12
_CHECKER_PACKAGES = ("query", "cache", "solverfarm", "proxy")


@cache
def _checker_digest() -> bytes:
    """Of the source that gives templates their meaning, so that no proof outlives a fix to it."""
    digest = hashlib.sha256()
    for package in _CHECKER_PACKAGES:
        for source in sorted(Path(importlib.import_module(f"blockaid.{package}").__path__[0]).rglob("*.py")):
            digest.update(hashlib.sha256(source.read_bytes()).digest())
    return digest.digest()


def binding(policy: Policy) -> bytes:
    """The digest of all that a proof rests on. The database's name is no part of it, so shards share templates."""
    tables = repr(sorted(policy.schema.tables.items()))
    return hashlib.sha256(codec.pack((FORMAT, _checker_digest(), policy.theory, tables))).digest()


def identity(template: Template) -> bytes:
    """The same for templates that allow the same."""
    return hashlib.sha256(codec.pack((template.query, template.premises, template.conditions))).digest()[:16]


class Seal:
    def __init__(self, secret: str, bound_to: bytes) -> None:
        key = secret.encode(errors="surrogateescape")
        self.shelf = hmac.digest(key, b"shelf" + bound_to, "sha256")[:16].hex()  # where in a store its entries go
        self._cipher = AESGCM(hmac.digest(key, b"entry" + bound_to, "sha256"))

    def close(self, template: Template) -> bytes:
        nonce = os.urandom(_NONCE_END - 1)
        return _HEADER + nonce + self._cipher.encrypt(nonce, codec.pack(template), _HEADER)

    def open(self, entry: bytes) -> Template | None:
        """None for anything that this seal did not close."""
        if not entry.startswith(_HEADER) or len(entry) < _NONCE_END:
            return None
        try:
            template: Template = codec.unpack(self._cipher.decrypt(entry[1:_NONCE_END], entry[_NONCE_END:], _HEADER))
        except InvalidTag:
            return None
        return template
