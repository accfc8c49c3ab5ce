"""A tiny Django site, with its schema and policy. Most views report which of the two notes they can read."""

import asyncio
import threading

from asgiref.sync import sync_to_async
from blockaid_django import Refused, scoped
from django.contrib import auth
from django.db import connection, connections
from django.http import HttpResponse, StreamingHttpResponse
from django.urls import path

TABLES = (
    "CREATE TABLE notes (id INT PRIMARY KEY, owner INT NOT NULL, code VARCHAR(40) NOT NULL, body TEXT NOT NULL)",
    r"INSERT INTO notes VALUES (1, 1, 'it''s \\ é', 'first'), (2, 2, 'two', 'second')",
    "CREATE TABLE comments (id INT PRIMARY KEY, note INT NOT NULL, body TEXT NOT NULL)",
    "INSERT INTO comments VALUES (1, 1, 'on the first')",
)
POLICY = {
    "const-decls.txt": "_MY_UID:int; _CODE:string; _LOGIN:string; _SESSION_KEY:string lookup;",
    "policies.sql": """
        SELECT * FROM django_session WHERE session_key = _SESSION_KEY;
        SELECT * FROM auth_user WHERE id = _MY_UID;
        SELECT * FROM auth_user WHERE username = _LOGIN;
        SELECT id, last_login, is_superuser, username, first_name, last_name, is_staff, date_joined FROM auth_user;
        SELECT * FROM auth_user_groups;
        SELECT * FROM notes WHERE owner = _MY_UID;
        SELECT * FROM notes WHERE code = _CODE;
        SELECT c.* FROM comments c JOIN notes n ON n.id = c.note WHERE n.owner = _MY_UID;
    """,
    "cache.txt": "notes/(?<owner>\\d+)/.*!\nSELECT * FROM notes WHERE owner = ?owner;\n",
}


def ask(sql, *values, using="default"):
    """The first field of the result, or "refused"."""
    try:
        with connections[using].cursor() as cursor:
            cursor.execute(sql, values)
            return cursor.fetchone()[0]
    except Refused:
        return "refused"


def note(owner, using="default"):
    return ask("SELECT body FROM notes WHERE owner = %s", owner, using=using)


def both(using="default"):
    return f"{note(1, using)} {note(2, using)}"


def reconnecting(request):
    before = both()
    connection.close()
    return HttpResponse(f"{before}, {both()}")


def in_a_thread(request):
    seen = []
    thread = threading.Thread(target=lambda: (seen.append(both()), connection.close()))
    thread.start()
    thread.join()
    return HttpResponse(seen[0])


def failing(request):
    both()
    raise RuntimeError("a bug in the view")


def log_in(request, name):
    with scoped(_LOGIN=name):
        user = auth.authenticate(request, username=name, password="made up")
    auth.login(request, user)
    return HttpResponse(both())


def log_out(request):
    before = both()
    auth.logout(request)
    return HttpResponse(f"{before}, {both()}")


async def log_in_async(request, name):
    with scoped(_LOGIN=name):
        user = await auth.aauthenticate(request, username=name, password="made up")
    await auth.alogin(request, user)
    return HttpResponse(await sync_to_async(both)())


async def interleaved(request):
    seen = set()
    for _ in range(3):
        seen.add(await sync_to_async(both)())
        await asyncio.sleep(0)
    return HttpResponse(", ".join(seen))


async def streaming_async(request):
    async def parts():
        yield await sync_to_async(both)()

    return StreamingHttpResponse(parts())


left_behind = []


async def leaving_a_task(request):
    released = asyncio.Event()

    async def later():
        await released.wait()
        return await sync_to_async(both)()

    left_behind.append((released, asyncio.create_task(later())))
    return HttpResponse()


def outermost(get_response):
    """Middleware that reads on both sides of Blockaid's."""

    def middleware(request):
        before = both()
        return HttpResponse(f"{before}, {get_response(request).content.decode()}, {both()}")

    return middleware


def read_password(request):
    return HttpResponse(auth.get_user_model().objects.get(pk=2).password)


def nosy(get_response):
    """Middleware that is refused."""
    return read_password


async def who_async(request):
    return HttpResponse((await request.auser()).username)


urlpatterns = [
    path("password", read_password),
    path("async/who", who_async),
    path("notes", lambda request: HttpResponse(both())),
    path("elsewhere/<using>", lambda request, using: HttpResponse(both(using))),
    path("comment", lambda request: HttpResponse(ask("SELECT body FROM comments WHERE note = 1"))),
    path("note-row", lambda request: HttpResponse(ask("SELECT * FROM notes WHERE owner = 1"))),
    path("streaming", lambda request: StreamingHttpResponse(both() for _ in range(1))),
    path("reconnecting", reconnecting),
    path("thread", in_a_thread),
    path("failing", failing),
    path("login/<name>", log_in),
    path("logout", log_out),
    path("async/login/<name>", log_in_async),
    path("async/notes", interleaved),
    path("async/streaming", streaming_async),
    path("async/task", leaving_a_task),
]
