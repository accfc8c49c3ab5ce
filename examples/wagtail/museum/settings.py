"""An ordinary Wagtail site, for loopback only. The lines under SITE_MODIFIED are all that Blockaid needs."""

import os
from pathlib import Path

SECRET_KEY = os.environ["SITE_SECRET_KEY"]
ALLOWED_HOSTS = ["127.0.0.1", "localhost"]
ROOT_URLCONF = "museum.urls"
TIME_ZONE = "UTC"
STATIC_URL, MEDIA_URL = "/static/", "/media/"
MEDIA_ROOT = Path(os.environ["SITE_FILES"])
EMAIL_BACKEND = "django.core.mail.backends.dummy.EmailBackend"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]  # quick, and only fit for made-up passwords
LOGIN_REDIRECT_URL = LOGOUT_REDIRECT_URL = "/"
INSTALLED_APPS = [
    "museum",
    *(f"wagtail.{app}" for app in ("contrib.redirects", "sites", "users", "documents", "images", "search", "admin")),
    "wagtail",
    "taggit",
    "django_filters",
    *(f"django.contrib.{app}" for app in ("auth", "contenttypes", "sessions", "messages", "staticfiles")),
]
MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "wagtail.contrib.redirects.middleware.RedirectMiddleware",
]
_PROCESSORS = [
    "django.contrib.auth.context_processors.auth",
    "django.contrib.messages.context_processors.messages",
    "django.template.context_processors.request",
]
TEMPLATES = [
    {
        "APP_DIRS": True,
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "OPTIONS": {"context_processors": _PROCESSORS},
    }
]
DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.mysql",
        "NAME": os.environ["SITE_DATABASE"],
        "USER": "root",
        "HOST": "127.0.0.1",
        "PORT": int(os.environ["SITE_DATABASE_PORT"]),
        "CONN_MAX_AGE": int(os.environ.get("SITE_CONN_MAX_AGE", "0")),
        "ATOMIC_REQUESTS": True,
    }
}
LOGGING = {
    "version": 1,
    "handlers": {"stderr": {"class": "logging.StreamHandler"}},
    "loggers": {name: {"handlers": ["stderr"], "level": "ERROR"} for name in ("django", "wagtail", "django_tasks")},
}

WAGTAIL_SITE_NAME = "Example Museum"
WAGTAILADMIN_BASE_URL = "http://localhost"
WAGTAIL_FRONTEND_LOGIN_TEMPLATE = "museum/login.html"
WAGTAIL_WORKFLOW_ENABLED = WAGTAILADMIN_COMMENTS_ENABLED = False  # the policy has no grants for these
WAGTAIL_ENABLE_UPDATE_CHECK = False  # this and the next would have the browser call other sites
WAGTAIL_GRAVATAR_PROVIDER_URL = None
# The full-text backend ranks by scores, which depend on every page's words, those of drafts too.
WAGTAILSEARCH_BACKENDS = {"default": {"BACKEND": "modelsearch.backends.database.fallback"}}

SITE_BUGS = os.environ.get("SITE_BUGS", "").split()
SITE_MODIFIED = os.environ.get("SITE_MODIFIED") == "1"
if SITE_MODIFIED:
    MIDDLEWARE.insert(4, "blockaid_django.middleware.BlockaidMiddleware")
    BLOCKAID_SECRET_COLUMNS = [
        *(f"wagtailcore.Page.{name}" for name in ("title", "draft_title", "slug", "url_path")),
        *(f"wagtailcore.Page.{name}" for name in ("seo_title", "search_description")),
        *(f"wagtaildocs.Document.{name}" for name in ("title", "file", "file_hash")),
        *(f"wagtailcore.{kind}ViewRestriction.password" for kind in ("Page", "Collection")),
        *(f"wagtailcore.Revision.{name}" for name in ("object_str", "content")),
        "wagtailcore.TaskState.comment",
        "museum.Article.body",
        "auth.User.password",
    ]
    BLOCKAID_REQUIRE_PROXY = os.environ.get("SITE_DIRECT") != "1"  # to compare with the same site and no proxy
