"""A log's figures, gathered in one pass. Every table is bounded, so memory does not grow with the log."""

from __future__ import annotations

import hashlib
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Final, NamedTuple

from blockaid.authoring.replay.log_reader import LogReader, Record

FORMAT: Final = 1
MAX_GROUPS: Final = 2000
MAX_NAMES: Final = 2000
OTHERS: Final = "(others)"
_MAX_PER_GROUP = 12  # routes, reasons, and probes
_MAX_SHAPE, _MAX_NAME = 3000, 300
_MAX_PERIODS = 180
_STEPS_PER_DOUBLING = 8  # of the durations' histogram


class Period(NamedTuple):
    """The width of a bar in the timeline."""

    name: str
    seconds: int
    prefix_length: int  # ISO times in one period share this many leading characters


PERIODS: Final = (
    Period("second", 1, 19),
    Period("10 seconds", 10, 18),
    Period("minute", 60, 16),
    Period("10 minutes", 600, 15),
    Period("hour", 3600, 13),
    Period("day", 86_400, 10),
    Period("month", 31 * 86_400, 7),
)


def _cut(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[:length]}…"


def _count(counts: Counter[str], name: str, limit: int = MAX_NAMES) -> None:
    name = _cut(name, _MAX_NAME)
    counts[name if name in counts or len(counts) < limit else OTHERS] += 1


@dataclass
class Group:
    """The statements of one shape that were blocked, or undetermined, or allowed by a probe."""

    shape: str
    first: str
    last: str = ""
    is_write: bool = False
    count: int = 0
    enforced: int = 0
    routes: Counter[str] = field(default_factory=Counter)
    reasons: Counter[str] = field(default_factory=Counter)
    probes: Counter[str] = field(default_factory=Counter)  # the views whose probes returned a row
    # The latest one.
    decision: str = ""
    request: str = ""
    sql: str = ""  # if values were logged
    explanation: list[str] = field(default_factory=list)


def by_count(groups: dict[bytes, Group]) -> list[Group]:
    return sorted(groups.values(), key=lambda group: -group.count)


def _add_to_group(groups: dict[bytes, Group], record: Record, time: str, route: str) -> bool:
    """False if its shape is new and the table is full."""
    key = hashlib.blake2b(record.shape.encode(errors="replace"), digest_size=12).digest()
    if key not in groups:
        if len(groups) >= MAX_GROUPS:
            return False
        groups[key] = Group(_cut(record.shape, _MAX_SHAPE), time, is_write=record.is_write)
    group = groups[key]
    group.count += 1
    group.enforced += record.fields.enforced
    group.first, group.last = min(group.first, time), max(group.last, time)
    group.decision, group.request = record.id[:_MAX_NAME], record.request[:_MAX_NAME]
    group.sql = _cut(record.sql.decode(errors="replace"), _MAX_SHAPE)
    _count(group.routes, route, _MAX_PER_GROUP)
    if record.is_block:
        _count(group.reasons, record.reason, _MAX_PER_GROUP)
    for view in {probe.view for probe in record.fields.probes if probe.found}:
        _count(group.probes, view, _MAX_PER_GROUP)
    return True


@dataclass
class Durations:
    """A histogram with logarithmic steps."""

    count: int = 0
    longest: float = 0.0
    steps: Counter[int] = field(default_factory=Counter)

    def add(self, milliseconds: float) -> None:
        milliseconds = min(milliseconds, 1e9) if milliseconds > 0.001 else 0.001
        self.count += 1
        self.longest = max(self.longest, milliseconds)
        self.steps[math.ceil(math.log2(milliseconds) * _STEPS_PER_DOUBLING)] += 1

    def percentile(self, share: float) -> float:
        """At most 9% too high."""
        seen = 0
        for step, count in sorted(self.steps.items()):
            seen += count
            if seen >= share * self.count:
                return min(self.longest, math.pow(2, step / _STEPS_PER_DOUBLING))
        return 0.0


@dataclass
class Summary:
    decisions: int = 0
    blocked: int = 0
    enforced: int = 0  # of those blocked
    blocked_writes: int = 0
    undetermined: int = 0
    probed: int = 0  # reads that a probe allowed
    dropped: int = 0
    cut_lines: int = 0
    ungrouped: int = 0  # blocked statements whose shapes came after the table was full
    first: str = ""
    last: str = ""
    violations: dict[bytes, Group] = field(default_factory=dict)
    undetermined_shapes: dict[bytes, Group] = field(default_factory=dict)
    probed_shapes: dict[bytes, Group] = field(default_factory=dict)
    routes: Counter[str] = field(default_factory=Counter)
    blocked_routes: Counter[str] = field(default_factory=Counter)
    views: Counter[str] = field(default_factory=Counter)
    policies: Counter[str] = field(default_factory=Counter)
    paths: dict[str, Durations] = field(default_factory=dict)  # "gate", "fast accept", "cache" or "solver"
    period: Period = PERIODS[0]
    timeline: dict[str, list[int]] = field(default_factory=dict)  # decisions and blocks in each period

    @classmethod
    def of(cls, log: LogReader) -> Summary:
        summary = cls()
        for record in log:
            summary._add(record)
        summary.cut_lines = log.cut_lines
        return summary

    @property
    def worst(self) -> list[Group]:
        return by_count(self.violations)

    @property
    def hit_rate(self) -> float | None:
        """Of the statements that needed a template or a solver."""
        hits, misses = (self.paths[path].count if path in self.paths else 0 for path in ("cache", "solver"))
        return hits / (hits + misses) if hits + misses else None

    def document(self) -> dict[str, object]:
        """For JSON."""
        totals: tuple[str, ...] = (
            "decisions",
            "blocked",
            "enforced",
            "dropped",
            "cut_lines",
            "ungrouped",
            "first",
            "last",
            "hit_rate",
        )
        totals += ("blocked_writes", "undetermined", "probed")
        tables = ("routes", "blocked_routes", "views", "policies")
        return {
            "format": FORMAT,
            **{name: getattr(self, name) for name in (*totals, *tables)},
            "violations": [vars(violation) for violation in self.worst],
            "undetermined_shapes": [vars(group) for group in by_count(self.undetermined_shapes)],
            "probed_shapes": [vars(group) for group in by_count(self.probed_shapes)],
            "decided_by": {
                path: {"count": spent.count, "median_ms": spent.percentile(0.5), "p99_ms": spent.percentile(0.99)}
                for path, spent in self.paths.items()
            },
        }

    def _add(self, record: Record) -> None:
        fields, time, route = record.fields, record.time.isoformat(timespec="seconds")[:19] + "Z", record.route
        self.decisions += 1
        self.dropped += fields.dropped
        self.first, self.last = min(self.first or time, time), max(self.last, time)
        _count(self.routes, route)
        _count(self.policies, fields.policy, 20)
        for view in fields.views:
            _count(self.views, view)
        path = fields.decided_by or "gate"
        path = path if path in ("gate", "fast accept", "cache") else "solver"
        if path not in self.paths:
            self.paths[path] = Durations()
        self.paths[path].add(fields.duration_ms)
        while len(self.timeline) >= _MAX_PERIODS and self.period != PERIODS[-1]:
            self.coarsen()
        counts = self.timeline.setdefault(time[: self.period.prefix_length], [0, 0])
        counts[0] += 1
        if record.is_block:
            counts[1] += 1
            self._add_block(record, time, route)
        elif record.is_undetermined:
            self.undetermined += 1
            _add_to_group(self.undetermined_shapes, record, time, route)
        elif record.needed_probe and not record.is_write:
            self.probed += 1
            _add_to_group(self.probed_shapes, record, time, route)

    def coarsen(self) -> None:
        """Merge the timeline into the next longer period."""
        self.period = PERIODS[PERIODS.index(self.period) + 1]
        finer, self.timeline = self.timeline, {}
        for time, (decisions, blocks) in finer.items():
            counts = self.timeline.setdefault(time[: self.period.prefix_length], [0, 0])
            counts[0] += decisions
            counts[1] += blocks

    def _add_block(self, record: Record, time: str, route: str) -> None:
        self.blocked += 1
        self.blocked_writes += record.is_write
        self.enforced += record.fields.enforced
        name = _cut(route, _MAX_NAME)
        self.blocked_routes[name if name in self.routes else OTHERS] += 1
        self.ungrouped += not _add_to_group(self.violations, record, time, route)
