"""`blockaid init` on Rails schemas. tests/clients/test_rails_logins.py runs the two logins for real."""

import pytest

from tests.authoring.starter.policies import request
from tests.support.command import blockaid

OWN = (
    "CREATE TABLE schema_migrations (version VARCHAR(255) PRIMARY KEY)",
    "CREATE TABLE ar_internal_metadata (`key` VARCHAR(255) PRIMARY KEY, value VARCHAR(255))",
)


def test_another_tools_migrations_are_not_taken_for_rails(init):
    assert init(OWN[0]) is None


@pytest.mark.parametrize(
    "columns", ["login TEXT", "email VARCHAR(99), encrypted_password TEXT"], ids=["own login", "bare devise"]
)
def test_an_account_is_its_owners_without_its_credentials(init, check, columns):
    users = f"CREATE TABLE members (uid CHAR(36) PRIMARY KEY, `order` INT, api_token VARCHAR(40), {columns})"
    assert init(*OWN, users) == "Rails"
    mine, secret = (f"SELECT {column} FROM members WHERE uid = 'a1'" for column in ("`order`", "api_token"))
    digest, environment = (
        f"SELECT * FROM ar_internal_metadata WHERE `key` = '{key}'" for key in ("schema_sha1", "environment")
    )
    check(
        request({}, allow=["SELECT * FROM schema_migrations", digest], block=[mine, environment]),
        request({"_MY_UID": "a1"}, allow=[mine], block=[secret, "UPDATE members SET `order` = 1 WHERE uid = 'a1'"]),
        request({"_MY_UID": "b2"}, block=[mine, "DELETE FROM schema_migrations"]),
    )


def test_a_stored_session_is_read_by_its_id_and_written_only_by_the_store(init, check):
    init(*OWN, "CREATE TABLE sessions (id INT PRIMARY KEY, session_id VARCHAR(99) NOT NULL UNIQUE, data TEXT)")
    load = {"sql": "SELECT * FROM sessions WHERE session_id = 'k'", "rows": [{"id": 1, "session_id": "k"}]}
    save, other = (f"UPDATE sessions SET data = 'x' WHERE id = {row}" for row in (1, 2))
    check(
        request({}, load | {"expect": "allow"}, block=[save, "SELECT * FROM sessions WHERE id = 2"]),
        request({"_SESSION_KEY": "k"}, load, allow=[save], block=[other]),
    )


def test_with_two_devise_models_it_says_whose_id_the_user_is(server, database, tmp_path):
    tables = (
        f"CREATE TABLE {name} (id INT PRIMARY KEY, email VARCHAR(99), encrypted_password TEXT)"
        for name in ("admin_users", "users")
    )
    server.execute(database, *OWN, *tables)
    assert "Devise.default_scope = :user " in blockaid("init", tmp_path, "--upstream", server.url(database))[1]
