"""Warnings of credentials that anybody can read, and of lookups that anybody can count through."""

import pytest

from tests.authoring.projects import Project

SCHEMA = """\
CREATE TABLE users (id BIGINT PRIMARY KEY AUTO_INCREMENT, email VARCHAR(60) UNIQUE, password_hash VARCHAR(60));
CREATE TABLE sessions (session_key VARCHAR(40) PRIMARY KEY, session_data TEXT, user_id BIGINT);
CREATE TABLE orders (
  id INT PRIMARY KEY AUTO_INCREMENT, user_id BIGINT, order_number VARCHAR(99), code CHAR(6), zip INT, born DATE,
  nonce BIGINT, token CHAR(32), total INT, FOREIGN KEY (user_id) REFERENCES users (id)
);
"""
PARAMETERS = "_UID:int; _LOGIN:string; _N:int lookup; _TEXT:string lookup; _DAY:timestamp lookup"


def warnings(folder, view, kind):
    project = Project.at(folder, view, PARAMETERS)
    (folder / "schema.sql").write_text(SCHEMA)
    return [found["message"] for found in project.json("check")["warnings"] if found["kind"] == kind]


@pytest.mark.parametrize(
    ("view", "shown"),
    [
        ("SELECT * FROM users", "users.password_hash to a request with no context"),
        ("SELECT * FROM users WHERE id = _UID OR email = 'a@b'", "users.password_hash to a request with no context"),
        ("SELECT * FROM users WHERE email = _TEXT", "users.password_hash to anybody who knows users.email"),
        ("SELECT token FROM orders WHERE id = _N", "orders.token to anybody who knows orders.id"),
        (
            "GRANT SELECT ON * EXCEPT (orders)",
            "sessions.session_key, sessions.session_data and users.password_hash to a request with no context",
        ),
    ],
)
def test_a_secret_that_needs_no_context(tmp_path, view, shown):
    assert warnings(tmp_path, view, "public-secret") == [f"this view shows {shown}"]


@pytest.mark.parametrize(
    "view",
    [
        "SELECT id, email FROM users",
        "SELECT * FROM users WHERE id = _UID",
        "SELECT * FROM users WHERE email = _LOGIN",
        "SELECT * FROM sessions WHERE session_key = _TEXT",
        "SELECT u.* FROM users u JOIN sessions s ON s.user_id = u.id WHERE s.session_key = _TEXT",
        "SELECT id, token FROM orders WHERE token = ''",
    ],
)
def test_a_secret_that_is_guarded(tmp_path, view):
    assert warnings(tmp_path, view, "public-secret") == []


@pytest.mark.parametrize(
    ("condition", "key"),
    [
        ("id = _N", "id (an auto-increment id)"),
        ("user_id = _N", "user_id (an auto-increment id)"),
        ("zip = _N", "zip (a short number)"),
        ("code = _TEXT", "code (at most 6 characters)"),
        ("order_number = _TEXT", "order_number (a number, by its name)"),
        ("born = _DAY", "born (of type date)"),
        ("id = _N AND _UID > 0", "id (an auto-increment id)"),
    ],
)
def test_a_key_that_can_be_counted_through(tmp_path, condition, key):
    found = warnings(tmp_path, f"SELECT id, total FROM orders WHERE {condition}", "countable-key")
    assert found == [f"this view shows all its rows to anybody who counts through orders.{key}"]


@pytest.mark.parametrize(
    "view",
    [
        "SELECT * FROM orders WHERE token = _TEXT",
        "SELECT * FROM orders WHERE nonce = _N",
        "SELECT * FROM orders WHERE id = _N AND token = _TEXT",
        "SELECT * FROM orders WHERE id = _N AND user_id = _UID",
        "SELECT id FROM orders WHERE id = _N",
        "SELECT order_number FROM orders WHERE order_number = _TEXT",
    ],
)
def test_a_lookup_that_counting_does_not_open(tmp_path, view):
    assert warnings(tmp_path, view, "countable-key") == []
