"""Names a request for the proxy's log. A name comes from the URLconf, so it holds nothing that the visitor typed."""

from __future__ import annotations

from http import HTTPMethod

from django.http import HttpRequest
from django.urls import URLResolver, get_resolver


def route_of(request: HttpRequest) -> str:
    """Such as "GET shop:order", or "GET /orders/<int:pk>/" for a pattern with no name."""
    method = request.method if request.method in HTTPMethod.__members__ else "OTHER"
    root = get_resolver(getattr(request, "urlconf", None))
    return f"{method} {_find(root, request.path_info.removeprefix('/'), '', '/') or '(no match)'}"


def _find(resolver: URLResolver, path: str, namespace: str, prefix: str) -> str | None:
    """Django's `resolve` would run the path converters, which may query, before the context is known."""
    for entry in resolver.url_patterns:
        if match := entry.pattern.regex.search(path):
            pattern = prefix + str(entry.pattern).removeprefix("^")
            if not isinstance(entry, URLResolver):
                return namespace + entry.name if entry.name else pattern
            inner = f"{namespace}{entry.namespace}:" if entry.namespace else namespace
            if found := _find(entry, path[match.end() :], inner, pattern):
                return found
    return None
