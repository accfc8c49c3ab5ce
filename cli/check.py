"""`blockaid check`."""

from __future__ import annotations

import logging
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from blockaid.cli.logs import log_to_stderr
from blockaid.cli.policy_options import open_policy, policy_options
from blockaid.cli.terminal import BAD, FAINT, GOOD, WARNING, heading, json_option, print_json, progress, say, table

if TYPE_CHECKING:
    from blockaid.authoring.check.data_check import Breach
    from blockaid.authoring.check.findings import Finding
    from blockaid.authoring.check.policy_tests import Results
    from blockaid.authoring.check.review import Exposure
    from blockaid.authoring.workspace import Workspace

_FORMAT = 1


@click.command(
    epilog="Exits with 0 if there are at most warnings, 1 if a test, a probe or a constraint fails, and 2 if a file "
    "cannot be used. A request file holds JSON such as:\n\n\b\n"
    '{"name": "own event", "context": {"_MY_UID": 2}, "steps": [\n'
    '  {"sql": "SELECT EId FROM Attendances WHERE UId = 2", "expect": "allow", "rows": [[5]]},\n'
    '  {"sql": "SELECT * FROM Events WHERE EId = 6", "expect": "block"}]}'
)
@click.argument("requests", nargs=-1, type=click.Path(path_type=Path))
@policy_options
@click.option("--verify-data", is_flag=True, help="Check the declared constraints against the server's rows.")
@click.option("--strict", is_flag=True, help="Exit with 1 on warnings too.")
@json_option
def check(requests: tuple[Path, ...], verify_data: bool, strict: bool, as_json: bool, **where: Any) -> None:
    """Validate a policy, and run REQUESTS files as its unit tests."""
    from blockaid.authoring.check import data_check
    from blockaid.authoring.check.escalation import escalations
    from blockaid.authoring.check.findings import ADVICE, is_accepted
    from blockaid.authoring.check.missing_joins import missing_joins
    from blockaid.authoring.check.policy_tests import run_tests
    from blockaid.authoring.check.probe_check import check_probes
    from blockaid.authoring.check.review import review, without_context
    from blockaid.authoring.check.secrets_check import countable_keys, exposed_secrets
    from blockaid.authoring.phrases import counted
    from blockaid.authoring.replay.request_files import read_requests

    if verify_data and where["schema"]:
        raise click.UsageError("--verify-data needs a live server: give --upstream in place of --schema.")
    log_to_stderr(logging.WARNING)
    logging.getLogger("blockaid.config.policy.folder").setLevel(logging.ERROR)  # the review reports the same
    scripts = [script for path in requests for script in read_requests(path)]
    workspace, settings = open_policy(**where)
    with progress("Comparing views", len(workspace.views)) as advance:
        warnings = [*exposed_secrets(workspace), *countable_keys(workspace), *missing_joins(workspace)]
        warnings += review(workspace, advance)
        public = without_context(workspace)
    with progress("Following grants", len(workspace.policy.grants or ())) as advance:
        warnings += escalations(workspace, advance)
    results, breaches, errors = None, None, None
    if settings.probes and not where["schema"]:
        with progress("Trying probes"):
            slow, errors = check_probes(workspace, settings)
        warnings += slow
    accepted = [warning for warning in warnings if is_accepted(workspace, warning)]
    warnings = [warning for warning in warnings if warning not in accepted]
    if scripts:
        with progress("Running requests", len(scripts)) as advance:
            results = run_tests(workspace, settings.clock, scripts, advance)
    assumed = data_check.assumptions(workspace)
    if verify_data:
        with progress("Verifying constraints", len(assumed)) as advance:
            breaches = data_check.verify(settings.upstream, assumed, advance)
    has_failed = bool(breaches or errors or (results and results.failures) or (strict and warnings))

    if as_json:
        data = None if breaches is None else {"checked": len(assumed), "failures": [*map(asdict, breaches)]}
        print_json(
            {"format": _FORMAT, "ok": not has_failed, "policy": workspace.policy.digest, "views": [*workspace.views]}
            | {"warnings": [asdict(warning) | {"advice": ADVICE[warning.kind]} for warning in warnings]}
            | {"accepted": [*map(asdict, accepted)], "without_context": [*map(asdict, public)]}
            | {"tests": results and asdict(results), "constraints": data}
            | {"probe_failures": None if errors is None else [*map(asdict, errors)]}
        )
    else:
        say(f"{workspace.folder}: {_contents(workspace)}, policy {workspace.policy.digest}")
        _print_warnings(warnings)
        _print_public(public)
        summary = [counted(len(warnings), "warning") + (f", besides {len(accepted)} accepted" if accepted else "")]
        if errors:
            _print_breaches("Probes", errors)
            summary.append(f"{counted(len(errors), 'probe')} failed")
        if results is not None:
            _print_results(results)
            summary.append(f"{counted(results.passed, 'step')} passed, {len(results.failures)} failed")
        if breaches is not None:
            _print_breaches("Constraints", breaches)
            summary.append(f"{len(assumed) - len(breaches)} of {counted(len(assumed), 'constraint')} verified")
        say()
        say(("FAILED", BAD) if has_failed else ("OK", GOOD), f": {'; '.join(summary)}")
    if has_failed:
        raise click.exceptions.Exit(1)


def _contents(workspace: Workspace) -> str:
    from blockaid.authoring.phrases import counted
    from blockaid.authoring.workspace import statement_of

    views, grants = counted(len({*map(statement_of, workspace.views)}), "view"), workspace.policy.grants
    return views if grants is None else f"{views}, {counted(len({statement_of(g.name) for g in grants}), 'grant')}"


def _print_warnings(warnings: list[Finding]) -> None:
    from blockaid.authoring.check.findings import ADVICE

    for kind in dict.fromkeys(warning.kind for warning in warnings):
        say()
        for warning in (warning for warning in warnings if warning.kind == kind):
            say(f"{warning.place}: ", ("warning", WARNING), f": {warning.message} ", (f"[{kind}]", FAINT))
        say(ADVICE[kind], indent=2)
    if any(warning.view for warning in warnings):
        say()
        say(("If a warning's statement is as you mean it, write above it:  -- accept KIND: the reason", FAINT))


def _print_public(public: list[Exposure]) -> None:
    heading("Visible with no context" if public else "Nothing is visible with no context.")
    if public:
        rows = [
            (item.view, item.table, "all" if item.has_all_columns else ", ".join(item.columns), item.condition or "all")
            for item in public
        ]
        table(("View", "Table", "Columns", "Rows"), rows, indent=2)


def _print_results(results: Results) -> None:
    if results.failures:
        heading("Failed steps")
    for failure in results.failures:
        outcome = "refused" if failure.verdict == "block" else "allowed"
        how = f": {failure.reason}" if failure.reason else f" by {', '.join(failure.views)}" if failure.views else ""
        name = "" if failure.request == failure.place else f"{failure.request}, "
        say(f"{failure.place}: ", ("FAILED", BAD), f" {name}step {failure.step} was {outcome}{how}")
        say((failure.sql, FAINT), indent=4)
    _print_coverage("View", results.coverage)
    if results.grant_coverage:
        _print_coverage("Grant", results.grant_coverage)


def _print_coverage(kind: str, coverage: dict[str, int]) -> None:
    unused = [name for name, count in coverage.items() if not count]
    heading(f"{kind} coverage: {len(coverage) - len(unused)} of {len(coverage)}")
    if unused:
        say(f"No allowed step needed: {', '.join(unused)}", indent=2)


def _print_breaches(title: str, breaches: list[Breach]) -> None:
    if breaches:
        heading(title)
    for breach in breaches:
        say(f"{breach.place}: ", ("error", BAD), f": {breach.message}")
        say((f"{breach.sql};", FAINT), indent=4)
