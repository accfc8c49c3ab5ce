"""The site, with the bugs that its settings ask for."""

from importlib import import_module

from django.conf import settings
from django.contrib.staticfiles.handlers import StaticFilesHandler
from django.core.wsgi import get_wsgi_application

application = StaticFilesHandler(get_wsgi_application())

for bug in settings.SITE_BUGS:
    getattr(import_module("museum.bugs"), bug)()
import_module(settings.ROOT_URLCONF)
