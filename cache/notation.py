"""A template in the paper's notation: premises above the line, the query below."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from blockaid.query.logic.formula import Atom, Const, Op, Param, Predicate, Term, Var
from blockaid.query.logic.values import show
from blockaid.query.plan.records import Check, Fact, ResultColumn
from blockaid.query.text.lexer import readable
from blockaid.query.translate.inputs import Input

_ENDINGS: dict[Op | Predicate, str] = {Op.NOT_NULL: "IS NOT NULL", Op.NULL: "IS NULL", Op.NEAR: "is near the clock"}


def describe(check: Check, premises: Sequence[Fact], conditions: Sequence[Atom]) -> str:
    """`*` is any value, `?0` a value that must be the same wherever it appears, and `?_NAME` a context parameter."""
    starts = [len(check.inputs)]
    for fact in premises:
        starts.append(starts[-1] + len(fact.sources))
    leader = _leaders(premises, starts, conditions)
    others = [
        c for c in conditions if c.op not in (Op.EQUAL, Op.NULL) or len({leader[_key(term)] for term in c.args}) > 1
    ]
    mentions = Counter(leader[_key(term)] for condition in conditions for term in condition.args)
    numbers: dict[object, int] = {}

    def name(key: object) -> str:
        lead = leader.get(key, key)
        if isinstance(lead, Const):
            return show(lead.value, lead.domain)
        if isinstance(lead, str):
            return f"?{lead}"
        return f"?{numbers.setdefault(lead, len(numbers))}" if mentions[lead] else "*"

    def statement(shape: bytes, sources: Sequence[Input | ResultColumn], start: int) -> str:
        names = ["*"] * shape.count(b"\0")
        for index, source in enumerate(sources, start):
            if isinstance(source, Input) and source.slot >= 0 and names[source.slot] == "*":
                names[source.slot] = name(index)
        return readable(shape, names)

    lines = []
    for fact, start in zip(premises, starts, strict=False):
        lines.append(statement(fact.shape, fact.sources, start))
        fields = {s.position: name(i) for i, s in enumerate(fact.sources, start) if isinstance(s, ResultColumn)}
        shown = [f"{column} = {fields.get(position, '*')}" for position, column in enumerate(fact.result_names)]
        if len(shown) > 6:
            shown = [*(field for field in shown if not field.endswith("= *")), "*"]
        lines.append(f"  -> ({', '.join(shown)})" if fact.from_rows else "  -> succeeded")
    query = statement(check.shape, check.inputs, 0)
    lines += ["-" * min(max(map(len, [query, *lines])), 100), query]
    for condition in others:
        first, *rest = (name(_key(term)) for term in condition.args)
        ending = _ENDINGS.get(condition.op)
        lines.append(f"  where {first} {ending or f'{condition.op} {rest[0]}'}")
    return "\n".join(lines)


def _key(term: Term) -> object:
    return term.index if isinstance(term, Var) else term.name if isinstance(term, Param) else term


def _leaders(premises: Sequence[Fact], starts: Sequence[int], conditions: Sequence[Atom]) -> dict[object, object]:
    """For each term, the one that stands for all that must equal it: a constant if there is one, else a parameter."""
    groups: list[set[object]] = [{_key(term)} for condition in conditions for term in condition.args]
    groups += ({_key(term) for term in condition.args} for condition in conditions if condition.op == Op.EQUAL)
    groups += ({_key(c.args[0]), Const("", None)} for c in conditions if c.op == Op.NULL)
    for fact, start in zip(premises, starts, strict=False):
        groups += ({start + index for index in same} for same in fact.equal_variables())
    merged: list[set[object]] = []
    for group in groups:
        touching = [other for other in merged if other & group]
        merged = [other for other in merged if not other & group] + [group.union(*touching)]
    return {
        key: min(group, key=lambda key: (not isinstance(key, Const), not isinstance(key, str), str(key)))
        for group in merged
        for key in group
    }
