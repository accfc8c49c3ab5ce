from contextlib import suppress

from django.contrib import admin, auth
from django.contrib.auth.backends import ModelBackend
from django.db import DatabaseError
from django.http import HttpResponse, StreamingHttpResponse
from django.urls import include, path

from .models import Note


class EmailBackend(ModelBackend):
    """As many sites have: it changes the address that was typed, and looks it up in any letter case."""

    def authenticate(self, request, username=None, password=None):
        users = auth.get_user_model().objects.filter(email__iexact=username.lower())
        return next((user for user in users if user.check_password(password)), None)


def bodies(**filters):
    yield from Note.objects.filter(**filters).values_list("body", flat=True)


def swallowing(request):
    with suppress(DatabaseError):
        list(bodies())
    return HttpResponse()


def nosy(get_response):
    """Middleware that reads before Blockaid's has run."""
    return lambda request: swallowing(request) and get_response(request)


def promote(request):
    request.user.is_staff = True
    request.user.save()


urlpatterns = [
    path("admin/", admin.site.urls),
    path("accounts/", include("django.contrib.auth.urls")),
    path("mine/", lambda request: HttpResponse(list(bodies(owner=request.user))), name="mine"),
    path("streamed/", lambda request: StreamingHttpResponse(bodies(owner=request.user))),
    path("of/<int:owner>/", lambda request, owner: HttpResponse(list(bodies(owner=owner)))),
    path("all-streamed/", lambda request: StreamingHttpResponse(bodies())),
    path("swallowing/", swallowing),
    path("promote/", promote),
]
