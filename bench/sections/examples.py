"""The two example applications: their pages in every setting, and the size of their policies and changes."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from bench import pages, relays
from bench.observed import NO_CACHE, observed
from bench.report import Report, table
from bench.run import Data, Run
from bench.site import BASELINE, Page, Site
from blockaid.config.policy.folder import load_policy
from blockaid.config.schema.live import read_schema
from blockaid.config.settings.model import load_settings
from blockaid.query.logic.formula import tables
from examples.oscar import app as oscar
from examples.redmine import app as redmine

_PROXIES: dict[str, Mapping[str, object]] = {
    "cached": {},
    "shadow": {"mode": "shadow"},
    "cold": {},
    "no cache": NO_CACHE,
}
_CODE = r'\s*(?!#|""".*"""$|from |import )\S'  # a line that is not blank, a comment, a docstring or an import


def _chosen(offered: Sequence[tuple[str, str, str | None, int, str]], user: str, names: Sequence[str]) -> list[Page]:
    by_name = {page.name.split(" (")[0]: page for page in map(Page._make, offered) if page.user == user}
    return [by_name[name]._replace(name=name) for name in names]


def _policy_size(policy: Path, upstream: str) -> dict[str, object]:
    schema = read_schema(load_settings(None, {"policy": str(policy), "upstream": upstream}, environ={}).upstream)
    loaded = load_policy(policy, schema, probes=True)
    theory = loaded.theory
    views = [view for view in theory.views if view.name in loaded.views]  # the others are grants
    modelled = {name for view in views for name in tables(view.body).values()} & set(schema.tables)
    declared = [key.table for key in theory.keys] + [reference.table for reference in theory.references]
    return {
        "Tables in views": f"{len(modelled)} of {len(schema.tables)}",
        "Their keys, foreign keys and other constraints": sum(name in modelled for name in declared)
        + len({rule.name for rule in theory.constraints}),
        "Policy views": len({view.name for view in views}),
        "Write grants": len({grant.name for grant in loaded.grants or ()}),
        "Cache key patterns": len(loaded.cache_keys),
    }


@dataclass(frozen=True)
class Example:
    name: str
    app: ModuleType
    pages: list[Page]
    second_user: list[Page]
    changes: Mapping[str, Mapping[str, str]]  # by kind: files, each with the pattern of the lines that count

    def measure(self, run: Run) -> Data:
        server = run.server
        upstream = server.url(self.app.setup(server))
        with contextlib.ExitStack() as stack:
            proxies = {
                setting: stack.enter_context(
                    observed(self.app.POLICY, upstream, {**settings, "probes": True}, watch_decisions=True)
                )
                for setting, settings in _PROXIES.items()
            }
            ports = {"original": server.port, BASELINE: server.port}
            ports["haproxy"] = stack.enter_context(relays.haproxy(server)).port
            ports |= {setting: proxy.port for setting, proxy in proxies.items()}

            def start(setting: str) -> str:
                site = self.app.running(ports[setting], modified=setting != "original", direct=setting not in proxies)
                return str(stack.enter_context(site))

            with ThreadPoolExecutor(3) as pool:
                urls = dict(zip(ports, pool.map(start, ports), strict=True))
            site = Site(self.pages, urls, self.app.login, proxies)
            summary = _policy_size(self.app.POLICY, upstream) | self._changed_lines() | self._generality(site)
            timings = pages.measure(run, site, only_loopback=True)
        summary["Misses in the cached and shadow rounds"] = sum(part["warm misses"] for part in timings.values())
        return {"summary": summary, "pages": timings}

    def _changed_lines(self) -> dict[str, object]:
        def count(file: str, pattern: str) -> int:
            lines = (self.app.POLICY.parent / file).read_text(encoding="utf-8").splitlines()
            return sum(bool(re.match(pattern, line)) for line in lines)

        return {f"Lines added: {kind}": sum(map(count, files, files.values())) for kind, files in self.changes.items()}

    def _generality(self, site: Site) -> dict[str, object]:
        for page in (*self.pages, *self.second_user):
            site.session("cached", page.user)
        site.settle("cached", "logging in", forget=True)
        found: dict[str, object] = {}
        for label, visited in (("first", self.pages), ("second", self.second_user)):
            for page in visited:
                site.fetch("cached", page)
            activity = site.settle("cached", f"the {label} user's pages", denials=sum(p.is_denial for p in visited))
            found[f"Statements that miss for the {label} user"] = f"{activity.misses} of {activity.decisions}"
        return found

    def report(self, data: Data, figures: Path) -> Report:
        result = pages.report(self.name, data["pages"], figures / f"{self.name.lower()}.png")
        result.paragraphs.append(table([self.name, "Count"], data["summary"].items()))
        return result


_REDMINE = _chosen(redmine.PAGES, "dana", ("project", "issue list", "issue", "wiki", "forbidden issue"))
_OSCAR = ("account", "product", "unavailable product", "basket", "order")  # like the paper's pages of Spree
REDMINE = Example(
    "Redmine",
    redmine,
    _REDMINE,
    [page._replace(user="dave") for page in _REDMINE],
    {"context": {"initializers/blockaid.rb": _CODE}, "fetching less": {"initializers/fetch_less.rb": _CODE}},
)
OSCAR = Example(
    "Oscar",
    oscar,
    _chosen(oscar.pages_of("alice"), "alice", _OSCAR),
    _chosen(oscar.pages_of("bob"), "bob", _OSCAR),
    {
        "context": {"shop/context.py": _CODE, "shop/settings.py": r".*(blockaid_django|BLOCKAID_)"},
        "fetching less": {"shop/fetch_less.py": _CODE},
    },
)
