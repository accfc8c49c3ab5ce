"""blockaid-django against the real proxy, with persistent connections. The Oscar tests cover mysqlclient."""

import asyncio
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import django
import pymysql
import pytest
from asgiref.sync import async_to_sync, sync_to_async
from blockaid_django import Refused, Unprotected, context, middleware, scoped
from blockaid_django.cache import CheckedCache
from blockaid_django.storage import UnguessableFileSystemStorage
from blockaid_django.testing import assert_allowed, assert_refused, status
from django.conf import settings
from django.contrib.auth import authenticate, get_user_model, user_logged_in
from django.core.exceptions import ImproperlyConfigured
from django.core.files.base import ContentFile
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.core.management import call_command
from django.core.signals import request_finished
from django.db import DatabaseError, connection, connections, transaction
from django.test import AsyncClient, Client, RequestFactory, override_settings
from django.test.utils import CaptureQueriesContext

from harness import processes
from harness.proxies import running_proxy
from harness.servers import find_programs
from tests.clients import django_site as site
from tests.clients.django_site import ask, both, note

FIRST, SECOND, NEITHER = "first refused", "refused second", "refused refused"
SEES = {"ann": FIRST, "ben": SECOND, None: NEITHER}
MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "blockaid_django.middleware.BlockaidMiddleware",
]


@pytest.fixture(scope="module", autouse=True)
def project(server, tmp_path_factory):
    pymysql.install_as_MySQLdb()
    policy = tmp_path_factory.mktemp("policy")
    for name, text in site.POLICY.items():
        (policy / name).write_text(text)
    with server.scratch_database() as database:
        common = {"ENGINE": "django.db.backends.mysql", "NAME": database, "USER": "root", "CONN_MAX_AGE": None}
        common |= {"HOST": server.host, "PORT": server.port}
        settings.configure(
            DATABASES={alias: dict(common) for alias in ("default", "replica", "direct", "exempt")},
            INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions"],
            PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
            MIDDLEWARE=MIDDLEWARE,
            ROOT_URLCONF=site.__name__,
            ALLOWED_HOSTS=["testserver"],
            SECRET_KEY="made up",
            TIME_ZONE="UTC",
        )
        django.setup()
        call_command("migrate", verbosity=0)
        server.execute(database, *site.TABLES)
        for name in ("ann", "ben"):
            get_user_model().objects.create_user(name, password="made up")
        connections.close_all()
        server.execute(
            None, "CREATE USER IF NOT EXISTS migrator@localhost", f"GRANT ALL ON {database}.* TO migrator@localhost"
        )
        connections.settings["exempt"]["USER"] = "migrator"
        with running_proxy(policy, server, database, toml='exempt_accounts = ["migrator"]') as proxy:
            for alias in ("default", "replica", "exempt"):
                connections.settings[alias]["PORT"] = proxy.port
            yield
            connections.close_all()


def client_of(name):
    client = Client(raise_request_exception=False)
    if name:
        assert get(client, f"/login/{name}") == SEES[name]
    return client


def async_client_of(name):
    client = AsyncClient()
    client.cookies = client_of(name).cookies
    return client


def get(client, path):
    return client.get(path).getvalue().decode()


def cookie_of(name):
    return f"sessionid={client_of(name).cookies['sessionid'].value}"


def serve(path, cookie):
    """Through the real handler, which unlike the test client closes old connections. The caller closes the response."""
    return WSGIHandler()(RequestFactory().get(path, HTTP_COOKIE=cookie).environ, lambda *_: None)


@pytest.fixture
def sent(monkeypatch):
    """The SET statements for the proxy that reach the driver."""
    statements, query = [], pymysql.Connection.query

    def record(self, sql, *rest):
        statements.extend([sql] if sql.startswith(("SET @", "SET BLOCKAID")) else [])
        return query(self, sql, *rest)

    monkeypatch.setattr(pymysql.Connection, "query", record)
    return statements


def test_users_who_share_a_connection_see_only_their_own():
    clients = {name: client_of(name) for name in SEES}
    driver = connection.connection
    for name in ("ann", "ben", None, "ann", None, "ben"):
        assert get(clients[name], "/notes") == SEES[name]
        assert both() == NEITHER
    assert connection.connection is driver


def test_a_trace_ends_with_its_request():
    client = client_of("ann")
    assert get(client, "/note-row") == "1"
    assert get(client, "/comment") == "refused"


def test_the_driver_keeps_no_context_after_a_request():
    assert get(client_of("ann"), "/notes") == FIRST
    with connection.connection.cursor() as cursor, pytest.raises(pymysql.OperationalError, match="blockaid:"):
        cursor.execute("SELECT body FROM notes WHERE owner = 1")


@pytest.mark.parametrize(("max_age", "ending"), [(None, ["SET @TRACE = NULL"]), (0, [])])
def test_round_trips(sent, monkeypatch, max_age, ending):
    cookie = cookie_of("ann")
    request_finished.disconnect(middleware._on_finish)  # the test client has moved Django's own receiver behind it
    request_finished.connect(middleware._on_finish)
    monkeypatch.setitem(connection.settings_dict, "CONN_MAX_AGE", max_age)
    connection.close()
    for _ in range(2):
        sent.clear()
        with closing(serve("/notes", cookie)) as response:
            assert response.content.decode() == FIRST
        assert sent == ["SET BLOCKAID @TRACE = NULL, @ROUTE = 'GET /notes'", "SET BLOCKAID @_MY_UID = 1", *ending]


def test_a_response_that_is_never_closed_lends_nothing_to_the_next_request():
    ann, ben = cookie_of("ann"), cookie_of("ben")
    assert serve("/notes", ann).content.decode() == FIRST
    with (
        override_settings(MIDDLEWARE=[f"{site.__name__}.outermost", *MIDDLEWARE]),
        closing(serve("/notes", ben)) as reply,
    ):
        assert reply.content.decode() == f"{NEITHER}, {SECOND}, {SECOND}"
    assert both() == NEITHER


def test_a_reconnect_in_mid_request_gets_the_context_again():
    assert get(client_of("ben"), "/reconnecting") == f"{SECOND}, {SECOND}"


def test_a_driver_that_reconnects_by_itself_gets_the_context_again():
    with context(_MY_UID=1):
        assert both() == FIRST
        connection.connection.close()
        connection.connection.connect()
        assert both() == FIRST


def test_a_pooled_session_is_cleared_for_its_next_borrower(monkeypatch):
    with context(_MY_UID=1):
        assert both("replica") == FIRST
        pooled, connections["replica"].connection = connections["replica"].connection, None
    connection.close()
    monkeypatch.setattr(connections["default"], "get_new_connection", lambda parameters: pooled)
    assert both() == NEITHER
    assert connection.connection is pooled


def test_a_connection_lost_before_the_request_ends_is_dropped(server):
    with context(_MY_UID=1):
        assert both() == FIRST
        server.execute(None, f"KILL {connection.connection.thread_id()}")
        with pytest.raises(DatabaseError):
            note(1)
    assert connection.connection is None
    assert both() == NEITHER


def test_threads_keep_their_users_apart():
    def visit(name):
        with closing(connection):
            client = client_of(name)
            return {get(client, "/notes") for _ in range(5)}

    names = [*SEES] * 2
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(visit, names)) == [{SEES[name]} for name in names]


def test_a_thread_started_by_a_view_has_no_context():
    assert get(client_of("ann"), "/thread") == NEITHER


def test_a_streaming_response_keeps_the_context_until_it_ends():
    assert get(client_of("ann"), "/streaming") == FIRST
    assert both() == NEITHER


def test_an_exception_ends_the_request():
    assert client_of("ann").get("/failing").status_code == 500
    assert both() == NEITHER


def test_a_failing_context_function_grants_nothing():
    client = client_of("ann")
    with override_settings(BLOCKAID_CONTEXT=lambda request: {"_MY_UID = 1, @_X": 1}):
        assert client.get("/notes").status_code == 500
    assert both() == NEITHER


def test_logging_in_as_another_user_and_out():
    client = client_of("ann")
    assert get(client, "/login/ben") == SECOND
    assert get(client, "/logout") == f"{SECOND}, {NEITHER}"
    assert get(client, "/notes") == NEITHER


def test_login_receivers_run_as_the_new_user():
    seen = []

    def receiver(**_):
        seen.append(both())

    user_logged_in.connect(receiver)
    client_of("ben")
    assert seen == [SECOND]


def test_a_session_from_before_a_password_change_grants_nothing():
    client, users = client_of("ben"), get_user_model().objects.using("direct")
    ben = users.get(username="ben")
    ben.set_password("made up")  # with a new salt
    ben.save()
    assert get(client, "/notes") == NEITHER


def test_each_database_gets_the_context():
    assert get(client_of("ann"), "/elsewhere/replica") == FIRST
    assert both("replica") == NEITHER


def test_a_database_can_be_left_out(sent):
    def job():
        with context(_MY_UID=1), closing(connections["direct"]):
            return both("direct")

    with override_settings(BLOCKAID_DATABASES=["default"]), ThreadPoolExecutor(1) as pool:
        assert pool.submit(job).result() == "first second"
    assert sent == []


def test_async_requests_interleave_on_one_connection():
    clients = {name: async_client_of(name) for name in SEES}

    async def visit():
        return await asyncio.gather(*(client.get("/async/notes") for client in clients.values()))

    assert [response.content.decode() for response in async_to_sync(visit)()] == list(SEES.values())
    assert both() == NEITHER


def test_async_login():
    assert async_to_sync(async_client_of("ann").get)("/async/login/ben").content.decode() == SECOND


def test_async_streaming_under_the_real_handler():
    scope = {"type": "http", "method": "GET", "path": "/async/streaming"}
    scope["headers"] = [(b"host", b"testserver"), (b"cookie", cookie_of("ann").encode())]

    async def visit():
        inbox, outbox = asyncio.Queue(), asyncio.Queue()
        inbox.put_nowait({"type": "http.request"})
        await ASGIHandler()(scope, inbox.get, outbox.put)
        return b"".join(outbox.get_nowait().get("body", b"") for _ in range(outbox.qsize()))

    assert asyncio.run(visit()).decode() == FIRST


def test_a_task_that_outlives_its_request_loses_the_context():
    client = async_client_of("ann")

    async def visit():
        await client.get("/async/task")
        released, task = site.left_behind.pop()
        released.set()
        return await task

    assert async_to_sync(visit)() == NEITHER


def test_jobs_nest_and_decorate():
    with context(_MY_UID=1):
        assert both() == FIRST
        assert context(_MY_UID=2)(both)() == SECOND
        assert both() == FIRST
    assert both() == NEITHER


def test_a_job_in_async_code():
    async def job():
        with context(_MY_UID=2):
            return await sync_to_async(both)()

    assert async_to_sync(job)() == SECOND
    assert both() == NEITHER


def test_a_scoped_parameter_lasts_for_its_block_and_keeps_the_trace():
    def by_code(code):
        return ask("SELECT body FROM notes WHERE code = %s", code)

    awkward = "it's \\ é"
    with context(_MY_UID=1):
        assert ask("SELECT * FROM notes WHERE owner = 1") == 1
        with scoped(_CODE="two"):
            assert (by_code("two"), by_code(awkward)) == ("second", "refused")
        with scoped(_code=awkward):
            assert by_code(awkward) == "first"
        with scoped(_MY_UID=None):
            assert both() == NEITHER
        assert by_code("two") == "refused"
        assert ask("SELECT body FROM comments WHERE note = 1") == "on the first"
    with scoped(_CODE="two"):
        assert by_code("two") == "second"


def test_a_refusal_is_typed_and_leaves_the_transaction_usable():
    with context(_MY_UID=1), transaction.atomic():
        with pytest.raises(Refused) as caught:
            get_user_model().objects.get(pk=2)
        assert caught.value.message.startswith("blockaid:")
        assert get_user_model().objects.get(pk=1).username == "ann"


def test_an_undeclared_parameter_is_refused_and_leaves_no_context():
    with context(_MY_UID=1):
        assert both() == FIRST
        with context(_NO_SUCH=1):
            assert both() == NEITHER


@pytest.mark.parametrize(("setting", "code"), [({}, 403), ({"BLOCKAID_REFUSAL_STATUS": 404}, 404)])
def test_a_refusal_that_nothing_catches_is_a_403_or_a_404(setting, code):
    with override_settings(**setting):
        responses = [Client().get("/password"), async_to_sync(AsyncClient().get)("/password")]
        with override_settings(MIDDLEWARE=[*MIDDLEWARE, f"{site.__name__}.nosy"]):
            responses.append(Client().get("/notes"))
    assert [response.status_code for response in responses] == [code] * 3
    assert not any(b"blockaid" in response.content for response in responses)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("BLOCKAID_REFUSAL_STATUS", 200),
        ("BLOCKAID_SECRET_COLUMNS", "auth.User.password"),
        *(("BLOCKAID_SECRET_COLUMNS", [label]) for label in ("password", "auth.Usr.password", "auth.User.pasword")),
        *(("BLOCKAID_SECRET_COLUMNS", [label]) for label in ("auth.User.id", "auth.User.groups")),
    ],
)
def test_a_wrong_setting_stops_start_up(name, value):
    with override_settings(**{name: value}), pytest.raises(ImproperlyConfigured, match=name):
        WSGIHandler()


@pytest.fixture
def users():
    """The manager of users, whose columns that the policy hides from others are secret."""
    with override_settings(BLOCKAID_SECRET_COLUMNS=[f"auth.User.{n}" for n in ("password", "email", "is_active")]):
        yield get_user_model().objects


def test_no_way_of_loading_models_selects_a_secret(users):
    ben = users.using("direct").get(username="ben")
    ben.groups.get_or_create(name="readers")
    links = users.model.groups.through.objects
    with context(_MY_UID=1):
        for found in (users, users.defer("last_name"), users.filter(pk=2).union(users.filter(pk=2))):
            assert "ben" in [user.username for user in found.all()]
        joined = links.select_related("user")
        for found in (
            joined,
            joined.only("user"),
            joined.defer("user__last_name"),
            links.prefetch_related("user"),
            links,
        ):
            assert [link.user.username for link in found.all()] == ["ben"]


def test_a_secret_is_fetched_and_checked_when_it_is_read(users):
    with context(_MY_UID=1):
        ann, ben = users.order_by("pk")
        with CaptureQueriesContext(connection) as queries:
            assert ann.check_password("made up")
            assert users.only("password").get(pk=1).password == ann.password
        assert len(queries) == 2
        with pytest.raises(Refused):
            ben.check_password("made up")


def test_saving_and_refreshing_neither_fetch_nor_clobber_a_secret(users):
    with context(_MY_UID=1), transaction.atomic():
        ann = users.get(pk=1)
        with CaptureQueriesContext(connection) as queries:
            ann.email = "ann@example.test"
            ann.save()
            ann.refresh_from_db()
        assert not any("password" in query["sql"] for query in queries)
        assert (ann.email, ann.is_active, ann.check_password("made up")) == ("ann@example.test", True, True)
        users.filter(pk=1).update(email="new@example.test")
        ann.refresh_from_db()
        assert ann.email == "new@example.test"
        transaction.set_rollback(True)


def test_login_works_with_secrets_and_costs_no_more_queries(users):
    client = client_of("ann")
    with CaptureQueriesContext(connection) as queries:
        assert get(client, "/notes") == FIRST
    assert ["email" in query["sql"] for query in queries if "auth_user" in query["sql"]] == [False]
    async_client = async_client_of("ann")
    assert async_to_sync(async_client.get)("/async/login/ben").content.decode() == SECOND
    assert async_to_sync(async_client.get)("/async/who").content == b"ben"


def test_a_login_that_leaves_the_old_user_on_the_request_changes_the_context(monkeypatch):
    async def alogin(request, user):  # as in Django 6.0.0
        await request.session.aset("_auth_user_id", str(user.pk))
        await user_logged_in.asend(sender=type(user), request=request, user=user)

    monkeypatch.setattr("django.contrib.auth.alogin", alogin)
    assert async_to_sync(async_client_of("ann").get)("/async/login/ben").content.decode() == SECOND


def test_server_errors_are_not_refusals():
    with pytest.raises(DatabaseError) as caught:
        ask("INSERT INTO notes VALUES (1, 1, '', '')")
    assert not isinstance(caught.value, Refused)


@pytest.mark.parametrize("alias", ["direct", "exempt"])
@pytest.mark.parametrize("name", ["ann", None])
def test_a_request_or_job_that_no_proxy_checks_raises(alias, name):
    client = client_of(name)
    client.raise_request_exception = True
    connections[alias].close()
    for _ in ("a new connection", "a used one"):
        with pytest.raises(Unprotected, match=f"'{alias}'.*BLOCKAID_REQUIRE_PROXY"):
            client.get(f"/elsewhere/{alias}")
    with context(), pytest.raises(Unprotected):
        note(1, alias)
    with scoped(_LOGIN="ann"):
        assert both(alias) == "first second"


def test_an_exempt_account_migrates():
    for target in (["zero"], []):
        call_command("migrate", "sessions", *target, database="exempt", verbosity=0)
        assert ("django_session" in connections["exempt"].introspection.table_names()) == (not target)
    assert get(client_of("ann"), "/notes") == FIRST  # once the proxy has read the schema again


@pytest.mark.parametrize(
    ("method", "path", "route"),
    [
        ("GET", "/notes?secret", "GET /notes"),
        ("POST", "/elsewhere/default", "POST /elsewhere/<using>"),
        ("SECRET", "/notes", "OTHER /notes"),
    ],
)
def test_one_statement_names_a_visitors_route_and_checks_for_the_proxy(sent, method, path, route):
    connection.close()
    assert Client().generic(method, path).content.decode() == NEITHER
    assert sent == [f"SET BLOCKAID @TRACE = NULL, @ROUTE = '{route}'", "SET @TRACE = NULL"]


def test_a_job_can_be_given_any_name(sent):
    connection.close()
    with context("it's " + "long" * 60, _MY_UID=1):
        assert both() == FIRST
    assert sent[0].startswith(r"SET BLOCKAID @TRACE = NULL, @ROUTE = 'it\'s longlong")


def test_a_policy_need_not_declare_the_parameters_of_login():
    from django.contrib.auth.forms import PasswordResetForm  # it needs the settings

    with context(), assert_refused() as refusals:
        assert authenticate(username="ann", password="made up").pk == 1
        list(PasswordResetForm().get_users("ann@example.test"))  # this policy has no _LOGIN_PATTERN
    assert ["_LOGIN_PATTERN" in refusal.message for refusal in refusals] == [False]


@override_settings(BLOCKAID_REQUIRE_PROXY=False)
def test_with_the_check_off_nothing_is_refused_without_a_proxy():
    assert get(client_of("ann"), "/elsewhere/direct") == "first second"


def test_the_test_helpers():
    with context(_MY_UID=1):
        blocked = status()["blocked"]
        with assert_allowed():
            note(1)
        with assert_refused() as refusals:
            note(2)  # which swallows the exception
        assert (len(refusals), status()["blocked"]) == (1, blocked + 1)
        with pytest.raises(AssertionError, match="blockaid:"), assert_allowed():
            get_user_model().objects.get(pk=2)
        with pytest.raises(AssertionError, match="refused nothing"), assert_refused():
            note(1)
    with pytest.raises(AssertionError, match="not behind Blockaid"), assert_allowed("direct"):
        note(1, "direct")


@pytest.fixture(scope="module")
def redis_url(tmp_path_factory):
    port, (program, *_) = processes.free_port(), find_programs("redis-server")
    command = [str(program), "--bind", processes.LOOPBACK, "--port", str(port), "--save", ""]
    with processes.running(command, tmp_path_factory.mktemp("redis") / "log", lambda: processes.accepts(port)):
        yield f"redis://{processes.LOOPBACK}:{port}"


def checked_cache(url, **settings):
    return CheckedCache(url, {"WRAPS": "django.core.cache.backends.redis.RedisCache", "KEY_PREFIX": "site", **settings})


@pytest.mark.filterwarnings("ignore::django.core.cache.CacheKeyWarning")
@pytest.mark.parametrize(
    ("read", "result"),
    [
        (lambda cache, key: cache.get(key), 5),
        (lambda cache, key: sum(cache.get_many(iter(["notes/1/other", key])).values()), 5),
        (lambda cache, key: cache.get_or_set(key, 0), 5),
        (lambda cache, key: key in cache, True),
        (lambda cache, key: cache.incr(key), 6),
        (lambda cache, key: cache.decr(key), 4),
        (lambda cache, key: cache.incr_version(key), 2),
        (lambda cache, key: async_to_sync(cache.aget)(key), 5),
        (lambda cache, key: async_to_sync(cache.aincr)(key), 6),
    ],
    ids=["get", "get_many", "get_or_set", "in", "incr", "decr", "incr_version", "aget", "aincr"],
)
def test_cache_reads_are_checked(redis_url, read, result):
    cache, mine, theirs = checked_cache(redis_url), "notes/1/it's \\ é; --%s", "notes/2/count"
    cache.set_many(dict.fromkeys((mine, theirs, "unlisted"), 5))
    with context(_MY_UID=1):
        assert read(cache, mine) == result
        for key in (theirs, "unlisted"):
            with pytest.raises(Refused):
                read(cache, key)


def test_a_cache_whose_database_is_left_alone_is_an_error(redis_url):
    with override_settings(BLOCKAID_DATABASES=["replica"]), pytest.raises(ImproperlyConfigured, match="'default'"):
        checked_cache(redis_url)


def test_the_cache_works_without_a_proxy(redis_url):
    cache = checked_cache(redis_url, DATABASE="direct")
    with transaction.atomic("direct"):
        assert cache.get_or_set("anything", 7) == 7
        assert note(1, "direct") == "first"


def test_stored_files_get_unguessable_names(tmp_path):
    storage = UnguessableFileSystemStorage(tmp_path)
    names = [storage.save(f"bills/{'long' * 30}.pdf", ContentFile(b"due"), max_length=60) for _ in range(2)]
    assert names[0] != names[1]
    for name in names:
        assert re.fullmatch(r"bills/[0-9a-f]{32}/long\w+\.pdf", name)
        assert len(name) <= 60
        assert (tmp_path / name).read_bytes() == b"due"
    with pytest.raises(PermissionError):
        storage.listdir("bills")
