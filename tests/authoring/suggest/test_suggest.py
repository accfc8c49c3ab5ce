"""The views that `blockaid suggest` drafts."""

import json

import pytest

from blockaid.config.ddl.script import read_ddl
from blockaid.config.policy.folder import load_policy
from harness.proxies import running_proxy
from tests.proxy.shadow.traffic import play
from tests.stored_files.test_format_1 import POLICY_OPTIONS, STORED
from tests.support.command import blockaid
from tests.support.logs import line

MY_PROJECTS = "SELECT project_id FROM members WHERE user_id = {}"


def issue_page(user, project, issue, *, may_see_private=False):
    first = [f"SELECT * FROM members WHERE user_id = {user}"] if user else []
    if may_see_private:
        first.append(f"SELECT r.* FROM member_roles r JOIN members m ON m.id = member_id WHERE user_id = {user}")
    return [
        user,
        *first,
        f"SELECT * FROM projects WHERE id = {project}",
        f"SELECT * FROM issues WHERE project_id = {project}" + " AND is_private = 0" * (not may_see_private),
        f"SELECT * FROM issues WHERE id = {issue}",
        f"SELECT * FROM files WHERE container_type = 'Issue' AND container_id = {issue}",
    ]


def refusals(tracker, *requests):
    """For each request, whether the draft refuses any of it."""
    assert tracker.run("-o", tracker.folder / "draft")[0] in (0, 1)
    patient = {"BLOCKAID_SOLVER_TIMEOUT": "120"}
    serving = running_proxy(tracker.folder / "draft", tracker.server, tracker.database, "--probes", env=patient)
    with serving as proxy, proxy.connect() as connection:
        return [1142 in play(connection, {"_ME": user}, sqls) for user, *sqls in requests]


@pytest.mark.parametrize("data", [True, False])
def test_rules_follow_names_from_a_membership_down_to_the_children(tracker, data):
    pages = issue_page(None, 1, 1), issue_page(3, 1, 1), issue_page(3, 2, 2), issue_page(4, 3, 3)
    assert tracker.drafts(*pages, data=data) == (
        {
            "my_members AS SELECT * FROM members WHERE user_id = _ME",
            "visible_projects AS SELECT * FROM projects WHERE id IN (SELECT project_id FROM my_members)"
            " OR is_public = 1",
            "visible_issues AS SELECT * FROM issues WHERE project_id IN (SELECT id FROM visible_projects)"
            " AND is_private = 0",
            "visible_files AS SELECT * FROM files WHERE container_id IN (SELECT id FROM visible_issues)"
            " AND container_type = 'Issue'",
        },
        {},
    )


def test_a_draft_serves_a_second_user_of_each_role_and_nobody_else(tracker):
    tracker.log(issue_page(None, 1, 1), issue_page(3, 2, 2), issue_page(1, 2, 4, may_see_private=True))
    served = issue_page(4, 3, 3), issue_page(4, 1, 1), issue_page(2, 3, 5, may_see_private=True)
    bugs = issue_page(4, 2, 2), issue_page(4, 3, 5), issue_page(2, 2, 4, may_see_private=True), issue_page(None, 3, 3)
    assert refusals(tracker, *served, *bugs) == [False] * len(served) + [True] * len(bugs)


def test_rights_and_restrictions_follow_a_tree_that_is_walked_by_slug(tracker):
    def page(user, parent, slug):
        return [user, f"SELECT * FROM pages WHERE path LIKE '{parent}%' AND slug = '{slug}'"]

    rights = "SELECT * FROM page_permissions WHERE user_id = {}"
    tracker.log(page(None, "0", "home"), page(None, "01", "news"), [*page(1, "0101", "d"), rights.format(1)])
    served = page(None, "01", "news"), page(2, "0102", "e"), page(2, "0102", "minutes")
    bugs = page(None, "0101", "d"), page(None, "0102", "minutes"), page(2, "0101", "d")
    assert refusals(tracker, *served, *bugs) == [False] * len(served) + [True] * len(bugs)


def test_equal_ids_make_no_join(tracker):
    views, _ = tracker.drafts([1, "SELECT id, name FROM users WHERE id = 1", "SELECT * FROM invitations WHERE id = 1"])
    assert "all_invitations AS SELECT id, `desc`, status FROM invitations WHERE _ME IS NOT NULL" in views


def test_the_database_shows_whose_rows_were_read_where_the_log_does_not(tracker):
    pages = (
        [3, MY_PROJECTS.format(3), "SELECT title FROM issues WHERE id = 2"],
        [4, "SELECT title FROM issues WHERE id = 3"],
    )
    assert any(
        "FROM issues WHERE project_id IN (SELECT project_id FROM my_members)" in v for v in tracker.drafts(*pages)[0]
    )
    assert any(view.endswith("FROM issues WHERE _ME IS NOT NULL") for view in tracker.drafts(data=False)[0])


def test_an_administrator_gets_every_table_but_no_credentials(tracker):
    admin = "WHERE EXISTS (SELECT 1 FROM users WHERE id = _ME AND is_admin = 1)"
    me = "SELECT * FROM users WHERE id = {}"
    views, unsafe = tracker.drafts([9, me.format(9), "SELECT * FROM issues", "SELECT * FROM users"], [1, me.format(1)])
    assert views == {
        f"GRANT SELECT ON * EXCEPT (invitations, users) {admin}",
        "my_users AS SELECT * FROM users WHERE id = _ME",
        f"users_for_admin AS SELECT id, name, email, is_admin FROM users {admin}",
    }
    assert [*unsafe.values()] == ["it shows what looks like other people's credentials: password"]


def test_nobody_gets_what_only_users_were_seen_to_read(tracker):
    name = "SELECT name FROM users WHERE id = {}"
    views, unsafe = tracker.drafts([None, name.format(1)], [1, name.format(1), name.format(2), "SELECT * FROM roles"])
    assert views == {
        "all_users AS SELECT id, name FROM users WHERE _ME IS NOT NULL",
        "all_roles AS SELECT * FROM roles WHERE _ME IS NOT NULL",
    }
    assert [*unsafe.values()] == ["it shows to anybody rows that no visitor was seen to read"]
    code, output, _ = tracker.run()
    assert (code, f"-- For: {name.format(1)}\n-- CREATE VIEW" in output) == (1, True)


def test_one_stray_load_does_not_open_a_table(tracker):
    load = "SELECT * FROM issues WHERE id = {}"
    views, unsafe = tracker.drafts([3, MY_PROJECTS.format(3), *map(load.format, (2, 6, 3))], [4, load.format(7)])
    assert not any("IS NOT NULL" in view for view in views)
    assert ["a few loads by key" in why for why in unsafe.values()] == [True]


def test_whoever_presents_a_token_gets_its_row(tracker):
    views, _ = tracker.drafts([None, "SELECT * FROM invitations WHERE token = 'k3y'"])
    assert views == {"invitations_by_token AS SELECT * FROM invitations WHERE token = _INVITATIONS_TOKEN"}
    assert json.loads(tracker.run("--json")[1])["declarations"] == ["_INVITATIONS_TOKEN:string lookup;"]


def test_it_builds_on_the_policy_even_from_a_log_that_is_older(tracker):
    tracker.has("const-decls.txt", "_ME:int")
    ours = "SELECT p.* FROM projects p JOIN members m ON m.project_id = p.id WHERE m.user_id = _ME"
    tracker.has("policies.sql", f"CREATE VIEW ours AS {ours}; SELECT * FROM members WHERE user_id = _ME")
    views, _ = tracker.drafts(issue_page(3, 2, 2)[:4], issue_page(4, 3, 3)[:4])
    assert views == {
        "visible_issues AS SELECT * FROM issues WHERE project_id IN (SELECT id FROM ours) AND is_private = 0"
    }


def test_a_refusal_in_test_mode_is_drafted_and_work_outside_requests_is_not(tracker):
    tracker.log([1, "SELECT * FROM members WHERE user_id = 1"], enforced=True, rows=[], tags={"route": "members#index"})
    tracker.log([None, "SELECT * FROM issues"])
    found = json.loads(tracker.run("--json", data=False)[1])
    assert [(view["name"], view["routes"]) for view in found["views"]] == [("my_members", ["members#index"])]
    assert ["outside any request" in left["reason"] for left in found["undrafted"]] == [True]


def test_a_log_of_the_first_release():
    found = json.loads(blockaid("suggest", STORED / "decisions.jsonl", *POLICY_OPTIONS, "--json")[1])
    assert [(view["table"], bool(view["shapes"])) for view in found["views"]] == [("Events", True)]


def test_the_output_is_a_new_policy_in_which_text_stays_text(tracker, tmp_path):
    tracker.has("policies.sql", original := "SELECT id FROM files -- no semicolon")
    route = {"route": "a\nSELECT * FROM users;"}
    tracker.log([1, "SELECT id FROM invitations WHERE status = 'x''; SELECT * FROM users; -- \\\\'"], tags=route)
    code, _, messages = tracker.run("-o", tmp_path / "draft")
    assert (code, "blesses the application's bugs" in messages) == (0, True)
    assert "status = 'x''; " in (tmp_path / "draft/policies.sql").read_text()
    assert load_policy(tmp_path / "draft", read_ddl(tmp_path / "schema.sql")).shown.keys() == {"files", "invitations"}
    code, _, messages = tracker.run("-o", tmp_path / "policy")
    assert (code, "never overwritten" in messages) == (2, True)
    assert (tmp_path / "policy/policies.sql").read_text() == original


def test_it_says_what_it_cannot_draft_and_what_it_needs(tracker, tmp_path):
    (tmp_path / "log").write_text(
        line(sql="SELECT * FROM missing") + line(sql="SELECT * FROM roles", verdict="undetermined")
    )
    code, output, messages = tracker.run()
    assert (code, "NOT DRAFTED" in output, "roles" in output, "Undetermined" in messages) == (1, True, False, True)
    (tmp_path / "log").write_text(line())
    code, _, messages = tracker.run()
    assert (code, "--log-values" in messages) == (2, True)


def test_a_visitors_search_for_one_address_does_not_publish_the_others(tracker):
    views, unsafe = tracker.drafts([None, "SELECT id FROM users WHERE email LIKE 'new@x'"], [1, "SELECT id FROM roles"])
    assert (len(views), [*unsafe]) == (1, ["all_users AS SELECT id, email FROM users"])


def test_a_built_in_user_who_stands_for_visitors_is_not_logged_in(tracker):
    add_type = "ALTER TABLE users ADD type VARCHAR(20) DEFAULT 'User'"
    tracker.server.execute(tracker.database, add_type, "UPDATE users SET type = 'AnonymousUser' WHERE id = 4")
    views, _ = tracker.drafts([4, "SELECT id FROM users WHERE id = 4"], [1, "SELECT * FROM roles"])
    assert "all_roles AS SELECT * FROM roles WHERE _ME <> 4" in views


def test_an_alternative_that_is_always_false_asks_for_nothing(tracker):
    sql = "SELECT * FROM projects WHERE is_public = 1 OR (1=0)"
    assert tracker.drafts([None, sql]) == ({"visible_projects AS SELECT * FROM projects WHERE is_public = 1"}, {})


def test_a_visitors_list_that_happened_to_miss_private_rows_does_not_publish_them(tracker):
    drafted, unsafe = tracker.drafts([None, "SELECT MAX(title) FROM issues"])
    assert not any("title" in view and "WHERE" not in view for view in drafted)
    assert any("marked as private" in why for view, why in unsafe.items() if "FROM issues" in view)


def test_an_outline_of_private_rows_does_not_publish_their_children(tracker):
    tracker.server.execute(tracker.database, "INSERT INTO issues VALUES (8, 1, 2, 1, 't', 'b')")
    users = [issue_page(user, 1, 1, may_see_private=True) for user in (3, 4)]
    tracker.log([None, "SELECT id, author_id FROM issues WHERE project_id = 1"], issue_page(None, 1, 1), *users)
    files = "SELECT * FROM files WHERE container_type = 'Issue' AND container_id = {}"
    assert refusals(tracker, [None, files.format(1)], [None, files.format(8)]) == [False, True]


def test_a_setting_that_is_a_credential_is_left_out(tracker):
    setting = "SELECT * FROM settings WHERE name = '{}'"
    tracker.log([None, setting.format("title"), "SELECT MAX(id) FROM settings"])
    assert refusals(tracker, [None, setting.format("theme")], [None, setting.format("mail_api_key")]) == [False, True]


def test_that_a_visitor_read_one_members_address_does_not_publish_the_others(tracker):
    tracker.server.execute(tracker.database, "UPDATE members SET project_id = 1")
    members = "SELECT * FROM projects WHERE id = 1", "SELECT * FROM members WHERE project_id = 1"
    tracker.log([None, *members, "SELECT * FROM addresses WHERE user_id = 1"], [3, MY_PROJECTS.format(3)])
    assert refusals(tracker, [None, *members], [None, *members, "SELECT * FROM addresses WHERE user_id = 3"]) == [
        False,
        True,
    ]
