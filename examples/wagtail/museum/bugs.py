"""Mistakes that a site could make. Each is switched on by name, to show what the proxy does about it."""

from typing import Any

from django.contrib.auth.models import User
from django.forms import model_to_dict, modelform_factory
from django.http import HttpRequest, JsonResponse
from django.shortcuts import redirect
from wagtail import hooks
from wagtail.admin.views.account import NameEmailSettingsPanel
from wagtail.models import Collection, Page, PagePermissionTester, PageViewRestriction

from . import models, urls, wagtail_hooks


def any_document() -> None:
    """A document is served whatever the restrictions on its collection."""
    Collection.get_view_restrictions = lambda collection: []


def any_page() -> None:
    """Whoever has logged in counts as a member."""
    PageViewRestriction.accept_request = lambda restriction, request: request.user.is_authenticated


def draft_titles() -> None:
    """A section lists its pages, published or not."""
    models.open_to = lambda request, pages: pages.public() if request.GET.get("all") else pages.public().live()


def unpublished_changes() -> None:
    """Anyone can ask for the preview that is meant for editors."""

    @hooks.register("before_serve_page")  # type: ignore[untyped-decorator]
    def preview(page: Any, request: HttpRequest, *_: Any) -> Any:
        return page.get_latest_revision_as_object().serve(request).render() if "preview" in request.GET else None


def password_hash() -> None:
    """The data behind a byline is the author's whole row."""

    @hooks.register("before_serve_page")  # type: ignore[untyped-decorator]
    def byline(page: Any, request: HttpRequest, *_: Any) -> Any:
        if "byline" in request.GET:
            return JsonResponse(model_to_dict(page.owner, exclude=["groups", "user_permissions"]))
        return None


def stock_chooser() -> None:
    """The site forgets to narrow Wagtail's page chooser."""
    wagtail_hooks.choosable = lambda request: Page.objects.all()


def stock_report() -> None:
    """The site forgets to keep editors from Wagtail's report on page types."""
    urls.may_see_page_types = lambda user: True


def edit_any_page() -> None:
    """A shortcut for renaming a page asks whether the user is an editor, and not of what."""

    @hooks.register("before_serve_page")  # type: ignore[untyped-decorator]
    def rename(page: Any, request: Any, *_: Any) -> Any:
        if "title" in request.POST and request.user.has_perm("wagtailadmin.access_admin"):
            page.title = request.POST["title"]
            page.save(update_fields=["title"], clean=False)
        return None


def publish_any_page() -> None:
    """So does a shortcut for publishing the drafts below a page."""

    @hooks.register("before_serve_page")  # type: ignore[untyped-decorator]
    def publish(page: Any, request: Any, *_: Any) -> Any:
        if "publish" in request.POST and request.user.has_perm("wagtailadmin.access_admin"):
            Page.objects.filter(pk=request.POST["publish"]).update(live=True, has_unpublished_changes=False)
            return redirect("/")
        return None


def unpublish_any_page() -> None:
    """The editor's own test forgets whose page it is."""
    PagePermissionTester.can_unpublish = lambda tester: tester.page.live


def make_superuser() -> None:
    """The account form has a field that only an administrator's should."""
    fields = ["first_name", "last_name", "email", "is_superuser"]
    NameEmailSettingsPanel.form_class = modelform_factory(User, fields=fields)
