"""The shared acceptance cases, each with a schema, a policy and a proxy of its own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from harness.proxies import BLOCKAID, clean_environment
from harness.servers import scratch_server
from tests.support.shared import SHARED

CASES = SHARED / "cases"
FILES = ("leaks.py", "probes.py", "writes.py", "sql.py", "load.py")

pytestmark = pytest.mark.skipif(
    not (CASES / "run").is_file(), reason="the shared cases were not run: ../shared is not beside this checkout"
)


@pytest.mark.parametrize("file", FILES)
def test_every_case_passes(file):
    environment = clean_environment(PATH=f"{Path(BLOCKAID).parent}{os.pathsep}{os.environ['PATH']}")
    with scratch_server() as server:  # not the one that other tests use, since some cases set global variables
        command = [sys.executable, CASES / "run", CASES / file, "--server", server.url()]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-20_000:] + done.stderr
    assert re.search(r"^[1-9]\d* passed, 0 failed$", done.stdout, re.M)
