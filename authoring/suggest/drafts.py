"""Drafting a policy from a log, as a person would: a rule or two for each table, saying whose rows they are.

    logged, with _ME = 7:  SELECT * FROM orders WHERE id = 3;  SELECT * FROM items WHERE order_id = 3
    drafted:               my_orders:      SELECT * FROM orders WHERE user_id = _ME
                           visible_items:  SELECT * FROM items WHERE order_id IN (SELECT id FROM my_orders)

`accesses` reads the log, `candidates` proposes conditions, and `coverage` measures them. `safety` vetoes some, with
what `privacy` knows of the rows. `choice` picks among the rest, and `text` writes them down.
"""

from __future__ import annotations

import re
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pymysql

from blockaid.authoring.check.escalation import escalations
from blockaid.authoring.phrases import listed
from blockaid.authoring.replay.log_reader import LogReader
from blockaid.authoring.secrets import credentials
from blockaid.authoring.sql_text import Spellings
from blockaid.authoring.suggest.accesses import READ, Access, Survey, Usage
from blockaid.authoring.suggest.candidates import Candidates
from blockaid.authoring.suggest.choice import Chooser, Rule, is_covered
from blockaid.authoring.suggest.columns import Columns
from blockaid.authoring.suggest.conditions import Is, Options, Test, has_lookup, shown_by
from blockaid.authoring.suggest.coverage import Coverage
from blockaid.authoring.suggest.privacy import Privacy
from blockaid.authoring.suggest.safety import Safety
from blockaid.authoring.suggest.text import Draft, Writer, comment, wrapped
from blockaid.authoring.suggest.world import Context, World
from blockaid.authoring.workspace import Workspace
from blockaid.config.files import read_text
from blockaid.config.policy.folder import FILES
from blockaid.config.policy.passages import sql_statements
from blockaid.config.settings.model import ClockSettings
from blockaid.query.errors import SetupError
from blockaid.query.logic.policy import Privilege
from blockaid.query.logic.readings import INTEGER_TYPES
from blockaid.query.plan.views import view_rules

FORMAT = 2
CAUTION = (
    "A draft allows what the application was seen to do, so it also blesses the application's bugs, and any attack "
    "that is in the log. Read every line before you enforce it."
)
_MARKS = {
    "public": "PUBLIC: also with no context.",
    "lookup": "LOOKUP: for whoever presents the key. Safe only if that cannot be guessed.",
    "users": "EVERY USER: for all who are logged in.",
}
_SHAPES_SHOWN = 3
_GRANT_PLACE = re.compile(r"grant writes\.sql:[\d#]+")


@dataclass(frozen=True)
class Undrafted:
    shape: str
    reason: str
    count: int


@dataclass
class Suggestion:
    views: list[Draft] = field(default_factory=list)
    grants: list[Draft] = field(default_factory=list)
    declarations: list[str] = field(default_factory=list)  # the lines that const-decls.txt lacks
    undrafted: list[Undrafted] = field(default_factory=list)
    blocked: int = 0
    undetermined: int = 0
    cut_lines: int = 0

    def sql(self) -> str:
        lines = [*wrapped(f"Drafted by blockaid suggest. {CAUTION}"), *_statements(self.views)]
        for left in self.undrafted:
            lines += ("", comment(f"NOT DRAFTED (seen {left.count}): {left.reason}"), comment(f"  {left.shape}"))
        return "\n".join(lines) + "\n"

    def grants_sql(self) -> str:
        lines = ["-- Drafted by blockaid suggest, for writes.sql.", *_statements(self.grants)]
        return "\n".join(lines) + "\n" if self.grants else ""

    def added_to(self, folder: Path) -> dict[Path, str]:
        """The files of a policy folder, with these views, grants and declarations at the end."""
        files = {Path(name): read_text(folder / name) for name in FILES if (folder / name).exists()}
        additions = {
            Path("policies.sql"): self.sql(),
            Path("const-decls.txt"): "".join(f"{line}\n" for line in self.declarations),
        }
        if self.grants:
            additions[Path("writes.sql")] = self.grants_sql()
        for name in (name for name in files.keys() & additions if name.suffix == ".sql"):
            if len(sql_statements(folder, f"{files[name]}\nSELECT")) == len(sql_statements(folder, files[name])):
                files[name] += "\n;"  # its last statement has no semicolon
        return files | {name: f"{files.get(name, '').rstrip()}\n\n{text}".lstrip() for name, text in additions.items()}


def _statements(drafts: list[Draft]) -> Iterator[str]:
    for draft in drafts:
        yield ""
        yield from wrapped(f"UNSAFE: {draft.unsafe}." if draft.unsafe else _MARKS.get(draft.exposure, ""))
        if draft.unsafe:
            yield from (comment(f"For: {_folded(shape)}") for shape in draft.shapes[:_SHAPES_SHOWN])
        yield from [comment(f"From: {listed(draft.routes, 4)}")] * bool(draft.routes)
        yield from (f"-- {line}" if draft.unsafe else line for line in re.split(r"[\r\n]", f"{draft.sql};"))


def _folded(shape: str) -> str:
    return re.sub(r"^(SELECT .{60}).{20,}?( FROM )", r"\1 ...\2", shape, flags=re.IGNORECASE)


class _Drafter:
    def __init__(self, workspace: Workspace, world: World, survey: Survey) -> None:
        self._policy, self._world, self._survey = workspace.policy, world, survey
        self._columns = Columns(self._policy, survey.joined, survey.kinds)
        self.candidates = Candidates(self._columns, world, survey)
        self._named = {
            name: [Rule(READ, table, options, columns) for (table, columns), options in shown_by(rules).items()]
            for name, rules in workspace.rules.items()
        }
        self._had: dict[tuple[str, str], list[Rule]] = defaultdict(list)
        for rule in (*(rule for rules in self._named.values() for rule in rules), *self._granted()):
            # A view for one piece of code, such as the password check, is taken to serve it, whatever its test.
            scoped = {
                one - {Test("", Is.UNREAD)}
                for one in rule.options
                if any(p[1] is Is.GIVEN and p[2] != self.candidates.user for p in one)
            }
            self._had[rule.privilege, rule.table].append(replace(rule, options=rule.options | scoped))
        self._drafted: dict[tuple[str, str], list[Rule]] = {}

    def _granted(self) -> Iterator[Rule]:
        for grant in self._policy.grants or ():
            sql = grant.new_rows if grant.privilege is Privilege.INSERT else grant.old_rows
            for (table, columns), options in shown_by(view_rules(grant.name, sql, self._policy)).items():
                yield Rule(grant.privilege, table, options, grant.columns or columns)

    def _views(self) -> dict[str, list[tuple[Options, frozenset[str]]]]:
        """Those that others may build on: they have a name, show one table, and are not for a role or a lookup."""
        named = (rules[0] for name, rules in self._named.items() if len(rules) == 1 and ":" not in name)
        found = defaultdict(list)
        for rule in (*named, *(rule for (kind, _), rules in self._drafted.items() if kind == READ for rule in rules)):
            is_lookup = any(map(has_lookup, rule.options))
            is_role = any(not part.column and part[1] is not Is.GIVEN for option in rule.options for part in option)
            if not (rule.withheld or is_lookup or is_role):
                found[rule.table].append((rule.options, rule.columns))
        return found

    def _parents_first(self) -> list[str]:
        order: dict[str, None] = {}

        def visit(table: str, below: frozenset[str]) -> None:
            if table not in order and table not in below:
                for link in self._columns.links(table):
                    visit(link.parent, below | {table})
                order[table] = None

        for table in sorted(self._policy.schema.tables):
            visit(table, frozenset())
        return list(order)

    def _foreseen(self, of_admins: dict[Access, Usage]) -> Iterator[tuple[Access, Usage]]:
        """Which row belongs to which parent, if only an administrator asked, on a page that other users open too.

        Such a statement tends to depend on the data, and not on the role. It is taken for those users' as well.
        """
        users: dict[tuple[str, str], dict[object, Context]] = defaultdict(dict)  # by route and table
        common: set[str] = set()
        for access, usage in self._survey.accesses.items():
            if access not in of_admins and (who := self.candidates.who(access.context)) is not None:
                common.update(usage.shapes)
                for route in usage.routes:
                    users[route, access.table].setdefault(who, access.context)
        for access, usage in of_admins.items():
            outline = {self._columns.key(access.table), *(e.column for e in self.candidates.parents(access.table))}
            if (
                access.privilege == READ
                and access.columns | access.deferred <= outline
                and all(name and self._columns.column(access.table, name).type in INTEGER_TYPES for name in outline)
                and common.isdisjoint(usage.shapes)
            ):
                for route in usage.routes:
                    yield from ((access._replace(context=one), usage) for one in users[route, access.table].values())

    def draft(self) -> Suggestion:
        survey, tables = self._survey, self._policy.schema.tables
        guarded = sorted(name for name, table in tables.items() if credentials(table) and not table.is_view)
        every = frozenset(column.name for table in tables.values() for column in table.columns)
        admins = Rule(READ, "*", frozenset(self.candidates.administrators()), every)
        wanted: dict[tuple[str, str], dict[Access, Usage]] = defaultdict(dict)
        of_admins: dict[Access, Usage] = {}
        for access, usage in survey.accesses.items():
            if not usage.is_violation or any(is_covered(self._world, access, rule) for rule in self._had[access[:2]]):
                continue
            if survey.has_routes and not usage.is_in_request:
                why = "it was sent outside any request; run such work under a context, or as an exempt account"
                survey.undrafted.update({(shape, why): count for shape, count in usage.shapes.items()})
            elif access.table not in guarded and is_covered(self._world, access, admins):
                of_admins[access] = usage
            else:
                wanted[access[:2]][access] = usage
        for access, usage in self._foreseen(of_admins):
            wanted[access[:2]].setdefault(access, usage)
        # Twice, since a parent may be visible through its children, as an address is through an order.
        order, privacy = self._parents_first(), Privacy(self._world, self.candidates, survey.accesses)
        for place in (
            *[(READ, table) for table in order] * 2,
            *((kind, table) for table in order for kind in Privilege),
        ):
            if place in wanted:
                coverage = Coverage(self._world, self.candidates, wanted[place], self._views())
                self._drafted[place] = Chooser(coverage, Safety(coverage, privacy)).rules()
        rules = [rule for place in sorted(self._drafted, key=lambda place: place[1]) for rule in self._drafted[place]]
        writer = Writer(self.candidates, Spellings(values=sorted(survey.texts)), self._named)
        writer.add_views([rule for rule in rules if rule.privilege == READ])
        found = Suggestion(writer.views, writer.grants([rule for rule in rules if rule.privilege != READ]))
        for drafts, is_read in ((found.views, True), (found.grants, False)):
            rule = Rule(READ if is_read else "ALL", "*", admins.options, every)
            for access, usage in of_admins.items():
                if (access.privilege == READ) == is_read and not any(
                    is_covered(self._world, access, other)
                    for other in self._drafted.get(access[:2], ())
                    if not other.withheld
                ):
                    rule.usage.absorb(usage)
            drafts += [writer.for_all_tables(rule, guarded)] if rule.usage.shapes else []
        types: dict[str, str] = {}
        for name, value in sorted((pair for context in survey.contexts for pair in context), key=repr):
            types[name] = "int" if isinstance(value, int) and types.get(name) != "string" else "string"
        types |= dict.fromkeys(sorted(writer.lookups), "string lookup")
        found.declarations = [f"{name}:{kind};" for name, kind in types.items() if name not in self._policy.parameters]
        found.undrafted = [Undrafted(*key, count) for key, count in survey.undrafted.most_common()]
        found.blocked, found.undetermined = survey.blocked, survey.undetermined
        return found


def _vet(found: Suggestion, workspace: Workspace, telling: set[str]) -> None:
    """Load the draft as the proxy will. Comment out what does not load, and each grant that is a way to escalate
    through one of the tables `telling` who a user is.
    """
    with tempfile.TemporaryDirectory(prefix="blockaid-") as scratch:
        folder = Path(scratch)

        def draft_at(place: str) -> Draft | None:
            name, line = place.removeprefix(f"{folder}/").split(":")[:2]
            rest = "\n".join(files.get(Path(name), "").split("\n")[int(line) - 1 :]) if line.isdigit() else ""
            return next((one for one in (*found.views, *found.grants) if rest.startswith(f"{one.sql};")), None)

        while True:
            files = found.added_to(workspace.folder)
            for name, text in files.items():
                (folder / name).write_text(text, encoding="utf-8")
            try:
                loaded = Workspace.load(folder, workspace.policy.schema, workspace.policy.allows_probes)
                break
            except SetupError as problem:
                if (draft := draft_at(str(problem))) is None:
                    raise
                draft.unsafe = f"it does not load: {str(problem).partition(': ')[2]}"
        for finding in escalations(loaded, tables=telling):
            if (draft := draft_at(finding.place)) and draft.table != "*":
                draft.unsafe = _GRANT_PLACE.sub("a grant", finding.message)  # those lines are of the scratch file


def suggest(
    log: Path,
    workspace: Workspace,
    clock: ClockSettings | None = None,
    server: pymysql.Connection[Any] | None = None,
    advance: Callable[[int], None] = lambda _: None,
) -> Suggestion:
    """Tells `advance` of the bytes that it reads. Raises `SetupError`."""
    world = World(workspace.policy, server)
    survey = Survey(workspace.policy, clock or ClockSettings(), world)
    reader, has_values = LogReader.advancing(log, advance), set()
    for record in reader:
        has_values.add(record.has_values)
        survey.add(record)
    if has_values == {False}:
        raise SetupError(
            f"{log}: the log has no values. To see whose rows were read, suggest needs every request's context,"
            " statements and rows: record it with blockaid serve --mode shadow --log FILE --log-values"
        )
    drafter = _Drafter(workspace, world, survey)
    found = drafter.draft()
    found.cut_lines = reader.cut_lines
    _vet(found, workspace, {grant.table for grant in found.grants if drafter.candidates.gives_rights(grant.table)})
    return found
