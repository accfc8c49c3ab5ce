"""Tests in pytest-django's own style."""

import pytest


@pytest.fixture
def refused_page(db, client):
    return client.get("/swallowing/")


def test_the_admin(admin_client, django_user_model):
    assert admin_client.get("/admin/auth/user/").status_code == 200
    assert django_user_model.objects.count() == 1


def test_fails_in_a_fixture(refused_page):
    assert refused_page.status_code == 200
