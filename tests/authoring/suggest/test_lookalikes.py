"""Logs that look as if a convenient rule applied, where that rule would publish too much."""

import pytest

from harness.servers import load_script

SCHEMA = """
CREATE TABLE shops (id INT PRIMARY KEY, slug VARCHAR(9) UNIQUE, api_key VARCHAR(9));
CREATE TABLE resets (token VARCHAR(9) PRIMARY KEY, email VARCHAR(9));
CREATE TABLE vouchers (id INT PRIMARY KEY, code CHAR(32) UNIQUE);
CREATE TABLE profiles (id INT PRIMARY KEY, user_id INT NOT NULL, hide_email TINYINT);
CREATE TABLE letters (id INT PRIMARY KEY, user_id INT NOT NULL, expires DATETIME, body TEXT);
CREATE TABLE forums (id INT PRIMARY KEY, is_private TINYINT NOT NULL, title TEXT);
CREATE TABLE topics (id INT PRIMARY KEY, forum_id INT NOT NULL, title TEXT);
CREATE TABLE coupons (code VARCHAR(9) PRIMARY KEY, user_id INT NOT NULL);
INSERT INTO shops VALUES (1, 'acme', 'k1'), (2, 'bolt', 'k2');
INSERT INTO resets VALUES ('s1', 'a@x'), ('s2', 'b@x');
INSERT INTO vouchers VALUES (1, 'aaa'), (2, 'bbb'), (3, 'ccc');
INSERT INTO profiles VALUES (1, 1, 0), (2, 2, 0), (3, 3, 0);
INSERT INTO letters VALUES (1, 1, NULL, 'a'), (2, 2, NULL, 'b'), (3, 3, '2999-01-01', 'c');
INSERT INTO forums VALUES (1, 0, 'open'), (2, 1, 'staff');
INSERT INTO topics VALUES (1, 1, 'a'), (2, 1, 'b'), (3, 2, 'c');
INSERT INTO coupons VALUES ('A', 1), ('B', 2), ('C', 3);
"""


@pytest.fixture
def site(tracker):
    load_script(tracker.server, tracker.database, SCHEMA)
    return tracker


def showing(views, table, column):
    """The conditions under which that column shows."""
    parts = (view.partition(" AS SELECT ")[2].partition(" FROM ") for view in views)
    own = [(names, rest) for names, _, rest in parts if f"{rest} ".startswith(f"{table} ")]
    return [rest.partition(" WHERE ")[2] for names, rest in own if names == "*" or column in names.split(", ")]


def test_a_parameter_that_names_a_shop_does_not_hold_its_key(site):
    site.log([None, "SELECT * FROM shops WHERE id = 1"], context={"_SHOP_SLUG": "acme"})
    views, unsafe = site.drafts()
    assert (showing(views, "shops", "api_key"), showing(unsafe, "shops", "api_key")) == ([], [""])


def test_a_check_by_address_shows_no_token(site):
    views, unsafe = site.drafts([1, "SELECT * FROM resets WHERE email = 'a@x'"])
    assert showing(views, "resets", "token") == [] != showing(unsafe, "resets", "token")


def test_one_code_that_a_visitor_knows_does_not_list_the_others(site):
    views, unsafe = site.drafts(
        [None, "SELECT id FROM vouchers WHERE code = 'aaa'"], [2, "SELECT * FROM vouchers WHERE id = 2"]
    )
    assert ("" in showing(views, "vouchers", "code"), "" in showing(unsafe, "vouchers", "code")) == (False, True)


@pytest.mark.parametrize("window", ["", " AND (expires IS NULL OR expires >= '2030-01-01 00:00:00')"])
def test_neither_a_shown_address_nor_a_time_window_publishes_letters(site, window):
    own = ([user, f"SELECT * FROM letters WHERE user_id = {user}{window}"] for user in (2, 3))
    site.log([None, "SELECT * FROM letters WHERE id = 1"], *own, time="2030-01-01T00:00:00+00:00")
    assert showing(site.drafts()[0], "letters", "body") == ["user_id = _ME"]


def test_the_title_of_a_locked_forum_does_not_publish_its_topics(site):
    visit = [None, "SELECT * FROM forums", "SELECT * FROM topics ORDER BY id LIMIT 2"]
    views, unsafe = site.drafts(visit, [2, "SELECT * FROM topics WHERE forum_id = 2"])
    assert ("" in showing(views, "topics", "title"), "" in showing(unsafe, "topics", "title")) == (False, True)


def test_an_administrators_count_gives_users_no_codes(site):
    me = "SELECT id, is_admin FROM users WHERE id = {}"
    admin, user = "SELECT COUNT(*) FROM coupons", "SELECT * FROM coupons WHERE user_id = 2"
    site.log([9, me.format(9), admin], [2, me.format(2), user], tags={"route": "home"})
    assert showing(site.drafts()[0], "coupons", "code") == ["user_id = _ME"]
