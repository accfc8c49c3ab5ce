"""People may see the events to which they are invited. One view forgets that."""

from typing import Any

from django.http import HttpResponse, JsonResponse
from django.shortcuts import get_object_or_404
from django.urls import path
from django.views.decorators.http import require_POST

from .models import Event, Invitation


def agenda(request: Any) -> HttpResponse:
    events = Event.objects.filter(invitation__user=request.user).order_by("id")
    return JsonResponse({"events": [event.title for event in events]})


def event(request: Any, pk: int) -> HttpResponse:
    return JsonResponse({"title": get_object_or_404(Event, pk=pk).title})  # the bug: is this user invited?


@require_POST
def accept(request: Any, pk: int) -> HttpResponse:
    invitation = get_object_or_404(Invitation, event=pk, user=request.user)
    invitation.accepted = True
    invitation.save()
    return JsonResponse({"accepted": True})


urlpatterns = [
    path("", agenda, name="agenda"),
    path("events/<int:pk>/", event, name="event"),
    path("events/<int:pk>/accept/", accept, name="accept"),
]
