"""What an explanation says of probes: which were sent, and which would have justified a refused statement."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, islice

from blockaid.authoring.explain.what_if import proof_views, without_contradicted
from blockaid.authoring.phrases import listed
from blockaid.authoring.replay.player import Inquiry
from blockaid.authoring.workspace import Workspace
from blockaid.proxy.gate.decision import SentProbe
from blockaid.proxy.gate.probing import Probes
from blockaid.proxy.gate.steps import at_once
from blockaid.query.logic.formula import NOW, Const, variables
from blockaid.query.logic.readings import reading_of
from blockaid.query.logic.values import UNKNOWN, Value, show
from blockaid.query.plan.probes import Probe
from blockaid.query.plan.records import ResultColumn

_MAX_KEYS = 5  # that are shown
_MAX_HELPFUL = 3
_MAX_PAIRS = 24


@dataclass(frozen=True)
class ProbeText:
    view: str  # or grant
    table: str  # empty for a condition that mentions no row
    by: list[str]
    keys: str  # such as "id = 5"; empty if the log has no values
    found: int | None = None  # how many rows it returned; None if it failed or was not sent

    def __str__(self) -> str:
        what = f"for {self.table} with {self.keys}" if self.keys else f"for {self.table} by {listed(self.by)}"
        return f"{self.view}, {what if self.table else 'whether its condition holds'}"


def probe_text(sent: SentProbe) -> ProbeText:
    target, tests = sent.probe.target, []
    for position, column in enumerate(sent.probe.columns[: len(target.by)]):
        reading = reading_of(column)
        values = [show(v, reading.domain if reading else "") for v in dict.fromkeys(k[position] for k in sent.keys)]
        some = ", ".join(values[:_MAX_KEYS] + ["..."] * (len(values) > _MAX_KEYS))
        tests.append(f"{column.name} = {some}" if len(values) == 1 else f"{column.name} IN ({some})")
    found = None if sent.rows is None else len(sent.rows)
    return ProbeText(target.view, target.table, list(target.by), " AND ".join(tests), found)


def helpful_probes(workspace: Workspace, inquiry: Inquiry) -> list[list[ProbeText]]:
    """Each list of one or two probes gives a proof, if all of them return a row. Probes need not be on."""
    question, candidates = without_contradicted(inquiry), list(_candidates(workspace, inquiry))

    def helps(chosen: Sequence[SentProbe]) -> bool:
        now = next(value for param, value in question.context if param.name == NOW)
        facts = [(sent.probe.fact.key, _row(sent.probe, sent.keys[0], now)) for sent in chosen]
        return bool(proof_views(workspace, replace(question, facts=(*question.facts, *facts))))

    found = list(islice(filter(helps, combinations(candidates, 1)), _MAX_HELPFUL))
    pairs = [] if found else islice(filter(helps, islice(combinations(candidates, 2), _MAX_PAIRS)), 1)
    return [[*map(probe_text, chosen)] for chosen in (*found, *pairs)]


def _candidates(workspace: Workspace, inquiry: Inquiry) -> Iterator[SentProbe]:
    question = inquiry.question
    context = dict(question.context)
    for probe, sources in at_once(Probes(workspace.policy).for_check(inquiry.check)):
        key = tuple(
            question.values[s] if isinstance(s, int) else s.value if isinstance(s, Const) else context.get(s)
            for s in sources
        )
        if None not in key and UNKNOWN not in key:
            yield SentProbe(probe, [key])


def _row(probe: Probe, key: tuple[Value, ...], now: Value) -> tuple[Value, ...]:
    """The fact's values, for a row of which only the key is known."""
    domains = [reading and reading.domain for reading in map(reading_of, probe.columns[: len(key)])]
    values: list[Value] = []
    for source, variable in zip(probe.fact.sources, variables(probe.fact.formula), strict=True):
        if not isinstance(source, ResultColumn):
            values.append(now)
        else:
            is_known = source.position < len(key) and domains[source.position] == variable.domain
            values.append(key[source.position] if is_known else UNKNOWN)
    return tuple(values)
