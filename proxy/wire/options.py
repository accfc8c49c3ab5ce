"""The relay's settings."""

from __future__ import annotations

import ssl
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from blockaid.config.settings.upstream import Upstream
from blockaid.proxy.wire.guard import Watch

Address: TypeAlias = tuple[str, int] | str  # a string is the path of a Unix socket


@dataclass(frozen=True)
class RelayOptions:
    upstream: Address
    client_tls: ssl.SSLContext | None = None
    require_client_tls: bool = False  # a Unix socket counts as secure without it, as it does for the server
    upstream_tls: ssl.SSLContext | None = None
    max_connections: int = 2000
    login_timeout: float = 10
    max_statement_bytes: int = 64 * 2**20
    max_prepared_statements: int = 16384  # per connection
    watch_exempt: Callable[[], Watch] | None = None  # called for each login of an exempt account
    own_account: Upstream | None = None  # finishes the logins that clients abandon
