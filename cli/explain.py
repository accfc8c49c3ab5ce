"""`blockaid explain`."""

from __future__ import annotations

import logging
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from blockaid.cli.logs import log_to_stderr
from blockaid.cli.policy_options import open_policy, policy_options
from blockaid.cli.terminal import BAD, FAINT, GOOD, HEADING, WARNING, heading, json_option, print_json, progress, say

if TYPE_CHECKING:
    from blockaid.authoring.explain.explanation import Counterexample, Explanation, ViewText
    from blockaid.authoring.explain.probe_advice import ProbeText

_MAX_ANSWER_WIDTH = 160
_VERDICTS = {"allow": ("ALLOWED", GOOD), "block": ("REFUSED", BAD), "undetermined": ("UNDETERMINED", WARNING)}


@click.command(
    epilog="Exits with 0 once it has explained, whatever the verdict. Examples:\n\n\b\n"
    "blockaid explain --log decisions.jsonl 3fa1c2d4-17\n"
    "blockaid explain tests.json --request 'own event' --step 2\n"
    "blockaid explain --set _MY_UID=2 --sql 'SELECT * FROM Events'"
)
@click.argument("subject", metavar="[DECISION_ID | REQUESTS]", required=False)
@policy_options
@click.option(
    "--log",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="The log that has the decision. With no id, its last refusal is explained.",
)
@click.option("--request", "name", metavar="NAME", help="Only this request of the file.")
@click.option(
    "--step",
    type=click.IntRange(1),
    metavar="N",
    help="Only this step.  [default: those that are refused or fail their test, or else the last]",
)
@click.option("--sql", metavar="TEXT", help="Explain this statement, as the first of a request.")
@click.option("--set", "assignments", metavar="NAME=VALUE", multiple=True, help="A context parameter for --sql.")
@json_option
def explain(
    subject: str | None,
    log: Path | None,
    name: str | None,
    step: int | None,
    sql: str | None,
    assignments: tuple[str, ...],
    as_json: bool,
    **where: Any,
) -> None:
    """Say why a statement is allowed or refused: one from a log, a request file or the command line."""
    from blockaid.authoring.explain import logged
    from blockaid.authoring.explain.explanation import FORMAT, explain_requests
    from blockaid.authoring.replay.request_files import one_statement, read_requests

    if (sql is None) == (subject is None and log is None):
        raise click.UsageError("Give one of a request file, --log FILE and --sql TEXT.")
    if assignments and sql is None:
        raise click.UsageError("--set goes with --sql.")
    if (name or step) and (log or sql):
        raise click.UsageError("--request and --step go with a request file.")
    log_to_stderr(logging.WARNING)
    workspace, settings = open_policy(**where)
    with progress("Explaining"):
        if log is not None:
            found = [logged.explain_logged(workspace, settings.clock, log, subject or logged.last_refusal(log))]
        else:
            scripts = read_requests(Path(subject or "")) if sql is None else [one_statement(sql, assignments)]
            found = explain_requests(workspace, settings.clock, scripts, name, step)
    if as_json:
        print_json({"format": FORMAT, "explanations": [*map(asdict, found)]})
        return
    for number, explanation in enumerate(found):
        if number:
            say("\n")
        _print(explanation, workspace.policy.allows_probes)


def _print(explanation: Explanation, has_probes: bool) -> None:
    verdict = _VERDICTS[explanation.verdict]
    context = ", ".join(f"{name} = {value!r}" for name, value in explanation.context.items())
    say(verdict, f" step {explanation.step} of {explanation.request}", (f" ({context})" if context else "", FAINT))
    say(explanation.sql.strip(), indent=2)
    for note in explanation.notes:
        say(("note", WARNING), f": {note}")
    if explanation.verdict == "allow":
        _print_allowed(explanation)
        return
    heading("Why")
    for cause in explanation.causes:
        say(f"- {cause}", indent=2)
    _print_views(f"Nearest {_kinds(explanation.nearest)}", explanation.nearest)
    _print_probes(explanation.probes)
    if explanation.helpful_probes:
        heading("A row from one of these probes would justify it" + ("" if has_probes else ", but probes are off"))
    for together in explanation.helpful_probes:
        say(f"- {'; and '.join(map(str, together))}", indent=2)
    if explanation.counterexample:
        _print_counterexample(explanation.counterexample)


def _print_allowed(explanation: Explanation) -> None:
    kinds = _kinds(explanation.views)
    _print_views(f"{kinds.capitalize()} that {'answer' if kinds == 'views' else 'allow'} it", explanation.views)
    if not explanation.views:
        heading("It needs no view: it reads no stored data.")
    _print_probes(explanation.probes)
    if explanation.rows:
        heading("Earlier rows that justify it")
    for number, row in enumerate(explanation.rows):
        if not number or explanation.rows[number - 1].step != row.step:
            say(f"step {row.step}: {row.sql.strip()}", indent=2)
        values = ", ".join(f"{name} = {'NULL' if value is None else value}" for name, value in row.values.items())
        say((f"-> {values or 'a row'}", FAINT), indent=4)
    for template in explanation.templates:
        heading("Template: whatever matches it is allowed without a solver")
        say(template, indent=2)


def _print_probes(probes: list[ProbeText]) -> None:
    if probes:
        heading("Probes sent")
    for probe in probes:
        answer = {None: "failed", 0: "no row", 1: "1 row"}.get(probe.found, f"{probe.found} rows")
        say(f"- {probe}: {answer}", indent=2)


def _kinds(views: list[ViewText]) -> str:
    kinds = {"grants" if view.is_grant else "views" for view in views}
    return " and ".join(sorted(kinds, reverse=True))


def _print_views(title: str, views: list[ViewText]) -> None:
    if views:
        heading(title)
    for view in views:
        say((view.name, HEADING), "" if view.name.startswith(view.place) else f" ({view.place})", indent=2)
        say((view.sql, FAINT), indent=4)
        for lack in view.lacks:
            say(f"- {lack}", indent=4)


def _print_counterexample(example: Counterexample) -> None:
    heading("Two made-up databases that show the leak")
    if example.views == "equal":
        lines = ["-- Every view shows the same on both, yet the answers differ."]
    else:
        lines = ["-- Every view shows on the second all that it shows on the first, and some show more."]
        lines += ["-- Yet the second answer lacks a row of the first."]
    lines += ["-- The first, to load into the empty schema:", *example.first]
    if example.change:
        lines += ["-- The second is the first, after:", *example.change]
    else:
        lines += [f"-- The second{':' if example.second else ' is empty.'}", *example.second]
    lines += ["-- The statement:", f"{example.query.rstrip('; ')};"]
    for which, answer in zip(("first", "second"), example.answers, strict=True):
        rows = ", ".join(f"({', '.join('NULL' if v is None else repr(v) for v in row)})" for row in answer) or "no row"
        lines.append(f"-- On the {which}: {rows[:_MAX_ANSWER_WIDTH]}{'...' * (len(rows) > _MAX_ANSWER_WIDTH)}")
    for line in lines:
        say((line, FAINT if line.startswith("--") else ""), indent=2)
