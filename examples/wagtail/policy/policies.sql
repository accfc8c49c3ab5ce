-- Django's own needs, from `blockaid init`.
GRANT SELECT ON django_migrations, django_content_type, auth_permission;
CREATE VIEW session_by_key AS SELECT * FROM django_session WHERE session_key = _SESSION_KEY;
CREATE VIEW my_account AS SELECT * FROM auth_user WHERE id = _MY_UID;
CREATE VIEW account_by_username AS SELECT * FROM auth_user WHERE username = _LOGIN;
CREATE VIEW account_like_email AS SELECT * FROM auth_user WHERE email LIKE _LOGIN_PATTERN;
CREATE VIEW my_user_permissions AS SELECT * FROM auth_user_user_permissions WHERE user_id = _MY_UID;
CREATE VIEW my_memberships AS SELECT * FROM auth_user_groups WHERE user_id = _MY_UID;
CREATE VIEW my_group_permissions AS
  SELECT * FROM auth_group_permissions WHERE group_id IN (SELECT group_id FROM my_memberships);
CREATE VIEW my_profile AS SELECT * FROM wagtailusers_userprofile WHERE user_id = _MY_UID;

-- Public: settings, the names of groups and collections, and pictures, whose files Wagtail does not guard.
GRANT SELECT ON wagtailcore_site, wagtailcore_locale, wagtailredirects_redirect, auth_group, wagtailcore_collection,
  wagtailcore_pageviewrestriction_groups, wagtailcore_collectionviewrestriction_groups,
  wagtailimages_image, wagtailimages_rendition;

-- Public too: which pages and documents there are, and who may open them, but not a word of them.
-- Wagtail loads these columns before it decides. The others are secret columns, which it fetches when it shows them.
CREATE VIEW page_outline AS
  SELECT id, path, depth, numchild, translation_key, locale_id, content_type_id, alias_of_id, owner_id, show_in_menus,
    live, has_unpublished_changes, latest_revision_id, live_revision_id, latest_revision_created_at,
    first_published_at, last_published_at, go_live_at, expire_at, expired, locked, locked_at, locked_by_id
  FROM wagtailcore_page;
CREATE VIEW page_by_slug AS SELECT id, slug FROM wagtailcore_page WHERE slug = _SLUG;
CREATE VIEW site_roots AS
  SELECT id, url_path FROM wagtailcore_page WHERE id IN (SELECT root_page_id FROM wagtailcore_site);
CREATE VIEW article_outline AS SELECT page_ptr_id, picture_id FROM museum_article;
CREATE VIEW document_outline AS
  SELECT id, collection_id, created_at, uploaded_by_user_id, file_size FROM wagtaildocs_document;
CREATE VIEW page_restrictions AS SELECT id, restriction_type, page_id FROM wagtailcore_pageviewrestriction;
CREATE VIEW collection_restrictions AS
  SELECT id, restriction_type, collection_id FROM wagtailcore_collectionviewrestriction;

-- Reading. A restriction covers all below it, and an alias has those of its original.
CREATE VIEW public_pages AS
  SELECT id, title, slug, url_path, seo_title, search_description FROM wagtailcore_page p
  WHERE p.live = TRUE AND NOT EXISTS (
    SELECT 1 FROM wagtailcore_page above
    JOIN wagtailcore_pageviewrestriction r ON above.id = r.page_id OR above.alias_of_id = r.page_id
    WHERE p.path LIKE CONCAT(above.path, '%'));
CREATE VIEW pages_open_to_me AS
  SELECT id, title, slug, url_path, seo_title, search_description FROM wagtailcore_page p
  WHERE p.live = TRUE AND NOT EXISTS (
    SELECT 1 FROM wagtailcore_page above
    JOIN wagtailcore_pageviewrestriction r ON above.id = r.page_id OR above.alias_of_id = r.page_id
    WHERE p.path LIKE CONCAT(above.path, '%') AND r.restriction_type <> 'login' AND NOT EXISTS (
      SELECT 1 FROM wagtailcore_pageviewrestriction_groups g JOIN auth_user_groups m ON m.group_id = g.group_id
      WHERE g.pageviewrestriction_id = r.id AND r.restriction_type = 'groups' AND m.user_id = _MY_UID));
CREATE VIEW public_articles AS SELECT * FROM museum_article WHERE page_ptr_id IN (SELECT id FROM public_pages);
CREATE VIEW articles_open_to_me AS SELECT * FROM museum_article WHERE page_ptr_id IN (SELECT id FROM pages_open_to_me);
CREATE VIEW public_unchanged_titles AS
  SELECT id, draft_title FROM wagtailcore_page WHERE draft_title = title AND id IN (SELECT id FROM public_pages);
CREATE VIEW unchanged_titles_open_to_me AS
  SELECT id, draft_title FROM wagtailcore_page WHERE draft_title = title AND id IN (SELECT id FROM pages_open_to_me);

CREATE VIEW public_documents AS
  SELECT * FROM wagtaildocs_document d WHERE NOT EXISTS (
    SELECT 1 FROM wagtailcore_collection c
    JOIN wagtailcore_collection above ON c.path LIKE CONCAT(above.path, '%')
    JOIN wagtailcore_collectionviewrestriction r ON r.collection_id = above.id
    WHERE c.id = d.collection_id);
CREATE VIEW documents_open_to_me AS
  SELECT * FROM wagtaildocs_document d WHERE NOT EXISTS (
    SELECT 1 FROM wagtailcore_collection c
    JOIN wagtailcore_collection above ON c.path LIKE CONCAT(above.path, '%')
    JOIN wagtailcore_collectionviewrestriction r ON r.collection_id = above.id
    WHERE c.id = d.collection_id AND r.restriction_type <> 'login' AND NOT EXISTS (
      SELECT 1 FROM wagtailcore_collectionviewrestriction_groups g JOIN auth_user_groups m ON m.group_id = g.group_id
      WHERE g.collectionviewrestriction_id = r.id AND r.restriction_type = 'groups' AND m.user_id = _MY_UID));

-- Editing. A group's right to a page or a collection covers all below it.
CREATE VIEW my_page_rights AS
  SELECT * FROM wagtailcore_grouppagepermission WHERE group_id IN (SELECT group_id FROM my_memberships);
CREATE VIEW my_collection_rights AS
  SELECT * FROM wagtailcore_groupcollectionpermission WHERE group_id IN (SELECT group_id FROM my_memberships);
CREATE VIEW my_pages AS
  SELECT * FROM wagtailcore_page p WHERE EXISTS (
    SELECT 1 FROM my_page_rights r JOIN wagtailcore_page top ON top.id = r.page_id
    WHERE p.path LIKE CONCAT(top.path, '%'));
CREATE VIEW pages_i_publish AS
  SELECT id FROM wagtailcore_page p WHERE EXISTS (
    SELECT 1 FROM my_page_rights r JOIN wagtailcore_page top ON top.id = r.page_id
    JOIN auth_permission what ON what.id = r.permission_id
    WHERE what.codename = 'publish_page' AND p.path LIKE CONCAT(top.path, '%'));
CREATE VIEW pages_above_mine AS
  SELECT * FROM wagtailcore_page p WHERE EXISTS (
    SELECT 1 FROM my_page_rights r JOIN wagtailcore_page top ON top.id = r.page_id
    WHERE top.path LIKE CONCAT(p.path, '_%'));
CREATE VIEW my_articles AS SELECT * FROM museum_article WHERE page_ptr_id IN (SELECT id FROM my_pages);
CREATE VIEW my_revisions AS
  SELECT * FROM wagtailcore_revision v WHERE EXISTS (
    SELECT 1 FROM my_pages p WHERE p.content_type_id = v.content_type_id AND p.id = CAST(v.object_id AS UNSIGNED));
CREATE VIEW revisions_i_may_delete AS
  SELECT id FROM wagtailcore_revision v WHERE EXISTS (
    SELECT 1 FROM my_pages p WHERE p.content_type_id = v.content_type_id AND p.id = CAST(v.object_id AS UNSIGNED)
    AND (p.live = FALSE OR p.id IN (SELECT id FROM pages_i_publish)));
CREATE VIEW my_pages_history AS
  SELECT * FROM wagtailcore_pagelogentry
  WHERE page_id IN (SELECT id FROM my_pages) OR page_id IN (SELECT id FROM pages_above_mine);
CREATE VIEW my_pages_comments AS
  SELECT * FROM wagtailcore_comment
  WHERE page_id IN (SELECT id FROM my_pages) OR revision_created_id IN (SELECT id FROM my_revisions);
CREATE VIEW my_pages_restrictions AS
  SELECT * FROM wagtailcore_pageviewrestriction WHERE page_id IN (SELECT id FROM pages_i_publish);
CREATE VIEW my_pages_subscriptions AS
  SELECT * FROM wagtailcore_pagesubscription WHERE page_id IN (SELECT id FROM my_pages);
CREATE VIEW my_pages_rights AS
  SELECT id, page_id FROM wagtailcore_grouppagepermission WHERE page_id IN (SELECT id FROM my_pages);
CREATE VIEW my_previews AS SELECT * FROM wagtailadmin_formstate WHERE user_id = _MY_UID;
CREATE VIEW my_document_collections AS
  SELECT id FROM wagtailcore_collection c WHERE EXISTS (
    SELECT 1 FROM my_collection_rights r JOIN wagtailcore_collection top ON top.id = r.collection_id
    JOIN auth_permission what ON what.id = r.permission_id
    WHERE what.codename IN ('add_document', 'change_document') AND c.path LIKE CONCAT(top.path, '%'));
CREATE VIEW my_image_collections AS
  SELECT id FROM wagtailcore_collection c WHERE EXISTS (
    SELECT 1 FROM my_collection_rights r JOIN wagtailcore_collection top ON top.id = r.collection_id
    JOIN auth_permission what ON what.id = r.permission_id
    WHERE what.codename IN ('add_image', 'change_image') AND c.path LIKE CONCAT(top.path, '%'));
CREATE VIEW my_documents AS
  SELECT * FROM wagtaildocs_document WHERE collection_id IN (SELECT id FROM my_document_collections);

-- What every editor knows of the others' work: who did what and when, and what refers to what. None of it is content.
GRANT SELECT ON wagtailcore_referenceindex, wagtailadmin_editingsession, taggit_tag, taggit_taggeditem,
  wagtailcore_workflow, wagtailcore_workflowpage, wagtailcore_workflowstate, wagtailcore_task
  WHERE EXISTS (SELECT 1 FROM my_page_rights);
CREATE VIEW task_outline AS
  SELECT id, workflow_state_id, revision_id, task_id, status, started_at, finished_at, finished_by_id, content_type_id
  FROM wagtailcore_taskstate WHERE EXISTS (SELECT 1 FROM my_page_rights);
CREATE VIEW revision_outline AS
  SELECT id, content_type_id, base_content_type_id, object_id, created_at, user_id, approved_go_live_at
  FROM wagtailcore_revision WHERE EXISTS (SELECT 1 FROM my_page_rights);
CREATE VIEW history_outline AS
  SELECT id, page_id, action, timestamp, user_id, uuid, revision_id
  FROM wagtailcore_pagelogentry WHERE EXISTS (SELECT 1 FROM my_page_rights);
CREATE VIEW other_history_outline AS
  SELECT id, content_type_id, timestamp FROM wagtailcore_modellogentry WHERE EXISTS (SELECT 1 FROM my_page_rights);
CREATE VIEW preview_outline AS
  SELECT id, last_updated_at FROM wagtailadmin_formstate WHERE EXISTS (SELECT 1 FROM my_page_rights);
CREATE VIEW search_index_outline AS
  SELECT id, content_type_id, object_id FROM wagtailsearch_indexentry WHERE EXISTS (SELECT 1 FROM my_page_rights);
CREATE VIEW colleagues AS
  SELECT id, last_login, is_superuser, username, first_name, last_name, email, is_staff, is_active, date_joined
  FROM auth_user WHERE EXISTS (SELECT 1 FROM my_page_rights) AND (
    id IN (SELECT owner_id FROM wagtailcore_page) OR id IN (SELECT user_id FROM wagtailcore_pagelogentry)
    OR id IN (SELECT locked_by_id FROM wagtailcore_page)
    OR id IN (SELECT uploaded_by_user_id FROM wagtailimages_image));
CREATE VIEW colleagues_profiles AS SELECT * FROM wagtailusers_userprofile WHERE user_id IN (SELECT id FROM colleagues);

-- A superuser reads all but credentials.
GRANT SELECT ON * EXCEPT (auth_user, django_session, wagtailcore_apitoken)
  WHERE EXISTS (SELECT 1 FROM my_account WHERE is_superuser = TRUE AND is_active = TRUE);
CREATE VIEW accounts_for_superusers AS
  SELECT id, last_login, is_superuser, username, first_name, last_name, email, is_staff, is_active, date_joined
  FROM auth_user WHERE EXISTS (SELECT 1 FROM my_account WHERE is_superuser = TRUE AND is_active = TRUE);
