"""The admin port: a few read-only pages over HTTP, each made on the event loop, so that a stuck loop shows."""

from __future__ import annotations

import asyncio
import contextlib
import socket
import threading
from collections.abc import Callable, Coroutine, Iterator, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from typing import Any, NamedTuple

_PATIENCE = 5  # seconds, for a client's request and for the event loop's answer
_MAX_CLIENTS = 32


class Page(NamedTuple):
    text: str
    status: HTTPStatus = HTTPStatus.OK
    kind: str = "text/plain; charset=utf-8"


Pages = Mapping[str, Callable[[], Coroutine[Any, Any, Page]]]


class _Server(ThreadingHTTPServer):
    def __init__(self, address: tuple[str, int], pages: Pages, shares_port: bool) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self.allow_reuse_port = shares_port
        self.pages, self.loop = pages, asyncio.get_running_loop()
        self._places = threading.BoundedSemaphore(_MAX_CLIENTS)
        super().__init__(address, _Handler)

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # without HTTPServer's reverse look-up of our own address

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with contextlib.suppress(OSError):
                super().finish_request(request, client_address)
        finally:
            self._places.release()


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = _PATIENCE

    def do_GET(self) -> None:
        page = self._page(self.path.partition("?")[0])
        body = page.text.encode()
        self.send_response(page.status)
        self.send_header("Content-Type", page.kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def _page(self, path: str) -> Page:
        if (make := self.server.pages.get(path)) is None:
            return Page(f"the pages are {', '.join(self.server.pages)}\n", HTTPStatus.NOT_FOUND)
        page = asyncio.run_coroutine_threadsafe(make(), self.server.loop)
        try:
            return page.result(_PATIENCE)
        except TimeoutError:
            page.cancel()
            return Page("the proxy does not respond\n", HTTPStatus.SERVICE_UNAVAILABLE)

    def log_message(self, format: str, *args: Any) -> None:
        """Probes and scrapes would drown the log."""


@contextlib.contextmanager
def admin_port(address: tuple[str, int], pages: Pages, shares_port: bool) -> Iterator[None]:
    """Raises OSError if the address is taken."""
    with _Server(address, pages, shares_port) as server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name="admin", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
