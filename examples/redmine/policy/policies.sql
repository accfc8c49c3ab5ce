-- What a Redmine user may read. A project's status 9 means archived.

-- Configuration, which holds nobody's work

CREATE VIEW all_roles AS SELECT * FROM roles;
CREATE VIEW all_trackers AS SELECT * FROM trackers;
CREATE VIEW all_statuses AS SELECT * FROM issue_statuses;
CREATE VIEW all_workflows AS SELECT * FROM workflows;
CREATE VIEW all_enumerations AS SELECT * FROM enumerations;
CREATE VIEW all_custom_fields AS SELECT * FROM custom_fields;
CREATE VIEW custom_fields_by_project AS SELECT * FROM custom_fields_projects;
CREATE VIEW custom_fields_by_role AS SELECT * FROM custom_fields_roles;
CREATE VIEW custom_fields_by_tracker AS SELECT * FROM custom_fields_trackers;
CREATE VIEW modules_by_project AS SELECT * FROM enabled_modules;
CREATE VIEW trackers_by_project AS SELECT * FROM projects_trackers;
CREATE VIEW setting_dates AS SELECT id, updated_on FROM settings;
CREATE VIEW plain_settings AS SELECT * FROM settings WHERE name NOT IN ('sys_api_key', 'mail_handler_api_key');

-- Outlines, with no names or text. Redmine tells 403 from 404, and sums over trees that have hidden parts.

CREATE VIEW project_outline AS SELECT id, identifier, status, is_public, parent_id, lft, rgt FROM projects;
CREATE VIEW issue_outline AS SELECT id, root_id, lft, rgt FROM issues;
CREATE VIEW projects_with_versions AS SELECT DISTINCT project_id FROM versions;

-- People

CREATE VIEW directory AS
SELECT id, type, login, firstname, lastname, admin, status, language, mail_notification, auth_source_id, created_on,
       updated_on, last_login_on, must_change_passwd, passwd_changed_on, twofa_scheme, twofa_required
FROM users;

CREATE VIEW password_being_checked AS SELECT id, hashed_password, salt FROM users WHERE login = _LOGIN;
CREATE VIEW my_tokens AS SELECT * FROM tokens WHERE user_id = _MY_UID;
CREATE VIEW presented_token AS SELECT * FROM tokens WHERE value = _TOKEN;
CREATE VIEW my_groups AS SELECT * FROM groups_users WHERE user_id = _MY_UID;
CREATE VIEW my_addresses AS SELECT * FROM email_addresses WHERE user_id = _MY_UID;
CREATE VIEW my_preferences AS SELECT * FROM user_preferences WHERE user_id = _MY_UID;

-- Redmine looks this up for the built-in user who stands for all visitors.
CREATE VIEW visitor_preferences AS
SELECT p.* FROM user_preferences p JOIN users u ON u.id = p.user_id WHERE u.type = 'AnonymousUser';

-- Mine, archived projects included, and those of the built-in user and groups, who are nobody in particular.
CREATE VIEW my_memberships AS SELECT * FROM members WHERE user_id = _MY_UID;
CREATE VIEW my_member_roles AS SELECT mr.* FROM member_roles mr JOIN my_memberships m ON m.id = mr.member_id;

CREATE VIEW builtin_memberships AS
SELECT m.* FROM members m JOIN users u ON u.id = m.user_id
WHERE u.type IN ('AnonymousUser', 'GroupAnonymous', 'GroupNonMember');

CREATE VIEW builtin_member_roles AS SELECT mr.* FROM member_roles mr JOIN builtin_memberships m ON m.id = mr.member_id;

-- Mail. A job runs as its recipient, and Redmine leaves out the sender if the sender prefers that.

CREATE VIEW sender_addresses AS SELECT * FROM email_addresses WHERE user_id = _SENDER;
CREATE VIEW sender_preferences AS SELECT * FROM user_preferences WHERE user_id = _SENDER;

CREATE VIEW member_preferences AS
SELECT p.* FROM user_preferences p JOIN members m ON m.user_id = p.user_id JOIN issues i ON i.project_id = m.project_id
WHERE i.id = _NOTIFYING;

CREATE VIEW watcher_addresses AS
SELECT e.* FROM email_addresses e JOIN watchers w ON w.user_id = e.user_id
WHERE e.is_default = TRUE AND w.watchable_type = 'Issue' AND w.watchable_id = _NOTIFYING;

-- Projects

CREATE VIEW visible_projects AS
SELECT * FROM projects
WHERE status <> 9 AND (is_public = TRUE OR id IN (SELECT project_id FROM members WHERE user_id = _MY_UID));

CREATE VIEW visible_members AS SELECT m.* FROM members m JOIN visible_projects p ON p.id = m.project_id;
CREATE VIEW visible_member_roles AS SELECT mr.* FROM member_roles mr JOIN visible_members m ON m.id = mr.member_id;
CREATE VIEW visible_categories AS SELECT c.* FROM issue_categories c JOIN visible_projects p ON p.id = c.project_id;
CREATE VIEW visible_versions AS SELECT v.* FROM versions v JOIN visible_projects p ON p.id = v.project_id;
CREATE VIEW shared_versions AS SELECT * FROM versions WHERE sharing IN ('system', 'tree', 'hierarchy', 'descendants');
CREATE VIEW visible_wikis AS SELECT w.* FROM wikis w JOIN visible_projects p ON p.id = w.project_id;

-- My roles in each module of each project: a member's, and in a public project the built-in ones, which are 2 for
-- everybody and 1 for those who have logged in. `permissions` is a list in YAML.
CREATE VIEW my_rights AS
SELECT p.id AS project_id, em.name AS module, r.permissions, r.issues_visibility, r.time_entries_visibility
FROM projects p JOIN enabled_modules em ON em.project_id = p.id, roles r
WHERE p.status <> 9
  AND (p.is_public = TRUE AND (r.builtin = 2 OR r.builtin = 1 AND _MY_UID > 0)
       OR EXISTS (SELECT 1 FROM members m JOIN member_roles mr ON mr.member_id = m.id
                  WHERE m.user_id = _MY_UID AND m.project_id = p.id AND mr.role_id = r.id));

-- Issues

CREATE VIEW visible_issues AS
SELECT i.* FROM issues i JOIN my_rights r ON r.project_id = i.project_id
WHERE r.module = 'issue_tracking' AND r.permissions LIKE '%:view_issues%'
  AND (r.issues_visibility = 'all'
       OR r.issues_visibility = 'default' AND i.is_private = FALSE
       OR i.author_id = _MY_UID
       OR i.assigned_to_id = _MY_UID
       OR i.assigned_to_id IN (SELECT group_id FROM groups_users WHERE user_id = _MY_UID));

-- An issue cannot be closed while a subtask is open, even a hidden one.
CREATE VIEW subtask_statuses AS
SELECT s.id, s.status_id FROM issues s JOIN visible_issues i ON s.root_id = i.root_id
WHERE s.lft > i.lft AND s.rgt < i.rgt;

CREATE VIEW issue_category AS SELECT c.* FROM issue_categories c JOIN visible_issues i ON i.category_id = c.id;
CREATE VIEW issue_version AS SELECT v.* FROM versions v JOIN visible_issues i ON i.fixed_version_id = v.id;
CREATE VIEW relations_from AS SELECT r.* FROM issue_relations r JOIN visible_issues i ON i.id = r.issue_from_id;
CREATE VIEW relations_to AS SELECT r.* FROM issue_relations r JOIN visible_issues i ON i.id = r.issue_to_id;

CREATE VIEW issue_fields AS
SELECT v.* FROM custom_values v JOIN visible_issues i ON i.id = v.customized_id WHERE v.customized_type = 'Issue';

CREATE VIEW issue_attachments AS
SELECT a.* FROM attachments a JOIN visible_issues i ON i.id = a.container_id WHERE a.container_type = 'Issue';

CREATE VIEW issue_watchers AS
SELECT w.* FROM watchers w JOIN visible_issues i ON i.id = w.watchable_id WHERE w.watchable_type = 'Issue';

-- Notes. A private one still takes up a number in the history.

CREATE VIEW note_numbers AS
SELECT j.id, j.journalized_type, j.journalized_id, j.created_on
FROM journals j JOIN visible_issues i ON i.id = j.journalized_id WHERE j.journalized_type = 'Issue';

CREATE VIEW visible_notes AS
SELECT j.* FROM journals j JOIN visible_issues i ON i.id = j.journalized_id
WHERE j.journalized_type = 'Issue'
  AND (j.private_notes = FALSE
       OR j.user_id = _MY_UID
       OR i.project_id IN (SELECT project_id FROM my_rights r WHERE permissions LIKE '%:view_private_notes%'));

CREATE VIEW visible_changes AS SELECT d.* FROM journal_details d JOIN visible_notes j ON j.id = d.journal_id;

-- Saved queries: visibility 2 is for everybody, and 1 for the roles that are listed

CREATE VIEW my_queries AS SELECT * FROM queries WHERE user_id = _MY_UID;
CREATE VIEW global_queries AS SELECT * FROM queries WHERE visibility = 2 AND project_id IS NULL;

CREATE VIEW project_queries AS
SELECT q.* FROM queries q JOIN visible_projects p ON p.id = q.project_id WHERE q.visibility = 2;

CREATE VIEW queries_of_my_roles AS
SELECT q.*, qr.role_id
FROM queries q JOIN queries_roles qr ON qr.query_id = q.id JOIN member_roles mr ON mr.role_id = qr.role_id
     JOIN members m ON m.id = mr.member_id
WHERE q.visibility = 1 AND m.user_id = _MY_UID AND (q.project_id IS NULL OR q.project_id = m.project_id);

-- The other modules

CREATE VIEW visible_news AS
SELECT n.* FROM news n JOIN my_rights r ON r.project_id = n.project_id
WHERE r.module = 'news' AND r.permissions LIKE '%:view_news%';

CREATE VIEW visible_time AS
SELECT t.* FROM time_entries t JOIN my_rights r ON r.project_id = t.project_id
WHERE r.module = 'time_tracking' AND r.permissions LIKE '%:view_time_entries%'
  AND (r.time_entries_visibility = 'all' OR t.user_id = _MY_UID);

CREATE VIEW commits_of_issues AS
SELECT ci.issue_id, c.id, c.repository_id, s.project_id
FROM changesets_issues ci JOIN changesets c ON c.id = ci.changeset_id JOIN repositories s ON s.id = c.repository_id
     JOIN my_rights r ON r.project_id = s.project_id
WHERE r.module = 'repository' AND r.permissions LIKE '%:view_changesets%';

CREATE VIEW readable_wikis AS
SELECT w.* FROM wikis w JOIN my_rights r ON r.project_id = w.project_id
WHERE r.module = 'wiki' AND r.permissions LIKE '%:view_wiki_pages%';

CREATE VIEW visible_pages AS SELECT p.* FROM wiki_pages p JOIN readable_wikis w ON w.id = p.wiki_id;
CREATE VIEW visible_redirects AS SELECT r.* FROM wiki_redirects r JOIN readable_wikis w ON w.id = r.wiki_id;
CREATE VIEW page_texts AS SELECT c.* FROM wiki_contents c JOIN visible_pages p ON p.id = c.page_id;

CREATE VIEW page_attachments AS
SELECT a.* FROM attachments a JOIN visible_pages p ON p.id = a.container_id WHERE a.container_type = 'WikiPage';

CREATE VIEW page_watchers AS
SELECT w.* FROM watchers w JOIN visible_pages p ON p.id = w.watchable_id WHERE w.watchable_type = 'WikiPage';
