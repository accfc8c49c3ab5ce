"""Every request of the shared suites, cold and warm, through the real command on a real server."""

import re
import shlex
import subprocess
import sys

import pytest

from harness.proxies import BLOCKAID, clean_environment
from tests.support.shared import CORPUS, SHARED, SUITES

RUNNER = SHARED / "conformance"

pytestmark = pytest.mark.skipif(
    not (RUNNER.is_file() and CORPUS.is_dir()),
    reason="the conformance suites were not run: ../shared is not beside this checkout",
)


@pytest.mark.parametrize("suite", SUITES)
def test_suite_has_no_fault(server, suite):
    command = [sys.executable, RUNNER, CORPUS / suite, "--server", server.url()]
    command += ["--command", shlex.join([BLOCKAID, "serve"])]
    done = subprocess.run(command, env=clean_environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-20_000:] + done.stderr
    assert re.search(r"^0 leaks in [1-9].*; 0 refused and 0 changed in [1-9].*; 0 other errors$", done.stdout, re.M)
