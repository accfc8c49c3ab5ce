"""What the site changes for Blockaid's sake, through Wagtail's own extension points. No page looks any different.

Wagtail picks rows by their place in a tree, with `path LIKE '0001%'`, which no proof can follow. Anyone may know the
shape of the tree, so its lists now ask for ids first. The proxy can probe those before a title is sorted or searched.
"""

from typing import Any

from django.db.models.signals import pre_delete
from django.http import HttpRequest
from django.shortcuts import get_object_or_404
from wagtail.documents.models import Document
from wagtail.documents.views.serve import serve
from wagtail.documents.wagtail_hooks import check_view_restrictions
from wagtail.models import Page
from wagtail.permission_policies.collections import CollectionOwnershipPermissionPolicy
from wagtail.permission_policies.pages import PagePermissionPolicy
from wagtail.permissions import register_permission_policy


def by_id(rows: Any, user: Any) -> Any:
    return rows if user.is_superuser else rows.model.objects.filter(pk__in=list(rows.values_list("pk", flat=True)))


class PagePolicy(PagePermissionPolicy):  # type: ignore[misc]
    def instances_user_has_any_permission_for(self, user: Any, actions: Any) -> Any:
        return by_id(super().instances_user_has_any_permission_for(user, actions), user)

    def explorable_instances(self, user: Any) -> Any:
        return by_id(super().explorable_instances(user), user)


class DocumentPolicy(CollectionOwnershipPermissionPolicy):  # type: ignore[misc]
    def instances_user_has_any_permission_for(self, user: Any, actions: Any) -> Any:
        return by_id(super().instances_user_has_any_permission_for(user, actions), user)


def serve_document(request: HttpRequest, document_id: int, name: str) -> Any:
    """Wagtail compares the file's name before it asks who may have the file."""
    denial = check_view_restrictions(get_object_or_404(Document, pk=document_id), request)
    return denial or serve(request, document_id, name)


def load_before_deletion(instance: Any, **_: Any) -> None:
    """Wagtail reads a page's title and a document's file once the row is gone."""
    instance.refresh_from_db(fields=["title", "file"] if isinstance(instance, Document) else ["title"])


def install() -> None:
    register_permission_policy(Page, PagePolicy())
    register_permission_policy(Document, DocumentPolicy(Document, owner_field_name="uploaded_by_user"))
    for model in (Page, Document):
        pre_delete.connect(load_before_deletion, model)
