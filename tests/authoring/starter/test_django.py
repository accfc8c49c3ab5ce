"""`blockaid init` on Django schemas. tests/clients/test_django_project.py runs the stock one for real."""

from tests.authoring.starter.policies import request
from tests.support.command import blockaid

MIGRATIONS = "CREATE TABLE django_migrations (id INT PRIMARY KEY, app TEXT, name TEXT, applied DATETIME)"
CUSTOM_USERS = (
    "CREATE TABLE auth_user (id INT PRIMARY KEY, password VARCHAR(128), last_login DATETIME)",  # no longer in use
    """CREATE TABLE club_person (
        uid CHAR(32) PRIMARY KEY, password VARCHAR(128) NOT NULL, last_login DATETIME, is_superuser BOOL NOT NULL,
        phone VARCHAR(20) NOT NULL UNIQUE, api_key VARCHAR(40) UNIQUE)""",
    """CREATE TABLE django_admin_log (
        id INT PRIMARY KEY, content_type_id INT, user_id CHAR(32),
        FOREIGN KEY (user_id) REFERENCES club_person (uid))""",
    "CREATE TABLE club_person_user_permissions (id INT PRIMARY KEY, person_id CHAR(32), permission_id INT)",
    "CREATE TABLE club_person_groups (id INT PRIMARY KEY, person_id CHAR(32), group_id INT)",
    "CREATE TABLE auth_group (id INT PRIMARY KEY, name TEXT)",
    "CREATE TABLE auth_group_permissions (id INT PRIMARY KEY, group_id INT, permission_id INT)",
    "CREATE TABLE auth_permission (id INT PRIMARY KEY, content_type_id INT, codename VARCHAR(100))",
    "CREATE TABLE django_content_type (id INT PRIMARY KEY, app_label VARCHAR(100), model VARCHAR(100))",
    "CREATE TABLE authtoken_token (`key` VARCHAR(40) PRIMARY KEY, user_id CHAR(32))",
)
ME = "SELECT * FROM club_person WHERE uid = 'a1'"


def test_a_custom_user_model(init, check):
    assert init(MIGRATIONS, *CUSTOM_USERS) == "Django"
    as_superuser = {"sql": ME, "rows": [{"uid": "a1", "is_superuser": 1}]}
    by_phone, by_key = (f"SELECT * FROM club_person WHERE {column} = '555'" for column in ("phone", "api_key"))
    check(
        request({}, allow=["SELECT * FROM django_migrations"], block=[ME, by_phone]),
        request({"_LOGIN": "555"}, allow=[by_phone], block=[by_key]),
        request(
            {"_MY_UID": "a1"},
            allow=[
                ME,
                "SELECT * FROM club_person_user_permissions WHERE person_id = 'a1'",
                "UPDATE club_person SET password = 'x' WHERE uid = 'a1'",
            ],
            block=[
                "SELECT phone FROM club_person",
                "UPDATE club_person SET password = 'x' WHERE uid = 'b2'",
                "UPDATE club_person SET is_superuser = 1 WHERE uid = 'a1'",
                "INSERT INTO club_person_user_permissions VALUES (1, 'a1', 1)",
            ],
        ),
        request(
            {"_MY_UID": "a1"},
            as_superuser,
            allow=["SELECT phone FROM club_person", "SELECT * FROM django_admin_log"],
            block=["SELECT api_key FROM club_person", "SELECT * FROM authtoken_token", "SELECT * FROM auth_user"],
        ),
        request(
            {"_MY_UID": "a1", "_MANAGED_UID": "b2"},
            as_superuser,
            allow=["SELECT phone, password FROM club_person WHERE uid = 'b2'"],
            block=["SELECT api_key FROM club_person WHERE uid = 'b2'"],
        ),
        # Anyone can make up a reset link that names a superuser, whose row is then in the trace.
        request(
            {"_MY_UID": "a1"},
            as_superuser,
            {"sql": "SET @_MY_UID = NULL"},
            block=["SELECT phone FROM club_person", "UPDATE club_person SET password = 'x' WHERE uid = 'a1'"],
        ),
    )


def test_the_advice_names_every_credential_of_a_user(server, database, tmp_path):
    server.execute(database, MIGRATIONS, *CUSTOM_USERS)
    output = blockaid("init", tmp_path, "--upstream", server.url(database))[1]
    assert 'BLOCKAID_SECRET_COLUMNS = ["APP.MODEL.password", "APP.MODEL.api_key"]' in output


def test_a_session_is_written_only_by_its_key(init, check):
    columns = "session_key VARCHAR(40) PRIMARY KEY, session_data TEXT, expire_date DATETIME"
    init(MIGRATIONS, f"CREATE TABLE django_session ({columns})")
    writes = ("DELETE FROM django_session", "UPDATE django_session SET session_data = 'x'")
    # A server compares text with 0 as a number, which most keys equal.
    others = (
        "TRUE",
        "session_key = 0",
        "session_key IN ('k', 0)",
        "session_key LIKE 'k%'",
        "expire_date < '2030-01-01'",
    )
    check(
        request(
            {},
            allow=[f"{write} WHERE session_key = 'k'" for write in writes],
            block=[f"{write} WHERE {test}" for write in writes for test in others],
        )
    )


def test_a_database_made_without_migrations(init, check):
    assert init(*CUSTOM_USERS) == "Django"
    check(request({"_MY_UID": "a1"}, allow=[ME], block=["SELECT phone FROM club_person"]))


def test_a_project_with_no_users(init, check):
    assert init(MIGRATIONS) == "Django"
    check(request({}, allow=["SELECT * FROM django_migrations"], block=["DELETE FROM django_migrations"]))


def test_a_table_that_only_has_the_name_is_not_shown(init, check):
    assert init("CREATE TABLE django_migrations (id INT PRIMARY KEY, notes TEXT)") is None
    check(request({}, block=["SELECT * FROM django_migrations"]))
