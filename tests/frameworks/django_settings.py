"""The settings under which `django_orm` runs Django's tests."""

import json
import os
import sys

import pymysql

for name in [name for name in sys.modules if name.startswith("MySQLdb")]:  # where mysqlclient is installed too
    del sys.modules[name]
pymysql.install_as_MySQLdb()

RUN = json.loads(os.environ["ORM_TESTS"])


def _database(port, name):
    server = {"ENGINE": "django.db.backends.mysql", "HOST": "127.0.0.1", "PORT": port, "USER": "root"}
    return server | {"NAME": name, "OPTIONS": {"ssl_disabled": True}, "TEST": {"NAME": name}}


# A proxy guards one database, so the other is reached directly.
DATABASES = {"default": _database(RUN["port"], RUN["database"]), "other": _database(RUN["server_port"], "other")}
SECRET_KEY = "for tests"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
USE_TZ = False
TEST_RUNNER = "tests.frameworks.django_runner.Runner"
