"""Templates as they rest in a store: encrypted, since they can hold values, and authenticated, since they allow reads.

An entry opens only with the secret that sealed it, and says which checker proved its template.
"""

from __future__ import annotations

import hashlib
import hmac
import importlib
import os
from functools import cache
from pathlib import Path
from typing import Any, Final

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from blockaid.cache.core.template import Template
from blockaid.query.logic import codec

FORMAT: Final = 2
IDENTITY_BYTES: Final = 16
_HEADER = bytes([FORMAT])
_NONCE_END = 1 + 12
_CHECKER_PACKAGES = ("query", "cache", "solverfarm", "proxy")


@cache
def source_digest() -> bytes:
    """Of the source that gives templates their meaning, so that no proof outlives a fix to it."""
    digest = hashlib.sha256()
    for package in _CHECKER_PACKAGES:
        for source in sorted(Path(importlib.import_module(f"blockaid.{package}").__path__[0]).rglob("*.py")):
            digest.update(hashlib.sha256(source.read_bytes()).digest())
    return digest.digest()


def identity(template: Template) -> bytes:
    """The same for templates that allow the same."""
    return hashlib.sha256(codec.pack((template.query, template.premises, template.conditions))).digest()[
        :IDENTITY_BYTES
    ]


class Seal:
    def __init__(self, secret: str, purpose: str) -> None:
        key, label = secret.encode(errors="surrogateescape"), _HEADER + purpose.encode()
        self.shelf = hmac.digest(key, b"shelf" + label, "sha256")[:16].hex()  # where in a store its entries go
        self._cipher = AESGCM(hmac.digest(key, b"entry" + label, "sha256"))

    def close(self, content: object) -> bytes:
        nonce = os.urandom(_NONCE_END - 1)
        return _HEADER + nonce + self._cipher.encrypt(nonce, codec.pack(content), _HEADER)

    def open(self, entry: bytes) -> Any:
        """None for anything that this seal did not close, or that holds records which this version does not have."""
        if not entry.startswith(_HEADER) or len(entry) < _NONCE_END:
            return None
        try:
            return codec.unpack(self._cipher.decrypt(entry[1:_NONCE_END], entry[_NONCE_END:], _HEADER))
        except (InvalidTag, LookupError, TypeError, ValueError):
            return None
