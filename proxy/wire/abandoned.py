"""Ends in good order a login that the client left before it began, as a TCP health check does.

The server counts a connection that is dropped in mid-login against the proxy's host, and after enough of them blocks
it. So the proxy logs in on that connection with its own account, and quits. No byte of the client's has reached it.
"""

from __future__ import annotations

import contextlib
import os
import socket
import threading
from typing import Any

import pymysql

from blockaid.config.settings.upstream import Upstream
from blockaid.query.errors import SetupError

_SECONDS = 2
_slots = threading.BoundedSemaphore(16)  # in a flood, further connections are simply dropped


class _ReplayingSocket(socket.socket):
    """Gives its reader `unread` ahead of what arrives: the greeting, which the relay has taken off the wire."""

    unread = b""

    def recv_into(self, buffer: Any, nbytes: int = 0, flags: int = 0) -> int:
        if not self.unread:
            return super().recv_into(buffer, nbytes, flags)
        count = min(len(self.unread), nbytes or len(buffer))
        buffer[:count], self.unread = self.unread[:count], self.unread[count:]
        return count


def finish_login(descriptor: int, received: bytes, account: Upstream) -> None:
    """Returns at once, and the caller then closes `descriptor`. `received` is all that the server has sent on it."""
    if _slots.acquire(blocking=False):
        try:
            server = _ReplayingSocket(fileno=os.dup(descriptor))
            server.unread = received
            threading.Thread(target=_log_in_and_quit, args=(server, account), daemon=True).start()
        except (OSError, RuntimeError):  # out of descriptors or threads
            _slots.release()


def _log_in_and_quit(server: socket.socket, account: Upstream) -> None:
    # A failure costs one aborted connection. Its cause is reported when the schema is next read with this account.
    try:
        with server, contextlib.suppress(pymysql.Error, OSError, SetupError):
            server.settimeout(_SECONDS)
            tls = account.tls_context()
            connection = pymysql.Connection(
                host=account.host,
                user=account.user,
                password=account.current_password().encode(errors="surrogateescape"),
                ssl=tls,
                ssl_disabled=tls is None,
                autocommit=None,
                read_timeout=_SECONDS,
                write_timeout=_SECONDS,
                defer_connect=True,
            )
            connection.connect(server)
            connection.close()
    finally:
        _slots.release()
