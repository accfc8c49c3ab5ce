"""The shop with the changes that its settings ask for. Files are served ahead of Django, as a web server would."""

from importlib import import_module

from django.conf import settings
from django.contrib.staticfiles.handlers import StaticFilesHandler
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest
from django.http.response import HttpResponseBase
from django.views import static


class MediaHandler(StaticFilesHandler):
    def get_base_url(self) -> str:
        return str(settings.MEDIA_URL)

    def serve(self, request: HttpRequest) -> HttpResponseBase:  # type: ignore[override]
        return static.serve(request, self.file_path(request.path), str(settings.MEDIA_ROOT))


application = MediaHandler(StaticFilesHandler(get_wsgi_application()))

if settings.SITE_MODIFIED:
    import_module("shop.context")
    import_module("shop.fetch_less")
for bug in settings.SITE_BUGS:
    getattr(import_module("shop.bugs"), bug)()
import_module(settings.ROOT_URLCONF)  # or else the first request would pay for importing every view
