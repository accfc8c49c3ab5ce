"""Each kind of test. Those named test_fails_... must fail on a refusal, and would pass without the guard."""

from contextlib import suppress
from urllib.request import urlopen

from blockaid_django.testing import assert_refused
from django.conf import settings
from django.contrib.auth.models import User
from django.db import DatabaseError
from django.test import LiveServerTestCase, TestCase, TransactionTestCase, override_settings

from .models import Note


class Requests:
    fixtures = ("notes/people.json",)

    def setUp(self):
        self.client.force_login(User.objects.get(pk=1))

    def test_its_own_statements_pass_between_requests(self):
        assert self.client.get("/mine/").content == b"first"
        Note.objects.filter(owner=2).update(owner=1)
        assert self.client.get("/mine/").content == b"firstsecond"
        assert User.objects.count() == 2

    def test_fails_on_a_swallowed_refusal(self):
        assert self.client.get("/swallowing/").status_code == 200


class InATransaction(Requests, TestCase):
    def test_an_expected_refusal(self):
        with assert_refused():
            assert self.client.get("/of/2/").status_code == 403

    def test_a_streaming_response_is_read_later(self):
        response = self.client.get("/streamed/")
        assert Note.objects.count() == 2
        assert response.getvalue() == b"first"

    async def test_async(self):
        self.async_client.cookies = self.client.cookies
        assert (await self.async_client.get("/mine/")).content == b"first"
        assert await Note.objects.acount() == 2

    def test_fails_for_a_visitor(self):
        self.client.logout()
        self.client.get("/of/1/")

    def test_fails_while_streaming(self):
        with suppress(DatabaseError):
            self.client.get("/all-streamed/").getvalue()

    @override_settings(MIDDLEWARE=["notes.urls.nosy", *settings.MIDDLEWARE])
    def test_fails_in_an_outer_middleware(self):
        assert self.client.get("/mine/").content == b"first"

    @override_settings(MIDDLEWARE=[])
    async def test_fails_with_no_middleware_when_async(self):
        assert (await self.async_client.get("/swallowing/")).status_code == 200


class Committing(Requests, TransactionTestCase):
    pass


class Live(LiveServerTestCase):
    host = "127.0.0.1"

    def test_a_page(self):
        with urlopen(f"{self.live_server_url}/admin/login/") as page:
            assert page.status == 200
        assert User.objects.count() == 0

    def test_fails_in_the_servers_thread(self):
        urlopen(f"{self.live_server_url}/swallowing/").close()
