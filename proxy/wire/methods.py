"""Which ways of logging in stay safe with a proxy in the middle. Both lists allow, so an unknown plugin is refused."""

from __future__ import annotations

import re

NATIVE = b"mysql_native_password"
CACHING_SHA2 = b"caching_sha2_password"

# The client's plugins that send a proof and not the password, even on a secure leg. caching_sha2_password's full
# exchange does send it, and there the proxy encrypts it.
_SEND_NO_PASSWORD = frozenset((NATIVE, CACHING_SHA2, b"client_ed25519", b"parsec"))
# The server's plugins that judge what the client sends, and never who is at the other end of the socket.
_IGNORE_THE_PEER = frozenset(
    (
        *(NATIVE, CACHING_SHA2, b"sha256_password", b"mysql_old_password", b"ed25519", b"parsec"),
        *(b"pam", b"auth_pam", b"auth_pam_compat", b"authentication_pam", b"gssapi", b"authentication_kerberos"),
        *(b"authentication_ldap_simple", b"authentication_ldap_sasl"),
    )
)
# MySQL writes IDENTIFIED WITH 'a', and MariaDB IDENTIFIED VIA a OR b. A match inside a quoted name can only add a
# plugin, and so errs towards refusing. The look-ahead keeps such a match from swallowing a real one.
_PLUGIN = re.compile(rb"(?= (?:IDENTIFIED WITH|IDENTIFIED VIA|OR) ['`\"]?([\w-]+))")


def exposes_password(client_plugin: bytes) -> bool:
    """Whether a client on a secure leg may answer this plugin with its password in the clear."""
    return client_plugin not in _SEND_NO_PASSWORD


def plugin_trusting_the_peer(create_user: bytes) -> bytes | None:
    """Given what SHOW CREATE USER says of an account, a plugin that may admit whoever runs the proxy.

    An account that also takes a password is no exception: the server does not say which of the two let a client in.
    """
    return next((plugin for plugin in _PLUGIN.findall(create_user) if plugin not in _IGNORE_THE_PEER), None)
