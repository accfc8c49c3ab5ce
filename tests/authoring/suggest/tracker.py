"""A small issue tracker that declares no foreign key, and logs of it, written from a real server's answers."""

import json

from harness.servers import load_script
from tests.support.command import blockaid
from tests.support.logs import line

SCHEMA = """
CREATE TABLE users (id INT PRIMARY KEY, name VARCHAR(20), email VARCHAR(20), password VARCHAR(20), is_admin TINYINT);
CREATE TABLE projects (id INT PRIMARY KEY, name VARCHAR(20), is_public TINYINT NOT NULL);
CREATE TABLE members (id INT PRIMARY KEY AUTO_INCREMENT, user_id INT NOT NULL, project_id INT NOT NULL);
CREATE TABLE member_roles (id INT PRIMARY KEY, member_id INT NOT NULL, role_id INT NOT NULL);
CREATE TABLE roles (id INT PRIMARY KEY, name VARCHAR(20));
CREATE TABLE issues (id INT PRIMARY KEY AUTO_INCREMENT, project_id INT NOT NULL, author_id INT NOT NULL,
  is_private TINYINT NOT NULL DEFAULT 0, title VARCHAR(20), body VARCHAR(20));
CREATE TABLE files (id INT PRIMARY KEY, container_type VARCHAR(20), container_id INT, name VARCHAR(20));
CREATE TABLE invitations (id INT PRIMARY KEY, token VARCHAR(20) UNIQUE, `desc` VARCHAR(20), status VARCHAR(40));
CREATE TABLE pages (id INT PRIMARY KEY, path VARCHAR(20) UNIQUE, depth INT, slug VARCHAR(9), live TINYINT, body TEXT);
CREATE TABLE page_permissions (id INT PRIMARY KEY, user_id INT NOT NULL, page_id INT NOT NULL);
CREATE TABLE settings (id INT PRIMARY KEY, name VARCHAR(20), value TEXT);
CREATE TABLE addresses (id INT PRIMARY KEY, user_id INT NOT NULL, address VARCHAR(20));
CREATE TABLE page_restrictions (id INT PRIMARY KEY, page_id INT NOT NULL);
"""
# Project 1 is public. Users 1 and 2 manage projects 2 and 3, where 3 and 4 report. User 9 is an administrator.
DATA = """
INSERT INTO users VALUES (1, 'ann', 'a@x', 'h1', 0), (2, 'bob', 'b@x', 'h2', 0), (3, 'cy', 'c@x', 'h3', 0),
  (4, 'di', 'd@x', 'h4', 0), (9, 'root', 'r@x', 'h9', 1);
INSERT INTO projects VALUES (1, 'open', 1), (2, 'two', 0), (3, 'three', 0);
INSERT INTO members VALUES (1, 1, 2), (2, 2, 3), (3, 3, 2), (4, 4, 3);
INSERT INTO member_roles VALUES (1, 1, 5), (2, 2, 5), (3, 3, 6), (4, 4, 6);
INSERT INTO roles VALUES (5, 'Manager'), (6, 'Reporter');
INSERT INTO issues VALUES (1, 1, 2, 0, 't', 'b'), (2, 2, 1, 0, 't', 'b'), (3, 3, 2, 0, 't', 'b'),
  (4, 2, 9, 1, 't', 'b'), (5, 3, 9, 1, 't', 'b'), (6, 2, 3, 0, 't', 'b'), (7, 3, 4, 0, 't', 'b');
INSERT INTO files VALUES (1, 'Issue', 1, 'f'), (2, 'Issue', 2, 'g'), (3, 'Issue', 3, 'h');
INSERT INTO invitations VALUES (1, 'k3y', 'come', 'open'), (2, 'other', 'stay', 'open');
INSERT INTO pages VALUES (1, '01', 1, 'home', 1, 'b'), (2, '0101', 2, 'news', 1, 'b'), (3, '010101', 3, 'd', 0, 'b'),
  (4, '0102', 2, 'club', 1, 'b'), (5, '010201', 3, 'minutes', 1, 'b'), (6, '010202', 3, 'e', 0, 'b');
INSERT INTO page_permissions VALUES (1, 1, 2), (2, 2, 4);
INSERT INTO settings VALUES (1, 'title', 't'), (2, 'theme', 'dark'), (3, 'mail_api_key', 'k');
INSERT INTO addresses VALUES (1, 1, 'a@x'), (2, 3, 'c@x');
INSERT INTO page_restrictions VALUES (1, 4);
"""


class Tracker:
    def __init__(self, server, database, folder):
        self.server, self.database, self.folder = server, database, folder
        load_script(server, database, SCHEMA + DATA)
        (folder / "schema.sql").write_text(SCHEMA)
        (folder / "policy").mkdir()
        self.has("policies.sql", "")

    def has(self, name, text):
        (self.folder / "policy" / name).write_text(text)

    def log(self, *requests, **fields):
        """Each request is a user, or None, and then statements. Nothing is committed."""
        lines = []
        with self.server.connect(self.database, autocommit=False) as connection, connection.cursor() as cursor:
            for number, (user, *sqls) in enumerate(requests):
                for sql in sqls:
                    cursor.execute(sql)
                    rows = [[None if cell is None else str(cell) for cell in row] for row in cursor.fetchall()]
                    facts = {"rows": rows, "context": {"_ME": user} if user else {}} | fields
                    lines.append(line(request=str(number), sql=sql, shape=sql, **facts))
                connection.rollback()
        with (self.folder / "log").open("a") as log:
            log.writelines(lines)

    def run(self, *options, data=True):
        source = ("--upstream", self.server.url(self.database)) if data else ("--schema", self.folder / "schema.sql")
        return blockaid(
            "suggest", self.folder / "log", "--policy", self.folder / "policy", "--probes", *source, *options
        )

    def drafts(self, *requests, data=True, kind="views"):
        """The statements that take effect, and the reasons for those that are commented out."""
        self.log(*requests)
        found = json.loads(self.run("--json", data=data)[1])[kind]
        texts = {" ".join(one["sql"].split()).removeprefix("CREATE VIEW "): one["unsafe"] for one in found}
        return {text for text, why in texts.items() if not why}, {text: why for text, why in texts.items() if why}
