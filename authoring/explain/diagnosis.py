"""The cause of a refusal: the columns that stay hidden, or the fact that the request has not established."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from blockaid.authoring.explain.nearest import Fit, Fitter
from blockaid.authoring.explain.what_if import chase, near_misses, without_contradicted
from blockaid.authoring.phrases import change_of, constant, listed
from blockaid.authoring.replay.player import Inquiry, Played
from blockaid.authoring.sql_text import Spellings
from blockaid.authoring.workspace import Workspace, statement_of
from blockaid.query.logic.formula import NOW, attrs, column_name, tables, variables
from blockaid.query.logic.policy import Privilege, is_server_condition
from blockaid.query.plan.grants import CHANGE
from blockaid.solverfarm.search.chase import Effort
from blockaid.solverfarm.search.saturated import NULL, Saturated, Side

_MAX_VIEWS = 3
_MARGIN = 2.5  # how far behind the best fit another may be, and still be worth showing


@dataclass
class Diagnosis:
    causes: list[str] = field(default_factory=list)
    hidden_columns: list[str] = field(default_factory=list)  # of rows that are visible in part
    hidden_rows: list[str] = field(default_factory=list)  # their tables
    nearest: list[Fit] = field(default_factory=list)


def diagnose(workspace: Workspace, inquiry: Inquiry, earlier: Sequence[Played], spellings: Spellings) -> Diagnosis:
    question = without_contradicted(inquiry)
    found = chase(workspace, question, Effort.ALL_VIEWS)  # further effort would fill the unknown with guesses
    if not isinstance(found, Saturated):
        return Diagnosis([inquiry.ruling.reason])
    misses = near_misses(workspace, inquiry, earlier, spellings)
    in_vain = {table for p in earlier if p.plan and not p.sources for fact in p.plan.facts for table in fact.tables}
    diagnosis, fits = Diagnosis(), list[Fit]()
    fitter, query = Fitter(found, spellings, in_vain), inquiry.check.query
    used = {*query.head, *attrs(query.where)}
    done: set[int] = set()
    # The rows that the query returns come first, and then those that it only tests.
    for alias, table in sorted(tables(query.where).items(), key=lambda item: -sum(a.alias == item[0] for a in used)):
        row = found.query_rows().get(alias)
        if row is None or row in done or is_server_condition(table) or (inquiry.check.denial and not change_of(table)):
            continue
        done.add(row)
        if change := change_of(table):
            options = _grant_fits(workspace, fitter, table, row)
            subject = _subject(workspace, found, change[1], row, spellings, "writes")
            diagnosis.causes.append(_cause_of_write(*change, subject, options))
            fits += _best(options, {view for miss in misses for view in miss.views}, is_first=True)
            continue
        needed = {attr.name for attr in used if attr.alias == alias}
        lacking = _lacking(workspace, found, table, row, needed)
        if lacking == set():
            continue
        options = [fitter.fit(rule.rule, at, row, needed) for rule, at in workspace.book.showing.get(table, ())]
        subject = _subject(workspace, found, table, row, spellings, "reads")
        diagnosis.causes.append(_cause(workspace, table, subject, lacking, options))
        if lacking is None:
            diagnosis.hidden_rows.append(table)
        else:
            diagnosis.hidden_columns += sorted({f"{table}.{column_name(name)}" for name in lacking})
        fits += _best(options, {view for miss in misses for view in miss.views}, is_first=not fits)
    if not diagnosis.causes:
        diagnosis.causes.append(_cause_across_rows(inquiry))
    diagnosis.causes += (miss.text for miss in misses)
    diagnosis.causes += _notes(workspace, inquiry, spellings, fits)
    best_of_view = {fit.view: fit for fit in reversed(fits)}
    diagnosis.nearest = [fit for fit in fits if best_of_view[fit.view] is fit][: _MAX_VIEWS + 1]
    return diagnosis


def _lacking(workspace: Workspace, found: Saturated, table: str, row: int, needed: set[str]) -> set[str] | None:
    """The attributes of a row that the views leave open. None if they do not even show that it exists."""
    keys = workspace.policy.keys.get(table) or [(name,) for name in needed]
    differences = []
    for copy in found.rows(Side.D2, table):
        differing = {name for name in needed if found.cell(copy, name) != found.cell(row, name)}
        if not differing or any(
            all(found.cell(copy, name) == found.cell(row, name) != NULL for name in key) for key in keys
        ):
            differences.append(differing)
    return min(differences, key=len, default=None)


def _subject(workspace: Workspace, found: Saturated, table: str, row: int, spellings: Spellings, verb: str) -> str:
    """The row, by a key if its value is known, and else by what is known of it."""
    known = {
        name: constant(value.value, value.domain, spellings)
        for name in found.attributes(row)
        if not name.startswith("\0") and (value := found.constant(found.cell(row, name)))
    }
    key = next((key for key in workspace.policy.keys.get(table, ()) if known.keys() >= set(key)), None)
    conditions = " AND ".join(f"{column_name(name)} = {known[name]}" for name in key or list(known)[:4])
    return f"the {'row' if key else 'rows'} of {table}" + (f" with {conditions}" if conditions else f" that it {verb}")


def _cause(workspace: Workspace, table: str, subject: str, lacking: set[str] | None, fits: list[Fit]) -> str:
    if not fits:
        return f"no view shows any row of {table}"
    if lacking is None:
        return f"nothing in this request shows that a view covers {subject}"
    columns = sorted({column_name(name) for name in lacking})
    if never := sorted({column_name(name) for name in lacking - workspace.policy.shown.get(table, set())}):
        if never == ["(row identity)"]:
            return f"no view shows how often each row of {table} occurs, since the table has no key"
        return f"no view shows {listed(f'{table}.{name}' for name in never)}, for any row"
    return f"{listed(columns)} {'is' if len(columns) == 1 else 'are'} hidden for {subject}"


def _grant_fits(workspace: Workspace, fitter: Fitter, relation: str, row: int) -> list[Fit]:
    """A grant may have rules for the old row and others for the new. One that is met outweighs its others."""
    rules = [rule for rule in workspace.policy.theory.views if tables(rule.body).get(CHANGE) == relation]
    fits = [((rule.name, rule.conclusions), fitter.fit(rule, CHANGE, row, set())) for rule in rules]
    met = {half for half, fit in fits if not fit.lacks}
    return [fit for half, fit in fits if half not in met or not fit.lacks]


def _cause_of_write(privilege: Privilege, table: str, subject: str, fits: list[Fit]) -> str:
    if not fits:
        return f"no grant in writes.sql allows {privilege} on {table}"
    return f"nothing in this request shows that a grant covers the {privilege} of {subject}"


def _cause_across_rows(inquiry: Inquiry) -> str:
    names = listed(name for name in tables(inquiry.check.query.where).values() if not is_server_condition(name))
    return f"the views show each of these rows of {names}, but not that they meet the statement's conditions together"


def _best(fits: list[Fit], rescuing: set[str], is_first: bool) -> list[Fit]:
    """The views that have the columns and come closest to applying, then one that applies but lacks columns."""
    fits = sorted((fit for fit in fits if fit.lacks), key=lambda fit: (fit.view not in rescuing, -fit.score))
    fits.sort(key=lambda fit: fit.view != statement_of(fit.view))  # a GRANT ON * is near every statement
    whole = [fit for fit in fits if not fit.hidden]
    applying = sorted((fit for fit in fits if not fit.gaps), key=lambda fit: len(fit.hidden))[:1]
    ranked = whole or applying or sorted(fits, key=lambda fit: len(fit.hidden))
    close = [fit for fit in ranked if fit.score >= ranked[0].score - _MARGIN or fit.view in rescuing]
    if not is_first:
        return close[:1]
    return [*close[: _MAX_VIEWS - len(applying)], *(applying if whole else [])]


def _notes(workspace: Workspace, inquiry: Inquiry, spellings: Spellings, fits: list[Fit]) -> Iterator[str]:
    """What else about the statement or its context is likely to be the mistake."""
    question = inquiry.question
    needs = " ".join(gap for fit in fits for gap in fit.gaps)
    for name in dict.fromkeys(param.name for param, value in question.context if value is None):
        if name in needs and all(value is None for param, value in question.context if param.name == name):
            yield f"the request has not set {name}"
    earliest, latest = question.near_now
    times = [question.values[term.index] for term in variables(inquiry.check.query.where) if term.domain == "time"]
    for moment in dict.fromkeys(times) if NOW in needs else ():
        if isinstance(moment, int) and not earliest <= moment <= latest:
            yield f"{constant(moment, 'time', spellings)} is too far from the clock to count as {NOW}"
    if inquiry.ruling.contradicted:
        yield "some earlier rows were set aside, since later ones or the declared constraints contradict them"
