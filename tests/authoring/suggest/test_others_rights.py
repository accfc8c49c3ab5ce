"""A draft gives nobody another's credentials or role."""

import pytest


@pytest.fixture
def managed(tracker):
    """User 1 manages users 3 and 9, and user 2 manages user 4."""
    tracker.server.execute(
        tracker.database,
        "ALTER TABLE users ADD uuid VARCHAR(36) UNIQUE, ADD manager_id INT, MODIFY is_admin CHAR(1),"
        " ADD FOREIGN KEY (manager_id) REFERENCES users (id)",
        "UPDATE users SET uuid = CONCAT('u-', name), is_admin = IF(id = 9, 'Y', 'N'),"
        " manager_id = CASE id WHEN 3 THEN 1 WHEN 9 THEN 1 WHEN 4 THEN 2 END",
        "ALTER TABLE users MODIFY is_admin ENUM('N', 'Y')",
    )
    return tracker


def test_neither_a_manager_nor_a_public_id_gets_a_password(managed):
    reports = ([user, f"SELECT * FROM users WHERE manager_id = {user}"] for user in (1, 2))
    safe, unsafe = managed.drafts(*reports, [None, "SELECT * FROM users WHERE uuid = 'u-ann'"])
    assert safe and not [text for text in safe if "SELECT * FROM users" in text or "password" in text]
    assert unsafe and all("credentials: password" in why for why in unsafe.values())


def test_only_an_administrator_gets_every_table(managed):
    own = [[user, f"SELECT * FROM users WHERE id = {user}"] for user in (1, 9)]
    safe, _ = managed.drafts(own[0], [*own[1], "SELECT * FROM issues"])
    (grant,) = (text.partition(" WHERE ")[2] for text in safe if text.startswith("GRANT SELECT ON *"))
    assert grant.lower() == "exists (select 1 from users where id = _me and is_admin = 'y')"
