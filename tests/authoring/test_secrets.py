from blockaid.authoring.secrets import credentials
from blockaid.config.ddl.script import read_ddl

SCHEMA = """
CREATE TABLE users (id INT PRIMARY KEY, login TEXT, hashed_password TEXT, salt TEXT, passwordDigest TEXT, apiKey TEXT,
  reset_token TEXT, must_change_passwd TINYINT, passwd_changed_on DATETIME, token_type TEXT, basalt TEXT, value TEXT);
CREATE TABLE tokens (id INT PRIMARY KEY, action TEXT, value TEXT);
CREATE TABLE django_session (session_key VARCHAR(40) PRIMARY KEY, session_data TEXT, expire_date DATETIME);
CREATE TABLE people (tokens TEXT, activation_key TEXT, pw_hash TEXT, apitoken TEXT, postal_code TEXT, sort_key TEXT);
CREATE TABLE otp_totp_totpdevice (name TEXT, `key` TEXT);
"""


def test_credentials_are_told_by_name_and_type(tmp_path):
    (tmp_path / "schema.sql").write_text(SCHEMA)
    tables = read_ddl(tmp_path / "schema.sql").tables
    assert {name: credentials(table) for name, table in tables.items()} == {
        "users": ["hashed_password", "salt", "passwordDigest", "apiKey", "reset_token"],
        "tokens": ["value"],
        "django_session": ["session_key", "session_data"],
        "people": ["tokens", "activation_key", "pw_hash", "apitoken"],
        "otp_totp_totpdevice": ["key"],
    }
