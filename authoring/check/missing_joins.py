"""Views and grants whose tables fall into groups that no condition ties together.

    SELECT a.* FROM assignments a, instructors i WHERE i.user_id = _ME     -- is a.course_id = i.course_id missing?

This lets an instructor of any course see every assignment. But the same form is right where the loose group is a role,
as in "an administrator sees every account". So a warning needs a column that the group leaves open, and that the other
side could join. A group that several statements leave loose in the same way is taken for a role.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator
from itertools import permutations

from blockaid.authoring.check.findings import Finding
from blockaid.authoring.check.likely_joins import LikelyJoins
from blockaid.authoring.check.table_groups import Group, groups_of
from blockaid.authoring.phrases import listed
from blockaid.authoring.workspace import Workspace, statement_of
from blockaid.query.logic.policy import Rule


def missing_joins(workspace: Workspace) -> Iterator[Finding]:
    policy, rules_of = workspace.policy, dict[str, list[Rule]]()
    for rule in policy.theory.views:
        rules_of.setdefault(rule.name, []).append(rule)
    cases = {name: groups_of(rules, policy) for name, rules in rules_of.items()}
    loose = {name: {group.form for case in own for group in case if len(case) > 1} for name, own in cases.items()}
    # What a statement inherits from a named view is that view's doing.
    inherited = {
        name: {form for used in _views_used(workspace, name) for form in loose.get(used, ())} for name in loose
    }
    # A GRANT on several tables has a name for each, so its condition is a role too.
    tested = {(name, group.form) for name in cases for case in cases[name] for group in case if not group.is_shown}
    uses = Counter(form for name, form in tested if form not in inherited[name])
    roles, likely = {form for form, count in uses.items() if count > 1}, LikelyJoins(policy)
    for name in (name for name in cases if name == statement_of(name)):
        messages = (text for case in cases[name] for text in _complaints(case, roles, inherited[name], likely))
        if message := next(messages, ""):
            yield Finding.about(workspace, name, "missing-join", message)


def _views_used(workspace: Workspace, name: str) -> list[str]:
    grants = (grant for grant in workspace.policy.grants or () if grant.name == name)
    sql = workspace.views[name].sql if name in workspace.views else "".join(g.old_rows + g.new_rows for g in grants)
    return [view for view in workspace.views if f"`{view}` AS (" in sql]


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
    for one, other in pairs:
        is_product = other.is_shown and not (one.is_one_row or other.is_one_row)
        is_idle = not (other.is_shown or other.is_about_user or other.is_filtered)
        is_idle |= other.sole_key is not None and likely.is_joined_elsewhere(other, other.sole_key)
        if is_idle or (is_product and not (one.is_about_user and other.is_about_user)):
            yield _unjoined(one, other)


def _unjoined(one: Group, other: Group) -> str:
    return f"has no condition that joins {listed(one.names.values())} to {listed(other.names.values())}"
