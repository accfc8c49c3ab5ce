"""The relay's entry point: accepts clients and keeps count of their connections."""

from __future__ import annotations

import asyncio
import errno
import os
import socket
from collections import Counter
from typing import cast

from blockaid.proxy.wire import answers
from blockaid.proxy.wire.guard import GuardFactory
from blockaid.proxy.wire.options import Address, RelayOptions
from blockaid.proxy.wire.relay import Relay

__all__ = ["Address", "Listener", "Relay", "RelayOptions", "listen"]

_BACKLOG = 1024


class Listener:
    address: Address  # as bound
    _server: asyncio.Server

    def __init__(self, options: RelayOptions, guards: GuardFactory) -> None:
        self.connections: set[Relay] = set()  # a relay leaves as it closes, so iterate over a copy to close some
        self.counters: Counter[str] = Counter()
        self._options = options
        self._guards = guards
        self._accepting = True

    def stop_accepting(self) -> None:
        self._accepting = False
        self._server.close()

    def close(self) -> None:
        self.stop_accepting()
        for relay in list(self.connections):
            relay.close("the proxy is shutting down")

    async def _bind(self, address: Address, reuse_port: bool) -> None:
        loop = asyncio.get_running_loop()
        if isinstance(address, str):
            _check_unused(address)
            self._server = await loop.create_unix_server(lambda: _Arrival(self), address, backlog=_BACKLOG)
            os.chmod(address, 0o777)  # as the servers do: accounts and the folder's mode decide who gets in
            self.address = address
        else:
            self._server = await loop.create_server(
                lambda: _Arrival(self), *address, reuse_port=reuse_port, backlog=_BACKLOG
            )
            self.address = self._server.sockets[0].getsockname()[:2]

    def _admit(self, transport: asyncio.Transport) -> None:
        if not self._accepting:
            transport.close()
        elif len(self.connections) >= self._options.max_connections:
            self.counters["connection_limit"] += 1
            transport.write(answers.early_error(1040, "Too many connections to the proxy"))
            transport.close()
        else:
            self.counters["connections"] += 1
            relay = Relay(self._options, self._guards, self.counters, self.connections.discard)
            self.connections.add(relay)
            relay.client.secure = isinstance(self.address, str)
            transport.set_protocol(relay.client)
            relay.client.connection_made(transport)
            relay.start()


class _Arrival(asyncio.Protocol):
    """A client's protocol until it is admitted."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._listener._admit(cast(asyncio.Transport, transport))


def _check_unused(path: str) -> None:
    """The event loop replaces a socket file without asking whether anyone still listens on it."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if probe.connect_ex(path) in (0, errno.EAGAIN):
            raise OSError(errno.EADDRINUSE, f"address already in use: {path}")


async def listen(
    address: Address, options: RelayOptions, guards: GuardFactory, *, reuse_port: bool = False
) -> Listener:
    """Starts relaying the clients that connect to `address`. Raises OSError if it is taken."""
    listener = Listener(options, guards)
    await listener._bind(address, reuse_port)
    return listener
