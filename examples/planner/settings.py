"""For made-up data on loopback."""

import os

import pymysql

pymysql.install_as_MySQLdb()

SECRET_KEY = "not a secret"
ALLOWED_HOSTS = ["127.0.0.1"]
ROOT_URLCONF = "events.views"
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
INSTALLED_APPS = ["events", *(f"django.contrib.{app}" for app in ("auth", "contenttypes", "sessions"))]
MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.auth.middleware.LoginRequiredMiddleware",
]
_SERVER = {"HOST": "127.0.0.1", "PORT": os.environ.get("DATABASE_PORT", "3306"), "USER": "root"}
DATABASES = {"default": {"ENGINE": "django.db.backends.mysql", "NAME": "planner", **_SERVER}}
