"""What a draft keeps from visitors and users, on a small shop and on the tracker."""

import pytest

from harness.servers import load_script
from tests.authoring.suggest.test_suggest import MY_PROJECTS, issue_page

SHOP = """
CREATE TABLE goods (id INT PRIMARY KEY, parent_id INT, is_public TINYINT NOT NULL, title TEXT);
CREATE TABLE prizes (id INT PRIMARY KEY, title TEXT);
CREATE TABLE contests (id INT PRIMARY KEY, prize_id INT NOT NULL, opens DATETIME, title TEXT);
CREATE TABLE notices (id INT PRIMARY KEY, kind VARCHAR(9), title TEXT);
CREATE TABLE features (id INT PRIMARY KEY, project_id INT NOT NULL, name VARCHAR(9));
CREATE TABLE profiles (id INT PRIMARY KEY, user_id INT NOT NULL, motto TEXT, show_address TINYINT);
CREATE TABLE notes (id INT PRIMARY KEY, noted_type VARCHAR(9), noted_id INT, body TEXT);
INSERT INTO goods VALUES (1, NULL, 1, 'a'), (2, 1, 1, 'b'), (3, NULL, 0, 'c'), (4, 3, 1, 'd');
INSERT INTO prizes VALUES (1, 'cup'), (2, 'car');
INSERT INTO contests VALUES (1, 1, NULL, 'now'), (2, 2, '2999-01-01', 'later');
INSERT INTO notices VALUES (1, 'front', 'a'), (2, 'letter', 'b'), (3, 'letter', 'c');
INSERT INTO features VALUES (1, 1, 'wiki'), (2, 2, 'wiki'), (3, 3, 'wiki'), (4, 1, 'news'), (5, 2, 'news'),
  (6, 3, 'news');
INSERT INTO profiles VALUES (1, 1, 'm', 1), (2, 2, 'n', 0), (3, 3, 'o', 0);
INSERT INTO notes VALUES (1, 'Issue', 1, 'a'), (2, 'Issue', 4, 'b');
"""


@pytest.fixture
def shop(tracker):
    load_script(tracker.server, tracker.database, SHOP)
    return tracker


def on(table, views):
    """The conditions of the views that show the whole of that table's rows."""
    start = f" AS SELECT * FROM {table}"
    return [view.partition(start)[2].removeprefix(" WHERE ") for view in views if f"{start} " in f"{view} "]


def test_a_public_row_below_a_hidden_one_is_hidden(shop):
    views, _ = shop.drafts([None, "SELECT * FROM goods WHERE id = 1", "SELECT * FROM goods WHERE id = 2"])
    assert on("goods", views) == [
        "is_public = 1 AND (parent_id IN (SELECT id FROM goods WHERE is_public = 1) OR parent_id IS NULL)"
    ]


def test_a_row_that_is_not_yet_in_force_is_hidden_with_what_only_serves_it(shop):
    running = "SELECT * FROM contests WHERE opens IS NULL OR opens <= '2030-01-01 00:00:00'"
    shop.log([None, running, "SELECT * FROM prizes WHERE id = 1"], time="2030-01-01T00:00:00+00:00")
    views, _ = shop.drafts()
    assert on("contests", views) == ["(opens IS NULL OR opens <= _NOW)"]
    assert on("prizes", views) == ["id IN (SELECT prize_id FROM visible_contests)"]


def test_a_flag_that_every_list_of_a_visitor_tests_says_what_is_published(shop):
    views, unsafe = shop.drafts(
        [None, "SELECT * FROM notices WHERE kind = 'front'", "SELECT * FROM notices WHERE id = 2"]
    )
    assert on("notices", views) == ["kind = 'front'"]
    assert ["marked as private" in why for why in unsafe.values()] == [True]


def test_members_do_not_get_private_rows_for_the_sake_of_one_that_they_read(tracker):
    tracker.server.execute(tracker.database, "INSERT INTO issues VALUES (8, 2, 9, 1, 't', 'b')")
    private = [*issue_page(3, 2, 4), "SELECT title FROM issues WHERE id = 4"]  # twice, or it is a stray load
    views, unsafe = tracker.drafts(issue_page(3, 2, 2), issue_page(4, 3, 3), private)
    assert all("is_private = 0" in where or "role_id" in where for where in on("issues", views))
    assert any("shows users rows that are marked as private" in why for why in unsafe.values())


def test_a_few_words_that_the_code_knows_are_not_private(shop):
    asks = (f"SELECT COUNT(*) FROM features WHERE name = '{name}'" for name in ("wiki", "news"))
    assert shop.drafts([None, *asks])[1] == {}


def test_a_check_that_a_value_is_free_does_not_open_the_table(tracker):
    own = ([user, f"SELECT * FROM addresses WHERE user_id = {user}"] for user in (1, 3))
    views, _ = tracker.drafts(*own, [1, "SELECT 1 FROM addresses WHERE address = 'new@x' AND id <> 1"])
    assert views == {
        "my_addresses AS SELECT * FROM addresses WHERE user_id = _ME",
        "addresses_by_address AS SELECT id, address FROM addresses WHERE address = _ADDRESSES_ADDRESS"
        " AND _ME IS NOT NULL",
    }


def test_a_person_may_choose_to_show_their_address(shop):
    views, _ = shop.drafts([None, "SELECT * FROM addresses WHERE user_id = 1"], [3, MY_PROJECTS.format(3)])
    assert on("addresses", views) == ["user_id IN (SELECT user_id FROM profiles WHERE show_address = 1)"]


def test_the_profile_of_a_visible_rows_author_is_visible(shop):
    views, _ = shop.drafts([*issue_page(None, 1, 1), "SELECT * FROM profiles WHERE user_id = 2"], issue_page(3, 2, 2))
    assert on("profiles", views) == ["user_id IN (SELECT author_id FROM visible_issues)"]


def test_a_join_to_one_kind_of_parent_tests_the_kind(shop):
    views, _ = shop.drafts([*issue_page(None, 1, 1), "SELECT * FROM notes WHERE noted_id = 1"])
    assert "noted_id IN (SELECT id FROM visible_issues)" not in on("notes", views)


def test_a_parameter_may_name_a_row_that_is_loaded_by_id(tracker):
    tracker.log([None, "SELECT password FROM users WHERE id = 1"], context={"_LOGIN_NAME": "ann"})
    assert tracker.drafts() == ({"my_users AS SELECT id, password FROM users WHERE name = _LOGIN_NAME"}, {})


def test_users_get_an_outline_that_an_administrator_needed_on_their_page(tracker):
    me = "SELECT id, is_admin FROM users WHERE id = {}"
    counted = "SELECT COUNT(*) FROM issues WHERE project_id > 1", "SELECT title FROM issues"
    tracker.log(
        [9, me.format(9), *counted], issue_page(3, 2, 2), issue_page(None, 1, 1), tags={"route": "projects#show"}
    )
    views, _ = tracker.drafts()
    assert [view for view in views if view.endswith("FROM issues WHERE _ME IS NOT NULL")] == [
        "issues_outline AS SELECT id, project_id FROM issues WHERE _ME IS NOT NULL"
    ]
