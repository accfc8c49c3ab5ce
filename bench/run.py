"""One run of the harness: its size, its database server, and rounds that interleave the settings."""

from __future__ import annotations

import contextlib
import random
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from rich.progress import Progress

from harness.servers import Server, load_folder, scratch_server

Data = dict[str, Any]  # as stored in the results file; times are in seconds and sizes in bytes
Series = dict[str, list[float]]  # by setting, one sample a round
_MOST_ROUNDS = 3000
_PAUSE = 0.01  # lets work that a sample left behind, such as shadow checks, end before the next


class BenchError(Exception):
    """A measurement cannot be trusted, or cannot be made."""


class Skipped(Exception):
    """What a section needs is absent, as the message says."""


def expect(found: object, wanted: object, what: str) -> None:
    if found != wanted:
        raise BenchError(f"{what}: expected {wanted!r:.200}, got {found!r:.200}")


def timed(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


@dataclass
class Run:
    scale: float  # multiplies every time budget; 1 is a quick run
    corpus: Path
    progress: Progress
    resources: contextlib.ExitStack
    other_build: Path | None = None  # its `blockaid` command

    @property
    def builds(self) -> dict[str, Path | None]:
        return {"this": None} | ({"other": self.other_build} if self.other_build else {})

    @cached_property
    def server(self) -> Server:
        return self.resources.enter_context(scratch_server())

    @contextlib.contextmanager
    def database(self, folder: Path) -> Iterator[str]:
        with self.server.scratch_database() as name:
            load_folder(self.server, name, folder)
            yield name

    def rounds(self, label: str, seconds: float, at_least: int = 1) -> Iterator[int]:
        """Count rounds for as long as another is likely to fit the budget."""
        budget, started = seconds * self.scale, time.monotonic()
        task = self.progress.add_task(label, total=budget)
        try:
            for done in range(1, _MOST_ROUNDS + 1):
                yield done
                spent = time.monotonic() - started
                self.progress.update(task, completed=spent)
                if done >= at_least and spent + spent / done > budget:
                    break
        finally:
            self.progress.remove_task(task)

    def interleave(self, label: str, seconds: float, settings: Mapping[str, Callable[[], float]]) -> Series:
        """Sample each setting once a round, in a new order each time, after a round of warm-up."""
        for sample in settings.values():
            sample()
        series: Series = {name: [] for name in settings}
        for _ in self.rounds(label, seconds):
            for name in shuffled(settings):
                series[name].append(settings[name]())
                time.sleep(_PAUSE)
        return series


def shuffled(settings: Mapping[str, object]) -> list[str]:
    return random.sample(list(settings), len(settings))
