"""Like most suites, this one tries what should work, and so misses the bug."""

from django.contrib.auth.models import User
from django.test import TestCase

from .models import Event, Invitation


class Pages(TestCase):
    def setUp(self) -> None:
        for name, title in (("bob", "Salary review"), ("ada", "Planning")):
            user, self.event = User.objects.create(username=name), Event.objects.create(title=title)
            Invitation.objects.create(user=user, event=self.event)
        self.client.force_login(user)

    def test_agenda(self) -> None:
        self.assertEqual(self.client.get("/").json(), {"events": ["Planning"]})

    def test_event(self) -> None:
        self.assertEqual(self.client.get(f"/events/{self.event.pk}/").json(), {"title": "Planning"})

    def test_accept(self) -> None:
        self.client.post(f"/events/{self.event.pk}/accept/")
        self.assertEqual(Invitation.objects.get(accepted=True).event, self.event)
