"""The shared suites on a proxy that has learned nothing itself: no compliant request may wait for a solver."""

import contextlib
import os
import re
import shlex
import subprocess
import sys

import pytest

from harness.processes import free_port
from harness.proxies import BLOCKAID, clean_environment
from tests.proxy.lifecycle.rig import SECRET, redis_server
from tests.support.shared import CORPUS, SHARED, SUITES, needs_corpus

CASES = [(suite, store) for suite in SUITES for store in ("sqlite", "redis")]


@needs_corpus
@pytest.mark.parametrize(
    ("suite", "store"), CASES if os.environ.get("BLOCKAID_TEST_STORES") == "all" else [("diaspora", "sqlite")]
)
def test_a_new_proxy_starts_warm(server, tmp_path, suite, store):
    def misses(url):
        command = [sys.executable, SHARED / "conformance", CORPUS / suite, "--server", server.url(), "--passes", "1"]
        command += ["--command", shlex.join([BLOCKAID, "serve"])]
        environment = clean_environment(BLOCKAID_STORE_URL=url, BLOCKAID_STORE_SECRET=SECRET)
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-20_000:] + done.stderr
        print(done.stdout)
        return int(re.search(r"(\d+) cache misses in compliant requests", done.stdout)[1])

    with redis_server(tmp_path, free_port()) if store == "redis" else contextlib.nullcontext(f"{tmp_path}/db") as url:
        assert misses(url) > 0
        assert misses(url) == 0
