"""Grants with which a user can widen their own rights.

    GRANT INSERT ON members WHERE user_id = _ME
    SELECT t.* FROM tasks t JOIN members m ON m.space = t.space WHERE m.user_id = _ME

Suppose a write that the grant covers, and a task that the view shows through the written row. The chase then says
whether the user could see that task already. If not, the grant is a way to escalate. This is advice: to keep false
alarms rare it passes over a user's own row, and over what hangs from that row's id.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from dataclasses import replace

import sqlglot
from sqlglot import exp

from blockaid.authoring.check.findings import Finding
from blockaid.authoring.check.review import as_problem, shown_by
from blockaid.authoring.phrases import Phrases, change_of, listed
from blockaid.authoring.sql_text import Spellings
from blockaid.authoring.suggest.columns import Columns
from blockaid.authoring.workspace import Workspace, statement_of
from blockaid.query.logic import formula as f
from blockaid.query.logic.formula import TRUE, Atom, Attr, Formula, Leaf, Op, Param, Row, Term
from blockaid.query.logic.policy import (
    Conclusion,
    Grant,
    Privilege,
    Rule,
    assigned,
    is_server_condition,
    may_read,
    new,
)
from blockaid.query.plan.grants import CHANGE, grant_bodies
from blockaid.solverfarm.certify.problem import TooHard
from blockaid.solverfarm.search.budget import Budget
from blockaid.solverfarm.search.chase import Chase, Effort
from blockaid.solverfarm.search.saturated import Saturated, Side

_WRITTEN = 10_000  # added to the aliases of the grant, to keep them apart from the rule's
_MAX_CASES = 16
_MAX_PATHS = 2  # for one statement of writes.sql
_SECONDS = 2.0  # of CPU time, for one question


def escalations(
    workspace: Workspace, advance: Callable[[int], None] = lambda _: None, tables: Container[str] | None = None
) -> list[Finding]:
    """Of all grants, or of those on these `tables`. `advance` is called once for each."""
    paths: dict[str, list[Finding]] = {}
    for grant in (grant for grant in workspace.policy.grants or () if tables is None or grant.table in tables):
        own = paths.setdefault(statement_of(grant.name), [])
        if len(own) < _MAX_PATHS and (path := next(_Write(workspace, grant).paths(), "")):
            message = f"this grant lets a user widen their own rights: {path}"
            own.append(Finding("escalation", workspace.place_of(grant.name), message, grant.name))
        advance(1)
    return [finding for own in paths.values() for finding in own]


def _equalities(formula: Formula, attr: Attr) -> list[Term]:
    """What the attribute must equal."""
    parts = (part for part in f.conjuncts(formula) if isinstance(part, Atom) and part.op == Op.EQUAL)
    return [term for part in parts if attr in part.args for term in part.args if term != attr]


class _Write:
    """Any write that one grant covers."""

    def __init__(self, workspace: Workspace, grant: Grant) -> None:
        self._workspace, self._grant, policy = workspace, grant, workspace.policy
        self._body = f.conjoin(*grant_bodies(grant, policy))
        self._is_guarded = len(f.tables(self._body)) > 1  # by other rows, such as one that gives a role
        table = policy.schema.tables[grant.table]
        key = table.keys[0] if table.keys else ()
        # A key that the table makes up, and that nothing refers to before its row exists.
        is_own = len(key) == 1 and Columns(policy).entity(table.name, key[0]) in ("", table.name)
        self._id = key[0] if is_own else ""
        self._is_id_generated = any(c.auto_increment for c in table.columns if c.name == self._id)
        self._is_insert = grant.privilege is Privilege.INSERT
        self._changed = {c.name for c in table.columns if grant.columns is None or c.name in grant.columns}
        self._changed -= {self._id} if not self._is_insert or self._is_id_generated else set()
        old = (attr for attr in f.attrs(self._body) if attr.alias == CHANGE and not attr.name.startswith("\0"))
        pins = (term for attr in old for term in _equalities(self._body, attr))
        self._is_own_row = self._is_insert or any(isinstance(term, Param) for term in pins)

    def paths(self) -> Iterator[str]:
        if self._is_guarded and self._grant.name != statement_of(self._grant.name):
            return  # whoever may write every table on some standing is an administrator already
        for rule in self._workspace.policy.theory.views:
            for alias, table in f.tables(rule.body).items():
                if table == self._grant.table and self._grant.privilege is not Privilege.DELETE:
                    yield from self._through_row(rule, alias)
                elif is_server_condition(table) and may_read(table, self._grant.table) and self._sways(rule):
                    step = f"{self._grant.privilege} on {self._grant.table}"
                    yield f"{step} -> the test of {self._called(rule)} that only the server can evaluate"

    def _called(self, rule: Rule) -> str:
        return f"{'view' if rule.name in self._workspace.views else 'grant'} {statement_of(rule.name)}"

    def _through_row(self, rule: Rule, alias: int) -> Iterator[str]:
        grant, table_of = self._grant, f.tables(rule.body)
        tested = sorted({f.column_name(a.name) for a in f.attrs(rule.body) if a.alias == alias} & self._changed)
        ties = _equalities(rule.body, Attr(alias, self._id))
        hangs_from_id = bool(ties) and all(isinstance(term, Attr) for term in ties)
        if not tested or (self._is_own_row and hangs_from_id):
            return
        shown: dict[int, list[Attr]] = {} if rule.name in self._workspace.views else {CHANGE: []}
        for attr in (attr for attr in shown_by(rule) if attr.alias != alias or not self._is_own_row):
            shown.setdefault(attr.alias, []).append(attr)
        if shown and (gained := self._gained(rule, alias, shown)):
            tests = tuple(part for part in f.conjuncts(rule.body) if any(a.alias == alias for a in f.attrs(part)))
            condition = Phrases(table_of, Spellings(self._workspace.policy_texts)).formula(f.And(tests))
            step = f"INSERT on {grant.table}" if self._is_insert else f"UPDATE of {grant.table}.{listed(tested)}"
            change = change_of(gained[0])
            gain = f"covers more of {change[0]} on {change[1]}" if change else f"shows more of {listed(gained)}"
            gain = gain if rule.name == statement_of(rule.name) else "applies, which is ON *"
            yield f"{step} -> {condition} -> {self._called(rule)} {gain}"

    def _situation(self, rule: Rule, alias: int) -> Formula:
        """The grant covers a write, and after it the rule applies, with the written row at `alias`."""

        def after(name: str) -> Attr:
            is_new = self._is_insert or f.column_name(name) in self._changed
            return Attr(_WRITTEN + CHANGE, new(name)) if is_new else Attr(alias, name)

        def in_grant(term: Term) -> Term:
            if not isinstance(term, Attr):
                return term
            if term.alias != CHANGE:
                return Attr(term.alias + _WRITTEN, term.name)
            return after(term.name.removeprefix(new(""))) if term.name.startswith(new("")) else Attr(alias, term.name)

        def unless_frozen(leaf: Leaf) -> Formula:
            return TRUE if any(attr.name.startswith(assigned("")) for attr in f.attrs(leaf)) else leaf

        covered = f.substitute(f.rewrite(self._body, unless_frozen), in_grant, lambda other: other + _WRITTEN)
        body = f.substitute(rule.body, lambda t: after(t.name) if isinstance(t, Attr) and t.alias == alias else t)
        if self._is_insert:  # there is no old row
            body = f.rewrite(body, lambda leaf: TRUE if leaf == Row(alias, self._grant.table) else leaf)
        return f.conjoin(body, covered)

    def _gained(self, rule: Rule, alias: int, shown: dict[int, list[Attr]]) -> list[str]:
        """The relations of which the rule may show more after the write than all the rules did before."""
        situation, table_of = self._situation(rule, alias), f.tables(rule.body)
        links = Conclusion(TRUE, tuple((attr, attr) for own in shown.values() for attr in own))
        # A grant's rule may copy its change to another relation than its own.
        copies = {table for one in rule.conclusions for table in f.tables(one.where).values()} - {*table_of.values()}
        for case in f.cases(situation, lambda _: True, _MAX_CASES) or [situation]:
            problem = as_problem(replace(rule, body=case, conclusions=(links,)))
            with suppress(TooHard):
                found = Chase(self._workspace.book, problem, Budget(_SECONDS), Effort.ALL_VIEWS).run()
                if not isinstance(found, Saturated):
                    continue
                rows = [(table_of[at], row, shown[at]) for at, row in found.query_rows().items() if at in shown]
                hidden = [table for table, row, own in rows if not _is_shown(found, {table, *copies}, row, own)]
                if hidden:
                    return hidden
        return []

    def _sways(self, rule: Rule) -> bool:
        """Whether the write may make a test true that the chase cannot look into. It goes by the rule's text."""
        grant, workspace = self._grant, self._workspace
        if self._is_guarded or any(f.tables(rule.body)[attr.alias] == grant.table for attr in shown_by(rule)):
            return False
        grants = (one for one in workspace.policy.grants or () if one.name == rule.name)
        sql = workspace.views[rule.name].sql if rule.name in workspace.views else next(grants).new_rows
        try:
            tree = sqlglot.parse_one(sql, read="mysql")
        except sqlglot.errors.SqlglotError:
            return True
        if grant.privilege is Privilege.UPDATE:
            # To show a column is not to test it, unless a test can reach it under another name, or by a *.
            has_star = any(star.find_ancestor(exp.Where, exp.Join) for star in tree.find_all(exp.Star))
            named = (one.this for one in tree.find_all(exp.CTE) if not has_star and not one.alias_column_names)
            for view in (tree, *named):
                view.set("expressions", [one for one in view.expressions if not isinstance(one, exp.Column)])
            names = {name.name.lower() for name in tree.find_all(exp.Identifier)}
            return not names.isdisjoint(name.lower() for name in self._changed)
        uses = (use for use in tree.find_all(exp.Table) if use.name == grant.table)
        return any(_is_negated(use) != self._is_insert for use in uses)


def _is_shown(found: Saturated, relations: set[str], row: int, shown: list[Attr]) -> bool:
    copies = (copy for relation in relations for copy in found.rows(Side.D2, relation))
    return any(all(found.cell(copy, a.name) == found.cell(row, a.name) for a in shown) for copy in copies)


def _is_negated(node: exp.Expr) -> bool:
    negation = node.find_ancestor(exp.Not)
    return negation is not None and not _is_negated(negation)
