"""Using a web application as a person would: following its links, and filling in its forms.

browser = Browser("http://127.0.0.1:8000")
browser.submit("/login", {"username": "alice", "password": "..."})
crawl(browser, ["/"], skip="logout")
for page in browser.history: ...
"""

from __future__ import annotations

import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from urllib.parse import parse_qsl, urlencode, urljoin, urlsplit

import requests

from harness.markup import Form, Markup

Fields = Mapping[str, str | Sequence[str] | None]  # None leaves a field out, as clearing a checkbox does
Files = Mapping[str, tuple[str, bytes]]  # for each field, a file's name and content
_PATIENCE = 600  # seconds, since a cold proxy on a busy machine has much to prove
_MOST_REDIRECTS = 10


@dataclass(frozen=True)
class Page:
    method: str
    path: str  # with its query
    status: int
    text: str
    is_html: bool
    location: str  # where it redirects to, if it does

    @cached_property
    def markup(self) -> Markup:
        return Markup(self.text if self.is_html else "")

    def form(self, having: Iterable[str] = (), action: str = "") -> Form:
        """The first form that posts, has all these fields or buttons, and whose action matches the pattern."""
        names = set(having)
        for form in self.markup.forms:
            if form.method == "POST" and names <= form.names and re.search(action, urljoin(self.path, form.action)):
                return form
        raise LookupError(f"{self.path} (status {self.status}) has no form with {sorted(names)} and action {action!r}")


class Browser:
    """One person's session with a site. It never leaves that site, and keeps each reply in `history`."""

    def __init__(self, base_url: str, session: requests.Session | None = None) -> None:
        self.base_url = base_url
        self.session = session or requests.Session()
        self.session.trust_env = False  # loopback is never behind an HTTP proxy
        self.history: list[Page] = []

    def resolve(self, path: str, link: str) -> str | None:
        """The path and query that a link on the page at `path` leads to, or None if that is on another site."""
        try:
            target = urlsplit(urljoin(self.base_url + path, link.strip()))
        except ValueError:
            return None
        if target[:2] != urlsplit(self.base_url)[:2]:
            return None
        return (target.path or "/") + (f"?{target.query}" if target.query else "")

    def get(self, path: str) -> Page:
        return self._send("GET", path)

    def post(self, path: str, fields: Fields, files: Files | None = None) -> Page:
        return self._send("POST", path, fields, files)

    def follow(self, page: Page) -> Page:
        """The page at the end of this one's redirects."""
        for _ in range(_MOST_REDIRECTS):
            if not page.location or (path := self.resolve(page.path, page.location)) is None:
                return page
            page = self.get(path)
        raise RuntimeError(f"{page.path} redirects without end")

    def submit(
        self,
        page: Page | str,
        fields: Fields | None = None,
        *,
        action: str = "",
        button: str = "",
        extra: Fields | None = None,
        files: Files | None = None,
    ) -> Page:
        """Post a page's form as it is filled in, but for `fields`, and return the page at the end of the redirects.

        The form is the first that has those fields and the `button` to press, and whose action matches the pattern.
        `extra` holds fields that the form lacks, such as a script or a forger would add.
        """
        page = self.follow(self.get(page)) if isinstance(page, str) else page
        form = page.form([*(fields or ()), *([button] if button else ())], action)
        pressed = {button: form.buttons[button]} if button else {}
        if (path := self.resolve(page.path, form.action)) is None:
            raise ValueError(f"the form on {page.path} posts to another site: {form.action}")
        return self.follow(self.post(path, {**form.values, **pressed, **(fields or {}), **(extra or {})}, files))

    def _send(self, method: str, path: str, fields: Fields | None = None, files: Files | None = None) -> Page:
        if not path.startswith("/"):
            raise ValueError(f"a path starts with a slash, and {path!r} does not")
        data = {name: value for name, value in (fields or {}).items() if value is not None}
        reply = self.session.request(
            method, self.base_url + path, data=data, files=files, allow_redirects=False, timeout=_PATIENCE
        )
        is_html, location = "html" in reply.headers.get("Content-Type", ""), reply.headers.get("Location", "")
        text = reply.content.decode(errors="backslashreplace")
        self.history.append(Page(method, path, reply.status_code, text, is_html, location))
        return self.history[-1]


def route_of(path: str) -> str:
    """A guess at the URL's pattern: each segment that has a digit is a variable, and so is each value of the query."""
    parts = urlsplit(path)
    keys = sorted({key for key, _ in parse_qsl(parts.query, keep_blank_values=True)})
    return re.sub(r"[^/.]*\d[^/.]*", "*", parts.path) + (f"?{'&'.join(keys)}" if keys else "")


def _links(page: Page) -> list[str]:
    searches = [form for form in page.markup.forms if form.method == "GET"]
    queries = [f"{re.split('[?#]', form.action)[0]}?{urlencode(form.values, doseq=True)}" for form in searches]
    return [page.location] if page.location else [*page.markup.links, *queries]


def crawl(
    browser: Browser,
    starts: Iterable[str],
    *,
    skip: str | None = None,
    per_route: int = 2,
    limit: int = 1000,
    route: Callable[[str], str] = route_of,
) -> list[Page]:
    """Follow links, redirects and GET forms, breadth first, to the first `per_route` pages of each route.

    Links that match the pattern `skip` are left alone. More than `limit` pages is an error, so that no crawl is cut
    short unnoticed.
    """
    waiting = deque(dict.fromkeys(starts))
    seen, taken, pages = set(waiting), Counter(map(route, waiting)), list[Page]()
    while waiting:
        if len(pages) == limit:
            raise RuntimeError(f"the crawl goes on beyond {limit} pages, to {waiting[0]}")
        pages.append(page := browser.get(waiting.popleft()))
        for link in _links(page):
            path = browser.resolve(page.path, link)
            if path is None or path in seen or (skip and re.search(skip, path)) or taken[route(path)] >= per_route:
                continue
            seen.add(path)
            taken[route(path)] += 1
            waiting.append(path)
    return pages
