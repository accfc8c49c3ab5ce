"""Runs the commands of docs/tutorial.md, and looks in their output for the lines that it shows."""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from harness.processes import accepts, free_port, running
from harness.proxies import BLOCKAID, clean_environment
from harness.servers import ROOT, find_programs
from tests.apps.comparing import PATIENT


def transcript(text):
    """Each command, with the lines shown after it."""
    found = []
    for line in "".join(re.findall(r"(?s)```console\n(.*?)```", text)).splitlines():
        if line.startswith("$ "):
            found.append([line[2:], []])
        elif line.startswith(">"):
            found[-1][0] += "\n" + line[2:]
        else:
            found[-1][1].append(line)
    return found


@pytest.mark.slow
def test_the_tutorial(server, database, tmp_path):
    shells = find_programs("mysql") or find_programs("mariadb")
    if not shells:
        pytest.skip("the tutorial needs the mysql shell")
    port, folder = free_port(), tmp_path

    def with_our_ports_and_database(text):
        text = re.sub(r"\b330[67]\b", lambda found: str(server.port if found[0] == "3306" else port), text)
        return re.sub(r"(?<!examples/)\bplanner\b", database, text)

    text = with_our_ports_and_database((ROOT / "docs/tutorial.md").read_text(encoding="utf-8"))
    text = re.sub(r"\bmysql -h", f"{shlex.quote(str(shells[0]))} --no-defaults -h", text)
    settings = shutil.copytree(ROOT / "examples/planner", tmp_path / "examples/planner") / "settings.py"
    settings.write_text(with_our_ports_and_database(settings.read_text()))
    server.execute(None, f"DROP DATABASE {database}")  # the tutorial creates it
    environment = clean_environment(**PATIENT)
    environment.pop("DJANGO_SETTINGS_MODULE", None)
    for name, first in (("PATH", Path(BLOCKAID).parent), ("PYTHONPATH", ROOT / "clients/django")):
        environment[name] = os.pathsep.join(filter(None, (str(first), environment.get(name))))
    steps = transcript(text)
    assert len(steps) > 10

    with contextlib.ExitStack() as proxy:
        for command, shown in steps:
            if re.search("blockaid (serve|report)", command):
                proxy.close()  # the reader has pressed Ctrl-C by now
            if command.startswith("cd "):
                folder /= command[3:]
            elif "blockaid serve" in command:
                words = ["env", *shlex.split(command)]
                proxy.enter_context(running(words, folder / "serve.out", lambda: accepts(port), env=environment))
            else:
                options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "timeout": 600}
                done = subprocess.run(command, shell=True, cwd=folder, env=environment, **options)
                rest, evidence = done.stdout, f"{command}\n{done.stdout}"
                fails = any(line.startswith(("ERROR", "FAILED", "-- UNSAFE")) for line in shown)
                assert bool(done.returncode) == fails, evidence
                for line in shown:
                    assert line in rest, evidence
                    rest = rest.partition(line)[2]
