CREATE VIEW my_memberships AS SELECT * FROM members WHERE user_id = _MY_UID;
CREATE VIEW our_tasks AS SELECT * FROM tasks WHERE space IN (SELECT space FROM my_memberships);
