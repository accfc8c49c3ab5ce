"""Django's own views, under the policy that `blockaid init` writes. Any refusal fails a test."""

import re

from blockaid_django import context
from blockaid_django.testing import assert_refused
from django.contrib.admin.models import CHANGE, LogEntry
from django.contrib.auth.hashers import make_password
from django.contrib.auth.models import Group, Permission, User
from django.contrib.sessions.models import Session
from django.core import mail
from django.test import TestCase, override_settings

from .models import Note

OLD, NEW = "made up", "another made-up one"
NEW_TWICE = {"new_password1": NEW, "new_password2": NEW}


class Accounts(TestCase):
    fixtures = ("notes/people.json",)

    def setUp(self):
        User.objects.update(password=make_password(OLD))

    def log_in(self, name="ann", password=OLD, path="/admin/login/", **flags):
        User.objects.filter(username=name).update(**flags)
        return self.client.post(path, {"username": name, "password": password}).status_code == 302

    def has_password(self, password):
        return User.objects.get(pk=1).check_password(password)

    def test_login_and_logout(self):
        for name, password in (("ann", "wrong"), ("nobody", OLD), ("%", OLD), ("ann", OLD)):
            assert not self.log_in(name, password)  # the last is not staff
        assert self.log_in(is_staff=True)
        assert self.client.get("/mine/").content == b"first"
        assert User.objects.get(pk=1).last_login is not None
        self.client.post("/accounts/logout/")
        assert not Session.objects.exists()

    @override_settings(AUTHENTICATION_BACKENDS=["notes.urls.EmailBackend"])
    def test_login_by_address(self):
        assert self.log_in("Ann_A@Example.Test", path="/accounts/login/")
        assert self.client.get("/mine/").content == b"first"

    def test_login_replaces_an_outdated_hash(self):
        outdated = make_password(OLD, salt="short")
        User.objects.update(password=outdated)
        assert self.log_in(path="/accounts/login/")
        assert User.objects.get(pk=1).password != outdated

    def test_password_change(self):
        self.log_in(path="/accounts/login/")
        self.client.post("/accounts/password_change/", {"old_password": OLD, **NEW_TWICE})
        assert self.has_password(NEW)
        assert self.client.get("/mine/").content == b"first"

    def reset_link(self):
        for address in ("nobody@example.test", "%@example.test", "ANN_a@example.test"):
            assert self.client.post("/accounts/password_reset/", {"email": address}).status_code == 302
        (message,) = mail.outbox
        return re.search(r"/accounts/reset/\S+", message.body)[0]

    @override_settings(BLOCKAID_SECRET_COLUMNS=["auth.User.password", "auth.User.email"])
    def test_password_reset(self):
        self.client.post(self.client.get(self.reset_link()).url, NEW_TWICE)
        assert self.has_password(NEW)

    def test_password_reset_while_another_is_logged_in(self):
        self.log_in("ben", path="/accounts/login/")
        self.client.post(self.client.get(self.reset_link()).url, NEW_TWICE)
        assert self.has_password(NEW)
        assert self.client.get("/mine/").content == b"second"

    def test_a_bad_reset_link_changes_nothing(self):
        for link in ("MQ/set-password", "MQ/1-wrong", "OTk/1-wrong", "eA/1-wrong", "_w/1-wrong"):
            assert not self.client.post(f"/accounts/reset/{link}/", NEW_TWICE).context["validlink"]
        assert self.has_password(OLD)

    def test_staff_find_their_permissions(self):
        group = Group.objects.create(name="readers")
        group.permissions.add(Permission.objects.get(codename="view_group"))
        group.user_set.add(1)
        User.objects.get(pk=1).user_permissions.add(Permission.objects.get(codename="view_user"))
        self.log_in(is_staff=True)
        page = self.client.get("/admin/")
        self.assertContains(page, "/admin/auth/group/")
        self.assertContains(page, "/admin/auth/user/")

    def test_staff_see_the_history_only_of_what_they_may_view(self):
        group, note = Group.objects.create(name="readers"), Note.objects.get(pk=2)
        LogEntry.objects.log_actions(2, [group, note], CHANGE)
        of_group, of_note = LogEntry.objects.order_by("pk")
        group.permissions.set(Permission.objects.filter(codename__in=("view_group", "add_note", "delete_note")))
        group.user_set.add(1)
        with context(_MY_UID=1), assert_refused():
            of_group.refresh_from_db()
        self.log_in(is_staff=True)
        self.assertContains(self.client.get(f"/admin/auth/group/{group.pk}/history/"), "ben")
        with context(_MY_UID=1), assert_refused():
            of_note.refresh_from_db()

    def test_a_superuser_manages_users(self):
        self.log_in(is_staff=True, is_superuser=True)
        for path in ("", "2/change/", "2/history/"):
            self.assertContains(self.client.get(f"/admin/auth/user/{path}"), "ben")
        self.client.post("/admin/auth/user/add/", {"username": "cy", "password1": NEW, "password2": NEW})
        self.client.post("/admin/auth/user/2/delete/", {"post": "yes"})
        assert sorted(User.objects.values_list("username", flat=True)) == ["ann", "cy"]
        assert LogEntry.objects.count() == 2

    def test_nobody_lists_credentials(self):
        User.objects.filter(pk=1).update(is_superuser=True)
        for user in (None, 1, 2):
            for secrets in (User.objects.values("password"), Session.objects.values("pk")):
                with context(_MY_UID=user), assert_refused():
                    list(secrets)
        with context(_MY_UID=2, _MANAGED_UID=1), assert_refused():
            User.objects.values("password").get(pk=1)

    def test_nobody_widens_their_own_rights(self):
        self.log_in(path="/accounts/login/")
        with assert_refused():
            assert self.client.get("/promote/").status_code == 403
        group = Group.objects.create(name="editors")
        with context(_MY_UID=1), assert_refused():
            User.groups.through.objects.create(user_id=1, group=group)
        assert not User.objects.get(pk=1).is_staff
