"""Why a statement was allowed or refused, as a document that can be printed or written as JSON."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Final

from blockaid.authoring.explain import witness_sql
from blockaid.authoring.explain.diagnosis import diagnose
from blockaid.authoring.explain.probe_advice import ProbeText, helpful_probes, probe_text
from blockaid.authoring.explain.witness import find_witness
from blockaid.authoring.phrases import listed
from blockaid.authoring.replay.player import Inquiry, Played, Player
from blockaid.authoring.replay.request_files import Row, Script
from blockaid.authoring.sql_text import Spellings, statement
from blockaid.authoring.workspace import Workspace
from blockaid.config.settings.model import ClockSettings
from blockaid.proxy.gate.shapes import Origin
from blockaid.query.errors import SetupError
from blockaid.query.plan.records import Fact, ResultColumn
from blockaid.query.text.lexer import Kind

FORMAT: Final = 1


@dataclass(frozen=True)
class ViewText:
    name: str
    place: str
    sql: str
    lacks: list[str] = field(default_factory=list)

    @property
    def is_grant(self) -> bool:
        return self.place.startswith("writes.sql:")


@dataclass(frozen=True)
class EarlierRow:
    step: int
    sql: str
    values: dict[str, str | None]  # the columns that the policy tests


@dataclass(frozen=True)
class Counterexample:
    query: str
    views: str  # "equal", or "contained" if the second database shows more through them
    first: list[str]  # statements that fill the empty schema
    second: list[str]
    change: list[str] | None  # statements that turn the first into the second, where a few do
    answers: list[list[list[Any]]]


@dataclass
class Explanation:
    request: str
    step: int
    sql: str
    verdict: str
    decided_by: str
    reason: str = ""
    context: dict[str, int | str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    probes: list[ProbeText] = field(default_factory=list)  # those that were sent
    # Of an allowed statement:
    views: list[ViewText] = field(default_factory=list)
    rows: list[EarlierRow] = field(default_factory=list)
    templates: list[str] = field(default_factory=list)
    # Of a refused one:
    causes: list[str] = field(default_factory=list)
    hidden_columns: list[str] = field(default_factory=list)
    hidden_rows: list[str] = field(default_factory=list)
    nearest: list[ViewText] = field(default_factory=list)
    helpful_probes: list[list[ProbeText]] = field(default_factory=list)  # each list would do, if all found a row
    counterexample: Counterexample | None = None


def view_text(workspace: Workspace, name: str, lacks: Sequence[str] = ()) -> ViewText:
    return ViewText(name, workspace.passages[name].place, workspace.text_of(name), list(lacks))


def explain_requests(
    workspace: Workspace, clock: ClockSettings, scripts: Sequence[Script], name: str | None, step: int | None
) -> list[Explanation]:
    """Explain `step`, or else each step that is refused or fails its test, or else the last. Raises `SetupError`."""
    chosen = [script for script in scripts if name in (None, script.name)]
    if not chosen:
        file, names = scripts[0].place.rpartition(":")[0], listed(repr(script.name) for script in scripts)
        raise SetupError(f"{file}: has no request named {name!r}; it has {names}")
    player, found = Player(workspace, clock), list[Explanation]()
    for script in chosen:
        if step is not None and step > len(script.steps):
            raise SetupError(f"{script.place}: there is no step {step}; the request has {len(script.steps)}")
        steps = player.play(script, afresh=True)
        notable = [played.number for played in steps if played.verdict == "block" or not played.is_as_expected]
        found += (
            explain(workspace, script.name, steps[:last]) for last in ([step] if step else notable or [len(steps)])
        )
    return found


def explain(workspace: Workspace, request: str, steps: Sequence[Played]) -> Explanation:
    """Explain the last of `steps`, which are one request's from its start."""
    *earlier, played = steps
    context = {
        name: int(text) if kind == Kind.INTEGER else text.decode(errors="replace")
        for name, (kind, text) in played.context.items()
    }
    explanation = Explanation(
        request, played.number, played.step.sql, played.verdict, played.decided_by, played.reason, context
    )
    explanation.probes = [*map(probe_text, played.probes)]
    failed = _first_failure(played)
    if played.was_held:
        explanation.notes.append("The views determine which rows it returns, so it was run, and those rows checked.")
    if played.step.probes and not played.step.logged and not workspace.policy.allows_probes:
        explanation.notes.append('The step has "probes", but probes are off; add --probes.')
    if played.verdict == "allow":
        explanation.views = [view_text(workspace, name) for name in played.views]
        explanation.rows, explanation.templates = _rows_used(played, earlier), played.templates
    elif failed is None:
        explanation.causes = [played.reason]
    else:
        spellings = _spellings(workspace, steps)
        found = diagnose(workspace, failed, earlier, spellings)
        explanation.causes, explanation.hidden_columns = found.causes, found.hidden_columns
        if failed.shape.origin is Origin.POLICY:
            query = " ".join(statement(failed.shape.text, failed.literals).split())
            explanation.notes.append(f"The first of the key's queries that is refused: {query}")
        explanation.hidden_rows = list(dict.fromkeys(found.hidden_rows))
        explanation.nearest = [view_text(workspace, fit.view, fit.lacks) for fit in found.nearest]
        explanation.helpful_probes = helpful_probes(workspace, failed)
        # The databases would show the rows that one key leads to, and not the statement's answer.
        if not played.was_held and (witness := find_witness(workspace, played, failed, spellings)):
            explanation.counterexample = Counterexample(
                query=witness.query,
                views="equal" if witness.views_are_equal else "contained",
                first=witness_sql.inserts(workspace.policy, witness.first),
                second=witness_sql.inserts(workspace.policy, witness.second),
                change=witness_sql.change(workspace.policy, witness.first, witness.second),
                answers=[[[_for_json(value) for value in row] for row in answer] for answer in witness.answers],
            )
    return explanation


def _first_failure(played: Played) -> Inquiry | None:
    """Of the checks that no later probe mended. If rows were held back, it is one of them that was refused."""
    failures = [inquiry for inquiry in played.inquiries if inquiry.ruling.outcome != "proved"]
    final = [inquiry for inquiry in failures if inquiry.question.is_last] or failures
    return final[-1 if played.was_held else 0] if final else None


def _for_json(value: object) -> object:
    return f"0x{value.hex()}" if isinstance(value, bytes) else value


def _spellings(workspace: Workspace, steps: Sequence[Played]) -> Spellings:
    failed = steps[-1].inquiries[-1]
    literals = [one for literal in failed.literals for one in (literal if isinstance(literal, list) else [literal])]
    texts = [literal.decode(errors="replace") for literal in literals]
    texts += [played.step.sql for played in reversed(steps)]
    rows = (row for played in steps for row in played.step.rows or ())
    cells = [cell for row in rows for cell in (row.values() if isinstance(row, dict) else row) if cell]
    cells += [text for _, text in steps[-1].context.values()]
    values = (cell.decode(errors="replace") for cell in cells if len(cell) < 1000 and re.search(b"[A-Z]", cell))
    return Spellings([*texts, *workspace.policy_texts], values)


def _rows_used(played: Played, earlier: Sequence[Played]) -> list[EarlierRow]:
    found: dict[tuple[int, int], EarlierRow] = {}
    for inquiry in played.inquiries:
        for index in inquiry.ruling.used:
            (key, values), age = inquiry.question.facts[index], inquiry.question.ages[index]
            for source in earlier:
                if source.plan and (number := source.sources.get((age, values))) is not None:
                    fact = next(fact for fact in source.plan.facts if fact.key == key)
                    tested = (
                        _tested_cells(fact, source.step.rows[number]) if source.step.rows and fact.from_rows else {}
                    )
                    found[source.number, number] = EarlierRow(source.number, source.step.sql, tested)
    return [found[key] for key in sorted(found)]


def _tested_cells(fact: Fact, row: Row) -> dict[str, str | None]:
    positions = sorted({source.position for source in fact.sources if isinstance(source, ResultColumn)})
    cells = row if isinstance(row, dict) else {fact.result_names[position]: row[position] for position in positions}
    return {name: None if cell is None else cell.decode(errors="replace") for name, cell in cells.items()}
