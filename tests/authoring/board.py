"""A small task board, whose policy has write grants and a view that only the server can evaluate."""

from tests.authoring.projects import Project

SCHEMA = """\
CREATE TABLE users (id INT PRIMARY KEY AUTO_INCREMENT, name VARCHAR(20), role VARCHAR(9) NOT NULL DEFAULT 'client');
CREATE TABLE members (user_id INT, space INT, PRIMARY KEY (user_id, space));
CREATE TABLE tasks (id INT PRIMARY KEY AUTO_INCREMENT, space INT NOT NULL, author_id INT NOT NULL,
  state VARCHAR(9) NOT NULL DEFAULT 'draft', title VARCHAR(20), parent_id INT);
CREATE TABLE links (id INT PRIMARY KEY AUTO_INCREMENT, task_id INT NOT NULL, url VARCHAR(20));
CREATE TABLE blocks (user_id INT, blocked_id INT, PRIMARY KEY (user_id, blocked_id));
CREATE TABLE posts (id INT PRIMARY KEY, author_id INT NOT NULL, body TEXT);
"""
DATA = """\
INSERT INTO users VALUES (7, 'ann', 'client'), (8, 'bob', 'client'), (9, 'cy', 'admin');
INSERT INTO members VALUES (7, 10), (8, 10), (8, 20);
INSERT INTO tasks VALUES (1, 10, 7, 'draft', 'mine', NULL), (2, 10, 8, 'draft', 'his', 1),
  (3, 20, 8, 'draft', 'hid', 1);
INSERT INTO links VALUES (1, 1, 'a'), (3, 3, 'b');
"""
ADMIN = "EXISTS (SELECT 1 FROM users WHERE id = _UID AND role = 'admin')"
VIEWS = f"""\
CREATE VIEW me AS SELECT * FROM users WHERE id = _UID;
CREATE VIEW my_spaces AS SELECT * FROM members WHERE user_id = _UID;
CREATE VIEW our_tasks AS SELECT * FROM tasks WHERE space IN (SELECT space FROM members WHERE user_id = _UID);
CREATE VIEW our_links AS SELECT l.* FROM links l JOIN our_tasks t ON t.id = l.task_id;
GRANT SELECT ON * WHERE {ADMIN};
"""
OUTLINE = "CREATE VIEW titles AS SELECT id, title FROM tasks;\n"
UNBLOCKED = "NOT EXISTS (SELECT 1 FROM blocks b WHERE b.user_id = %s AND b.blocked_id = p.author_id)"
POSTS = f"CREATE VIEW unblocked AS SELECT * FROM posts p WHERE {UNBLOCKED % '_UID'};\n"
GRANTS = f"""\
GRANT UPDATE (name) ON users WHERE id = _UID;
GRANT INSERT, UPDATE, DELETE ON tasks WHERE author_id = _UID AND space IN (SELECT space FROM my_spaces);
GRANT INSERT, DELETE ON links WHERE task_id IN (SELECT id FROM our_tasks);
GRANT ALL ON * WHERE {ADMIN};
"""


def board(folder, views=VIEWS, grants=GRANTS):
    project = Project.at(folder, views, **({} if grants is None else {"writes_sql": grants}))
    (folder / "schema.sql").write_text(SCHEMA)
    return project
