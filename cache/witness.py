"""A template's witness, from the request in which it was proved, with as little of that request as will do."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count

from blockaid.cache.core.template import Witness
from blockaid.query.logic.formula import NOW, Atom, Const, Param, Var
from blockaid.query.logic.values import UNKNOWN, Value


def witness_of(
    conditions: Sequence[Atom],
    rows: Sequence[Sequence[Value]],
    context: Sequence[tuple[Param, Value]],
    near_now: tuple[int, int],
) -> Witness:
    """Values that no condition tests are left out. Text is renamed unless a condition names it: it may be a secret."""
    terms = {term for condition in conditions for term in condition.args}
    tested = {term.index for term in terms if isinstance(term, Var)}
    names: dict[Value, Value] = {term.value: term.value for term in terms if isinstance(term, Const)}

    def renamed(value: Value) -> Value:
        if not isinstance(value, str | bytes):
            return value
        name = f"value {len(names)}"
        return names.setdefault(value, name if isinstance(value, str) else name.encode())

    index = count()
    return Witness(
        tuple(tuple(renamed(value) if next(index) in tested else UNKNOWN for value in row) for row in rows),
        tuple((param, renamed(value)) for param, value in context if param in terms or param.name == NOW),
        near_now,
    )
