"""django-oscar as it comes, straight on the server, against the changed shop behind the proxy."""

import json
import re
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest

from examples.oscar import app
from harness.proxies import Proxy, running_proxy
from tests.apps.waiting import wait_until

EVERYONE = (None, *app.USERS)
ADDRESS = {"first_name": "Alice", "last_name": "Example", "line1": "9 New Road", "line4": "Exampleton"}
ADDRESS |= {"postcode": "N1 1AA", "country": "GB"}


@dataclass
class Shop:
    original: str
    enforced: str
    proxy: Proxy

    def refusals(self):
        """Those so far. They are printed in order, so the list is complete once it shows one that we have caused."""
        marker = f"marker_{uuid.uuid4().hex}"
        with self.proxy.connect() as connection, connection.cursor() as cursor, pytest.raises(connection.Error):
            cursor.execute(f"SELECT id AS {marker} FROM order_ordernote")
        wait_until(lambda: marker in self.proxy.output)
        return [line for line in self.proxy.output.splitlines() if "refused" in line and "marker_" not in line]


@pytest.fixture(scope="module")
def shop(server):
    database = app.setup(server)
    with (
        # One test rebuilds the database. A look at the half-built schema would rightly close the tables for a while.
        running_proxy(app.POLICY, server, database, "--probes", toml="[schema]\ninterval = 1800") as proxy,
        app.running(server.port, modified=False) as original,
        app.running(proxy.port, modified=True, persistent=True, counters=True) as enforced,
    ):
        yield Shop(original, enforced, proxy)


@pytest.fixture
def no_refusals(shop):
    before = len(shop.refusals())
    yield
    assert shop.refusals()[before:] == []


def refusals_due(user, page):
    """Oscar loads a hidden product before it asks who may see it."""
    return int(page.name.startswith("unavailable product") and app.USERS.get(user) != "staff")


def counted(response, name):
    return json.loads(response.headers["Blockaid-Counters"])[name]


def comparable(response, base_url):
    html = re.sub(r'name="csrfmiddlewaretoken" value="\w+"|<meta name="created".*', "", response.text)
    return response.status_code, html.replace(base_url, "")


def browse(base_url, user, is_enforced=False):
    session, seen = app.login(base_url, user), {}
    for page in app.pages_of(user):
        response = session.get(base_url + page.path, allow_redirects=False)
        assert (response.status_code, page.contains in response.text) == (page.status, True), page
        if is_enforced:
            assert counted(response, "blocked") == refusals_due(user, page), page
        seen[page.name] = comparable(response, base_url)
    return seen


@pytest.fixture(scope="module")
def expected(shop):
    return {user: browse(shop.original, user) for user in EVERYONE}


def test_pages_are_unchanged_and_second_users_find_the_cache_warm(shop, expected):
    missed = {}
    for first, second in (("alice", "bob"), ("carol", "dave")):
        assert browse(shop.enforced, first, is_enforced=True) == expected[first]
        session = app.login(shop.enforced, second)
        for page in app.pages_of(second):
            response = session.get(shop.enforced + page.path)
            assert comparable(response, shop.enforced) == expected[second][page.name]
            assert counted(response, "blocked") == refusals_due(second, page), page
            if not refusals_due(second, page):
                missed[page.name] = counted(response, "cache_misses")
    cold = [name for name, misses in missed.items() if misses]
    print(f"second users had misses on {len(cold)} of {len(missed)} pages: {cold}")
    assert len(cold) <= len(missed) // 10


def test_pages_are_unchanged_with_everyone_at_once(shop, expected):
    with ThreadPoolExecutor(len(EVERYONE)) as pool:
        seen = list(pool.map(lambda user: browse(shop.enforced, user, is_enforced=True), EVERYONE))
    assert dict(zip(EVERYONE, seen, strict=True)) == expected


def shopping_trip(base_url, server):
    """A visitor picks a book that is then withdrawn, logs in, adds a shirt, edits the address book and logs out."""
    session = app.login(base_url, None)
    session.get(f"{base_url}/catalogue/tidal-charts_1/")
    steps = [app.post(session, f"{base_url}/basket/add/7/", {"quantity": "2", "next": "/basket/"})]
    server.execute(app.DATABASE, "UPDATE catalogue_product SET is_public = 0 WHERE id = 7")
    withdrawn = session.get(f"{base_url}/basket/")
    app.login(base_url, "alice", session)
    steps.append(
        app.post(session, f"{base_url}/basket/add/11/", {"child_id": "12", "quantity": "1", "next": "/basket/"})
    )
    steps.append(app.post(session, f"{base_url}/accounts/addresses/1/", ADDRESS))
    assert server.execute(app.DATABASE, "SELECT line1 FROM address_useraddress WHERE id = 1") == [("9 New Road",)]
    steps.append(app.post(session, f"{base_url}/accounts/addresses/1/delete/", {}))
    steps.append(app.post(session, f"{base_url}/accounts/logout/", {}))
    for step, text in zip(
        steps, ("Bread at Home", "Canvas Shirt, small", "9 New Road", "deleted", "Login or register"), strict=True
    ):
        assert (step.status_code, text in step.text) == (200, True), step.url
    assert "Bread at Home" in steps[1].text
    return [comparable(step, base_url) for step in (*steps, withdrawn)]


@pytest.mark.usefixtures("no_refusals")
def test_forms_have_the_same_outcome(shop, server, expected):
    outcomes = []
    for base_url in (shop.original, shop.enforced):
        outcomes.append(shopping_trip(base_url, server))
        app.setup(server)
    assert outcomes[0] == outcomes[1]


@pytest.mark.usefixtures("no_refusals")
def test_a_wrong_password_is_an_ordinary_failure(shop):
    session, url = app.login(shop.enforced, None), f"{shop.enforced}/accounts/login/"
    session.get(url)
    for address in ("alice@example.com", "no_such%one@example.com"):
        response = app.post(session, url, {"login-username": address, "login-password": "x", "login_submit": "Log In"})
        assert (response.status_code, "Please enter a correct" in response.text) == (200, True)


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT password FROM auth_user WHERE id = 2",
        "SELECT email FROM auth_user WHERE id = 2",
        "SELECT * FROM auth_user WHERE email LIKE 'bob@example.com'",
        "SELECT session_key FROM django_session",
        "SELECT number FROM order_order WHERE user_id = 2",
        "SELECT n.message FROM order_ordernote n JOIN order_order o ON o.id = n.order_id WHERE o.user_id = 1",
        "SELECT email FROM reviews_productreview WHERE status = 1",
        "SELECT title FROM catalogue_product WHERE is_public = 1 AND id = 16",
        "SELECT price FROM partner_stockrecord WHERE product_id = 9",
        "SELECT name FROM offer_conditionaloffer WHERE status = 'Open' AND offer_type = 'Site'",
    ],
)
def test_the_policy_keeps_private_data_from_a_customer(shop, sql):
    with shop.proxy.connect() as connection, connection.cursor() as cursor:
        cursor.execute("SET @_MY_UID = 1")
        assert cursor.execute("SELECT * FROM auth_user WHERE id = 1") == 1
        with pytest.raises(connection.OperationalError, match="blockaid:"):
            cursor.execute(sql)


LEAKS = {
    "any_order": ("/accounts/orders/2001/", "2 Bob Street"),
    "any_address": ("/accounts/addresses/", "2 Bob Street"),
    "hidden_products": ("/catalogue/unannounced-atlas_9/", "Unannounced Atlas"),
    "unmoderated_reviews": ("/catalogue/tidal-charts_1/reviews/", "Awaiting moderation"),
}


@pytest.fixture(scope="module")
def buggy(shop, server):
    with (
        app.running(server.port, modified=True, direct=True, bugs=app.BUGS) as direct,
        app.running(shop.proxy.port, modified=True, bugs=app.BUGS, counters=True) as enforced,
    ):
        yield [(url, app.login(url, "alice")) for url in (shop.original, direct, enforced)]


@pytest.mark.parametrize("bug", app.READ_BUGS)
def test_a_bug_leaks_without_the_proxy_and_not_with_it(buggy, bug):
    path, secret = LEAKS[bug]
    sound, direct, enforced = (session.get(url + path) for url, session in buggy)
    assert secret not in sound.text
    assert secret in direct.text
    assert secret not in enforced.text
    assert enforced.status_code == 404
    assert counted(enforced, "blocked") > 0


NAME = {"first_name": "Ally", "last_name": "Example"}
# For each bug, where the form goes, its fields, and the table that it changes.
WRITES = {
    "delete_any_address": ("/accounts/addresses/3/delete/", {}, "address_useraddress"),
    "make_staff": ("/accounts/profile/edit/", NAME | {"is_staff": "on"}, "auth_user"),
    "give_address": ("/accounts/addresses/1/", ADDRESS | {"user": "2"}, "address_useraddress"),
}


def test_a_buggy_form_still_takes_what_is_granted(buggy, server):
    url, session = buggy[-1]
    assert app.post(session, f"{url}/accounts/profile/edit/", NAME).status_code == 200
    assert server.execute(app.DATABASE, "SELECT first_name FROM auth_user WHERE id = 1") == [("Ally",)]


@pytest.mark.parametrize("bug", app.WRITE_BUGS)
def test_a_bug_writes_without_the_proxy_and_not_with_it(shop, buggy, server, bug):
    path, fields, table = WRITES[bug]
    _, (direct_url, direct), (enforced_url, enforced) = buggy
    tables = ", ".join(name for (name,) in server.execute(app.DATABASE, "SHOW TABLES"))
    before = server.execute(app.DATABASE, f"CHECKSUM TABLE {tables}")
    assert app.post(enforced, enforced_url + path, fields).status_code == 404
    assert re.search(rf"(UPDATE|DELETE).*{table}", shop.refusals()[-1])
    assert server.execute(app.DATABASE, f"CHECKSUM TABLE {tables}") == before
    app.post(direct, direct_url + path, fields)
    assert server.execute(app.DATABASE, f"CHECKSUM TABLE {table}")[0] not in before
