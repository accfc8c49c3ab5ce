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
  SELECT MAX(permissions REGEXP ':(add_issue_notes|(add|edit|edit_own|copy)_issues|manage_issue_relations)')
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
  SELECT MAX(permissions REGEXP ':(manage_issue_relations|copy_issues)')
  FROM my_active_rights r JOIN visible_issues i ON i.project_id = r.project_id
  WHERE i.id IN (issue_relations.issue_from_id, issue_relations.issue_to_id));

-- Any save adds the blank values that an issue lacks.
GRANT INSERT ON custom_values
WHERE customized_type = 'Issue' AND value IS NULL AND customized_id IN (SELECT id FROM visible_issues);

-- Giving an issue away, or making it private, may hide it from me before the rest of the edit is stored. The issue's own
-- UPDATE comes first in the transaction, and needs it to be visible. Its author never loses sight of it.
GRANT INSERT, UPDATE (value), DELETE ON custom_values WHERE customized_type = 'Issue' AND customized_id = _HANDING_OVER AND (
  SELECT MAX(module = 'issue_tracking' AND permissions LIKE '%:edit_issues%')
  FROM my_active_rights r JOIN issues i ON i.project_id = r.project_id WHERE i.id = _HANDING_OVER);

GRANT INSERT ON journals WHERE journalized_type = 'Issue' AND journalized_id = _HANDING_OVER AND user_id = _MY_UID AND (
  SELECT MAX(module = 'issue_tracking' AND permissions LIKE '%:edit_issues%')
  FROM my_active_rights r JOIN issues i ON i.project_id = r.project_id WHERE i.id = _HANDING_OVER);

-- A copy's attachments keep their authors.
GRANT INSERT, DELETE ON attachments WHERE container_type = 'Issue' AND (
  SELECT MAX(permissions LIKE '%:edit_issues%' OR permissions REGEXP ':(add|edit_own)_issues' AND i.author_id = _MY_UID)
  FROM my_active_rights r JOIN visible_issues i ON i.project_id = r.project_id WHERE i.id = attachments.container_id);

-- An issue is deleted with all that belongs to it, but its time may be kept, or go to another issue.

GRANT DELETE ON issues WHERE id IN (SELECT id FROM deletable_issues);
GRANT DELETE ON journals WHERE journalized_id IN (SELECT id FROM deletable_issues);
GRANT DELETE ON journal_details WHERE journal_id IN (SELECT j.id FROM journals j JOIN deletable_issues i ON i.id = j.journalized_id);
GRANT DELETE ON attachments WHERE container_type = 'Issue' AND container_id IN (SELECT id FROM deletable_issues);
GRANT DELETE ON custom_values WHERE customized_type = 'Issue' AND customized_id IN (SELECT id FROM deletable_issues);
GRANT DELETE ON watchers WHERE watchable_type = 'Issue' AND watchable_id IN (SELECT id FROM deletable_issues);
GRANT DELETE ON changesets_issues WHERE issue_id IN (SELECT id FROM deletable_issues);
GRANT DELETE ON issue_relations WHERE issue_from_id IN (SELECT id FROM deletable_issues);
GRANT DELETE ON issue_relations WHERE issue_to_id IN (SELECT id FROM deletable_issues);

GRANT UPDATE (issue_id, project_id), DELETE ON time_entries WHERE issue_id IN (SELECT id FROM deletable_issues)
WITH CHECK (issue_id IS NULL OR issue_id IN (SELECT id FROM visible_issues));

-- Time follows its issue to another project.
GRANT UPDATE (project_id) ON time_entries WHERE issue_id IN (SELECT id FROM visible_issues)
WITH CHECK (EXISTS (SELECT 1 FROM issues i WHERE i.id = time_entries.issue_id AND i.project_id = time_entries.project_id));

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

GRANT INSERT, UPDATE (value) ON custom_values WHERE customized_type = 'TimeEntry' AND (
  SELECT MAX(t.author_id = _MY_UID OR permissions LIKE '%:edit_time_entries%')
  FROM my_active_rights r JOIN time_entries t ON t.project_id = r.project_id WHERE t.id = custom_values.customized_id);

GRANT DELETE ON custom_values WHERE customized_type = 'TimeEntry'
  AND customized_id IN (SELECT t.id FROM time_entries t JOIN deletable_issues i ON i.id = t.issue_id);

-- News

GRANT ALL ON news WHERE (
  SELECT MAX(module = 'news' AND permissions LIKE '%:manage_news%') FROM my_active_rights WHERE project_id = news.project_id);

GRANT UPDATE (comments_count) ON news WHERE id IN (SELECT id FROM visible_news);

GRANT INSERT ON comments WHERE commented_type = 'News' AND author_id = _MY_UID AND (
  SELECT MAX(permissions LIKE '%:comment_news%')
  FROM my_active_rights r JOIN visible_news n ON n.project_id = r.project_id WHERE n.id = comments.commented_id);

GRANT DELETE ON comments WHERE commented_type = 'News' AND commented_id IN (SELECT id FROM managed_news);
GRANT DELETE ON watchers WHERE watchable_type = 'News' AND watchable_id IN (SELECT id FROM managed_news);
GRANT DELETE ON attachments WHERE container_type = 'News' AND container_id IN (SELECT id FROM managed_news);

-- Wikis. A protected page takes a further permission.

GRANT ALL ON wiki_pages WHERE (
  SELECT MAX(permissions REGEXP ':(edit|rename|delete|protect)_wiki_pages[^_]')
     AND (NOT wiki_pages.protected OR MAX(permissions LIKE '%:protect_wiki_pages%'))
  FROM my_active_rights r JOIN readable_wikis w ON w.project_id = r.project_id WHERE w.id = wiki_pages.wiki_id);

GRANT UPDATE (wiki_id, title, parent_id) ON wiki_pages WHERE (
  SELECT MAX(permissions LIKE '%:rename_wiki_pages%')
  FROM my_active_rights r JOIN readable_wikis w ON w.project_id = r.project_id WHERE w.id = wiki_pages.wiki_id)
  AND (protected = FALSE OR wiki_id IN (SELECT id FROM guarded_wikis))
WITH CHECK ((
  SELECT MAX(permissions LIKE '%:rename_wiki_pages%')
  FROM my_active_rights r JOIN readable_wikis w ON w.project_id = r.project_id WHERE w.id = wiki_pages.wiki_id));

GRANT UPDATE (protected) ON wiki_pages WHERE wiki_id IN (SELECT id FROM guarded_wikis);

GRANT ALL ON wiki_contents WHERE (
  SELECT MAX(permissions REGEXP ':(edit|delete)_wiki_pages[^_]') AND MAX(NOT p.protected OR permissions LIKE '%:protect_wiki_pages%')
  FROM my_active_rights r JOIN readable_wikis w ON w.project_id = r.project_id JOIN wiki_pages p ON p.wiki_id = w.id
  WHERE p.id = wiki_contents.page_id);

GRANT INSERT ON wiki_content_versions WHERE author_id = _MY_UID AND (
  SELECT MAX(permissions LIKE '%:edit_wiki_pages%')
  FROM my_active_rights r JOIN readable_wikis w ON w.project_id = r.project_id JOIN wiki_pages p ON p.wiki_id = w.id
  WHERE p.id = wiki_content_versions.page_id);

GRANT DELETE ON wiki_content_versions
WHERE wiki_content_id IN (SELECT c.id FROM wiki_contents c JOIN deletable_pages p ON p.id = c.page_id);

GRANT DELETE ON attachments WHERE container_type = 'WikiPage' AND container_id IN (SELECT id FROM deletable_pages);
GRANT DELETE ON watchers WHERE watchable_type = 'WikiPage' AND watchable_id IN (SELECT id FROM deletable_pages);
GRANT UPDATE (parent_id) ON wiki_pages WHERE parent_id IN (SELECT id FROM deletable_pages) WITH CHECK (parent_id IS NULL);

GRANT DELETE ON attachments WHERE container_type = 'WikiPage' AND (
  SELECT MAX(permissions LIKE '%:delete_wiki_pages_attachments%') AND MAX(NOT p.protected OR permissions LIKE '%:protect_wiki_pages%')
  FROM my_active_rights r JOIN readable_wikis w ON w.project_id = r.project_id JOIN wiki_pages p ON p.wiki_id = w.id
  WHERE p.id = attachments.container_id);

GRANT ALL ON wiki_redirects WHERE wiki_id IN (SELECT id FROM rearranged_wikis);
GRANT DELETE ON wiki_redirects WHERE redirects_to_wiki_id IN (SELECT id FROM rearranged_wikis);

GRANT UPDATE (start_page) ON wikis WHERE (
  SELECT MAX(permissions REGEXP ':(manage_wiki|rename_wiki_pages)') FROM my_active_rights WHERE project_id = wikis.project_id);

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

GRANT UPDATE (lft, rgt) ON projects WHERE _ARRANGING = 1;

-- Closing or reopening a project does the same to those below it.
GRANT UPDATE (status) ON projects
WHERE status IN (1, 5) AND EXISTS (
  SELECT 1 FROM projects top JOIN closable_projects c ON c.id = top.id
  WHERE top.id = _CLOSING AND projects.lft >= top.lft AND projects.rgt <= top.rgt);

GRANT ALL ON projects_trackers WHERE project_id IN (SELECT id FROM editable_projects);
GRANT ALL ON custom_fields_projects WHERE project_id IN (SELECT id FROM editable_projects);
GRANT ALL ON custom_values WHERE customized_type = 'Project' AND customized_id IN (SELECT id FROM editable_projects);

GRANT ALL ON enabled_modules WHERE (
  SELECT MAX(permissions LIKE '%:select_project_modules%') FROM my_active_rights WHERE project_id = enabled_modules.project_id);

GRANT INSERT ON wikis WHERE (
  SELECT MAX(permissions LIKE '%:select_project_modules%') FROM my_active_rights WHERE project_id = wikis.project_id);

GRANT ALL ON versions WHERE (
  SELECT MAX(permissions LIKE '%:manage_versions%') FROM my_active_rights WHERE project_id = versions.project_id);

GRANT ALL ON documents WHERE (
  SELECT MAX(module = 'documents' AND permissions REGEXP ':(add|edit|delete)_documents') FROM my_active_rights
  WHERE project_id = documents.project_id);

-- A new project. Any of my roles may allow one at the top, the built-in one too.

GRANT INSERT ON projects WHERE identifier = _FOUNDING AND parent_id IS NULL AND (
  SELECT MAX(permissions LIKE '%:add_project%') FROM roles
  WHERE builtin = _BUILTIN_ROLE OR id IN (SELECT role_id FROM my_member_roles));

GRANT INSERT ON projects WHERE identifier = _FOUNDING AND (
  SELECT MAX(permissions LIKE '%:add_subprojects%') FROM my_active_rights WHERE project_id = projects.parent_id);

GRANT INSERT ON enabled_modules WHERE project_id IN (SELECT id FROM new_project);
GRANT INSERT ON projects_trackers WHERE project_id IN (SELECT id FROM new_project);
GRANT INSERT ON custom_fields_projects WHERE project_id IN (SELECT id FROM new_project);
GRANT ALL ON custom_values WHERE customized_type = 'Project' AND customized_id IN (SELECT id FROM new_project);
GRANT INSERT ON wikis WHERE project_id IN (SELECT id FROM new_project);
GRANT UPDATE (assigned_to_id) ON issue_categories WHERE project_id IN (SELECT id FROM new_project);
GRANT INSERT, DELETE ON members WHERE project_id IN (SELECT id FROM new_project);
GRANT INSERT, DELETE ON member_roles WHERE member_id IN (SELECT id FROM first_members);
