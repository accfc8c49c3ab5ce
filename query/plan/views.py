"""Views and constraints, from SQL to rules. Unlike a query, these must be modelled exactly, or not at all."""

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
from blockaid.query.logic.policy import GRANTED, NEAR_NOW, Conclusion, Policy, Rule, attributes, is_pseudo, presented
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
_SECOND_COPY = 1000  # added to the aliases of a conclusion


@dataclass
class _Branch:
    where: Formula
    outputs: list[Output]
    keeps_duplicates: bool
    counted: list[int]


def _branches(sql: str, policy: Policy, what: str) -> tuple[list[_Branch], Translation]:
    mode = Mode()
    shape, literals = splitter(mode).split(sql.encode())
    parsed = recognise(shape, mode)
    if not isinstance(parsed, Parsed) or b"\0?" in shape:
        raise Unsupported(f"{what} must be a SELECT without ? marks")
    lengths = {slot: len(literals[slot]) for slot in parsed.lists}
    translation = Translation(policy, parsed, mode, read_query, constants=literals, names_parameters=what == "a view")
    translation.variant = Variant({slot: count_of(literals[slot]) for slot in parsed.counts}, lengths=lengths)
    query = read_query(translation, parsed.tree, Scope(policy.schema))
    if translation.reads_catalogue:
        raise Unsupported(f"information_schema in {what}; the schema is public already")
    return _flatten(query, what, keeps_duplicates=True), translation


def _flatten(query: Query, what: str, keeps_duplicates: bool) -> list[_Branch]:
    if query.limit is not None or query.offset:
        raise Unsupported(f"LIMIT in {what}; select the rows by a condition instead")
    if isinstance(query, Compound):
        if not query.is_union:
            raise Unsupported(f"EXCEPT or INTERSECT in {what}; select the rows by a condition instead")
        return [branch for part in query.branches for branch in _flatten(part, what, keeps_duplicates=False)]
    _check_exact(query, what)
    keeps_duplicates = keeps_duplicates and not query.distinct
    return [_Branch(query.source.where, query.outputs, keeps_duplicates, list(query.source.counted))]


def _check_exact(select: Select, what: str) -> None:
    if not select.is_plain:
        raise Unsupported(f"an aggregate, GROUP BY, window or random value in {what}; list the underlying rows instead")
    if select.source.optionals:
        raise Unsupported(f"an outer join in {what}; write one view for the left table and one for the inner join")
    if select.source.derived:
        raise Unsupported(f"a derived table with DISTINCT, UNION, ORDER BY or LIMIT in {what}; use IN or EXISTS")
    for leaf in leaves(select.source.where):
        if isinstance(leaf, Unmodelled) and leaf.subqueries:
            raise Unsupported(
                f"a negated, scalar or aggregated subquery in {what}, which would grant more as rows are removed;"
                " use a positive EXISTS or IN, or a column that records the condition"
            )
        if isinstance(leaf, Unmodelled):
            raise Unsupported(
                f"{leaf.what} in {what} cannot be modelled exactly; compare columns, literals and parameters of one"
                " type, and use _NOW and lookup parameters only in plain comparisons, not NOW() or arithmetic"
            )


def _conclusion(branch: _Branch, pairs: list[tuple[Attr, Term]]) -> Conclusion:
    """The branch over rows of its own. Instantiated parameters stay those of the rule's body."""
    shared = {alias for alias, table in tables(branch.where).items() if is_pseudo(table)}

    def moved(term: Term) -> Term:
        return (
            Attr(term.alias + _SECOND_COPY, term.name) if isinstance(term, Attr) and term.alias not in shared else term
        )

    own = conjoin(*(part for part in conjuncts(branch.where) if not (isinstance(part, Row) and part.alias in shared)))
    links = tuple(dict.fromkeys((Attr(attr.alias + _SECOND_COPY, attr.name), term) for attr, term in pairs))
    return Conclusion(substitute(own, moved, lambda alias: alias + _SECOND_COPY), links)


def _rules(name: str, body: Formula, conclusions: list[Conclusion]) -> list[Rule]:
    """One rule for each way of matching the body's rows. All keep the whole conclusion, OR and all."""
    bodies = cases(body, lambda leaf: isinstance(leaf, Row), _MAX_CASES)
    if bodies is None:
        raise Unsupported("too many subqueries under OR; split this into several views")
    return [Rule(name, case, tuple(conclusions)) for case in bodies if case != FALSE]


def _pairs(source: _Branch, target: _Branch, spelt: bool) -> list[tuple[Attr, Term]]:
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


def view_rules(name: str, sql: str, policy: Policy) -> list[Rule]:
    branches, translation = _branches(sql, policy, "a view")
    for branch in branches:
        if any(
            output.field.attr is None and (output.field.reads or output.field.subqueries) for output in branch.outputs
        ):
            raise Unsupported("a computed column in a view; list the columns that it is made from, or leave it out")
    if len(branches) > 1 and any(_instantiated(branch, policy) for branch in branches):
        raise Unsupported("_NOW or a lookup parameter in a UNION; write each branch as a view of its own")
    rules: list[Rule] = []
    for branch in branches:
        _instantiate(branch, translation)
        identities = _identities(branch, translation) if branch.keeps_duplicates else []
        conclusions = [_conclusion(other, _pairs(branch, other, spelt=True) + identities) for other in branches]
        rules += _rules(name, branch.where, conclusions)
    return rules


def _instantiated(branch: _Branch, policy: Policy) -> list[Param]:
    params = (term for atom in atoms(branch.where) for term in atom.args if isinstance(term, Param))
    return [param for param in dict.fromkeys(params) if param.name == NOW or policy.parameters[param.name].is_lookup]


def _instantiate(branch: _Branch, translation: Translation) -> None:
    """Let _NOW and each lookup parameter range over the values at which the view may be instantiated."""
    params = _instantiated(branch, translation.policy)
    if len({param.name for param in params}) < len(params):
        raise Unsupported("a lookup parameter compared with columns of different types; declare one for each")
    keyed = {
        term
        for part in conjuncts(branch.where)
        if isinstance(part, Atom) and part.op == Op.EQUAL and attrs(part)
        for term in part.args
    }
    for param in params:
        if param.name != NOW and param not in keyed:
            raise Unsupported(f"the lookup parameter {param.name} must be equated with a column, and not under OR")
    granted: dict[Term, Attr] = {param: Attr(translation.new_alias(None), GRANTED) for param in params}
    rows = [Row(granted[p].alias, NEAR_NOW if p.name == NOW else presented(p.domain)) for p in params]
    branch.where = conjoin(substitute(branch.where, lambda term: granted.get(term, term)), *rows)


def _identities(branch: _Branch, translation: Translation) -> list[tuple[Attr, Term]]:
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


def constraint_rules(name: str, subset: str, superset: str, policy: Policy) -> list[Rule]:
    """That every row of one query is a row of another. Text is taken to agree under its collation, no more."""
    sources, targets = _branches(subset, policy, "a constraint")[0], _branches(superset, policy, "a constraint")[0]
    rules: list[Rule] = []
    for source in sources:
        conclusions = [_conclusion(t, _pairs(source, t, spelt=False)) for t in targets if t.where != FALSE]
        rules += (_as_equality(rule) for rule in _rules(name, source.where, conclusions))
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
