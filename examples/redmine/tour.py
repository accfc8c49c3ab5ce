"""What each role does in Redmine: follow the links, and then post the main forms."""

from __future__ import annotations

import re
from collections.abc import Sequence

from examples.redmine.app import PASSWORD, USERS
from harness.crawler import Browser, Page, crawl, route_of

FIRST_USERS = (None, "olga", "rita", "dana", "maya", "admin")  # None is a visitor
SECOND_USERS = (None, "omar", "remy", "dave", "mark", "ada")
# Links that a script turns into a POST or a DELETE, or whose reply only a script can use. Charts in PNG need a font.
_NOT_PAGES = (
    r"^/logout|/watchers|/quoted|/quote/|/bookmark$|/(close|reopen|archive|unarchive|protect)\b|/test_email|/destroy"
    r"|^/(journals|relations|memberships|queries|time_entries|issue_categories)/\d+($|\?)|^/journals/\d+/edit"
    r"|/comments/\d|/remove_block|/close_completed|/enumerations$|^/my/(atom_key|twofa)|\.png"
)


def _route(path: str) -> str:
    """Projects, wiki pages and files go by their names, and a query string only filters or orders a page."""
    names = r"(?<=/projects/)(?!new\b)[a-z]+|(?<=/wiki/)[A-Z]\w*|(?<=\d/)[\w-]+\.txt"
    return route_of(re.sub(names, "*", path.partition("?")[0]))


def _home_project(user: str | None) -> str:
    return "handbook" if user is None or USERS[user] == "outsider" else "beacon"


def _home_issue(user: str | None) -> str:
    return "/issues/3" if _home_project(user) == "handbook" else "/issues/1"


def log_in(url: str, user: str | None) -> Browser:
    browser = Browser(url)
    if user is not None:
        browser.submit("/login", {"username": user, "password": PASSWORD})
    return browser


def follow_links(browser: Browser, user: str | None) -> list[Page]:
    """One page of each route. A feed reader has no session, so feeds are then fetched again by their keys alone."""
    project = f"/projects/{_home_project(user)}"
    starts = [project, _home_issue(user), f"{project}/wiki/Wiki", "/", "/search?q=the&attachments=1"]
    pages = crawl(browser, starts, skip=_NOT_PAGES, per_route=1, route=_route)
    reader = Browser(browser.base_url)
    feeds = [reader.get(page.path) for page in pages if re.search(r"\.atom\?.*\bkey=", page.path)]
    browser.history += feeds
    return pages + feeds


def post_forms(browser: Browser, user: str) -> None:
    """Those that the user's role may. A form that is not saved is an error."""
    role, project = USERS[user], f"/projects/{_home_project(user)}"

    def post(path: str, field: str, others: dict[str, str] | None = None, *, attach: bool = False) -> Page:
        text, start = f"Text {len(browser.history)} of {user}", len(browser.history)
        files = {"attachments[1][file]": (f"{user}.txt", f"From {user}.".encode())} if attach else None
        page = browser.submit(path, {field: text, **(others or {})}, files=files)
        (reply,) = (one for one in browser.history[start:] if one.method == "POST")
        if reply.status != 302 or text not in page.text:
            raise RuntimeError(
                f"{user}'s {field} was not saved: {reply.path} gave {reply.status}, and then {page.status}"
            )
        return page

    issue = post(f"{project}/issues/new", "issue[subject]", attach=True).path
    post(_home_issue(user), "issue[notes]")
    news = next(link for link in browser.get(f"{project}/news").markup.links if re.fullmatch(r"/news/\d+", link))
    post(news, "comment[comments]")
    board = next(link for link in browser.get(f"{project}/boards").markup.links if re.search(r"/boards/\d+$", link))
    topic = post(board, "message[subject]", {"message[content]": "A question."}).path
    post(topic, "reply[content]")
    post("/my/account", "user[lastname]", {"user[mail]": f"{user}@example.net"})
    if role != "outsider":
        post(
            f"{issue}/time_entries/new",
            "time_entry[comments]",
            {"time_entry[hours]": "2", "time_entry[activity_id]": "8"},
        )
    if role in ("developer", "manager", "administrator"):
        post(issue, "issue[subject]", {"issue[status_id]": "2", "issue[assigned_to_id]": "7"})
        post(f"{project}/wiki/Wiki/edit", "content[text]")
        post("/issue_categories/1/edit", "issue_category[name]")
    if role == "manager":
        post(f"{project}/news/new", "news[title]", {"news[description]": "More to follow."})
    if role == "administrator":
        passwords = {"user[password]": PASSWORD, "user[password_confirmation]": PASSWORD}
        account = {"user[login]": f"new-{user}", "user[firstname]": "New", "user[mail]": f"new-{user}@example.org"}
        post("/users/new", "user[lastname]", account | passwords)
        post("/projects/new", "project[name]", {"project[identifier]": f"new-{user}"})
    browser.submit("/logout")


def take(url: str, users: Sequence[str | None]) -> dict[str | None, Browser]:
    """Forms come last, since pages that list by time would show what they add in an order that varies."""
    browsers = {user: log_in(url, user) for user in users}
    for user, browser in browsers.items():
        follow_links(browser, user)
    for user in filter(None, users):
        post_forms(browsers[user], user)
    return browsers
