"""What Rails, Devise and `rails generate authentication` read and write. blockaid-rails sets the parameters."""

from __future__ import annotations

from collections.abc import Iterator

from blockaid.authoring.secrets import credentials
from blockaid.authoring.sql_text import identifier
from blockaid.authoring.starter.guesses import likeliest_users, user_table
from blockaid.authoring.starter.parts import Part, Starter, has_columns, parameter_type
from blockaid.query.logic.schema import Schema, Table

_OWN_TABLES = (
    Part(
        "Applied migrations, which Rails checks as it starts. Migrate under an exempt account.",
        ["schema_migrations"],
        ["CREATE VIEW migrations AS SELECT * FROM schema_migrations;"],
    ),
    Part(
        "The digest by which Rails tells that a test database is up to date. Only its db: tasks read the other rows.",
        ["ar_internal_metadata"],
        ["CREATE VIEW metadata AS SELECT * FROM ar_internal_metadata WHERE `key` = 'schema_sha1';"],
    ),
)
_SESSION_STORE = Part(
    "A session belongs to whoever names its id. _SESSION_KEY is set only while the store saves or deletes it.",
    ["sessions"],
    ["CREATE VIEW session_by_id AS SELECT * FROM sessions WHERE session_id = _PRESENTED_SESSION;"],
    ["GRANT ALL ON sessions WHERE session_id = _SESSION_KEY;"],
    ["_PRESENTED_SESSION:string lookup;", "_SESSION_KEY:string;  -- the session that is being saved or deleted"],
)
# The columns that Devise's modules write, where they are in use.
_TRACKING = "sign_in_count current_sign_in_at last_sign_in_at current_sign_in_ip last_sign_in_ip"
_REMEMBERING = "remember_created_at remember_token"
_LOCKING = "failed_attempts locked_at unlock_token"
_RESETTING = "reset_password_token reset_password_sent_at"


def starter(schema: Schema) -> Starter | None:
    # Other tools have a schema_migrations too.
    if not (schema.table("schema_migrations") and schema.table("ar_internal_metadata")):
        return None
    parts, advice = [*_OWN_TABLES], ['Add gem "blockaid-rails" to the Gemfile, and in an initializer set:']
    sessions = schema.table("sessions")
    devise_models = [table for table in schema.tables.values() if has_columns(table, "email encrypted_password")]
    if users := likeliest_users(schema, devise_models):
        parts += (_own_account(users), *_devise(users))
        advice.append("  config.blockaid.login = :devise")
        if len(devise_models) > 1:  # else administrator 3 could pass for user 3
            advice.append(
                f"  Devise.default_scope = :{users.name.removesuffix('s')}  # _MY_UID is an id in {users.name}"
            )
    elif (users := user_table(schema)) and _is_generated(users, sessions):
        parts += (_own_account(users), *_generated(users))
        advice.append("  config.blockaid.login = :authentication")
    else:
        parts += [_own_account(users)] if users else []
        advice.append("  config.blockaid.context = ->(request) { {my_uid: request.session[:user_id]} }")
    if users and (secrets := " ".join(f"{users.name}.{name}" for name in credentials(users))):
        advice.append(f"  config.blockaid.secret_columns = %w[{secrets}]")
    if has_columns(sessions, "session_id data"):
        parts.append(_SESSION_STORE)
        advice.append("  config.to_prepare { ActiveRecord::SessionStore::Session.prepend(Blockaid::StoredSession) }")
    return Starter("Rails", users, parts, advice)


def _is_generated(users: Table, sessions: Table | None) -> bool:
    return (
        users.name == "users"
        and has_columns(users, "id email_address password_digest")
        and has_columns(sessions, "id user_id")
    )


def _view(name: str, users: Table, condition: str, columns: str = "*") -> str:
    return f"CREATE VIEW {name} AS\n  SELECT {columns}\n  FROM {identifier(users.name)} WHERE {condition};"


def _update(users: Table, columns: str, condition: str) -> list[str]:
    """A grant on those of the columns that the table has, if any."""
    if not (present := [name for name in columns.split() if users.column(name)]):
        return []
    present += filter(users.column, ("updated_at", "lock_version"))
    return [f"GRANT UPDATE ({', '.join(present)}) ON {identifier(users.name)}\n  WHERE {condition};"]


def _is(users: Table, parameter: str) -> str:
    return f"{identifier(users.keys[0][0])} = {parameter}"


def _own_account(users: Table) -> Part:
    shown = ", ".join(identifier(column.name) for column in users.columns if column.name not in credentials(users))
    view = _view("my_account", users, _is(users, "_MY_UID"), shown)
    return Part("The user's own account, without its credentials.", [users.name], [view])


def _checked_account(users: Table, login_column: str) -> Part:
    return Part(
        "The account whose password, session or reset link is being checked. The parameters are set only for that.",
        [users.name],
        [
            _view("account_by_login", users, f"{login_column} = _LOGIN"),
            _view("account_being_checked", users, _is(users, "_ACCOUNT")),
        ],
        parameters=[
            "_LOGIN:string;  -- the address typed into a login or password reset form",
            f"_ACCOUNT:{parameter_type(users)};  -- the account that a signed session, cookie or link names",
        ],
    )


def _devise(users: Table) -> Iterator[Part]:
    yield _checked_account(users, "email")
    yield Part(
        "What Devise records of a login, whether it succeeds or fails, and of a request for a reset link.",
        [users.name],
        grants=[
            *_update(users, f"{_TRACKING} {_REMEMBERING} failed_attempts", _is(users, "_MY_UID")),
            *_update(users, f"{_LOCKING} {_RESETTING}", "email = _LOGIN"),
        ],
    )
    tokens = [name for name in ("reset_password_token", "unlock_token", "remember_token") if users.column(name)]
    # Using a token clears it, so the new row cannot be held to the condition.
    rights = {"reset_password_token": f"encrypted_password {_RESETTING}", "unlock_token": _LOCKING}
    yield Part(
        "Whoever presents a token from a mail may set the password, or unlock the account.",
        [users.name],
        [_view(f"account_by_{name}", users, f"{name} = _TOKEN") for name in tokens],
        [
            grant
            for name in tokens
            for grant in _update(users, rights.get(name, ""), f"{name} = _TOKEN WITH CHECK (TRUE)")
        ],
        ["_TOKEN:string;  -- a token as it is stored, only while Devise looks it up or uses it"] if tokens else [],
    )


def _generated(users: Table) -> Iterator[Part]:
    yield _checked_account(users, "email_address")
    yield Part(
        "The session that the signed cookie names, and the user's others.",
        ["sessions"],
        [
            "CREATE VIEW presented_session AS SELECT * FROM sessions WHERE id = _SESSION_ID;",
            "CREATE VIEW my_sessions AS SELECT * FROM sessions WHERE user_id = _MY_UID;",
        ],
        ["GRANT INSERT, DELETE ON sessions WHERE user_id = _MY_UID;"],
        ["_SESSION_ID:int;  -- from the signed cookie"],
    )
    yield Part(
        "Whoever presents a valid reset link may set the password.",
        [users.name],
        [_view("account_being_reset", users, "id = _RESETTING")],
        _update(users, "password_digest", "id = _RESETTING"),
        [f"_RESETTING:{parameter_type(users)};  -- only while a new password is saved"],
    )
