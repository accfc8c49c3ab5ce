"""Views and grants whose tables fall into groups that no condition ties together.

    SELECT a.* FROM assignments a, instructors i WHERE i.user_id = _ME     -- is a.course_id = i.course_id missing?

This lets an instructor of any course see every assignment. But the same form is right where the loose group is a role,
as in "an administrator sees every account". So a warning needs a column that the group leaves open, and that the other
side could join. A group is taken for a role if several statements leave it loose in the same way, or if it is a named
view that is only asked whether it has a row.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterator
from itertools import chain, permutations, product

from blockaid.authoring.check.findings import Finding
from blockaid.authoring.check.likely_joins import LikelyJoins
from blockaid.authoring.check.named_views import views_used
from blockaid.authoring.check.table_groups import Group, groups_of
from blockaid.authoring.phrases import listed
from blockaid.authoring.workspace import Workspace, statement_of
from blockaid.query.errors import Unsupported
from blockaid.query.logic.policy import Rule
from blockaid.query.plan.views import view_rules

_BARE_EXISTS = re.compile(r"\bEXISTS\s*\(\s*SELECT\s+\S+\s+FROM\s+`?([\w$]+)`?\s*\)", re.IGNORECASE)
_NEGATION = re.compile(r"\bNOT\s+(?=EXISTS\b|IN\s*\(\s*SELECT\b)", re.IGNORECASE)


def missing_joins(workspace: Workspace) -> Iterator[Finding]:
    policy, rules_of = workspace.policy, dict[str, list[Rule]]()
    for rule in policy.theory.views:
        rules_of.setdefault(rule.name, []).append(rule)
    for name in rules_of.keys() & workspace.views.keys():
        rules_of[name] = _without_negation(workspace, name) or rules_of[name]
    cases = {name: groups_of(rules, policy) for name, rules in rules_of.items()}
    apart = {name: [group for case in own if len(case) > 1 for group in case] for name, own in cases.items()}
    loose = {name: {one.form for group in own for one in (group, *group.spare_copies)} for name, own in apart.items()}
    # What a statement inherits from a named view is that view's doing.
    used = views_used(workspace)
    inherited = {name: {form for view in used[name] for form in loose.get(view, ())} for name in loose}
    # A GRANT on several tables has a name for each, so its condition is a role too.
    tested = {(name, group.form) for name in cases for case in cases[name] for group in case if not group.is_shown}
    uses = Counter(form for name, form in tested if form not in inherited[name])
    roles, likely = {form for form, count in uses.items() if count > 1}, LikelyJoins(policy, chain(*rules_of.values()))
    named = (view for sql in workspace.policy_texts for view in _BARE_EXISTS.findall(sql))
    roles |= {group.form for view in named for case in cases.get(view, ()) for group in case}
    for name in (name for name in cases if name == statement_of(name)):
        messages = (text for case in cases[name] for text in _complaints(case, roles, inherited[name], likely))
        if message := next(messages, ""):
            yield Finding.about(workspace, name, "missing-join", message)


def _without_negation(workspace: Workspace, name: str) -> list[Rule]:
    """Rules do not look into NOT EXISTS, so the view is read again with EXISTS, which needs the same joins."""
    sql, count = _NEGATION.subn("", workspace.views[name].sql)
    try:
        return view_rules(name, sql, workspace.policy) if count else []
    except Unsupported:
        return []


def _complaints(groups: list[Group], roles: set[Hashable], known: set[Hashable], likely: LikelyJoins) -> Iterator[str]:
    """Those that can name the missing condition come first."""
    suspects = [group for group in groups if group.form not in known and (group.is_shown or group.form not in roles)]
    pairs = [
        (one, other)
        for one, other in permutations(groups, 2)
        if other in suspects
        and (one in suspects or not other.is_shown)
        and (one.is_shown or not (other.is_shown or other.is_about_user))  # two roles need no join
    ]
    for one, other in pairs:
        if condition := likely.between(one, other):
            yield f"{_unjoined(one, other)}; is {condition} missing?"
    for group in (group for group in groups if group.form not in known):
        for copy, other in product(group.spare_copies, (other for other in groups if other is not group)):
            if copy.form not in known and (condition := likely.between(copy, other)):  # even to a role
                yield f"{_unjoined(copy, other)}; is {condition} missing?"
    for one, other in pairs:
        is_product = other.is_shown and not (one.is_one_row or other.is_one_row)
        is_idle = not (other.is_shown or other.is_about_user or other.is_filtered)
        if other.sole_key and not other.is_shown:
            is_idle |= likely.is_joined_elsewhere(other, other.sole_key)
        if is_idle or (is_product and not (one.is_about_user and other.is_about_user)):
            yield _unjoined(one, other)


def _unjoined(one: Group, other: Group) -> str:
    return f"has no condition that joins {listed(one.names.values())} to {listed(other.names.values())}"
