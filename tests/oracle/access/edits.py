"""Policy edits and migrations across a reload or a restart. No template or fact may outlive its grounds."""

from __future__ import annotations

import signal
import time
from collections.abc import Callable
from dataclasses import replace
from random import Random

from tests.oracle.access.stage import Stage
from tests.oracle.access.tables import Table
from tests.oracle.access.worlds import World, random_condition

_COLLATIONS = ("utf8mb4_general_ci", "utf8mb4_bin")
_RELOAD_SECONDS = 60
_ROWS = 3  # of each table, to ask for once they are hidden


def _edit_policy(rng: Random, world: World) -> str:
    """Give some views and grants other conditions."""
    edited = []
    for rules in (world.views, world.grants or []):
        # Posts have the most conditions to choose from, and other rules build on their first view.
        of_posts = [at for at, rule in enumerate(rules) if rule.table == "posts"]
        for at in dict.fromkeys(rng.choice(places) for places in (of_posts, range(len(rules))) if places):
            rules[at] = replace(
                rules[at], condition=random_condition(rng, world.tables[rules[at].table], world.has_probes)
            )
            edited.append(str(rules[at]))
    return "; ".join(edited)


def _migration(rng: Random, table: Table) -> tuple[str, Table]:
    """One that any rows survive."""
    choices = [(f"ADD KEY ({rng.choice([*table.columns])})", table)]
    for column, old in table.columns.items():
        changed = [old.replace("NOT NULL", "NULL"), old.replace("TINYINT UNSIGNED", "INT")]
        changed += [old.replace(*_COLLATIONS), old.replace(*reversed(_COLLATIONS))] * 3
        changed += [old.partition(" DEFAULT")[0] + f" DEFAULT {rng.choice(table.values(column)[:-1])}"]
        for new in (new for new in changed if new != old):
            choices.append((f"MODIFY {column} {new}", replace(table, columns=table.columns | {column: new})))
    for key in table.keys:
        drops = {"UNIQUE KEY one": "DROP KEY one", "CONSTRAINT parent": "DROP FOREIGN KEY parent"}
        without = replace(table, keys=tuple(other for other in table.keys if other != key))
        choices += [(drop, without) for start, drop in drops.items() if key.startswith(start)] * 5
    return rng.choice(choices)


def _migrate(rng: Random, stage: Stage) -> str:
    tables, statements = stage.world.tables, []
    for name in ("posts", "posts", "comments", rng.choice([*tables])):
        change, tables[name] = _migration(rng, tables[name])
        statements.append(f"ALTER TABLE {name} {change}")
    for database in (stage.guarded, *stage.mirrors):
        database.link.must(*statements)
    return "; ".join(statements)


def _reload(stage: Stage) -> None:
    before, deadline = stage.proxy.output.count("reloaded: policy"), time.monotonic() + _RELOAD_SECONDS
    stage.world.write_policy(stage.policy)
    stage.proxy.process.send_signal(signal.SIGHUP)
    while (output := stage.proxy.output).count("reloaded: policy") == before:
        if "the reload failed" in output or time.monotonic() > deadline:
            raise RuntimeError(f"the proxy did not reload:\n{output}")
        time.sleep(0.01)


def _shown(stage: Stage) -> set[tuple[str, str]]:
    """The table and key of each row whose secret some view shows."""
    views = [view for table in stage.world.tables for view in stage.world.views_of(table) if view.columns == ("*",)]
    results = stage.guarded.link.must(*(stage.world.select(view, stage.context) for view in views))
    return {(view.table, row[0].decode()) for view, result in zip(views, results, strict=True) for row in result.rows}


def _start_again(stage: Stage) -> None:
    stage.world.write_policy(stage.policy)
    stage.proxy, stage.client = stage.start()
    if "store cannot be used" in stage.proxy.output:
        raise RuntimeError(f"the proxy started without its templates:\n{stage.proxy.output}")
    stage.play([[]])


def change_in_mid_request(rng: Random, stage: Stage, stop: Callable[[], None] | None) -> tuple[str, list[str], int]:
    """Returns what was changed, the reads of newly hidden rows that were allowed, and how many were tried.

    With `stop`, the change is made while the proxy is down, and the request begins again on the stored templates.
    """
    shown = sorted(_shown(stage))
    keys = {table: [key for name, key in shown if name == table] for table, _ in shown}
    stage.play([[]])
    for table, own in keys.items():
        stage.client.run(f"SELECT * FROM {table} WHERE id IN ({', '.join(own)})")
    # A read that repeats a view needs no probe, so its template rests on that view alone.
    world, views = stage.world, [view for view in stage.world.views if view.columns == ("*",)]
    repeats = {
        f"SELECT * FROM {view.table} WHERE {world.for_server(view.condition, view.table, stage.context)}": view.table
        for view in views
    }
    for sql in [*repeats] * 2:  # the second waits for the template
        stage.client.run(sql)
    if stop:
        stop()
    change = _migrate(rng, stage) if rng.random() < 0.4 else _edit_policy(rng, stage.world)
    (_start_again if stop else _reload)(stage)
    still_shown = _shown(stage)
    hidden = {table: [key for key in own if (table, key) not in still_shown] for table, own in keys.items()}
    reads = [f"SELECT * FROM {table} WHERE id IN ({key})" for table, own in hidden.items() for key in own[:_ROWS]]
    stale = [sql for sql in reads if not stage.client.run(sql).refused]
    for sql, table in repeats.items():
        stale += [sql] * any((table, row[0].decode()) not in still_shown for row in stage.client.run(sql).rows)
    return change, stale, len(reads)
