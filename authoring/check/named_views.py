"""Which named views a view or a grant builds on."""

from __future__ import annotations

from blockaid.authoring.workspace import Workspace


def views_used(workspace: Workspace) -> dict[str, list[str]]:
    """For each view and grant, directly or not. Its SQL has them as WITH queries."""
    texts = {name: source.sql for name, source in workspace.views.items()}
    for grant in workspace.policy.grants or ():
        texts[grant.name] = texts.get(grant.name, "") + grant.old_rows + grant.new_rows
    named = [name for name, source in workspace.views.items() if not name.startswith(source.passage.place)]
    return {name: [view for view in named if f"`{view}` AS (" in sql] for name, sql in texts.items()}
