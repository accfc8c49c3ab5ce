"""A log's figures, gathered in one pass. Every table is bounded, so memory does not grow with the log."""

from __future__ import annotations

import hashlib
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Final, NamedTuple

from blockaid.authoring.replay.log_reader import LogReader, Record
from blockaid.authoring.report.bounds import MAX_GROUPS, MAX_NAME_LENGTH, OTHERS, count, cut
from blockaid.authoring.report.causes import ADVICE, Cause, cause_of
from blockaid.authoring.report.clauses import clauses, folded
from blockaid.authoring.report.readiness import Readiness

FORMAT: Final = 1
_MAX_PER_GROUP = 12  # routes, reasons, and probes
_MAX_SHAPE = 3000
_MAX_CLAUSES, _MAX_CLAUSE = 8, 600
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


@dataclass
class Group:
    """The statements of one shape that were blocked for one cause, or undetermined, or allowed by a probe."""

    shape: str
    first: str
    last: str = ""
    is_write: bool = False
    clauses: list[str] = field(default_factory=list)  # the shape, folded
    cause: Cause | None = None  # of a violation
    tables: tuple[str, ...] = ()  # those at fault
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


def _add_to_group(
    groups: dict[bytes, Group], record: Record, time: str, cause: Cause | None = None, tables: tuple[str, ...] = ()
) -> bool:
    """False if its group is new and there is no room."""
    key = hashlib.blake2b(f"{cause} {tables} {record.shape}".encode(errors="replace"), digest_size=12).digest()
    if key not in groups:
        if len(groups) >= MAX_GROUPS:
            return False
        lines = [cut(clause, _MAX_CLAUSE) for clause in clauses(record.shape)]
        lines[_MAX_CLAUSES:] = ["…"] if lines[_MAX_CLAUSES:] else []
        groups[key] = Group(cut(record.shape, _MAX_SHAPE), time, time, record.is_write, lines, cause, tables)
    group = groups[key]
    group.count += 1
    group.enforced += record.fields.enforced
    group.first, group.last = min(group.first, time), max(group.last, time)
    group.decision, group.request = record.id[:MAX_NAME_LENGTH], record.request[:MAX_NAME_LENGTH]
    sql = record.sql.decode(errors="replace")
    group.sql = sql if len(sql) <= _MAX_SHAPE else cut(folded(sql), _MAX_SHAPE)
    count(group.routes, record.route, _MAX_PER_GROUP)
    if record.is_block:
        count(group.reasons, record.reason, _MAX_PER_GROUP)
    for view in {probe.view for probe in record.fields.probes if probe.found}:
        count(group.probes, view, _MAX_PER_GROUP)
    return True


@dataclass
class Obstacle:
    """One table's violations. A statement with several tables at fault counts for each."""

    table: str  # empty for the statements that name none
    requests: int  # that it stops
    requests_alone: int  # that nothing else stops
    causes: dict[Cause, list[Group]] = field(default_factory=dict)

    @property
    def violations(self) -> int:
        return sum(group.count for groups in self.causes.values() for group in groups)

    def document(self) -> dict[str, object]:
        causes = {cause: sum(group.count for group in groups) for cause, groups in self.causes.items()}
        return vars(self) | {"violations": self.violations, "causes": causes}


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
        for step, times in sorted(self.steps.items()):
            seen += times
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
    readiness: Readiness = field(default_factory=Readiness)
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
        summary.readiness.finish()
        summary.cut_lines = log.cut_lines
        return summary

    @property
    def worst(self) -> list[Group]:
        return by_count(self.violations)

    @property
    def obstacles(self) -> list[Obstacle]:
        """The tables that stop most requests come first."""
        found: dict[str, Obstacle] = {}
        stopped, alone = self.readiness.stopped_by, self.readiness.stopped_only_by
        for group in self.worst:
            for table in group.tables:
                obstacle = found.setdefault(table, Obstacle(table, stopped[table], alone[table]))
                obstacle.causes.setdefault(group.cause or Cause.OTHER, []).append(group)
        return sorted(found.values(), key=lambda one: (-one.requests, -one.requests_alone, one.table))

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
            "requests": self.readiness.requests,
            "passing_requests": self.readiness.passing,
            "readiness": {name: vars(route) for name, route in self.readiness.routes.items()},
            "tables": [obstacle.document() for obstacle in self.obstacles],
            "advice": {group.cause: ADVICE[group.cause].action for group in self.worst if group.cause},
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
        count(self.routes, route)
        count(self.policies, fields.policy, 20)
        for view in fields.views:
            count(self.views, view)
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
            return
        self.readiness.add(record, ())
        if record.is_undetermined:
            self.undetermined += 1
            _add_to_group(self.undetermined_shapes, record, time)
        elif record.needed_probe and not record.is_write:
            self.probed += 1
            _add_to_group(self.probed_shapes, record, time)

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
        name = cut(route)
        self.blocked_routes[name if name in self.routes else OTHERS] += 1
        cause, named = cause_of(record)
        tables = tuple(map(cut, named))
        self.readiness.add(record, tables)
        self.ungrouped += not _add_to_group(self.violations, record, time, cause, tables)
