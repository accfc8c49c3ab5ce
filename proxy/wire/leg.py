"""One of a relay's two connections."""

from __future__ import annotations

import asyncio
import contextlib
import socket
import ssl
from collections.abc import Callable
from typing import cast

from blockaid.proxy.wire.packets import Inbox, ProtocolError, frame

_MAX_LOGIN_PACKET = 2**17
_LINGER_SECONDS = 30  # for a peer to read what was written before the close


class Leg(asyncio.Protocol):
    """Reports its events to the relay, and offers packet-by-packet reading and writing for the login."""

    transport: asyncio.Transport

    def __init__(
        self, on_data: Callable[[bytes], None], on_flow: Callable[[], None], on_lost: Callable[[], None]
    ) -> None:
        self.data_received = on_data  # type: ignore[method-assign, assignment]  # saves a call for each read
        self._on_flow = on_flow
        self._on_lost = on_lost
        self.inbox = Inbox()
        self.sequence = 0  # of the next packet of a login, in either direction
        self.secure = False
        self.connected = False
        self.stalled = False  # the peer is not keeping up with our writes
        self.before_close: Callable[[], None] | None = None
        self._reading = True
        self._waiter: asyncio.Future[None] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.connected = True
        # Or a peer that has vanished would keep its connection, and its transaction's locks, for good.
        with contextlib.suppress(OSError):  # it may have left already
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    def connection_lost(self, exc: Exception | None) -> None:
        self.connected = False
        self._wake()
        self._on_lost()

    def pause_writing(self) -> None:
        self.stalled = True
        self._on_flow()

    def resume_writing(self) -> None:
        self.stalled = False
        self._on_flow()

    def set_reading(self, reading: bool) -> None:
        if reading != self._reading and self.connected and not self.transport.is_closing():
            self._reading = reading
            if reading:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    def store(self, data: bytes) -> None:
        self.inbox.buffer += data
        self._wake()

    def close(self) -> None:
        if self.connected:
            self.connected = False
            if self.before_close is not None and not self.transport.is_closing():
                self.before_close()
            unsent = self.transport.get_write_buffer_size()
            self.transport.close()
            if unsent:
                asyncio.get_running_loop().call_later(_LINGER_SECONDS, self.transport.abort)

    async def read(self) -> bytes:
        while (message := self.inbox.take(self.sequence, _MAX_LOGIN_PACKET)) is None:
            await self._more()
        self.sequence += 1
        return message[4:]

    def write(self, payload: bytes) -> None:
        if not self.connected:
            raise ConnectionResetError("the connection was closed")
        self.transport.write(frame(payload, self.sequence))
        self.sequence += 1

    async def read_exactly(self, count: int) -> None:
        """Takes `count` bytes off the socket into the inbox, and leaves the rest there with reading paused."""
        reader = _ExactReader(self, count)
        self.set_reading(False)
        self.transport.set_protocol(reader)
        self.set_reading(True)
        while len(self.inbox.buffer) < count:
            await self._more()
        self.transport.set_protocol(self)

    async def start_tls(self, context: ssl.SSLContext, server_hostname: str | None) -> None:
        """We are the TLS server if no name is given."""
        if not self.inbox.empty:
            raise ProtocolError("plain bytes arrived ahead of the TLS handshake")
        self._reading = True  # the upgrade resumes reading
        transport = await asyncio.get_running_loop().start_tls(
            self.transport, self, context, server_side=server_hostname is None, server_hostname=server_hostname
        )
        if transport is None:
            raise ConnectionResetError("the connection was closed")
        self.transport = transport
        self.secure = True

    async def _more(self) -> None:
        if not self.connected:
            raise ConnectionResetError("the connection was closed")
        self._waiter = asyncio.get_running_loop().create_future()
        await self._waiter

    def _wake(self) -> None:
        if self._waiter is not None:
            if not self._waiter.done():
                self._waiter.set_result(None)
            self._waiter = None


class _ExactReader(asyncio.BufferedProtocol):
    """Stands in for a leg to limit the size of a read: a ClientHello read along with the TLS request would be lost."""

    def __init__(self, leg: Leg, count: int) -> None:
        self._leg = leg
        self._buffer = bytearray(count)

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._leg.store(bytes(self._buffer[:nbytes]))
        self._buffer = bytearray(len(self._buffer) - nbytes)
        if not self._buffer:
            self._leg.set_reading(False)

    def connection_lost(self, exc: Exception | None) -> None:
        self._leg.connection_lost(exc)
