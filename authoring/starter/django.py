"""What Django's own applications read and write. blockaid-django sets the parameters."""

from __future__ import annotations

import json
from collections.abc import Iterator

from blockaid.authoring.secrets import credentials
from blockaid.authoring.sql_text import identifier
from blockaid.authoring.starter.guesses import likeliest_users
from blockaid.authoring.starter.parts import Part, Starter, has_columns, parameter_type
from blockaid.query.logic.schema import Schema, Table

_WITHOUT_USERS = (
    Part(
        "Applied migrations, which runserver checks as it starts.",
        ["django_migrations"],
        ["CREATE VIEW migrations AS SELECT * FROM django_migrations;"],
    ),
    Part(
        "The names of models.",
        ["django_content_type"],
        ["CREATE VIEW content_types AS SELECT * FROM django_content_type;"],
    ),
    Part(
        "The names of permissions, but not who holds them.",
        ["auth_permission"],
        ["CREATE VIEW permissions AS SELECT * FROM auth_permission;"],
    ),
    Part("The sites' names and domains.", ["django_site"], ["CREATE VIEW sites AS SELECT * FROM django_site;"]),
    Part(
        "A session belongs to whoever names its key. No statement can list sessions, or write one without its key.",
        ["django_session"],
        ["CREATE VIEW session_by_key AS SELECT * FROM django_session WHERE session_key = _SESSION_KEY;"],
        ["GRANT INSERT, UPDATE (session_data, expire_date), DELETE ON django_session;"],
        ["_SESSION_KEY:string lookup;"],
    ),
)


def starter(schema: Schema) -> Starter | None:
    # A database that was made without migrations has only the second.
    signs = {"django_migrations": "app name applied", "django_content_type": "app_label model"}
    if not any(has_columns(schema.table(name), columns) for name, columns in signs.items()):
        return None
    users = _user_table(schema)
    advice = ['Add "blockaid_django.middleware.BlockaidMiddleware" to MIDDLEWARE, after AuthenticationMiddleware.']
    if users is None:
        return Starter("Django", None, _WITHOUT_USERS, advice)
    model = "auth.User" if users.name == "auth_user" else "APP.MODEL"
    secrets = json.dumps([f"{model}.{name}" for name in credentials(users)], ensure_ascii=False)
    advice.append(f"Set BLOCKAID_SECRET_COLUMNS = {secrets}, so that lists of users load no credentials.")
    parts = [*_WITHOUT_USERS, *_account(users), *_rights(schema, users), *_admin(schema, users)]
    return Starter("Django", users, parts, advice)


def _user_table(schema: Schema) -> Table | None:
    """Every user model has AbstractBaseUser's columns. The admin's log tells the model in use from a former one."""
    candidates = [table for table in schema.tables.values() if table.column("password") and table.column("last_login")]
    log = schema.table("django_admin_log")
    logged = [table for table in candidates if log and any(key.parent == table.name for key in log.foreign_keys)]
    return likeliest_users(schema, logged or candidates)


def _login_columns(users: Table) -> list[str]:
    """USERNAME_FIELD is unique, and a password is reset by e-mail address."""
    return [
        column.name
        for column in users.columns
        if column.type == "varchar"
        and ((column.name,) in users.keys or column.name in ("username", "email", "email_address"))
        and column.name not in credentials(users)
    ]


def _account(users: Table) -> Iterator[Part]:
    table, key = identifier(users.name), identifier(users.keys[0][0])
    yield Part(
        "The user's own account. Add the columns of a profile form to the grant, but none that gives rights.",
        [users.name],
        [f"CREATE VIEW my_account AS SELECT * FROM {table} WHERE {key} = _MY_UID;"],
        [f"GRANT UPDATE (password, last_login) ON {table} WHERE {key} = _MY_UID;"],
    )
    if names := _login_columns(users):
        yield Part(
            "The account that a login or password reset form names. The parameters are set only while it is looked up.",
            [users.name],
            [
                f"CREATE VIEW {identifier(f'account_{view}_{name}')} AS "
                f"SELECT * FROM {table} WHERE {identifier(name)} {test};"
                for view, test in (("by", "= _LOGIN"), ("like", "LIKE _LOGIN_PATTERN"))
                for name in names
            ],
            parameters=[
                "_LOGIN:string;  -- the name or address typed into a login or password reset form",
                "_LOGIN_PATTERN:string;  -- the same with its wildcards escaped, for a lookup in any letter case",
            ],
        )


def _links(schema: Schema, users: Table, field: str, target: str) -> tuple[str, str] | None:
    """The table of one of the user's many-to-many fields, and its column that names the user."""
    table = schema.table(f"{users.name}_{field}")
    others = [column.name for column in table.columns if column.name not in ("id", target)] if table else []
    return (table.name, others[0]) if table and table.column(target) and len(others) == 1 else None


def _rights(schema: Schema, users: Table) -> Iterator[Part]:
    direct = _links(schema, users, "user_permissions", "permission_id")
    groups = _links(schema, users, "groups", "group_id")
    if direct is None or groups is None:
        return  # the model lacks PermissionsMixin
    tables = [direct[0], groups[0], "auth_group", "auth_group_permissions", "auth_permission", "django_content_type"]
    mine = "SELECT * FROM {} WHERE {} = _MY_UID;"
    yield Part(
        "The user's own permissions and groups.",
        tables,
        [
            "CREATE VIEW my_user_permissions AS " + mine.format(*map(identifier, direct)),
            "CREATE VIEW my_memberships AS " + mine.format(*map(identifier, groups)),
            "CREATE VIEW my_groups AS SELECT * FROM auth_group WHERE id IN (SELECT group_id FROM my_memberships);",
            "CREATE VIEW my_group_permissions AS\n"
            "  SELECT * FROM auth_group_permissions WHERE group_id IN (SELECT group_id FROM my_memberships);",
            "-- accept subsumed: it is here for your own views and grants to test",
            "CREATE VIEW my_permissions AS\n"
            "  SELECT p.id, p.content_type_id, t.app_label, p.codename\n"
            "  FROM auth_permission p JOIN django_content_type t ON t.id = p.content_type_id\n"
            "  WHERE p.id IN (SELECT permission_id FROM my_user_permissions)\n"
            "  OR p.id IN (SELECT permission_id FROM my_group_permissions);",
        ],
    )
    yield Part(
        "The admin's history of a model, and who made it, for staff who may view or change that model.",
        [*tables, "django_admin_log"],
        [
            "CREATE VIEW admin_history AS\n  SELECT * FROM django_admin_log WHERE content_type_id IN (\n"
            "    SELECT content_type_id FROM my_permissions WHERE codename LIKE 'view_%' OR codename LIKE 'change_%')"
            f"{_and_is_staff(users)};",
            f"CREATE VIEW admin_history_authors AS\n  {_without_credentials(users)} "
            f"WHERE {identifier(users.keys[0][0])} IN (SELECT user_id FROM admin_history);",
        ],
    )


def _without_credentials(users: Table, but: str = "") -> str:
    hidden = set(credentials(users)) - {but}
    shown = ", ".join(identifier(column.name) for column in users.columns if column.name not in hidden)
    return f"SELECT {shown}\n  FROM {identifier(users.name)}"


def _and_is_staff(users: Table) -> str:
    return f"\n  AND {_has_flag(users, 'is_staff')}" if users.column("is_staff") else ""


def _has_flag(users: Table, flag: str) -> str:
    """A custom model may have a property in place of a flag's column."""
    tests = " AND ".join(f"{name} = TRUE" for name in (flag, "is_active") if users.column(name))
    return f"EXISTS (SELECT 1 FROM my_account WHERE {tests})"


def _admin(schema: Schema, users: Table) -> Iterator[Part]:
    yield Part(
        "The user's own actions in the admin.",
        ["django_admin_log"],
        ["CREATE VIEW my_admin_actions AS SELECT * FROM django_admin_log WHERE user_id = _MY_UID;"],
        [f"GRANT INSERT ON django_admin_log WHERE user_id = _MY_UID{_and_is_staff(users)};"],
    )
    if not users.column("is_superuser"):
        return
    key, is_superuser = identifier(users.keys[0][0]), _has_flag(users, "is_superuser")
    hidden = ", ".join(identifier(other.name) for other in schema.tables.values() if credentials(other))
    but_migrations = " EXCEPT (django_migrations)" if schema.table("django_migrations") else ""
    yield Part(
        "A superuser may do anything but read credentials. The admin's page of one user loads that user's hash.",
        [users.name],
        [
            f"GRANT SELECT ON * EXCEPT ({hidden})\n  WHERE {is_superuser};",
            f"CREATE VIEW accounts_for_superusers AS\n  {_without_credentials(users)} WHERE {is_superuser};",
            "CREATE VIEW managed_account AS\n"
            f"  {_without_credentials(users, but='password')} WHERE {key} = _MANAGED_UID\n  AND {is_superuser};",
        ],
        [f"GRANT ALL ON *{but_migrations}\n  WHERE {is_superuser};"],
        [f"_MANAGED_UID:{parameter_type(users)};  -- the user whom an admin page is about"],
    )
