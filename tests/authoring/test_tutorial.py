"""Runs the commands of docs/tutorial.md, and looks in their output for the lines that it shows."""

import contextlib
import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest

from harness.processes import accepts, free_port, running
from harness.proxies import BLOCKAID, clean_environment
from harness.servers import ROOT, find_programs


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


def test_the_tutorial(server, database, tmp_path):
    shells = find_programs("mysql") or find_programs("mariadb")
    if not shells:
        pytest.skip("the tutorial needs the mysql shell")
    port, folder = free_port(), tmp_path
    text = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    text = re.sub(r"\b330[67]\b", lambda found: str(server.port if found[0] == "3306" else port), text)
    text = re.sub(r"(?<!demo/)\bcalendar\b", database, text)
    text = re.sub(r"\bmysql -h", f"{shlex.quote(str(shells[0]))} --no-defaults -h", text)
    (tmp_path / "demo").symlink_to(ROOT / "demo")
    server.execute(None, f"DROP DATABASE {database}")  # the tutorial creates it
    environment = clean_environment(PATH=f"{Path(BLOCKAID).parent}{os.pathsep}{os.environ['PATH']}")
    steps = transcript(text)
    assert len(steps) > 10

    with contextlib.ExitStack() as proxy:
        for command, shown in steps:
            if command.startswith("blockaid"):
                proxy.close()  # the reader has pressed Ctrl-C by now
            if command.startswith("cd "):
                folder /= command[3:]
            elif command.startswith("blockaid serve"):
                words = [BLOCKAID, *shlex.split(command)[1:]]
                proxy.enter_context(running(words, folder / "serve.out", lambda: accepts(port), env=environment))
            else:
                done = subprocess.run(
                    command, shell=True, cwd=folder, env=environment, capture_output=True, text=True, timeout=300
                )
                rest = output = done.stdout + done.stderr
                fails = any(line.startswith(("ERROR", "-- UNSAFE")) for line in shown)
                assert bool(done.returncode) == fails, f"{command}\n{output}"
                for line in shown:
                    assert line in rest, f"{command}\n{output}"
                    rest = rest.partition(line)[2]
