"""The site's one type of page."""

from typing import Any

from django.conf import settings
from django.db import models
from django.http import HttpRequest
from wagtail.fields import RichTextField
from wagtail.models import Page, PageViewRestriction
from wagtail.search import index


def open_to(request: HttpRequest, pages: Any) -> Any:
    """Those of `pages` that are published, and whose restrictions this request meets."""
    for restriction in PageViewRestriction.objects.select_related("page"):
        if not restriction.accept_request(request):
            pages = pages.not_descendant_of(restriction.page, inclusive=True)
    return pages.filter(pk__in=list(pages.live().values_list("pk", flat=True)))  # fetch_less.py says why by id


class Article(Page):  # type: ignore[misc]
    body = RichTextField(blank=True)
    picture: Any = models.ForeignKey("wagtailimages.Image", models.SET_NULL, null=True, blank=True, related_name="+")

    content_panels = [*Page.content_panels, "body", "picture"]  # noqa: RUF012
    search_fields = [*Page.search_fields, index.SearchField("body")]  # noqa: RUF012

    def get_context(self, request: HttpRequest) -> dict[str, Any]:
        return {**super().get_context(request), "children": open_to(request, self.get_children())}

    def _update_descendant_url_paths(self, old: str, new: str) -> None:
        """After a change of slug. Wagtail picks the rows by path, so that no grant can be shown to cover them."""
        if not settings.SITE_MODIFIED:
            super()._update_descendant_url_paths(old, new)
            return
        for page in self.get_descendants():
            Page.objects.filter(pk=page.pk).update(url_path=new + page.url_path[len(old) :])
