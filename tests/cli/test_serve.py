import shutil
import signal
import socket
import subprocess
import sys
from importlib.metadata import version

import pytest

from harness.processes import LOOPBACK, accepts, free_port, running
from harness.proxies import BLOCKAID, clean_environment, running_proxy
from harness.servers import connect, load_folder
from tests.support import calendar


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def loaded(server, database):
    load_folder(server, database, calendar.FOLDER)
    return database


def blockaid(*arguments):
    return subprocess.run([BLOCKAID, *arguments], env=clean_environment(), capture_output=True, text=True, timeout=120)


def complaint(*arguments):
    """The one line with which `blockaid serve` refuses to start."""
    done = blockaid("serve", "--listen", f"{LOOPBACK}:0", *arguments)
    assert (done.returncode, done.stdout) == (2, ""), done.stderr
    (line,) = done.stderr.splitlines()
    assert line.startswith("blockaid: ")
    return line


def test_version():
    assert blockaid("--version").stdout == f"blockaid {version('blockaid')}\n"


def test_help_lists_the_contracts_flags():
    text = blockaid("serve", "--help").stdout
    assert all(f"--{flag} " in text for flag in ("policy", "upstream", "listen", "mode", "log", "config"))


def test_help_loads_nothing_heavy():
    script = "import sys, blockaid.cli.main; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "click" in modules
    assert not {"sqlglot", "z3", "cvc5", "pymysql", "uvloop", "mysql_mimic"} & set(modules)


def test_mistakes_in_flags_and_files(tmp_path):
    assert "no policy is set" in complaint()
    assert "--mode must be one of enforce, shadow" in complaint("--mode", "off")
    assert "missing.toml: cannot be read" in complaint("--config", "missing.toml")
    assert "hunter2" not in complaint("--policy", "p", "--upstream", "mysql://app:hunter2/x@127.0.0.1/db")
    (tmp_path / "typo.toml").write_text("[solver]\ntimout = 1\n")
    assert "typo.toml:2: unknown setting 'solver.timout'" in complaint("--config", "typo.toml")


def test_a_server_that_cannot_be_used(server):
    policy = ("--policy", calendar.POLICY)
    assert "cannot reach" in complaint(*policy, "--upstream", f"mysql://app@{LOOPBACK}:{free_port()}/db")
    line = complaint(*policy, "--upstream", server.url("mysql", password="hunter2"))
    assert "refused the login" in line
    assert "hunter2" not in line


def test_a_mistake_in_the_policy(server, loaded, tmp_path):
    policy = shutil.copytree(calendar.POLICY, tmp_path / "policy")
    (policy / "policies.sql").write_text("SELECT * FROM Users;\n\nSELECT * FROM Evnts;\n")
    line = complaint("--policy", policy, "--upstream", server.url(loaded))
    assert "policies.sql:3" in line
    assert "Evnts" in line


def test_a_taken_port(server, loaded):
    with socket.create_server((LOOPBACK, 0)) as taken:
        address = f"{LOOPBACK}:{taken.getsockname()[1]}"
        assert address in complaint("--policy", calendar.POLICY, "--upstream", server.url(loaded), "--listen", address)


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_serves_until_stopped(server, loaded, stop):
    with running_proxy(calendar.POLICY, server, loaded) as proxy:
        with proxy.connect() as connection:
            calendar.assert_enforced(connection)
        proxy.process.send_signal(stop)
        assert proxy.process.wait(60) == 0
        assert str(proxy.port) in proxy.output
        assert "Traceback" not in proxy.output


@pytest.mark.parametrize(("flags", "cached"), [((), True), (("--no-cache", "--no-chase"), False)])
def test_the_cache_can_be_turned_off(server, loaded, flags, cached):
    with (
        running_proxy(calendar.POLICY, server, loaded, *flags, toml="cache.wait = 60") as proxy,
        proxy.connect() as connection,
        connection.cursor() as cursor,
    ):
        for _ in range(2):
            calendar.assert_enforced(connection)
        cursor.execute("SHOW BLOCKAID STATUS")
        assert (int(dict(cursor.fetchall())["cache_hits"]) > 0) == cached


def test_serves_with_no_flag_at_all(server, loaded, tmp_path):
    port = free_port()
    shutil.copytree(calendar.POLICY, tmp_path / "policy")
    (tmp_path / "blockaid.toml").write_text(f'policy = "policy"\nlisten = {port}\n')
    environment = clean_environment(BLOCKAID_UPSTREAM=server.url(loaded))
    with (
        running([BLOCKAID, "serve"], tmp_path / "output", lambda: accepts(port), env=environment),
        connect(LOOPBACK, port, loaded) as connection,
    ):
        calendar.assert_enforced(connection)
