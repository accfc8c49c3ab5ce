"""One client and its upstream connection: logging in, flow control and closing.

A client's bytes reach the server only through `Login` or `Conversation`, and any exception closes both legs.
"""

from __future__ import annotations

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable

from blockaid.proxy.wire import answers
from blockaid.proxy.wire.conversation import Conversation
from blockaid.proxy.wire.guard import Guard, GuardFactory, Verdict
from blockaid.proxy.wire.leg import Leg
from blockaid.proxy.wire.login import Login, LoginError, Session, UpstreamError
from blockaid.proxy.wire.options import RelayOptions
from blockaid.proxy.wire.packets import ProtocolError, TooLargeError, frame

logger = logging.getLogger(__name__)

_MAX_BACKLOG = 2**18  # bytes of commands waiting their turn, beyond which the client is not read
_MAX_BURST = 64  # pipelined commands dealt with before other connections get a turn


class Relay:
    to_client: Callable[[bytes], None]
    to_server: Callable[[bytes], None]

    def __init__(
        self, options: RelayOptions, guards: GuardFactory, counters: Counter[str], on_close: Callable[[Relay], None]
    ) -> None:
        self.guard: Guard | None = None  # None while logging in, and for an exempt account
        self.client = Leg(self._from_client, self._flow_changed, lambda: self.close("the client hung up"))
        self._server = Leg(self._from_server, self._flow_changed, self._server_lost)
        self._options = options
        self._guards = guards
        self._counters = counters
        self._on_close = on_close
        self._login = Login(self.client, self._server, options)
        self._login_task: asyncio.Task[None] | None = None
        self._pending: asyncio.Future[Verdict] | None = None
        self._conversation: Conversation | None = None  # None while logging in, and once closed
        self._direct = False  # nothing is queued or stalled, so a command may skip the inbox
        self._direct_limit = options.max_statement_bytes
        self._closed = False

    @property
    def busy(self) -> bool:
        """Whether a login or a command is under way."""
        return not self._closed and (self._conversation is None or self._conversation.busy or not self._direct)

    @property
    def awaits_server(self) -> bool:
        return self._conversation is not None and self._conversation.awaits_server

    @property
    def in_transaction(self) -> bool:
        return self._conversation is not None and self._conversation.in_transaction

    def start(self) -> None:
        """To be called once the client's leg is connected."""
        self._log_in(self._login.first)

    def close(self, reason: str) -> None:
        if self._closed:
            return
        self._closed = True
        self._end_conversation()
        logger.debug("connection closed: %s", reason)
        if self._login_task is not None:
            self._login_task.cancel()
        if self._pending is not None and self.guard is not None and self.guard.enforcing:
            asyncio.get_running_loop().call_soon(self._pending.cancel)  # once it has begun, so that it can tidy up
        self.client.close()
        self._server.close()
        self._on_close(self)
        try:
            self._close_guard()
        except Exception:
            logger.exception("a guard failed to close")

    def wait(self, verdict: Awaitable[Verdict], then: Callable[[Verdict], None]) -> None:
        def decided(future: asyncio.Future[Verdict]) -> None:
            if self._closed and future.cancelled():
                return
            try:
                result = future.result()
                if not self._closed:
                    then(result)
                    self._pump()
            except (Exception, asyncio.CancelledError) as error:
                self._abort(error)

        self._pending = asyncio.ensure_future(verdict)  # the loop holds tasks only weakly
        self._pending.add_done_callback(decided)

    def change_user(self, message: bytes) -> None:
        was_enforced = self.guard is not None and self.guard.enforcing
        self._end_conversation()
        self._close_guard()
        self._log_in(lambda: self._login.change_user(message, was_enforced))

    def _end_conversation(self) -> None:
        conversation, self._conversation = self._conversation, None
        if conversation is not None:
            conversation.end()

    def _close_guard(self) -> None:
        guard, self.guard = self.guard, None
        if guard is not None:
            guard.close()

    def _log_in(self, exchange: Callable[[], Awaitable[Session]]) -> None:
        self._direct = False
        self._login_task = asyncio.get_running_loop().create_task(self._run_login(exchange))

    async def _run_login(self, exchange: Callable[[], Awaitable[Session]]) -> None:
        timer = asyncio.get_running_loop().call_later(self._options.login_timeout, self._login_timed_out)
        try:
            self.client.set_reading(True)
            self._server.set_reading(True)
            session = await exchange()
            self.guard = self._guards(session.account)
            if self._login.wants_multi_statements and (self.guard is None or not self.guard.enforcing):
                await self._login.set_multi_statements(True)
            if not self._server.connected or not self._server.inbox.empty:
                raise LoginError("the server ended the session")
            self._login_task = None
            self.to_client, self.to_server = self.client.transport.write, self._server.transport.write
            self._conversation = Conversation(
                self, self.guard, self._options, self._counters, self._login.deprecate_eof, session.status
            )
            self._flow_changed()
        except UpstreamError as error:
            self._counters["upstream_failure"] += 1
            logger.warning("%s", error)
            self.close(str(error))
        except (LoginError, OSError) as error:
            self._counters["login_failure"] += 1
            self.close(str(error))
        except Exception as error:
            self._abort(error)
        finally:
            timer.cancel()
            if self._closed:
                self._server.close()  # it may have connected just as the client left

    def _login_timed_out(self) -> None:
        self._counters["login_timeout"] += 1
        if self.client.connected and self.client.sequence == 0:
            logger.warning("the server did not answer within %g s", self._options.login_timeout)
            self.client.transport.write(answers.early_error(1429, "The database server did not answer the proxy"))
        self.close("the login took too long")

    def _from_client(self, data: bytes) -> None:
        try:
            conversation = self._conversation
            if conversation is not None and self._direct and not conversation.busy:
                length = len(data) - 4
                # One whole packet, numbered zero, whose length has at most two bytes.
                if 0 < length <= self._direct_limit and data[0] + 256 * data[1] == length and not (data[2] or data[3]):
                    conversation.command(data)
                    return
            self._direct = False
            self.client.store(data)
            if conversation is not None:
                self._pump()
            elif len(self.client.inbox.buffer) > _MAX_BACKLOG:
                self.client.set_reading(False)
        except Exception as error:
            self._abort(error)

    def _from_server(self, data: bytes) -> None:
        try:
            conversation = self._conversation
            if conversation is None:
                self._server.store(data)
                return
            conversation.from_server(data)
            if not self._direct:
                self._pump()
        except Exception as error:
            self._abort(error)

    def _pump(self) -> None:
        """Starts as many queued commands as can start now."""
        client, server = self.client, self._server
        for _ in range(_MAX_BURST):
            conversation = self._conversation
            if conversation is None:
                return
            if conversation.busy or client.stalled or server.stalled:
                break
            message = client.inbox.take(0, self._options.max_statement_bytes)
            if message is None:
                self._direct = client.inbox.empty
                client.set_reading(True)
                return
            conversation.command(message)
        else:
            asyncio.get_running_loop().call_soon(self._resume)
        self._direct = client.inbox.empty and not (client.stalled or server.stalled)
        client.set_reading(len(client.inbox.buffer) <= _MAX_BACKLOG)

    def _resume(self) -> None:
        try:
            self._pump()
        except Exception as error:
            self._abort(error)

    def _flow_changed(self) -> None:
        if self._conversation is None:
            return
        self._server.set_reading(not self.client.stalled)
        if self.client.inbox.empty:
            self._direct = not (self.client.stalled or self._server.stalled)
        else:
            # Not at once: this may be a call from within a write, in the middle of a command.
            self._direct = False
            asyncio.get_running_loop().call_soon(self._resume)

    def _server_lost(self) -> None:
        if self._login_task is None:  # a login first reads, and passes on, the server's last words
            self.close("the server hung up")

    def _abort(self, error: BaseException) -> None:
        if isinstance(error, TooLargeError) and self._conversation is not None:
            self._counters["statement_size_limit"] += 1
            text = f"Got a packet bigger than the proxy's limit of {self._options.max_statement_bytes} bytes"
            if not self.client.transport.is_closing():
                self.client.transport.write(frame(answers.error(1153, b"08S01", text), error.sequence))
        elif isinstance(error, ProtocolError):
            self._counters["protocol_error"] += 1
            logger.warning("closing a connection: %s", error)
        else:
            self._counters["internal_error"] += 1
            logger.error("closing a connection after an internal error", exc_info=error)
        self.close(str(error))
