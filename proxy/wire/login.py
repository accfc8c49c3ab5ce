"""Relays a login or a change of user. The server alone decides who gets in, and says who that was."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass
from typing import NoReturn

from blockaid.proxy.wire import abandoned, answers, handshake, methods, passwords
from blockaid.proxy.wire.conversation import MULTI_STATEMENTS_OFF, MULTI_STATEMENTS_ON
from blockaid.proxy.wire.leg import Leg
from blockaid.proxy.wire.methods import CACHING_SHA2, NATIVE
from blockaid.proxy.wire.options import RelayOptions
from blockaid.proxy.wire.packets import EOF, ERROR, MORE_DATA, OK, ProtocolError, frame, packet_count, unframe
from blockaid.proxy.wire.replies import read_ending
from blockaid.proxy.wire.rows import text_fields

_FAST_SUCCESS, _FULL_EXCHANGE, _KEY_REQUEST = b"\x01\x03", b"\x01\x04", b"\x02"
# The name that a client gives proves nothing: the server may shorten or convert it, or match an anonymous account.
# The cast and the limit make the answer independent of the session's character set and sql_select_limit.
# Real servers run what is in the comments; the demo's, which has no such cast, skips it.
_ASK_ACCOUNT = b"\x03SELECT /*! CAST( */ CURRENT_USER() /*! AS BINARY) */ AS account LIMIT 1"
_ASK_DEFINITION = b"\x03SHOW CREATE USER CURRENT_USER()"  # any account may ask this of itself


class LoginError(Exception):
    """The login is over, and the client has been told why."""


class UpstreamError(LoginError):
    """It is over for a reason that the operator should hear of."""


@dataclass(frozen=True, slots=True)
class Session:
    account: str  # empty if it is anonymous or the server will not say, as when its password has expired
    status: int


class Login:
    def __init__(self, client: Leg, server: Leg, options: RelayOptions) -> None:
        self._client = client
        self._server = server
        self._options = options
        self._nonce = b""
        self._capabilities = 0
        self._greeting_packet = b""
        self.deprecate_eof = False
        self.wants_multi_statements = False

    async def first(self) -> Session:
        client, server, options = self._client, self._server, self._options
        server.before_close = self._finish_abandoned
        await self._connect()
        payload = await server.read()
        self._greeting_packet = frame(payload)
        if payload[:1] == bytes([ERROR]):
            server.before_close = None
            client.write(payload)
            raise UpstreamError("the server turned the connection away")
        greeting = handshake.mask_greeting(payload, offer_tls=options.client_tls is not None)
        if options.upstream_tls is not None and not greeting.capabilities & handshake.SSL:
            server.before_close = None
            client.transport.write(answers.early_error(1043, "The database server behind the proxy does not offer TLS"))
            raise UpstreamError("the server does not offer TLS")
        self._nonce = greeting.nonce
        client.write(greeting.payload)

        response = await self._response()
        self.wants_multi_statements = bool(handshake.capabilities_of(response) & handshake.MULTI_STATEMENTS)
        response = handshake.mask_response(response, greeting, tls=options.upstream_tls is not None)
        self._capabilities = handshake.capabilities_of(response)
        self.deprecate_eof = bool(self._capabilities & handshake.DEPRECATE_EOF)
        if self._loses_secrecy:
            self._keep_password_secret(handshake.plugin_of_response(response) or NATIVE)
        server.before_close = None  # from here on the connection is the client's
        if options.upstream_tls is not None:
            server.write(response[: handshake.SSL_REQUEST_SIZE])
            host = "localhost" if isinstance(options.upstream, str) else options.upstream[0]
            try:
                await server.start_tls(options.upstream_tls, host)
            except OSError as error:
                client.write(answers.error(1043, b"08S01", "The proxy could not set up TLS with the database server"))
                raise UpstreamError(f"TLS with the server failed: {error}") from None
        server.write(response)
        return await self._authenticate()

    async def set_multi_statements(self, on: bool) -> None:
        self._server.transport.write(MULTI_STATEMENTS_ON if on else MULTI_STATEMENTS_OFF)
        self._server.sequence = 1
        if (await self._from_server())[0] == ERROR and not on:
            raise ProtocolError("multi-statements could not be turned off")

    async def change_user(self, message: bytes, was_enforced: bool) -> Session:
        if not was_enforced:  # they may be on, and that outlives the change
            await self.set_multi_statements(False)
        self._client.sequence = self._server.sequence = packet_count(message)
        if self._loses_secrecy:
            self._keep_password_secret(handshake.plugin_of_change_user(unframe(message), self._capabilities) or NATIVE)
        self._server.transport.write(message)
        return await self._authenticate()

    @property
    def _loses_secrecy(self) -> bool:
        """Whether the client believes that nobody can listen, while somebody can on the server's leg."""
        return self._client.secure and not (self._server.secure or self._options.upstream_tls)

    def _keep_password_secret(self, plugin: bytes) -> None:
        if methods.exposes_password(plugin):
            self._deny(
                f"{_name(plugin)} could send the password unencrypted from the proxy to the database server. "
                "Set upstream.tls, or log in with caching_sha2_password or a native password"
            )

    async def _check_not_admitted_as_proxy(self) -> None:
        """On a Unix socket the server can see the proxy's system user, and may take that for the client's."""
        self._server.sequence = 0
        self._server.write(_ASK_DEFINITION)
        definition, _ = await self._one_value()
        if definition is None or not definition.startswith(b"CREATE USER "):
            self._deny(
                "the server does not say how this account logs in, which the proxy must know on a Unix socket. "
                "Renew the password if it has expired, or have the proxy connect by TCP"
            )
        if plugin := methods.plugin_trusting_the_peer(definition):
            self._deny(
                f"this account uses {_name(plugin)}, which may admit the proxy's system user whatever the password. "
                "Use an account that takes only a password, or have the proxy connect by TCP"
            )

    def _deny(self, reason: str) -> NoReturn:
        self._client.write(answers.error(1045, b"28000", f"Access denied by the proxy: {reason}"))
        raise LoginError(reason)

    async def _connect(self) -> None:
        loop, upstream = asyncio.get_running_loop(), self._options.upstream
        if isinstance(upstream, str):
            connecting = loop.create_task(loop.create_unix_connection(lambda: self._server, upstream))
            self._server.secure = True
        else:
            connecting = loop.create_task(loop.create_connection(lambda: self._server, *upstream))
        try:
            await asyncio.shield(connecting)
        except asyncio.CancelledError:  # the client has left, but the server may have seen us already
            timer = loop.call_later(self._options.login_timeout, connecting.cancel)

            def close(_: object) -> None:
                timer.cancel()
                if not connecting.cancelled() and connecting.exception() is None:
                    self._server.close()

            connecting.add_done_callback(close)
            raise
        except OSError as error:
            self._client.transport.write(answers.early_error(1429, "The proxy cannot reach the database server"))
            raise UpstreamError(f"the server is unreachable: {error}") from None

    def _finish_abandoned(self) -> None:
        server, account = self._server, self._options.own_account
        if account is not None:
            received = self._greeting_packet + server.inbox.buffer
            abandoned.finish_login(server.transport.get_extra_info("socket").fileno(), received, account)

    async def _response(self) -> bytes:
        """The client's reply to the greeting, read over TLS if it asks for that."""
        client, tls = self._client, self._options.client_tls
        try:
            if tls is not None:
                await client.read_exactly(4 + handshake.SSL_REQUEST_SIZE)
                if int.from_bytes(client.inbox.buffer[:3], "little") > handshake.SSL_REQUEST_SIZE:
                    client.set_reading(True)
            response = await client.read()
            wants_tls = handshake.capabilities_of(response) & handshake.SSL
            if len(response) == handshake.SSL_REQUEST_SIZE and wants_tls and tls is not None:
                await client.start_tls(tls, None)
                response = await client.read()
                handshake.capabilities_of(response)
            if len(response) == handshake.SSL_REQUEST_SIZE:
                raise ProtocolError("the reply to the greeting is cut short")
        except ProtocolError as error:
            client.write(answers.error(1043, b"08S01", f"Bad handshake: {error}"))
            raise
        if self._options.require_client_tls and not client.secure:
            client.write(answers.error(3159, b"HY000", "The proxy accepts only connections that use TLS"))
            raise LoginError("the client did not use TLS")
        return response

    async def _authenticate(self) -> Session:
        """Passes on one client packet for each that the server asks for, so no command can slip in among them."""
        client, server = self._client, self._server
        plugin = CACHING_SHA2  # the only one that asks for more without being named in a switch
        while (payload := await self._from_server())[0] != OK:
            if payload[0] == EOF:  # a switch to another plugin
                plugin, _, data = payload[1:].partition(b"\0")
                self._nonce = data[:20]
                if self._loses_secrecy:
                    self._keep_password_secret(plugin or b"mysql_old_password")
            client.write(payload)
            if payload[0] == ERROR:
                raise LoginError("the server refused the login")
            if plugin == CACHING_SHA2 and payload == _FAST_SUCCESS:
                continue
            response = await client.read()
            if plugin == CACHING_SHA2 and payload.startswith(_FULL_EXCHANGE) and client.secure != server.secure:
                response = await self._convert_password(response)
            server.write(response)
        if isinstance(self._options.upstream, str):
            await self._check_not_admitted_as_proxy()
        server.sequence = 0
        server.write(_ASK_ACCOUNT)  # answered while the client is busy with its OK
        client.write(payload)
        return await self._session(read_ending(payload, 0, len(payload))[0])

    async def _convert_password(self, response: bytes) -> bytes:
        """A password goes in the clear on a secure leg and under RSA on any other."""
        client, server = self._client, self._server
        if client.secure and response != _KEY_REQUEST:
            server.write(_KEY_REQUEST)
            key = await self._from_server()
            if key[0] != MORE_DATA:
                client.write(answers.error(1045, b"28000", "The database server has no key to encrypt passwords with"))
                raise UpstreamError("the server gave no RSA key")
            return passwords.encrypt(response, self._nonce, key[1:])
        if server.secure and response == _KEY_REQUEST:
            own_key = await asyncio.to_thread(passwords.own_key)
            client.write(bytes([MORE_DATA]) + passwords.public_pem(own_key))
            return passwords.decrypt(await client.read(), self._nonce, own_key)
        return response

    async def _session(self, status: int) -> Session:
        """Reads the answer to `_ASK_ACCOUNT`."""
        user_at_host, later_status = await self._one_value()
        if user_at_host is None:
            return Session("", status)
        return Session(user_at_host.rpartition(b"@")[0].decode(errors="surrogateescape"), later_status)

    async def _one_value(self) -> tuple[bytes | None, int]:
        """Reads a result of one row and one column, and the status after it. The value is None after an error."""
        payloads = []
        status = 0
        endings_left = 1 if self.deprecate_eof else 2
        while endings_left:
            payload = await self._from_server()
            if payload[0] == ERROR:
                return None, status
            if payload[0] == EOF:
                endings_left -= 1
                status = read_ending(payload, 0, len(payload))[0]
            else:
                payloads.append(payload)
        if len(payloads) != 3:  # the column count, a column and a row
            raise ProtocolError("the server did not describe the account")
        return text_fields(payloads[2], 1)[0] or b"", status

    async def _from_server(self) -> bytes:
        payload = await self._server.read()
        if not payload:
            raise ProtocolError("the server sent an empty packet")
        return payload


def _name(plugin: bytes) -> str:
    return plugin[:64].decode(errors="replace")
