"""Masks the capabilities in the greeting and in the client's reply, leaving every other byte as it was.

mysql-mimic cannot parse a greeting, and its parser for the reply rejects collations and names that servers accept.
"""

from __future__ import annotations

from dataclasses import dataclass

from mysql_mimic.types import Capabilities, uint_2, uint_4

from blockaid.proxy.wire.packets import ProtocolError

SSL = int(Capabilities.CLIENT_SSL)
DEPRECATE_EOF = int(Capabilities.CLIENT_DEPRECATE_EOF)
MULTI_STATEMENTS = int(Capabilities.CLIENT_MULTI_STATEMENTS)
_REQUIRED = int(Capabilities.CLIENT_PROTOCOL_41)
# An allow-list: everything after DEPRECATE_EOF goes, future flags included. TLS is settled for each leg apart.
_RELAYED = (2 * DEPRECATE_EOF - 1) & ~int(
    Capabilities.CLIENT_COMPRESS
    | Capabilities.CLIENT_LOCAL_FILES
    | Capabilities.CLIENT_MULTI_STATEMENTS
    | Capabilities.CLIENT_SSL
)
SSL_REQUEST_SIZE = 32  # also the fixed part of a full reply


@dataclass(frozen=True, slots=True)
class Greeting:
    payload: bytes  # masked, for the client
    capabilities: int  # the server's own
    nonce: bytes


def mask_greeting(payload: bytes, offer_tls: bool) -> Greeting:
    at = payload.find(b"\0") + 1  # after the server's version
    if payload[:1] != b"\x0a" or not at or len(payload) < at + 43:
        raise ProtocolError("the server's greeting is not that of MySQL 4.1 or later")
    capabilities = int.from_bytes(payload[at + 13 : at + 15] + payload[at + 18 : at + 20], "little")
    if not capabilities & _REQUIRED:
        raise ProtocolError("the server's greeting is not that of MySQL 4.1 or later")
    offered = capabilities & _RELAYED | (SSL if offer_tls else 0)
    masked = bytearray(payload)
    masked[at + 13 : at + 15] = uint_2(offered & 0xFFFF)
    masked[at + 18 : at + 20] = uint_2(offered >> 16)
    masked[at + 21 : at + 31] = bytes(10)  # reserved, and MariaDB's extended capabilities
    return Greeting(bytes(masked), capabilities, payload[at + 4 : at + 12] + payload[at + 31 : at + 43])


def capabilities_of(response: bytes) -> int:
    """Those in a client's reply or TLS request."""
    capabilities = int.from_bytes(response[:4], "little")
    if len(response) < SSL_REQUEST_SIZE or not capabilities & _REQUIRED:
        raise ProtocolError("the client does not speak the protocol of MySQL 4.1 or later")
    return capabilities


def mask_response(response: bytes, greeting: Greeting, tls: bool) -> bytes:
    """The client's reply for the server. Clients ask for things that were not offered, and servers grant them."""
    capabilities = capabilities_of(response) & greeting.capabilities & _RELAYED | (SSL if tls else 0)
    return b"".join((uint_4(capabilities), response[4:9], bytes(23), response[SSL_REQUEST_SIZE:]))
