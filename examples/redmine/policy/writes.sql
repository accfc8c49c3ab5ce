-- What a Redmine user may write. `(SELECT MAX(test) FROM my_active_rights WHERE ...)` reads: one of my roles there passes the test.

GRANT ALL ON * WHERE EXISTS (SELECT 1 FROM users WHERE id = _MY_UID AND admin = TRUE);

-- One's own account. Visitors share one, and may not change it.

GRANT UPDATE (last_login_on) ON users WHERE login = _LOGIN;

GRANT UPDATE (firstname, lastname, language, mail_notification, hashed_password, salt, passwd_changed_on,
              must_change_passwd, twofa_scheme, twofa_totp_key, twofa_totp_last_used_at, updated_on)
ON users WHERE id = _MY_UID AND type = 'User';

GRANT ALL ON tokens WHERE user_id = _MY_UID AND user_id IN (SELECT id FROM users WHERE type = 'User');
GRANT ALL ON email_addresses WHERE user_id = _MY_UID AND user_id IN (SELECT id FROM users WHERE type = 'User');
GRANT INSERT, UPDATE ON user_preferences WHERE user_id = _MY_UID;
GRANT UPDATE (mail_notification) ON members WHERE user_id = _MY_UID;
GRANT ALL ON custom_values WHERE customized_type = 'Principal' AND customized_id = _MY_UID;
GRANT ALL ON watchers WHERE user_id = _MY_UID;
GRANT ALL ON queries WHERE user_id = _MY_UID AND visibility = 0;

-- Issues

GRANT INSERT ON issues WHERE author_id = _MY_UID AND (
  SELECT MAX(module = 'issue_tracking' AND permissions LIKE '%:add_issues%') FROM my_active_rights
  WHERE project_id = issues.project_id);

GRANT UPDATE (tracker_id, subject, description, status_id, priority_id, category_id, fixed_version_id, assigned_to_id,
              parent_id, start_date, due_date, done_ratio, estimated_hours, is_private, closed_on, updated_on, lock_version)
ON issues WHERE (
  SELECT MAX(permissions LIKE '%:edit_issues%' OR permissions LIKE '%:edit_own_issues%' AND i.author_id = _MY_UID)
  FROM my_active_rights r JOIN visible_issues i ON i.project_id = r.project_id WHERE i.id = issues.id);

-- The same with a move, to a project in which I may add issues.
GRANT UPDATE (project_id,
              tracker_id, subject, description, status_id, priority_id, category_id, fixed_version_id, assigned_to_id,
              parent_id, start_date, due_date, done_ratio, estimated_hours, is_private, closed_on, updated_on, lock_version)
ON issues WHERE (
  SELECT MAX(permissions LIKE '%:edit_issues%' OR permissions LIKE '%:edit_own_issues%' AND i.author_id = _MY_UID)
  FROM my_active_rights r JOIN visible_issues i ON i.project_id = r.project_id WHERE i.id = issues.id)
WITH CHECK ((
  SELECT MAX(module = 'issue_tracking' AND permissions LIKE '%:add_issues%') FROM my_active_rights
  WHERE project_id = issues.project_id));

GRANT UPDATE (updated_on, lock_version) ON issues WHERE (
  SELECT MAX(permissions LIKE '%:add_issue_notes%')
  FROM my_active_rights r JOIN visible_issues i ON i.project_id = r.project_id WHERE i.id = issues.id);

-- A new or moved issue renumbers its tree, hidden parts included.
GRANT UPDATE (root_id, lft, rgt, lock_version) ON issues
WHERE (SELECT MAX(permissions REGEXP ':(add_issues|manage_subtasks|delete_issues)') FROM my_active_rights);

GRANT INSERT, UPDATE (value), DELETE ON custom_values WHERE customized_type = 'Issue' AND (
  SELECT MAX(permissions LIKE '%:edit_issues%' OR permissions REGEXP ':(add|edit_own)_issues' AND i.author_id = _MY_UID)
  FROM my_active_rights r JOIN visible_issues i ON i.project_id = r.project_id WHERE i.id = custom_values.customized_id);

GRANT INSERT ON journals WHERE journalized_type = 'Issue' AND user_id = _MY_UID AND (
  SELECT MAX(permissions REGEXP ':(add_issue_notes|edit_issues|edit_own_issues|manage_issue_relations)')
  FROM my_active_rights r JOIN visible_issues i ON i.project_id = r.project_id WHERE i.id = journals.journalized_id);

GRANT INSERT ON journal_details WHERE journal_id IN (SELECT id FROM journals WHERE user_id = _MY_UID);

GRANT UPDATE (notes, private_notes), DELETE ON journals WHERE (
  SELECT MAX(permissions LIKE '%:edit_issue_notes%' OR permissions LIKE '%:edit_own_issue_notes%' AND j.user_id = _MY_UID)
  FROM my_active_rights r JOIN visible_issues i ON i.project_id = r.project_id JOIN journals j ON j.journalized_id = i.id
  WHERE j.id = journals.id);

GRANT INSERT, DELETE ON watchers WHERE watchable_type = 'Issue' AND (
  SELECT MAX(permissions REGEXP ':(add|delete)_issue_watchers')
  FROM my_active_rights r JOIN visible_issues i ON i.project_id = r.project_id WHERE i.id = watchers.watchable_id);

GRANT INSERT, DELETE ON issue_relations WHERE (
  SELECT MAX(permissions LIKE '%:manage_issue_relations%')
  FROM my_active_rights r JOIN visible_issues i ON i.project_id = r.project_id
  WHERE i.id IN (issue_relations.issue_from_id, issue_relations.issue_to_id));

GRANT ALL ON issue_categories WHERE (
  SELECT MAX(permissions LIKE '%:manage_categories%') FROM my_active_rights WHERE project_id = issue_categories.project_id);

-- Time

GRANT INSERT ON time_entries WHERE author_id = _MY_UID AND (
  SELECT MAX(module = 'time_tracking' AND permissions REGEXP ':log_time[^_]') FROM my_active_rights
  WHERE project_id = time_entries.project_id
    AND (time_entries.user_id = _MY_UID OR permissions LIKE '%:log_time_for_other_users%'));

GRANT UPDATE, DELETE ON time_entries WHERE (
  SELECT MAX(module = 'time_tracking' AND permissions REGEXP ':edit_(own_)?time_entries') FROM my_active_rights
  WHERE project_id = time_entries.project_id
    AND (time_entries.user_id = _MY_UID OR permissions LIKE '%:edit_time_entries%'));

-- News

GRANT ALL ON news WHERE (
  SELECT MAX(module = 'news' AND permissions LIKE '%:manage_news%') FROM my_active_rights WHERE project_id = news.project_id);

GRANT UPDATE (comments_count) ON news WHERE id IN (SELECT id FROM visible_news);

GRANT INSERT ON comments WHERE commented_type = 'News' AND author_id = _MY_UID AND (
  SELECT MAX(permissions LIKE '%:comment_news%')
  FROM my_active_rights r JOIN visible_news n ON n.project_id = r.project_id WHERE n.id = comments.commented_id);

GRANT DELETE ON comments WHERE commented_type = 'News' AND (
  SELECT MAX(permissions LIKE '%:manage_news%')
  FROM my_active_rights r JOIN visible_news n ON n.project_id = r.project_id WHERE n.id = comments.commented_id);

-- Wikis. A protected page takes a further permission.

GRANT ALL ON wiki_pages WHERE (
  SELECT MAX(permissions REGEXP ':(edit|rename|delete|protect)_wiki_pages')
     AND (NOT wiki_pages.protected OR MAX(permissions LIKE '%:protect_wiki_pages%'))
  FROM my_active_rights r JOIN readable_wikis w ON w.project_id = r.project_id WHERE w.id = wiki_pages.wiki_id);

GRANT ALL ON wiki_contents WHERE (
  SELECT MAX(permissions REGEXP ':(edit|delete)_wiki_pages') AND MAX(NOT p.protected OR permissions LIKE '%:protect_wiki_pages%')
  FROM my_active_rights r JOIN readable_wikis w ON w.project_id = r.project_id JOIN wiki_pages p ON p.wiki_id = w.id
  WHERE p.id = wiki_contents.page_id);

GRANT INSERT ON wiki_content_versions WHERE author_id = _MY_UID AND (
  SELECT MAX(permissions LIKE '%:edit_wiki_pages%')
  FROM my_active_rights r JOIN readable_wikis w ON w.project_id = r.project_id JOIN wiki_pages p ON p.wiki_id = w.id
  WHERE p.id = wiki_content_versions.page_id);

-- Forums. A message changes the counts of its topic and its forum.

GRANT INSERT ON messages WHERE author_id = _MY_UID AND (
  SELECT MAX(permissions LIKE '%:add_messages%')
  FROM my_active_rights r JOIN visible_boards b ON b.project_id = r.project_id WHERE b.id = messages.board_id);

GRANT UPDATE (subject, content, locked, sticky, board_id, updated_on) ON messages WHERE (
  SELECT MAX(permissions REGEXP ':edit_(own_)?messages') FROM my_active_rights r JOIN visible_boards b ON b.project_id = r.project_id
  WHERE b.id = messages.board_id AND (messages.author_id = _MY_UID OR permissions LIKE '%:edit_messages%'));

GRANT UPDATE (replies_count, last_reply_id, updated_on) ON messages WHERE id IN (SELECT id FROM visible_messages);
GRANT UPDATE (topics_count, messages_count, last_message_id) ON boards WHERE id IN (SELECT id FROM visible_boards);

-- Attachments. An upload belongs to nothing until its form is saved.

GRANT INSERT, UPDATE, DELETE ON attachments WHERE author_id = _MY_UID;
GRANT UPDATE (downloads) ON attachments WHERE id IN (SELECT id FROM visible_files);

-- A project's settings

GRANT UPDATE (name, description, homepage, is_public, default_version_id, default_assigned_to_id, default_issue_query_id,
              updated_on)
ON projects WHERE (SELECT MAX(permissions LIKE '%:edit_project%') FROM my_active_rights WHERE project_id = projects.id);

GRANT ALL ON versions WHERE (
  SELECT MAX(permissions LIKE '%:manage_versions%') FROM my_active_rights WHERE project_id = versions.project_id);

GRANT ALL ON documents WHERE (
  SELECT MAX(module = 'documents' AND permissions REGEXP ':(add|edit|delete)_documents') FROM my_active_rights
  WHERE project_id = documents.project_id);
