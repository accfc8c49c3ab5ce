"""Views and constraints, from SQL to rules. Unlike a query, these must be modelled exactly, or not at all.

SELECT p.title FROM posts p JOIN members m ON m.team = p.team WHERE m.user = _MY_UID
->  body:        rows p and m, with m.team = p.team and m.user = _MY_UID
    conclusion:  rows p' and m' that meet the same conditions, with p'.title the same as p.title
"""

from __future__ import annotations

from dataclasses import dataclass

from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import (
    FALSE,
    NOW,
    ROW_ID,
    Atom,
    Attr,
    Formula,
    Op,
    Param,
    Row,
    Term,
    Unmodelled,
    atoms,
    attrs,
    cases,
    conjoin,
    conjuncts,
    leaves,
    substitute,
    tables,
)
from blockaid.query.logic.policy import (
    GRANTED,
    NEAR_NOW,
    Conclusion,
    Policy,
    Rule,
    attributes,
    is_pseudo,
    is_server_condition,
    presented,
)
from blockaid.query.logic.readings import comparable
from blockaid.query.plan.analysis import recognise
from blockaid.query.plan.footprint import Footprint
from blockaid.query.text.lexer import Mode, splitter
from blockaid.query.text.parser import Parsed
from blockaid.query.translate.names import Scope
from blockaid.query.translate.relation import Compound, Output, Query, Select, count_of
from blockaid.query.translate.selects import read_query
from blockaid.query.translate.translation import Translation, Variant

_MAX_CASES = 64
SECOND_COPY = 100_000  # added to the aliases of a conclusion


@dataclass
class Branch:
    """One SELECT of a view or a constraint."""

    where: Formula
    outputs: list[Output]
    keeps_duplicates: bool
    counted: list[int]  # the aliases of its FROM clause


def translate_rule(sql: str, policy: Policy, is_view: bool = True) -> tuple[list[Branch], Translation]:
    what, mode = "a view" if is_view else "a constraint", Mode()
    shape, literals = splitter(mode).split(sql.encode())
    parsed = recognise(shape, mode)
    if not isinstance(parsed, Parsed) or b"\0?" in shape:
        raise Unsupported(f"{what} must be a SELECT without ? marks")
    lengths = {slot: len(literals[slot]) for slot in parsed.lists}
    translation = Translation(policy, parsed, mode, read_query, constants=literals, names_parameters=is_view)
    translation.variant = Variant({slot: count_of(literals[slot]) for slot in parsed.counts}, lengths=lengths)
    query = read_query(translation, parsed.tree, Scope(policy.schema))
    if translation.reads_catalogue:
        raise Unsupported(f"information_schema in {what}; the schema is public already")
    branches = _flatten(query, what, keeps_duplicates=True)
    for branch in branches:
        _check_exact(branch.where, what, translation.why_inexact)
        if any(map(is_server_condition, tables(branch.where).values())):
            # NOT EXISTS (... = NULL) is true, so a parameter that is unset would open such a view up.
            given = [term for term in _parameters(branch.where) if term.name != NOW]
            branch.where = conjoin(branch.where, *(Atom(Op.NOT_NULL, (term,)) for term in given))
    return branches, translation


def _flatten(query: Query, what: str, keeps_duplicates: bool) -> list[Branch]:
    if query.limit is not None or query.offset:
        raise Unsupported(f"LIMIT in {what}; select the rows by a condition instead")
    if isinstance(query, Compound):
        if not query.is_union:
            raise Unsupported(f"EXCEPT or INTERSECT in {what}; select the rows by a condition instead")
        return [branch for part in query.branches for branch in _flatten(part, what, keeps_duplicates=False)]
    _check_form(query, what)
    keeps_duplicates = keeps_duplicates and not query.distinct
    return [Branch(query.source.where, query.outputs, keeps_duplicates, list(query.source.counted))]


def _check_form(select: Select, what: str) -> None:
    if not select.is_plain:
        raise Unsupported(f"an aggregate, GROUP BY, window or random value in {what}; list the underlying rows instead")
    if select.source.optionals:
        raise Unsupported(f"an outer join in {what}; write one view for the left table and one for the inner join")
    if select.source.derived:
        raise Unsupported(f"a derived table with DISTINCT, UNION, ORDER BY or LIMIT in {what}; use IN or EXISTS")


def _check_exact(where: Formula, what: str, reason: str) -> None:
    for leaf in (leaf for leaf in leaves(where) if isinstance(leaf, Unmodelled)):
        if leaf.subqueries and not reason:
            raise Unsupported(f"a negated, scalar or aggregated subquery in {what}; use a positive EXISTS or IN")
        raise Unsupported(reason or f"a test in {what} that converts its values; compare values of one type")


def _parameters(where: Formula) -> list[Param]:
    return list(dict.fromkeys(term for atom in atoms(where) for term in atom.args if isinstance(term, Param)))


def _conclusion(branch: Branch, pairs: list[tuple[Attr, Term]]) -> Conclusion:
    """The branch over rows of its own. Instantiated parameters stay those of the rule's body."""
    shared = {alias for alias, table in tables(branch.where).items() if is_pseudo(table)}

    def moved(term: Term) -> Term:
        return (
            Attr(term.alias + SECOND_COPY, term.name) if isinstance(term, Attr) and term.alias not in shared else term
        )

    own = conjoin(*(part for part in conjuncts(branch.where) if not (isinstance(part, Row) and part.alias in shared)))
    links = tuple(dict.fromkeys((Attr(attr.alias + SECOND_COPY, attr.name), term) for attr, term in pairs))
    return Conclusion(substitute(own, moved, lambda alias: alias + SECOND_COPY), links)


def split_rule(name: str, body: Formula, conclusions: list[Conclusion]) -> list[Rule]:
    """One rule for each way of matching the body's rows. All keep the whole conclusion, OR and all."""
    bodies = cases(body, lambda leaf: isinstance(leaf, Row), _MAX_CASES)
    if bodies is None:
        raise Unsupported("too many subqueries under OR; split this into several views")
    return [Rule(name, case, tuple(conclusions)) for case in bodies if case != FALSE]


def _pairs(source: Branch, target: Branch, spelt: bool) -> list[tuple[Attr, Term]]:
    """Link the target's columns to the source's, position by position."""
    if len(source.outputs) != len(target.outputs):
        raise Unsupported("queries with different numbers of columns")
    pairs: list[tuple[Attr, Term]] = []
    for mine, theirs in zip((o.field for o in source.outputs), (o.field for o in target.outputs), strict=True):
        if not (mine.attr and mine.column and theirs.attr and theirs.column):
            continue  # comparing fewer columns claims less
        if not comparable(mine.column, theirs.column):
            raise Unsupported(f"{mine.column.name} and {theirs.column.name} differ in type or collation")
        names = list(zip(attributes(theirs.column), attributes(mine.column), strict=False))
        pairs += ((Attr(theirs.attr.alias, a), Attr(mine.attr.alias, b)) for a, b in (names if spelt else names[:1]))
    return pairs


# Views


def view_rules(name: str, sql: str, policy: Policy) -> list[Rule]:
    branches, translation = translate_rule(sql, policy)
    for branch in branches:
        fields = [output.field for output in branch.outputs]
        if any(field.attr is None and (field.reads or field.subqueries) for field in fields):
            raise Unsupported("a computed column in a view; list the columns that it is made from, or leave it out")
        _check_probeable(branch, translation)
    if len(branches) > 1 and any(instantiated_parameters(branch.where, policy) for branch in branches):
        raise Unsupported("_NOW or a lookup parameter in a UNION; write each branch as a view of its own")
    rules: list[Rule] = []
    for branch in branches:
        branch.where = instantiate(branch.where, policy)
        identities = _identities(branch, translation) if branch.keeps_duplicates else []
        conclusions = [_conclusion(other, _pairs(branch, other, spelt=True) + identities) for other in branches]
        rules += split_rule(name, branch.where, conclusions)
    return rules


def _check_probeable(branch: Branch, translation: Translation) -> None:
    """Only the server can say which rows meet a server condition, and it is asked by their keys."""
    policy, shown = translation.policy, {output.field.attr for output in branch.outputs}
    tests_rows = any(attr.alias in branch.counted for attr in attrs(branch.where))
    if not tests_rows or not any(map(is_server_condition, tables(branch.where).values())):
        return
    keys = [(alias, key) for alias in branch.counted for key in policy.keys.get(tables(branch.where)[alias], ())]
    if not any(all(Attr(alias, column) in shown for column in key) for alias, key in keys):
        raise Unsupported(
            "a view that only the server can evaluate, and that shows no key; add its table's primary key to the"
            " select list, or declare a key in pk.txt"
        )


def instantiated_parameters(where: Formula, policy: Policy) -> list[Param]:
    return [param for param in _parameters(where) if param.name == NOW or policy.parameters[param.name].is_lookup]


def instantiate(where: Formula, policy: Policy) -> Formula:
    """Let _NOW and each lookup parameter range over the values at which the view may be instantiated."""
    params = instantiated_parameters(where, policy)
    if len({param.name for param in params}) < len(params):
        raise Unsupported("a lookup parameter compared with columns of different types; declare one for each")
    equalities = [part for part in conjuncts(where) if isinstance(part, Atom) and part.op == Op.EQUAL and attrs(part)]
    for param in params:
        if param.name != NOW and not any(param in equality.args for equality in equalities):
            raise Unsupported(f"the lookup parameter {param.name} must be equated with a column, and not under OR")
    first_alias = max(tables(where), default=0) + 1
    granted: dict[Term, Attr] = {param: Attr(alias, GRANTED) for alias, param in enumerate(params, first_alias)}
    rows = [Row(granted[p].alias, NEAR_NOW if p.name == NOW else presented(p.domain)) for p in params]
    return conjoin(substitute(where, lambda term: granted.get(term, term)), *rows)


def _identities(branch: Branch, translation: Translation) -> list[tuple[Attr, Term]]:
    """A view that lists every column of a keyless table, once for each row, also shows how often each row occurs."""
    head = {attr for output in branch.outputs for attr in output.field.reads}
    determined = Footprint(translation).determined(head, branch.where)
    for alias in branch.counted:
        table = translation.aliases[alias]
        if table is not None and translation.policy.identity(table) == (ROW_ID,):
            is_whole = all(Attr(alias, column.name) in head for column in table.columns)
            if is_whole and determined >= set(branch.counted) - {alias}:
                return [(Attr(alias, ROW_ID), Attr(alias, ROW_ID))]
    return []


# Constraints


def constraint_rules(name: str, subset: str, superset: str, policy: Policy) -> list[Rule]:
    """That every row of one query is a row of another. Text is taken to agree under its collation, no more."""
    sources, targets = (translate_rule(sql, policy, is_view=False)[0] for sql in (subset, superset))
    rules: list[Rule] = []
    for source in sources:
        conclusions = [_conclusion(t, _pairs(source, t, spelt=False)) for t in targets if t.where != FALSE]
        rules += (_as_equality(rule) for rule in split_rule(name, source.where, conclusions))
    return rules


def _as_equality(rule: Rule) -> Rule:
    """Turn "these never differ" into "these are equal unless NULL", which the chase and the provers can use."""
    differences = [part for part in conjuncts(rule.body) if isinstance(part, Atom) and part.op == Op.UNEQUAL]
    if rule.conclusions or len(differences) != 1:
        return rule
    rest = [part for part in conjuncts(rule.body) if part != differences[0]]
    present = [Atom(Op.NOT_NULL, (term,)) for term in differences[0].args if isinstance(term, Attr)]
    return Rule(rule.name, conjoin(*rest, *present), (Conclusion(Atom(Op.EQUAL, differences[0].args)),))


def never_null(rule: Rule) -> tuple[str, str] | None:
    """The column, if the constraint says just that it is never NULL."""
    match conjuncts(rule.body):
        case (Row(table=table), Atom(op=Op.NULL, args=(Attr(name=column),))) if not rule.conclusions:
            return table, column
    return None
