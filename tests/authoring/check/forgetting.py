"""Takes the joins out of a real policy's views, one at a time, to see which of them `check` misses."""

import re
from dataclasses import replace

from blockaid.authoring.check.missing_joins import missing_joins
from blockaid.query.errors import Unsupported
from blockaid.query.plan.views import view_rules

_COLUMN = r"`?\w+`?\.`?\w+`?"
_JOIN = re.compile(
    rf"{_COLUMN}\s*=\s*(?:{_COLUMN}|CAST\({_COLUMN} AS \w+\))|{_COLUMN} LIKE CONCAT\({_COLUMN}, '[^']*'\)",
    re.IGNORECASE,
)


def forgotten_joins(workspace):
    """Yields the view, the condition that was taken out of it, and the warning, which is None if there is none."""
    policy = workspace.policy
    for name, source in workspace.views.items():
        start = source.sql.rindex(source.passage.text) if source.passage.text in source.sql else len(source.sql)
        for join in _JOIN.finditer(source.sql, start):  # not those of the named views that it uses
            sql = f"{source.sql[: join.start()]}TRUE{source.sql[join.end() :]}"
            try:
                rules = view_rules(name, sql, policy)
            except Unsupported:
                continue  # such a policy would not load
            views = (*(rule for rule in policy.theory.views if rule.name != name), *rules)
            changed = replace(workspace, policy=replace(policy, theory=replace(policy.theory, views=views)))
            changed = replace(changed, views=workspace.views | {name: replace(source, sql=sql)})
            yield name, join[0], next((one.message for one in missing_joins(changed) if one.view == name), None)
