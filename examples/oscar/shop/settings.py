"""An ordinary Oscar shop, for loopback only. The lines under SITE_MODIFIED are all that Blockaid needs."""

import os
from pathlib import Path

import oscar
from oscar import defaults

globals().update({name: value for name, value in vars(defaults).items() if name.isupper()})

_FILES = Path(os.environ["SITE_FILES"])

SECRET_KEY = os.environ["SITE_SECRET_KEY"]
ALLOWED_HOSTS = ["127.0.0.1", "localhost"]
ROOT_URLCONF = "shop.urls"
SITE_ID = 1
TIME_ZONE = "UTC"
INSTALLED_APPS = [*oscar.INSTALLED_APPS, "sorl.thumbnail"]
AUTHENTICATION_BACKENDS = ["oscar.apps.customer.auth_backends.EmailBackend"]
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]  # quick, and fit only for made-up passwords
EMAIL_BACKEND = "django.core.mail.backends.dummy.EmailBackend"
STATIC_URL = "/static/"
MEDIA_URL = "/media/"
MEDIA_ROOT = _FILES / "media"
OSCAR_SHOP_NAME = "Example Shop"
OSCAR_INITIAL_ORDER_STATUS = OSCAR_INITIAL_LINE_STATUS = "Pending"
OSCAR_ORDER_STATUS_PIPELINE = OSCAR_LINE_STATUS_PIPELINE = {"Pending": ("Packed",), "Packed": ()}
HAYSTACK_CONNECTIONS = {
    "default": {"ENGINE": "haystack.backends.whoosh_backend.WhooshEngine", "PATH": str(_FILES / "index")}
}
DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.mysql",
        "HOST": "127.0.0.1",
        "PORT": int(os.environ["SITE_DATABASE_PORT"]),
        "NAME": os.environ["SITE_DATABASE"],
        "USER": "root",
        "ATOMIC_REQUESTS": True,
        "CONN_MAX_AGE": int(os.environ.get("SITE_CONN_MAX_AGE", "0")),
        # Oscar writes its category queries in standard SQL.
        "OPTIONS": {"init_command": "SET sql_mode='STRICT_TRANS_TABLES,ANSI_QUOTES,PIPES_AS_CONCAT'"},
    }
}
MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "oscar.apps.basket.middleware.BasketMiddleware",
    "django.contrib.flatpages.middleware.FlatpageFallbackMiddleware",
]
_PROCESSORS = [
    "django.template.context_processors.request",
    "django.template.context_processors.i18n",
    "django.contrib.auth.context_processors.auth",
    "django.contrib.messages.context_processors.messages",
    "oscar.core.context_processors.metadata",
    "oscar.apps.checkout.context_processors.checkout",
    "oscar.apps.communication.notifications.context_processors.notifications",
    "oscar.apps.search.context_processors.search_form",
]
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {"context_processors": _PROCESSORS},
    }
]
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"stderr": {"class": "logging.StreamHandler"}},
    "root": {"handlers": ["stderr"], "level": "ERROR"},
}

SITE_BUGS = os.environ.get("SITE_BUGS", "").split()
SITE_MODIFIED = os.environ.get("SITE_MODIFIED") == "1"
if SITE_MODIFIED:
    MIDDLEWARE.insert(4, "blockaid_django.middleware.BlockaidMiddleware")
    BLOCKAID_CONTEXT = "shop.context.for_request"
    BLOCKAID_SECRET_COLUMNS = ["auth.User.password", "reviews.ProductReview.email"]
    BLOCKAID_REFUSAL_STATUS = 404  # as Oscar answers for a hidden product
if os.environ.get("SITE_DIRECT") == "1":  # to compare with the same shop and no proxy
    BLOCKAID_REQUIRE_PROXY = False
