"""Debian's Ruby, with the gem on its path.

To try another Rails, set RUBYLIB to its libraries, TEST_RUBY to the interpreter and TEST_ADAPTER to mysql2 or trilogy.
"""

import os
import re
import subprocess

from harness.servers import ROOT

GEM = ROOT / "clients/rails"
# On a loaded machine a proof that timed out would look like a refusal, and a race of provers only adds load.
PATIENT = {"BLOCKAID_SOLVER_PROVERS": "z3", "BLOCKAID_SOLVER_TIMEOUT": "120"}


def install(*tools):
    subprocess.run([ROOT / "scripts/tools.sh", "rails", *tools], check=True)


def ruby(*arguments, cwd=GEM, **variables):
    """The exit status, and all that it printed."""
    libraries = os.pathsep.join(filter(None, (str(GEM / "lib"), os.environ.get("RUBYLIB"))))
    environment = os.environ | {"LANG": "C.UTF-8", "RUBYLIB": libraries} | variables
    command = [os.environ.get("TEST_RUBY", "/usr/bin/ruby"), *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600)
    return done.returncode, done.stdout + done.stderr


def assert_minitest_passes(status, output):
    assert status == 0, output
    assert re.search(r"^[1-9]\d* runs, .* 0 skips$", output, re.MULTILINE), output
