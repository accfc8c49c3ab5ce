GRANT INSERT, UPDATE (session_data, expire_date), DELETE ON django_session;
GRANT UPDATE (password, last_login, first_name, last_name, email) ON auth_user WHERE id = _MY_UID;
GRANT INSERT, UPDATE ON wagtailusers_userprofile WHERE user_id = _MY_UID;
GRANT INSERT ON wagtailimages_rendition;  -- the first visitor to see a picture has it scaled

-- An editor writes drafts. To change what is published takes the right to publish.
-- accept escalation: a right names an existing page, so a new one gives none. It shows its author only itself.
GRANT INSERT ON wagtailcore_page
  WHERE owner_id = _MY_UID AND live = FALSE AND locked_by_id IS NULL AND EXISTS (SELECT 1 FROM my_page_rights);
GRANT UPDATE (draft_title, has_unpublished_changes, latest_revision_id, latest_revision_created_at, numchild)
  ON wagtailcore_page WHERE id IN (SELECT id FROM my_pages);
GRANT UPDATE (locked, locked_at, locked_by_id) ON wagtailcore_page
  WHERE id IN (SELECT id FROM my_pages) WITH CHECK (locked_by_id = _MY_UID OR locked_by_id IS NULL);
GRANT UPDATE (title, draft_title, slug, url_path, seo_title, search_description, show_in_menus, go_live_at, expire_at),
  DELETE ON wagtailcore_page WHERE live = FALSE AND id IN (SELECT id FROM my_pages);
GRANT UPDATE (title, draft_title, slug, url_path, seo_title, search_description, show_in_menus, go_live_at, expire_at,
    live, expired, first_published_at, last_published_at, live_revision_id,
    has_unpublished_changes, latest_revision_id, latest_revision_created_at),
  DELETE ON wagtailcore_page WHERE id IN (SELECT id FROM pages_i_publish);
GRANT ALL ON museum_article
  WHERE page_ptr_id IN (SELECT id FROM my_pages WHERE live = FALSE) OR page_ptr_id IN (SELECT id FROM pages_i_publish);
GRANT ALL ON wagtailcore_pageviewrestriction WHERE page_id IN (SELECT id FROM pages_i_publish);
GRANT ALL ON wagtailcore_pageviewrestriction_groups WHERE pageviewrestriction_id IN (
  SELECT id FROM page_restrictions WHERE page_id IN (SELECT id FROM pages_i_publish));
GRANT INSERT, DELETE ON wagtailredirects_redirect WHERE redirect_page_id IN (SELECT id FROM my_pages);
GRANT DELETE ON wagtailredirects_redirect WHERE automatically_created = TRUE AND EXISTS (SELECT 1 FROM my_page_rights);
GRANT INSERT ON wagtailcore_revision
  WHERE user_id = _MY_UID AND approved_go_live_at IS NULL AND EXISTS (SELECT 1 FROM my_page_rights);
GRANT DELETE ON wagtailcore_revision WHERE id IN (SELECT id FROM revisions_i_may_delete);
-- Publishing cancels a page's schedule, and names the page by text, which no proof can tie to its id.
GRANT UPDATE (approved_go_live_at) ON wagtailcore_revision
  WHERE EXISTS (SELECT 1 FROM my_page_rights) WITH CHECK (approved_go_live_at IS NULL);
GRANT INSERT ON wagtailcore_pagelogentry WHERE user_id = _MY_UID AND page_id IN (SELECT id FROM my_pages);
GRANT INSERT, UPDATE ON wagtailcore_pagesubscription WHERE user_id = _MY_UID AND page_id IN (SELECT id FROM my_pages);
GRANT ALL ON wagtailadmin_formstate WHERE user_id = _MY_UID;
GRANT INSERT, UPDATE ON wagtailadmin_editingsession WHERE user_id = _MY_UID;

-- What goes with a deleted page.
GRANT DELETE ON wagtailcore_pagesubscription WHERE page_id IN (SELECT id FROM my_pages);
GRANT DELETE ON wagtailcore_grouppagepermission
  WHERE page_id IN (SELECT id FROM my_pages WHERE live = FALSE) OR page_id IN (SELECT id FROM pages_i_publish);
GRANT DELETE ON wagtailcore_workflowpage
  WHERE page_id IN (SELECT id FROM my_pages WHERE live = FALSE) OR page_id IN (SELECT id FROM pages_i_publish);
GRANT UPDATE (alias_of_id) ON wagtailcore_page
  WHERE alias_of_id IN (SELECT id FROM my_pages) WITH CHECK (alias_of_id IS NULL);
GRANT UPDATE (latest_revision_id) ON wagtailcore_page
  WHERE latest_revision_id IN (SELECT id FROM revisions_i_may_delete) WITH CHECK (latest_revision_id IS NULL);
GRANT UPDATE (live_revision_id) ON wagtailcore_page
  WHERE live_revision_id IN (SELECT id FROM revisions_i_may_delete) WITH CHECK (live_revision_id IS NULL);

GRANT ALL ON wagtaildocs_document WHERE collection_id IN (SELECT id FROM my_document_collections);
GRANT INSERT ON wagtailimages_image
  WHERE uploaded_by_user_id = _MY_UID AND collection_id IN (SELECT id FROM my_image_collections);
GRANT UPDATE (collection_id, title, file, description, width, height, file_size, file_hash,
    focal_point_x, focal_point_y, focal_point_width, focal_point_height),
  DELETE ON wagtailimages_image WHERE collection_id IN (SELECT id FROM my_image_collections);
GRANT DELETE ON wagtailimages_rendition
  WHERE image_id IN (SELECT id FROM wagtailimages_image WHERE collection_id IN (SELECT id FROM my_image_collections));
GRANT INSERT ON wagtailcore_modellogentry WHERE user_id = _MY_UID AND EXISTS (SELECT 1 FROM my_page_rights);

-- Book-keeping, on which no right depends.
GRANT INSERT, DELETE ON wagtailcore_referenceindex, taggit_tag, taggit_taggeditem
  WHERE EXISTS (SELECT 1 FROM my_page_rights);
GRANT DELETE ON wagtailadmin_editingsession, wagtailadmin_formstate, wagtailsearch_indexentry
  WHERE EXISTS (SELECT 1 FROM my_page_rights);

GRANT ALL ON * EXCEPT (django_migrations)
  WHERE EXISTS (SELECT 1 FROM my_account WHERE is_superuser = TRUE AND is_active = TRUE);
