"""Prometheus metrics. Counters are plain integers where they are counted, and are gathered only when scraped."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.registry import Collector

from blockaid.config.settings.model import PROVERS
from blockaid.proxy.lifecycle.server import Proxy

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
# For each metric: its label, its meaning, and the counter behind each value of the label.
_COUNTERS: dict[str, tuple[str, str, Mapping[str, str]]] = {
    "decisions": (
        "path",
        "Checked statements. A refusal that needed a solver counts as both solver and blocked.",
        {
            "fast_accept": "fast_accepts",
            "cache": "cache_hits",
            "solver": "cache_misses",
            "waited_for_template": "cache_waits",
            "blocked": "blocked",
            "needed_probe": "probed_statements",
        },
    ),
    "probes": ("answer", "Probes sent.", {name: f"probes_{name}" for name in ("rows", "empty", "failed")}),
    "rulings": (
        "outcome",
        "Answers of the solver farm.",
        {name: name for name in ("proved", "refuted", "unknown", "disputed", "error")},
    ),
    "solver_wins": ("prover", "Proofs, by the prover that found them.", {name: f"wins:{name}" for name in PROVERS}),
    "limit_hits": (
        "limit",
        "Times that a limit was reached.",
        {
            "connections": "connection_limit",
            "login_time": "login_timeout",
            "statement_bytes": "statement_size_limit",
            "long_data": "long_data_limit",
            "shape_bytes": "shape_limit",
            "nesting": "nesting_limit",
            "in_list": "in_list_limit",
            "prepared_statements": "prepared_statement_limit",
            "trace_bytes": "trace_limit",
            "held_bytes": "held_limit",
            "request_age": "request_age_limit",
            "queue": "queue_limit",
            "shadow_bytes": "shadow_dropped",
            "worker_time": "worker_hangs",
            "schema_wait": "schema_wait_limit",
        },
    ),
    "limit_refusals": (
        "limit",
        "Refusals after a limit had made the trace forget rows that bear on them.",
        {name: f"refused_by_{name}" for name in ("trace_bytes", "request_age")},
    ),
    "faults": (
        "kind",
        "Things that went wrong.",
        {
            "login": "login_failure",
            "upstream": "upstream_failure",
            "protocol": "protocol_error",
            "internal": "internal_error",
            "worker_death": "worker_deaths",
            "generalisation": "generalisations_failed",
            "reload": "reload_failures",
            "schema_read": "schema_read_failures",
            "store": "store_errors",
            "log_line_lost": "log_lines_lost",
        },
    ),
    "store_entries": (
        "event",
        "Templates exchanged with the store.",
        {name: f"store_{name}" for name in ("loaded", "saved", "rejected", "proved_again", "outdated")},
    ),
    "reloads": ("cause", "Reloads, asked for or not.", {"signal": "reloads", "schema": "schema_changes"}),
    "cache_evictions": ("cache", "Entries dropped for room.", {"shapes": "shape_evictions", "templates": "evictions"}),
}


class Metrics(Collector):
    def __init__(self, proxy: Proxy) -> None:
        self._proxy = proxy
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self.loop_lag = self._histogram("loop_lag", "How late the event loop runs, which delays every statement.")
        self._queued = self._histogram("queue_wait", "Time that a check waits for a solver worker.")
        self._solving = self._histogram("solver", "Time that a solver worker takes to rule.")
        proxy.on_miss.append(self._histogram("miss", "Time that a cache miss adds to its statement.").observe)
        proxy.on_ruling.append(self._ruled)

    def text(self) -> str:
        return generate_latest(self._registry).decode()

    def collect(self) -> Iterator[Metric]:
        proxy, counters = self._proxy, self._proxy.totals()
        for name, (label, meaning, sources) in _COUNTERS.items():
            family = CounterMetricFamily(f"blockaid_{name}", meaning, labels=[label])
            for value, counter in sources.items():
                family.add_metric([value], counters[counter])
            yield family
        yield CounterMetricFamily("blockaid_connections_accepted", "Clients admitted.", counters["connections"])
        for name, meaning, level in (
            ("connections", "Open client connections.", len(proxy.connections)),
            ("queue_length", "Checks waiting for a solver worker.", proxy.farm.queued),
            ("solver_workers", "Running solver workers.", len(proxy.farm.workers)),
            ("solver_workers_busy", "Solver workers with a check in hand.", proxy.farm.busy),
            ("templates", "Cached templates.", len(proxy.checker.templates)),
            ("shapes", "Cached statement shapes.", len(proxy.checker.shapes)),
            ("tables_closed", "1 while the schema is unknown or fits no policy.", bool(proxy.admission.problem)),
        ):
            yield GaugeMetricFamily(f"blockaid_{name}", meaning, level)
        policy = GaugeMetricFamily("blockaid_policy_info", "The policy in force.", labels=["digest", "mode"])
        policy.add_metric([proxy.checker.policy.digest, proxy.settings.mode], 1)
        yield policy

    def _histogram(self, name: str, meaning: str) -> Histogram:
        return Histogram(f"blockaid_{name}_seconds", meaning, buckets=_BUCKETS, registry=self._registry)

    def _ruled(self, queued: float, solving: float) -> None:
        self._queued.observe(queued)
        self._solving.observe(solving)


@dataclass(eq=False)
class _Gathered(Collector):
    families: Iterable[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


def merged(texts: Mapping[int, str]) -> str:
    """The metrics of several processes, told apart by a label: in a sum, one restart would look like a reset of all."""
    families: dict[str, Metric] = {}
    for index, text in texts.items():
        for family in text_string_to_metric_families(text):
            into = families.setdefault(family.name, Metric(family.name, family.documentation, family.type))
            for sample in family.samples:
                into.add_sample(sample.name, {**sample.labels, "worker": str(index)}, sample.value)
    return generate_latest(_Gathered(families.values())).decode()
