"""Write grants, as views of the rows that a statement would write.

For each table and privilege we make up a relation of *changes*, with a row's old and new values as its attributes.

    GRANT UPDATE (title) ON tasks WHERE author = _MY_UID
    ->  a view of the changes whose old and new author is _MY_UID, and that leave all but the title as it was

A write is then checked as a read of its own changes (see `obligations`). Let D1 be the real database with one change in
it, and D2 the same database with that change only if a grant covers it. Every rule holds of this pair. So if the read
is compliant, D2 has the change, and a grant does cover it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import (
    NOW,
    TRUE,
    And,
    Atom,
    Attr,
    Formula,
    Op,
    Or,
    Row,
    Term,
    attrs,
    conjoin,
    conjuncts,
    substitute,
    tables,
)
from blockaid.query.logic.policy import (
    Conclusion,
    Grant,
    Policy,
    Privilege,
    Rule,
    Theory,
    assigned,
    attributes,
    changes,
    new,
)
from blockaid.query.plan.views import SECOND_COPY, instantiate, instantiated_parameters, split_rule, translate_rule

CHANGE = 0  # the alias of the change in a grant's rule
_OLD_SIDE, _NEW_SIDE = 1_000, 2_000  # added to the aliases of the condition's own tables


def grant_bodies(grant: Grant, policy: Policy) -> list[Formula]:
    """The grant covers a change if all of these hold: one, or one for the old row and one for the new.

    Raises `Unsupported`.
    """
    table = policy.schema.tables[grant.table]
    old = TRUE if grant.privilege is Privilege.INSERT else _condition(grant.old_rows, policy, is_new=False)
    fresh = TRUE if grant.privilege is Privilege.DELETE else _condition(grant.new_rows, policy, is_new=True)
    if grant.old_rows == grant.new_rows and old != TRUE and all(attr.alias != CHANGE for attr in attrs(old)):
        fresh = TRUE  # it says the same again
    frozen = [attributes(c)[-1] for c in table.columns if grant.columns is not None and c.name not in grant.columns]
    kept = [Atom(Op.SAME, (Attr(CHANGE, assigned(name)), Attr(CHANGE, name))) for name in frozen]
    if lookups := [p.name for p in instantiated_parameters(conjoin(old, fresh), policy) if p.name != NOW]:
        raise Unsupported(f"the lookup parameter {lookups[0]} in a grant; use a context parameter")
    # A rule is split at each OR of subqueries, so two such conditions in one rule would multiply.
    has_alternatives = all(any(isinstance(p, Or) and tables(p) for p in conjuncts(side)) for side in (old, fresh))
    halves = [conjoin(old, *kept), fresh] if has_alternatives else [conjoin(old, fresh, *kept)]
    bodies = [instantiate(conjoin(Row(CHANGE, changes(grant.privilege, table.name)), half), policy) for half in halves]
    for body in bodies:
        split_rule(grant.name, body, [])  # which raises here, where the grant's line is known
    return bodies


def _condition(select: str, policy: Policy, is_new: bool) -> Formula:
    """The filter of a SELECT from the table, on the old or new values of the change."""
    (branch,), _ = translate_rule(select, policy)
    (own,), offset = branch.counted, _NEW_SIDE if is_new else _OLD_SIDE

    def moved(term: Term) -> Term:
        if not isinstance(term, Attr):
            return term
        if term.alias != own:
            return Attr(term.alias + offset, term.name)
        return Attr(CHANGE, new(term.name) if is_new else term.name)

    tests = [part for part in conjuncts(branch.where) if not (isinstance(part, Row) and part.alias == own)]
    return substitute(conjoin(*tests), moved, lambda alias: alias + offset)


def with_grants(policy: Policy, grants: Sequence[tuple[Grant, list[Formula]]]) -> Theory:
    """The policy's theory, with a view for each grant, and a constraint that an old row is one of its table's."""
    views: list[Rule] = []
    constraints: list[Rule] = []
    by_relation: dict[str, list[tuple[Grant, list[Formula]]]] = {}
    for grant, bodies in grants:
        by_relation.setdefault(changes(grant.privilege, grant.table), []).append((grant, bodies))
    for relation, own in by_relation.items():
        table = policy.schema.tables[own[0][0].table]
        names = {attr.name for _, bodies in own for attr in attrs(And(tuple(bodies))) if attr.alias == CHANGE}
        stored = {name for column in table.columns for name in attributes(column)}
        if own[0][0].privilege is Privilege.UPDATE:  # a column that a statement leaves alone keeps its old value
            names |= {name for name in stored if new(name) in names}
        if names & stored:
            # With the keys and all else that rules test, a filter and the trace can tell which row is meant.
            names |= stored & policy.theory.tested.get(table.name, set())
            constraints.append(Rule(relation, Row(CHANGE, relation), (_copy(table.name, names & stored),)))
        for number, (grant, bodies) in enumerate(own):
            # Each of two halves shows the change in a relation of its own. One that is in both counts as shown.
            places = [relation] if len(bodies) == 1 else [f"{relation} {number} {side}" for side in ("old", "new")]
            for body, place in zip(bodies, places, strict=True):
                views += split_rule(grant.name, body, [_copy(place, names)])
            if len(bodies) > 1:
                same = [Atom(Op.SAME, (Attr(CHANGE, name), Attr(1, name))) for name in sorted(names)]
                in_both = conjoin(Row(CHANGE, places[0]), Row(1, places[1]), *same)
                constraints.append(Rule(relation, in_both, (_copy(relation, names),)))
    theory = policy.theory
    return replace(theory, views=(*theory.views, *views), constraints=(*theory.constraints, *constraints))


def _copy(table: str, names: set[str]) -> Conclusion:
    links = tuple((Attr(SECOND_COPY, name), Attr(CHANGE, name)) for name in sorted(names))
    return Conclusion(Row(SECOND_COPY, table), links)
