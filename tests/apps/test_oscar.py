"""django-oscar as it comes, straight on the server, against the changed shop behind the proxy.

Each has a database of its own, and the same things are done to both.
"""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import pytest

from examples.django_site import PASSWORD
from examples.oscar import app, tour
from examples.oscar.exploits import EXPLOITS
from harness.crawler import Browser
from harness.proxies import Proxy, running_proxy
from tests.apps.comparing import LOG, PATIENT, differences, no_refusal, refusals, watching

DIRECT, ENFORCED = "oscar_direct", "oscar"
VARYING = "|".join(
    (
        r'(?<=name="csrfmiddlewaretoken" value=")\w+|<meta name="created".*',
        r"(?<=wishlists/)[a-z0-9]{6}(?=/)|(?<=move-to/)[a-z0-9]{6}",  # a new wish list's key
        r"(?<=confirm/M[Qg]/)\w+-\w+",  # a password reset token
        r"[A-Z][a-z]+\.? \d+, \d{4}|\d\d/\d\d/\d{4}|\d{4}-\d\d-\d\d([ T]\d\d:[\d:.+]+)?",
        r"\d+(:\d\d)? [ap]\.m\.|noon|midnight",
        r"(\d+\s(second|minute|hour|day|week|month|year)s?,? ?)+|\d+:\d\d:\d\d(\.\d+)?",  # how long ago
        r'(?s:<div id="order_graph">.*?</dl>)',  # orders by the hour
    )
)
# Anyone may read some column of every row of these.
PUBLIC = """
    address_country auth_permission communication_communicationeventtype django_content_type django_flatpage
    django_flatpage_sites django_site order_paymenteventtype order_shippingeventtype partner_partner payment_sourcetype
    catalogue_attributeoption catalogue_attributeoptiongroup catalogue_category catalogue_option catalogue_product
    catalogue_product_product_options catalogue_productattribute catalogue_productcategory catalogue_productclass
    catalogue_productclass_options catalogue_productrecommendation offer_conditionaloffer_combinations offer_range
    offer_range_classes offer_range_excluded_categories offer_range_excluded_products offer_range_included_categories
    offer_rangeproduct
"""


@dataclass
class Shop:
    original: str
    enforced: str
    proxy: Proxy

    def both(self, action):
        with ThreadPoolExecutor() as pool:
            return list(pool.map(action, (self.original, self.enforced)))


@pytest.fixture(scope="module")
def shop(server):
    for database in (DIRECT, ENFORCED):
        app.setup(server, database=database)
    with (
        running_proxy(app.POLICY, server, ENFORCED, "--probes", *LOG, env=PATIENT) as proxy,
        app.running(server.port, modified=False, database=DIRECT, persistent=True) as original,
        app.running(proxy.port, modified=True, persistent=True) as enforced,
    ):
        yield Shop(original, enforced, proxy)


@pytest.fixture(scope="module")
def tours(shop):
    """For each person, the two browsers and the proxy's decisions."""
    taken = {}
    for name in (*tour.FIRST, *tour.SECOND):
        with watching(shop.proxy) as made:
            try:
                taken[name] = (*shop.both(lambda url, name=name: tour.take(url, name)), made)
            except (LookupError, RuntimeError) as error:
                pytest.fail(f"{name}: {error}\n{shop.proxy.output[-3000:]}", pytrace=False)
    return taken


def untied(browser):
    """The vouchers tie on their number of offers, and the server returns such rows in any order."""
    for at, page in enumerate(browser.history):
        if page.path == "/dashboard/vouchers/?sort=num_offers":
            rows = re.split("</?tr>", re.sub(VARYING, "", page.text))
            browser.history[at] = replace(page, text="\n".join(sorted(rows)))
    return browser


@pytest.mark.parametrize("name", [*tour.FIRST, *tour.SECOND])
def test_every_page_and_form_is_unchanged(tours, name):
    direct, enforced, made = tours[name]
    posts = sum(page.method == "POST" for page in direct.history)
    print(f"{name}: {len(direct.history) - posts} pages, {posts} forms, {len(made)} statements")
    assert not (found := differences(untied(direct), untied(enforced), VARYING)), "\n\n".join(found)
    assert refusals(made) == []
    assert [page.path for page in direct.history if page.status >= 500] == []
    reached = {page.path for page in enforced.history if page.status == 200}
    assert {"/catalogue/", "/basket/", "/offers/book-week/"} <= reached
    assert ("/accounts/orders/" in reached) == (name in app.USERS)
    assert ("/dashboard/orders/" in reached) == (tour.role_of(name) in ("staff", "superuser"))
    assert ("/dashboard/users/" in reached) == (tour.role_of(name) == "superuser")


@pytest.mark.parametrize("name", tour.SECOND)
def test_a_second_user_finds_the_cache_warm(tours, name):
    made = tours[name][-1]
    missed = {one["request"] for one in made if one["decided_by"] not in ("gate", "fast accept", "cache")}
    print(f"{name}: {len(missed)} of {len(tours[name][1].history)} pages had a miss")
    assert len(missed) <= len(tours[name][1].history) / 5


def test_users_at_once_get_their_own_pages(shop, tours):
    """These are the benchmark's pages. Oscar loads a hidden product before it asks who may see it."""

    def browse(url, user):
        browser = Browser(url, app.login(url, user))
        for page in app.pages_of(user):
            reply = browser.get(page.path)
            assert (reply.status, page.contains in reply.text) == (page.status, True), page
        return browser

    users = (None, "bob", "dave")
    with watching(shop.proxy) as made, ThreadPoolExecutor() as pool:
        enforced = list(pool.map(lambda user: browse(shop.enforced, user), users))
    for user, browser in zip(users, enforced, strict=True):
        assert differences(browse(shop.original, user), browser, VARYING) == []
    assert [one["tags"]["route"] for one in made if one["verdict"] != "allow"] == ["GET catalogue:detail"] * 2


def id_of(user):
    return list(app.USERS).index(user) + 1 if user else None


def is_allowed(proxy, user, sql):
    with proxy.connect() as connection, connection.cursor() as cursor:
        cursor.execute("SET @_MY_UID = %s", [id_of(user)])
        try:
            cursor.execute(sql)
        except connection.OperationalError as error:
            assert "blockaid:" in str(error)
            return False
        return True


@pytest.mark.parametrize("user", [None, "alice"])
def test_no_view_shows_a_whole_private_table(shop, server, user):
    """Such a view would tell whether the table has a row. So may the user's own row, and then each column is tried."""

    def is_shown(table):
        columns = [column for column, *_ in server.execute(ENFORCED, f"SHOW COLUMNS FROM {table}")]
        return is_allowed(shop.proxy, user, f"SELECT 1 FROM {table} LIMIT 1") and any(
            is_allowed(shop.proxy, user, f"SELECT DISTINCT `{column}` FROM {table}") for column in columns
        )

    shown = {table for (table,) in server.execute(ENFORCED, "SHOW TABLES") if is_shown(table)}
    assert shown == set(PUBLIC.split())


@pytest.mark.parametrize(
    ("user", "sql"),
    [
        ("alice", "SELECT email FROM auth_user WHERE id = 2"),
        ("alice", "SELECT * FROM auth_user WHERE email LIKE 'bob@example.com'"),
        ("alice", "SELECT number FROM order_order WHERE user_id = 2"),
        (
            "alice",
            "SELECT n.message FROM order_ordernote n JOIN order_order o ON o.id = n.order_id WHERE o.user_id = 1",
        ),
        ("alice", "SELECT email FROM reviews_productreview WHERE status = 1"),
        ("alice", "SELECT title FROM catalogue_product WHERE is_public = 1 AND id = 16"),
        ("alice", "SELECT price FROM partner_stockrecord WHERE product_id = 9"),
        ("alice", "SELECT name FROM offer_conditionaloffer WHERE status = 'Open' AND offer_type = 'Site'"),
        ("alice", "UPDATE order_order SET total_incl_tax = 0 WHERE id = 1"),
        ("alice", "UPDATE order_order SET shipping_address_id = 3 WHERE id = 1"),
        ("carol", "SELECT code FROM voucher_voucher"),
        ("carol", "SELECT line1 FROM address_useraddress WHERE user_id = 2"),
        ("carol", "UPDATE auth_user SET is_superuser = 1 WHERE id = 3"),
        ("erin", "SELECT password FROM auth_user WHERE id = 2"),
        ("erin", "SELECT session_key FROM django_session"),
        ("erin", "SELECT body_text FROM communication_email WHERE user_id = 2"),
    ],
)
def test_the_policy_keeps_each_role_within_its_rights(shop, user, sql):
    assert is_allowed(shop.proxy, user, f"SELECT * FROM auth_user WHERE id = {id_of(user)}")
    assert not is_allowed(shop.proxy, user, sql)


@pytest.fixture(scope="module")
def buggy(shop, server, tours):
    """The original, and the shop with all its bugs on, without and with the proxy. They would spoil the tours."""
    with (
        app.running(server.port, modified=True, direct=True, database=DIRECT, bugs=EXPLOITS) as direct,
        app.running(shop.proxy.port, modified=True, bugs=EXPLOITS) as enforced,
    ):
        yield shop.original, direct, enforced


@pytest.mark.parametrize("bug", EXPLOITS)
def test_a_bug_works_only_without_the_proxy(shop, server, buggy, bug):
    exploit, (original, direct, enforced) = EXPLOITS[bug], buggy

    def works(url, database):
        browser = Browser(url, app.login(url, exploit.user))
        if not exploit.harm:
            return exploit.secret in exploit.attempt(browser).text
        count = f"SELECT COUNT(*) FROM {exploit.table} WHERE {exploit.harm}"
        before = server.execute(database, count)
        exploit.attempt(browser)
        return server.execute(database, count) != before

    assert not works(original, DIRECT)
    with watching(shop.proxy) as made:
        assert not works(enforced, ENFORCED)
    # All the bugs are on at once, so make sure that it was this one which was stopped.
    stopped = next(one["shape"] for one in made if one["verdict"] != "allow")
    assert exploit.table in stopped
    assert stopped.startswith("SELECT") != bool(exploit.harm)
    assert works(direct, DIRECT)


def test_a_buggy_form_still_takes_what_is_granted(server, buggy):
    browser = Browser(buggy[-1], app.login(buggy[-1], "bob"))
    assert browser.submit("/accounts/profile/edit/", {"first_name": "Robert"}).status == 200
    assert server.execute(ENFORCED, "SELECT first_name FROM auth_user WHERE id = 2") == [("Robert",)]


def test_staff_can_close_their_account(shop, server, buggy):
    """It has more to let go of than a customer's: a group, and notes on orders."""
    browser = Browser(shop.enforced, app.login(shop.enforced, "carol"))
    with no_refusal(shop.proxy):
        browser.submit("/accounts/profile/delete/", {"password": PASSWORD})
    assert server.execute(ENFORCED, "SELECT id FROM auth_user WHERE username = 'carol'") == []
