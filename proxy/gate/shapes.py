"""The shape cache, which keeps the parser off the path of every statement whose shape has been seen.

SELECT * FROM posts WHERE id = 5    and    SELECT * FROM posts WHERE id = 6    have one shape, and share one plan.
"""

from __future__ import annotations

import enum
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Final, TypeAlias

from blockaid.proxy.gate.coverage import Coverage, Unreadable
from blockaid.proxy.gate.steps import Steps, computed
from blockaid.query.errors import Unsupported
from blockaid.query.logic.policy import Policy
from blockaid.query.plan.analysis import analyse, recognise
from blockaid.query.plan.records import Plan
from blockaid.query.text.controls import Control, ControlKind, SetContext
from blockaid.query.text.lexer import Literal, Mode
from blockaid.query.text.parser import Parsed
from blockaid.query.translate.inputs import Attempt
from blockaid.query.translate.relation import count_of
from blockaid.query.translate.translation import Approach, Variant

_MAX_VARIANTS: Final = 64
_MAX_CACHED_BYTES: Final = 1 << 16
_LONG_SHAPE_BYTES: Final = 1 << 12  # which take some tens of milliseconds to analyse
_OVERHEAD: Final = 3000
_BYTES_PER_PACKED_BYTE: Final = 12
_LONG_LITERALS: Final = 20_000  # bytes, or members of lists
# Frameworks make up a new name each time.
_ONE_OFF: Final = (ControlKind.SAVEPOINT, ControlKind.ROLLBACK_TO, ControlKind.RELEASE)
_NOTHING: Final[frozenset[Attempt]] = frozenset()


class Origin(enum.Enum):
    CLIENT = "client"
    POLICY = "policy"  # as the query of a cache key, which may name _NOW and is checked as a set


def _size(plan: Plan | Unsupported) -> int:
    """In bytes, roughly."""
    if isinstance(plan, Unsupported):
        return _OVERHEAD
    keys = [check.key for check in plan.checks] + [fact.key for fact in plan.facts]
    return _OVERHEAD + sum([_OVERHEAD + _BYTES_PER_PACKED_BYTE * len(key) for key in keys])


class Planned:
    """A statement with a plan that fits its literals, and how far each of the plan's checks is covered."""

    __slots__ = ("coverages", "literals", "plan", "shape")

    def __init__(self, shape: Shape, plan: Plan, literals: Sequence[Literal]) -> None:
        """Raises `Unreadable`."""
        self.shape, self.plan, self.literals = shape, plan, literals
        self.coverages = [Coverage(check, literals) for check in plan.checks]


class Shape:
    """A statement that touches data, with a plan for each variant that has come up."""

    __slots__ = (
        "_counts",
        "_grow",
        "_parsed",
        "_plans",
        "lists",
        "mode",
        "needed_approaches",
        "origin",
        "policy",
        "size",
        "text",
        "variants",
    )

    def __init__(
        self, text: bytes, parsed: Parsed, mode: Mode, policy: Policy, origin: Origin, grow: Callable[[int], None]
    ) -> None:
        self.size, self._grow = 0, grow  # the bytes of its plans, and who is told of more
        self.text, self.mode, self.policy, self.origin = text, mode, policy, origin
        self._parsed: Parsed | None = parsed  # for the first plan only, as trees are large
        self._counts, self.lists = parsed.counts, sorted(parsed.lists)
        self.needed_approaches: set[Approach] = set()  # an outline counts only once it has allowed a statement
        self.variants: list[tuple[object, ...]] = []  # what `plan` has been asked for, as plain data
        self._plans: dict[object, Plan | Unsupported] = {}

    def _counts_of(self, literals: Sequence[Literal]) -> tuple[int, ...]:
        return tuple([count_of(literals[slot]) for slot in self._counts]) if self._counts else ()

    def usual_plan(self, literals: Sequence[Literal]) -> Plan | None:
        """The plan for literals that all have exact values, if it has been made."""
        plan = self._plans.get(self._counts_of(literals))
        return plan if isinstance(plan, Plan) else None

    def fit(self, literals: Sequence[Literal], approach: Approach = Approach.PLAIN) -> Steps[Planned]:
        """Raises `Unsupported`."""
        counts, unreadable = self._counts_of(literals), _NOTHING
        lengths = tuple([len(literals[slot]) for slot in self.lists]) if approach is Approach.WHOLE_LISTS else ()
        is_long = sum([len(literal) for literal in literals]) > _LONG_LITERALS
        while True:
            plan = yield from self.plan(counts, unreadable, lengths, approach)
            if isinstance(plan, Unsupported):
                raise Unsupported(str(plan), plan.code)
            try:
                return (yield from computed(partial(Planned, self, plan, literals), is_long))
            except Unreadable as problem:
                unreadable |= problem.attempts

    def plan(
        self, counts: tuple[int, ...], unreadable: frozenset[Attempt], lengths: tuple[int, ...], approach: Approach
    ) -> Steps[Plan | Unsupported]:
        is_usual = not unreadable and not lengths and approach is Approach.PLAIN
        key = counts if is_usual else (counts, unreadable, lengths, approach)
        plan = self._plans.get(key)
        if plan is None:
            by_slot = dict(zip(self._counts, counts, strict=True)), dict(zip(self.lists, lengths, strict=False))
            parsed, self._parsed = self._parsed, None
            analysis = partial(self._analyse, parsed, Variant(by_slot[0], unreadable, by_slot[1], approach))
            plan = yield from computed(analysis, len(self.text) > _LONG_SHAPE_BYTES)
            if len(self._plans) >= _MAX_VARIANTS:
                self.size -= _size(self._plans.popitem()[1])
            else:
                self.variants.append((counts, tuple(sorted(unreadable)), lengths, approach.name))
            if approach is not Approach.OUTLINE:
                self.needed_approaches.add(approach)
            self._plans[key], size = plan, _size(plan)
            self.size += size
            self._grow(size)
        return plan

    def _analyse(self, parsed: Parsed | None, variant: Variant) -> Plan | Unsupported:
        tree = parsed or recognise(self.text, self.mode)
        assert isinstance(tree, Parsed)
        try:
            return analyse(tree, self.text, self.mode, self.policy, variant, self.origin is Origin.POLICY)
        except Unsupported as problem:
            return Unsupported(str(problem), problem.code)  # without the traceback, which holds the tree


Recognised: TypeAlias = Shape | Control | SetContext


class ShapeCache:
    """Two generations stand in for least-recently-used order, so that a hit is one dictionary lookup."""

    def __init__(self, policy: Policy, max_shapes: int, max_bytes: int = sys.maxsize) -> None:
        self.evictions = 0
        self._policy = policy
        self._generation_size = max(1, max_shapes // 2)
        self._generation_bytes, self._young_bytes = max_bytes // 2, 0
        self._young: dict[tuple[bytes, Mode, bool], Recognised] = {}
        self._old: dict[tuple[bytes, Mode, bool], Recognised] = {}

    def __len__(self) -> int:
        return len(self._young) + len(self._old)

    def shapes(self) -> list[Shape]:
        """The recently used first."""
        return [found for found in (*self._young.values(), *self._old.values()) if isinstance(found, Shape)]

    def recent(self, text: bytes, mode: Mode) -> Recognised | None:
        return self._young.get((text, mode, False))

    def get(self, text: bytes, mode: Mode, origin: Origin = Origin.CLIENT) -> Steps[Recognised]:
        """Raises `Unsupported`."""
        key = (text, mode, origin is Origin.POLICY)
        found = self._young.get(key)
        if found is not None:
            return found
        found = self._old.pop(key, None)
        if found is None:
            read = yield from computed(partial(recognise, text, mode), len(text) > _LONG_SHAPE_BYTES)
            found = Shape(text, read, mode, self._policy, origin, self._grow) if isinstance(read, Parsed) else read
            if len(text) > _MAX_CACHED_BYTES or (isinstance(found, Control) and found.kind in _ONE_OFF):
                return found
        if len(self._young) >= self._generation_size:
            self._age()
        self._grow(_OVERHEAD + len(text) + (found.size if isinstance(found, Shape) else 0))
        self._young[key] = found
        return found

    def _grow(self, size: int) -> None:
        if self._young_bytes >= self._generation_bytes:
            self._age()
        self._young_bytes += size

    def _age(self) -> None:
        self.evictions += len(self._old)
        self._old, self._young, self._young_bytes = self._young, {}, 0
