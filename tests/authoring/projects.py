"""A small school application, written to a folder, and the commands run on it."""

import json
from dataclasses import dataclass
from pathlib import Path

from click.testing import CliRunner

from blockaid.cli.main import main

SCHEMA = """\
CREATE TABLE users (
  id INT PRIMARY KEY AUTO_INCREMENT, name VARCHAR(8) NOT NULL, email VARCHAR(60) NOT NULL UNIQUE,
  is_admin TINYINT(1) NOT NULL, password CHAR(4) NOT NULL
) COLLATE utf8mb4_general_ci;
CREATE TABLE courses (id INT PRIMARY KEY, title VARCHAR(40) NOT NULL, code VARCHAR(9)) COLLATE utf8mb4_general_ci;
CREATE TABLE enrolments (
  id INT PRIMARY KEY, user_id INT NOT NULL, course_id INT NOT NULL, role ENUM('Student','Teacher') NOT NULL,
  FOREIGN KEY (user_id) REFERENCES users (id), FOREIGN KEY (course_id) REFERENCES courses (id)
) COLLATE utf8mb4_general_ci;
CREATE TABLE exams (
  id INT PRIMARY KEY AUTO_INCREMENT, course_id INT NOT NULL, opens DATETIME NOT NULL, day DATE NOT NULL,
  weight DECIMAL(3,1) NOT NULL, seal BINARY(4) NOT NULL, extra JSON NOT NULL, retake_of INT,
  FOREIGN KEY (course_id) REFERENCES courses (id), FOREIGN KEY (retake_of) REFERENCES exams (id)
) COLLATE utf8mb4_general_ci;
CREATE TABLE visits (user_id INT NOT NULL, page INT NOT NULL);
CREATE TABLE secrets (id INT PRIMARY KEY, body TEXT) COLLATE utf8mb4_general_ci;
"""
VIEWS = """\
CREATE VIEW names AS SELECT id, name FROM users;
CREATE VIEW me AS SELECT id, name, email, is_admin FROM users WHERE id = _UID;
CREATE VIEW my_enrolments AS SELECT * FROM enrolments WHERE user_id = _UID;
CREATE VIEW my_courses AS SELECT c.* FROM courses c JOIN my_enrolments e ON e.course_id = c.id;
CREATE VIEW open_exams AS
  SELECT x.* FROM exams x JOIN my_enrolments e ON e.course_id = x.course_id WHERE x.opens <= _NOW;
CREATE VIEW taught_exams AS
  SELECT x.* FROM exams x JOIN my_enrolments e ON e.course_id = x.course_id WHERE e.role = 'Teacher';
CREATE VIEW pages AS SELECT DISTINCT user_id, page FROM visits;
"""


@dataclass
class Project:
    folder: Path

    @classmethod
    def at(cls, folder, views=VIEWS, parameters="_UID:int\n", **files):
        """Each of `files` is named with an underscore for the dot, as in deps_sql."""
        (folder / "policy").mkdir(exist_ok=True)
        (folder / "schema.sql").write_text(SCHEMA)
        named = {name.replace("_", "."): text for name, text in files.items()}
        for name, text in {"policies.sql": views, "const-decls.txt": parameters, **named}.items():
            (folder / "policy" / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return cls(folder)

    @property
    def policy(self):
        return self.folder / "policy"

    def requests(self, *steps, **fields):
        path = self.folder / "requests.json"
        path.write_text(json.dumps({"name": "page", "context": {"_UID": 7}, "steps": steps} | fields))
        return path

    def run(self, command, *arguments):
        schema = () if "--upstream" in arguments else ("--schema", self.folder / "schema.sql")
        words = [str(word) for word in (command, "--policy", self.policy, *schema, *arguments)]
        return CliRunner().invoke(main, words, catch_exceptions=False)

    def json(self, command, *arguments, status=0):
        done = self.run(command, "--json", *arguments)
        assert done.exit_code == status, done.output
        return json.loads(done.stdout)


def step(sql, expect="either", *rows, **fields):
    return {"sql": sql, "expect": expect, "rows": rows} | fields


def enrolled(course=3, role="Student"):
    return step(f"SELECT * FROM enrolments WHERE user_id = 7 AND course_id = {course}", "allow", [1, 7, course, role])
