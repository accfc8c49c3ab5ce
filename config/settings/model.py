"""What can be configured.

To add a setting, add a field made by `setting`, and a row to docs/configuration.md. The field `timeout` of the section
`solver` is then read from `[solver] timeout = ...` in the file, and from BLOCKAID_SOLVER_TIMEOUT.
"""

# ruff: noqa: RUF009 - `setting` and `section` return dataclass fields

from __future__ import annotations

import datetime
import ipaddress
import os
import ssl
import zoneinfo
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from blockaid.config.files import read_text
from blockaid.config.settings import kinds
from blockaid.config.settings.sources import gather, variable_name
from blockaid.config.settings.upstream import TLS_MODES
from blockaid.config.settings.upstream import Upstream as Upstream
from blockaid.query.errors import Code, SetupError

PROVERS = ("z3", "cvc5", "vampire", "eprover")
MODES = ("enforce", "shadow", "test")
MIB = 2**20
_MIN_SECRET_LENGTH = 32


def setting(kind: kinds.Kind, default: object = MISSING, *, is_secret: bool = False) -> Any:
    return field(default=default, repr=not is_secret, metadata={"kind": kind})


def section(settings_class: type) -> Any:
    return field(default_factory=settings_class, metadata={"section": settings_class})


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class TlsSettings:
    """TLS between clients and the proxy."""

    certificate: Path | None = setting(kinds.path, None)
    key: Path | None = setting(kinds.path, None)
    required: bool = setting(kinds.boolean, False)


@dataclass(frozen=True)
class ClockSettings:
    time_zone: str = setting(kinds.time_zone, "UTC")
    behind: float = setting(kinds.seconds, 60.0)
    ahead: float = setting(kinds.seconds, 5.0)

    @property
    def tzinfo(self) -> datetime.tzinfo:
        if self.time_zone == "UTC":
            return datetime.UTC
        if self.time_zone[0] in "+-":
            return datetime.datetime.strptime(self.time_zone, "%z").tzinfo or datetime.UTC
        return zoneinfo.ZoneInfo(self.time_zone)


@dataclass(frozen=True)
class CacheSettings:
    enabled: bool = setting(kinds.boolean, True)
    max_shapes: int = setting(kinds.integer(1), 10_000)
    max_templates: int = setting(kinds.integer(1), 50_000)
    max_bytes: int = setting(kinds.size, 512 * MIB)
    wait: float = setting(kinds.seconds, 1.0)


@dataclass(frozen=True)
class SolverSettings:
    workers: int = setting(kinds.integer(1), max(2, _cores()))
    provers: tuple[str, ...] = setting(kinds.list_of(kinds.choice(*PROVERS)), ())  # empty: all that are found
    vampire: Path | None = setting(kinds.path, None)
    eprover: Path | None = setting(kinds.path, None)
    timeout: float = setting(kinds.positive_seconds, 5.0)
    start_together: bool = setting(kinds.boolean, False)
    chase: bool = setting(kinds.boolean, True)
    chase_budget: float = setting(kinds.positive_seconds, 0.5)
    small_core: int = setting(kinds.integer(0), 3)
    core_deadline: float = setting(kinds.seconds, 0.25)
    template_budget: float = setting(kinds.positive_seconds, 5.0)
    memory: int = setting(kinds.size, 2048 * MIB)


@dataclass(frozen=True)
class LimitSettings:
    connections: int = setting(kinds.integer(1), 2000)
    login_time: float = setting(kinds.positive_seconds, 10.0)
    statement_bytes: int = setting(kinds.size, 64 * MIB)
    shape_bytes: int = setting(kinds.size, MIB)
    in_list: int = setting(kinds.integer(1), 100_000)
    prepared_statements: int = setting(kinds.integer(1), 16384)
    request_age: float = setting(kinds.positive_seconds, 600.0)
    drain_time: float = setting(kinds.seconds, 25.0)
    trace_bytes: int = setting(kinds.size, 16 * MIB)
    held_bytes: int = setting(kinds.size, 8 * MIB)
    probe_time: float = setting(kinds.positive_seconds, 5.0)
    queue: int = setting(kinds.integer(1), 1000)
    shadow_bytes: int = setting(kinds.size, 64 * MIB)


@dataclass(frozen=True)
class SchemaSettings:
    """How migrations are noticed."""

    interval: float = setting(kinds.positive_seconds, 5.0)
    max_age: float = setting(kinds.positive_seconds, 60.0)
    wait: float = setting(kinds.seconds, 10.0)


@dataclass(frozen=True)
class StoreSettings:
    url: str | Path | None = setting(kinds.store_location, None, is_secret=True)  # a path is a SQLite file
    secret: str = setting(kinds.secret, "", is_secret=True)


@dataclass(frozen=True)
class AdminSettings:
    listen: tuple[str, int] | None = setting(kinds.tcp_address, None)
    show_values: bool = setting(kinds.boolean, False)


@dataclass(frozen=True)
class Settings:
    policy: Path = setting(kinds.path)
    upstream: Upstream = setting(kinds.url)
    databases: tuple[str, ...] = setting(kinds.list_of(kinds.text), ())  # patterns, for others with the same schema
    listen: tuple[str, int] | str = setting(kinds.address, ("127.0.0.1", 3307))  # a string is a Unix socket's path
    mode: str = setting(kinds.choice(*MODES), "enforce")
    probes: bool = setting(kinds.boolean, False)
    log: Path | None = setting(kinds.path, None)
    log_values: bool = setting(kinds.boolean, False)
    shadow_accounts: tuple[str, ...] = setting(kinds.list_of(kinds.text), ())
    exempt_accounts: tuple[str, ...] = setting(kinds.list_of(kinds.text), ())
    workers: int = setting(kinds.integer(1), 1)
    tls: TlsSettings = section(TlsSettings)
    clock: ClockSettings = section(ClockSettings)
    cache: CacheSettings = section(CacheSettings)
    solver: SolverSettings = section(SolverSettings)
    limits: LimitSettings = section(LimitSettings)
    schema: SchemaSettings = section(SchemaSettings)
    store: StoreSettings = section(StoreSettings)
    admin: AdminSettings = section(AdminSettings)

    def protects(self, database: str, fold: Callable[[str], str]) -> bool:
        """`fold` gives a name in the form in which the server compares it."""
        name = fold(database)
        is_listed = bool(name) and any(fnmatchcase(name, fold(pattern)) for pattern in self.databases)
        return is_listed or name == fold(self.upstream.database)

    def client_tls(self) -> ssl.SSLContext | None:
        """The context for clients' connections, or None if the proxy has no certificate."""
        certificate, key = self.tls.certificate, self.tls.key
        if certificate is None:
            return None
        for file in filter(None, (certificate, key)):
            read_text(file)  # OpenSSL would not say which of the two it cannot read
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            # Without a password, OpenSSL would prompt for one on the terminal.
            context.load_cert_chain(certificate, key, password="")
        except ssl.SSLError:
            raise SetupError(
                f"{certificate}: tls.certificate and tls.key must be a PEM certificate and its unencrypted private key"
            ) from None
        return context


def _kinds(settings_class: type, prefix: str = "") -> dict[str, kinds.Kind]:
    found: dict[str, kinds.Kind] = {}
    for item in fields(settings_class):
        if "section" in item.metadata:
            found |= _kinds(item.metadata["section"], f"{prefix}{item.name}.")
        else:
            found[prefix + item.name] = item.metadata["kind"]
    return found


# Every setting by its dotted name. Those under "upstream." complete what the URL gives.
KINDS: dict[str, kinds.Kind] = _kinds(Settings) | {
    "upstream.password": kinds.secret,
    "upstream.password_file": kinds.path,
    "upstream.socket": kinds.path,
    "upstream.tls": kinds.choice(*TLS_MODES),
    "upstream.ca": kinds.path,
    "store.secret_file": kinds.path,
}


def load_settings(
    config: Path | None = None, flags: Mapping[str, object] | None = None, environ: Mapping[str, str] | None = None
) -> Settings:
    """Settings from the file, overridden by the environment and then by `flags`, which are keyed by dotted name."""
    values: dict[str, Any] = {}  # from the weakest source to the strongest
    sources: dict[str, str] = {}
    for name, given in gather(KINDS, config, os.environ if environ is None else environ, flags or {}):
        values.pop(name, None)
        try:
            values[name], sources[name] = KINDS[name](given), given.source
        except ValueError as error:
            raise SetupError(f"{given.source} {error}") from None
    for name in ("policy", "upstream"):
        if name not in values:
            raise SetupError(
                f"no {name} is set: pass --{name}, set {variable_name(name)}, or add it to blockaid.toml",
                Code.NO_UPSTREAM if name == "upstream" else Code.OTHER,
            )
    for name in ("tls.key", "tls.required"):
        if values.get(name) and "tls.certificate" not in values:
            raise SetupError(f"{sources[name]} needs tls.certificate to be set too")
    if values.get("log_values") and "log" not in values:
        raise SetupError(f"{sources['log_values']} needs a log: pass --log FILE")
    values["store.secret"] = _store_secret(values, sources)
    values["upstream"] = _complete_upstream(values, sources)
    settings: Settings = _build(Settings, values)
    if settings.mode == "test" and not _is_local(settings.listen):
        raise SetupError(f"{sources['listen']} must be on loopback or a Unix socket, since test mode protects nothing")
    return settings


def _is_local(address: tuple[str, int] | str) -> bool:
    try:
        return isinstance(address, str) or address[0] == "localhost" or ipaddress.ip_address(address[0]).is_loopback
    except ValueError:
        return False


def _store_secret(values: Mapping[str, Any], sources: Mapping[str, str]) -> str:
    name = next((name for name in reversed(list(values)) if name.startswith("store.secret")), "")
    secret: str = read_text(values[name]).rstrip("\n") if name.endswith("_file") else values.get(name, "")
    if "store.url" in values and len(secret) < _MIN_SECRET_LENGTH:
        raise SetupError(
            f"{sources['store.url']} needs store.secret or store.secret_file, of at least {_MIN_SECRET_LENGTH} "
            "characters; make one with: openssl rand -hex 32"
        )
    return secret


def _complete_upstream(values: Mapping[str, Any], sources: Mapping[str, str]) -> Upstream:
    upstream: Upstream = values["upstream"]
    ca, socket = values.get("upstream.ca"), values.get("upstream.socket")
    tls = values.get("upstream.tls", "verify-identity" if ca else "disabled")
    if ca and not tls.startswith("verify"):
        raise SetupError(f"{sources['upstream.ca']} would not be checked while upstream.tls is {tls}")
    return replace(_with_password(upstream, values), socket=str(socket) if socket else None, tls=tls, ca=ca)


def _with_password(upstream: Upstream, values: Mapping[str, Any]) -> Upstream:
    """From the strongest source that gives one."""
    for name, value in reversed(list(values.items())):
        if name == "upstream.password":
            return replace(upstream, password=str(value))
        if name == "upstream.password_file":
            return replace(upstream, password=read_text(value).rstrip("\n"), password_file=value)
        if name == "upstream" and value.password:
            break
    return upstream


def _build(settings_class: type, values: Mapping[str, Any], prefix: str = "") -> Any:
    arguments = {}
    for item in fields(settings_class):
        name = prefix + item.name
        if "section" in item.metadata:
            arguments[item.name] = _build(item.metadata["section"], values, f"{name}.")
        elif name in values:
            arguments[item.name] = values[name]
    return settings_class(**arguments)
