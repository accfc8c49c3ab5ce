"""Drafting write grants: for each table and privilege, the ties to the user that all its written rows had."""

from __future__ import annotations

import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from blockaid.authoring.check.escalation import escalations
from blockaid.authoring.replay.log_reader import Record
from blockaid.authoring.suggest.text import plain_name
from blockaid.authoring.suggest.written_rows import Tie, WrittenRow
from blockaid.authoring.workspace import Workspace
from blockaid.query.errors import SetupError
from blockaid.query.logic.policy import Privilege
from blockaid.query.logic.schema import Schema, Table

_MAX_GROUPS = 2  # of rows that are the user's in different ways, for one table and privilege
_MAX_TIES = 3  # in one condition
_MAX_ROUTES = 100
_GRANT_PLACE = re.compile(r"grant writes\.sql:[\d#]+")


@dataclass(frozen=True)
class DraftedGrant:
    table: str
    sql: str
    unsafe: str  # why it is commented out; empty if it is not
    rows: int  # how many written rows it is for
    shapes: list[str]  # of their statements, the most frequent first
    routes: list[str]


@dataclass
class _Use:
    rows: int = 0
    changed: set[str] = field(default_factory=set)
    shapes: Counter[str] = field(default_factory=Counter)
    routes: Counter[str] = field(default_factory=Counter)

    def absorb(self, other: _Use) -> None:
        self.rows += other.rows
        self.changed |= other.changed
        self.shapes += other.shapes
        self.routes += other.routes


class GrantDrafter:
    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._uses: dict[tuple[str, Privilege], dict[frozenset[Tie], _Use]] = {}

    def add(self, row: WrittenRow, record: Record) -> None:
        use = self._uses.setdefault((row.table, row.privilege), {}).setdefault(row.ties, _Use())
        use.rows += 1
        use.changed |= row.changed
        use.shapes[record.shape] += 1
        if record.route and (record.route in use.routes or len(use.routes) < _MAX_ROUTES):
            use.routes[record.route] += 1

    def finish(self, files: Mapping[Path, str]) -> list[DraftedGrant]:
        """`files` are the policy's, with the drafted views, against which a grant may be a way to escalate."""
        drafts = [
            (privilege, ties, use, self._draft(table, [(privilege, use)], ties))
            for (table, privilege), uses in sorted(self._uses.items())
            for ties, use in _groups(uses)
        ]
        unsafe = self._unsafe([draft for *_, draft in drafts], files)
        # Privileges with one condition and one verdict share a statement.
        alike: dict[tuple[str, tuple[Tie, ...], str], list[tuple[Privilege, _Use]]] = {}
        for (privilege, ties, use, draft), why in zip(drafts, unsafe, strict=True):
            alike.setdefault((draft.table, ties, why), []).append((privilege, use))
        return [replace(self._draft(table, uses, ties), unsafe=why) for (table, ties, why), uses in alike.items()]

    def _draft(self, name: str, uses: list[tuple[Privilege, _Use]], ties: tuple[Tie, ...]) -> DraftedGrant:
        table, total = self._schema.tables[name], _Use()
        for _, use in uses:
            total.absorb(use)
        ordered = sorted(uses, key=lambda pair: list(Privilege).index(pair[0]))
        privileges = ", ".join(_privilege(privilege, table, use.changed) for privilege, use in ordered)
        sql = f"GRANT {privileges} ON {plain_name(name)}" + " WHERE " * bool(ties) + " AND ".join(map(_condition, ties))
        unsafe = "" if ties else "nothing in their requests ties these rows to the user, so anyone could write any row"
        shapes, routes = ([text for text, _ in counts.most_common()] for counts in (total.shapes, total.routes))
        return DraftedGrant(name, sql, unsafe, total.rows, shapes, routes)

    def _unsafe(self, drafts: list[DraftedGrant], files: Mapping[Path, str]) -> list[str]:
        """Why each draft must not be used as it is. They are loaded as a policy, one a line, and checked."""
        reasons = [draft.unsafe for draft in drafts]
        with tempfile.TemporaryDirectory(prefix="blockaid-") as scratch:
            folder = Path(scratch)
            for name, text in files.items():
                (folder / name).write_text(text, encoding="utf-8")
            while not all(reasons):
                lines = ("" if why else f"{draft.sql};" for draft, why in zip(drafts, reasons, strict=True))
                text = "\n".join([*lines, files.get(Path("writes.sql"), "")])
                (folder / "writes.sql").write_text(text, encoding="utf-8")
                try:
                    found = escalations(Workspace.load(folder, self._schema, probes=True))
                except SetupError as problem:
                    line, _, cause = str(problem).removeprefix(f"{folder / 'writes.sql'}:").partition(": ")
                    if not line.isdigit() or int(line) > len(reasons):
                        raise
                    reasons[int(line) - 1] = f"it does not load: {cause}"
                    continue
                for finding in found:
                    if (number := int(finding.place.rpartition(":")[2])) <= len(reasons):
                        # Lines of this scratch file would mean nothing to the reader.
                        reasons[number - 1] = _GRANT_PLACE.sub("a grant", finding.message)
                break
        return reasons


def _groups(uses: dict[frozenset[Tie], _Use]) -> Iterator[tuple[tuple[Tie, ...], _Use]]:
    """The rows of the commonest tie, then those of the next, and then the rest, with no tie."""
    rest = dict(uses)
    for turn in range(_MAX_GROUPS + 1):
        votes = Counter[Tie]()
        for ties, use in rest.items() if turn < _MAX_GROUPS else ():
            votes.update(dict.fromkeys(ties, use.rows))
        best = min(votes, key=lambda tie: (-votes[tie], bool(tie.table), tie), default=None)
        chosen, total = [ties for ties in rest if best is None or best in ties], _Use()
        for ties in chosen:
            total.absorb(rest.pop(ties))
        if chosen:
            yield () if best is None else _plainest(frozenset.intersection(*chosen)), total


def _plainest(ties: frozenset[Tie]) -> tuple[Tie, ...]:
    """One for each column, direct ones first."""
    by_column: dict[str, Tie] = {}
    for tie in sorted(ties, key=lambda tie: (bool(tie.table), tie)):
        by_column.setdefault(tie.column, tie)
    return tuple(by_column.values())[:_MAX_TIES]


def _condition(tie: Tie) -> str:
    column, table, key, owner = map(plain_name, (tie.column, tie.table, tie.key, tie.owner))
    if not tie.table:
        return f"{column} = {tie.parameter}"
    return f"{column} IN (SELECT {key} FROM {table} WHERE {owner} = {tie.parameter})"


def _privilege(privilege: Privilege, table: Table, changed: set[str]) -> str:
    """With a list of columns, if the log shows that some of those outside the primary key never change."""
    others = {column.name for column in table.columns} - changed - set(table.keys[0] if table.keys else ())
    is_keyed_pair = len(table.keys[0] if table.keys else ()) > 1  # whose key an UPDATE could move
    if privilege is not Privilege.UPDATE or not changed or not (others or is_keyed_pair):
        return privilege
    return f"UPDATE ({', '.join(plain_name(column.name) for column in table.columns if column.name in changed)})"
