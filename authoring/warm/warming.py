"""Plays requests through the proxy's own checker, and keeps what it proves in the store."""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from blockaid.authoring.replay.player import Player
from blockaid.authoring.warm.live_rows import LiveRows
from blockaid.authoring.warm.sources import requests_in
from blockaid.authoring.workspace import Workspace
from blockaid.config.settings.model import Settings
from blockaid.proxy.gate.checker import Checker
from blockaid.proxy.lifecycle.rehearsal import recipes_of, rehearse
from blockaid.proxy.lifecycle.sharing import Sharing
from blockaid.query.errors import SetupError
from blockaid.query.text.lexer import Mode


@dataclass
class Warmed:
    requests: int = 0
    statements: int = 0
    refused: int = 0  # of those that were not expected to be
    templates_found: int = 0  # in the store, for this policy and version
    templates_added: int = 0
    warnings: list[str] = field(default_factory=list)


def warm_store(
    paths: Sequence[Path], workspace: Workspace, settings: Settings, has_server: bool, advance: Callable[[int], None]
) -> Warmed:
    """Whatever was proved is stored, even if a file turns out to be bad. Raises `SetupError`."""
    player = Player(workspace, settings.clock)
    checker = player.checker
    warmed = Warmed(templates_found=asyncio.run(_exchange(checker, settings))["store_loaded"])
    server = LiveRows(settings.upstream, checker.shapes) if has_server else None
    modes: set[Mode] = set()
    try:
        for script in (one for path in paths for one in requests_in(path, workspace, settings.clock, modes, advance)):
            try:
                steps = player.play(server.completed(script) if server else script)
            except SetupError as problem:  # a log may be older than the schema
                warmed.warnings = warmed.warnings or [f"some requests were cut short, the first at {problem}"]
                continue
            warmed.requests, warmed.statements = warmed.requests + 1, warmed.statements + len(steps)
            warmed.refused += sum(played.verdict != "allow" and played.step.expect != "block" for played in steps)
    finally:
        if server is not None:
            server.close()
            warmed.warnings += [f"the server did not give some steps' rows: {server.problem}"] * bool(server.problem)
        # The player's session may differ from the application's, and a shape is planned for one mode.
        recipes = [(text, tuple(mode), *rest) for text, _, *rest in recipes_of(checker.shapes) for mode in modes]
        asyncio.run(rehearse(checker, recipes))
        warmed.templates_added = asyncio.run(_exchange(checker, settings))["store_saved"]
    return warmed


async def _exchange(checker: Checker, settings: Settings) -> Counter[str]:
    """Give the checker what the store has, and the store what it lacks."""
    assert settings.store.url is not None
    counters: Counter[str] = Counter()
    sharing = Sharing(checker, settings.store.url, settings.store.secret, settings.cache.max_templates, counters)
    await sharing.finish()
    if sharing.problem:
        raise SetupError(f"the template store cannot be used: {sharing.problem}")
    return counters
