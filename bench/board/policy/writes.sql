GRANT INSERT, UPDATE ON tasks WHERE author_id = _MY_UID AND space IN (SELECT space FROM my_memberships);
