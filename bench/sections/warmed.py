"""Redmine's first pages after a deploy that `blockaid warm` has prepared, against the same pages warm."""

from __future__ import annotations

import contextlib
import secrets
import shutil
import subprocess
import tempfile
from pathlib import Path

from bench.report import Report, Target, milliseconds, spelt, table
from bench.run import BenchError, Data, Run
from bench.sections.examples import REDMINE
from bench.site import Site
from bench.stats import median, ratio
from examples.redmine import app
from harness.processes import free_port
from harness.proxies import BLOCKAID, Proxy, clean_environment, running_proxy

_WARM_FETCHES = 3


def measure(run: Run) -> Data:
    server, port = run.server, free_port()
    database = app.setup(server)
    with tempfile.TemporaryDirectory(prefix="blockaid-warmed-") as scratch, app.running(port, modified=True) as url:
        policy, log = shutil.copytree(app.POLICY, Path(scratch, "policy")), Path(scratch, "log.jsonl")
        site = Site(REDMINE.pages, {"cached": url}, app.login)

        def serving(*flags: str, **env: str) -> contextlib.AbstractContextManager[Proxy]:
            return running_proxy(policy, server, database, "--probes", *flags, env=env, port=port)

        with serving("--log", str(log), "--log-values"):
            for page in [*site.pages] * 2:
                site.fetch("cached", page)
                # Redmine renews a session once a minute, which any real log would show.
                server.execute(database, "UPDATE tokens SET updated_on = updated_on - INTERVAL 2 MINUTE")
        warmed = Path(scratch, "warmed.sqlite")
        store = {"BLOCKAID_STORE_URL": str(warmed), "BLOCKAID_STORE_SECRET": secrets.token_hex(32)}
        command = [BLOCKAID, "warm", str(log), "--policy", str(policy), "--upstream", server.url(database)]
        done = subprocess.run(command, env=clean_environment(**store, BLOCKAID_PROBES="true"), capture_output=True)
        if done.returncode:
            raise BenchError(f"blockaid warm failed: {done.stderr.decode(errors='replace')}")
        server.execute(database, "CREATE TABLE added (id INT PRIMARY KEY, user_id INT)")
        with (policy / "policies.sql").open("a", encoding="utf-8") as views:
            views.write("SELECT * FROM added WHERE user_id = _MY_UID;\n")

        data: Data = {page.name: {"first": [], "warm": []} for page in site.pages}
        for number in run.rounds("deploys", 6, at_least=5):
            copy = shutil.copy(warmed, Path(scratch, f"{number}.sqlite"))  # a proxy adds what it learns
            with serving(**store | {"BLOCKAID_STORE_URL": str(copy)}):
                for page in site.pages:
                    data[page.name]["first"].append(site.fetch("cached", page))
                for page in site.pages:
                    data[page.name]["warm"].append(median([site.fetch("cached", page) for _ in range(_WARM_FETCHES)]))
    return data


def report(data: Data, figures: Path) -> Report:
    ratios = {name: ratio(times["first"], times["warm"]) for name, times in data.items()}
    rows = [
        [name, milliseconds(median(times["first"])), milliseconds(median(times["warm"])), spelt(ratios[name])]
        for name, times in data.items()
    ]
    worst = max(ratios.values(), key=lambda estimate: estimate.value)
    target = Target("Redmine: first fetch after a warmed deploy, against warm, worst page", worst, 1.5)
    return Report([table(["Median fetch (ms)", "First", "Warm", "Ratio"], rows)], [target])
