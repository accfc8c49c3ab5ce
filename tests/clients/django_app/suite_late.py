"""A refusal that comes when no test is left to fail."""

from django.test import Client, TestCase


class Late(TestCase):
    def test_a_page(self):
        assert self.client.get("/admin/login/").status_code == 200

    @classmethod
    def tearDownClass(cls):
        Client().get("/swallowing/")
        super().tearDownClass()
