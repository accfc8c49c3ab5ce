"""The database server behind the proxy, and the account that reads its schema."""

from __future__ import annotations

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from blockaid.config.files import os_cause, read_text
from blockaid.query.errors import SetupError

TLS_MODES = ("disabled", "required", "verify-ca", "verify-identity")
_URL_FORM = "mysql://user:password@host:port/database"


@dataclass(frozen=True)
class Upstream:
    host: str = "127.0.0.1"
    port: int = 3306
    user: str = ""
    password: str = field(default="", repr=False)
    database: str = ""
    socket: str | None = None  # a Unix socket, used in place of host and port
    tls: str = "disabled"  # one of TLS_MODES
    ca: Path | None = None  # None stands for the system's authorities
    password_file: Path | None = None  # where `password` came from, if from a file

    @classmethod
    def from_url(cls, url: str) -> Upstream:
        """Raises ValueError, whose message quotes nothing: in a malformed URL any part may be the password."""
        escape = "percent-encode any of / ? # [ ] in the password"
        try:
            parts = urlsplit(url.strip())
            port = parts.port
        except ValueError:
            raise ValueError(f"has a bad host or port; write {_URL_FORM}, and {escape}") from None
        if parts.scheme not in ("mysql", "mariadb") or not parts.netloc:
            raise ValueError(f"must have the form {_URL_FORM}")
        if parts.query or parts.fragment or "@" in parts.path or parts.path.strip("/").count("/"):
            raise ValueError(f"must have the form {_URL_FORM}, with no options after it; {escape}")
        database = unquote(parts.path.strip("/"))
        for what, value in (("user", parts.username), ("host", parts.hostname), ("database", database)):
            if not value:
                raise ValueError(f"names no {what}; write {_URL_FORM}")
        if port == 0:
            raise ValueError("has port 0, which no server listens on")
        user, password = unquote(parts.username or ""), unquote(parts.password or "")
        return cls(parts.hostname or "", port or 3306, user, password, database)

    @property
    def address(self) -> str:
        """Where the server is, for messages."""
        return self.socket or (f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}")

    def current_password(self) -> str:
        """Reads the file again, since a token in it may last only minutes. Raises SetupError."""
        return self.password if self.password_file is None else read_text(self.password_file).rstrip("\n")

    def tls_context(self) -> ssl.SSLContext | None:
        """The context for connections to the server, or None if they are in the clear."""
        if self.tls == "disabled":
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = self.tls == "verify-identity"
        if self.tls == "required":
            context.verify_mode = ssl.CERT_NONE
        elif self.ca is None:
            context.load_default_certs()
        else:
            try:
                context.load_verify_locations(self.ca)
            except ssl.SSLError:
                raise SetupError(f"{self.ca}: upstream.ca holds no certificate in PEM form") from None
            except OSError as error:
                raise SetupError(f"{self.ca}: upstream.ca cannot be read: {os_cause(error)}") from None
        return context
