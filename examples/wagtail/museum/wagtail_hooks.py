"""Wagtail loads this module by its name."""

from typing import Any

from django.conf import settings
from django.http import HttpRequest
from wagtail import hooks
from wagtail.models import Page
from wagtail.permissions import policy_registry

from . import fetch_less
from .models import open_to

if settings.SITE_MODIFIED:
    fetch_less.install()


def choosable(request: HttpRequest) -> Any:
    own = policy_registry.get_by_type(Page).explorable_instances(request.user)
    return own | open_to(request, Page.objects.filter(has_unpublished_changes=False))


@hooks.register("construct_page_chooser_queryset")  # type: ignore[untyped-decorator]
def hide_drafts_of_other_groups(pages: Any, request: HttpRequest) -> Any:
    """As it comes, the chooser shows every editor the draft title of every page."""
    return pages.filter(pk__in=list(choosable(request).values_list("pk", flat=True)))
