"""The shape cache, which keeps sqlglot off the path of every statement whose shape has been seen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final

from blockaid.query.errors import Unsupported
from blockaid.query.logic.policy import Policy
from blockaid.query.plan.analysis import analyse, recognise
from blockaid.query.plan.records import Plan
from blockaid.query.text.controls import Control, SetContext
from blockaid.query.text.lexer import Literal, Mode
from blockaid.query.text.parser import Parsed
from blockaid.query.translate.inputs import Attempt
from blockaid.query.translate.relation import count_of
from blockaid.query.translate.translation import Variant

_MAX_VARIANTS = 64
_MAX_CACHED_BYTES = 1 << 16
_ONE_OFF_ACTIONS = ("savepoint", "rollback to", "release")  # frameworks make up a new name each time
NOTHING: Final[frozenset[Attempt]] = frozenset()


class Shape:
    """A statement that touches data, with a plan for each variant that has come up."""

    __slots__ = ("_counts", "_parsed", "_plans", "for_cache_key", "lists", "mode", "needed_whole", "policy", "text")

    def __init__(self, text: bytes, parsed: Parsed, mode: Mode, policy: Policy, for_cache_key: bool) -> None:
        self.text, self.mode, self.policy, self.for_cache_key = text, mode, policy, for_cache_key
        self._parsed: Parsed | None = parsed  # for the first plan only, as trees are large
        self._counts, self.lists = parsed.counts, sorted(parsed.lists)
        self.needed_whole = False  # it has been compliant only with its IN lists taken whole
        self._plans: dict[object, Plan | Unsupported] = {}

    def plan(
        self, literals: Sequence[Literal], unreadable: frozenset[Attempt] = NOTHING, lengths: tuple[int, ...] = ()
    ) -> Plan:
        """With the `lengths` of its IN lists, the plan takes them whole. Raises `Unsupported`."""
        counts = tuple([count_of(literals[slot]) for slot in self._counts]) if self._counts else ()
        key = (counts, unreadable, lengths) if unreadable or lengths else counts
        plan = self._plans.get(key)
        if plan is None:
            whole = dict(zip(self.lists, lengths, strict=True)) if lengths else None
            plan = self._analyse(Variant(dict(zip(self._counts, counts, strict=True)), unreadable, whole))
            if len(self._plans) >= _MAX_VARIANTS:
                self._plans.popitem()
            self._plans[key] = plan
        if isinstance(plan, Unsupported):
            raise Unsupported(str(plan), plan.code)
        return plan

    def _analyse(self, variant: Variant) -> Plan | Unsupported:
        parsed, self._parsed = self._parsed or recognise(self.text, self.mode), None
        assert isinstance(parsed, Parsed)
        try:
            return analyse(parsed, self.text, self.mode, self.policy, variant, self.for_cache_key)
        except Unsupported as problem:
            return Unsupported(str(problem), problem.code)


class ShapeCache:
    """Two generations stand in for least-recently-used order, so that a hit is one dictionary lookup."""

    def __init__(self, policy: Policy, max_shapes: int) -> None:
        self.evictions = 0
        self._policy = policy
        self._generation_size = max(1, max_shapes // 2)
        self._young: dict[tuple[bytes, Mode, bool], Shape | Control | SetContext] = {}
        self._old: dict[tuple[bytes, Mode, bool], Shape | Control | SetContext] = {}

    def __len__(self) -> int:
        return len(self._young) + len(self._old)

    def get(self, text: bytes, mode: Mode, for_cache_key: bool = False) -> Shape | Control | SetContext:
        """Raises `Unsupported`."""
        key = (text, mode, for_cache_key)
        found = self._young.get(key)
        if found is not None:
            return found
        found = self._old.pop(key, None)
        if found is None:
            read = recognise(text, mode)
            found = Shape(text, read, mode, self._policy, for_cache_key) if isinstance(read, Parsed) else read
            if len(text) > _MAX_CACHED_BYTES or (isinstance(found, Control) and found.action in _ONE_OFF_ACTIONS):
                return found
        if len(self._young) >= self._generation_size:
            self.evictions += len(self._old)
            self._old, self._young = self._young, {}
        self._young[key] = found
        return found

    def renew(self, shape: Shape) -> Shape:
        """The same shape under this cache's policy."""
        renewed = shape if shape.policy is self._policy else self.get(shape.text, shape.mode, shape.for_cache_key)
        assert isinstance(renewed, Shape)
        return renewed
