"""A new Django project, set up as docs/django.md says, with its real commands run behind the real proxy."""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from urllib.request import urlopen
from xml.etree import ElementTree

import pytest

from harness import processes
from harness.proxies import running_proxy
from harness.servers import ROOT, Server
from tests.apps.comparing import LOG, PATIENT
from tests.apps.waiting import wait_until
from tests.support.command import blockaid

APP = Path(__file__).with_name("django_app")
SETTINGS = """
import os, pymysql

pymysql.install_as_MySQLdb()
DATABASES = {"default": {"ENGINE": "django.db.backends.mysql", "HOST": "127.0.0.1", "USER": "root"}}
DATABASES["default"] |= {"NAME": os.environ["DATABASE"], "PORT": os.environ["PORT"]}
INSTALLED_APPS += ["notes"]
ROOT_URLCONF = "notes.urls"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]

INSTALLED_APPS += ["blockaid_django"]
MIDDLEWARE += ["blockaid_django.middleware.BlockaidMiddleware"]
BLOCKAID_SECRET_COLUMNS = ["auth.User.password"]
BLOCKAID_REQUIRE_PROXY = "NO_PROXY_NEEDED" not in os.environ
TEST_RUNNER = "blockaid_django.runner.BlockaidRunner"
"""
PYTEST = (
    "-m",
    "pytest",
    "--ds=mysite.settings",
    "-p",
    "blockaid_django.pytest_plugin",
    "-o",
    "python_files=suite_*.py",
)
ONE_TEST = "notes/suite_guard.py::InATransaction::test_async"
FAILING = [
    *("test_fails_for_a_visitor", "test_fails_in_an_outer_middleware", "test_fails_in_the_servers_thread"),
    *("test_fails_on_a_swallowed_refusal", "test_fails_on_a_swallowed_refusal", "test_fails_while_streaming"),
    "test_fails_with_no_middleware_when_async",
]


@dataclass
class Project:
    folder: Path
    server: Server
    database: str

    def environment(self, port, **more):
        own = {"PYTHONPATH": str(ROOT / "clients/django"), "DATABASE": self.database, "PORT": str(port), **more}
        return {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")} | own

    def run(self, port, *words, status=0, **variables):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": self.folder}
        done = subprocess.run([sys.executable, *words], env=self.environment(port, **variables), **options)
        assert done.returncode == status, done.stdout
        return done.stdout

    def proxy(self, *flags, toml=None):
        policy = self.folder / "policy"
        return running_proxy(policy, self.server, self.database, "--probes", *flags, env=PATIENT, toml=toml)


@pytest.fixture(scope="module")
def project(server, tmp_path_factory):
    with server.scratch_database() as database:
        made = Project(tmp_path_factory.mktemp("project"), server, database)
        made.run(server.port, "-m", "django", "startproject", "mysite", ".")
        shutil.copytree(APP, made.folder / "notes")
        with (made.folder / "mysite/settings.py").open("a") as settings:
            settings.write(SETTINGS)
        for command in (("makemigrations", "notes"), ("migrate",), ("loaddata", "notes/people.json")):
            made.run(server.port, "manage.py", *command)
        assert blockaid("init", made.folder, "--upstream", server.url(database))[0] == 0
        views = made.folder / "policy/policies.sql"
        views.write_text(views.read_text().replace("-- CREATE VIEW notes_note", "CREATE VIEW notes_note"))
        yield made


@pytest.fixture(scope="module")
def testing(project):
    name = f"test_{project.database}"
    with project.proxy("--mode", "test", "--databases", f"{name}*", *LOG) as proxy:
        yield proxy


@pytest.fixture(scope="module")
def enforcing(project):
    with project.proxy() as proxy:
        yield proxy


def test_the_stock_views_need_nothing_but_the_starter_policy(project, testing):
    output = project.run(testing.port, "manage.py", "test", "notes.suite_accounts")
    assert "Ran 12 tests" in output
    routes = ["POST admin:login", "POST password_reset_confirm", "GET /promote/"]
    routes.append("job notes.suite_accounts.Accounts.test_nobody_lists_credentials")
    wait_until(lambda: all(f'"{route}"' in (testing.folder / LOG[1]).read_text() for route in routes))


def test_manage_py_test_fails_on_each_refusal(project, testing):
    output = project.run(testing.port, "manage.py", "test", "notes.suite_guard", "--parallel", "2", status=1)
    assert sorted(re.findall(r"^(?:FAIL|ERROR): (\w+)", output, re.M)) == FAILING, output
    assert len(re.findall(r"^AssertionError: Blockaid refused", output, re.M)) == len(FAILING)
    assert "Ran 13 tests" in output
    assert re.search(r"In GET /of/<int:owner>/: blockaid: .*\n +SELECT `notes_note`", output)


def test_a_refusal_after_the_last_test_fails_the_run(project, testing):
    assert "In GET /swallowing/" in project.run(testing.port, "manage.py", "test", "notes.suite_late", status=1)


def test_pytest_fails_on_each_refusal(project, testing):
    files = ("notes/suite_guard.py", "notes/suite_functions.py")
    output = project.run(testing.port, *PYTEST, *files, "-n", "2", "--junit-xml", "results.xml", status=1)
    cases = list(ElementTree.parse(project.folder / "results.xml").iter("testcase"))
    failed = [case for case in cases if len(case)]
    assert sorted(case.get("name") for case in failed) == sorted([*FAILING, "test_fails_in_a_fixture"]), output
    assert all("Blockaid refused" in case[0].get("message") for case in failed)
    assert len(cases) == 15


def test_a_suite_that_no_test_proxy_guards_does_not_pass(project):
    with project.proxy("--mode", "shadow") as shadow:
        for port, cause in ((project.server.port, "no proxy"), (shadow.port, "not in test mode")):
            assert cause in project.run(port, "manage.py", "test", "notes.suite_guard", status=1)
        code = "from blockaid_django.testing import assert_allowed\nwith assert_allowed(): pass"
        assert "is in shadow mode" in project.run(shadow.port, "manage.py", "shell", "--command", code, status=1)
    assert "no proxy" in project.run(project.server.port, *PYTEST, ONE_TEST, status=1)


def test_a_suite_whose_account_is_shadowed_says_so(project):
    with project.proxy("--mode", "test", "--databases", "test_*", toml='shadow_accounts = ["root"]') as proxy:
        output = project.run(proxy.port, *PYTEST, "notes/suite_functions.py::test_fails_in_a_fixture")
    assert "does NOT guard" in output


def test_a_suite_that_needs_no_proxy_says_so(project):
    for command, status in ((("manage.py", "test"), 0), (PYTEST, pytest.ExitCode.NO_TESTS_COLLECTED)):
        output = project.run(project.server.port, *command, "mysite", status=status, NO_PROXY_NEEDED="1")
        assert "does NOT guard" in output


def test_runserver_starts_under_enforcement(project, enforcing):
    port = processes.free_port()
    command = [sys.executable, "manage.py", "runserver", "--noreload", str(port)]
    log, environment = project.folder / "runserver.log", project.environment(enforcing.port)
    with (
        processes.running(command, log, lambda: processes.accepts(port), env=environment),
        urlopen(f"http://{processes.LOOPBACK}:{port}/admin/") as page,
    ):
        assert b"Log in" in page.read()


def test_a_command_runs_under_a_context(project, enforcing):
    code = "from notes.urls import bodies; print(*bodies(owner=2))"
    command = ("shell", "--verbosity", "0", "--command", code)
    assert project.run(enforcing.port, "manage.py", "blockaid_run", "--set", "_MY_UID=2", *command) == "second\n"
    for assignment, status, cause in (("_MY_UID=1", 1, "blockaid:"), ("user=1", 2, "not a context parameter's name")):
        assert cause in project.run(
            enforcing.port, "manage.py", "blockaid_run", "--set", assignment, *command, status=status
        )
