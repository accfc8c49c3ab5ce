from typing import Any

from django.conf import settings
from django.contrib.auth.views import LogoutView
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import include, path, re_path, resolve
from django.views.static import serve

from . import fetch_less
from .models import Article, open_to


def search(request: HttpRequest) -> HttpResponse:
    words = request.GET.get("query", "").strip()
    found = open_to(request, Article.objects.all()).search(words) if words else []
    return render(request, "museum/search.html", {"words": words, "children": found})


def page_types(request: HttpRequest) -> Any:
    """As it comes, this report shows every editor the title of the page that was edited last, whosever it is."""
    if not may_see_page_types(request.user):
        return redirect("wagtailadmin_home")
    return resolve(request.path.removeprefix("/admin"), "wagtail.admin.urls").func(request)


def may_see_page_types(user: Any) -> bool:
    return bool(user.is_superuser)


urlpatterns = [
    re_path(r"^admin/reports/page-types-usage/(?:results/)?$", page_types),
    path("admin/", include("wagtail.admin.urls")),
    path("documents/", include("wagtail.documents.urls")),
    path("media/images/<path:path>", serve, {"document_root": settings.MEDIA_ROOT / "images"}),  # never documents
    path("search/", search),
    path("logout/", LogoutView.as_view()),
    path("", include("wagtail.urls")),
]
if settings.SITE_MODIFIED:
    urlpatterns.insert(0, path("documents/<int:document_id>/<path:name>", fetch_less.serve_document))
