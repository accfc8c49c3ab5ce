"""Drafting views and grants from the statements that a log shows to have been blocked.

    logged, with _ME = 7:  SELECT id FROM orders WHERE user_id = 7
    drafted:               SELECT orders.id FROM orders WHERE orders.user_id = _ME

The log is read twice: first to count the values of each literal, which tells constants from input, then to draft.
"""

from __future__ import annotations

import itertools
import re
import textwrap
from collections import Counter, OrderedDict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from blockaid.authoring.phrases import counted
from blockaid.authoring.replay.log_reader import LogReader, Record
from blockaid.authoring.suggest import text as suggest_text
from blockaid.authoring.suggest.columns import Columns
from blockaid.authoring.suggest.grants import DraftedGrant, GrantDrafter
from blockaid.authoring.suggest.origins import Census, Draft, History
from blockaid.authoring.suggest.pruning import answered_by
from blockaid.authoring.suggest.statements import LoggedStatement, Statements
from blockaid.authoring.suggest.written_rows import KnownRows
from blockaid.authoring.workspace import Workspace
from blockaid.config.files import read_text
from blockaid.config.policy.folder import FILES
from blockaid.config.policy.passages import sql_statements
from blockaid.config.settings.model import ClockSettings
from blockaid.query.errors import Code, SetupError, Unsupported
from blockaid.query.logic.formula import Attr, Formula, conjuncts
from blockaid.query.logic.policy import Parameter, Policy
from blockaid.query.plan.views import view_rules

FORMAT = 1
CAUTION = (
    "A draft allows what the application was seen to do, so it also blesses the application's bugs, and any attack "
    "that is in the log. Read every line before you enforce it."
)
_OPEN_REQUESTS = 1000  # how many requests' rows are remembered at a time
_SHAPES_SHOWN = 3
_EXPOSURES = ("unconditional", "lookup", "public", "context")  # riskiest first


@dataclass
class _Use:
    """Gathered from all the statements that led to one draft: the columns to show, and who asked for them."""

    head: set[Attr] = field(default_factory=set)
    found_by: set[str] = field(default_factory=set)
    shapes: Counter[str] = field(default_factory=Counter)
    routes: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class View:
    name: str
    sql: str
    exposure: str  # one of _EXPOSURES
    warning: str
    shapes: list[str]  # of the statements that it is for, the most frequent first
    routes: list[str]


@dataclass(frozen=True)
class Undrafted:
    shape: str
    reason: str
    count: int


@dataclass
class Suggestion:
    views: list[View] = field(default_factory=list)
    grants: list[DraftedGrant] = field(default_factory=list)
    declarations: list[str] = field(default_factory=list)  # the lines that const-decls.txt lacks
    undrafted: list[Undrafted] = field(default_factory=list)
    blocked: int = 0
    undetermined: int = 0
    subsumed: int = 0
    cut_lines: int = 0

    def sql(self) -> str:
        lines = _wrapped(f"Drafted by blockaid suggest. {CAUTION}")
        if self.declarations:
            lines += (
                "--",
                "-- These views need, in const-decls.txt:",
                *(_comment(f"  {d}") for d in self.declarations),
            )
        for view in self.views:
            lines += ("", *_wrapped(view.warning), *_evidence(view.shapes, view.routes))
            lines.append(f"CREATE VIEW {view.name} AS\n{view.sql};")
        for left in self.undrafted:
            lines += ("", _comment(f"NOT DRAFTED (seen {left.count}): {left.reason}"), _comment(f"  {left.shape}"))
        return "\n".join(lines) + "\n"

    def grants_sql(self) -> str:
        lines = ["-- Drafted by blockaid suggest, for writes.sql."]
        for grant in self.grants:
            warning = grant.unsafe and f"UNSAFE ({counted(grant.rows, 'row')} seen): {grant.unsafe}."
            lines += ("", *_wrapped(warning), *_evidence(grant.shapes, grant.routes))
            lines.append("-- " + re.sub(r"[\r\n]", " ", f"{grant.sql};") if grant.unsafe else f"{grant.sql};")
        return "\n".join(lines) + "\n" if self.grants else ""

    def added_to(self, folder: Path) -> dict[Path, str]:
        """The files of a policy folder, with these views, grants and declarations at the end."""
        files = {Path(name): read_text(folder / name) for name in FILES if (folder / name).exists()}
        additions = {
            Path("policies.sql"): replace(self, declarations=[]).sql(),
            Path("const-decls.txt"): "".join(f"{line}\n" for line in self.declarations),
        }
        if self.grants:
            additions[Path("writes.sql")] = self.grants_sql()
        for name in (name for name in files.keys() & additions if name.suffix == ".sql"):
            if len(sql_statements(folder, f"{files[name]}\nSELECT")) == len(sql_statements(folder, files[name])):
                files[name] += "\n;"  # its last statement has no semicolon
        return files | {name: f"{files.get(name, '').rstrip()}\n\n{text}".lstrip() for name, text in additions.items()}


def _evidence(shapes: list[str], routes: list[str]) -> list[str]:
    lines = [f"For: {shape}" for shape in shapes[:_SHAPES_SHOWN]]
    lines += [f"and {len(shapes) - _SHAPES_SHOWN} more"] * (len(shapes) > _SHAPES_SHOWN)
    return [*map(_comment, lines + [f"From: {', '.join(routes)}"] * bool(routes))]


def _wrapped(text: str) -> list[str]:
    return [*map(_comment, textwrap.wrap(text, 117))]


def _comment(text: str) -> str:
    """One line, whatever the text holds."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return "-- " + (text if len(text) <= 237 else f"{text[:100]} ... {text[-132:]}").rstrip()


class _Drafter:
    def __init__(self, policy: Policy, clock: ClockSettings) -> None:
        self._policy = replace(policy, theory=replace(policy.theory, views=()), grants=None, allows_probes=False)
        # None if writes need no grant.
        self._granted = None if policy.grants is None else {(grant.privilege, grant.table) for grant in policy.grants}
        self.grants = GrantDrafter(policy.schema)
        self._clock = clock
        self._statements, self._columns = Statements(self._policy), Columns(self._policy)
        self._census = Census(self._columns)
        self._requests: OrderedDict[str, tuple[History, KnownRows]] = OrderedDict()
        self._uses: dict[tuple[Formula, frozenset[int]], _Use] = {}
        self._undrafted: Counter[tuple[str, str]] = Counter()
        self._types: dict[str, str] = {}
        self._blocked = self._undetermined = 0

    def survey(self, record: Record) -> None:
        context = record.context
        for name, value in context.items():
            if not re.fullmatch(r"_\w+", name, re.ASCII):
                raise record.error("context has a name that is not a parameter's")
            is_integer = isinstance(value, int) and self._types.get(name) != "string"
            self._types[name] = "int" if is_integer else "string"
        try:
            if statement := self._statements.read(record):
                self._census.add(statement, context)
        except Unsupported:
            pass  # reported when it comes up for drafting

    def draft(self, record: Record) -> None:
        fresh = History(self._columns, self._census, self._clock), KnownRows(self._columns, self._census)
        history, known = self._requests.setdefault(record.request, fresh)
        self._requests.move_to_end(record.request)
        if len(self._requests) > _OPEN_REQUESTS:
            self._requests.popitem(last=False)
        history.advance(record)
        # An undeclared parameter is mended by a declaration, not by a view.
        needs_view = record.is_block and record.fields.code != Code.UNDECLARED_PARAMETER
        self._blocked += needs_view
        self._undetermined += record.is_undetermined
        try:
            if not record.has_values:
                raise Unsupported("it was logged without --log-values")
            if record.shape.upper().startswith("CHECK"):
                raise Unsupported("a cache key needs a pattern in cache.txt, and views that answer its queries")
            statement = self._statements.read(record)
            known.learn_probes(record)
            needs_grant = statement is not None and not statement.plan.is_read and self._granted is not None
            if statement and needs_grant:
                self._draft_grants(record, statement, known)
            if needs_view and not (statement and needs_grant and not statement.plan.checks):
                self._draft(record, statement, history)
            if statement and statement.plan.is_read and (rows := record.rows):
                evidence = self._statements.evidence(statement.shape.text, statement.shape.mode)
                history.learn(statement, evidence, rows)
                if self._granted is not None:
                    known.learn_result(record, statement, evidence)
        except Unsupported as problem:
            if needs_view:
                self._undrafted[record.shape, str(problem)] += 1

    def _draft(self, record: Record, statement: LoggedStatement | None, history: History) -> None:
        if statement is None or not statement.plan.checks:
            raise Unsupported(record.reason.removeprefix("unsupported: "))
        for draft in [draft for check in statement.plan.checks for draft in history.drafts(statement, check)]:
            use = self._uses.setdefault((draft.where, draft.own), _Use())
            use.head |= draft.head
            use.found_by |= draft.found_by
            use.shapes[record.shape] += 1
            if record.route and (record.route in use.routes or len(use.routes) < 100):
                use.routes[record.route] += 1

    def _draft_grants(self, record: Record, statement: LoggedStatement, known: KnownRows) -> None:
        """For a violation, and for a write that passed only because the log is older than writes.sql."""
        translation, changes = self._statements.changes(statement.shape.text, statement.shape.mode)
        for change in changes:
            for row in known.written(record, statement, translation, change):
                if record.is_block or (row.privilege, row.table) not in (self._granted or ()):
                    self.grants.add(row, record)

    def _pruned(self) -> dict[Draft, _Use]:
        uses = {Draft(where, own, frozenset(use.head)): use for (where, own), use in self._uses.items()}
        for draft in sorted(uses, key=lambda draft: (-len(conjuncts(draft.where)), repr(draft.where))):
            use = uses.pop(draft)
            wider = answered_by(draft, sorted(uses, key=lambda other: -len(other.own)))
            for other in wider:
                uses[other].shapes += use.shapes
                uses[other].routes += use.routes
            if not wider:
                uses[draft] = use
        return uses

    def finish(self, taken: Collection[str]) -> Suggestion:
        schema, uses = self._policy.schema, self._pruned()
        needed = {name: Parameter(kind) for name, kind in self._types.items()}
        for draft in uses:
            needed |= {name: Parameter(kind, True) for name, kind in suggest_text.lookups(draft, schema).items()}
        policy = replace(self._policy, parameters=needed | self._policy.parameters)
        names = {name.lower() for name in (*taken, *schema.tables)}
        views = []
        written = [(suggest_text.view_name(draft), suggest_text.view_sql(draft, schema), draft) for draft in uses]
        for stem, sql, draft in sorted(written, key=lambda entry: entry[:2]):
            use = uses[draft]
            name = next(name for name in _numbered_names(stem) if name not in names)
            try:
                view_rules(name, sql, policy)
            except Unsupported as problem:
                self._undrafted.update({(shape, str(problem)): count for shape, count in use.shapes.items()})
                continue
            names.add(name)
            shapes, routes = ([text for text, _ in counts.most_common()] for counts in (use.shapes, use.routes))
            exposure, warning = suggest_text.exposure(draft, schema)
            if warning and use.found_by:
                keys = ", ".join(sorted(use.found_by))
                warning += f" The request began from {keys}; to narrow this, set that as a context parameter."
            views.append(View(name, sql, exposure, warning, shapes, routes))
        return Suggestion(
            views=sorted(views, key=lambda view: _EXPOSURES.index(view.exposure)),
            declarations=[
                f"{name}:{parameter.type}{' lookup' * parameter.is_lookup};"
                for name, parameter in needed.items()
                if name not in self._policy.parameters
            ],
            undrafted=[Undrafted(*key, count) for key, count in self._undrafted.most_common()],
            blocked=self._blocked,
            undetermined=self._undetermined,
            subsumed=len(self._uses) - len(uses),
        )


def _numbered_names(stem: str) -> Iterator[str]:
    yield stem
    yield from (f"{stem}_{number}" for number in itertools.count(2))


def suggest(
    log: Path,
    workspace: Workspace,
    clock: ClockSettings | None = None,
    advance: Callable[[int], None] = lambda _: None,
) -> Suggestion:
    """Reads the log twice, and tells `advance` of the bytes. Raises `SetupError`."""
    if log.exists() and not log.is_file() and not log.is_dir():
        raise SetupError(f"{log}: the log is read twice, so it must be a file and not a pipe")
    drafter, decisions, with_values = _Drafter(workspace.policy, clock or ClockSettings()), 0, 0
    for record in LogReader.advancing(log, advance):
        decisions += 1
        if record.has_values:
            with_values += 1
            drafter.survey(record)
    if decisions and not with_values:
        raise SetupError(
            f"{log}: the log has no values. To see where each literal came from, suggest needs every request's context,"
            " statements and rows: record it with blockaid serve --mode shadow --log FILE --log-values"
        )
    reader = LogReader.advancing(log, advance)
    for record in itertools.islice(reader, decisions + 1):  # ignore what the proxy has added since the first pass
        drafter.draft(record)
    found = drafter.finish(workspace.views)
    return replace(found, grants=drafter.grants.finish(found.added_to(workspace.folder)), cut_lines=reader.cut_lines)
