"""Masks the capabilities in the greeting and in the client's reply, leaving every other byte as it was.

mysql-mimic cannot parse a greeting, and its parser for the reply rejects collations and names that servers accept.
"""

from __future__ import annotations

from dataclasses import dataclass

from mysql_mimic.types import Capabilities, uint_2, uint_4

from blockaid.proxy.wire.packets import ProtocolError, read_length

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


def plugin_of_response(response: bytes) -> bytes:
    """The plugin that made the proof in a client's reply, or nothing if the reply names none."""
    capabilities = Capabilities(capabilities_of(response))
    at = _after_proof(response, _after_text(response, SSL_REQUEST_SIZE), capabilities)
    if capabilities & Capabilities.CLIENT_CONNECT_WITH_DB:
        at = _after_text(response, at)
    return _plugin(response, at, capabilities)


def plugin_of_change_user(command: bytes, client_capabilities: int) -> bytes:
    """The same for a change of user, where a database and a collation always follow the proof."""
    capabilities = Capabilities(client_capabilities & ~int(Capabilities.CLIENT_PLUGIN_AUTH_LENENC_CLIENT_DATA))
    at = _after_proof(command, _after_text(command, 1), capabilities)
    return _plugin(command, _after_text(command, at) + 2, capabilities)


def _after_text(payload: bytes, at: int) -> int:
    return payload.find(b"\0", at) + 1 or len(payload)


def _after_proof(payload: bytes, at: int, capabilities: Capabilities) -> int:
    if capabilities & Capabilities.CLIENT_PLUGIN_AUTH_LENENC_CLIENT_DATA:
        return sum(read_length(payload, at))
    if capabilities & Capabilities.CLIENT_SECURE_CONNECTION:
        return at + 1 + int.from_bytes(payload[at : at + 1])
    return _after_text(payload, at)


def _plugin(payload: bytes, at: int, capabilities: Capabilities) -> bytes:
    return payload[at:].partition(b"\0")[0] if capabilities & Capabilities.CLIENT_PLUGIN_AUTH else b""
