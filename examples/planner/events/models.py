from django.conf import settings
from django.db import models


class Event(models.Model):
    title = models.CharField(max_length=100)  # type: ignore[var-annotated]


class Invitation(models.Model):
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)  # type: ignore[var-annotated]
    event = models.ForeignKey(Event, models.CASCADE)  # type: ignore[var-annotated]
    accepted = models.BooleanField(default=False)  # type: ignore[var-annotated]
