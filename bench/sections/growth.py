"""How a miss slows down with a larger policy or a longer trace."""

from __future__ import annotations

import contextlib
import re
import shutil
import tempfile
from functools import partial
from pathlib import Path

from bench import calendar
from bench.calendar import BUSY, QUIET, User
from bench.corpus import Suite, replay, suites
from bench.drivers import TextClient
from bench.observed import Observed, observed
from bench.report import Report, Target, milliseconds, spelt, table
from bench.run import BenchError, Data, Run, Series, Skipped, expect, timed
from bench.stats import median, ratio
from harness.servers import load_script

_FOLD = 10
_TRACE, _INDEXED = "A trace of 10,000 rows, against 10", "The same, once a hit has indexed the rows"


def copies(text: str, tables: list[str]) -> str:
    """Nine copies of a schema or a policy file, each about tables of its own."""
    names = [*tables, *re.findall(r"(?i)\b(?:CREATE\s+VIEW|CONSTRAINT)\s+`?(\w+)", text)]
    pattern = re.compile(rf"\b(?:{'|'.join(map(re.escape, names))})\b")
    return "".join("\n" + pattern.sub(rf"\g<0>_{copy}", text) for copy in range(1, _FOLD))


def _misses(proxy: Observed, client: TextClient, suite: Suite) -> float:
    proxy.settle(forget=True)
    times = []
    for request in suite.first_user:
        for step in replay(client, request):
            if step.rows is None:
                raise BenchError(f"{suite.name} {request.name}: a compliant step was refused")
            if proxy.settle().questions:
                times.append(step.seconds)
    return median(times)


def _policy_growth(run: Run, suite: Suite) -> Series:
    with contextlib.ExitStack() as stack:
        enter = stack.enter_context
        database, larger = enter(run.database(suite.folder)), Path(enter(tempfile.TemporaryDirectory()))
        # Each proxy reads the schema as it starts, so only the second knows the added tables.
        proxies = {"small": enter(observed(suite.policy, run.server.url(database)))}
        tables = [name for (name,) in run.server.execute(database, "SHOW TABLES")]
        load_script(run.server, database, copies((suite.folder / "schema.sql").read_text(encoding="utf-8"), tables))
        for file in suite.policy.iterdir():
            shutil.copyfile(file, larger / file.name)
            if file.name in ("policies.sql", "deps.sql", "pk.txt", "fk.txt"):
                text = file.read_text(encoding="utf-8")
                (larger / file.name).write_text(text + copies(text, tables), encoding="utf-8")
        proxies["large"] = enter(observed(larger, run.server.url(database)))
        settings = {
            size: partial(_misses, proxy, enter(TextClient(proxy.port, database)), suite)
            for size, proxy in proxies.items()
        }
        return run.interleave(f"{suite.name}, tenfold", 6, settings)


def _miss_after_trace(proxy: Observed, client: TextClient, user: User, is_indexed: bool) -> float:
    user.open_request(client)
    if is_indexed:
        for index in (0, 1):  # a miss, then a hit
            client.query(calendar.event(index)[0])
    proxy.settle(forget=True)
    sql, wanted = calendar.event(user.events // 2)
    seconds = timed(lambda: expect(client.query(sql), wanted, sql))
    expect(proxy.settle().questions > 0, True, "a miss")
    return seconds


def measure(run: Run) -> Data:
    data: Data = {}
    with (
        calendar.database(run) as database,
        observed(calendar.POLICY, run.server.url(database)) as proxy,
        TextClient(proxy.port, database) as client,
    ):
        for name, is_indexed in ((_TRACE, False), (_INDEXED, True)):
            users = {"small": QUIET, "large": BUSY}
            settings = {
                size: partial(_miss_after_trace, proxy, client, user, is_indexed) for size, user in users.items()
            }
            data[name] = run.interleave("long trace", 2, settings)
    with contextlib.suppress(Skipped):
        # A quick run takes only the longest policy.
        by_size = sorted(suites(run.corpus), key=lambda suite: (suite.policy / "policies.sql").stat().st_size)
        for suite in by_size if run.scale > 1 else by_size[-1:]:
            data[f"Ten times the views and tables of {suite.name}"] = _policy_growth(run, suite)
    return data


def report(data: Data, figures: Path) -> Report:
    ratios = {name: ratio(series["large"], series["small"]) for name, series in data.items()}
    rows = [
        [name, milliseconds(median(series["small"])), milliseconds(median(series["large"])), spelt(ratios[name])]
        for name, series in data.items()
    ]
    return Report(
        [table(["Median miss (ms)", "Small", "Large", "Ratio"], rows)],
        [Target(f"Miss with {name[0].lower()}{name[1:]}", ratios[name], 3) for name in data if name != _INDEXED],
    )
