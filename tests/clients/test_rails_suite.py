"""`rails test`, rake and `rails runner` in a small application, behind a proxy in test mode."""

import json
import re
import shutil

import pytest

from harness.proxies import running_proxy
from tests.clients.rails_programs import GEM, PATIENT, assert_minitest_passes, install, ruby
from tests.proxy.lifecycle.rig import until

POLICY = GEM / "test/suite/policy"
ONE_TEST = ("test", "test/passing_test.rb", "-n", "/logging_in/")


@pytest.fixture(scope="module")
def proxy(server):
    flags = ("--mode", "test", "--databases", "app_test*", "--log", "log.jsonl")
    with running_proxy(POLICY, server, "app_test", *flags, env=PATIENT) as started:
        yield started
    for (name,) in server.execute(None, r"SHOW DATABASES LIKE 'app\_test%'"):
        server.execute(None, f"DROP DATABASE `{name}`")


@pytest.fixture(scope="module")
def rails(proxy, tmp_path_factory):
    """Runs bin/rails. The database is made through the proxy, which has started without one."""
    install()
    root = shutil.copytree(GEM / "test/suite", tmp_path_factory.mktemp("rails") / "suite")

    def run(*arguments, port=proxy.port, **variables):
        return ruby("bin/rails", *arguments, cwd=root, RAILS_ENV="test", TEST_PORT=str(port), **variables)

    status, output = run("db:create", "db:schema:load", "db:fixtures:load")
    assert status == 0, output
    return run


def routes(proxy):
    lines = (proxy.folder / "log.jsonl").read_text().split("\n")[:-1]
    return {json.loads(line).get("tags", {}).get("route") for line in lines}


def test_parallel_workers_pass_and_the_log_names_their_routes(rails, proxy, server):
    assert_minitest_passes(*rails("test", "test/passing_test.rb", PARALLEL_WORKERS="2"))
    assert len(server.execute(None, r"SHOW DATABASES LIKE 'app\_test_%'")) == 2
    until(lambda: routes(proxy) >= {"notes#show", "notes#login", "notes#swallow", "NotesJob"}, 10)
    assert "rack" not in routes(proxy)


@pytest.mark.parametrize("workers", ["1", "2"])
def test_a_swallowed_refusal_fails_its_test_and_no_other(rails, workers):
    status, output = rails("test", PARALLEL_WORKERS=workers)
    assert status == 1
    assert re.search(r"^13 runs, \d+ assertions, 4 failures, 0 errors", output, re.MULTILINE), output
    assert len(re.findall(r"^Failing\w+#test_.*\n.*blockaid: .*\n  SELECT `notes`", output, re.MULTILINE)) == 4, output


def test_a_suite_with_no_proxy_fails_or_says_so(rails, server):
    status, output = rails(*ONE_TEST, port=server.port)
    assert status == 1 and "not guarded: no Blockaid proxy" in output, output
    status, output = rails(*ONE_TEST, port=server.port, TEST_WITHOUT_PROXY="1")
    assert status == 0 and "NOT guarded" in output, output


def test_a_suite_behind_a_shadow_proxy_fails(rails, server):
    with running_proxy(POLICY, server, "app_test", "--mode", "shadow", "--log", "log.jsonl") as shadow:
        status, output = rails(*ONE_TEST, port=shadow.port)
    assert status == 1 and "shadow mode" in output, output


@pytest.mark.parametrize(
    ("command", "route"),
    [(["read"], "rake read"), (["runner", "puts Note.of(1); Note.of(2)"], "runner")],
)
def test_a_command_runs_under_the_context_in_the_environment(rails, proxy, command, route):
    status, output = rails(*command, BLOCKAID_CONTEXT="my_uid=1")
    assert status == 1 and "note of ann\n" in output and "Blockaid::Refused" in output, output
    until(lambda: route in routes(proxy), 10)  # the log is written a moment later


def test_a_malformed_context_is_an_error(rails):
    status, output = rails("runner", "puts Note.of(1)", BLOCKAID_CONTEXT="1")
    assert status == 1 and "BLOCKAID_CONTEXT: write each parameter as name=value" in output, output
    assert "note of ann" not in output
