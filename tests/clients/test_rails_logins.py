"""Logins in Rails, under the policy that `blockaid init` writes and with the settings that it advises."""

import re
import subprocess

import pytest

from harness.proxies import BLOCKAID, clean_environment, running_proxy
from harness.servers import load_script
from tests.clients.rails_programs import GEM, PATIENT, assert_minitest_passes, install, ruby

LOGINS = GEM / "test/logins"


@pytest.mark.parametrize("login", ["devise", "authentication"])
def test_login_and_password_reset(server, database, tmp_path, login):
    install("devise")
    load_script(server, database, (LOGINS / f"{login}.sql").read_text())
    command = [BLOCKAID, "init", tmp_path, "--upstream", server.url(database)]
    advice = subprocess.run(command, env=clean_environment(), check=True, capture_output=True, text=True).stdout
    assert f"config.blockaid.login = :{login}" in advice
    settings = {"TEST_SECRET_COLUMNS": re.search(r"secret_columns = %w\[([^]]+)]", advice)[1]}
    with running_proxy(tmp_path / "policy", server, database, "--mode", "test", "--probes", env=PATIENT) as proxy:
        settings |= {"RAILS_ENV": "test", "TEST_PORT": str(proxy.port), "TEST_DATABASE": database}
        assert_minitest_passes(*ruby(LOGINS / f"{login}_test.rb", **settings))
