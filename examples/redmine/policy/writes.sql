-- What a Redmine user may write: logging in and out, notes, and changes to issue categories.
-- Every other form is refused.

-- Logging in and out

GRANT UPDATE (last_login_on) ON users WHERE login = _LOGIN;
GRANT INSERT, UPDATE (updated_on), DELETE ON tokens WHERE user_id = _MY_UID;

-- Visiting a project adds it to a list among the preferences.

GRANT INSERT, UPDATE (others) ON user_preferences WHERE user_id = _MY_UID;

-- Notes. Adding one touches its issue, and makes its author a watcher.

GRANT INSERT ON journals
WHERE journalized_type = 'Issue' AND user_id = _MY_UID
  AND journalized_id IN (SELECT i.id FROM visible_issues i JOIN my_rights r ON r.project_id = i.project_id
                         WHERE r.permissions LIKE '%:add_issue_notes%');

GRANT UPDATE (lock_version, updated_on) ON issues
WHERE id IN (SELECT id FROM visible_issues)
  AND project_id IN (SELECT project_id FROM my_rights WHERE permissions LIKE '%:add_issue_notes%');

GRANT INSERT ON watchers
WHERE watchable_type = 'Issue' AND user_id = _MY_UID AND watchable_id IN (SELECT id FROM visible_issues);

GRANT UPDATE (notes) ON journals
WHERE journalized_type = 'Issue'
  AND journalized_id IN (SELECT i.id FROM visible_issues i JOIN my_rights r ON r.project_id = i.project_id
                         WHERE r.permissions LIKE '%:edit_issue_notes%'
                            OR r.permissions LIKE '%:edit_own_issue_notes%' AND journals.user_id = _MY_UID);

-- Categories

GRANT UPDATE ON issue_categories
WHERE project_id IN (SELECT project_id FROM my_rights WHERE permissions LIKE '%:manage_categories%');
