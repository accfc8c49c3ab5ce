"""The Rails gem's own Minitest suite, run against a real proxy, server and Redis.

To try another Rails, set RUBYLIB to its libraries, TEST_RUBY to the interpreter and TEST_ADAPTER to mysql2 or trilogy.
"""

import os
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness.processes import LOOPBACK, accepts, free_port, running
from harness.proxies import running_proxy
from harness.servers import ROOT, Server, load_folder

GEM = ROOT / "clients/rails"


@pytest.fixture(scope="module")
def environment(server: Server, tmp_path_factory: pytest.TempPathFactory) -> Iterator[dict[str, str]]:
    subprocess.run([ROOT / "scripts/tools.sh", "rails", "redis"], check=True)
    redis_port = free_port()
    redis = ["redis-server", "--bind", LOOPBACK, "--port", str(redis_port), "--save", ""]
    with server.scratch_database() as database:
        load_folder(server, database, GEM / "test")
        server.execute(
            None, "CREATE USER IF NOT EXISTS migrator@localhost", f"GRANT ALL ON {database}.* TO migrator@localhost"
        )
        with (
            running(redis, tmp_path_factory.mktemp("redis") / "log", lambda: accepts(redis_port)),
            running_proxy(GEM / "test/policy", server, database, toml='exempt_accounts = ["migrator"]') as proxy,
        ):
            yield os.environ | {
                "LANG": "C.UTF-8",
                "RAILS_ENV": "production",
                "TEST_DATABASE": database,
                "TEST_PROXY_PORT": str(proxy.port),
                "TEST_SERVER_PORT": str(server.port),
                "TEST_REDIS_URL": f"redis://{LOOPBACK}:{redis_port}",
            }


@pytest.mark.parametrize("suite", sorted((GEM / "test").glob("*_test.rb")), ids=lambda path: path.stem)
def test_gem(environment: dict[str, str], suite: Path) -> None:
    command = [os.environ.get("TEST_RUBY", "/usr/bin/ruby"), "-Ilib", "-Itest", str(suite)]
    done = subprocess.run(command, cwd=GEM, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"^[1-9]\d* runs, .* 0 skips$", done.stdout, re.MULTILINE), done.stdout


def test_the_gem_builds(environment: dict[str, str], tmp_path: Path) -> None:
    package = tmp_path / "blockaid-rails.gem"
    subprocess.run(["/usr/bin/gem", "build", "--output", package], cwd=GEM, check=True, capture_output=True)
    files = subprocess.run(["/usr/bin/gem", "specification", package, "files"], capture_output=True, text=True).stdout
    assert all(str(path.relative_to(GEM)) in files for path in (GEM / "lib").rglob("*.rb"))
