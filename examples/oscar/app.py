"""Setting the shop up, running it and using it, for the command, the tests and the benchmark."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import requests

from examples.django_site import PASSWORD, DjangoSite
from examples.oscar.exploits import EXPLOITS
from harness.crawler import Browser

# In the order of their ids. Each logs in as NAME@example.com.
USERS = {"alice": "customer", "bob": "customer", "carol": "staff", "dave": "staff"}
USERS |= {"erin": "superuser", "frank": "superuser"}
SITE = DjangoSite("oscar", "shop", tuple(EXPLOITS), seed_inputs=("seed.py", "settings.py"))
POLICY = SITE.source / "policy"
setup, running = SITE.setup, SITE.running
_NOT_FOUND = (404, "Not Found")


class Page(NamedTuple):
    name: str
    path: str
    user: str | None  # None for a visitor
    status: int
    contains: str


def _views_of(user: str | None) -> Iterator[tuple[str, str, int, str]]:
    preview = (200, "Unannounced Atlas") if user and USERS[user] != "customer" else _NOT_FOUND
    yield "catalogue", "/catalogue/", 200, "Night Trains"
    yield "category", "/catalogue/category/books/practical_2/", 200, "Stone Walls"
    yield "search", "/search/?q=soups", 200, "Winter Soups"
    yield "product", "/catalogue/tidal-charts_1/", 200, "Liked by a guest"
    yield "reviews", "/catalogue/tidal-charts_1/reviews/", 200, "Liked by Bob"
    yield "variants", "/catalogue/canvas-shirt_11/", 200, "Canvas Shirt, large"
    yield "sold-out product", "/catalogue/lighthouse-keeping_8/", 200, "Unavailable"
    yield "unavailable product", "/catalogue/unannounced-atlas_9/", *preview
    if user is None:
        yield "login", "/accounts/login/", 200, "login-password"
        yield "basket", "/basket/", 200, "Your cart is empty"
        return
    n = list(USERS).index(user) + 1
    street = f"{n} {user.title()} Street"
    yield "basket", "/basket/", 200, "Book week"
    yield "account", "/accounts/profile/", 200, f"{user}@example.com"
    yield "addresses", "/accounts/addresses/", 200, street
    yield "notifications", "/accounts/notifications/inbox/", 200, f"Welcome, {user}"
    yield "order history", "/accounts/orders/", 200, f"{n}002"
    yield "order", f"/accounts/orders/{n}001/", 200, street
    yield "forbidden order", f"/accounts/orders/{n % len(USERS) + 1}001/", *_NOT_FOUND


def pages_of(user: str | None) -> list[Page]:
    role = USERS[user] if user else "visitor"
    return [Page(f"{name} ({role})", path, user, status, text) for name, path, status, text in _views_of(user)]


def log_in(browser: Browser, user: str) -> None:
    fields = {"login-username": f"{user}@example.com", "login-password": PASSWORD}
    page = browser.submit("/accounts/login/?next=/accounts/profile/", fields, button="login_submit")
    if (page.status, page.path) != (200, "/accounts/profile/"):
        raise RuntimeError(f"{user} could not log in: status {page.status} at {page.path}")


def login(base_url: str, user: str | None) -> requests.Session:
    """An HTTP session for one of `USERS`, or for a visitor."""
    browser = Browser(base_url)
    if user is not None:
        log_in(browser, user)
    return browser.session
