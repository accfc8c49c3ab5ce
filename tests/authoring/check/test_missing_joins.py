"""Forgotten joins are caught, and roles are not taken for them."""

import pytest

from blockaid.authoring.check.missing_joins import missing_joins
from blockaid.authoring.workspace import Workspace
from blockaid.config.ddl.script import read_ddl
from tests.authoring.check.forgetting import forgotten_joins
from tests.authoring.projects import Project
from tests.support.shared import CORPUS, SUITES, needs_corpus

# A site whose rights follow a tree of pages, and whose comments declare no foreign key.
SCHEMA = """\
CREATE TABLE auth_user (id INT PRIMARY KEY, is_admin BOOL, company_id INT, avatar_id INT);
CREATE TABLE companies (id INT PRIMARY KEY);
CREATE TABLE avatars (id INT PRIMARY KEY, company_id INT);
CREATE TABLE staff (user_id INT PRIMARY KEY, FOREIGN KEY (user_id) REFERENCES auth_user (id));
CREATE TABLE teams (id INT PRIMARY KEY, name VARCHAR(20));
CREATE TABLE members (user_id INT, team_id INT);
CREATE TABLE kinds (id INT PRIMARY KEY);
CREATE TABLE permissions (id INT PRIMARY KEY, kind_id INT, codename VARCHAR(20), UNIQUE (kind_id, codename));
CREATE TABLE team_permissions (team_id INT, permission_id INT);
CREATE TABLE pages (id INT PRIMARY KEY, path VARCHAR(99) UNIQUE, live BOOL, kind_id INT);
CREATE TABLE articles (page_ptr_id INT PRIMARY KEY, FOREIGN KEY (page_ptr_id) REFERENCES pages (id));
CREATE TABLE page_rights (team_id INT, permission_id INT, page_id INT, FOREIGN KEY (page_id) REFERENCES pages (id));
CREATE TABLE revisions (id INT PRIMARY KEY, object_id VARCHAR(9), kind_id INT, user_id INT);
CREATE TABLE comments (id INT PRIMARY KEY, owner_type VARCHAR(9), owner_id INT, user_id INT);
CREATE TABLE settings (name VARCHAR(20), value VARCHAR(20));
"""
ADMIN = "EXISTS (SELECT 1 FROM auth_user WHERE id = _UID AND is_admin)"
MAY = """EXISTS (SELECT 1 FROM members m JOIN {} r ON r.team_id = m.team_id JOIN permissions p ON p.id = r.permission_id
  WHERE m.user_id = _UID AND p.codename = 'edit')"""
EDITOR, EDITS_SOME_PAGE = MAY.format("team_permissions"), MAY.format("page_rights")
SUBTREES = """\
CREATE VIEW mine AS SELECT p.* FROM pages p, pages root JOIN page_rights r ON r.page_id = root.id
  JOIN members m ON m.team_id = r.team_id WHERE m.user_id = _UID AND p.path LIKE CONCAT(root.path, '%');
"""
REVISIONS = "SELECT r.* FROM revisions r JOIN mine p ON r.object_id = CAST(p.id AS CHAR);"


def warnings(folder, views, **files):
    project = Project.at(folder, views, **files)
    (folder / "schema.sql").write_text(SCHEMA)
    found = project.json("check", "--probes")["warnings"]
    return [warning["message"] for warning in found if warning["kind"] == "missing-join"]


@pytest.mark.parametrize(
    ("views", "ending"),
    [
        ("SELECT t.* FROM teams t, members m WHERE m.user_id = _UID", "is teams.id = members.team_id missing?"),
        ("SELECT c.* FROM comments c, auth_user u WHERE u.id = _UID", "is comments.user_id = auth_user.id missing?"),
        (
            "SELECT c.* FROM comments c, pages p WHERE c.owner_type = 'Page' AND p.live",
            "is comments.owner_id = pages.id missing?",
        ),
        ("SELECT a.* FROM articles a, pages p WHERE p.live", "is articles.page_ptr_id = pages.id missing?"),
        (f"SELECT * FROM pages WHERE {EDITS_SOME_PAGE}", "is pages.id = page_rights.page_id missing?"),
        (f"SELECT * FROM avatars WHERE {ADMIN}", "is avatars.company_id = auth_user.company_id missing?"),
        (
            f"SELECT * FROM settings WHERE {EDITOR.replace('r.team_id = m.team_id', 'TRUE')}",
            "is members.team_id = team_permissions.team_id missing?",
        ),
        (
            f"{SUBTREES}{REVISIONS} SELECT r.id FROM revisions r, pages p WHERE p.path = 'a'",
            "is a test of revisions.object_id against pages.id missing?",
        ),
        (
            "SELECT * FROM pages WHERE NOT EXISTS (SELECT 1 FROM page_rights WHERE team_id = 1)",
            "is pages.id = page_rights.page_id missing?",
        ),
        ("SELECT * FROM comments c, auth_user u WHERE u.id = _UID", "is comments.user_id = auth_user.id missing?"),
        ("SELECT t.id, s.name FROM teams t, settings s", "has no condition that joins teams to settings"),
        ("SELECT t.* FROM teams t, settings s", "has no condition that joins teams to settings"),
    ],
)
def test_a_forgotten_join(tmp_path, views, ending):
    (message,) = warnings(tmp_path, views)
    assert message.endswith(ending)


def test_a_forgotten_join_in_a_grant(tmp_path):
    grant = "GRANT UPDATE, DELETE ON teams WHERE EXISTS (SELECT 1 FROM members WHERE user_id = _UID)"
    assert warnings(tmp_path, "", writes_sql=grant) == [
        "this grant has no condition that joins teams to members; is teams.id = members.team_id missing?"
    ]


def test_a_subtree_whose_root_is_not_joined_to_what_is_elsewhere_a_role(tmp_path):
    rights = "page_rights r JOIN members m ON m.team_id = r.team_id WHERE m.user_id = _UID"
    views = f"GRANT SELECT ON teams, kinds WHERE EXISTS (SELECT 1 FROM {rights});"
    (message,) = warnings(tmp_path, views + SUBTREES.replace("r.page_id = root.id", "TRUE") + REVISIONS)
    assert message.endswith("is pages#2.id = page_rights.page_id missing?")


def test_only_the_view_at_fault_is_reported_and_not_those_built_on_it(tmp_path):
    views = SUBTREES.replace("r.page_id = root.id", "TRUE") + REVISIONS
    views += "SELECT a.* FROM articles a JOIN mine p ON p.id = a.page_ptr_id"
    (message,) = warnings(tmp_path, views)
    assert message.startswith("view mine has no condition")


@pytest.mark.parametrize(
    "views",
    [
        SUBTREES + REVISIONS,
        "CREATE VIEW me AS SELECT * FROM auth_user WHERE id = _UID;"
        "SELECT * FROM comments WHERE EXISTS (SELECT 1 FROM me)",
        "SELECT * FROM pages p WHERE NOT EXISTS (SELECT 1 FROM page_rights WHERE page_id = p.id)",
        "SELECT * FROM comments WHERE NOT EXISTS (SELECT 1 FROM staff WHERE user_id = _UID)",
        f"SELECT * FROM comments WHERE {ADMIN}",
        f"SELECT * FROM companies WHERE {ADMIN}",
        "SELECT c.* FROM comments c, staff s WHERE s.user_id = _UID",
        "SELECT p.* FROM pages p, auth_user me WHERE me.id = _UID AND (me.is_admin OR p.live)",
        f"SELECT * FROM revisions WHERE {EDITOR}",
        f"SELECT * FROM teams WHERE {EDITOR} AND {ADMIN}",
        "SELECT * FROM pages WHERE EXISTS (SELECT 1 FROM settings WHERE name = 'open' AND value = 'yes')",
        f"SELECT id FROM pages WHERE {EDITS_SOME_PAGE}; SELECT * FROM teams WHERE {EDITS_SOME_PAGE}",
        f"GRANT SELECT ON pages, articles WHERE {EDITS_SOME_PAGE}",
    ],
)
def test_no_false_alarm(tmp_path, views):
    assert warnings(tmp_path, views) == []


@needs_corpus
@pytest.mark.slow
def test_nine_in_ten_joins_that_are_taken_out_of_real_policies_are_caught():
    messages = []
    for suite in (*SUITES, "redmine"):
        workspace = Workspace.load(CORPUS / suite / "policy", read_ddl(CORPUS / suite / "schema.sql"), probes=True)
        assert list(missing_joins(workspace)) == []
        messages += (message for _, _, message in forgotten_joins(workspace))
    assert len(messages) > 400
    assert sum(map(bool, messages)) >= 0.9 * len(messages)
