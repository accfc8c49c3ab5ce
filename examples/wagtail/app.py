"""The site and its people, for the command and the tests."""

from __future__ import annotations

from examples.django_site import PASSWORD, DjangoSite
from harness.crawler import Browser

# In the order of their ids. Carol and Dave edit News, and Erin and Frank edit Events.
USERS = {"alice": "member", "bob": "member", "carol": "editor", "dave": "editor", "erin": "editor", "frank": "editor"}
USERS |= {"grace": "superuser", "heidi": "superuser"}
FIRST, SECOND = (None, "alice", "carol", "grace"), (None, "bob", "frank", "heidi")  # of each role. None is a visitor.
NEWS, EVENTS = 3, 7  # page ids. Each is followed by a public page, one for those who log in, and a draft.
SECTIONS = {"carol": NEWS, "dave": NEWS, "erin": EVENTS, "frank": EVENTS, "grace": NEWS, "heidi": EVENTS}
READ_BUGS: tuple[str, ...] = ("any_document", "any_page", "draft_titles", "unpublished_changes", "password_hash")
READ_BUGS += ("stock_chooser", "stock_report")
WRITE_BUGS = ("edit_any_page", "publish_any_page", "unpublish_any_page", "make_superuser")
BUGS = (*READ_BUGS, *WRITE_BUGS)
SITE = DjangoSite("wagtail", "museum", BUGS, seed_inputs=("seed.py", "models.py"))
POLICY = SITE.source / "policy"


def log_in(browser: Browser, user: str) -> Browser:
    """Members have the site's own form, and the others have the editor's."""
    form = "/_util/login/" if USERS[user] == "member" else "/admin/login/"
    page = browser.submit(form, {"username": user, "password": PASSWORD})
    if page.status != 200 or "sessionid" not in browser.session.cookies:
        raise RuntimeError(f"{user} could not log in: status {page.status}")
    return browser
