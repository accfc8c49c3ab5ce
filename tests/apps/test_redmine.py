"""The whole of Redmine under enforcement, against Redmine as it comes."""

import contextlib
import json
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import pymysql
import pytest

from blockaid.config.policy.views import view_sources
from blockaid.config.schema.live import read_schema
from blockaid.config.settings.model import load_settings
from examples.redmine import app, bugs, tour
from examples.redmine.installation import make_site
from harness.crawler import Browser, Page
from harness.proxies import Proxy, running_proxy
from harness.servers import Server, scratch_server
from tests.apps.comparing import LOG, PATIENT, differences, no_refusal, refusals, watching

# It is about noon there, so that the date does not change between two tours.
running = partial(app.running, time_zone=f"UTC{datetime.now(UTC).hour - 12:+d}")
VARYING = "|".join(
    (
        r"""(?<=csrf-token" content=")[^"]+|(?<=authenticity_token" value=")[^"]+""",  # forgery tokens
        r"""(?<=name=")[\w-]+-[0-9a-f]{8}(?=")|(?<=key=)[0-9a-f]{40}""",  # random names of forms, and new feed keys
        r"""(?<=>)(less than a|about \d+|\d+) (minute|hour|day)s?(?=<)|(less than a|about \d+|\d+) \w+(?= ago)""",
        r"""\d\d:\d\d(:\d\d)?( [AP]M)?|D:\d{14}""",  # times of day, also in a PDF
        r"""(?<=1\x00:)(\x00\d)+""",  # the site's port, in a PDF's UTF-16
    )
)
# Pages that show that a role's crawl has reached each part of the application.
EVERYONE = (
    r"/activity$",
    r"/search\?",
    r"\.atom",
    r"/news/\d",
    r"/time_entries$",
    r"/wiki/Wiki/history",
    r"/topics/\d",
)
EVERYONE += (r"/attachments/download/", r"/documents/\d", r"/issues/gantt", r"/issues/\d\.pdf", r"/users/\d")
REACHED = {
    None: EVERYONE,
    "olga": (*EVERYONE, "/my/page", r"\.atom\?key="),
    "rita": (*EVERYONE, "/my/page", "/time_entries/new"),
    "dana": (*EVERYONE, "/wiki/Wiki/edit", r"/issue_categories/\d/edit"),
    "maya": (*EVERYONE, "/settings/members", r"/news/\d/edit"),
    "admin": (*EVERYONE, r"/users/\d+/edit", "^/settings", "^/roles/permissions", "^/workflows", "^/admin/info"),
}


@dataclass
class Site:
    url: str
    mail: Path
    browsers: dict[str | None, Browser]  # after the tour

    @property
    def subjects(self) -> dict[str, list[str]]:
        """Of the mail that each address got."""
        return {file.name: re.findall(r"(?m)^Subject: .*", file.read_text()) for file in self.mail.iterdir()}


@dataclass
class Sites:
    original: Site
    guarded: Site
    decisions: list[dict[str, Any]]  # of the tour

    def compare(self, user: str | None, *paths: str) -> list[Page]:
        direct, enforced = (visit(site.url, user, *paths) for site in (self.original, self.guarded))
        assert differences(direct, enforced, VARYING) == []
        return enforced.history


@pytest.fixture(scope="module")
def proxy(server: Server) -> Iterator[Proxy]:
    """No limit on time is to decide a test, and further provers would only compete for the processor."""
    settings = PATIENT | {"BLOCKAID_SOLVER_PROVERS": "z3", "BLOCKAID_LIMITS_PROBE_TIME": "120"}
    settings |= {"BLOCKAID_SOLVER_CHASE_BUDGET": "10", "BLOCKAID_CACHE_WAIT": "120", "BLOCKAID_SCHEMA_MAX_AGE": "600"}
    with running_proxy(app.POLICY, server, app.setup(server), "--probes", *LOG, env=settings) as started:
        yield started


@pytest.fixture(scope="module")
def twin() -> Iterator[Server]:
    """Another server with the same data, for the sites that have no proxy."""
    with scratch_server() as started:
        app.setup(started)
        yield started


@pytest.fixture(scope="module")
def sites(proxy: Proxy, twin: Server, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Sites]:
    def toured(port: int, mail: Path) -> Site:
        url = stack.enter_context(running(port, modified=port == proxy.port, mail=mail))
        return Site(url, mail, tour.take(url, tour.FIRST_USERS))

    with contextlib.ExitStack() as stack:
        with watching(proxy) as made, ThreadPoolExecutor() as pool:
            both = list(pool.map(toured, (twin.port, proxy.port), map(tmp_path_factory.mktemp, ("mail", "mail"))))
        yield Sites(*both, made)


@pytest.fixture(scope="module")
def buggy(proxy: Proxy, twin: Server) -> Iterator[list[str]]:
    """With all the bugs on: straight on a server, and behind the proxy."""
    with contextlib.ExitStack() as stack, ThreadPoolExecutor() as pool:
        wanted = [running(port, modified=port == proxy.port, bugs=bugs.BUGS) for port in (twin.port, proxy.port)]
        yield list(pool.map(stack.enter_context, wanted))


def visit(url: str, user: str | None, *paths: str) -> Browser:
    browser = Browser(url, app.login(url, user))
    for path in paths:
        browser.get(path)
    return browser


def blocked(made: list[dict[str, Any]]) -> list[str]:
    return [one["shape"] for one in made if one["verdict"] != "allow"]


# The tour


def test_no_statement_of_the_tour_is_refused(sites):
    assert refusals(sites.decisions) == []
    assert any(one.get("probes") for one in sites.decisions)
    assert any(one["shape"].startswith("INSERT INTO `issues`") for one in sites.decisions)


@pytest.mark.parametrize("user", tour.FIRST_USERS)
def test_every_page_and_form_gives_the_same(sites, user):
    direct, enforced = sites.original.browsers[user], sites.guarded.browsers[user]
    print(f"{user}: {len(direct.history)} replies, {sum(page.method == 'POST' for page in direct.history)} to forms")
    assert differences(direct, enforced, VARYING) == []
    shown = [page.path for page in direct.history if page.status == 200]
    assert [part for part in REACHED[user] if not any(re.search(part, path) for path in shown)] == []
    assert [page.path for page in direct.history if page.status >= 500] == []


def test_the_same_mail_is_sent(sites):
    assert sites.guarded.subjects == sites.original.subjects
    assert any("The lamp flickers" in subject for subject in sites.guarded.subjects["dave@example.org"])  # a watcher


def test_second_users_at_once_get_their_own_pages_from_a_warm_cache(proxy, sites):
    def compare(user, like):
        return sites.compare(user, *(page.path for page in app.PAGES if page.user == like and page.status == 200))

    with no_refusal(proxy) as made, ThreadPoolExecutor() as pool:
        list(pool.map(compare, tour.SECOND_USERS, tour.FIRST_USERS))
    misses = [one["shape"] for one in made if one["decided_by"] not in ("gate", "fast accept", "cache")]
    print(f"{len(misses)} of {len(made)} statements missed the cache")
    assert len(misses) < len(made) / 10, misses


@pytest.mark.parametrize(
    ("user", "path", "status", "refused"),
    [
        ("dana", "/issues/2", 403, "issues"),
        ("rita", "/projects/merger", 403, "projects"),
        (None, "/issues/1", 302, "issues"),
        ("dana", "/issues/999", 404, None),
        ("dana", "/projects/nowhere", 404, None),
        ("dana", "/projects/lens", 200, None),  # which has switched its news off
        ("dana", "/projects/candle/issues", 200, None),  # which is closed
        ("dana", "/projects/beacon/issues?sort=last_updated_by", 200, None),
        ("maya", "/issues?sort=last_updated_by:desc", 200, None),  # who sees private notes
        ("carl", "/projects/depot/issues", 200, None),  # where his group sees only its own issues
        (None, "/projects/shop", 200, None),  # where visitors see only news
    ],
)
def test_a_page_off_the_tour_gives_the_same(proxy, sites, user, path, status, refused):
    """A forbidden page ends in the refusal of the load that Redmine would have checked next."""
    with watching(proxy) as made:
        assert sites.compare(user, path)[0].status == status
    assert [re.search(r"FROM `(\w+)`", shape)[1] for shape in blocked(made)] == [refused] * bool(refused)


def test_a_wrong_password(proxy, sites):
    with no_refusal(proxy):
        for name in ("DANA", "nobody"):
            page = Browser(sites.guarded.url).submit("/login", {"username": name, "password": "x"})
            assert "Invalid user or password" in page.text


# The policy's views, run on the server

# Views, and the records that Redmine itself calls visible.
MODELS = {
    "visible_projects": "Project",
    "visible_issues": "Issue",
    "visible_notes private_notes": "Journal",
    "visible_time": "TimeEntry",
    "visible_news": "News",
    "visible_documents": "Document",
    "visible_messages": "Message",
}
ASK_REDMINE = """
puts([*User.where(admin: false).logged, User.anonymous].map do |user|
  group = user.logged? ? Group.non_member : Group.anonymous
  {login: user.login, _MY_UID: user.id, _BUILTIN_ROLE: user.builtin_role.builtin, _BUILTIN_GROUP: group.id,
   **ARGV.to_h { |model| [model, model.constantize.visible(user).ids] }}
end.to_json)
"""
# The seed's secrets, and who besides managers and administrators may know each.
SECRETS = dict.fromkeys(("SALARIES", "PAYROLL", "COMPLAINT", "CARELESS", "MOONLIGHT", "TAKEOVER", "NINETY"), ())
SECRETS |= dict.fromkeys(("LAWYERS", "SIGNING", "DILIGENCE", "LAYOFFS", "THIEF", "WATCH", "RECALL", "FAILURE"), ())
SECRETS |= {"SYSTEMKEY": (), "BANKRUPT": ("dana", "dave"), "maya@": (), "omar@": ("omar",)}
SECRETS |= {"two cells": ("dana", "dave", "rita", "remy"), "DISCOUNT": tuple(app.USERS)}
CONFIGURATION = {"roles", "roles_managed_roles", "trackers", "issue_statuses", "workflows", "enumerations"}
CONFIGURATION |= {"enabled_modules", "projects_trackers", "queries_roles", "groups_users"}


@pytest.fixture(scope="module")
def people(server: Server, proxy: Proxy, tmp_path_factory: pytest.TempPathFactory) -> list[dict[str, Any]]:
    """For each ordinary user and for a visitor: the login, the context, and the ids that each model's scope gives."""
    site = make_site(tmp_path_factory.mktemp("runner") / "redmine", server.port, modified=False)
    answer = site.run("exec", "ruby", "bin/rails", "runner", ASK_REDMINE, *MODELS.values())
    return [person for person in json.loads(answer.splitlines()[-1]) if person["login"] in (*app.USERS, "")]


@pytest.fixture(scope="module")
def views(server: Server, proxy: Proxy) -> dict[str, str]:
    settings = load_settings(None, {"policy": str(app.POLICY), "upstream": server.url(app.DATABASE)}, environ={})
    return {view.name: view.sql for view in view_sources(app.POLICY, read_schema(settings.upstream))}


def shown(server: Server, view: str, person: dict[str, Any]) -> list[tuple[Any, ...]]:
    return server.execute(app.DATABASE, re.sub(r"\b_[A-Z_]+\b", lambda name: str(person.get(name[0], "NULL")), view))


@pytest.mark.parametrize("view", MODELS)
def test_a_view_has_the_rows_of_redmines_own_scope(server, people, views, view):
    expected = {person["login"]: set(person[MODELS[view]]) for person in people}
    union = " UNION ".join(f"SELECT id FROM ({views[name]}) one" for name in view.split())
    assert {person["login"]: {row[0] for row in shown(server, union, person)} for person in people} == expected
    assert len({frozenset(ids) for ids in expected.values()}) > 2


def test_no_view_shows_a_secret_to_an_ordinary_user(server, people, views):
    stored = "SELECT user_id, value FROM tokens UNION SELECT 0, hashed_password FROM users WHERE type = 'User'"
    credentials = server.execute(app.DATABASE, stored)
    for person in (person for person in people if app.USERS.get(person["login"]) != "manager"):
        text = repr([shown(server, view, person) for view in views.values()])
        known = {secret for secret, logins in SECRETS.items() if person["login"] in logins}
        assert {secret for secret in SECRETS if secret in text} == known, person["login"]
        assert [value for owner, value in credentials if owner != person["_MY_UID"] and value in text] == []


def test_a_user_cannot_read_a_whole_private_table(server, proxy, people):
    """A table with an outline can be read whole by whoever sees all its rows, so ask as somebody who sees few."""
    olga, readable = next(person for person in people if person["login"] == "olga"), set()
    names = (name for (name,) in server.execute(app.DATABASE, "SHOW TABLES"))
    tables = {name for name in names if server.execute(app.DATABASE, f"SELECT 1 FROM {name} LIMIT 1")}
    with proxy.connect() as connection, connection.cursor() as cursor:
        cursor.execute("SET " + ", ".join(f"@{name} = {value}" for name, value in olga.items() if name[0] == "_"))
        for table in tables:
            try:
                cursor.execute(f"SELECT * FROM {table}")
                readable.add(table)
            except pymysql.Error as error:
                assert "blockaid:" in str(error)
    assert readable == {table for table in tables if table in CONFIGURATION or table.startswith("custom_field")}


NOTE = "INSERT INTO journals (journalized_id, journalized_type, user_id, created_on) VALUES (2, 'Issue', {}, NOW())"
VALUE = "INSERT INTO custom_values (customized_type, customized_id, custom_field_id) VALUES ('Issue', 2, 1)"


@pytest.mark.parametrize(
    ("login", "handing_over", "sql", "is_allowed"),
    [
        *(
            (login, issue, sql, (login, issue) == ("dana", 2))
            for sql in (NOTE, VALUE)
            for login, issue in (("dana", 2), ("dana", 1), ("dana", "NULL"), ("rita", 2), ("olga", 2))
        ),
        ("dana", 2, NOTE.format(1), False),
        ("dana", 2, "UPDATE issues SET is_private = FALSE WHERE id = 2", False),
        ("dana", 2, "SELECT subject FROM issues WHERE id = 2", False),
        ("dana", 2, "SELECT * FROM watchers WHERE watchable_type = 'Issue' AND watchable_id = 2", False),
    ],
)
def test_only_an_editor_may_finish_the_edit_that_hid_an_issue(proxy, people, login, handing_over, sql, is_allowed):
    """Issue 2 is hidden from all three, and only Dana may edit its project's issues."""
    context = next(person for person in people if person["login"] == login) | {"_HANDING_OVER": handing_over}
    with proxy.connect() as connection, connection.cursor() as cursor:
        cursor.execute("SET " + ", ".join(f"@{name} = {value}" for name, value in context.items() if name[0] == "_"))
        connection.begin()
        with contextlib.nullcontext() if is_allowed else pytest.raises(pymysql.Error, match="blockaid:"):
            cursor.execute(sql.format(context["_MY_UID"]))
        connection.rollback()


# The planted bugs come last, since they spoil the data.


@pytest.mark.parametrize("name", bugs.LEAKS)
def test_a_bug_leaks_only_without_the_proxy(proxy, sites, buggy, name):
    leak = bugs.LEAKS[name]
    assert not re.search(leak.secret, leak.prepare(visit(sites.original.url, leak.user))().text)
    assert re.search(leak.secret, leak.prepare(visit(buggy[0], leak.user))().text)
    with watching(proxy) as made:
        page = leak.prepare(visit(buggy[1], leak.user))()
    assert page.status == 403
    assert not re.search(leak.secret, page.text)
    assert f"FROM `{leak.table}`" in blocked(made)[0]  # all the bugs are on, and this was the one that was stopped


@pytest.mark.parametrize("name", bugs.FORGERIES)
def test_a_bug_writes_only_without_the_proxy(server, twin, proxy, sites, buggy, name):
    forgery = bugs.FORGERIES[name]
    read = f"SELECT {forgery.column} FROM {forgery.table} WHERE id = {forgery.row}"
    value = twin.execute(app.DATABASE, read)
    forgery.prepare(visit(sites.original.url, forgery.user))()
    assert twin.execute(app.DATABASE, read) == value

    send = forgery.prepare(visit(buggy[1], forgery.user))
    # Any request may touch its session's token.
    tables = [table for (table,) in server.execute(app.DATABASE, "SHOW TABLES") if table != "tokens"]
    checksums = f"CHECKSUM TABLE {', '.join(tables)}"
    data = server.execute(app.DATABASE, checksums)
    with watching(proxy) as made:
        assert send().status == 403
    assert server.execute(app.DATABASE, checksums) == data
    assert blocked(made)[0].startswith(f"UPDATE `{forgery.table}`")

    forgery.prepare(visit(buggy[0], forgery.user))()
    assert twin.execute(app.DATABASE, read) != value
