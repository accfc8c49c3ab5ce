"""A web application that runs once for each setting, and the fetching of its pages."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import requests

from bench.observed import Activity, Observed
from bench.run import BenchError

BASELINE = "modified"
SETTINGS = ("original", BASELINE, "haproxy", "cached", "shadow", "cold", "no cache")
TIMEOUT = 300


class Page(NamedTuple):
    name: str
    path: str
    user: str | None  # None for a visitor
    status: int
    contains: str

    @property
    def is_denial(self) -> bool:
        """With probes, such a page may end in a refused load, where the application would have checked next."""
        return self.status in (403, 404)

    def check(self, setting: str, status: int, text: str) -> None:
        if status != self.status:
            raise BenchError(f"{self.name}, {setting}: status {status}, not {self.status}")
        if self.contains not in text:
            raise BenchError(f"{self.name}, {setting}: the page lacks {self.contains!r}")


@dataclass
class Site:
    pages: Sequence[Page]
    urls: Mapping[str, str]  # by setting
    login: Callable[[str, str | None], requests.Session]  # given a base URL and a user
    proxies: Mapping[str, Observed] = field(default_factory=dict)  # by setting, those that the harness runs
    logged_refusals: Callable[[], list[str]] = list  # by the other proxies, since the last call
    _sessions: dict[tuple[str, str | None], requests.Session] = field(default_factory=dict, init=False)

    def session(self, setting: str, user: str | None) -> requests.Session:
        if (setting, user) not in self._sessions:
            self._sessions[setting, user] = self.login(self.urls[setting], user)
            self.settle(setting, "logging in")
        return self._sessions[setting, user]

    def settle(self, setting: str, what: str, forget: bool = False, denials: int = 0) -> Activity:
        """Applications swallow errors, so the right page does not show that nothing was refused."""
        proxy = self.proxies.get(setting)
        activity = proxy.settle(forget or setting == "cold") if proxy else Activity()
        if len(refusals := activity.refusals + self.logged_refusals()) > denials:
            raise BenchError(f"{what}, {setting}: a statement was refused: {refusals[0]}")
        return activity

    def fetch(self, setting: str, page: Page) -> float:
        session, url = self.session(setting, page.user), self.urls[setting] + page.path
        started = time.perf_counter()
        response = session.get(url, timeout=TIMEOUT)
        seconds = time.perf_counter() - started
        page.check(setting, response.status_code, response.text)
        return seconds
