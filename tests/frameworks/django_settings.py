"""The settings under which `django_orm` runs Django's tests."""

import json
import os

import pymysql

pymysql.install_as_MySQLdb()

RUN = json.loads(os.environ["ORM_TESTS"])
DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.mysql",
        "HOST": "127.0.0.1",
        "PORT": RUN["port"],
        "USER": "root",
        "NAME": RUN["database"],
        "OPTIONS": {"ssl_disabled": True},
        "TEST": {"NAME": RUN["database"]},
    },
    "other": {"ENGINE": "django.db.backends.sqlite3"},  # a proxy guards one database
}
SECRET_KEY = "for tests"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
USE_TZ = False
TEST_RUNNER = "tests.frameworks.django_runner.Runner"
