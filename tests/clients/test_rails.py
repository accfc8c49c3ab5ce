"""The Rails gem's own Minitest suite, run against a real proxy, server and Redis."""

import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness.processes import LOOPBACK, accepts, free_port, running
from harness.proxies import running_proxy
from harness.servers import Server, load_folder
from tests.clients.rails_programs import GEM, assert_minitest_passes, install, ruby


@pytest.fixture(scope="module")
def environment(server: Server, tmp_path_factory: pytest.TempPathFactory) -> Iterator[dict[str, str]]:
    install("redis")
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
            yield {
                "RAILS_ENV": "production",
                "TEST_DATABASE": database,
                "TEST_PROXY_PORT": str(proxy.port),
                "TEST_SERVER_PORT": str(server.port),
                "TEST_REDIS_URL": f"redis://{LOOPBACK}:{redis_port}",
            }


@pytest.mark.parametrize("suite", sorted((GEM / "test").glob("*_test.rb")), ids=lambda path: path.stem)
def test_gem(environment: dict[str, str], suite: Path) -> None:
    assert_minitest_passes(*ruby("-Itest", suite, **environment))


def test_the_gem_builds(environment: dict[str, str], tmp_path: Path) -> None:
    package = tmp_path / "blockaid-rails.gem"
    subprocess.run(["/usr/bin/gem", "build", "--output", package], cwd=GEM, check=True, capture_output=True)
    files = subprocess.run(["/usr/bin/gem", "specification", package, "files"], capture_output=True, text=True).stdout
    assert all(str(path.relative_to(GEM)) in files for path in (GEM / "lib").rglob("*.rb"))
