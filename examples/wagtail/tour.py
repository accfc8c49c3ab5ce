"""What each kind of user does on the site: follow every link, and fill in the main forms."""

from __future__ import annotations

import json
import re
from urllib.parse import parse_qsl, urlsplit

from examples.django_site import PASSWORD
from examples.wagtail.app import NEWS, SECTIONS, USERS, log_in
from harness.crawler import Browser, Page, crawl, route_of

# Pages that no link leads to: some that not everyone may open, and those that the editor's scripts fetch.
_TYPED = (
    "/",
    "/search/?query=open",
    "/whats-on/",
    "/no-such-page/",
    "/news/director-resigns/",
    "/events/early-booking/",
    "/members/vault-tour/",
    "/documents/1/press-plan.txt",
    "/documents/5/annual-accounts.txt",
    "/admin/",
)
_FETCHED = (
    "/admin/pages/search/?q=early",
    "/admin/choose-page/",
    "/admin/choose-page/search/?q=open",
    "/admin/documents/chooser/",
    "/admin/images/chooser/",
    "/admin/documents/?q=leaflet",
)
# A spreadsheet holds the time of its making, and its CSV twin has the same rows. Scripts add the ids to a bulk action.
_SKIPPED = r"export=xlsx|^/admin/bulk/[^?]*$|csrfmiddlewaretoken"
_ONE_PIXEL = bytes.fromhex("47494638376101000100800000000000ffffff2c00000000010001000002024401003b")  # a GIF
_IDLE = ("p", "next")  # parameters that do not change what a list asks of the database


def _route(path: str) -> str:
    """A list takes any mix of filters, so each is tried once."""
    parts = urlsplit(path)
    keys = [key for key, _ in parse_qsl(parts.query) if key not in _IDLE]
    return f"{route_of(parts.path)}?{keys[-1:]}"


def _expect(page: Page, text: str) -> Page:
    if page.status != 200 or text not in page.text:
        raise RuntimeError(f"{page.path} (status {page.status}) does not say {text!r}")
    return page


def _menu(dashboard: Page) -> list[str]:
    """A script draws the editor's menu, from JSON in the page."""
    return re.findall(r'"url": "(/admin/[^"]*)"', dashboard.text)


def _rich_text(text: str) -> str:
    return json.dumps({"blocks": [{"key": "a", "type": "unstyled", "text": text}], "entityMap": {}})


def take(browser: Browser, user: str | None) -> None:
    browse(browser, user)
    if user:
        fill_in_forms(browser, user)
    else:
        _expect(browser.submit("/admin/login/", {"username": "carol", "password": "wrong"}), "didn&#x27;t match")
        _expect(browser.submit("/admin/password_reset/", {"email": "dave@example.com"}), "Check your email")


def browse(browser: Browser, user: str | None) -> None:
    starts = list(_TYPED)
    if user:
        log_in(browser, user)
    if user and USERS[user] != "member":
        section = SECTIONS[user]
        starts += [*_menu(browser.get("/admin/")), *_FETCHED]
        starts += [f"/admin/bulk/wagtailcore/page/publish/?id={section + 3}", f"/admin/choose-page/{section}/"]
        starts += [
            f"/admin/api/explorer/{section}/",
            f"/admin/pages/{section}/?q=early",
            f"/admin/pages/{section + 1}/edit/",
            f"/admin/pages/{section + 1}/revisions/compare/live...latest/",
        ]
    crawl(browser, starts, skip=_SKIPPED, per_route=1, route=_route)


def fill_in_forms(browser: Browser, user: str) -> None:
    if USERS[user] != "member":
        _write_a_page(browser, user)
        _rename_a_section(browser, SECTIONS[user])
        _upload(browser, user)
        _expect(browser.submit("/admin/account/", {"name_email-last_name": "Sample"}), "successfully")
    if USERS[user] == "superuser":
        _administer(browser, user)
    _expect(browser.submit("/", action="/logout/$"), "Log in")


def _write_a_page(browser: Browser, user: str) -> None:
    fields = {"title": f"Note by {user}", "slug": f"by-{user}", "body": _rich_text("A first draft.")}
    editor = _expect(browser.submit(f"/admin/pages/add/museum/article/{SECTIONS[user]}/", fields), "created")
    page, form = editor.path.removesuffix("edit/"), editor.form(["title"]).values
    token = {"csrfmiddlewaretoken": form["csrfmiddlewaretoken"]}
    # A script posts the preview, the lock and the privacy dialog.
    _expect(browser.post(f"{page}edit/preview/", {**form, "body": _rich_text("A thought.")}), '"is_valid": true')
    _expect(browser.get(f"{page}edit/preview/"), "A thought.")
    _expect(browser.submit(editor, {"body": _rich_text("A second draft.")}), "has been updated")
    _expect(browser.submit(editor.path, button="action-publish"), "has been published")
    _expect(browser.get(f"{_address(SECTIONS[user])}by-{user}/"), "A second draft.")
    _expect(browser.post(f"{page}privacy/", {**token, "restriction_type": "login"}), '"is_public": false')
    _expect(browser.follow(browser.post(f"{page}lock/", token)), f"Note by {user}")
    _expect(browser.follow(browser.post(f"{page}unlock/", token)), "is now unlocked")
    _expect(browser.submit(f"{page}unpublish/", action="unpublish"), "unpublished")
    _expect(browser.submit(f"{page}delete/", action="delete"), "deleted")


def _address(section: int) -> str:
    return "/news/" if section == NEWS else "/events/"


def _rename_a_section(browser: Browser, section: int) -> None:
    """There and back, which moves the pages below it and leaves redirects."""
    for slug in ("renamed", _address(section).strip("/")):
        _expect(browser.submit(f"/admin/pages/{section}/edit/", {"slug": slug}, button="action-publish"), "published")
        _expect(browser.follow(browser.get(_address(section))), f'href="/{slug}/early-')


def _upload(browser: Browser, user: str) -> None:
    title = {"title": f"Upload by {user}", "tags": "samples"}
    for kind, file in (("documents", (f"{user}.txt", b"Made-up words.")), ("images", (f"{user}.gif", _ONE_PIXEL))):
        _expect(browser.submit(f"/admin/{kind}/add/", title, files={"file": file}), "added")
    found = _expect(browser.get("/admin/documents/?q=upload"), f"Upload by {user}")
    document = re.findall(r"/admin/documents/edit/(\d+)/", found.text)[0]
    _expect(browser.submit(f"/admin/documents/edit/{document}/", {"title": "Withdrawn"}), "updated")
    _expect(browser.submit(f"/admin/documents/delete/{document}/", action="delete"), "deleted")


def _administer(browser: Browser, user: str) -> None:
    fields = {"username": f"guest-of-{user}", "email": "guest@example.com", "first_name": "A", "last_name": "Guest"}
    _expect(browser.submit("/admin/users/new/", {**fields, "password1": PASSWORD, "password2": PASSWORD}), "created")
    _expect(browser.submit("/admin/users/edit/2/", {"last_name": "Sample"}), "updated")
