"""The user's own application, described in a TOML file. The user runs it, and its proxies."""

from __future__ import annotations

import json
import tomllib
from collections.abc import Mapping, Sequence
from functools import partial
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import urljoin, urlsplit

import msgspec
import requests

from bench import pages
from bench.report import Report
from bench.run import BenchError, Data, Run
from bench.site import BASELINE, SETTINGS, TIMEOUT, Page, Site
from blockaid.authoring.records import checked

_SETTINGS = [setting for setting in SETTINGS if setting != "cold"]  # only a proxy of ours can be made to forget


class _PageEntry(msgspec.Struct, forbid_unknown_fields=True):
    name: str
    path: str
    contains: str
    status: int = 200
    visitor: bool = False


class _Login(msgspec.Struct, forbid_unknown_fields=True):
    path: str
    fields: dict[str, str | int]


class _SiteFile(msgspec.Struct, forbid_unknown_fields=True):
    urls: dict[str, str]
    pages: list[_PageEntry]
    login: _Login | None = None
    logs: list[str] = []


class _Forms(HTMLParser):
    """Each form's action, and its inputs with the values of the hidden ones, such as a forgery token."""

    def __init__(self) -> None:
        super().__init__()
        self.found: list[tuple[str, dict[str, str | None]]] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        given = {name: value or "" for name, value in attrs}
        if tag == "form":
            self.found.append((given.get("action", ""), {}))
        elif tag in ("input", "button") and self.found and "name" in given:
            self.found[-1][1][given["name"]] = given.get("value", "") if given.get("type") == "hidden" else None


def _login(path: str, fields: Mapping[str, str | int], base_url: str, user: str | None) -> requests.Session:
    session = requests.Session()
    session.trust_env = False  # an HTTP proxy would be measured too
    if user is None:
        return session
    page, forms = session.get(base_url + path, timeout=TIMEOUT), _Forms()
    forms.feed(page.text)
    for action, inputs in forms.found:
        if set(fields) <= set(inputs):
            form = {name: value for name, value in inputs.items() if value is not None} | dict(fields)
            session.post(
                urljoin(page.url, action), form, headers={"Referer": page.url}, timeout=TIMEOUT
            ).raise_for_status()
            return session
    raise BenchError(f"{page.url} has no form with the fields {', '.join(fields)}")


class _Logs:
    """Follows decision logs from their present ends."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._offsets = {path: path.stat().st_size for path in paths}

    def refusals(self) -> list[str]:
        reasons = []
        for path, offset in self._offsets.items():
            with path.open("rb") as log:
                log.seek(offset)
                lines = [line for line in log if line.endswith(b"\n")]
            self._offsets[path] += sum(map(len, lines))
            decisions = (json.loads(line) for line in lines if b'"block"' in line and line.startswith(b"{"))
            reasons += [str(entry.get("reason")) for entry in decisions if entry.get("verdict") == "block"]
        return reasons


def _site(given: _SiteFile, folder: Path) -> Site:
    for setting, url in given.urls.items():
        if setting not in _SETTINGS:
            raise ValueError(f"[urls] has the unknown key {setting!r}; it takes {', '.join(_SETTINGS)}")
        if urlsplit(url).scheme not in ("http", "https"):
            raise ValueError(f"{url!r} is not an HTTP URL")
    if BASELINE not in given.urls:
        raise ValueError(f"[urls] lacks {BASELINE}")
    login = given.login or _Login("/", {})
    listed = [
        Page(page.name, page.path, "user" if given.login and not page.visitor else None, page.status, page.contains)
        for page in given.pages
    ]
    if not listed or len({page.name for page in listed}) < len(listed):
        raise ValueError("there must be pages, each with a name of its own")
    for path in (login.path, *(page.path for page in listed)):
        if not path.startswith("/"):
            raise ValueError(f"the path {path!r} must start with /")
    logs = _Logs([folder / log for log in given.logs])
    bases = {setting: url.rstrip("/") for setting, url in given.urls.items()}
    return Site(listed, bases, partial(_login, login.path, login.fields), logged_refusals=logs.refusals)


def read_site(file: Path) -> Site:
    try:
        return _site(checked(tomllib.loads(file.read_text(encoding="utf-8-sig")), _SiteFile), file.parent)
    except (ValueError, OSError) as problem:
        raise BenchError(f"{file}: {problem}") from None


def measure(site: Site, run: Run) -> Data:
    return pages.measure(run, site, only_loopback=False)


def report(data: Data, figures: Path) -> Report:
    return pages.report("Your site", data, figures / "site.png")
