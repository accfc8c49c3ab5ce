"""The examples in docs/policies.md are ones that work."""

import re

from blockaid.demo.example import FOLDER, GRANTS
from harness.servers import ROOT
from tests.authoring.projects import Project

MORE_TABLES = """
CREATE TABLE pages (id INT PRIMARY KEY, slug VARCHAR(9));
CREATE TABLE users (id INT PRIMARY KEY, email VARCHAR(9), name VARCHAR(9));
CREATE TABLE tokens (user_id INT, value VARCHAR(40) PRIMARY KEY);
CREATE TABLE posts (author_id INT);
CREATE TABLE enrolments (user_id INT, course_id INT);
CREATE TABLE grades (user_id INT, course_id INT);
CREATE TABLE notes (author_id INT, event_id INT);
"""


def test_the_examples_make_a_policy_that_passes_its_tests(tmp_path):
    blocks = re.findall(r"(?s)```\w+\n(.*?)```", (ROOT / "docs/policies.md").read_text(encoding="utf-8"))
    views, parameters, lookup, holder, keys, references, constraints, cache, _, requests, _ = blocks
    files = {"pk_txt": keys, "fk_txt": references, "deps_sql": constraints, "cache_txt": cache}
    files["writes_sql"] = GRANTS.read_text()
    project = Project.at(tmp_path, views + lookup + holder, parameters, **files)
    (tmp_path / "schema.sql").write_text((FOLDER / "schema.sql").read_text() + MORE_TABLES)
    (tmp_path / "tests.json").write_text(requests)
    lookups = project.requests(
        {"sql": "SELECT id FROM pages WHERE slug = 'about'", "expect": "allow"},
        {"sql": "SELECT id FROM pages", "expect": "block"},
        {"sql": "CHECK CACHE READ layout/footer", "expect": "allow"},
        {"sql": "CHECK CACHE READ events/5/card", "expect": "block"},
        {"sql": "SELECT * FROM tokens WHERE value = 'k'", "expect": "allow", "rows": [{"user_id": 7}]},
        {"sql": "SELECT name FROM users WHERE id = 7", "expect": "allow"},
        context={},
    )
    assert project.json("check", "--probes", tmp_path / "tests.json", lookups)["tests"]["passed"] == 11
