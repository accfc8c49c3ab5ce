"""Setting the shop up, running it and using it, for the command, the tests and the benchmark."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import requests

from examples.oscar import install
from harness import processes
from harness.servers import Server

POLICY = install.HERE / "policy"
DATABASE = "oscar"
PASSWORD = install.PASSWORD
# In the order of their ids. Each logs in as NAME@example.com. The second of each role has not warmed any cache.
USERS = {"alice": "customer", "bob": "customer", "carol": "staff", "dave": "staff"}
LANDING = "/accounts/profile/"  # staff would otherwise land on the dashboard, which the policy does not cover
READ_BUGS = ("any_order", "any_address", "hidden_products", "unmoderated_reviews")
WRITE_BUGS = ("delete_any_address", "make_staff", "give_address")
BUGS = (*READ_BUGS, *WRITE_BUGS)
_NOT_FOUND = (404, "Not Found")


class Page(NamedTuple):
    name: str
    path: str
    user: str | None  # None for a visitor
    status: int
    contains: str


def _views_of(user: str | None) -> Iterator[tuple[str, str, int, str]]:
    preview = (200, "Unannounced Atlas") if user and USERS[user] == "staff" else _NOT_FOUND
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


PAGES = (*pages_of(None), *pages_of("alice"), *pages_of("carol"))


def setup(server: Server, folder: Path = install.HOME) -> str:
    """Fill the server's `oscar` database afresh, from a dump that is made on first use and kept in `folder`."""
    install.install_packages()
    statements = install.seeded_database(server, folder)
    server.execute(None, f"DROP DATABASE IF EXISTS {DATABASE}", f"CREATE DATABASE {DATABASE}")
    server.execute(DATABASE, *statements)
    return DATABASE


@contextlib.contextmanager
def running(
    database_port: int,
    *,
    modified: bool,
    direct: bool = False,
    bugs: Sequence[str] = (),
    persistent: bool = False,
    counters: bool = False,
    log: Path | None = None,
) -> Iterator[str]:
    """Serve the shop and yield its base URL.

    `direct` lets the modified shop run with no proxy. `persistent` keeps database connections between requests.
    `counters` adds the header of shop/counters.py.
    """
    if unknown := set(bugs) - set(BUGS):
        raise ValueError(f"unknown bugs: {', '.join(sorted(unknown))}")
    port = processes.free_port()
    command = [str(install.PYTHON), "-m", "gunicorn", "--bind", f"{processes.LOOPBACK}:{port}", "--threads", "4"]
    command += ["--preload", "--no-control-socket", "--graceful-timeout", "1", "--timeout", "600", "shop.wsgi"]
    environment = install.environment(database_port, DATABASE) | {
        "SHOP_MODIFIED": str(int(modified)),
        "SHOP_DIRECT": str(int(direct)),
        "SHOP_COUNTERS": str(int(counters)),
        "SHOP_BUGS": " ".join(bugs),
        "SHOP_CONN_MAX_AGE": "600" if persistent else "0",
    }
    with tempfile.TemporaryDirectory(prefix="blockaid-oscar-") as scratch:
        output = log or Path(scratch, "shop.log")
        with processes.running(command, output, lambda: processes.accepts(port), env=environment):
            yield f"http://{processes.LOOPBACK}:{port}"


def post(session: requests.Session, url: str, fields: dict[str, str]) -> requests.Response:
    """Submit a form, once the session has seen a page that holds one."""
    token = {"csrfmiddlewaretoken": session.cookies["csrftoken"]}
    return session.post(url, fields | token, timeout=600)


def login(base_url: str, user: str | None, session: requests.Session | None = None) -> requests.Session:
    """An HTTP session for one of `USERS`, or for a visitor."""
    session = session or requests.Session()
    session.trust_env = False  # loopback is never behind an HTTP proxy
    if user is not None:
        url = f"{base_url}/accounts/login/"
        session.get(url, timeout=600).raise_for_status()
        fields = {"login-username": f"{user}@example.com", "login-password": PASSWORD, "login_submit": "Log In"}
        response = post(session, url, fields | {"login-redirect_url": LANDING})
        if response.status_code != 200 or "sessionid" not in session.cookies:
            raise RuntimeError(f"{user} could not log in: status {response.status_code}")
    return session
