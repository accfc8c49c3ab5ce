"""Why a statement was refused, in which tables, and what to do about it.

Logs name most causes only in their `reason`, so this reads its words. The tests draw each from the real checker.
"""

from __future__ import annotations

import re
from enum import StrEnum
from functools import lru_cache
from typing import Final, NamedTuple

from blockaid.authoring.replay.log_reader import Record
from blockaid.authoring.report.clauses import first_table
from blockaid.query.errors import LIMITS, Code

_MAX_TABLES = 5  # as many as a reason names
_MAX_REASON = 2000


class Cause(StrEnum):
    ROWS = "rows"
    NO_CONTEXT = "no-context"
    HIDDEN_ROW = "hidden-row"
    COLUMNS = "columns"
    DUPLICATES = "duplicates"
    UNDETERMINED_BY_VIEWS = "not-answerable"
    NO_GRANT = "no-grant"
    OUTSIDE_GRANTS = "outside-grants"
    PARAMETER = "undeclared-parameter"
    CACHE_KEY = "cache-key"
    PROBE_FAILED = "probe-failed"
    LIMIT = "limit"
    UNSUPPORTED = "unsupported"
    UNPROVED = "unproved"
    OTHER = "other"


class Advice(NamedTuple):
    title: str
    action: str  # with `backticks` around code


ADVICE: Final = {
    Cause.ROWS: Advice(
        "Rows not known to be visible",
        "If the user may see them, add a view that says whose rows they are: `blockaid suggest` drafts one. If a view "
        "shows them already, turn probes on, or filter the query as the view does. If the user may not, the "
        "application lacks a check.",
    ),
    Cause.NO_CONTEXT: Advice(
        "Read with no context",
        "The request had named no user. If these rows are public, add a view that uses no parameter. If they are read "
        "to log somebody in, key a view on the credential presented. Otherwise set the context earlier, in jobs too.",
    ),
    Cause.HIDDEN_ROW: Advice(
        "Row hidden or missing",
        "A probe did not find the row for this user. If the application rightly denies the request, have it "
        "treat the refusal as “not found”. If it uses the row, it lacks a check, or the view is too narrow.",
    ),
    Cause.COLUMNS: Advice(
        "Hidden columns",
        "Only part of each row is known to be visible. If the page does not need the other columns, leave them out "
        "of the query, with `defer()` in Django or `select` in Rails. If the user may see them, add them to a view, "
        "or turn probes on if one has them. Otherwise the application lacks a check.",
    ),
    Cause.DUPLICATES: Advice(
        "No view shows the key",
        "The answer tells how many rows are alike, and the views do not. Add the table's key to the view, or use "
        "`DISTINCT` with no `COUNT` or `OFFSET`.",
    ),
    Cause.UNDETERMINED_BY_VIEWS: Advice(
        "Not answerable from the views",
        "Check that each view shows its table's key and the columns that are joined or tested. `blockaid explain` "
        "gives two databases that the views cannot tell apart.",
    ),
    Cause.NO_GRANT: Advice(
        "No grant",
        "If the user may do this, add a grant to `writes.sql` that says whose rows they are: `blockaid suggest` drafts "
        "one. If not, the application lacks a check.",
    ),
    Cause.OUTSIDE_GRANTS: Advice(
        "Outside the grants",
        "The reason says what each grant needs. If the user may do this, widen one or add another. If a grant holds "
        "already, turn probes on, or read the row before writing it. Otherwise the application lacks a check.",
    ),
    Cause.PARAMETER: Advice(
        "An undeclared parameter", "Declare it in `const-decls.txt`, as in `_MY_UID:int`, or stop setting it."
    ),
    Cause.CACHE_KEY: Advice("An unknown cache key", "Give the key's pattern and its queries in `cache.txt`."),
    Cause.PROBE_FAILED: Advice(
        "A probe failed",
        "Run `blockaid check --probes --upstream URL` with the application's account. It finds views that the server "
        "rejects, missing privileges and missing indexes.",
    ),
    Cause.LIMIT: Advice(
        "A limit was reached", "Raise the limit that the reason names, or have the request do less at a time."
    ),
    Cause.UNSUPPORTED: Advice(
        "Unsupported SQL",
        "No view can allow this. Rewrite the part that the reason names, or send it past the proxy on a connection of "
        "its own, as for migrations.",
    ),
    Cause.UNPROVED: Advice(
        "No proof in time",
        "It may be harmless. Raise `solver.timeout`, or add a view that is closer to the query. `blockaid warm` then "
        "makes the proof ahead of a deploy.",
    ),
    Cause.OTHER: Advice("Another cause", "See the reason, and what the proxy wrote to standard error at the time."),
}

# The first that matches counts. A group holds the tables, or the columns, that the reason names.
_REASONS: Final = [
    (cause, re.compile(pattern).search)
    for cause, pattern in (
        (Cause.PARAMETER, r"^unsupported: .*const-decls\.txt does not declare"),
        (Cause.CACHE_KEY, r"^unsupported: a cache key"),
        (Cause.UNSUPPORTED, r"^unsupported: (?!.*\(limits\.)"),
        (Cause.NO_GRANT, r"^no grant in writes\.sql allows \w+ on (.+)"),
        (Cause.OUTSIDE_GRANTS, r"^nothing in this request shows that a grant covers this \w+ on (.+?): "),
        (Cause.LIMIT, r"\(limits\.\w+\)|^its IN lists need"),
        (Cause.DUPLICATES, r"; no view shows a key of (.+?), so "),
        (Cause.ROWS, r"^nothing in this request shows that the rows it reads from (.+?)(?: and \d+ more)? are visible"),
        (Cause.COLUMNS, r"^no view shows (.+?)(?: and \d+ more)? for the rows that it reads"),
        (Cause.UNDETERMINED_BY_VIEWS, r"^the views (?:do not show which|and this request's)"),
        (Cause.UNPROVED, r"^no prover found|^the provers did not confirm"),
    )
]
_CODES: Final[dict[str, Cause]] = {Code.PROBE_FAILED: Cause.PROBE_FAILED, **dict.fromkeys(LIMITS, Cause.LIMIT)}


def cause_of(record: Record) -> tuple[Cause, tuple[str, ...]]:
    """With the tables at fault, or else the statement's first. That is "" if it has none."""
    fields = record.fields
    cause, tables = (_CODES[fields.code], ()) if fields.code in _CODES else _read(record.reason[:_MAX_REASON])
    if cause is Cause.ROWS and any(probe.found == 0 and probe.table in tables for probe in fields.probes):
        cause = Cause.HIDDEN_ROW
    elif cause is Cause.ROWS and record.has_values and not fields.context:
        cause = Cause.NO_CONTEXT
    return cause, tables or (first_table(record.shape),)


@lru_cache(maxsize=512)
def _read(reason: str) -> tuple[Cause, tuple[str, ...]]:
    for cause, search in _REASONS:
        if found := search(reason):
            names = found[1].split(", ") if found.groups() else []
            tables = (name.partition(".")[0] if cause is Cause.COLUMNS else name for name in names)
            return cause, tuple(dict.fromkeys(tables))[:_MAX_TABLES]
    return Cause.OTHER, ()
