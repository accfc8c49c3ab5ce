"""What is suspect in a policy that loads, and what it shows to everyone."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from blockaid.authoring.check.findings import Finding
from blockaid.authoring.check.named_views import views_used
from blockaid.authoring.phrases import Phrases, listed
from blockaid.authoring.sql_text import Spellings
from blockaid.authoring.workspace import Workspace
from blockaid.config.policy.folder import IGNORED_REFERENCE, declared_references
from blockaid.config.policy.passages import declarations
from blockaid.query.logic.formula import (
    FALSE,
    ROW_ID,
    TRUE,
    Atom,
    Attr,
    BasicQuery,
    Formula,
    Leaf,
    Op,
    Param,
    Predicate,
    Row,
    Term,
    Var,
    atoms,
    column_name,
    rewrite,
    substitute,
    tables,
)
from blockaid.query.logic.policy import NEAR_NOW, Rule, is_pseudo, is_server_condition, presented
from blockaid.solverfarm.certify.problem import Axiom, Premise, Problem, TooHard
from blockaid.solverfarm.search.budget import Budget
from blockaid.solverfarm.search.chase import Chase, Effort, Proof
from blockaid.solverfarm.search.rulebook import Rulebook

_SECONDS = 2.0  # of CPU time, for one question about one view


@dataclass(frozen=True)
class Exposure:
    """What a view shows to a request that has set no parameter."""

    view: str
    table: str
    columns: list[str]
    has_all_columns: bool
    condition: str  # empty for all rows


def review(workspace: Workspace, advance: Callable[[int], None] = lambda _: None) -> list[Finding]:
    """`advance` is called once for each view."""
    theory = workspace.policy.theory
    constraints: list[Axiom] = [*theory.keys, *theory.references, *theory.constraints]
    bare, kept = workspace.book.only(constraints), list(theory.views)
    findings: list[Finding] = []
    built_on = {name for names in views_used(workspace).values() for name in names}  # so they cannot be deleted
    # From the last view back, so that of two that say the same it is the later that is reported.
    for name, rules in reversed(workspace.rules.items()):
        advance(1)
        if workspace.views[name].is_for_all_rows:  # a GRANT ON * is meant to repeat other views
            continue
        found: list[tuple[str, str]] = []
        others = [rule for rule in kept if rule.name != name]
        try:
            if all(_is_impossible(bare, rule) for rule in rules):
                found.append(("never-matches", "can never match: its conditions contradict each other or a constraint"))
            elif name not in built_on and (by := _subsumers(workspace, constraints, others, rules)) is not None:
                kept = others
                because = (
                    f"all that it shows follows from {listed(by)}" if by else "it shows only what constraints imply"
                )
                found.append(("subsumed", f"adds nothing: {because}"))
        except TooHard:
            found.append(("unchecked", "is too complex to compare with the other views in the time allowed"))
        if not workspace.policy.allows_probes and (tests := _unmodelled_tests(rules)):
            found.append(("needs-probes", f"serves only the queries that repeat its {tests} test, as probes are off"))
        findings += (Finding.about(workspace, name, kind, text) for kind, text in found)
    return [*reversed(findings), *_about_declarations(workspace)]


def _unmodelled_tests(rules: list[Rule]) -> str:
    names = [atom.op.text.partition("(")[0] for r in rules for atom in atoms(r.body) if isinstance(atom.op, Predicate)]
    return "" if not names else "LIKE" if set(names) == {"like"} else "computed"


def _chase(book: Rulebook, problem: Problem, with_query: bool = True) -> Proof | None:
    found = Chase(book, problem, Budget(_SECONDS), Effort.ALL_VIEWS, with_query).run()
    return found if isinstance(found, Proof) else None


def _is_impossible(book: Rulebook, rule: Rule) -> bool:
    return _chase(book, Problem(BasicQuery((), TRUE), (Premise(rule.body, 0, 0, 0),), ()), with_query=False) is not None


def as_problem(rule: Rule) -> Problem:
    """The view as a query. Its _NOW becomes a literal near the clock, and a lookup parameter the key presented."""
    table_of = tables(rule.body)
    granted = {
        alias: Var("time" if table == NEAR_NOW else table.removeprefix(presented("")), index)
        for index, (alias, table) in enumerate(item for item in table_of.items() if is_pseudo(item[1]))
    }

    def term(old: Term) -> Term:
        return granted.get(old.alias, old) if isinstance(old, Attr) else old

    where = rewrite(rule.body, lambda leaf: TRUE if isinstance(leaf, Row) and leaf.alias in granted else leaf)
    near = tuple(Atom(Op.NEAR, (variable,)) for alias, variable in granted.items() if table_of[alias] == NEAR_NOW)
    return Problem(BasicQuery(tuple(shown_by(rule)), substitute(where, term)), (), near, len(granted))


def shown_by(rule: Rule) -> list[Attr]:
    links = (term for conclusion in rule.conclusions for _, term in conclusion.links)
    return list(dict.fromkeys(term for term in links if isinstance(term, Attr)))


def _subsumers(
    workspace: Workspace, constraints: list[Axiom], others: list[Rule], rules: list[Rule]
) -> list[str] | None:
    """Other views that answer this one, none of them needlessly. None if the others do not answer it."""
    problems = [as_problem(rule) for rule in rules]

    def used(views: Iterable[Rule]) -> list[str] | None:
        book, names = workspace.book.only([*constraints, *views]), list[str]()
        for problem in problems:
            if (proof := _chase(book, problem)) is None:
                return None
            names += (a.name for a in proof.axioms if isinstance(a, Rule) and a.name in workspace.views)
        return list(dict.fromkeys(names))

    needed = used(others)
    for name in list(needed or ()):
        if needed and name in needed and len(needed) > 1:
            needed = used([rule for rule in others if rule.name in needed and rule.name != name]) or needed
    return needed


def _about_declarations(workspace: Workspace) -> Iterator[Finding]:
    policy = workspace.policy
    for entry, reference in declared_references(workspace.folder, policy.schema):
        if reference is None:
            yield Finding("ignored-key", f"{entry.path}:{entry.line}", f"this foreign key is {IGNORED_REFERENCE}")
    texts = [*workspace.policy_texts, *(q.shape.decode() for key in policy.cache_keys for q in key.queries)]
    words = set(re.findall(r"\w+", " ".join(texts).upper()))
    for entry in declarations(workspace.folder / "const-decls.txt"):
        if (name := entry.text.partition(":")[0].strip().upper()) not in words:
            yield Finding("unused-parameter", f"{entry.path}:{entry.line}", f"no view uses the parameter {name}")


def public_rules(workspace: Workspace) -> Iterator[Rule]:
    """The views' rules that can apply to a request that has set no parameter, as they then read."""

    def unset(leaf: Leaf) -> Formula:
        if isinstance(leaf, Atom) and any(isinstance(term, Param) for term in leaf.args):
            return TRUE if leaf.op == Op.NULL else FALSE
        return leaf

    theory = workspace.policy.theory
    bare = workspace.book.only([*theory.keys, *theory.references, *theory.constraints])
    for rule in (rule for rules in workspace.rules.values() for rule in rules):
        body = rewrite(rule.body, unset)
        try:
            if body == FALSE or _is_impossible(bare, Rule(rule.name, body, ())):
                continue
        except TooHard:
            pass  # when in doubt, it is listed
        yield Rule(rule.name, body, rule.conclusions)


def without_context(workspace: Workspace) -> list[Exposure]:
    spellings, found = Spellings(workspace.policy_texts), list[Exposure]()
    for rule in public_rules(workspace):
        table_of = tables(rule.body)
        condition, shown = Phrases(table_of, spellings).formula(rule.body), shown_by(rule)
        for alias in dict.fromkeys(attr.alias for attr in shown if not is_server_condition(table_of[attr.alias])):
            names = {column_name(attr.name) for attr in shown if attr.alias == alias and attr.name != ROW_ID}
            table = workspace.policy.schema.tables[table_of[alias]]
            columns = [column.name for column in table.columns if column.name in names]
            found.append(Exposure(rule.name, table.name, columns, len(columns) == len(table.columns), condition))
    return found
