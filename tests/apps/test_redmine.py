"""Redmine under enforcement, against Redmine as it comes."""

import contextlib
import json
import re
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pymysql
import pytest
import requests

from examples.redmine import app
from harness.proxies import Proxy, running_proxy
from harness.servers import Server
from tests.apps.waiting import wait_until

_VARYING = re.compile(
    r"""(?<=csrf-token" content=")[^"]+|(?<=authenticity_token" value=")[^"]+"""  # forgery tokens
    r"""|(?<=name=")[\w-]+-[0-9a-f]{8}(?=")"""  # random names of forms
    r"""|(?<=>)[\w ]+(?=</(a|abbr)> ago)|127\.0\.0\.1(:|%3A)\d+"""
)
# For each bug, somebody who must not see a secret, the page that leaks it, the secret, and its table.
_LEAKS = {
    "private_issue": ("dana", "/issues/2", "SALARIES", "issues"),
    "private_notes": ("rita", "/issues/1", "BANKRUPT", "journals"),
    "unscoped_news": ("olga", "/", "Merger has started", "news"),
    "open_wiki": ("dana", "/projects/merger/wiki", "NINETY", "projects"),
    "password_hash": ("olga", "/projects/handbook", "hash-[0-9a-f]{40}", "users"),
}
# For each bug, a user, where the form goes, its fields, and the table, id and column of the value that it changes.
_WRITES = {
    "edit_any_note": ("rita", "/journals/2", {"journal[notes]": "Forged."}, ("journals", 2, "notes")),
    "claim_issue": ("rita", "/issues/5", {"issue[author_id]": "9"}, ("issues", 5, "author_id")),
    "move_category": (
        "dana",
        "/issue_categories/1",
        {"issue_category[project_id]": "1"},
        ("issue_categories", 1, "project_id"),
    ),
}


@dataclass
class Site:
    url: str
    sessions: dict[str | None, requests.Session] = field(default_factory=dict)

    def session(self, user: str | None) -> requests.Session:
        if user not in self.sessions:
            self.sessions[user] = app.login(self.url, user)
        return self.sessions[user]

    def get(self, user: str | None, path: str) -> tuple[int, str]:
        reply = self.session(user).get(self.url + path, allow_redirects=False)
        return reply.status_code, _VARYING.sub("", reply.text)

    def patch(self, user: str, path: str, fields: dict[str, str]) -> int:
        """Any page has the forgery token, and this one reads little."""
        form = f"{self.url}/projects/nowhere"
        return app.submit(self.session(user), form, self.url + path, fields | {"_method": "patch"}).status_code


def stored(server: Server, table: str, row: int, column: str) -> Any:
    return server.execute(app.DATABASE, f"SELECT {column} FROM {table} WHERE id = {row}")[0][0]


def second_of(user: str | None) -> str | None:
    return next((other for other, role in app.USERS.items() if other != user and role == app.USERS.get(user)), None)


def decisions(proxy: Proxy) -> list[dict[str, Any]]:
    """The log so far. It is written in order, so it is complete once it shows a statement that we have just sent."""
    marker = f"marker_{uuid.uuid4().hex}"
    with proxy.connect() as connection, connection.cursor() as cursor:
        cursor.execute(f"SELECT id AS {marker} FROM trackers")
    wait_until(lambda: marker in (proxy.folder / "log.jsonl").read_text())
    lines = (proxy.folder / "log.jsonl").read_text().split("\n")[:-1]
    return [json.loads(line) for line in lines]


@contextlib.contextmanager
def no_refusal(proxy: Proxy, except_loads: int = 0) -> Iterator[list[dict[str, Any]]]:
    """Yields a list that holds the block's decisions once it has ended. A forbidden page ends in a refused load."""
    before, made = len(decisions(proxy)), []
    yield made
    made += decisions(proxy)[before:]
    refused = [(one["reason"], one["shape"]) for one in made if one["verdict"] != "allow"]
    assert [one for one in refused if not re.match(r"SELECT `(issues|projects)`\.\* .* LIMIT", one[1])] == []
    assert len(refused) == except_loads, refused


@pytest.fixture(scope="module")
def proxy(server: Server) -> Iterator[Proxy]:
    patient = {"BLOCKAID_SOLVER_TIMEOUT": "60", "BLOCKAID_SOLVER_TEMPLATE_BUDGET": "60"}  # for a busy machine
    with running_proxy(app.POLICY, server, app.setup(server), "--probes", "--log", "log.jsonl", env=patient) as started:
        yield started


@pytest.fixture(scope="module")
def sites(server: Server, proxy: Proxy) -> Iterator[dict[str, Site]]:
    """Four copies of Redmine on one database. They start together, since each takes some seconds."""
    wanted = {
        "original": (server.port, False, ()),
        "guarded": (proxy.port, True, ()),
        "buggy": (server.port, True, app.BUGS),
        "buggy and guarded": (proxy.port, True, app.BUGS),
    }
    with contextlib.ExitStack() as stack:
        with ThreadPoolExecutor() as pool:
            urls = [
                pool.submit(
                    stack.enter_context, app.running(port, modified=modified, direct=port == server.port, bugs=bugs)
                )
                for port, modified, bugs in wanted.values()
            ]
        yield {name: Site(url.result()) for name, url in zip(wanted, urls, strict=True)}


@pytest.mark.parametrize("page", app.PAGES, ids=lambda page: page.name)
def test_a_page_is_unchanged(proxy: Proxy, sites: dict[str, Site], page: app.Page) -> None:
    with no_refusal(proxy, except_loads=2 * (page.status == 403)):
        sites["guarded"].get(page.user, page.path)  # a first visit changes the user's list of recent projects
        status, html = sites["guarded"].get(page.user, page.path)
    assert status == page.status
    assert page.contains in html
    assert (status, html) == sites["original"].get(page.user, page.path)


@pytest.mark.parametrize(
    ("user", "path", "status", "refused_loads"),
    [
        ("dana", "/projects/lens", 200, 0),  # which has news, and has switched that module off
        ("dana", "/issues/999", 404, 0),
        ("dana", "/projects/nowhere", 404, 0),
        (None, "/issues/1", 302, 1),
    ],
)
def test_a_page_at_the_edges_is_unchanged(
    proxy: Proxy, sites: dict[str, Site], user: str | None, path: str, status: int, refused_loads: int
) -> None:
    sites["original"].get(user, path)
    with no_refusal(proxy, refused_loads):
        page = sites["guarded"].get(user, path)
    assert page == (status, sites["original"].get(user, path)[1])


def test_a_second_user_finds_the_cache_warm(proxy: Proxy, sites: dict[str, Site]) -> None:
    pages, missed = [page for page in app.PAGES if page.user], {}
    for page in pages:
        user = second_of(page.user)
        sites["guarded"].get(page.user, page.path)
        with no_refusal(proxy, except_loads=page.status == 403) as made:
            status, html = sites["guarded"].get(user, page.path)
        assert status == page.status
        assert page.contains in html
        allowed = [one for one in made if one["verdict"] == "allow"]
        if misses := [one["shape"] for one in allowed if one["decided_by"] not in ("gate", "fast accept", "cache")]:
            missed[page.name] = misses
    print(f"{len(pages) - len(missed)} of {len(pages)} pages had no miss", missed)
    assert len(missed) <= len(pages) / 10


def test_users_at_once_get_their_own_pages(proxy: Proxy, sites: dict[str, Site]) -> None:
    def browse(site: Site, user: str | None) -> list[tuple[int, str]]:
        return [site.get(user, page.path) for page in app.PAGES if user in (page.user, second_of(page.user))]

    users = [*app.USERS, None]
    for user in filter(None, users):  # settle the lists of recent projects
        sites["original"].get(user, "/projects/handbook" if app.USERS[user] == "outsider" else "/projects/beacon")
    forbidden = 2 * sum(page.status == 403 for page in app.PAGES)
    with no_refusal(proxy, except_loads=forbidden), ThreadPoolExecutor(len(users)) as pool:
        guarded = list(pool.map(partial(browse, sites["guarded"]), users))
    assert guarded == [browse(sites["original"], user) for user in users]


@pytest.mark.parametrize("user", ["rita", "mark"])  # a manager also becomes a watcher
def test_a_note_is_saved_and_mailed(proxy: Proxy, sites: dict[str, Site], user: str) -> None:
    site, note = sites["guarded"], f"A new battery did not help {user}."
    sites["original"].get("dana", "/issues/1")  # settle her list of recent projects
    start = len(decisions(proxy))

    def mails_are_written() -> bool:
        """To the author, the assignee and the watcher. Looking for attachments is a mail's last read."""
        made = decisions(proxy)[start:]
        ends = [one for one in made if one["shape"].startswith("SELECT ? AS one FROM `attachments`")]
        return len(ends) >= 3 or any(one["verdict"] != "allow" for one in made)

    with no_refusal(proxy):
        assert site.patch(user, "/issues/1", {"issue[notes]": note}) == 302
        wait_until(mails_are_written)
        status, html = site.get("dana", "/issues/1")
    assert note in html
    assert (status, html) == sites["original"].get("dana", "/issues/1")


@pytest.mark.parametrize(
    ("user", "path", "name", "place"),
    [
        ("maya", "/journals/4", "journal[notes]", ("journals", 4, "notes")),
        ("dana", "/issue_categories/1", "issue_category[name]", ("issue_categories", 1, "name")),
    ],
)
def test_an_edit_is_saved(
    server: Server, proxy: Proxy, sites: dict[str, Site], user: str, path: str, name: str, place: tuple[str, int, str]
) -> None:
    with no_refusal(proxy):
        assert sites["guarded"].patch(user, path, {name: "Edited"}) == 302
    assert stored(server, *place) == "Edited"


def test_a_wrong_password_and_logging_out(proxy: Proxy, sites: dict[str, Site]) -> None:
    url = sites["guarded"].url
    with no_refusal(proxy):
        for name in ("DANA", "nobody"):
            reply = app.submit(
                app.login(url, None), f"{url}/login", f"{url}/login", {"username": name, "password": "x"}
            )
            assert "Invalid user or password" in reply.text
        session = app.login(url, "dana")
        assert app.submit(session, url, f"{url}/logout", {}).status_code == 302
    with no_refusal(proxy, except_loads=1):
        assert "/login" in session.get(f"{url}/issues/1", allow_redirects=False).headers["Location"]


@pytest.mark.parametrize("bug", app.READ_BUGS)
def test_a_bug_leaks_only_without_the_proxy(proxy: Proxy, sites: dict[str, Site], bug: str) -> None:
    user, path, secret, table = _LEAKS[bug]
    assert not re.search(secret, sites["original"].get(user, path)[1])
    assert re.search(secret, sites["buggy"].get(user, path)[1])
    before = len(decisions(proxy))
    status, html = sites["buggy and guarded"].get(user, path)
    assert status == 403
    assert not re.search(secret, html)
    # All the bugs are on at once, so make sure that it was this one which was stopped.
    refused = [one["shape"] for one in decisions(proxy)[before:] if one["verdict"] == "block"]
    assert f"FROM `{table}`" in refused[0]


@pytest.mark.parametrize("bug", app.WRITE_BUGS)
def test_a_bug_writes_only_without_the_proxy(server: Server, proxy: Proxy, sites: dict[str, Site], bug: str) -> None:
    user, path, fields, place = _WRITES[bug]
    value = stored(server, *place)
    sites["original"].patch(user, path, fields)
    assert stored(server, *place) == value

    guarded, tables = sites["buggy and guarded"], [name for (name,) in server.execute(app.DATABASE, "SHOW TABLES")]
    guarded.session(user)
    # Any request may touch its session's token.
    checksums = f"CHECKSUM TABLE {', '.join(name for name in tables if name != 'tokens')}"
    data, before = server.execute(app.DATABASE, checksums), len(decisions(proxy))
    assert guarded.patch(user, path, fields) == 403
    assert server.execute(app.DATABASE, checksums) == data
    refused = [one["shape"] for one in decisions(proxy)[before:] if one["verdict"] == "block"]
    assert refused[0].startswith(f"UPDATE `{place[0]}`")

    sites["buggy"].patch(user, path, fields)
    assert stored(server, *place) != value


@pytest.mark.parametrize(
    "read",
    [
        "hashed_password FROM users",
        "hashed_password FROM users WHERE id = 5",
        "address FROM email_addresses WHERE user_id = 5",
        "value FROM tokens WHERE user_id = 5",
        "value FROM settings WHERE name = 'sys_api_key'",
        "account_password FROM auth_sources",
        "name FROM projects",
        "subject FROM issues",
        "notes FROM journals",
        "text FROM wiki_contents",
    ],
)
def test_the_policy_keeps_private_data(proxy: Proxy, read: str) -> None:
    with proxy.connect() as connection, connection.cursor() as cursor:
        cursor.execute("SET @_MY_UID = 7")
        with pytest.raises(pymysql.Error, match="blockaid:"):
            cursor.execute(f"SELECT {read}")
