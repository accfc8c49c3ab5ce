"""Drafts for an account that is found by its token, and for an application's own NOT IN."""

import subprocess
from contextlib import ExitStack

import pytest

from harness.proxies import BLOCKAID, clean_environment, running_proxy
from harness.servers import load_script
from tests.authoring.suggest.test_lookalikes import showing
from tests.proxy.gate.conftest import Client

SCHEMA = """
CREATE TABLE tokens (id INT PRIMARY KEY, user_id INT NOT NULL, value VARCHAR(9) UNIQUE);
CREATE TABLE blocks (id INT PRIMARY KEY, owner_id INT NOT NULL, user_id INT NOT NULL);
CREATE TABLE posts (id INT PRIMARY KEY, author_id INT NOT NULL, is_public TINYINT NOT NULL, body TEXT);
CREATE TABLE notes (id INT PRIMARY KEY, subject_type VARCHAR(9), subject_id INT, body TEXT);
CREATE TABLE commits (id INT PRIMARY KEY, user_id INT, message TEXT);
CREATE TABLE directories (id INT PRIMARY KEY, host VARCHAR(9), password VARCHAR(9));
INSERT INTO tokens VALUES (1, 1, 'k1'), (2, 2, 'k2'), (3, 3, 'k3');
INSERT INTO blocks VALUES (1, 1, 2), (2, 3, 4);
INSERT INTO posts VALUES (1, 1, 1, 'a'), (2, 2, 1, 'b'), (3, 3, 1, 'c'), (4, 3, 0, 'd');
INSERT INTO notes VALUES (1, 'Issue', 2, 'a'), (2, 'Issue', 3, 'b');
"""
TOKEN, NAME = "SELECT * FROM tokens WHERE value = '{}'", "SELECT id, name FROM users WHERE id = {}"
FEED = "SELECT * FROM posts WHERE is_public = 1 AND author_id NOT IN (SELECT b.owner_id FROM blocks b WHERE {})"


@pytest.fixture
def site(tracker):
    load_script(tracker.server, tracker.database, SCHEMA)
    return tracker


@pytest.fixture
def enforced(site):
    """Gives a client of a proxy that enforces the draft."""

    def start():
        site.run("-o", site.folder / "draft")
        proxy = stack.enter_context(running_proxy(site.folder / "draft", site.server, site.database, "--probes"))
        return stack.enter_context(Client(proxy.connect()))

    with ExitStack() as stack:
        yield start


def test_a_token_opens_the_account_that_it_belongs_to(site, enforced):
    site.log(*([None, TOKEN.format(f"k{user}"), NAME.format(user)] for user in (1, 2)))
    assert showing(site.drafts()[0], "users", "name") == ["id IN (SELECT user_id FROM tokens_by_value)"]
    client = enforced()
    assert not client.allows(NAME.format(3))
    assert client.allows(TOKEN.format("k3"), NAME.format(3))
    assert not client.allows(NAME.format(1))


def test_a_token_does_not_explain_another_account_or_a_password(site):
    views, unsafe = site.drafts(
        [None, TOKEN.format("k1"), NAME.format(2)],
        [None, NAME.format(1)],
        [None, TOKEN.format("k3"), "SELECT id, password FROM users WHERE id = 3"],
    )
    assert showing(views, "users", "name") == showing(views, "users", "password") == []
    assert showing(unsafe, "users", "name") and showing(unsafe, "users", "password")


def test_a_check_for_a_blank_token_shows_no_other(site, enforced):
    check = "SELECT 1 FROM tokens WHERE value = BINARY '' LIMIT 1"
    views, unsafe = site.drafts([1, check])
    assert (showing(views, "tokens", "id"), unsafe) == (["value = '' AND _ME IS NOT NULL"], {})
    assert enforced().allows("SET @_ME = 2", check)


def test_a_draft_keeps_the_applications_not_in(site, enforced):
    site.log(*([user, FEED.format(f"b.user_id = {user}")] for user in (1, 2)))
    client = enforced()
    assert client.allows("SET @_ME = 4", FEED.format("b.user_id = 4"), "SELECT * FROM posts WHERE id = 1")
    assert not client.allows("SELECT * FROM posts WHERE id = 3")
    assert not client.allows("SELECT * FROM posts WHERE is_public = 1")


@pytest.mark.parametrize(
    "requests",
    [
        pytest.param([[1, FEED.format("b.user_id = 4")], [2, FEED.format("b.user_id = 2")]], id="another's blocks"),
        pytest.param([[1, FEED.format("b.user_id = 4")]], id="a constant"),
        pytest.param([[2, FEED.format("b.user_id = 2"), "SELECT * FROM posts WHERE is_public = 1"]], id="not always"),
    ],
)
def test_a_not_in_that_is_no_rule_about_the_user_is_left_out(site, requests):
    assert showing(site.drafts(*requests)[0], "posts", "body") == ["is_public = 1 AND _ME IS NOT NULL"]


OUTSIDE = "author_id NOT IN (SELECT owner_id FROM blocks WHERE user_id = {})"
PUBLIC = "SELECT * FROM posts WHERE is_public = 1"


@pytest.mark.parametrize(
    "sql",
    [
        f"SELECT posts.*, {OUTSIDE} FROM posts WHERE is_public = 1",
        f"{PUBLIC} AND NOT (id > 1 AND {OUTSIDE})",
        f"{PUBLIC} AND (id > 0 OR {OUTSIDE})",
        f"{PUBLIC} AND {OUTSIDE} UNION {PUBLIC} AND id > 2",
        f"SELECT b.* FROM posts a, posts b WHERE a.is_public = 1 AND b.is_public = 1 AND a.{OUTSIDE}",
        f"WITH b AS (SELECT owner_id, user_id FROM blocks) {PUBLIC} AND {OUTSIDE.replace('blocks', 'b')}",
        f"{PUBLIC} AND {OUTSIDE.replace('{}', '{} OR id = ' + '0' * 5000)}",
    ],
    ids=["selected", "negated", "optional", "one branch", "one alias", "of a WITH query", "long number"],
)
def test_a_not_in_that_does_not_filter_every_row_is_left_out(site, sql):
    views, _ = site.drafts(*([user, sql.format(user)] for user in (1, 2)))
    assert showing(views, "posts", "body") == ["is_public = 1 AND _ME IS NOT NULL"]


def test_a_flag_that_equals_the_only_users_id_stays_a_constant(site):
    site.server.execute(site.database, "ALTER TABLE blocks ADD active INT NOT NULL DEFAULT 1")
    views, _ = site.drafts([1, FEED.format("b.user_id = 1 AND b.active = 1")])
    (condition,) = showing(views, "posts", "body")
    assert "b.user_id = _ME AND b.active = 1" in condition.replace("`", "")


def test_only_a_unique_column_gets_a_view_of_its_blanks(site):
    views, _ = site.drafts([9, "SELECT id FROM users WHERE password = ''"])
    assert showing(views, "users", "password") == []


def test_a_parameter_that_names_a_project_gets_no_more_columns(site):
    site.log([None, "SELECT id, title FROM issues WHERE is_private = 0"], [1, NAME.format(1)], [2, NAME.format(2)])
    for project in (2, 3):
        asked = (f"SELECT id FROM projects WHERE id = {project}", f"SELECT id FROM issues WHERE project_id = {project}")
        site.log([None, *asked], context={"_PROJECT_ID": project})
    assert showing(site.drafts()[0], "issues", "title") == ["is_private = 0"]


@pytest.mark.parametrize(
    ("kind", "asked", "has_data", "is_tested"),
    [
        ("Issue", "", True, False),
        ("Project", "", True, True),
        ("Issue", "", False, True),
        ("Issue", " AND subject_type = 'Issue'", True, True),
    ],
)
def test_a_join_leaves_its_kind_out_only_if_it_must_and_there_is_no_other(site, kind, asked, has_data, is_tested):
    site.server.execute(site.database, f"INSERT INTO notes VALUES (3, '{kind}', 99, 'c')")
    mine = "SELECT n.* FROM notes n JOIN issues i ON i.id = n.subject_id WHERE i.author_id = {}"
    requests = ([user, mine.format(user) + asked, f"{mine.format(user)} AND subject_type = 'Issue'"] for user in (1, 2))
    conditions = showing(site.drafts(*requests, data=has_data)[0], "notes", "body")
    assert any("issues" in one and "subject_type" not in one for one in conditions) != is_tested


def test_an_empty_table_of_users_rows_is_not_published(site):
    views, unsafe = site.drafts([None, "SELECT * FROM commits"], [1, "SELECT * FROM commits WHERE user_id = 1"])
    assert (showing(views, "commits", "message"), showing(unsafe, "commits", "message")) == (["user_id = _ME"], [""])


def test_what_only_an_administrator_read_is_not_for_every_user(site):
    me = "SELECT id, is_admin FROM users WHERE id = {}"
    views, _ = site.drafts([9, me.format(9), "SELECT id, host FROM directories"], [1, me.format(1)])
    assert showing(views, "directories", "host") == ["EXISTS (SELECT 1 FROM users WHERE id = _ME AND is_admin = 1)"]


def test_a_grant_that_the_server_evaluates_is_vetted(site):
    site.has("const-decls.txt", "_ME:int;")
    site.has("writes.sql", "GRANT DELETE ON issues WHERE project_id NOT IN (SELECT project_id FROM members);")
    _, unsafe = site.drafts([1, "DELETE FROM members WHERE user_id = 1"], kind="grants")
    assert ["widen their own rights" in why for why in unsafe.values()] == [True]


def test_the_draft_is_the_same_in_every_run(site):
    files = (
        "SELECT f.* FROM files f JOIN {0} p ON p.id = f.container_id WHERE container_type = '{1}' AND author_id = {2}"
    )
    kinds = (("issues", "Issue"), ("posts", "Post"))
    site.log(*([user, *(files.format(*kind, user) for kind in kinds)] for user in (1, 2)))
    command = [
        BLOCKAID,
        "suggest",
        "log",
        "--policy",
        "policy",
        "--probes",
        "--upstream",
        site.server.url(site.database),
    ]
    runs = (
        subprocess.run(
            command, cwd=site.folder, env=clean_environment(PYTHONHASHSEED=seed), capture_output=True, check=True
        )
        for seed in "5678"
    )
    (draft,) = {run.stdout.decode() for run in runs}
    assert "FROM my_issues" in draft and "FROM my_posts" in draft
