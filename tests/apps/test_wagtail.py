"""The Wagtail site with no change for Blockaid, straight on the server, against the changed site behind the proxy."""

import json
import subprocess

import pytest

from examples.wagtail import exploits, tour
from examples.wagtail.app import EVENTS, FIRST, NEWS, POLICY, READ_BUGS, SITE, USERS, WRITE_BUGS, log_in
from harness.crawler import Browser
from harness.proxies import BLOCKAID, clean_environment, running_proxy
from tests.apps.comparing import LOG, PATIENT, differences, no_refusal, refusals, watching

DIRECT = "wagtail_direct"  # a database of its own, since a tour changes the data
VARYING = "|".join(
    (
        r"\b[A-Za-z0-9]{64}\b",  # CSRF tokens
        r"&quot;key&quot;: &quot;\w{5}&quot;",  # of an empty paragraph in the editor
        r"\b[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\b",
        r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d[.\d]*",
        r"[A-Z][a-z]+\.? \d+, \d{4}(, (\d+(:\d\d)? [ap]\.m\.|noon|midnight))?",
        r"[Jj]ust now|(\d+(\xa0|\\u00a0)[a-z]+,? )+ago|(at )?\b\d\d:\d\d\b",
    )
)


@pytest.fixture(scope="module")
def proxy(server):
    database = SITE.setup(server)
    settings = PATIENT | {"BLOCKAID_SOLVER_PROVERS": "z3"}  # on a busy machine the others would start for nothing
    with running_proxy(POLICY, server, database, "--probes", *LOG, env=settings) as proxy:
        yield proxy


@pytest.fixture(scope="module")
def sites(server, proxy):
    with (
        SITE.running(server.port, modified=False, database=SITE.setup(server, database=DIRECT)) as original,
        SITE.running(proxy.port, modified=True, persistent=True) as enforced,
    ):
        yield original, enforced


def forms_alone(browser, user):
    tour.fill_in_forms(log_in(browser, user), user)


@pytest.mark.parametrize(("user", "take"), [*((user, tour.take) for user in (*FIRST, "bob")), ("frank", forms_alone)])
def test_a_tour_is_the_same_under_enforcement(sites, proxy, user, take):
    direct, enforced = map(Browser, sites)
    take(direct, user)
    with no_refusal(proxy):
        take(enforced, user)
    assert not (found := differences(direct, enforced, VARYING)), "\n".join(found)
    assert [page.path for page in direct.history if page.status >= 500] == []
    posts = sum(page.method == "POST" for page in direct.history)
    print(f"{user or 'a visitor'}: {len(direct.history) - posts} pages, {posts} forms")


def is_allowed(proxy, user, statement):
    """A write is undone."""
    with proxy.connect(autocommit=False) as connection, connection.cursor() as cursor:
        cursor.execute("SET @_MY_UID = %s", (user and list(USERS).index(user) + 1,))
        try:
            cursor.execute(statement)
        except connection.OperationalError as error:
            assert "blockaid:" in str(error)
            return False
        return True


PUBLIC_TABLES = {
    *("django_migrations", "django_content_type", "auth_permission", "auth_group", "wagtailredirects_redirect"),
    *("wagtailcore_site", "wagtailcore_locale", "wagtailcore_collection"),
    *("wagtailcore_pageviewrestriction_groups", "wagtailcore_collectionviewrestriction_groups"),
    *("wagtailimages_image", "wagtailimages_rendition"),
}
EDITORS_TABLES = {
    *("wagtailcore_referenceindex", "wagtailadmin_editingsession", "taggit_tag", "taggit_taggeditem"),
    *("wagtailcore_workflow", "wagtailcore_workflowpage", "wagtailcore_workflowstate", "wagtailcore_task"),
}


@pytest.mark.parametrize(("user", "more"), [(None, set()), ("alice", set()), ("carol", EDITORS_TABLES)])
def test_no_private_table_is_shown_whole(server, proxy, user, more):
    listing = "SELECT table_name, GROUP_CONCAT(ordinal_position) FROM information_schema.columns"
    tables = server.execute(proxy.database, f"{listing} WHERE table_schema = DATABASE() GROUP BY table_name")
    # Sorting makes the verdict rest on the policy alone. Without it, a table that happens to be empty can be read.
    whole = {name for name, columns in tables if is_allowed(proxy, user, f"SELECT * FROM {name} ORDER BY {columns}")}
    assert whole == PUBLIC_TABLES | more


EVERYONE = (None, "alice", "carol", "erin", "grace")
PAGE = "SELECT {} FROM wagtailcore_page WHERE id = {}".format
BODY = "SELECT body FROM museum_article WHERE page_ptr_id = {}".format
FILE = "SELECT file FROM wagtaildocs_document WHERE id = {}".format
CHANGE = "UPDATE wagtailcore_page SET {} WHERE id = {}".format


@pytest.mark.parametrize(
    ("statement", "users"),
    [
        (BODY(NEWS + 1), EVERYONE),
        (BODY(NEWS + 2), EVERYONE[1:]),
        (BODY(NEWS + 3), ("carol", "grace")),
        (BODY(12), ("alice", "grace")),  # below the members' page
        (PAGE("title", EVENTS + 3), ("erin", "grace")),
        (PAGE("slug", EVENTS + 3), ("erin", "grace")),
        ("SELECT title FROM wagtailcore_page WHERE live = 0", ("grace",)),
        ("SELECT id FROM wagtailcore_page WHERE title LIKE 'S%'", ("grace",)),
        ("SELECT content FROM wagtailcore_revision WHERE id = 4", ("carol", "grace")),
        (f"SELECT label FROM wagtailcore_pagelogentry WHERE page_id = {EVENTS + 3}", ("erin", "grace")),
        (FILE(1), ("carol", "grace")),
        (FILE(2), EVERYONE),
        (FILE(5), ("alice", "grace")),
        ("SELECT email FROM auth_user WHERE id = 2", ("grace",)),
        ("SELECT password FROM auth_user WHERE id = 4", ()),
        ("SELECT session_key FROM django_session", ()),
        (CHANGE("draft_title = 'x'", NEWS + 1), ("carol", "grace")),
        (CHANGE("live = 1", EVENTS + 3), ("erin", "grace")),
        (CHANGE("path = '0001000100020009'", NEWS + 3), ("grace",)),
        ("UPDATE wagtaildocs_document SET collection_id = 4 WHERE id = 1", ("grace",)),
        ("DELETE FROM wagtailcore_pageviewrestriction WHERE id = 2", ("erin", "grace")),
        ("UPDATE wagtailcore_pageviewrestriction SET restriction_type = 'login' WHERE id = 3", ("grace",)),
        ("INSERT INTO auth_user_groups (user_id, group_id) VALUES (3, 3)", ("grace",)),
    ],
)
def test_who_may(proxy, statement, users):
    assert tuple(user for user in EVERYONE if is_allowed(proxy, user, statement)) == users


@pytest.mark.parametrize(
    ("rights", "statement"),
    [
        ("publish_page", CHANGE("live = 1", NEWS + 3)),
        ("publish_page", f"UPDATE museum_article SET body = '' WHERE page_ptr_id = {NEWS + 1}"),
        ("publish_page", f"DELETE FROM wagtailcore_grouppagepermission WHERE page_id = {NEWS}"),
        ("add_document|change_document", "UPDATE wagtaildocs_document SET title = 'x' WHERE id = 2"),
        ("add_image|change_image", "UPDATE wagtailimages_image SET title = 'x' WHERE id = 1"),
    ],
)
def test_a_write_needs_its_own_permission(server, proxy, rights, statement):
    rename = "UPDATE auth_permission SET codename = {} WHERE codename REGEXP '{}'".format
    assert is_allowed(proxy, "carol", statement)
    server.execute(proxy.database, rename("CONCAT('void_', codename)", f"^({rights})$"))
    try:
        assert not is_allowed(proxy, "carol", statement)
    finally:
        server.execute(proxy.database, rename("SUBSTRING(codename, 6)", "^void_"))


def test_check_finds_no_mistake(server, proxy):
    command = [BLOCKAID, "check", "--policy", POLICY, "--upstream", server.url(proxy.database), "--probes", "--json"]
    done = subprocess.run(command, env=clean_environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    mistakes = ("missing-join", "public-secret", "escalation")
    assert [one["message"] for one in json.loads(done.stdout)["warnings"] if one["kind"] in mistakes] == []


@pytest.fixture(scope="module")
def buggy(server, proxy):
    SITE.setup(server, database=DIRECT)  # the tours have changed which page was edited last
    with (
        SITE.running(server.port, modified=True, direct=True, bugs=SITE.bugs, database=DIRECT) as direct,
        SITE.running(proxy.port, modified=True, bugs=SITE.bugs) as enforced,
    ):
        yield direct, enforced


@pytest.mark.parametrize("bug", READ_BUGS)
def test_a_bug_leaks_without_the_proxy_and_not_with_it(sites, buggy, proxy, bug):
    secret = exploits.LEAKS[bug].secret
    sound, direct, enforced = (exploits.prepared(url, bug) for url in (sites[0], *buggy))
    assert secret not in sound().text
    assert secret in direct().text
    with watching(proxy) as made:
        page = enforced()
    assert (page.status, secret in page.text) == (403, False)
    assert refusals(made)


@pytest.mark.parametrize("bug", WRITE_BUGS)
def test_a_bug_writes_without_the_proxy_and_not_with_it(server, sites, buggy, proxy, bug):
    evidence = exploits.DAMAGES[bug].evidence
    sound, direct, enforced = (exploits.prepared(url, bug) for url in (sites[0], *buggy))
    sound()
    assert not server.execute(DIRECT, f"SELECT 1 FROM {evidence}")
    direct()
    assert server.execute(DIRECT, f"SELECT 1 FROM {evidence}")

    checksum = f"CHECKSUM TABLE {', '.join(name for (name,) in server.execute(proxy.database, 'SHOW TABLES'))}"
    before = server.execute(proxy.database, checksum)
    with watching(proxy) as made:
        assert enforced().status == 403
    assert ": UPDATE " in refusals(made)[0]
    assert server.execute(proxy.database, checksum) == before
